"""Threaded products with sparse matrices, and with stacks of small ones.

A product with a Kronecker design, (Z (x) L) x, is a small matrix applied to every level (`transform`) and then a sparse
matrix applied to every trait (`times`). scipy does the second on one thread and into a new array. These kernels share
the rows between threads and write into storage that is given, since an iterative solve calls them thousands of times.
"""

import math
from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from breedreml._linalg import dense
from breedreml._linalg.short_vectors import AHEAD, LANES, coming, load, prefetch, store, zeros
from breedreml._linalg.stacks import inverted, pieces, sandwiched
from breedreml._runtime.arrays import Array, Sparse
from breedreml._runtime.jit import helper, kernel
from breedreml._runtime.threads import MIN_SHARED_WORK, in_parallel, over_ranges, summed_over_ranges, thread_count

# dgemm does about this many operations in the time that a sparse product does one.
DENSE_ADVANTAGE = 50


@helper
def _rows_before(indptr: Array, entry: int) -> int:
    """How many rows begin before `entry`, by bisection."""
    low, high = 0, len(indptr) - 1
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if indptr[middle] < entry else (low, middle)
    return low


@kernel
def _multiply_rows(
    start: int, stop: int, indptr: Array, indices: Array, data: Array, x: Array, out: Array, add: bool
) -> None:
    """`times`, for the rows that begin among entries `start:stop`, so that threads share entries evenly."""
    sides = x.shape[1]
    low, high = _rows_before(indptr, start), _rows_before(indptr, stop)
    for row in range(np.uint64(low), np.uint64(high)):
        entries = range(np.uint64(indptr[row]), np.uint64(indptr[row + np.uint64(1)]))
        if sides == 1:
            single = out[row, 0] if add else 0.0
            for entry in entries:
                prefetch(x, coming(indices, entry, AHEAD))
                single += data[entry] * x[np.uint64(indices[entry]), 0]
            out[row, 0] = single
            continue
        for side in range(0, sides, LANES):
            place, rest = np.int64(row) * sides + side, sides - side
            total = load(out, place, rest) if add else zeros()
            for entry in entries:
                prefetch(x, coming(indices, entry, AHEAD) * sides + side)
                total += data[entry] * load(x, indices[entry] * sides + side, rest)
            store(out, place, rest, total)


@kernel
def _scatter_rows(start: int, stop: int, indptr: Array, indices: Array, data: Array, x: Array, out: Array) -> None:
    """Add to `out` what rows `start:stop` give `transposed_times`."""
    sides = x.shape[1]
    for row in range(start, stop):
        entries = range(np.uint64(indptr[row]), np.uint64(indptr[row + 1]))
        if sides == 1:
            for entry in entries:
                out[np.uint64(indices[entry]), 0] += data[entry] * x[row, 0]
            continue
        for side in range(0, sides, LANES):
            rest = sides - side
            values = load(x, row * sides + side, rest)
            for entry in entries:
                prefetch(out, coming(indices, entry, AHEAD) * sides + side)
                place = indices[entry] * sides + side
                store(out, place, rest, load(out, place, rest) + data[entry] * values)


@kernel
def _transform_vectors(
    start: int, stop: int, transposed: Array, which: Array, scales: Array, x: Array, out: Array, add: bool
) -> None:
    """`_transform_rows` for one side. The matrices are transposed, so that their columns are contiguous."""
    width, height = transposed.shape[1], transposed.shape[2]
    for row in range(start, stop):
        matrix = (which[np.uint64(row)] if len(which) else 0) * width * height
        scale = scales[np.uint64(row)] if len(scales) else 1.0
        for i in range(0, height, LANES):
            place, rest = row * height + i, height - i
            total = zeros()
            for j in range(width):
                total += x[np.uint64(row), np.uint64(j), 0] * load(transposed, matrix + j * height + i, rest)
            store(out, place, rest, scale * total + (load(out, place, rest) if add else zeros()))


