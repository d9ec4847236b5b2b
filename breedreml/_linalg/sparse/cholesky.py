"""A sparse Cholesky factor, C = LL', that is analysed once and filled with new values each round.

The pattern of the equations does not change with the variances. So the order (`ordering.py`) and the storage
(`supernodes.py`) are found once, and a round only writes values, factors them (`factorization.py`), solves
(`triangular.py`) and inverts (`selected_inverse.py`), all in place.

A *node* of the graph is a few equations with the same neighbours, such as one animal's traits. A *clique* is a set of
nodes with a dense block among them, such as the genotyped animals. A *place* is an index into the stored values.
"""

from itertools import pairwise
from typing import Self

import numpy as np
import scipy.sparse as sp

from breedreml._linalg.dense import mirrored
from breedreml._linalg.sparse.elimination_tree import EliminationTree, inverse_permutation
from breedreml._linalg.sparse.factorization import factor_in_place
from breedreml._linalg.sparse.ordering import best_order
from breedreml._linalg.sparse.selected_inverse import invert_in_place
from breedreml._linalg.sparse.supernodes import lay_out, locate, offsets
from breedreml._linalg.sparse.triangular import substitute
from breedreml._runtime.arrays import Array, Sparse
from breedreml._runtime.jit import kernel
from breedreml._runtime.threads import blas_threads_for

NO_NODES = np.empty(0, np.int64)


def graph_of(rows: Array, columns: Array, size: int, cliques: tuple[Array, ...] = ()) -> Sparse:
    """The symmetric graph, without loops, of some entries and some dense blocks, among `size` nodes.

    `rows`, `columns` and each of `cliques` are indices of nodes. A dense block is entered as a star around its first
    node. Eliminating that node fills the block, so it must come before the block's other nodes.
    """
    rows = np.concatenate([rows, *cliques])
    columns = np.concatenate([columns, *(np.full(len(clique), clique[0]) for clique in cliques)])
    is_edge = rows != columns
    starts = rows[is_edge].astype(np.int32)
    ends = columns[is_edge].astype(np.int32)
    half = sp.csr_array((np.ones(len(starts), np.bool_), (starts, ends)), shape=(size, size))
    return (half + half.T).tocsr()


# What `_visit_dense` does with a block: add it to the values, fill it from them, or sum its products with them.
ADD, READ, CONTRACT = range(3)


@kernel
def _visit_dense(values: Array, columns: Array, rows: Array, twin: int, block: Array, low: int, action: int) -> float:
    """Do `action` for the columns of a symmetric block that lie in one supernode, from column `low` on.

    Element (low + i, low + j) has the place `columns[j] + rows[i]`. The element with the two equations within the nodes
    swapped lies `twin` further on. Only CONTRACT returns a value of use.
    """
    total = 0.0
    for j in range(len(columns)):
        line = block[low + j, low:]
        for i in range(j, len(rows)):
            place = columns[j] + rows[i]
            if action == ADD:
                values[place] += line[i]
            elif action == READ:
                line[i] = (values[place] + values[place + twin]) / 2
            else:
                total += line[i] * (values[place] + values[place + twin]) * (0.5 if i == j else 1.0)
    return total


