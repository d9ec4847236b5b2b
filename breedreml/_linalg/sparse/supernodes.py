"""The layout of a supernodal factor, and the schedule by which threads share it.

A supernode is a run of columns with one set of rows. It is stored as a dense column-major panel
whose first rows are its own columns, so the work on it is dense products and not scattered updates.
With `height` the number of its rows, the element in its i-th row and j-th column is at

    values[offset[supernode] + j * height + i]

Columns and rows are ordered equations. A node's equations are never divided between supernodes.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from breedreml._linalg.sparse.elimination_tree import EliminationTree, inverse_permutation
from breedreml._runtime.arrays import Array, Sparse
from breedreml._runtime.frozen import frozen
from breedreml._runtime.jit import helper, kernel

# Wide enough for dgemm's full speed, and far below the sizes at which OpenBLAS's threaded calls crash.
MAX_WIDTH = 256
TASKS = 32  # about how many shares of the work the subtrees are grouped into


class Layout(NamedTuple):
    """Where the factor's elements are stored. All are indices; the arrays by supernode end with a total."""

    first: Array  # each supernode's first column, and then the number of columns
    row_start: Array  # where its rows begin in `rows`
    rows: Array  # the rows of every supernode in turn, ascending within each
    offset: Array  # where its panel begins among the values
    owner: Array  # the supernode of each column


class Updates(NamedTuple):
    """For each supernode, the earlier ones that have rows among its columns."""

    start: Array  # by supernode: where its updates begin in the other two arrays
    source: Array  # by update: the earlier supernode
    row: Array  # the first such row, counted within the source


@frozen
class Schedule:
    """Subtrees are independent, and each is one thread's task. The top uses threaded BLAS."""

    subtrees: list[Array]  # for each task, the indices of its supernodes
    top: Array  # the indices of the other supernodes, which are their ancestors
    in_top: Array  # a mask, by supernode


@kernel
def _mark_starts(parent: Array, width: Array, height: Array, starts: Array) -> None:
    """Set the mask `starts` at each node of the elimination tree that begins a supernode.

    A node joins the run before it if few zeros are stored for that: small panels waste time.
    """
    columns, nonzeros = 0, 0.0
    for node in range(len(parent)):
        own = width[node] * (height[node] - (width[node] - 1) / 2)
        joined = columns + width[node]
        stored = joined * (columns + height[node] - (joined - 1) / 2)
        allowed = 0.5 if joined <= 4 else 0.3 if joined <= 16 else 0.15 if joined <= 48 else 0.05
        if node > 0 and parent[node - 1] == node and joined <= MAX_WIDTH and nonzeros + own >= (1 - allowed) * stored:
            columns, nonzeros = joined, nonzeros + own
        else:
            starts[node], columns, nonzeros = True, width[node], own


@kernel
def _fill_rows(
    indptr: Array, indices: Array, order: Array, home: Array, above: Array, begin: Array, work: Array, rows: Array
) -> None:
    """Fill `rows`: append each node's equations to the supernodes on the paths from its neighbours up to it.

    `home` is the supernode of each node of the graph, `above` the parent of each supernode, and `begin` the first
    equation at each position in `order`.
    By supernode, `work` holds the next free place in `rows`, and the last node seen.
    """
    free, seen = work[0], work[1]
    for position in range(len(order)):
        node = order[position]
        for entry in range(indptr[node] - 1, indptr[node + 1]):  # the extra first turn is for the node itself
            supernode = home[node] if entry < indptr[node] else home[indices[entry]]
            while 0 <= supernode <= home[node] and seen[supernode] != node:
                seen[supernode] = node
                for equation in range(begin[position], begin[position + 1]):
                    rows[free[supernode]] = equation
                    free[supernode] += 1
                supernode = above[supernode]


def offsets(sizes: Array) -> Array:
    """Where each of some consecutive pieces begins, and then their total size."""
    return np.concatenate([[0], np.cumsum(sizes, dtype=np.int64)])


