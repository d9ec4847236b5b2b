"""Arithmetic for kernels on bundles: a few small matrices side by side, as rows x columns x `LANES`.

Each lane of a vector instruction works on a matrix of its own, so the instructions are full whatever the order is.
A *stack* is count x rows x columns, as the matrices are stored. `chosen` holds an index into one for each lane, or -1.
"""

import numpy as np

from breedreml._linalg.short_vectors import LANES, load, store, zeros
from breedreml._runtime.arrays import Array
from breedreml._runtime.jit import helper


def bundle(rows: int, columns: int) -> Array:
    return np.zeros((rows, columns, LANES))


@helper
def element(matrices: Array, row: int, column: int) -> Array:
    """As a vector."""
    return load(matrices, (row * matrices.shape[1] + column) * LANES, LANES)


@helper
def set_element(matrices: Array, row: int, column: int, value: Array) -> None:
    store(matrices, (row * matrices.shape[1] + column) * LANES, LANES, value)


@helper
def clear(matrices: Array) -> None:
    for place in range(0, matrices.size, LANES):
        store(matrices, place, LANES, zeros())


@helper
def add(out: Array, matrices: Array, first: int) -> None:
    """Add to the block of `out` that begins at row and column `first`."""
    for i in range(matrices.shape[0]):
        for j in range(matrices.shape[1]):
            set_element(out, first + i, first + j, element(out, first + i, first + j) + element(matrices, i, j))


@helper
def gather(out: Array, row: int, column: int, stack: Array, chosen: Array) -> None:
    """Add the chosen matrices to the block of `out` that begins at this row and column. An empty stack adds nothing."""
    for lane in range(LANES if len(stack) else 0):
        if chosen[lane] >= 0:
            matrix = stack[chosen[lane]]
            for i in range(matrix.shape[0]):
                for j in range(matrix.shape[1]):
                    out[np.uint64(row + i), np.uint64(column + j), lane] += matrix[i, j]


@helper
def scatter(matrices: Array, stack: Array, chosen: Array) -> None:
    """Write the top left corners of symmetric matrices, from their lower triangles, to the chosen places."""
    for lane in range(LANES if len(stack) else 0):
        if chosen[lane] >= 0:
            matrix = stack[chosen[lane]]
            for i in range(len(matrix)):
                for j in range(i + 1):
                    matrix[i, j] = matrix[j, i] = matrices[i, j, lane]


@helper
def add_product(out: Array, sign: float, left: Array, right: Array, first: int, is_symmetric: bool) -> None:
    """Add `sign` times left' right, from row and column `first` on. A symmetric result gets only its lower triangle.

    Two rows go with two columns at a time, which halves the loads. An odd one at the end is paired with itself.
    """
    rows, columns = out.shape[0], out.shape[1]
    for i in range(first, rows, 2):
        next_i = min(i + 1, rows - 1)
        for j in range(first, i + 1 if is_symmetric else columns, 2):
            next_j = min(j + 1, columns - 1)
            top_left = top_right = bottom_left = bottom_right = zeros()
            for k in range(len(left)):
                top, bottom = element(left, k, i), element(left, k, next_i)
                one, other = element(right, k, j), element(right, k, next_j)
                top_left += top * one
                top_right += top * other
                bottom_left += bottom * one
                bottom_right += bottom * other
            top_left = element(out, i, j) + sign * top_left
            top_right = element(out, i, next_j) + sign * top_right
            bottom_left = element(out, next_i, j) + sign * bottom_left
            bottom_right = element(out, next_i, next_j) + sign * bottom_right
            set_element(out, i, j, top_left)
            set_element(out, i, next_j, top_right)
            set_element(out, next_i, j, bottom_left)
            set_element(out, next_i, next_j, bottom_right)


@helper
def multiply(out: Array, left: Array, right: Array) -> None:
    """Write left' right to `out`."""
    clear(out)
    add_product(out, 1.0, left, right, 0, False)


@helper
def invert(matrices: Array, room: Array) -> None:
    """Invert positive definite matrices in place, from their lower triangles, by sweeping on each pivot in turn.

    `room` is a bundle with two rows.
    """
    order = len(matrices)
    for pivot in range(order):
        inverse = 1.0 / element(matrices, pivot, pivot)
        for i in range(order):
            entry = element(matrices, max(i, pivot), min(i, pivot))
            set_element(room, 0, i, entry)
            set_element(room, 1, i, entry * inverse)
        for i in range(order):
            scaled = element(room, 1, i)
            for j in range(i + 1):
                set_element(matrices, i, j, element(matrices, i, j) - scaled * element(room, 0, j))
        for i in range(order):
            set_element(matrices, max(i, pivot), min(i, pivot), element(room, 1, i))
        set_element(matrices, pivot, pivot, -1.0 * inverse)
    for i in range(order):
        for j in range(i + 1):
            entry = -1.0 * element(matrices, i, j)
            set_element(matrices, i, j, entry)
            set_element(matrices, j, i, entry)


@helper
def read_block(out: Array, symmetric: Array, row: int, column: int) -> None:
    """Fill `out` from this row and column of symmetric matrices, of which only the lower triangles are read."""
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            set_element(out, i, j, element(symmetric, max(row + i, column + j), min(row + i, column + j)))
