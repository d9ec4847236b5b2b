"""Which rank gets each record, and each level of a random block.

Calves stay where their dams are, while sires serve everywhere. So the unit is a cow family: a founder, and all that
descend from her through daughters. Families that meet in contemporary groups are put side by side, which lines up
whole herds, and that row is cut into runs with equally many records.

A rank holds the levels that its records refer to, and their ancestors. A level that two ranks need is *shared*: all the
ranks hold it. In a pedigree those are the sires and their ancestors. Every other level is on one rank alone.
"""

import numpy as np
import scipy.sparse as sp

from breedreml._estimation.mixed_model import MixedModel
from breedreml._relationships.ancestry.parents import UNKNOWN, Pedigree
from breedreml._runtime.arrays import Array, Sparse
from breedreml._runtime.frozen import frozen
from breedreml._runtime.ranks import Ranks, SharedRows

SHARED, NOBODY = -1, -2  # in place of a rank
MOST_CALVES = 200  # a "dam" with more is a group or a sire, and would join families that have nothing else in common


@frozen
class Holding:
    """One rank's levels of a block. Among them, parents still come before their offspring."""

    levels: Array  # indices: the shared levels ascending, and then the rank's own ascending
    shared: SharedRows

    @property
    def first_counted(self) -> int:
        """Where all must be counted once, the first rank counts the shared levels, and the others begin after them."""
        return self.shared.count if self.shared.ranks.rank else 0


def unrelated(levels: int) -> Pedigree:
    return Pedigree(np.full((levels, 2), UNKNOWN))


def cow_families(pedigree: Pedigree) -> Array:
    """By animal, the index of its earliest ancestor through dams alone."""
    dams = pedigree.parents[:, 1]
    calves = np.bincount(dams[dams >= 0], minlength=pedigree.size)
    founders = np.where((dams >= 0) & (calves[dams] <= MOST_CALVES), dams, np.arange(pedigree.size))
    while not np.array_equal(earlier := founders[founders], founders):  # each step doubles the generations
        founders = earlier
    return founders


def _rarest_columns(design: Sparse) -> Array:
    """By record, the column that it shares with the fewest others; zero for a record with none."""
    columns = max(design.shape[1], 1)
    uses = np.bincount(design.indices, minlength=columns)
    keys = uses[design.indices] * columns + design.indices
    has_any = np.diff(design.indptr) > 0
    rarest = np.zeros(design.shape[0], np.int64)
    rarest[has_any] = np.minimum.reduceat(keys, design.indptr[:-1][has_any]) % columns
    return rarest


def _family_of_records(model: MixedModel) -> Array:
    """By the largest block that has a pedigree. Without one, the levels of the largest block serve as families."""
    if not model.blocks:
        return np.arange(model.records)
    with_pedigree = [block for block in model.blocks if block.relationship.descent() is not None]
    block = max(with_pedigree or model.blocks, key=lambda each: each.relationship.size)
    levels = _rarest_columns(block.effects[0])
    descent = block.relationship.descent()
    return levels if descent is None else cow_families(Pedigree(descent.parents))[levels]


def records_by_rank(model: MixedModel, ranks: int) -> list[Array]:
    """For each rank, the ascending indices of its records."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    _, families = np.unique(_family_of_records(model), return_inverse=True)
    groups = families.max() + 1 + _rarest_columns(model.fixed)  # numbered after the families, as nodes of one graph
    nodes = groups.max() + 1
    meetings = sp.csr_matrix((np.ones(model.records, np.bool_), (families, groups)), shape=(nodes, nodes))
    places = np.argsort(reverse_cuthill_mckee(meetings))
    in_a_row = np.argsort(places[families], kind="stable")
    return [np.sort(records) for records in np.array_split(in_a_row, ranks)]


def _owners(pedigree: Pedigree, recorded: list[Array]) -> Array:
    """By level, the one rank that needs it, or `SHARED`. A level without records goes with its cow family."""
    families = cow_families(pedigree)
    rank_of_family = np.arange(pedigree.size) * len(recorded) // pedigree.size
    is_recorded = np.zeros(pedigree.size, np.bool_)
    for rank, levels in enumerate(recorded):
        rank_of_family[families[levels]] = rank
        is_recorded[levels] = True
    homes = np.where(is_recorded, NOBODY, rank_of_family[families])

    owners = np.full(pedigree.size, NOBODY, np.int32)
    for rank, levels in enumerate(recorded):
        needed = pedigree.with_ancestors(np.concatenate([levels, np.flatnonzero(homes == rank)]))
        owners[needed] = np.where(owners[needed] == NOBODY, rank, SHARED)
    return owners


def holdings(
    pedigree: Pedigree, inverse: Sparse, recorded: list[Array], always_shared: Array, team: list[Ranks]
) -> list[Holding]:
    """Each rank's levels, such that some rank has both ends of every entry of K `inverse`.

    `recorded` has, for each rank of the `team`, the indices of the levels that its records refer to.
    """
    owners = _owners(pedigree, recorded)
    of_rows, of_columns = np.repeat(owners, np.diff(inverse.indptr)), owners[inverse.indices]
    links_two_ranks = (of_columns != SHARED) & (of_columns < of_rows)
    owners[pedigree.with_ancestors(np.concatenate([always_shared, inverse.indices[links_two_ranks]]))] = SHARED
    shared = np.flatnonzero(owners == SHARED)
    return [
        Holding(np.concatenate([shared, np.flatnonzero(owners == ranks.rank)]), SharedRows(len(shared), ranks))
        for ranks in team
    ]
