"""The fixed effects: their columns, which of them each trait can estimate, and a least-squares fit.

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
from breedreml._linalg.cholesky import SparseCholesky
from breedreml._linalg.products import compact, cross
from breedreml._linalg.rank import independent_columns
from breedreml._model.columns import Factor, basis, incidence, orthonormalizer, with_bounds
from breedreml._model.random_design import RandomDesign
from breedreml._model.records import Records, fixed_terms
from breedreml._runtime.arrays import Array, Sparse
from breedreml._runtime.errors import InputError, count, some
from breedreml._runtime.log import log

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


@dataclass(frozen=True)
class FixedDesign:
    parts: list[FixedPart]
    matrix: Sparse
    back: Sparse  # the user's effects are this times the computed ones
    present: Array  # columns x traits: the trait has the term, and an observation in the column
    fitted: Array
    least_squares: Array  # columns x traits; taken out of the response before the analysis

    def columns_of(self, part: FixedPart) -> slice:
        start = sum(len(other.levels) for other in self.parts[: [id(each) for each in self.parts].index(id(part))])
        return slice(start, start + len(part.levels))

    def labels(self) -> pl.DataFrame:
        empty = pl.DataFrame(schema={"term": pl.String, "level": pl.String})
        return pl.concat([empty, *(pl.DataFrame({"term": part.name, "level": part.levels}) for part in self.parts)])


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


def _back_transform(parts: list[FixedPart]) -> Sparse:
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


def _parts(model: Model, records: Records, random: list[RandomDesign]) -> list[FixedPart]:
    parts, everything = [], np.ones(len(model.traits), np.bool_)
    if model.intercept:
        parts.append(
            FixedPart(INTERCEPT, pl.Series([""]), everything, incidence(np.zeros(len(records), np.int64), 1), False)
        )
    parts += [
        _term_part(term, np.isin(model.traits, traits), model, records) for term, traits in fixed_terms(model).items()
    ]
    for design in random:
        for effect in design.effects if design.levels.groups else ():
            assert design.levels.groups is not None
            labels = design.levels.groups.labels
            traits = np.isin(np.arange(len(everything)), effect.traits)
            columns = compact(effect.design @ design.levels.groups.fractions)
            parts.append(FixedPart(f"group({effect.name})", labels, traits, columns, True, effect=effect.name))
    return parts


def _fit_trait(
    parts: list[FixedPart], matrix: Sparse, trait: int, response: Array, weights: Array, has_intercept: bool
) -> tuple[Array, ...]:
    """Which columns are present and fitted, and their least-squares solutions.

    `weights` is zero where the trait is missing.
    """
    sizes = [len(part.levels) for part in parts]
    weighted = compact(sp.diags_array(weights) @ matrix)
    # Whether a column depends on others does not depend on the weights, which would only blur it.
    gram = cross(compact(sp.diags_array((weights > 0) * 1.0) @ matrix), matrix)
    applies = np.repeat([part.traits[trait] for part in parts], sizes)
    is_covariate = np.repeat([part.is_covariate for part in parts], sizes)
    candidate = applies & (gram.diagonal() > 0)
    present = candidate | (applies & is_covariate)
    for part, start in zip(parts, np.cumsum([0, *sizes]), strict=False):
        covers = (
            has_intercept
            and part.term
            and not part.is_covariate
            and (np.diff(part.design.indptr) > 0)[weights > 0].all()
        )
        if covers and part.traits[trait]:  # the first level is the reference, as in R
            candidate[start + candidate[start:].argmax()] = False
    fitted = np.zeros(len(candidate), np.bool_)
    chosen = np.flatnonzero(candidate)
    solution = np.zeros(len(candidate))
    fitted[chosen] = independent_columns(gram[chosen][:, chosen], is_covariate[chosen])
    if fitted.any():
        normal = SparseCholesky.filled(
            (gram if np.isin(weights, (0, 1)).all() else cross(weighted, matrix))[fitted][:, fitted]
        )
        if not normal.factor():
            raise InputError(
                "The fixed effects are too nearly collinear to be estimated. Centre the covariates, or remove one."
            )
        for _ in range(2):  # the second pass recovers the digits that a large mean costs the first
            solution[fitted] += normal.solve_unordered((weighted.T @ (response - matrix @ solution))[fitted, None])[
                :, 0
            ]
    return present, fitted, solution


def _report_dependent(design: FixedDesign, traits: list[str]) -> None:
    for part in design.parts:
        columns = design.columns_of(part)
        by_levels = dict[tuple[int, ...], list[str]]()
        for trait, zeroed in zip(traits, (design.present[columns] & ~design.fitted[columns]).T, strict=True):
            if zeroed.any():
                by_levels.setdefault(tuple(np.flatnonzero(zeroed)), []).append(trait)
        for levels, affected in by_levels.items():
            names = some(
                [f"{part.name}[{label}]" if label else part.name for label in part.levels.gather(list(levels[:5]))],
                total=len(levels),
            )
            scope = f" for {some(affected)}" if len(affected) < len(traits) else ""
            lost = part.term and len(levels) == len(part.levels) and part.is_covariate
            (log.warning if lost else log.info)(
                f"{'  ' * (not lost)}{count(len(levels), 'dependent fixed effect')} set to zero{scope}: {names}"
            )


def fixed_design(
    model: Model, records: Records, random: list[RandomDesign], response: Array, weights: Array
) -> FixedDesign:
    parts = _parts(model, records, random)
    if not sum(len(part.levels) for part in parts):
        nothing = np.zeros((0, len(model.traits)), np.bool_)
        return FixedDesign(
            [], compact(sp.csr_array((len(records), 0))), sp.csr_array((0, 0)), nothing, nothing, nothing * 0.0
        )
    matrix = compact(sp.hstack([part.design for part in parts], format="csr"))
    fits = [
        _fit_trait(parts, matrix, t, response[:, t], weights * records.observed[:, t], model.intercept)
        for t in range(len(model.traits))
    ]
    design = FixedDesign(
        parts, matrix, _back_transform(parts), *(np.column_stack(by_trait) for by_trait in zip(*fits, strict=True))
    )
    _report_dependent(design, model.traits)
    return design
