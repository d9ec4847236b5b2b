"""The columns of each fixed term.

A term's covariates are centred and made orthonormal, so that a cubic in the calendar year is as accurate as any
other. The columns are then X B, for the user's X and a triangular B, and the user's effects are B times theirs.
"""

import math
from dataclasses import replace

import numpy as np
import polars as pl
import scipy.sparse as sp

from breedreml._config.schema import Model
from breedreml._config.terms import Curve, Term
from breedreml._io.tables.ids import positions
from breedreml._linalg.products import compact
from breedreml._model.animals.groups import Groups
from breedreml._model.data.columns import Factor, basis, incidence, orthonormalizer, with_bounds
from breedreml._model.data.records import Records, fixed_terms
from breedreml._model.design.random_design import RandomDesign
from breedreml._runtime.arrays import Array, Sparse
from breedreml._runtime.errors import InputError
from breedreml._runtime.frozen import frozen

INTERCEPT = "intercept"
MAX_CURVE_COLUMNS = 500
FAR_FROM_ZERO = 10.0  # standard deviations
# With at least this many groups, and this many records times groups, their covariates are not stored.
MANY_GROUPS = 32
MANY_GROUP_VALUES = 1_000_000


@frozen
class Mixing:
    """How a term's covariates are computed, which is the same within each level of its factor."""

    curves: tuple[Curve, ...]  # with their bounds
    origin: float  # powers are taken of the distance from here
    weights: Array  # (1 + covariates) x covariates: the computed ones from a constant and those powers
    host: str | None  # the term whose effects take up the constant

    def covariates_at(self, point: dict[str, float]) -> Array:
        """The computed covariates at one value of each column."""
        numbers = {column: np.array([value]) for column, value in point.items()}
        powers = _curve_values(self.curves, numbers, self.origin)[0]
        return powers @ self.weights[1:] + self.weights[0]

    def user_weights(self) -> Array:
        """As `weights`, from a constant and the user's own covariates, by the binomial expansion of (x - origin)^k."""
        if self.origin == 0:
            return self.weights
        expansion = np.zeros((len(self.weights), len(self.weights)))
        for power, degree in zip(*np.triu_indices(len(self.weights)), strict=True):
            expansion[power, degree] = math.comb(degree, power) * (-self.origin) ** (degree - power)
        return expansion @ self.weights


@frozen
class GroupsOf:
    """The unknown-parent groups of one random effect, and its animals."""

    groups: Groups
    is_named: Array  # a mask of the animals that get an EBV
    incidence: Sparse  # records x animals
    is_stored: bool  # whether the part's design holds the covariates Z Q, or is left empty


@frozen
class FixedPart:
    """The columns of one term, of the intercept, or of one random effect's groups."""

    name: str
    levels: pl.Series  # a label for each column
    traits: Array  # a mask of the traits that have it
    design: Sparse  # records x columns
    is_covariate: bool
    term: Term | None = None
    factor: Factor | None = None
    mixing: Mixing | None = None
    effect: str | None = None  # the random effect whose unknown-parent groups these are
    ancestry: GroupsOf | None = None

    @property
    def is_unstored(self) -> bool:
        """Whether these are groups whose columns are left empty."""
        return self.ancestry is not None and not self.ancestry.is_stored

    def label(self, column: int) -> str:
        level = self.levels[int(column)]
        return f"{self.name}[{level}]" if level else self.name

    def covers(self, records: Array) -> bool:
        """Whether it is the intercept, or a factor with a level for every record in the mask."""
        has_level = np.diff(self.design.indptr) > 0
        return not self.is_covariate and bool(has_level[records].all())


def column_ranges(parts: list[FixedPart]) -> list[slice]:
    """Where each part's columns are among those of all the parts."""
    ends = np.cumsum([len(part.levels) for part in parts]).tolist()
    return [slice(end - len(part.levels), end) for part, end in zip(parts, ends, strict=True)]


