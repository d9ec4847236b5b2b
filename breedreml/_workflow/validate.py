"""Forward validation by the LR method (Legarra and Reverter 2018), and k-fold predictive ability."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from breedreml._estimation.engines.base import Engine
from breedreml._estimation.engines.choice import choose
from breedreml._estimation.mixed_model import MixedModel
from breedreml._estimation.simulation import simulate
from breedreml._io.ids import positions, read_ids, require_known
from breedreml._linalg.products import cross
from breedreml._linalg.rank import independent_columns
from breedreml._model.analysis import Analysis
from breedreml._model.random_design import RandomDesign
from breedreml._results.contexts import contexts
from breedreml._results.derived import roles
from breedreml._results.estimates import Estimates, normal_quantile
from breedreml._results.selection import Merit, birth_years, merits
from breedreml._results.solutions import group_part
from breedreml._runtime.arrays import Array
from breedreml._runtime.errors import InputError, count
from breedreml._runtime.log import log, progress
from breedreml._workflow.fitting import Fitting, request_for
from breedreml._workflow.run import Job, publish_tables
from breedreml._workflow.summary import frame_table

DEFAULT_FOLDS = 5
SIMULATIONS, BATCH = 100, 10
MIN_ANIMALS = 5


def _partial_model(analysis: Analysis, kept: Array) -> MixedModel:
    """Some of the records, without the fixed effects that they can no longer estimate."""
    model = analysis.model.with_records(np.flatnonzero(kept))
    fitted = analysis.model.fitted.copy()
    is_covariate = np.repeat(
        [part.is_covariate for part in analysis.fixed.parts], [len(part.levels) for part in analysis.fixed.parts]
    ).astype(bool)
    for trait, own in enumerate(fitted.T):
        rows = model.fixed[model.observed[:, trait]][:, own]
        own[own] = independent_columns(cross(rows, rows), is_covariate[own])
    return replace(model, fitted=fitted)


@dataclass
class _Evaluator:
    """Evaluations of any records and responses at the whole data's variances, sharing its relationships."""

    estimates: Estimates
    terms: list[int]  # the blocks that are validated

    def __post_init__(self) -> None:
        self.analysis = analysis = self.estimates.analysis
        self.response = (
            (analysis.model.response + analysis.model.fixed @ analysis.fixed.least_squares / analysis.scales)
            * analysis.model.observed
        )[:, :, None]

    def engine(self, kept: Array) -> Engine:
        engine = choose(_partial_model(self.analysis, kept), request_for(self.analysis, estimating=False))[0].build()
        if engine.evaluate(self.estimates.matrices) == -np.inf:
            raise InputError("The equations of the partial data are singular. Leave out fewer records.")
        return engine

    def effects(self, engine: Engine, responses: Array) -> tuple[list[Array], Array]:
        """In the user's units: each block's levels x components x sides, and the fixed effects."""
        analysis = self.analysis
        solution = engine.solve(responses)
        values = []
        if engine.failure:
            raise InputError(engine.failure)
        fixed = solution.fixed * analysis.scales[:, None]
        for k, design in enumerate(analysis.random):
            values.append(
                analysis.transforms[k] @ self.estimates.matrices[k] @ solution.scores[k]
                + group_part(analysis, design, fixed)
            )
        return values, fixed

    def on_records(self, values: list[Array], blocks: list[int]) -> Array:
        """Records x traits: the sum of some blocks' effects."""
        total = np.zeros(self.response.shape[:2])
        for k in blocks:
            for component, (effect, trait) in enumerate(self.analysis.random[k].components):
                total[:, trait] += effect.design @ values[k][:, component, 0]
        return total


def _as_days(cells: pl.Series) -> pl.Series:
    """Years, or ISO dates, as numbers that sort alike: 2015 comes just before 2015-01-01."""
    parts = cells.str.extract_groups(r"^(\d{4})-(\d\d)-(\d\d)").struct
    dates = parts[0].cast(pl.Float64) + parts[1].cast(pl.Float64) / 13 + parts[2].cast(pl.Float64) / 500
    return dates.fill_null(cells.cast(pl.Float64, strict=False))


def _left_out(analysis: Analysis, design: RandomDesign, animal: Array) -> tuple[Array, Array]:
    """Flags for the records left out of the partial evaluation, and the focal animals, who lose all theirs."""
    spec = analysis.parameters.validation
    table = analysis.inputs.table
    where = analysis.inputs.origin.where("validation")
    if spec.animals:
        listed = require_known(
            read_ids(spec.animals), design.levels.ids, spec.animals, f"the levels of '{design.name}'"
        )
        return np.isin(animal, listed), listed
    cut = _as_days(pl.Series([spec.cut]))[0]
    if cut is None or (not spec.column and re.search(r"\d-", spec.cut or "")):
        raise InputError(f"{where}.cut: give a year, or a date as YYYY-MM-DD together with 'column'.")
    if spec.column:
        time = _as_days(table.text(spec.column).gather(analysis.records.rows)).to_numpy()
    else:
        time = np.append(birth_years(analysis, design), np.nan)[animal]
    if len(undated := np.flatnonzero(np.isnan(time))):
        lacks = (
            f"a number or ISO date in '{spec.column}'"
            if spec.column
            else "a birth year in the pedigree; or name a data column under validation.column"
        )
        raise InputError(
            f"{table.name}, line {analysis.records.lines[undated[0]]}: "
            f"{count(len(undated), 'record')} cannot be placed against the cut. Each needs {lacks}."
        )
    return time >= cut, np.setdiff1d(animal[time >= cut], np.append(animal[time < cut], -1))


