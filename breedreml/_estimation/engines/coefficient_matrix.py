"""The coefficient matrix of the mixed-model equations, inside a supernodal factor.

The matrix is a sum of Kronecker products B (x) T. Each B is sparse, among nodes, and found once: the
cross-products of two incidences within one pattern of records, or a K inverse. Each T is small and
changes with the variances. A round scatters the products into the factor's storage, and the traces
that the gradient needs are the same loop run backwards over the selected inverse.
"""

import copy
from typing import NamedTuple, Self

import numpy as np

from breedreml._estimation.engines.equations import Equations
from breedreml._estimation.engines.structure import Structure
from breedreml._linalg.cholesky import SparseCholesky
from breedreml._runtime.allocation import free_memory
from breedreml._runtime.arrays import Array
from breedreml._runtime.jit import kernel
from breedreml._runtime.threads import over_ranges


class Entries(NamedTuple):
    """The nonzeros of all the B, in the lower triangle of the ordered matrix, sorted by place."""

    place: Array
    stride: Array
    table: Array  # which T
    row_shape: Array  # which rows of T the node has: a fixed column need not serve every trait
    column_shape: Array
    value: Array
    copies: Array  # 2 off the diagonal


@kernel
def _exchange(
    start: int, stop: int, entries: Entries, shapes: Array, tables: Array, values: Array, scatter: bool
) -> None:
    """Add each product to `values`, or each block of `values` to its table.

    A shape is a length and then indices. Entries for one place all go to one thread.
    """
    while 0 < start < len(entries.place) and entries.place[start] == entries.place[start - 1]:
        start += 1
    while 0 < stop < len(entries.place) and entries.place[stop] == entries.place[stop - 1]:
        stop += 1
    for entry in range(np.uint64(start), np.uint64(stop)):
        table = np.uint64(entries.table[entry])
        value = entries.value[entry] * (1 if scatter else entries.copies[entry])
        rows, columns = np.uint64(entries.row_shape[entry]), np.uint64(entries.column_shape[entry])
        for j in range(shapes[columns, 0]):
            first = entries.place[entry] + j * entries.stride[entry]
            column = np.uint64(shapes[columns, j + 1])
            for i in range(shapes[rows, 0]):
                place = np.uint64(first + i)
                row = np.uint64(shapes[rows, i + 1])
                if scatter:
                    values[place] += value * tables[table, row, column]
                else:
                    tables[table, row, column] += value * values[place]


