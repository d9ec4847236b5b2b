"""A pedigree as an array of parents, and the walks over it.

`parents` is animals x (sire, dam), and holds indices of animals, or UNKNOWN. With P the matrix that has 1/2 at each
animal's known parents, T = (I - P)^-1 gives the share of genes that each animal has from each ancestor. A product
with T or T' is one pass over the animals, so T is never formed. No walk recurses, so any depth is safe.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from breedreml._linalg.pedigree_sweeps import ask_for_parents
from breedreml._linalg.short_vectors import AHEAD, add_row
from breedreml._runtime.arrays import Array
from breedreml._runtime.frozen import frozen
from breedreml._runtime.jit import kernel

UNKNOWN = -1


class Loops(NamedTuple):
    is_looped: Array  # a mask of the animals that are their own ancestors
    chains: list[list[int]]  # indices of animals, each a parent of the one before, that end where they began


class Families(NamedTuple):
    parents: Array  # families x (sire, dam)
    of_animal: Array  # by animal, the index of its family


@kernel
def _peel(parents: Array, offspring: Array, queue: Array) -> int:
    """Queue each animal once all its offspring are queued. Returns how many are: loops never get there."""
    end = 0
    for animal in range(len(parents)):
        if offspring[animal] == 0:
            queue[end] = animal
            end += 1
    position = 0
    while position < end:
        for parent in parents[queue[position]]:
            if parent >= 0:
                offspring[parent] -= 1
                if offspring[parent] == 0:
                    queue[end] = parent
                    end += 1
        position += 1
    return end


@kernel
def _count_generations(parents: Array, order: Array, generation: Array) -> None:
    for animal in order:
        for parent in parents[animal]:
            if parent >= 0:
                generation[animal] = max(generation[animal], generation[parent] + 1)


def offspring_counts(parents: Array) -> Array:
    return np.bincount(parents[parents >= 0], minlength=len(parents))


def generations(parents: Array) -> Array | None:
    """The longest chain of ancestors behind each animal, in any order; None if there is a loop."""
    queue = np.empty(len(parents), np.int64)
    generation = np.zeros(len(parents), np.int64)
    if _peel(parents, offspring_counts(parents), queue) < len(parents):
        return None
    _count_generations(parents, queue[::-1].copy(), generation)
    return generation


def _loop_through_first(graph: sp.csr_matrix) -> list[int]:
    """A shortest chain from node 0 back to itself, in a graph where every node reaches every other."""
    from scipy.sparse.csgraph import breadth_first_order

    order, previous = breadth_first_order(graph, 0)
    others = order[1:]
    leads_to_first = graph[others, 0].toarray().ravel() > 0
    backwards = [others[leads_to_first][0]]
    while backwards[-1] != 0:
        backwards.append(previous[backwards[-1]])
    return [*reversed(backwards), 0]


def loops(parents: Array, limit: int) -> Loops:
    """A tangle is a set of animals that are all each other's ancestors. Only the first `limit` get a chain."""
    from scipy.sparse.csgraph import connected_components

    animal, side = np.nonzero(parents >= 0)
    size = len(parents)
    graph = sp.csr_matrix((np.ones(len(animal)), (animal, parents[animal, side])), shape=(size, size))
    _, tangle = connected_components(graph, connection="strong")
    is_own_parent = graph.diagonal() > 0
    in_tangle = np.bincount(tangle)[tangle] > 1
    chains = [[index, index] for index in np.flatnonzero(is_own_parent)[:limit].tolist()]
    for label in np.unique(tangle[in_tangle])[:limit]:
        members = np.flatnonzero(tangle == label)
        chain = _loop_through_first(graph[members][:, members])
        chains.append(members[chain].tolist())
    return Loops(is_own_parent | in_tangle, chains)


@kernel
def _pass_down(parents: Array, values: Array) -> None:
    for animal in range(len(parents)):
        ask_for_parents(animal + AHEAD, parents, values, values.shape[1])
        for which in range(2):
            if parents[animal, which] >= 0:
                add_row(values, animal, 0.5, parents[animal, which])


@kernel
def _pass_up(parents: Array, values: Array) -> None:
    for animal in range(len(parents) - 1, -1, -1):
        ask_for_parents(animal - AHEAD, parents, values, values.shape[1])
        for which in range(2):
            if parents[animal, which] >= 0:
                add_row(values, parents[animal, which], 0.5, animal)


@kernel
def _reach_ancestors(parents: Array, reach: Array) -> None:
    """`reach` is how many generations are still wanted behind each animal, or -1 if it is not wanted itself."""
    for animal in range(len(parents) - 1, -1, -1):
        for parent in parents[animal]:
            if parent >= 0:
                reach[parent] = max(reach[parent], reach[animal] - 1)


def renumbered(parents: Array, kept: Array) -> Array:
    """The parents of the animals whose indices are `kept`, in their new numbers. Any other parent is unknown."""
    number = np.full(len(parents) + 1, UNKNOWN)  # an unknown parent's -1 reads the spare last element
    number[kept] = np.arange(len(kept))
    return number[parents[kept]]


@frozen
class Pedigree:
    parents: Array  # animals x (sire, dam); parents come before their offspring

    @property
    def size(self) -> int:
        return len(self.parents)

    def pass_down(self, values: Array) -> Array:
        """T x, in place, for animals x sides: each animal adds half of each parent's result to its own value."""
        _pass_down(self.parents, values)
        return values

    def pass_up(self, values: Array) -> Array:
        """T' x, in place, for animals x sides: each animal adds half of each offspring's result to its own value."""
        _pass_up(self.parents, values)
        return values

    def with_ancestors(self, animals: Array, depth: int | None = None) -> Array:
        """The ascending indices of these animals and of their ancestors, to `depth` generations."""
        reach = np.full(self.size, -1)
        reach[animals] = self.size if depth is None else depth
        _reach_ancestors(self.parents, reach)
        return np.flatnonzero(reach >= 0)

    def subset(self, kept: Array) -> "Pedigree":
        return Pedigree(renumbered(self.parents, kept))

    def families(self) -> Families:
        """The distinct pairs of parents, and each animal's pair."""
        sire, dam = self.parents.T
        keys = (sire + 1) * (self.size + 1) + dam + 1
        _, first, family = np.unique(keys, return_index=True, return_inverse=True)
        return Families(self.parents[first], family)

    def equivalent_generations(self) -> Array:
        """Completeness: the sum of (1/2)^n over known ancestors n generations back."""
        known_parents = (self.parents >= 0).sum(axis=1, keepdims=True)
        return self.pass_down(known_parents / 2)[:, 0]
