"""Marker effects from breeding values, their tests, and the variance of windows of markers.

With G = Z W Z' making up a share c of the matrix used, and u the effects of the genotyped animals,
the marker effects are c W Z' G^-1 u. G^-1 u is found without inverting a singular G.
"""

from collections.abc import Iterator

import numpy as np
import polars as pl
import scipy.sparse as sp

from breedreml._estimation.engines.base import Engine
from breedreml._linalg.products import compact, times
from breedreml._model.marker_sets import MarkerSet
from breedreml._relationships.genomic import CodedMarkers
from breedreml._relationships.single_step import SingleStep
from breedreml._results.estimates import Estimates
from breedreml._results.solutions import Prediction
from breedreml._runtime.arrays import Array
from breedreml._runtime.log import log, progress

FORMAT_VERSION = 1
TEST_BATCH = 256


def _solved(estimates: Estimates, engine: Engine, k: int, prediction: Prediction) -> Array:
    """G^-1 u, as genotyped animals x components. For a genomic term that is Z'Py S."""
    relationship = prediction.design.levels.relationship
    if isinstance(relationship, SingleStep):
        return relationship.solve_genomic(prediction.deviations[relationship.genotyped])
    totals = engine.total(engine.model.blocks[k].gather(engine.solution.projected))
    return totals[:, :, 0] @ estimates.matrices[k] @ estimates.analysis.transforms[k].T


def _variances(estimates: Estimates, engine: Engine, k: int, coded: CodedMarkers) -> Array:
    """The variance of z'G^-1 u for each marker and component (Aguilar et al. 2019): a quadratic form in P."""
    block = engine.model.blocks[k]
    loadings = estimates.matrices[k] @ estimates.analysis.transforms[k].T
    relationship = block.relationship
    result = np.empty((coded.genotypes.markers, block.width))
    for low in range(0, len(result), TEST_BATCH):
        progress("Marker tests", low, len(result))
        codes = np.ascontiguousarray(coded.codes(slice(low, low + TEST_BATCH)).T)
        codes = relationship.regression_on_genomic(codes) if isinstance(relationship, SingleStep) else codes
        for component, loading in enumerate(loadings.T):
            responses = block.spread(codes[:, None, :] * loading[:, None], engine.model.traits)
            result[low : low + TEST_BATCH, component] = engine.quadratic(responses).diagonal()
    return result


def _windows(markers: MarkerSet, effects: Array, size: int) -> tuple[pl.DataFrame, Array]:
    """Runs of neighbouring markers, and for each the variance among animals of its part of the genomic value."""
    ordered = (
        markers.table.with_row_index()
        .with_columns(first=pl.col("index").min().over("chromosome"))
        .sort("first", "position", "index")
    )
    ordered = ordered.with_columns(
        window=pl.struct("first", pl.int_range(pl.len()).over("chromosome") // size).rle_id()
    )
    order, window = ordered["index"].to_numpy().astype(np.int64), ordered["window"].to_numpy().astype(np.int64)
    starts = np.append(np.flatnonzero(np.diff(window, prepend=-1)), len(order))
    variances = np.empty((len(starts) - 1, effects.shape[1]))
    coded = markers.coded
    step = max(2**22 // (coded.genotypes.animals * size), 1)
    for low in range(0, len(variances), step):
        high = min(low + step, len(variances))
        own = slice(starts[low], starts[high])
        codes = coded.codes(order[own])
        for component in range(effects.shape[1]):
            sums = compact(sp.csr_array((effects[order[own], component], (window[own] - low, np.arange(len(codes))))))
            variances[low:high, component] = times(sums, codes).var(axis=1)
    table = ordered.group_by("window", maintain_order=True).agg(
        pl.first("chromosome"),
        first_marker=pl.first("marker"),
        last_marker=pl.last("marker"),
        start=pl.first("position"),
        end=pl.last("position"),
        markers=pl.len(),
    )
    return table.drop("window"), variances


def marker_tables(
    estimates: Estimates, engine: Engine, predicted: list[Prediction]
) -> Iterator[tuple[str, pl.DataFrame]]:
    analysis = estimates.analysis
    options = analysis.parameters.marker_effects
    for k, prediction in enumerate(predicted):
        if not options or (markers := prediction.design.levels.markers) is None:
            continue
        coded = markers.coded
        scale = prediction.design.levels.marker_share * markers.coded.weights[:, None]
        totals = coded.by_marker(_solved(estimates, engine, k, prediction))
        effects = scale * totals
        errors = np.full(totals.shape, np.nan)
        p_values = np.full(totals.shape, np.nan)
        if options is not True and options.p_values and not engine.exact:
            log.warning("Marker p-values need a direct solver, so they are left empty.")
        elif options is not True and options.p_values:
            from scipy.special import ndtr

            variances = _variances(estimates, engine, k, coded)
            spread = np.sqrt(np.where(variances > 1e-12 * variances.max(axis=0), variances, np.nan))
            errors = scale * spread
            p_values = 2 * ndtr(-np.abs(totals) / spread)
        windows = None if options is True else _windows(markers, effects, options.window)
        for component, (effect, trait) in enumerate(prediction.design.components):
            names = {"effect": pl.lit(effect.name), "trait": pl.lit(analysis.traits[trait])}
            numbers = {"estimate": effects[:, component], "se": errors[:, component], "p_value": p_values[:, component]}
            coding = {
                "coding": pl.lit("dominance" if coded.dominance else "additive"),
                "format_version": pl.lit(FORMAT_VERSION),
            }
            yield (
                "marker_effects",
                markers.table.with_columns(frequency=coded.frequency, **names, **numbers, **coding),
            )
            if windows:
                whole = coded.score(effects[:, [component]]).var()
                variance = windows[1][:, component]
                yield (
                    "marker_windows",
                    windows[0].with_columns(**names, variance=variance, share=variance / (whole or np.nan)),
                )
