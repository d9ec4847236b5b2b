"""The information in records that measure two related levels at once, as a calf's weight does the calf and its dam.

A calf's record holds its own direct effect, half of which is its dam's, with her maternal effect and her permanent
environment. Taken as one record of the calf and another of the dam, it would count twice, and would seem to tell her
maternal effect from her direct one. Her calves would also seem to have environments of their own. So the record's
information on both animals is kept whole, and the pedigree passes it on as that of their family.

A record whose dam is not a parent by the pedigree, as after embryo transfer, is still taken as two.
"""

import itertools
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from breedreml._estimation.family_records import MaternalRecords
from breedreml._estimation.reliabilities.level_information import (
    Effect,
    add_by_level,
    beside,
    by_source,
    levels_used,
    summed_by_level,
)
from breedreml._linalg.products import compact
from breedreml._runtime.arrays import Array, Sparse


class _Pairing(NamedTuple):
    """Two sources of effects, of which the second is mostly a parent of the first."""

    own: list[Effect]
    maternal: list[Effect]
    records: Array  # the indices of the records in which it is
    offspring: Array  # for each of those, the index of the first level
    dams: Array  # by level: the index of that parent among the animals, or -1


def _only_levels(source: list[Effect]) -> Array:
    """By record, the index of its level, or -1 if it has none or several."""
    used = levels_used(source)
    has_one = np.diff(used.indptr) == 1
    levels = np.full(len(has_one), -1)
    levels[has_one] = used.indices[used.indptr[:-1][has_one]]
    return levels


def _pairing(own: list[Effect], maternal: list[Effect], parentage: Sparse) -> _Pairing:
    levels, animals = parentage.shape
    offspring = _only_levels(own)
    parent = _only_levels(maternal) - (levels - animals)
    records = np.flatnonzero((offspring >= 0) & (parent >= 0))
    if len(records):
        records = records[parentage[offspring[records], parent[records]] > 0]
    dams = np.full(levels, -1)
    dams[offspring[records]] = parent[records]
    records = records[dams[offspring[records]] == parent[records]]
    return _Pairing(own, maternal, records, offspring[records], dams)


def _by_offspring(pairing: _Pairing, source: list[Effect]) -> list[Effect]:
    """The effects in the paired records only, each moved to the offspring's level."""
    moved = []
    for design, loading in source:
        values = design.sum(axis=1)[pairing.records]
        matrix = sp.csr_array((values, (pairing.records, pairing.offspring)), shape=design.shape)
        moved.append(Effect(compact(matrix), loading))
    return moved


def maternal_records(effects: list[Effect], precision: Array, parentage: Sparse, dtype: type) -> MaternalRecords | None:
    """For every level, or None if no record measures an animal and its parent. `parentage` is levels x animals."""
    sources = by_source(effects)
    pairings = [_pairing(own, maternal, parentage) for own, maternal in itertools.permutations(sources, 2)]
    pairing = max(pairings, key=lambda each: len(each.records), default=None)
    if pairing is None or not len(pairing.records):
        return None
    others = [source for source in sources if source is not pairing.own and source is not pairing.maternal]
    paired = beside(precision, others)
    direct, maternal = _by_offspring(pairing, pairing.own), _by_offspring(pairing, pairing.maternal)
    own = summed_by_level(direct, direct, paired, dtype)

    unpaired = np.delete(np.arange(len(precision)), pairing.records)
    for source in sources:
        records = unpaired if source is pairing.own or source is pairing.maternal else np.arange(len(precision))
        chosen = [[Effect(compact(design[records]), loading) for design, loading in each] for each in sources]
        alone = chosen.pop(next(k for k, each in enumerate(sources) if each is source))
        add_by_level(own, alone, beside(precision[records], chosen))
    link = summed_by_level(direct, maternal, paired, dtype)
    return MaternalRecords(pairing.dams, own, link, summed_by_level(maternal, maternal, paired, dtype))