def lay_out(graph: Sparse, tree: EliminationTree) -> tuple[Layout, Updates, Schedule]:
    """Group the nodes of an ordered graph into supernodes, and plan their storage, updates and threads."""
    starts = np.zeros(len(tree.order), np.bool_)
    _mark_starts(tree.parent, tree.width, tree.height, starts)
    # By position in the order: the node's supernode, and its first equation.
    supernode = np.cumsum(starts) - 1
    begin = offsets(tree.width)
    # By supernode: the position of its last node, its first column, the size of its panel, and its parent.
    last = np.flatnonzero(np.append(starts[1:], True))
    first = np.append(begin[:-1][starts], begin[-1])
    width = np.diff(first)
    height = width + tree.height[last] - tree.width[last]
    above = np.where(tree.parent[last] >= 0, supernode[tree.parent[last]], -1)
    row_start = offsets(height)
    rows = np.empty(row_start[-1], np.int32)
    home = supernode[inverse_permutation(tree.order)]
    work = np.stack([row_start[:-1], np.full(len(width), -1)])
    indptr = graph.indptr.astype(np.int64)
    indices = graph.indices.astype(np.int32, copy=False)
    _fill_rows(indptr, indices, tree.order, home, above, begin, work, rows)
    owner = np.repeat(np.arange(len(width), dtype=np.int32), width)
    layout = Layout(first, row_start, rows, offsets(width * height), owner)
    cost = (width + 30.0) * height**2 + 2_000  # flops, with allowances for scattering and for each visit
    return layout, _list_updates(layout), _schedule(above, cost)


def _list_updates(layout: Layout) -> Updates:
    """A source updates a target for each run of its rows, after its own columns, that one supernode owns."""
    target = layout.owner[layout.rows]
    is_new = np.append(False, target[1:] != target[:-1])
    is_new[layout.row_start[:-1]] = False
    entry = np.flatnonzero(is_new)
    source = np.searchsorted(layout.row_start, entry, side="right") - 1
    by_target = np.argsort(target[entry], kind="stable")
    start = offsets(np.bincount(target[entry], minlength=len(layout.first) - 1))
    return Updates(start, source[by_target], (entry - layout.row_start[source])[by_target])


@kernel
def _sum_subtrees(above: Array, totals: Array) -> None:
    """Turn each supernode's own cost into that of its whole subtree, in place."""
    for supernode in range(len(above)):
        if above[supernode] >= 0:
            totals[above[supernode]] += totals[supernode]


def _schedule(above: Array, cost: Array) -> Schedule:
    """Put the supernodes with costly subtrees in the top, and group the whole subtrees below into equal tasks.

    `above` is the index of each supernode's parent, or -1.
    """
    totals = cost.copy()
    _sum_subtrees(above, totals)
    in_top = totals > cost.sum() / TASKS
    below = np.flatnonzero(~in_top)
    # In a postorder a subtree ends at its root, so tasks may be cut only after those.
    ends = np.flatnonzero((above[below] < 0) | in_top[above[below]])
    cuts = ends
    if len(ends):
        cost_so_far = np.cumsum(cost[below])[ends]
        equal_shares = np.linspace(0, cost_so_far[-1], TASKS + 1)[1:-1]
        cuts = ends[np.searchsorted(cost_so_far, equal_shares)] + 1
    bounds = np.unique(np.concatenate([[0], cuts, [len(below)]]))
    subtrees = [below[low:high] for low, high in pairwise(bounds)]
    return Schedule(subtrees, np.flatnonzero(in_top), in_top)


@helper
def find_row(rows: Array, low: int, high: int, row: int) -> int:
    """The first position in `low:high` whose row is at least `row`. It is quickest when rows are consecutive."""
    high = min(high - 1, low + row - rows[low])
    if high < low:
        return low
    if rows[high] <= row:
        return high if rows[high] == row else high + 1
    while low < high:
        middle = (low + high) // 2
        if rows[middle] < row:
            low = middle + 1
        else:
            high = middle
    return low


@kernel
def _locate(layout: Layout, rows: Array, columns: Array, places: Array) -> None:
    for entry in range(len(rows)):
        row, column = max(rows[entry], columns[entry]), min(rows[entry], columns[entry])
        supernode = layout.owner[column]
        low, high = layout.row_start[supernode], layout.row_start[supernode + 1]
        position = find_row(layout.rows, low, high, row)
        places[entry] = -1
        if position < high and layout.rows[position] == row:
            places[entry] = (
                layout.offset[supernode] + (column - layout.first[supernode]) * (high - low) + position - low
            )


def locate(layout: Layout, rows: Array, columns: Array) -> Array:
    """Where elements of the ordered symmetric matrix are stored; -1 for those outside the pattern."""
    places = np.empty(len(rows), np.int64)
    _locate(layout, np.array(rows, np.int64), np.array(columns, np.int64), places)
    return places
