"""The coefficient matrix C of the mixed-model equations, inside a supernodal factor.

    C = sum of B (x) T

Each B is sparse, among nodes, and found once by `structure.py`: the cross-products of two incidences within one
pattern of records, or a K inverse. Each T, a "table", is small and changes with the variances: loading_i' R^-1
loading_j for a cross-product, and the identity for a K inverse.

Every entry of a B knows its place in the factor's storage, so a round scatters the products straight there, and builds
no sparse matrix. The traces that the gradient needs are the same loop run backwards over the selected inverse: each
table gathers the sum of B_rc times the block of C^-1 between nodes r and c.
"""

import copy
import math
from typing import Literal, NamedTuple, Self

import numpy as np

from breedreml._estimation.engines.equations import Equations
from breedreml._estimation.engines.structure import Structure
from breedreml._linalg import dense
from breedreml._linalg.sparse.cholesky import SparseCholesky
from breedreml._linalg.sparse.last_pivots import factor_with_exact_end
from breedreml._runtime.allocation import free_memory
from breedreml._runtime.arrays import Array
from breedreml._runtime.jit import kernel
from breedreml._runtime.threads import over_ranges, summed_over_ranges

# Bytes. A copy of the factor saves factoring again in a round or two, which is not worth doubling a large job's memory.
LARGEST_SPARE = 1e9
MOST_EXACT_COLUMNS = 8  # at the end of a single-precision factor: each costs a solve for every trait


class Entries(NamedTuple):
    """The nonzeros of all the B, in the lower triangle of the ordered matrix, sorted by place. Each is by entry."""

    place: Array  # the index in the factor's values of the first element of the entry's block
    stride: Array  # the distance there from one column of the block to the next
    table: Array  # the index of its T
    row_shape: Array  # an index into the shapes: which rows of T the node has, as a fixed column may skip traits
    column_shape: Array  # likewise, for the columns of T
    value: Array  # the element of B
    copies: Array  # how often it occurs in the whole of C: 1 on the diagonal, and 2 off it


