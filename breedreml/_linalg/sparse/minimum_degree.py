"""Approximate minimum degree ordering of a weighted graph (Amestoy, Davis and Duff 1996).

Eliminating a node joins all its neighbours, and each new edge is fill in the factor. So the next pivot is always the
node that seems to add least. It is chosen by approximate mean fill (Rothberg and Eisenstat 1998),

    (degree^2 - (the node's neighbours in its newest clique)^2) / (the node's own equations)

which saves about a tenth of the flops over the degree alone. Degrees count equations, not nodes.

The graph is held as a quotient graph: an eliminated node becomes an *element*, which stands for the
clique of its neighbours, so fill is never stored. A live node's list holds its elements first, then its live
neighbours. All lists share the array `lists`.
"""

import numpy as np
import scipy.sparse as sp

from breedreml._linalg.short_vectors import ask_for_row, prefetch
from breedreml._runtime.arrays import Array
from breedreml._runtime.errors import InputError
from breedreml._runtime.jit import helper, kernel

MAX_INDEX = 2**31 - 1  # positions in `lists`, and counts of equations, are held in 32 bits

# The columns of the table of nodes. One row a node keeps what a visit needs in one cache line or two.
START = 0  # where its list begins in `lists`
LENGTH = 1  # of its list
ELEMENTS = 2  # how many at the head of its list are elements
WEIGHT = 3  # its equations; zero once it is eliminated or merged into another
DEGREE = 4  # a bound on its neighbours' weight
NEXT = 5  # in the chain of nodes with its score or, while it is out of that, with its hash
PREVIOUS = 6  # in the chain of nodes with its score
BUCKET = 7  # its score
FOLLOWER = 8  # the node that is eliminated straight after it, or -1
LAST = 9  # the end of its chain of followers
HASH = 10  # a checksum of its list, for finding twins
COLUMNS = 11

# Most of the time goes into running through lists. What that reads of each entry is in small tables of its own, which
# stay in the cache. `apart` has a live node's weight, or zero while it is in the newest element. `elements` has these:
SIZE = 0  # its members' weight; zero once the pivot has absorbed it
OUTSIDE = 1  # the weight of its members outside the newest element
SEEN = 2  # the pivot for which OUTSIDE was last found


@helper
def _enqueue(nodes: Array, heads: Array, node: int, score: int) -> None:
    """Put a node at the head of the chain for its score."""
    first = heads[score]
    nodes[node, BUCKET], nodes[node, NEXT], nodes[node, PREVIOUS] = score, first, -1
    if first >= 0:
        nodes[first, PREVIOUS] = node
    heads[score] = node


@helper
def _dequeue(nodes: Array, heads: Array, node: int) -> None:
    """Take a node out of the chain for its score."""
    before, after = nodes[node, PREVIOUS], nodes[node, NEXT]
    if after >= 0:
        nodes[after, PREVIOUS] = before
    if before >= 0:
        nodes[before, NEXT] = after
    else:
        heads[nodes[node, BUCKET]] = after


@helper
def _follow(nodes: Array, leader: int, node: int) -> None:
    """Eliminate `node`, and those that follow it, straight after `leader`."""
    nodes[nodes[leader, LAST], FOLLOWER] = node
    nodes[leader, LAST] = nodes[node, LAST]
    nodes[node, WEIGHT], nodes[node, LENGTH] = 0, 0


@helper
def _form_element(nodes: Array, apart: Array, elements: Array, lists: Array, heads: Array, pivot: int, end: int) -> int:
    """Write the pivot's live neighbours from `end` on, absorbing its elements. Returns the new end."""
    start, first = nodes[pivot, START], end
    apart[pivot] = 0
    for slot in range(nodes[pivot, ELEMENTS] + 1):
        low, high = start + nodes[pivot, ELEMENTS], start + nodes[pivot, LENGTH]
        if slot < nodes[pivot, ELEMENTS]:
            element = lists[start + slot]
            low, high = nodes[element, START], nodes[element, START] + nodes[element, LENGTH]
            elements[element, SIZE] = 0
        for node in lists[low:high]:
            if apart[np.uint64(node)]:
                ask_for_row(nodes, node, COLUMNS)
                apart[node] = 0
                lists[end] = node
                end += 1
    for node in lists[first:end]:
        prefetch(lists, nodes[node, START])
        _dequeue(nodes, heads, node)
    nodes[pivot, START], nodes[pivot, LENGTH], nodes[pivot, WEIGHT] = first, end - first, 0
    return end