def by_column(parts: list[FixedPart], values: list[bool]) -> Array:
    """A mask of the columns, from a flag for each part."""
    return np.repeat(np.array(values, np.bool_), [len(part.levels) for part in parts])


def _lowest_degree(curve: Curve) -> int:
    return 1 if curve.is_in_powers else 0


def _degree_labels(term: Term) -> list[str]:
    """A label for each of a term's covariates, such as '1:2' for the product of two curves' terms."""
    labels = [""]
    for curve in term.curves:
        degrees = range(_lowest_degree(curve), curve.degree + 1)
        if len(labels) * len(degrees) > MAX_CURVE_COLUMNS:
            raise InputError(f"The term '{term.text}' has more than the limit of {MAX_CURVE_COLUMNS} covariates.")
        labels = [f"{before}:{degree}".lstrip(":") for before in labels for degree in degrees]
    return labels


def _curve_values(curves: tuple[Curve, ...], numbers: dict[str, Array], origin: float) -> Array:
    """Rows x covariates: the products of the curves' terms, with the last curve's varying fastest."""
    rows = len(numbers[curves[0].column])
    values = np.ones((rows, 1))
    for curve in curves:
        own = basis(curve, numbers[curve.column] - origin)[:, _lowest_degree(curve) :]
        values = (values[:, :, None] * own[:, None, :]).reshape(rows, -1)
    return values


def _host(term: Term, traits: Array, records: Records, model: Model) -> str | None:
    """The term whose columns can take up a covariate's mean, if it is to be centred.

    A factor does so only for a covariate that is far from zero, because its reference level then stops being zero.
    """
    if model.intercept and not term.factors:
        return INTERCEPT
    columns = [records.numbers[curve.column] for curve in term.curves]
    if all(abs(np.nanmean(values)) < FAR_FROM_ZERO * np.nanstd(values) for values in columns):
        return None
    for other, its_traits in fixed_terms(model).items():
        if other.curves or not np.isin(model.traits, its_traits)[traits].all():
            continue
        has_every_record = not any(column in model.no_level for column in other.factors)
        if other.factors == term.factors or (has_every_record and not term.factors):
            return other.text
    return None


def _mixed_covariates(term: Term, host: str | None, records: Records, used: Array) -> tuple[Array, Mixing]:
    """Records x covariates, orthonormal among the records in the mask `used`, and how they were made."""
    curves = tuple(with_bounds(curve, records.numbers[curve.column]) for curve in term.curves)
    origin = 0.0
    if host and len(curves) == 1 and curves[0].is_in_powers:
        observed = records.numbers[curves[0].column][used]
        basis(curves[0], observed)  # refuses powers that would overflow in the user's units
        origin = float(observed.mean())
    values = np.where(used[:, None], _curve_values(curves, records.numbers, origin), 0)
    if host:
        weights = orthonormalizer(np.column_stack([np.ones(used.sum()), values[used]]))[:, 1:]
    else:
        weights = np.vstack([np.zeros(values.shape[1]), orthonormalizer(values[used])])
    return values @ weights[1:] + weights[0], Mixing(curves, origin, weights, host)


def _term_part(term: Term, traits: Array, model: Model, records: Records) -> FixedPart:
    used = records.having(traits)
    unused = pl.Series(~used)
    cells = [records.cells(column, model.no_level.get(column, [])).set(unused, None) for column in term.factors]
    factor = Factor.crossed(cells, len(records))
    factor = replace(factor, codes=np.where(used, factor.codes, -1))
    size = len(factor.labels)
    if not term.curves:
        return FixedPart(term.text, factor.labels, traits, incidence(factor.codes, size), False, term, factor)

    degrees = _degree_labels(term)
    width = len(degrees)
    covariates, mixing = _mixed_covariates(term, _host(term, traits, records, model), records, used)
    first_column = np.where(factor.codes >= 0, factor.codes * width, -width)
    pieces = [incidence(first_column + k, size * width, covariates[:, k]) for k in range(width)]
    levels = factor.labels.gather(np.repeat(np.arange(size), width))
    if any(curve.kind != "linear" for curve in term.curves):
        levels = (levels + ":" + pl.Series(degrees * size, dtype=pl.String)).str.strip_prefix(":")
    return FixedPart(term.text, levels, traits, compact(sum(pieces[1:], pieces[0])), True, term, factor, mixing)


