"""The elimination tree of an ordered graph, and the size of each column of its Cholesky factor.

A node's parent is the first later node in its column of the factor. Row i of the factor has its nonzeros on the paths
from the matrix's own entries in that row up to i. So the tree gives the factor's memory and flops in about the time it
takes to read the graph, which lets orders and engines be compared before any factor is stored.

The graph is given by rows, as `indptr` and `indices`. `order` lists its nodes as they are eliminated, and `position` is
the inverse of that.
"""

import numpy as np

from breedreml._linalg.short_vectors import AHEAD, coming, prefetch
from breedreml._runtime.arrays import Array, Sparse
from breedreml._runtime.frozen import frozen
from breedreml._runtime.jit import helper, kernel


@frozen
class EliminationTree:
    """Arrays are by position in `order`, which is a postorder: a subtree's nodes are consecutive."""

    order: Array  # the index of the node in the graph
    parent: Array  # the position of its parent; -1 at a root
    width: Array  # equations in the node
    height: Array  # equations in the node's columns of the factor, its own included

    @property
    def flops(self) -> float:
        """About how many operations a factorization takes: the sum of the squares of the columns' lengths."""
        return float((self.width * (self.height - (self.width - 1) / 2) ** 2).sum())

    @property
    def nonzeros(self) -> int:
        """The elements of the factor, with each node's diagonal block counted whole."""
        return int((self.width * self.height).sum())


def inverse_permutation(order: Array) -> Array:
    """For each index, its position in `order`."""
    position = np.empty(len(order), np.int64)
    position[order] = np.arange(len(order))
    return position


@helper
def _ask_for_links(indptr: Array, indices: Array, order: Array, position: int) -> None:
    """Of the nodes that come a little later in the order, which lie anywhere in the graph."""
    prefetch(indptr, coming(order, position, AHEAD))
    prefetch(indices, indptr[coming(order, position, AHEAD // 2)])


@kernel
def _find_parents(indptr: Array, indices: Array, order: Array, position: Array, parent: Array, top: Array) -> None:
    """Fill `parent` by Liu's algorithm. `top` short-cuts to the root of each node's subtree so far."""
    for column in range(len(order)):
        _ask_for_links(indptr, indices, order, column)
        for entry in range(indptr[order[column]], indptr[order[column] + 1]):
            node = position[indices[entry]]
            while 0 <= node < column:
                above, top[node] = top[node], column
                if above < 0:
                    parent[node] = column
                node = above


@kernel
def _place_in_postorder(parent: Array, size: Array, place: Array) -> None:
    """Fill `place` with each node's position in a postorder. `size` starts as ones.

    Count each subtree, then hand out ranges from the roots down. Siblings keep their order.
    """
    for node in range(len(parent)):
        if parent[node] >= 0:
            size[parent[node]] += size[node]
    free = len(parent) - 1
    for node in range(len(parent) - 1, -1, -1):
        if parent[node] < 0:
            place[node], free = free, free - size[node]
        else:
            place[node] = size[parent[node]]
            size[parent[node]] -= size[node]
        size[node] = place[node] - 1  # from here on, the last free place among the node's descendants


@helper
def _unfinished_ancestor(link: Array, node: int) -> int:
    """The node's lowest ancestor that is not yet linked to its parent. It shortens the path on the way."""
    while link[node] != node:
        link[node] = link[link[node]]
        node = link[node]
    return node


@kernel
def _count_columns(
    indptr: Array, indices: Array, order: Array, position: Array, parent: Array, width: Array, work: Array
) -> None:
    """Column counts into `work[0]`, after Gilbert, Ng and Peyton (1994).

    A row of the factor covers the paths from its entries up to its diagonal. Add its weight at each
    entry, take it off where two paths meet and above the diagonal, and sum over subtrees.
    """
    height, link, previous = work[0], work[1], work[2]
    for node in range(len(order)):
        _ask_for_links(indptr, indices, order, node)
        if previous[node] < 0:
            height[node] += width[node]
        for entry in range(indptr[order[node]], indptr[order[node] + 1]):
            row = position[indices[entry]]
            if row > node:
                height[node] += width[row]
                if previous[row] >= 0:
                    height[_unfinished_ancestor(link, previous[row])] -= width[row]
                previous[row] = node
        if parent[node] >= 0:
            link[node] = parent[node]
            height[parent[node]] += height[node] - width[node]


def elimination_tree(graph: Sparse, weights: Array, order: Array) -> EliminationTree:
    """The tree for eliminating a symmetric graph in `order`, where node i holds `weights[i]` equations.

    The tree's own order is a postorder of the one given, and has the same fill.
    """
    size = len(order)
    indptr = graph.indptr.astype(np.int64)
    indices = graph.indices.astype(np.int32, copy=False)
    parent, place = np.full(size, -1), np.empty(size, np.int64)
    _find_parents(indptr, indices, order, inverse_permutation(order), parent, np.full(size, -1))
    _place_in_postorder(parent, np.ones(size, np.int64), place)
    old = inverse_permutation(place)
    order = order[old]
    parent = np.where(parent[old] >= 0, place[parent[old]], -1)
    width = weights[order].astype(np.int64)
    work = np.stack([np.zeros(size, np.int64), np.arange(size), np.full(size, -1)])  # height, link, previous
    _count_columns(indptr, indices, order, inverse_permutation(order), parent, width, work)
    return EliminationTree(order, parent, width, height=work[0].copy())