@kernel
def _transform_rows(
    start: int, stop: int, matrices: Array, which: Array, scales: Array, x: Array, out: Array, add: bool
) -> None:
    """`transform`, for rows `start:stop`. An empty `which` means matrix 0, and empty `scales` mean 1."""
    height, width, sides = matrices.shape[1], matrices.shape[2], x.shape[2]
    for row in range(start, stop):
        index = np.uint64(which[np.uint64(row)] if len(which) else 0)
        scale = scales[np.uint64(row)] if len(scales) else 1.0
        if width == 1 and height == 1 and sides == 1:
            single = scale * matrices[index, 0, 0] * x[np.uint64(row), 0, 0]
            out[np.uint64(row), 0, 0] = single + (out[np.uint64(row), 0, 0] if add else 0.0)
            continue
        for i in range(height):
            for side in range(0, sides, LANES):
                place, rest = (row * height + i) * sides + side, sides - side
                total = zeros()
                for j in range(width):
                    factor = matrices[index, np.uint64(i), np.uint64(j)]
                    total += factor * load(x, (row * width + j) * sides + side, rest)
                store(out, place, rest, scale * total + (load(out, place, rest) if add else zeros()))


def compact(matrix: Sparse) -> Sparse:
    """The matrix in CSR form, of float64, with 32-bit indices where they fit: kernels compile for one type."""
    rows = sp.csr_array(matrix, dtype=np.float64)
    if max(rows.nnz, *rows.shape) < 2**31:
        rows.indptr = rows.indptr.astype(np.int32, copy=False)
        rows.indices = rows.indices.astype(np.int32, copy=False)
    return rows


def squared(matrix: Sparse) -> Sparse:
    """The square of each entry of a CSR matrix, whose indices it shares."""
    return sp.csr_array((np.square(matrix.data), matrix.indices, matrix.indptr), shape=matrix.shape)


def scaled_rows(scales: Array, matrix: Sparse) -> Sparse:
    """A CSR matrix with each row times its scale. A row whose scale is zero has no entries."""
    if (scales == 1).all():
        return matrix
    data = matrix.data * np.repeat(scales, np.diff(matrix.indptr))
    scaled = sp.csr_array((data, matrix.indices.copy(), matrix.indptr.copy()), shape=matrix.shape)
    scaled.eliminate_zeros()
    return scaled


def times(matrix: Sparse, x: Array, out: Array | None = None, add: bool = False) -> Array:
    """A `compact` matrix times `x` along its first axis, on all threads. `add` adds to `out`."""
    out = np.empty((matrix.shape[0], *x.shape[1:])) if out is None else out
    sides = math.prod(x.shape[1:])
    flat_x = np.ascontiguousarray(x, np.float64).reshape(len(x), sides)
    flat_out = out.reshape(len(out), sides)
    arguments = (matrix.indptr, matrix.indices, matrix.data, flat_x, flat_out, add)
    # One entry more takes in the empty rows at the end.
    over_ranges(_multiply_rows, matrix.nnz + 1, matrix.nnz * sides, *arguments)
    return out


