"""The random terms that share a covariance matrix, as one block of the numerical model.

A term has one effect for each `by` level and regression coefficient, each with a design Z_e of records x levels. The
block adds sum_e Z_e u_e to the records, and var(u) = G (x) K for a relationship matrix K.

The estimation sees standardized designs, Z*_f = sum_e Z_e B[e, f], whose columns have mean square 1. Then u = B u* and
G = B G* B', so the model is the same, but a covariate's units and origin cannot make the equations ill conditioned.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import polars as pl
import scipy.linalg

from breedreml._config.consistency import leader
from breedreml._config.covariance_structures import reduced_rank, suits_any_basis
from breedreml._config.schema import RandomTerm
from breedreml._config.terms import Curve
from breedreml._estimation.mixed_model import RandomBlock
from breedreml._estimation.relationship import Identity
from breedreml._io.tables.column_names import parent_in
from breedreml._linalg.products import compact
from breedreml._model.animals.levels import Levels, LevelSets
from breedreml._model.animals.pens import check_pens
from breedreml._model.data.columns import Factor, basis, incidence, orthonormalizer, with_bounds
from breedreml._model.data.records import Records, covariate_columns, curve_of, level_columns
from breedreml._runtime.arrays import Array, Sparse
from breedreml._runtime.errors import InputError, count
from breedreml._runtime.frozen import frozen
from breedreml._runtime.limits import MAX_MATRIX_ROWS
from breedreml._runtime.log import log


@frozen
class Effect:
    """One random effect on some traits: a term, or one of its regression coefficients or `by` levels."""

    name: str
    term: str
    traits: tuple[int, ...]  # indices
    design: Sparse  # records x levels, in the user's units
    by_level: str | None = None
    degree: int | None = None
    curve: Curve | None = None


class Component(NamedTuple):
    """One row of a block's covariance matrix."""

    effect: Effect
    trait: int


@frozen
class RandomDesign:
    """A block, named after its first term."""

    name: str
    levels: Levels
    effects: list[Effect]
    block: RandomBlock
    transform: Array  # components x components: gives the user's effects, before the traits' scales
    mixing: Array  # effects x effects: B

    @property
    def components(self) -> list[Component]:
        return [Component(effect, trait) for effect in self.effects for trait in effect.traits]


def _added(designs: list[Sparse]) -> Sparse:
    first, *others = designs
    return compact(sum(others, first))


def _share_indices(designs: list[Sparse]) -> None:
    """A curve's coefficients have entries in the same places, and those take as much memory as their values."""
    for earlier, design in pairwise(designs):
        # scipy would sort any others in place, which would spoil the rest.
        if (
            design.has_canonical_format
            and np.array_equal(design.indptr, earlier.indptr)
            and np.array_equal(design.indices, earlier.indices)
        ):
            design.indptr, design.indices = earlier.indptr, earlier.indices


def _report_records_without_level(name: str, term: RandomTerm, records: Records, lacks_level: Array) -> None:
    """`lacks_level` is a mask by record."""
    lines = records.lines[lacks_level]
    if not len(lines):
        return
    message = f"{count(len(lines), 'record')} have no level of '{name}', and stay in the analysis without it"
    is_expected = term.relationship == "identity" or term.with_ or term.parent or term.unknown
    if is_expected:
        log.info(f"  {message}")
    else:
        log.warning(f"{records.name}, first on line {lines[0]}: {message}. That lowers its variance.")


def _regressors(term: RandomTerm, records: Records, used: Array) -> tuple[Array, Curve | None]:
    """The values that multiply the term's effects (records x coefficients), and its curve with the range filled in.

    `used` masks the records that have any of the term's traits.
    """
    covariates = [np.where(used, records.numbers[column], np.nan) for column in covariate_columns(term)]
    if not covariates:
        return np.ones((len(records), 1)), None
    if curve := curve_of(term):
        curve = with_bounds(curve, covariates[0])
        return np.nan_to_num(basis(curve, covariates[0])), curve
    return np.nan_to_num(np.column_stack(covariates)), None


def _effect_name(term: str, by_level: str | None, degree: int | None) -> str:
    """Such as 'animal', 'animal[F]' or 'animal[F][2]'."""
    name = term
    if by_level is not None:
        name += f"[{by_level}]"
    if degree is not None:
        name += f"[{degree}]"
    return name


def _designer(name: str, sets: LevelSets, records: Records, used: Array, levels: Levels) -> Callable[[Array], Sparse]:
    """What makes a term's design, records x levels, from a value for each record."""
    size = len(levels.ids)
    if pens := sets.pens.get(name):
        level_of_place = levels.find(pens.members)
        check_pens(name, pens, level_of_place, records, used)
        return lambda values: pens.design(level_of_place, size, values)
    columns = sets.cells(name, records)
    own_cells, _ = columns[0]
    _report_records_without_level(name, sets.model.random[name], records, own_cells.is_null().to_numpy() & used)
    coded_columns = [(levels.find(cells), share) for cells, share in columns]
    return lambda values: _added([incidence(codes, size, share * values) for codes, share in coded_columns])


