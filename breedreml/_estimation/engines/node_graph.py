"""Which nodes of the mixed-model equations are linked, found without computing any element of the equations.

Two nodes are linked if a record reaches both, or if a K inverse relates them. That graph is all that an order needs,
and with many traits or regression coefficients it is a small part of the equations' entries. One pass counts the
links, so that their memory is known before it is taken, and a second lists them.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from breedreml._linalg.short_vectors import AHEAD, coming, prefetch
from breedreml._linalg.sparse.supernodes import offsets
from breedreml._runtime.arrays import Array, Sparse
from breedreml._runtime.jit import kernel
from breedreml._runtime.threads import over_ranges


class _Rows(NamedTuple):
    """A sparse matrix by rows, as a kernel takes it."""

    indptr: Array
    indices: Array
    data: Array


def _rows(matrix: Sparse) -> _Rows:
    return _Rows(matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32, copy=False), matrix.data)


@kernel
def _visit_links(
    start: int,
    stop: int,
    by_node: _Rows,
    by_record: _Rows,
    related: _Rows,
    pattern: Array,
    ends: Array,
    listed: Array,
    marks: Array,
) -> int:
    """For each link of the nodes `start:stop`, advance the node's `ends`, after writing it there if `listed` has room.

    It returns how many entries the cross-products have. `marks` is nodes x 2 and starts at -1: the near node, and its
    pattern, for which each node was last seen.
    """
    entries = 0
    for near in range(start, stop):
        end = ends[near]
        for own in range(np.uint64(by_node.indptr[near]), np.uint64(by_node.indptr[near + 1])):
            prefetch(by_record.indptr, coming(by_node.indices, own, AHEAD))
            prefetch(by_record.indices, by_record.indptr[coming(by_node.indices, own, AHEAD // 2)])
            record = by_node.indices[own]
            for other in range(np.uint64(by_record.indptr[record]), np.uint64(by_record.indptr[record + 1])):
                far = by_record.indices[other]
                is_new = marks[far, 0] != near
                if far <= near and (is_new or marks[far, 1] != pattern[record]):
                    entries += np.int64(by_node.data[own]) * by_record.data[other]
                marks[far, 0], marks[far, 1] = near, pattern[record]
                if is_new and far != near:
                    if len(listed):
                        listed[end] = far
                    end += 1
        for link in range(related.indptr[near], related.indptr[near + 1]):
            far = related.indices[link]
            if marks[far, 0] != near:
                if len(listed):
                    listed[end] = far
                end += 1
        ends[near] = end
    return entries


class Links:
    """The links of some nodes: counted at once, and listed on demand, in no order within a node."""

    edges: int  # each link counts twice, as in a symmetric matrix
    entries: int  # about how many the cross-products have, with one for each pair of incidences and each pattern

    def __init__(self, reach: Sparse, pattern: Array, related: Sparse) -> None:
        """`reach` is records x nodes: by how many incidences the record reaches the node.

        `pattern` is by record, and `related` is the graph of the K inverses.
        """
        if pattern.any():  # a node must meet the records of one pattern together
            in_order = np.argsort(pattern.astype(np.min_scalar_type(pattern.max())), kind="stable")
            reach, pattern = reach[in_order], pattern[in_order]
        self._by_node = _rows(reach.T.tocsr())
        self._arguments = (_rows(reach), _rows(related), pattern.astype(np.int32))
        self._degrees = np.zeros(reach.shape[1], np.int64)
        self.entries = self._visit(self._degrees, np.empty(0, np.int32))
        self.edges = int(self._degrees.sum())

    def _visit(self, ends: Array, listed: Array) -> int:
        work_before = self._by_node.indptr + np.arange(len(ends) + 1)

        def visit(low: int, high: int) -> int:
            """For the nodes whose work begins in this range, so that threads share it evenly."""
            start, stop = np.searchsorted(work_before, [low, high])
            marks = np.full((len(ends), 2), -1, np.int32)
            return _visit_links(start, stop, self._by_node, *self._arguments, ends, listed, marks)

        return sum(over_ranges(visit, int(work_before[-1]), work_before[-1]))

    @cached_property
    def graph(self) -> Sparse:
        """Symmetric, and without loops."""
        indptr = offsets(self._degrees)
        indices = np.empty(self.edges, np.int32)
        self._visit(indptr[:-1].copy(), indices)
        del self._arguments, self._by_node
        if self.edges < 2**31:
            indptr = indptr.astype(np.int32)  # or scipy would widen the indices to match
        size = len(self._degrees)
        return sp.csr_array((np.ones(self.edges, np.bool_), indices, indptr), shape=(size, size))
