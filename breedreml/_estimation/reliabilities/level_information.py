"""The information that records give on each level of a block, Z'M Z, for a precision M of each record.

As in the equations, the effects are a = L^-1 u for S = L L', so their covariance is K (x) I.
"""

from typing import NamedTuple

import numpy as np

from breedreml._estimation.mixed_model import RandomBlock
from breedreml._linalg.level_sums import LevelEffects, LevelSums, RecordMatrices, interleaved
from breedreml._linalg.products import compact, times, transform
from breedreml._linalg.stacks import inverted, product
from breedreml._runtime.arrays import Array, Sparse
from breedreml._runtime.threads import in_parallel


class Effect(NamedTuple):
    """One effect of a block, such as the direct one, the maternal one, or a curve's coefficient."""

    design: Sparse  # records x levels
    loading: Array  # traits x width: from a level's a to what it adds to each trait


def effects_of(block: RandomBlock, lower: Array, traits: int) -> list[Effect]:
    return [Effect(design, block.selector(number, traits) @ lower) for number, design in enumerate(block.effects)]


def _side_by_side(effects: list[Effect]) -> LevelEffects:
    by_level = compact(interleaved([effect.design for effect in effects]).T)
    return LevelEffects(by_level, np.concatenate([effect.loading for effect in effects]))


def _level_sums(left: list[Effect], right: list[Effect], precision: Array) -> LevelSums:
    first = _side_by_side(left)
    second = first if right is left else _side_by_side(right)
    return LevelSums(first, second, RecordMatrices(np.ascontiguousarray(precision)))


def summed_by_level(left: list[Effect], right: list[Effect], precision: Array, dtype: type = np.float64) -> Array:
    """Levels x left width x right width: the sum over each level's records of Z_left' precision Z_right."""
    return _level_sums(left, right, precision).whole(dtype)


def add_by_level(total: Array, effects: list[Effect], precision: Array) -> None:
    """Add what `summed_by_level` gives for these effects on both sides."""
    sums = _level_sums(effects, effects, precision)

    def add(levels: slice) -> None:
        total[levels] += sums.of(levels)

    in_parallel(add, sums.pieces())


def added_noise(effects: list[Effect], errors: Array) -> Array:
    """Records x traits x traits: the covariance that effects add, given each level's error covariance."""
    traits = len(effects[0].loading)
    total = np.zeros((effects[0].design.shape[0], traits, traits))
    for first in effects:
        for second in effects:
            by_level = transform(first.loading, transform(second.loading, errors).transpose(0, 2, 1))
            times(compact(first.design.multiply(second.design)), by_level, total, add=True)
    return total


def levels_used(effects: list[Effect]) -> Sparse:
    """Records x levels: positive where any of the effects has that level."""
    return compact(sum(abs(effect.design) for effect in effects))


def by_source(effects: list[Effect]) -> list[list[Effect]]:
    """Sets of effects that give most records the same level: a curve's coefficients, but not direct and maternal."""
    sources: list[list[Effect]] = []
    for effect in effects:
        has_level = np.diff(effect.design.indptr) > 0
        for source in sources:
            used = levels_used(source)
            have_both = has_level & (np.diff(used.indptr) > 0)
            if 2 * used.multiply(effect.design).nnz > have_both.sum() or not have_both.any():
                source.append(effect)
                break
        else:
            sources.append([effect])
    return sources


def beside(precision: Array, rivals: list[list[Effect]]) -> Array:
    """The records' precision, where the effects of these sources are noise with their whole prior variance."""
    if not rivals:
        return precision
    noise = np.zeros(precision.shape)
    for source in rivals:
        for first in source:
            for second in source:
                weights = first.design.multiply(second.design).sum(axis=1)
                noise += weights[:, None, None] * (first.loading @ second.loading.T)
    return np.linalg.solve(np.eye(precision.shape[1]) + precision @ noise, precision)


def _add_own(information: Array, own: list[Effect], partners: list[Effect], precision: Array) -> None:
    """Add the information of one source of effects. The partners' sums are absorbed piece by piece, and not kept."""
    if not partners:
        add_by_level(information, own, precision)
        return
    first, second = _side_by_side(own), _side_by_side(partners)
    middle = RecordMatrices(np.ascontiguousarray(precision))
    of_own = LevelSums(first, first, middle)
    between = LevelSums(first, second, middle)
    of_partners = LevelSums(second, second, middle)

    def add(levels: slice) -> None:
        link = between.of(levels)
        errors = inverted(of_partners.of(levels) + np.eye(link.shape[2]))
        information[levels] += of_own.of(levels) - product(product(link, errors), link.transpose(0, 2, 1))

    in_parallel(add, between.pieces())


def own_information(effects: list[Effect], partners: list[Effect], precision: Array, dtype: type) -> Array:
    """Levels x width x width: what each level's own records tell of it, with its `partners` absorbed."""
    width = effects[0].loading.shape[1]
    information = np.zeros((effects[0].design.shape[1], width, width), dtype)
    sources = by_source(effects)
    for own in sources:
        rivals = [source for source in sources if source is not own]
        _add_own(information, own, partners, beside(precision, rivals))
    return information


def widened(effects: list[Effect], before: int, after: int) -> list[Effect]:
    """As part of a wider block, which has this many columns before theirs and after."""
    return [Effect(design, np.pad(loading, ((0, 0), (before, after)))) for design, loading in effects]
