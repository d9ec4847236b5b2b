"""The columns of each fixed term.

Covariates are centred and made orthonormal for the computation, so that a cubic in the calendar year
is as accurate as any other. Results and the likelihood are turned back into the user's own units.
"""

from dataclasses import dataclass

import numpy as np
import polars as pl
import scipy.sparse as sp

from breedreml._config.schema import Model
from breedreml._config.terms import Term
from breedreml._io.ids import positions
from breedreml._linalg.products import compact
from breedreml._model.columns import Factor, basis, incidence, orthonormalizer, with_bounds
from breedreml._model.random_design import RandomDesign
from breedreml._model.records import Records, fixed_terms
from breedreml._runtime.arrays import Array, Sparse
from breedreml._runtime.errors import InputError

INTERCEPT = "intercept"
MAX_CURVE_COLUMNS = 500
FAR_FROM_ZERO = 10.0  # standard deviations


@dataclass(frozen=True)
class Mixing:
    """Within each level, the computed covariates are the user's times `matrix`, plus `shift`."""

    matrix: Array
    shift: Array
    host: str | None  # the term that takes up the shift


@dataclass(frozen=True)
class FixedPart:
    """The columns of one term."""

    name: str
    levels: pl.Series
    traits: Array
    design: Sparse
    is_covariate: bool
    term: Term | None = None
    factor: Factor | None = None
    mixing: Mixing | None = None
    effect: str | None = None  # the random effect whose unknown-parent groups these are


def curve_columns(term: Term, records: Records, at: dict[str, float] | None = None) -> tuple[Array, list[str]]:
    """A term's covariates and their degrees, for the records or `at` given values."""
    values = np.ones((1 if at else len(records), 1))
    degrees = [""]
    for curve in term.curves:
        lowest = int(curve.kind != "legendre")
        observed = records.numbers[curve.column]
        own = basis(with_bounds(curve, observed), np.array([at[curve.column]]) if at else observed)[:, lowest:]
        if values.shape[1] * own.shape[1] > MAX_CURVE_COLUMNS:
            raise InputError(f"The term '{term.text}' has more than the limit of {MAX_CURVE_COLUMNS} covariates.")
        values = (values[:, :, None] * own[:, None, :]).reshape(len(values), -1)
        degrees = [f"{before}:{degree}".lstrip(":") for before in degrees for degree in range(lowest, curve.degree + 1)]
    return values, degrees


def _host(term: Term, traits: Array, records: Records, model: Model) -> Term | str | None:
    """The term whose columns can take up a covariate's mean, if it is to be centred.

    A nested one is centred only if it is far from zero, because its factor's reference level then stops being zero.
    """
    if not term.factors:
        return INTERCEPT if model.intercept else None
    if all(
        abs(np.nanmean(values)) < FAR_FROM_ZERO * np.nanstd(values)
        for values in (records.numbers[c.column] for c in term.curves)
    ):
        return None
    hosts = (other for other, own in fixed_terms(model).items() if np.isin(model.traits, own)[traits].all())
    return next((other for other in hosts if other.factors == term.factors and not other.curves), None)


def _term_part(term: Term, traits: Array, model: Model, records: Records) -> FixedPart:
    used = records.having(traits)
    cells = [
        records.cells(column, model.no_level.get(column, [])).set(pl.Series(~used), None) for column in term.factors
    ]
    factor = Factor.crossed(cells, len(records))
    size = len(factor.labels)
    factor = Factor(np.where(used, factor.codes, -1), factor.labels)
    if not term.curves:
        return FixedPart(term.text, factor.labels, traits, incidence(factor.codes, size), False, term, factor)
    values, degrees = curve_columns(term, records)
    values = np.where(used[:, None], values, 0)
    width = len(degrees)
    host = _host(term, traits, records, model)
    whole = orthonormalizer(np.column_stack([np.ones((used.sum(), int(host is not None))), values[used]]))
    mixing = Mixing(
        whole[-width:, -width:], whole[0, -width:] * (host is not None), host.text if isinstance(host, Term) else host
    )
    columns = values @ mixing.matrix + mixing.shift
    first = np.where(factor.codes >= 0, factor.codes * width, -width)
    parts = [incidence(first + k, size * width, columns[:, k]) for k in range(width)]
    levels = factor.labels.gather(np.repeat(np.arange(size), width))
    if any(curve.kind != "linear" for curve in term.curves):
        levels = (levels + ":" + pl.Series(degrees * size, dtype=pl.String)).str.strip_prefix(":")
    return FixedPart(term.text, levels, traits, compact(sum(parts[1:], parts[0])), True, term, factor, mixing)


def back_transform(parts: list[FixedPart]) -> Sparse:
    blocks: list[list[Sparse]] = [[None] * len(parts) for _ in parts]
    for k, part in enumerate(parts):
        blocks[k][k] = sp.eye_array(len(part.levels))
        if part.mixing and part.factor:
            blocks[k][k] = sp.kron(sp.eye_array(len(part.factor.labels)), part.mixing.matrix)
            for host in (index for index, other in enumerate(parts) if other.name == part.mixing.host):
                same_level = incidence(positions(part.factor.labels, parts[host].levels), len(parts[host].levels)).T
                blocks[host][k] = sp.kron(same_level, part.mixing.shift[None])
    back = sp.csr_array(sp.block_array(blocks))
    back.eliminate_zeros()
    return back


def fixed_parts(model: Model, records: Records, random: list[RandomDesign]) -> list[FixedPart]:
    parts, everything = [], np.ones(len(model.traits), np.bool_)
    if model.intercept:
        parts.append(
            FixedPart(INTERCEPT, pl.Series([""]), everything, incidence(np.zeros(len(records), np.int64), 1), False)
        )
    parts += [
        _term_part(term, np.isin(model.traits, traits), model, records) for term, traits in fixed_terms(model).items()
    ]
    for design in random:
        if (groups := design.levels.groups) is None:
            continue
        for effect in design.effects:
            traits = np.isin(np.arange(len(everything)), effect.traits)
            columns = compact(effect.design @ groups.fractions)
            parts.append(FixedPart(f"group({effect.name})", groups.labels, traits, columns, True, effect=effect.name))
    return parts