@helper
def _measure_elements(nodes: Array, elements: Array, lists: Array, pivot: int, members: Array) -> None:
    """For each element that touches the new one, the weight of its nodes outside the new one."""
    for node in members:
        weight, start = nodes[node, WEIGHT], nodes[node, START]
        for position in range(np.uint64(start), np.uint64(start + nodes[node, ELEMENTS])):
            element = np.uint64(lists[position])
            column = OUTSIDE if elements[element, SEEN] == pivot else SIZE
            elements[element, OUTSIDE] = elements[element, column] - weight
            elements[element, SEEN] = pivot


@helper
def _prune(nodes: Array, apart: Array, elements: Array, lists: Array, pivot: int, node: int) -> int:
    """Drop what the new element covers from a node's list. Returns its degree outside that element.

    Each entry is written, and then counted or not: a branch would be mispredicted too often.
    """
    start = nodes[node, START]
    first_node, stop = np.uint64(start + nodes[node, ELEMENTS]), np.uint64(start + nodes[node, LENGTH])
    kept, degree, checksum = np.int64(start), 0, 0
    for position in range(np.uint64(start), first_node):
        lists[np.uint64(kept)] = element = lists[position]
        outside = max(elements[np.uint64(element), OUTSIDE], 0)
        is_kept = min(outside, 1)
        kept, degree, checksum = kept + is_kept, degree + outside, checksum + is_kept * element
    boundary = kept
    for position in range(first_node, stop):
        lists[np.uint64(kept)] = other = lists[position]
        weight = apart[np.uint64(other)]
        is_kept = min(weight, 1)
        kept, degree, checksum = kept + is_kept, degree + weight, checksum + is_kept * other
    # The pivot or one of its elements has left the list, so there is room for the new element.
    lists[kept] = lists[boundary]
    lists[boundary] = pivot
    nodes[node, ELEMENTS], nodes[node, LENGTH] = boundary - start + 1, kept - start + 1
    nodes[node, HASH] = checksum % len(nodes)
    return degree


@helper
def _merge_twins(nodes: Array, lists: Array, hashed: Array, stamps: Array, members: Array) -> None:
    """Merge nodes whose lists have become equal. The last of `stamps` counts the stamps used."""
    for member in members:
        node = hashed[nodes[member, HASH]]
        hashed[nodes[member, HASH]] = -1
        while node >= 0 and nodes[node, NEXT] >= 0:
            stamps[-1] += 1
            for position in range(nodes[node, START], nodes[node, START] + nodes[node, LENGTH]):
                stamps[lists[position]] = stamps[-1]
            other = nodes[node, NEXT]
            while other >= 0 and nodes[node, WEIGHT] > 0:
                same = nodes[other, LENGTH] == nodes[node, LENGTH]
                position, stop = nodes[other, START], nodes[other, START] + nodes[other, LENGTH]
                while same and position < stop:
                    same = stamps[lists[position]] == stamps[-1]
                    position += 1
                if same:
                    nodes[node, WEIGHT] += nodes[other, WEIGHT]
                    _follow(nodes, node, other)
                other = nodes[other, NEXT]
            node = nodes[node, NEXT]


@helper
def _score(degree: int, clique: int, weight: int) -> int:
    """The root of the fill per eliminated equation: the newest clique's edges exist already."""
    return int(np.sqrt(max(float(degree) * degree - float(clique) * clique, 0.0) / weight))