@kernel
def _exchange(
    start: int, stop: int, entries: Entries, shapes: Array, tables: Array, values: Array, scatter: bool
) -> None:
    """With `scatter`, add the products of entries `start:stop` to `values`. Without, add their blocks to the tables.

    `values` is the factor's storage, and `tables` is tables x width x width. A row of `shapes` is a length, then that
    many indices into a table. The range is first shifted so that all entries for one place go to one thread.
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


def _ordered_positions(structure: Structure, first_equation: Array) -> Array:
    """For each unknown, its index among the ordered equations, or -1. `first_equation` is by active node."""
    equations = structure.equations
    fitted = equations.model.fitted
    node_starts = np.where(structure.number >= 0, first_equation[structure.number], -1)
    starts_by_part = np.split(node_starts, equations.first_node[1:-1])
    # How far each unknown lies from the first of its node. A fixed column counts only the traits that fit it.
    steps_by_part = [np.where(fitted, np.cumsum(fitted, axis=1) - 1, -1)]
    steps_by_part += [np.arange(width) for width in equations.widths[1:]]
    positions = []
    for starts, steps in zip(starts_by_part, steps_by_part, strict=True):
        has_equation = (starts[:, None] >= 0) & (steps >= 0)
        positions.append(np.where(has_equation, starts[:, None] + steps, -1).ravel())
    return np.concatenate(positions)


def _equations_from_the_mean(position: Array, equations: Equations) -> int:
    """How many ordered equations there are from the first fixed column, which is the mean, to the end. 0 if many."""
    traits = equations.model.traits
    own = position[: min(traits, equations.first_unknown[1])]
    end = position.max(initial=-1) + 1
    count = int(end - own[own >= 0].min(initial=end))
    return count if count <= MOST_EXACT_COLUMNS * traits else 0


class CoefficientMatrix:
    """C, its factor and its selected inverse, which take turns in one storage.

    It factors or inverts itself again when asked for what it does not hold at present. The tables are numbered with
    the blocks' first, and then those of the cross-products.
    """

    holds: Literal["nothing", "factor", "inverse"]
    position: Array  # by unknown: its index among the ordered equations, or -1
    unknown: Array  # by ordered equation: its index among the unknowns
    # By table of a cross-product: the indices of its two incidences and of its pattern.
    left: Array
    right: Array
    pattern: Array

    def __init__(self, structure: Structure, backend: type[SparseCholesky]) -> None:
        self.equations, self.blocks, self.shapes = structure.equations, structure.blocks, structure.shapes
        self.cholesky = backend(structure.graph, structure.tree)
        self.flops = structure.tree.flops  # of one factorization
        first = self.cholesky.first_equation
        self.cliques = {block: first[nodes] for block, nodes in structure.cliques.items()}
        self._place_entries(structure)
        self.position = _ordered_positions(structure, first)
        has_equation = self.position >= 0
        self.unknown = np.empty(self.cholesky.size, np.int64)
        self.unknown[self.position[has_equation]] = np.flatnonzero(has_equation)
        self._from_the_mean = _equations_from_the_mean(self.position, self.equations)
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

    def use_precision(self, dtype: type) -> None:
        self.cholesky.values = dense.in_precision(self.cholesky.values, dtype)
        self.holds = "nothing"
        self._spare_factor = None

    @property
    def is_single(self) -> bool:
        """Whether the storage is in single precision."""
        return bool(self.cholesky.values.dtype == np.float32)

    def _number_tables(self, kinds: Array, flipped: Array) -> Array:
        """The index of each entry's table. It also sets `left`, `right` and `pattern`, for the tables that occur.

        `kinds` is as in `Nonzeros`. `flipped` masks the entries that are stored transposed: their incidences swap.
        """
        blocks = len(self.equations.precisions)
        incidences = len(self.equations.incidences)
        grid = (incidences, incidences, len(self.equations.model.patterns.observed))
        swapped_kind = np.arange(math.prod(grid)).reshape(grid).transpose(1, 0, 2).ravel()
        product_kinds = np.where(flipped, swapped_kind[np.maximum(kinds, 0)], kinds)
        candidates = np.where(kinds < 0, -1 - kinds, blocks + product_kinds)
        is_used = np.bincount(candidates, minlength=blocks) > 0
        is_used[:blocks] = True
        self.left, self.right, self.pattern = np.unravel_index(np.flatnonzero(is_used[blocks:]), grid)
        return (np.cumsum(is_used) - 1).astype(np.int32)[candidates]

    def _place_entries(self, structure: Structure) -> None:
        """Set `entries`, moving to the lower triangle those that the ordering put above the diagonal."""
        first = self.cholesky.first_equation
        rows, columns, kinds, values = structure.nonzeros()
        flipped = first[rows] < first[columns]
        table = self._number_tables(kinds, flipped)
        del kinds
        rows, columns = np.where(flipped, columns, rows), np.where(flipped, rows, columns)
        place = self.cholesky.locate(first[rows], first[columns])
        order = np.argsort(place)
        # One array at a time, so that the unsorted ones are freed as the sorted ones are made.
        place = place[order]
        values = values[order]
        rows, columns, table = rows[order], columns[order], table[order]
        shape = structure.shape_of[structure.nodes].astype(np.int32)
        self.entries = Entries(
            place=place,
            stride=self.cholesky.stride(first).astype(np.int32)[columns],
            table=table,
            row_shape=shape[rows],
            column_shape=shape[columns],
            value=values,
            copies=np.where(rows == columns, np.int8(1), np.int8(2)),
        )
        widest = self.shapes[:, 0].max()
        self._work = len(order) * widest**2

    def _loadings(self) -> tuple[Array, Array]:
        """The whitened loadings of each cross-product's two incidences, whose product left' right is its table.

        Each is cross-products x traits x the width of the widest part.
        """
        width = self.shapes.shape[1] - 1
        whiteners = self.equations.whiteners[self.pattern]
        padded = np.array([np.pad(each, ((0, 0), (0, width - each.shape[1]))) for each in self.equations.loadings])
        return whiteners @ padded[self.left], whiteners @ padded[self.right]

    def factor(self) -> bool:
        """Assemble and factor at the equations' present variances. False if that fails."""
        left, right = self._loadings()
        precisions = self.equations.precisions
        identities = np.tile(np.eye(left.shape[2]), (len(precisions), 1, 1))
        tables = np.concatenate([identities, left.transpose(0, 2, 1) @ right])
        self._spare_factor = None
        values = self.cholesky.values
        over_ranges(lambda start, stop: values[start:stop].fill(0.0), len(values), len(values))
        over_ranges(_exchange, len(self.entries.place), self._work, self.entries, self.shapes, tables, values, True)
        for block, clique in self.cliques.items():
            for component in range(self.equations.widths[block + 1]):
                self.cholesky.add_dense(clique, precisions[block].dense_block, component)
        if self.is_single and self._from_the_mean:
            is_factored = factor_with_exact_end(self.cholesky, self._from_the_mean, self._multiply)
        else:
            is_factored = self.cholesky.factor()
        self.holds = "factor" if is_factored else "nothing"
        return is_factored

    def _multiply(self, ordered: Array) -> Array:
        """C times ordered equations x sides, from the data."""
        x = np.zeros((self.equations.size, ordered.shape[1]))
        x[self.unknown] = ordered
        return -self.equations.shortfall(np.zeros(1), x)[self.unknown]

    def factored(self) -> SparseCholesky:
        """The storage, made to hold the factor."""
        if self._spare_factor is not None:
            self.cholesky.values = self._spare_factor
            self._spare_factor = None
            self.holds = "factor"
        if self.holds != "factor" and not self.factor():
            raise ArithmeticError("the mixed-model equations are not positive definite")
        return self.cholesky

    def inverted(self, keep_factor: bool = False) -> SparseCholesky:
        """The storage, made to hold the selected inverse. `keep_factor` saves a copy of the factor if memory allows."""
        if self.holds != "inverse":
            values = self.factored().values
            if keep_factor and not self.is_single and values.nbytes < min(LARGEST_SPARE, free_memory() / 2):
                self._spare_factor = values.copy()
            self.cholesky.invert()
            self.holds = "inverse"
        return self.cholesky

    def solve(self, sides: Array) -> Array:
        """C^-1 times unknowns x sides. Unknowns that have no equation get zero."""
        x = np.zeros_like(sides)
        x[self.unknown] = self.factored().solve(sides[self.unknown])
        return x

    def _by_root(self, block: int, tables: Array, left: Array, right: Array) -> Array:
        """Half the derivative of log|C| by a block's L, from the cross-products' sums and their `_loadings`."""
        equations = self.equations
        width, rank = equations.roots[block].shape
        total = np.zeros((width, rank))
        for number, incidence in enumerate(equations.incidences):
            if incidence.part != block + 1:
                continue
            for own, other, sums in ((self.left, right, tables.transpose(0, 2, 1)), (self.right, left, tables)):
                chosen = own == number
                whitened = other[chosen] @ sums[chosen, :, :rank]
                by_trait = np.tensordot(equations.whiteners[self.pattern[chosen]], whitened, axes=([0, 1], [0, 1]))
                total += incidence.selector.T @ by_trait
        return total / 2

    def _explained_from_priors(self, sums: Array) -> Array:
        """levels I - T for each block, from the `sums` over the sparse part of its K inverse."""
        equations = self.equations
        for block, clique in self.cliques.items():
            dense_block = equations.precisions[block].dense_block
            for i in range(equations.widths[block + 1]):
                for j in range(i + 1):
                    copies = 1 if i == j else 2
                    sums[block, i, j] += copies * self.cholesky.contract_dense(clique, dense_block, (i, j))
        return equations.nodes[1:, None, None] * np.eye(sums.shape[2]) - sums

    def _explained_from_records(self, tables: Array, sums: Array) -> Array:
        """The same from the cross-products' `tables` and `sums`, as C C^-1 = I makes it their share of that product.

        Where a variance is small, T is nearly levels I, and single precision would leave no digit of the difference.
        """
        part_of = np.array([incidence.part for incidence in self.equations.incidences])
        by_part = np.zeros((len(self.equations.nodes), *tables.shape[1:]))
        np.add.at(by_part, part_of[self.left], tables @ sums.transpose(0, 2, 1) / 2)
        np.add.at(by_part, part_of[self.right], tables.transpose(0, 2, 1) @ sums / 2)
        return by_part[1:]

    def traces(self, keep_factor: bool) -> tuple[list[Array], Array]:
        """The sums over C^-1 that the gradient needs, by block and by pattern.

        For each block, components x components: levels I - T. T_ij is tr(K^-1 C^-1_ij), with C^-1_ij the part between
        components i and j. For a block of reduced rank, in place of that: half the derivative of log|C| by L.
        For each pattern, traits x traits: the weighted sum over its records r of W_r C^-1 W_r', whitened.
        """
        equations = self.equations
        left, right = self._loadings()
        inverse = self.inverted(keep_factor)
        blocks = len(equations.precisions)

        def gather(start: int, stop: int, sums: Array) -> None:
            _exchange(start, stop, self.entries, self.shapes, sums, inverse.values, False)

        zeros = np.zeros((blocks + len(self.left), left.shape[2], left.shape[2]))
        tables = summed_over_ranges(gather, len(self.entries.place), self._work, zeros)
        if self.is_single:
            explained = self._explained_from_records(left.transpose(0, 2, 1) @ right, tables[blocks:])
        else:
            explained = self._explained_from_priors(tables[:blocks])
        by_pattern = np.zeros_like(equations.residual_inverses)
        np.add.at(by_pattern, self.pattern, left @ tables[blocks:] @ right.transpose(0, 2, 1))
        # Entries off the diagonal were counted twice in place of their mirror images, so take the symmetric parts.
        by_block = [
            (table + table.T)[:width, :width] / 2 for table, width in zip(explained, equations.widths[1:], strict=True)
        ]
        for k, block in enumerate(equations.model.blocks):
            if block.reduced_rank:
                by_block[k] = self._by_root(k, tables[blocks:], left, right)
        return by_block, (by_pattern + by_pattern.transpose(0, 2, 1)) / 2
