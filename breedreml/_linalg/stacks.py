"""Arithmetic on stacks of small matrices, count x rows x columns, on the calling thread.

These serve work that is cut into pieces which fit the processor's cache, with a piece to a thread.
"""

import numpy as np

from breedreml._runtime.arrays import Array
from breedreml._runtime.jit import helper, kernel

PIECE_ELEMENTS = 2**16
LARGEST_IN_DOUBLE = 2**22  # elements
MOST_INFORMATION_IN_SINGLE = 1e4
SIDE_BY_SIDE = 32  # matrices that are inverted together
SMALLEST_FOR_BLAS = 100  # multiplications in one product; below this, calling BLAS costs more than they do


def slices(count: int, size: int) -> list[slice]:
    """Cut `count` matrices of `size` elements each into pieces that fit the cache."""
    step = max(PIECE_ELEMENTS // max(size, 1), SIDE_BY_SIDE)
    return [slice(low, min(low + step, count)) for low in range(0, count, step)]


def pieces(matrices: Array) -> list[slice]:
    """The `slices` of a stack."""
    return slices(len(matrices), matrices.shape[1] * matrices.shape[2])


def storage_type(count: int, order: int) -> type:
    """For a stack whose last digits do not matter: single precision, if it is large enough for that to be worth it."""
    return np.float32 if count * order * order > LARGEST_IN_DOUBLE else np.float64


def storage_for_inverses(information: Array) -> type:
    """For a preconditioner's inverses of I + `information`, which must stay positive definite when they are rounded."""
    is_mild = np.einsum("kii->ki", information).max(initial=0) < MOST_INFORMATION_IN_SINGLE
    return storage_type(*information.shape[:2]) if is_mild else np.float64


@kernel
def _multiply(left: Array, right: Array, out: Array, is_transposed: bool) -> None:
    for index in range(len(out)):
        for i in range(out.shape[1]):
            for j in range(out.shape[2]):
                total = 0.0
                for k in range(right.shape[1]):
                    value = left[index, k, i] if is_transposed else left[index, i, k]
                    total += value * right[index, k, j]
                out[index, i, j] = total


def product(left: Array, right: Array, is_transposed: bool = False) -> Array:
    """`left[k] @ right[k]` for each k, or `left[k].T @ right[k]`."""
    factor = left.transpose(0, 2, 1) if is_transposed else left
    if factor.shape[1] * factor.shape[2] * right.shape[2] >= SMALLEST_FOR_BLAS:
        return factor @ right
    out = np.empty((len(left), factor.shape[1], right.shape[2]))
    _multiply(np.ascontiguousarray(left), np.ascontiguousarray(right), out, is_transposed)
    return out


def sandwiched(left: Array, matrices: Array, right: Array) -> Array:
    """`left @ each @ right` for each matrix of the stack."""
    count, rows, columns = matrices.shape
    half = (matrices.reshape(-1, columns) @ right).reshape(count, rows, -1)
    if left.size * right.shape[1] >= SMALLEST_FOR_BLAS:
        return left @ half
    return np.tensordot(half, left, axes=(1, 1)).transpose(0, 2, 1)


@helper
def _sweep(lower: Array, column: Array, scaled: Array, pivot: int) -> None:
    """Sweep on one pivot. `lower` is order x order x lanes, of which the lower triangle is used."""
    order, lanes = column.shape
    for i in range(order):
        row, place = max(i, pivot), min(i, pivot)
        for lane in range(lanes):
            column[i, lane] = lower[row, place, lane]
    for lane in range(lanes):
        scaled[pivot, lane] = -1 / column[pivot, lane]
    for i in range(order):
        if i != pivot:
            for lane in range(lanes):
                scaled[i, lane] = -column[i, lane] * scaled[pivot, lane]
    for i in range(order):
        for j in range(i + 1):
            for lane in range(lanes):
                lower[i, j, lane] -= scaled[i, lane] * column[j, lane]
    for i in range(order):
        row, place = max(i, pivot), min(i, pivot)
        for lane in range(lanes):
            lower[row, place, lane] = scaled[i, lane]


@kernel
def _invert(matrices: Array, lower: Array, column: Array, scaled: Array) -> None:
    """The matrices are laid side by side, so that the innermost loops fill vector registers whatever their order."""
    order, lanes = column.shape
    for first in range(0, len(matrices), lanes):
        present = min(lanes, len(matrices) - first)
        for lane in range(present):
            for i in range(order):
                for j in range(i + 1):
                    lower[i, j, lane] = matrices[first + lane, i, j]
        for pivot in range(order):
            _sweep(lower, column, scaled, pivot)
        for lane in range(present):
            for i in range(order):
                for j in range(i + 1):
                    matrices[first + lane, i, j] = -lower[i, j, lane]
                    matrices[first + lane, j, i] = -lower[i, j, lane]


def inverted(matrices: Array) -> Array:
    """The inverses of symmetric positive definite matrices. A contiguous stack is overwritten with them."""
    matrices = np.ascontiguousarray(matrices)
    order, lanes = matrices.shape[1], min(SIDE_BY_SIDE, max(len(matrices), 1))
    _invert(matrices, np.ones((order, order, lanes)), *np.empty((2, order, lanes)))
    return matrices