class CoefficientMatrix:
    """Refactors or inverts itself when asked for what it does not hold at present."""

    def __init__(self, structure: Structure, backend: type[SparseCholesky]) -> None:
        self.equations, self.blocks, self.shapes = structure.equations, structure.blocks, structure.shapes
        self.cholesky = backend(structure.graph, structure.tree)
        first = self.cholesky.first_equation
        self.cliques = {block: first[nodes] for block, nodes in structure.cliques.items()}
        self._place_entries(structure)
        # The ordered equation of each unknown, or -1.
        fitted, widths = self.equations.model.fitted, self.equations.widths
        starts = np.split(np.where(structure.number >= 0, first[structure.number], -1), self.equations.first_node[1:-1])
        within = [np.where(fitted, np.cumsum(fitted, axis=1) - 1, -1), *map(np.arange, widths[1:])]
        self.position = np.concatenate(
            [
                np.where((start[:, None] >= 0) & (step >= 0), start[:, None] + step, -1).ravel()
                for start, step in zip(starts, within, strict=True)
            ]
        )
        self.unknown = np.empty(self.cholesky.size, np.int64)
        self.unknown[self.position[self.position >= 0]] = np.flatnonzero(self.position >= 0)
        self.holds = "nothing"
        self._spare_factor: Array | None = None

    def twin(self, equations: Equations) -> Self:
        """The same entries in storage of its own, for a copy of the equations."""
        other = copy.copy(self)
        other.equations = equations
        other.cholesky = copy.copy(self.cholesky)
        other.cholesky.values = np.zeros(len(self.cholesky.values))
        other.holds = "nothing"
        other._spare_factor = None
        return other

    def _place_entries(self, structure: Structure) -> None:
        first, kinds = self.cholesky.first_equation, structure.kinds
        count = len(self.equations.incidences)
        patterns = len(self.equations.model.patterns.observed)
        flipped = first[structure.rows] < first[structure.columns]
        rows = np.where(flipped, structure.columns, structure.rows)
        columns = np.where(flipped, structure.rows, structure.columns)
        every = np.arange(count * count * patterns)
        transposed = every.reshape(count, count, patterns).transpose(1, 0, 2).ravel()
        blocks = len(self.equations.precisions)
        kinds = np.where(kinds < 0, -1 - kinds, blocks + np.where(flipped, transposed[np.maximum(kinds, 0)], kinds))
        used = np.bincount(kinds, minlength=blocks) > 0
        used[:blocks] = True
        self.left, self.right, self.pattern = np.unravel_index(np.flatnonzero(used[blocks:]), (count, count, patterns))
        shape = structure.shape_of[structure.nodes].astype(np.int32)
        entries = Entries(
            self.cholesky.locate(first[rows], first[columns]),
            self.cholesky.stride(first).astype(np.int32)[columns],
            (np.cumsum(used) - 1).astype(np.int32)[kinds],
            shape[rows],
            shape[columns],
            structure.values,
            (1 + (rows != columns)).astype(np.int8),
        )
        order = np.argsort(entries.place)
        self.entries = Entries(*(each[order] for each in entries))
        self._work = len(order) * self.shapes[:, 0].max() ** 2

    def _loadings(self) -> tuple[Array, Array]:
        """For each kind of entry, the whitened loadings of its two incidences."""
        width, whiteners = self.shapes.shape[1] - 1, self.equations.whiteners[self.pattern]
        padded = np.array([np.pad(each, ((0, 0), (0, width - each.shape[1]))) for each in self.equations.loadings])
        return whiteners @ padded[self.left], whiteners @ padded[self.right]

    def factor(self) -> bool:
        """Assemble and factor at the equations' present variances. False if that fails."""
        left, right = self._loadings()
        precisions = self.equations.precisions
        identities = np.tile(np.eye(left.shape[2]), (len(precisions), 1, 1))
        tables = np.concatenate([identities, left.transpose(0, 2, 1) @ right])
        self._spare_factor, values = None, self.cholesky.values
        over_ranges(lambda start, stop: values[start:stop].fill(0.0), len(values), len(values))
        over_ranges(_exchange, len(self.entries.place), self._work, self.entries, self.shapes, tables, values, True)
        for block, clique in self.cliques.items():
            for component in range(self.equations.widths[block + 1]):
                self.cholesky.add_dense(clique, precisions[block].dense_block, component)
        self.holds = "factor" if self.cholesky.factor() else "nothing"
        return self.holds == "factor"

    def factored(self) -> SparseCholesky:
        if self._spare_factor is not None:
            self.cholesky.values = self._spare_factor
            self._spare_factor = None
            self.holds = "factor"
        if self.holds != "factor" and not self.factor():
            raise ArithmeticError("the mixed-model equations are not positive definite")
        return self.cholesky

    def inverted(self, keep_factor: bool = False) -> SparseCholesky:
        if self.holds != "inverse":
            values = self.factored().values
            self._spare_factor = values.copy() if keep_factor and 2 * values.nbytes < free_memory() else None
            self.cholesky.invert()
            self.holds = "inverse"
        return self.cholesky

    def solve(self, sides: Array) -> Array:
        x = np.zeros_like(sides)
        x[self.unknown] = self.factored().solve(sides[self.unknown])
        return x

    def traces(self, keep_factor: bool) -> tuple[list[Array], Array]:
        """With C^-1 the inverse: tr(K^-1 C^-1_ij) by block, and by pattern the whitened sum of W_r C^-1 W_r'."""
        equations = self.equations
        left, right = self._loadings()
        inverse = self.inverted(keep_factor)
        blocks = len(equations.precisions)

        def gather(start: int, stop: int) -> Array:
            sums = np.zeros((blocks + len(self.left), left.shape[2], left.shape[2]))
            _exchange(start, stop, self.entries, self.shapes, sums, inverse.values, False)
            return sums

        tables = np.sum(over_ranges(gather, len(self.entries.place), self._work), axis=0)
        for block, clique in self.cliques.items():
            for i, j in np.transpose(np.tril_indices(equations.widths[block + 1])).tolist():
                tables[block, i, j] += (1 + (i != j)) * inverse.contract_dense(
                    clique, equations.precisions[block].dense_block, (i, j)
                )
        by_pattern = np.zeros_like(equations.residual_inverses)
        np.add.at(by_pattern, self.pattern, left @ tables[blocks:] @ right.transpose(0, 2, 1))
        by_block = [
            (table + table.T)[:width, :width] / 2
            for table, width in zip(tables[:blocks], equations.widths[1:], strict=True)
        ]
        return by_block, (by_pattern + by_pattern.transpose(0, 2, 1)) / 2