def transposed_times(matrix: Sparse, x: Array) -> Array:
    """The transpose of a `compact` matrix times `x`, in one pass over `x`. It suits a matrix with few columns.

    Each thread sums into storage of its own, so there are only as many as the entries repay.
    """
    rows, columns = matrix.shape
    sides = math.prod(x.shape[1:])
    flat_x = np.ascontiguousarray(x, np.float64).reshape(rows, sides)
    worthwhile = min(matrix.nnz // max(columns, 1), matrix.nnz * sides // MIN_SHARED_WORK)
    shares = max(min(thread_count(), worthwhile), 1)

    def scatter(share: int) -> Array:
        totals = np.zeros((columns, sides))
        start, stop = rows * share // shares, rows * (share + 1) // shares
        _scatter_rows(start, stop, matrix.indptr, matrix.indices, matrix.data, flat_x, totals)
        return totals

    first, *others = in_parallel(scatter, range(shares))
    for totals in others:
        first += totals
    return first.reshape(columns, *x.shape[1:])


def transform(
    matrices: Array,
    x: Array,
    which: Array | None = None,
    scales: Array | None = None,
    out: Array | None = None,
    add: bool = False,
    is_symmetric: bool = False,
) -> Array:
    """`scales[r] * matrices[which[r]] @ x[r]` for each row r. Without `which`, `matrices` is one matrix for all.

    `x` is rows x width x sides, each matrix is height x width, and the result is rows x height x sides. `which` is
    indices into `matrices`. `add` adds to `out`. Saying that the matrices are symmetric spares transposing them.
    """
    stack = np.ascontiguousarray(matrices[None] if which is None else matrices)
    out = np.empty((len(x), stack.shape[1], x.shape[2])) if out is None else out
    if which is None:
        which = np.empty(0, np.int64)
    if scales is None:
        scales = np.empty(0)
    work = x.size * stack.shape[1]
    has_vectors = x.shape[2] == 1 and stack.shape[1] > 1
    if has_vectors and not is_symmetric:
        stack = np.ascontiguousarray(stack.transpose(0, 2, 1))
    rows = _transform_vectors if has_vectors else _transform_rows
    over_ranges(rows, len(x), work, stack, which, scales, np.ascontiguousarray(x, np.float64), out, add)
    return out


@kernel
def _sum_products(start: int, stop: int, left: Array, right: Array, scales: Array, totals: Array) -> None:
    height, width, sides = left.shape[1], right.shape[1], left.shape[2]
    for row in range(start, stop):
        scale = scales[row] if len(scales) else 1.0
        for i in range(height if scale else 0):
            for j in range(width):
                total = zeros()
                for side in range(0, sides, LANES):
                    first = load(left, (row * height + i) * sides + side, sides - side)
                    total += first * load(right, (row * width + j) * sides + side, sides - side)
                place = (i * width + j) * LANES
                store(totals, place, LANES, load(totals, place, LANES) + scale * total)


def summed_products(left: Array, right: Array, scales: Array | None = None) -> Array:
    """The sum over rows r of `scales[r] * left[r] @ right[r].T`. Both are rows x a few x sides."""
    arguments = np.ascontiguousarray(left), np.ascontiguousarray(right), np.empty(0) if scales is None else scales
    by_lane = np.zeros((left.shape[1], right.shape[1], LANES))
    return summed_over_ranges(_sum_products, len(left), left.size * right.shape[1], by_lane, *arguments).sum(axis=2)


def congruent(matrix: Array, stack: Array, may_overwrite: bool = False) -> Array:
    """`matrix @ each @ matrix.T`, in the precision of the stack."""
    shape = len(stack), len(matrix), len(matrix)
    result = stack if may_overwrite and stack.shape == shape else np.empty(shape, stack.dtype)

    def fill(rows: slice) -> None:
        result[rows] = sandwiched(matrix, stack[rows], matrix.T)

    in_parallel(fill, pieces(stack))
    return result


@helper
def invert_small(matrix: Array) -> None:
    """Invert a positive definite matrix in place, by sweeping on each pivot in turn."""
    for k in range(len(matrix)):
        pivot = 1 / matrix[k, k]
        matrix[k, k] = 1.0
        for j in range(len(matrix)):
            matrix[k, j] *= pivot
        for i in range(len(matrix)):
            if i != k:
                scale, matrix[i, k] = matrix[i, k], 0.0
                for j in range(len(matrix)):
                    matrix[i, j] -= scale * matrix[k, j]


def invert_each(matrices: Array) -> Array:
    """Invert a stack of symmetric positive definite matrices in place, on all threads."""

    def invert(rows: slice) -> None:
        matrices[rows] = inverted(matrices[rows])

    in_parallel(invert, pieces(matrices))
    return matrices


def sparse_product(left: Sparse, right: Sparse) -> Sparse:
    """Of two CSR matrices, with the rows shared among threads."""
    work = left.nnz * right.nnz / max(right.shape[0], 1)
    shares = int(min(thread_count(), work // (10 * MIN_SHARED_WORK)))
    if shares < 2:
        return left @ right
    bounds = [0, *np.searchsorted(left.indptr, np.arange(1, shares) * (left.nnz / shares)), left.shape[0]]
    return sp.vstack(in_parallel(lambda rows: left[slice(*rows)] @ right, pairwise(bounds)), format="csr")


def cross(left: Sparse, right: Sparse) -> Sparse:
    """`left' right`, for two CSR matrices with the same rows. Rows that are nearly full go through dense BLAS."""
    work = np.diff(left.indptr).astype(np.float64) * np.diff(right.indptr)
    area = float(left.shape[1]) * right.shape[1]
    full = work > max(area / DENSE_ADVANTAGE, DENSE_ADVANTAGE)
    if not full.any():
        return sparse_product(left.T.tocsr(), right)
    product = np.zeros((left.shape[1], right.shape[1]))
    rows = np.flatnonzero(full)
    for chunk in np.array_split(rows, len(rows) // dense.TILE + 1):
        product += dense.multiply(left[chunk].toarray().T, right[chunk].toarray())
    return (left[~full].T @ right[~full]).tocsr() + sp.csr_array(product)