@kernel
def _eliminate(
    nodes: Array,
    apart: Array,
    elements: Array,
    lists: Array,
    end: int,
    heads: Array,
    hashed: Array,
    stamps: Array,
    order: Array,
) -> int:
    """Fill `order`, or return -1 if `lists` has too little room. `heads` starts the chain of each score."""
    remaining, lowest, placed = len(heads) - 1, 0, 0
    for node in range(len(nodes)):
        _enqueue(nodes, heads, node, _score(nodes[node, DEGREE], 0, nodes[node, WEIGHT]))
    while remaining > 0:
        while heads[lowest] < 0:
            lowest += 1
        if end + len(nodes) > len(lists):
            return -1
        pivot, first = heads[lowest], end
        _dequeue(nodes, heads, pivot)
        remaining -= nodes[pivot, WEIGHT]
        members = lists[first : _form_element(nodes, apart, elements, lists, heads, pivot, end)]
        _measure_elements(nodes, elements, lists, pivot, members)
        size = 0
        for node in members:
            outside = _prune(nodes, apart, elements, lists, pivot, node)
            if outside == 0:  # it has no neighbour but the pivot's, so it adds no fill
                remaining -= nodes[node, WEIGHT]
                _follow(nodes, pivot, node)
            else:
                size += nodes[node, WEIGHT]
                nodes[node, DEGREE] = min(nodes[node, DEGREE], outside)
                nodes[node, NEXT], hashed[nodes[node, HASH]] = hashed[nodes[node, HASH]], node
        _merge_twins(nodes, lists, hashed, stamps, members)
        for node in members:
            weight = nodes[node, WEIGHT]
            if weight > 0:
                apart[node] = weight
                nodes[node, DEGREE] = min(nodes[node, DEGREE] + size, remaining) - weight
                score = _score(nodes[node, DEGREE], size - weight, weight)
                _enqueue(nodes, heads, node, score)
                lowest = min(lowest, score)
                lists[end] = node
                end += 1
        nodes[pivot, LENGTH], elements[pivot, SIZE] = end - first, size
        while pivot >= 0:
            order[placed] = pivot
            pivot, placed = nodes[pivot, FOLLOWER], placed + 1
    return placed


def _too_large(nodes: int, entries: int) -> InputError:
    return InputError(
        f"The equations are too many for the direct solver: ordering {nodes:,} levels with {entries // 2:,} links "
        "between them overflows its 32-bit indices. Use 'solver: iterative'."
    )


def minimum_degree(indptr: Array, indices: Array, weights: Array) -> Array:
    """The indices of the nodes in an order for elimination.

    The graph is symmetric and without loops, and given by rows. Node i holds `weights[i]` equations.
    """
    size = len(weights)
    if max(len(indices) + size, weights.sum()) > MAX_INDEX:
        raise _too_large(size, len(indices))
    room = min(4 * (len(indices) + size), MAX_INDEX)  # for the lists; if they outgrow it, all starts again with more
    links = sp.csr_array((np.ones(len(indices), np.int32), indices, indptr), shape=(size, size))
    degrees = links @ weights.astype(np.int32)
    order = np.empty(size, np.int64)
    while True:
        nodes = np.zeros((size, COLUMNS), np.int32)
        nodes[:, START] = indptr[:-1]
        nodes[:, LENGTH] = np.diff(indptr)
        nodes[:, WEIGHT] = weights
        nodes[:, DEGREE] = degrees
        nodes[:, LAST] = np.arange(size)
        nodes[:, FOLLOWER] = -1
        apart, elements = weights.astype(np.int32), np.full((size, 3), -1, np.int32)
        lists = np.empty(room, np.int32)
        lists[: len(indices)] = indices
        heads = np.full(weights.sum() + 1, -1, np.int32)
        hashed = np.full(size, -1, np.int32)
        stamps = np.zeros(size + 1, np.int64)
        if _eliminate(nodes, apart, elements, lists, len(indices), heads, hashed, stamps, order) >= 0:
            return order
        if room == MAX_INDEX:
            raise _too_large(size, len(indices))
        room = min(4 * room, MAX_INDEX)