def _lr_statistics(whole: Array, partial: Array, variance: float) -> Array:
    """For focal animals x sides: bias, bias in genetic SD, dispersion, ratio of accuracies, accuracy."""
    bias = partial.mean(axis=0) - whole.mean(axis=0)
    whole, partial = whole - whole.mean(axis=0), partial - partial.mean(axis=0)
    between, own, other = (
        (first * second).sum(axis=0) / (len(whole) - 1)
        for first, second in ((whole, partial), (partial, partial), (whole, whole))
    )
    with np.errstate(all="ignore"):
        return np.array(
            [
                bias,
                bias / np.sqrt(variance),
                between / own,
                between / np.sqrt(own * other),
                np.sqrt(np.maximum(between, 0) / variance),
            ]
        )


def _forward(evaluator: _Evaluator, whole: Engine, chosen: list[Merit], animal: Array) -> dict[str, pl.DataFrame]:
    analysis, estimates = evaluator.analysis, evaluator.estimates
    design, spec = analysis.random[chosen[0].block], analysis.parameters
    out, focal = _left_out(analysis, design, animal)
    if len(focal) < MIN_ANIMALS or not 0 < out.sum() < len(out):
        raise InputError(
            f"{analysis.inputs.origin.where('validation')}: this leaves out {out.sum():,} of {len(out):,} records, "
            f"for {count(len(focal), 'focal animal')}. Move the cut."
        )
    log.info(f"Forward validation: {out.sum():,} records left out; {len(focal):,} focal animals")
    partial = evaluator.engine(~out)
    reference = np.setdiff1d(animal[~out], [-1])

    def focal_values(responses: Array) -> list[list[Array]]:
        """By merit, the whole and partial EBVs.

        Groups leave the base arbitrary, so then the other recorded animals set it.
        """
        both = [
            evaluator.effects(engine, own)[0][chosen[0].block]
            for engine, own in ((whole, responses), (partial, responses[~out]))
        ]
        both = [values[focal] - (values[reference].mean(axis=0) if design.levels.groups else 0) for values in both]
        return [[merit.weights @ values for values in both] for merit in chosen]

    population = analysis.sets.population
    inbreeding = (
        population.inbreeding[positions(design.levels.ids.gather(focal), population.data.ids)].mean()
        if population
        else 0.0
    )
    variances = [
        float((1 - inbreeding) * merit.weights @ estimates.user_matrices[merit.block] @ merit.weights)
        for merit in chosen
    ]
    observed = focal_values(evaluator.response)
    rng = np.random.default_rng(spec.validation.seed)
    draws = []
    # Focal animals are related, so resampling them would understate the errors. Data drawn from the model do not.
    for done in range(0, SIMULATIONS, BATCH):
        progress("Simulations for the intervals", done, SIMULATIONS)
        values = focal_values(simulate(analysis.model, estimates.matrices, rng, BATCH))
        draws.append(
            [_lr_statistics(pair[0], pair[1], variance) for pair, variance in zip(values, variances, strict=True)]
        )
    errors = np.concatenate(draws, axis=2).std(axis=2, ddof=1)
    reach = normal_quantile(spec.inference.level)
    rows = []
    pairs = []
    for merit, pair, variance, spread in zip(chosen, observed, variances, errors, strict=True):
        names = {"bias": 0.0, "bias_in_genetic_sd": 0.0, "dispersion": 1.0, "accuracy_ratio": None, "accuracy": None}
        for (name, expected), value, error in zip(
            names.items(), _lr_statistics(pair[0], pair[1], variance)[:, 0], spread, strict=True
        ):
            rows.append(
                {
                    "statistic": name,
                    "effect": merit.effect,
                    "trait": merit.trait,
                    "estimate": value,
                    "se": error,
                    "lower": value - reach * error,
                    "upper": value + reach * error,
                    "expected": expected,
                    "animals": len(focal),
                }
            )
            if expected is not None and name != "bias_in_genetic_sd" and abs(value - expected) > reach * error:
                log.warning(
                    f"The {name} of {merit.effect} for {merit.trait} is {value:.3g}, "
                    f"and its interval excludes {expected:g}. Check the model and its variances."
                )
        pairs.append(
            pl.DataFrame(
                {
                    "id": design.levels.ids.gather(focal),
                    "effect": merit.effect,
                    "trait": merit.trait,
                    "ebv_partial": pair[1][:, 0],
                    "ebv_whole": pair[0][:, 0],
                }
            )
        )
    return {"validation": pl.DataFrame(rows), "validation_ebv": pl.concat(pairs)}


