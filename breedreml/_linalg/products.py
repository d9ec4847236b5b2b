"""Products of sparse matrices."""

import numpy as np
import scipy.sparse as sp

from breedreml._linalg import dense
from breedreml._runtime.arrays import Array, Sparse
from breedreml._runtime.jit import kernel
from breedreml._runtime.threads import over_ranges

# dgemm does about this many operations in the time that a sparse product does one.
DENSE_ADVANTAGE = 50


@kernel
def _multiply_rows(start: int, stop: int, indptr: Array, indices: Array, data: Array, x: Array, out: Array) -> None:
    sides = x.shape[1]
    for row in range(start, stop):
        if sides <= 4:
            for side in range(sides):
                total = 0.0
                for entry in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
                    total += data[entry] * x[np.uint64(indices[entry]), side]
                out[row, side] = total
            continue
        target = out[row]
        target[:] = 0.0
        for entry in range(indptr[row], indptr[row + 1]):
            value, source = data[entry], x[indices[entry]]
            for side in range(sides):
                target[side] += value * source[side]


def compact(matrix: Sparse) -> Sparse:
    """Rows of float64 with 32-bit indices where they fit, so that kernels are compiled for one type."""
    rows = sp.csr_array(matrix, dtype=np.float64)
    if max(rows.nnz, *rows.shape) < 2**31:
        rows.indptr, rows.indices = rows.indptr.astype(np.int32, copy=False), rows.indices.astype(np.int32, copy=False)
    return rows


def times(matrix: Sparse, x: Array) -> Array:
    """`matrix @ x` on all threads, for a `compact` matrix and a two-dimensional array."""
    out = np.empty((matrix.shape[0], x.shape[1]))
    arguments = matrix.indptr, matrix.indices, matrix.data, np.ascontiguousarray(x, np.float64), out
    over_ranges(_multiply_rows, len(out), matrix.nnz * x.shape[1], *arguments)
    return out


def cross(left: Sparse, right: Sparse) -> Sparse:
    """`left' right`, for two matrices of rows. Rows that are nearly full go through dense BLAS."""
    work = np.diff(left.indptr).astype(np.float64) * np.diff(right.indptr)
    area = float(left.shape[1]) * right.shape[1]
    full = work > max(area / DENSE_ADVANTAGE, DENSE_ADVANTAGE)
    if not full.any():
        return (left.T @ right).tocsr()
    product, rows = np.zeros((left.shape[1], right.shape[1])), np.flatnonzero(full)
    for chunk in np.array_split(rows, len(rows) // dense.TILE + 1):
        product += dense.multiply(left[chunk].toarray().T, right[chunk].toarray())
    return (left[~full].T @ right[~full]).tocsr() + sp.csr_array(product)