def _term_effects(name: str, sets: LevelSets, records: Records, levels: Levels) -> list[Effect]:
    model = sets.model
    term = model.random[name]
    traits = tuple(index for index, trait in enumerate(model.traits) if trait in (term.traits or model.traits))
    used = records.having(traits)
    design_for = _designer(name, sets, records, used, levels)

    regressors, curve = _regressors(term, records, used)
    by_columns = [records.labels[term.by].set(pl.Series(~used), None)] if term.by else []
    classes = Factor.crossed(by_columns, len(records))
    rows = len(classes.labels) * regressors.shape[1] * len(traits)
    if rows > MAX_MATRIX_ROWS:
        advice = f"Is '{term.by}' the right factor?" if term.by else "Give it fewer traits, or a smaller regression."
        raise InputError(
            f"The term '{name}' needs a covariance matrix of {rows:,} rows, and the limit is {MAX_MATRIX_ROWS}. "
            f"{advice}"
        )

    effects = []
    for code, label in enumerate(classes.labels):
        by_level = label if term.by else None
        for coefficient, regressor in enumerate(regressors.T):
            degree = coefficient if term.regression else None
            design = design_for(np.where(classes.codes == code, regressor, 0.0))
            effects.append(Effect(_effect_name(name, by_level, degree), name, traits, design, by_level, degree, curve))
    return effects


def _standardizer(effects: list[Effect], whiten: bool) -> Array:
    """B (effects x effects), which gives the designs mean square 1. With `whiten`, a curve's are also uncorrelated.

    Powers of a covariate are nearly collinear, which the estimation must not see.
    """
    by_curve: dict[tuple[str, str | None], list[Effect]] = {}
    for effect in effects:
        by_curve.setdefault((effect.term, effect.by_level), []).append(effect)
    blocks = []
    for coefficients in by_curve.values():
        regressors = np.column_stack([effect.design.sum(axis=1) for effect in coefficients])
        regressors = regressors[regressors.any(axis=1)]
        if not len(regressors):
            regressors = np.ones((1, len(coefficients)))
        mixing = orthonormalizer(regressors)
        has_full_rank = mixing.diagonal().all()
        if not (whiten and has_full_rank):
            sizes = np.sqrt((regressors**2).mean(axis=0))
            mixing = np.diag(1 / np.where(sizes > 0, sizes, 1))
        blocks.append(mixing)
    return scipy.linalg.block_diag(*blocks)


def _independent_levels(names: list[str], sets: LevelSets, records: Records) -> Levels:
    """The levels that the records have, for terms without a relationship."""
    first = names[0]
    all_cells = [cells for name in names for cells, _ in sets.cells(name, records)]
    all_cells += [sets.pens[name].members for name in names if name in sets.pens]
    labels = Factor.of(pl.concat(all_cells)).labels
    if not len(labels):
        raise InputError(f"{records.name}: no record has a level of the random term '{first}'.")
    column = level_columns(first, sets.model.random[first])[0]
    if "0" in labels and parent_in(column):
        log.warning(
            f"The term '{first}' takes '0' in the column '{column}' as one parent. If it means unknown, "
            "give 'unknown: [0]'."
        )
    return Levels("identity", labels, Identity(len(labels)))


def random_design(name: str, sets: LevelSets, records: Records) -> RandomDesign:
    """The block of the term `name` and those joined to it."""
    model = sets.model
    names = [other for other in model.random if leader(model, other) == name]
    levels = sets.of(name) or _independent_levels(names, sets, records)
    effects = [effect for term in names for effect in _term_effects(term, sets, records, levels)]

    # Mixing the coefficients would move a held or zero covariance, or a specific variance, to other elements.
    terms = [model.random[term] for term in names]
    is_unconstrained = all(suits_any_basis(term) and term.hold is False for term in terms)
    mixing = _standardizer(effects, whiten=is_unconstrained)
    if levels.kind == "file":  # a user's matrix may be on any scale
        mixing = mixing / np.sqrt(levels.relationship.diagonal().mean())
    designs = []
    for weights in mixing.T:
        designs.append(_added([effects[index].design * weights[index] for index in np.flatnonzero(weights)]))

    _share_indices([*(effect.design for effect in effects), *designs])

    effect_of = np.array([index for index, effect in enumerate(effects) for _ in effect.traits])
    trait_of = np.array([trait for effect in effects for trait in effect.traits])
    if len(effect_of) > MAX_MATRIX_ROWS:
        raise InputError(
            f"The term '{name}' and those joined to it need a covariance matrix of {len(effect_of)} rows, "
            f"and the limit is {MAX_MATRIX_ROWS}."
        )
    same_trait = trait_of[:, None] == trait_of
    transform = np.where(same_trait, mixing[np.ix_(effect_of, effect_of)], 0.0)
    copies = sets.inputs.clones.copies
    splits_clones = len(copies) > 0 and levels.ids.is_in(copies.implode()).any()
    rank = reduced_rank(terms[0], len(effect_of))
    block = RandomBlock(levels.relationship, tuple(designs), effect_of, trait_of, rank, splits_clones)
    return RandomDesign(name, levels, effects, block, transform, mixing)
