"""The random terms that share a covariance matrix, as one block of the numerical model."""

from dataclasses import dataclass

import numpy as np
import polars as pl
import scipy.linalg

from breedreml._config.consistency import leader
from breedreml._config.limits import MAX_MATRIX_ROWS
from breedreml._config.terms import Curve
from breedreml._estimation.mixed_model import RandomBlock
from breedreml._estimation.relationship import Identity
from breedreml._io.column_names import parent_in
from breedreml._io.ids import positions
from breedreml._linalg.products import compact
from breedreml._model.columns import Factor, basis, incidence, orthonormalizer, with_bounds
from breedreml._model.levels import Levels, LevelSets
from breedreml._model.records import Records, covariate_columns, curve_of, level_columns
from breedreml._runtime.arrays import Array, Sparse
from breedreml._runtime.errors import InputError, count
from breedreml._runtime.log import log


@dataclass(frozen=True)
class Effect:
    """One random effect on some traits: a term, or one of its regression coefficients or `by` levels."""

    name: str
    term: str
    traits: tuple[int, ...]
    design: Sparse  # in the user's units
    by_level: str | None = None
    degree: int | None = None
    curve: Curve | None = None


@dataclass(frozen=True)
class RandomDesign:
    name: str
    levels: Levels
    effects: list[Effect]
    block: RandomBlock
    transform: Array  # the user's effects are this times the standardized ones, before the traits' scales

    @property
    def components(self) -> list[tuple[Effect, int]]:
        return [(effect, trait) for effect in self.effects for trait in effect.traits]


def _term_effects(name: str, sets: LevelSets, records: Records, ids: pl.Series) -> list[Effect]:
    model = sets.model
    term = model.random[name]
    curve = curve_of(model.random[name])
    columns = sets.cells(name, records)
    traits = tuple(index for index, trait in enumerate(model.traits) if trait in (term.traits or model.traits))
    used = records.having(traits)
    if len(absent := records.lines[columns[0][0].is_null().to_numpy() & used]):
        message = f"{count(len(absent), 'record')} have no level of '{name}', and stay in the analysis without it"
        if term.relationship == "identity" or term.with_ or term.parent or term.unknown:
            log.info(f"  {message}")
        else:
            log.warning(f"{records.name}, first on line {absent[0]}: {message}. That lowers its variance.")
    covariates = [np.where(used, records.numbers[column], np.nan) for column in covariate_columns(term)]
    if curve:
        curve = with_bounds(curve, covariates[0])
    coefficients = np.nan_to_num(
        basis(curve, covariates[0]) if curve else np.column_stack(covariates or [np.ones(len(records))])
    )
    classes = Factor.crossed([records.labels[term.by].set(pl.Series(~used), None)] if term.by else [], len(records))
    if (rows := len(classes.labels) * coefficients.shape[1] * len(traits)) > MAX_MATRIX_ROWS:
        raise InputError(
            f"The term '{name}' needs a covariance matrix of {rows:,} rows, and the limit is {MAX_MATRIX_ROWS}. "
            f"Is '{term.by}' the right factor?"
        )
    codes = [(positions(cells, ids), share) for cells, share in columns]
    effects = []
    for index, level in enumerate(classes.labels):
        for degree, values in enumerate(coefficients.T):
            parts = [incidence(own, len(ids), share * values * (classes.codes == index)) for own, share in codes]
            label = name + f"[{level}]" * bool(term.by) + f"[{degree}]" * bool(covariates)
            design = compact(sum(parts[1:], parts[0]))
            effects.append(
                Effect(label, name, traits, design, level if term.by else None, degree if covariates else None, curve)
            )
    return effects


def _standardizer(effects: list[Effect], whiten: bool) -> Array:
    """B such that the effects' designs, mixed by B, have mean square 1; with `whiten`, a curve's are also uncorrelated.

    Powers of a covariate are nearly collinear, which the estimation must not see.
    """
    blocks = []
    for key in dict.fromkeys((effect.term, effect.by_level) for effect in effects):
        columns = np.column_stack(
            [effect.design.sum(axis=1) for effect in effects if (effect.term, effect.by_level) == key]
        )
        columns = columns[columns.any(axis=1)] if columns.any() else np.ones((1, columns.shape[1]))
        size = np.sqrt((columns**2).mean(axis=0))
        mixing = orthonormalizer(columns)
        blocks.append(mixing if whiten and mixing.diagonal().all() else np.diag(1 / np.where(size > 0, size, 1)))
    return scipy.linalg.block_diag(*blocks)


def _independent_levels(names: list[str], sets: LevelSets, records: Records) -> Levels:
    labels = Factor.of(pl.concat([cells for name in names for cells, _ in sets.cells(name, records)])).labels
    columns = level_columns(names[0], sets.model.random[names[0]])
    if not len(labels):
        raise InputError(f"{records.name}: no record has a level of the random term '{names[0]}'.")
    if "0" in labels and parent_in(columns[0]):
        log.warning(
            f"The term '{names[0]}' takes '0' in the column '{columns[0]}' as one parent. If it means unknown, "
            "give 'unknown: [0]'."
        )
    return Levels("identity", labels, Identity(len(labels)))


def random_design(name: str, sets: LevelSets, records: Records) -> RandomDesign:
    model = sets.model
    names = [other for other in model.random if leader(model, other) == name]
    levels = sets.of(name) or _independent_levels(names, sets, records)
    effects = [effect for term in names for effect in _term_effects(term, sets, records, levels.ids)]
    terms = [model.random[term] for term in names]
    mixing = _standardizer(
        effects, whiten=all(term.covariance == "unstructured" and term.hold is False for term in terms)
    )
    if levels.kind == "file":  # a user's matrix may be on any scale
        mixing = mixing / np.sqrt(levels.relationship.diagonal().mean())
    designs = []
    for column in mixing.T:
        parts = [effects[index].design * column[index] for index in np.flatnonzero(column)]
        designs.append(compact(sum(parts[1:], parts[0])))
    effect_of, trait_of = np.array(
        [(index, trait) for index, effect in enumerate(effects) for trait in effect.traits]
    ).T
    if len(effect_of) > MAX_MATRIX_ROWS:
        raise InputError(
            f"The term '{name}' and those joined to it need a covariance matrix of {len(effect_of)} rows, "
            f"and the limit is {MAX_MATRIX_ROWS}."
        )
    transform = mixing[np.ix_(effect_of, effect_of)] * (trait_of[:, None] == trait_of)
    return RandomDesign(
        name, levels, effects, RandomBlock(levels.relationship, tuple(designs), effect_of, trait_of), transform
    )