class SparseCholesky:
    """Holds in turn a matrix's lower triangle, its factor, and its selected inverse, all in `values`.

    Equations are numbered in elimination order: those of node `i` begin at `first_equation[i]`.
    """

    def __init__(self, graph: Sparse, tree: EliminationTree) -> None:
        self.layout, self._updates, self._schedule = lay_out(graph, tree)
        self.first_equation = offsets(tree.width)[inverse_permutation(tree.order)]
        self.size = len(self.layout.owner)
        self._flops = tree.flops
        self.values = np.zeros(self.layout.offset[-1])
        self.diagonal = self.locate(np.arange(self.size), np.arange(self.size))

    def locate(self, rows: Array, columns: Array) -> Array:
        """The places of elements, given by their ordered equations; -1 for those outside the pattern."""
        return locate(self.layout, rows, columns)

    def stride(self, columns: Array) -> Array:
        """The distance in `values` from an element of each column to its neighbour in the next."""
        return np.diff(self.layout.row_start)[self.layout.owner[columns]]

    def _visit(self, equations: Array, block: Array, pair: tuple[int, int], action: int) -> float:
        """Do `action` with a dense block of nodes x nodes, a supernode at a time.

        `equations` are the first of each node in a clique, ascending. `pair` picks the equation within each node for
        the block's rows, and that for its columns.
        """
        row_within, column_within = pair
        starts = np.flatnonzero(np.diff(self.layout.owner[equations], prepend=-1))  # where a new supernode begins
        total = 0.0
        for low, high in pairwise([*starts.tolist(), len(equations)]):
            first_column = np.full(len(equations) - low, equations[low])
            rows = self.locate(equations[low:], first_column) + row_within
            stride = int(self.stride(equations[low : low + 1])[0])
            columns = (equations[low:high] - equations[low] + column_within) * stride
            twin = (row_within - column_within) * (stride - 1)
            total += _visit_dense(self.values, columns, rows, twin, block, low, action)
        return total

    def add_dense(self, equations: Array, block: Array, within: int = 0) -> None:
        """Add a symmetric block among equation `within` of each node in a clique. See `_visit` for `equations`."""
        self._visit(equations, block, (within, within), ADD)

    def read_dense(self, equations: Array, pair: tuple[int, int] = (0, 0)) -> Array:
        """The symmetric part of the block between two equations of each node in a clique."""
        block = np.zeros((len(equations), len(equations)))
        self._visit(equations, block, pair, READ)
        return mirrored(block)

    def contract_dense(self, equations: Array, block: Array, pair: tuple[int, int]) -> float:
        """The sum of the products of `block` and what `read_dense` would return."""
        return self._visit(equations, block, pair, CONTRACT)

    def factor(self, thresholds: Array | None = None) -> bool:
        """Overwrite the matrix with L. False if it is not positive definite.

        With `thresholds`, by ordered equation, a column whose pivot is no larger than its threshold is dropped.
        """
        limits = np.empty(0) if thresholds is None else thresholds
        with blas_threads_for(self._flops):
            if not factor_in_place(self.layout, self._updates, self._schedule, self.values, limits):
                return False
        return bool(np.isfinite(self.values[self.diagonal]).all())

    def log_determinant(self) -> float:
        """log|C|, while the factor is held."""
        return 2 * float(np.log(self.values[self.diagonal], dtype=np.float64).sum())

    def _substitute(self, sides: Array, transposed: bool) -> Array:
        x = sides.astype(self.values.dtype, copy=False)
        with blas_threads_for(2 * len(self.values) * sides.shape[1]):
            substitute(self.layout, self.values, x, transposed)
        if x is not sides:
            sides[:] = x
        return sides

    def forward(self, sides: Array) -> Array:
        """L^-1 times the columns of a row-major array, which is overwritten."""
        return self._substitute(sides, transposed=False)

    def backward(self, sides: Array) -> Array:
        """As `forward`, for L'^-1."""
        return self._substitute(sides, transposed=True)

    def solve(self, sides: Array) -> Array:
        """C^-1 times a row-major array of ordered equations x sides, which is overwritten."""
        return self.backward(self.forward(sides))

    def invert(self) -> None:
        """Overwrite the factor with the elements of C^-1 that lie in its pattern."""
        with blas_threads_for(2 * self._flops):
            invert_in_place(self.layout, self._schedule, self.values)

    @classmethod
    def filled(cls, matrix: Sparse, tree: EliminationTree | None = None, clique: Array = NO_NODES) -> Self:
        """A symmetric matrix, ordered and stored but not yet factored, with room for a dense block."""
        size = matrix.shape[0]
        lower = sp.tril(matrix, format="coo")
        cliques = (clique,) if len(clique) else ()
        graph = graph_of(lower.row, lower.col, size, cliques)
        factor = cls(graph, tree or best_order(graph, np.ones(size, np.int64), clique, uses=3))
        places = factor.locate(factor.first_equation[lower.row], factor.first_equation[lower.col])
        factor.values[places] = lower.data
        return factor

    def solve_unordered(self, sides: Array) -> Array:
        """Solve in the numbering of a matrix given to `filled`."""
        ordered = np.empty(sides.shape)
        ordered[self.first_equation] = sides
        return self.solve(ordered)[self.first_equation]