def _folds(evaluator: _Evaluator, whole: Engine, ids: pl.Series, animal: Array) -> Iterator[dict[str, Any]]:
    """The correlation of left-out predictions with phenotypes adjusted for the fixed and unrelated effects."""
    analysis, spec = evaluator.analysis, evaluator.analysis.parameters.validation
    folds = spec.folds or DEFAULT_FOLDS
    recorded = np.setdiff1d(animal, [-1])
    if len(recorded) < MIN_ANIMALS * folds:
        raise InputError(
            f"{analysis.inputs.origin.where('validation')}: "
            f"{count(len(recorded), 'recorded animal')} are too few for {folds} folds."
        )
    fold = np.full(len(ids) + 1, -1)  # drawn on the sorted IDs, so that the order of the files has no effect
    fold[recorded[ids.gather(recorded).arg_sort().to_numpy()]] = (
        np.random.default_rng(spec.seed).permutation(len(recorded)) % folds
    )
    values, fixed = evaluator.effects(whole, evaluator.response)
    for part in (part for part in analysis.fixed.parts if part.effect):
        fixed[analysis.fixed.columns_of(part)] = 0  # groups are part of the EBVs
    shared = [
        k
        for k, design in enumerate(analysis.random)
        if k not in evaluator.terms and roles(analysis.parameters.model)[design.name] != "permanent"
    ]
    adjusted = (
        evaluator.response[:, :, 0] * analysis.scales
        - analysis.model.fixed @ fixed[:, :, 0]
        - evaluator.on_records(values, shared)
    )
    for number in range(folds):
        progress("Folds", number, folds)
        out = fold[animal] == number
        predicted = evaluator.on_records(
            evaluator.effects(evaluator.engine(~out), evaluator.response[~out])[0], evaluator.terms
        )
        for t, trait in enumerate(analysis.traits):
            own = out & analysis.model.observed[:, t]
            varies = own.sum() > 2 and np.ptp(predicted[own, t]) > 0 and np.ptp(adjusted[own, t]) > 0
            yield {
                "fold": number + 1,
                "trait": trait,
                "records": int(own.sum()),
                "predictive_ability": np.corrcoef(predicted[own, t], adjusted[own, t])[0, 1] if varies else np.nan,
            }


def validate(job: Job, output: Path | None) -> tuple[dict[str, pl.DataFrame], str | None]:
    """The tables, and why the variances did not converge if they did not."""
    with job.running(), job.output_folder(output, "validation.json") as folder:
        folder.require_free(["validation.csv", "validation.json"])
        analysis, spec = job.analyse(), job.parameters.validation
        if not (candidates := merits(analysis, contexts(analysis))):
            raise InputError(
                f"{job.origin.where('model', 'random')}: validation needs EBVs, "
                "and so a random term with a relationship."
            )
        chosen = [merit for merit in candidates if merit.block == candidates[0].block]
        design = analysis.random[chosen[0].block]
        animal = positions(analysis.sets.cells(design.name, analysis.records)[0][0], design.levels.ids)
        estimates = Fitting(analysis).estimate()
        if estimates.indefinite:
            raise InputError(
                f"The estimate for '{estimates.indefinite[0]}' is negative, so there are no EBVs to validate."
            )
        evaluator = _Evaluator(estimates, sorted({merit.block for merit in candidates}))
        tables = {}
        whole = evaluator.engine(np.ones(len(animal), np.bool_))
        if spec.cut or spec.animals:
            tables = _forward(evaluator, whole, chosen, animal)
        if spec.folds or not tables:
            by_fold = pl.DataFrame(_folds(evaluator, whole, design.levels.ids, animal)).fill_nan(None)
            ability = pl.col("predictive_ability")
            means = by_fold.group_by("trait", maintain_order=True).agg(
                estimate=ability.mean(), se=ability.std() / ability.count().sqrt()
            )
            means = means.with_columns(statistic=pl.lit("predictive_ability"), effect=pl.lit(design.name)).select(
                "statistic", "effect", "trait", "estimate", "se"
            )
            tables |= {
                "validation": pl.concat([tables.get("validation", pl.DataFrame()), means], how="diagonal"),
                "validation_folds": by_fold,
            }
        log.info("\n" + frame_table(tables["validation"].fill_nan(None)) + "\n")
        publish_tables(
            folder, tables, {"converged": estimates.failure is None, "seed": spec.seed}, job.parameters.protect_formulas
        )
    return tables, estimates.failure