def _has_many_groups(random: list[RandomDesign], records: int) -> bool:
    """Whether there are so many that they should be levels of the pedigree, and they can be."""
    groups = [design.levels.groups for design in random if design.levels.groups]
    if not groups or any(each.altered for each in groups):
        return False
    size = len(groups[0].labels)
    return size >= MANY_GROUPS and size * records >= MANY_GROUP_VALUES


def _group_covariates(ancestry: GroupsOf) -> Sparse:
    if ancestry.is_stored:
        return compact(ancestry.incidence @ ancestry.groups.fractions)
    return compact(sp.csr_array((ancestry.incidence.shape[0], len(ancestry.groups.labels))))


def with_stored_groups(parts: list[FixedPart]) -> list[FixedPart]:
    """The parts, with the covariates of all their groups."""
    stored = []
    for part in parts:
        if part.ancestry:
            ancestry = replace(part.ancestry, is_stored=True)
            stored.append(replace(part, design=_group_covariates(ancestry), ancestry=ancestry))
        else:
            stored.append(part)
    return stored


def _group_parts(design: RandomDesign, trait_count: int, is_stored: bool) -> list[FixedPart]:
    """Z Q for each effect of a term with unknown-parent groups."""
    groups = design.levels.groups
    if groups is None:
        return []
    is_named = design.levels.ids.is_not_null().to_numpy()
    ancestries = [GroupsOf(groups, is_named, effect.design, is_stored) for effect in design.effects]
    return [
        FixedPart(
            name=f"group({effect.name})",
            levels=groups.labels,
            traits=np.isin(np.arange(trait_count), effect.traits),
            design=_group_covariates(ancestry),
            is_covariate=True,
            effect=effect.name,
            ancestry=ancestry,
        )
        for effect, ancestry in zip(design.effects, ancestries, strict=True)
    ]


def fixed_parts(model: Model, records: Records, random: list[RandomDesign], needs_covariates: bool) -> list[FixedPart]:
    """The intercept, the terms as listed, and then the groups."""
    parts = []
    if model.intercept:
        all_traits = np.ones(len(model.traits), np.bool_)
        ones = incidence(np.zeros(len(records), np.int64), 1)
        parts.append(FixedPart(INTERCEPT, pl.Series([""]), all_traits, ones, is_covariate=False))
    for term, traits in fixed_terms(model).items():
        parts.append(_term_part(term, np.isin(model.traits, traits), model, records))
    is_stored = needs_covariates or not _has_many_groups(random, len(records))
    for design in random:
        parts += _group_parts(design, len(model.traits), is_stored)
    return parts


def back_transform(parts: list[FixedPart]) -> Sparse:
    """B, columns x columns: the user's effects are B times those of the computed columns."""
    names = [part.name for part in parts]
    blocks: list[list[Sparse]] = [[None] * len(parts) for _ in parts]
    for index, part in enumerate(parts):
        if not (part.mixing and part.factor and part.term):
            blocks[index][index] = sp.eye_array(len(part.levels))
            continue
        weights = part.mixing.user_weights()
        blocks[index][index] = sp.kron(sp.eye_array(len(part.factor.labels)), weights[1:])
        if part.mixing.host:
            host = names.index(part.mixing.host)
            host_levels = parts[host].levels
            if part.term.factors:
                takes_constant = incidence(positions(part.factor.labels, host_levels), len(host_levels)).T
            else:
                takes_constant = np.ones((len(host_levels), 1))
            blocks[host][index] = sp.kron(takes_constant, weights[:1])
    back = sp.csr_array(sp.block_array(blocks))
    back.eliminate_zeros()
    return back
