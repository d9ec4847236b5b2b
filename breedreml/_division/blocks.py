"""Divide one random block's unknowns among the ranks.

    a sparse K inverse      by levels: a pedigree, with any groups or metafounders, or independent levels
    G from the genotypes    by markers
    single-step             by animals and by markers, with any groups shared
    any other               not at all: the first rank has its unknowns, and the others only their records

Each function takes `recorded`: for each rank of the `team`, the indices of the levels that its records refer to. It
yields the ranks' parts in turn, so that no more than one need be in memory.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from breedreml._division.held import HeldAdditive, HeldSparse, HeldSubsetInverse, Places, RankOne, SummedUnknowns
from breedreml._division.placement import holdings, unrelated
from breedreml._estimation.engines.level_unknowns import LevelUnknowns
from breedreml._estimation.fixed_groups import Shares
from breedreml._estimation.unknowns import Unknowns
from breedreml._linalg.pedigree_sweeps import Descent
from breedreml._linalg.products import compact
from breedreml._relationships.ancestry.group_shares import AlteredShares, GroupShares
from breedreml._relationships.ancestry.metafounders import MetafounderAdditive
from breedreml._relationships.ancestry.parents import Pedigree
from breedreml._relationships.markers.grouped_unknowns import GroupedUnknowns
from breedreml._relationships.markers.imputed_unknowns import ImputedUnknowns
from breedreml._relationships.markers.marker_matrix import MarkerMatrix, MarkerUnknowns
from breedreml._runtime.arrays import Array
from breedreml._runtime.ranks import ALONE, Ranks, SharedRows

SPARE = -1  # in place of the index of a node that the whole equations do not have, and that stays zero


class Part(NamedTuple):
    """One rank's part of a block."""

    unknowns: Unknowns
    levels: Array  # by held level: its index in the whole block
    nodes: Array  # by held node: its index in the whole block, or `SPARE`
    shared: int  # how many of the levels are on every rank
    is_divided: bool = True  # False if the first rank has all the unknowns, or all the markers


def after(count: int, nodes: Array) -> Array:
    """The indices of these nodes where `count` others come before them."""
    return np.where(nodes == SPARE, SPARE, count + nodes)


def _by_levels(whole: LevelUnknowns, recorded: list[Array], team: list[Ranks]) -> Iterator[Part]:
    inverse, descent = whole.precision.sparse, whole.descent
    if descent is None:  # passes over founders alone are the same as a block for each level
        descent = Descent(unrelated(whole.nodes).parents, inverse.diagonal())
    first_level = np.arange(1)  # so that no rank is left with none
    for holding in holdings(Pedigree(descent.parents), inverse, recorded, first_level, team):
        unknowns = LevelUnknowns(HeldSparse(inverse, descent, holding))
        yield Part(unknowns, holding.levels, holding.levels, holding.shared.count)


def _by_markers(whole: MarkerUnknowns, places: Places) -> Part:
    """G is a sum over ranges of markers. The first rank's term also has the constant and the polygenic part."""
    matrix, ranks = whole.matrix, places.ranks
    markers = ranks.share(len(matrix.marker_variances))
    marker_nodes = np.arange(whole.nodes)[whole.marker_nodes][markers]
    if ranks.rank == 0:
        blend = replace(matrix.blend, constant=max(matrix.blend.constant, 0.0))
        nodes = np.concatenate([np.arange(whole.mean_node + 1), marker_nodes])
    else:
        blend = replace(matrix.blend, constant=0.0, pedigree=0.0)
        nodes = np.concatenate([[SPARE], marker_nodes])
    own = MarkerMatrix(matrix.markers.part(markers), blend, matrix.ancestry, matrix.places, ALONE)
    coupling = None
    if whole.constant_direction is not None:
        direction = np.where(nodes == SPARE, 0.0, whole.constant_direction[nodes])
        coupling = RankOne(-matrix.blend.constant / matrix.definiteness(), direction)
    return Part(SummedUnknowns(MarkerUnknowns(own, ALONE), places, coupling), places.indices, nodes, places.size)


def _summed(whole: Unknowns, places: Places) -> Part:
    """The part of a block whose effects are exchanged whole."""
    if type(whole) is MarkerUnknowns and len(whole.matrix.marker_variances) >= places.ranks.size:
        return _by_markers(whole, places)
    unknowns = SummedUnknowns(whole if places.ranks.rank == 0 else None, places)
    return Part(unknowns, places.indices, np.arange(unknowns.nodes), places.size, is_divided=False)


def _single_step(whole: ImputedUnknowns, recorded: list[Array], team: list[Ranks]) -> Iterator[Part]:
    additive = whole.additive
    metafounders = additive.count if isinstance(additive, MetafounderAdditive) else 0
    always_shared = np.append(np.arange(metafounders), whole.genotyped[0])  # so that each rank has a genotyped animal
    count = len(whole.genotyped)
    for holding in holdings(additive.pedigree, additive.inverse, recorded, always_shared, team):
        genomic = _summed(whole.genomic, Places(np.arange(count), count, holding.shared.ranks))
        imputation = whole.imputation.held(holding.levels)
        unknowns = ImputedUnknowns(HeldAdditive(additive, holding), imputation, genomic.unknowns)
        nodes = np.concatenate([holding.levels, after(whole.animals, genomic.nodes)])
        yield Part(unknowns, holding.levels, nodes, holding.shared.count, genomic.is_divided)


def _held_shares(whole: Shares, held: ImputedUnknowns, animals: Array) -> Shares:
    if isinstance(whole, AlteredShares):
        unaltered = _held_shares(whole.whole, held, animals)
        subset_inverse = HeldSubsetInverse(held.imputation, held.additive.descent().shared)
        return AlteredShares(unaltered, held.additive, held.genotyped, subset_inverse)
    assert isinstance(whole, GroupShares)
    return GroupShares(held.additive.pedigree, compact(whole.direct[animals]))


def _with_groups(whole: GroupedUnknowns, recorded: list[Array], team: list[Ranks]) -> Iterator[Part]:
    assert isinstance(whole.animals, ImputedUnknowns)
    count = whole.count
    recorded_animals = [levels[levels >= count] - count for levels in recorded]
    for ranks, animals in zip(team, _single_step(whole.animals, recorded_animals, team), strict=True):
        assert isinstance(animals.unknowns, ImputedUnknowns)
        shares = _held_shares(whole.shares, animals.unknowns, animals.levels)
        variance = whole.variance if ranks.rank == 0 else np.inf  # their prior is counted once
        yield Part(
            unknowns=GroupedUnknowns(animals.unknowns, shares, variance, SharedRows(count, ranks)),
            levels=np.concatenate([np.arange(count), count + animals.levels]),
            nodes=np.concatenate([np.arange(count), after(count, animals.nodes)]),
            shared=count + animals.shared,
            is_divided=animals.is_divided,
        )


def parts_of(whole: Unknowns, levels: int, recorded: list[Array], team: list[Ranks]) -> Iterator[Part]:
    """A subclass may add to what its base does, so only the very types that are known here are taken apart."""
    if type(whole) is LevelUnknowns and whole.span is None and not len(whole.precision.dense_levels):
        return _by_levels(whole, recorded, team)
    if type(whole) is ImputedUnknowns:
        return _single_step(whole, recorded, team)
    if type(whole) is GroupedUnknowns and type(whole.animals) is ImputedUnknowns:
        return _with_groups(whole, recorded, team)
    return (_summed(whole, Places(np.arange(levels), levels, ranks)) for ranks in team)
