"""Solves with a supernodal factor L. Right-hand sides are the columns of a row-major array, equations x sides.

For each supernode, with columns J and further rows R,

    forward, first to last:     x_J = L_JJ^-1 x_J, and then x_R -= L_RJ x_J
    backward, last to first:    x_J = L_JJ'^-1 (x_J - L_RJ' x_R)

Large panels with several sides go through BLAS, by way of a `buffer` for the scattered rows R.
"""

import numpy as np

from breedreml._linalg.blas import LOWER, NON_UNIT, PLAIN, RIGHT, TRANSPOSED, at, gemm, trsm
from breedreml._linalg.short_vectors import LANES, load, store
from breedreml._linalg.sparse.supernodes import Layout
from breedreml._runtime.arrays import Array
from breedreml._runtime.jit import helper, kernel

# Products smaller than this run faster as plain loops than through a BLAS call.
SMALL_PRODUCT = 1_000


@helper
def _forward_one(rows: Array, width: int, panel: Array, x: Array, buffer: Array) -> None:
    """One supernode, for a single side. Its rows are gathered once, so that each column's loop is contiguous."""
    height = len(rows)
    for i in range(height):
        buffer[i] = x[np.uint64(rows[i]), 0]
    for j in range(width):
        buffer[j] = solved = buffer[j] / panel[j * height + j]
        for i in range(j + 1, height, LANES):
            rest = height - i
            store(buffer, i, rest, load(buffer, i, rest) - solved * load(panel, j * height + i, rest))
    for i in range(height):
        x[np.uint64(rows[i]), 0] = buffer[i]


@helper
def _backward_one(rows: Array, width: int, panel: Array, x: Array, buffer: Array) -> None:
    """As `_forward_one`."""
    height = len(rows)
    for i in range(height):
        buffer[i] = x[np.uint64(rows[i]), 0]
    for j in range(width - 1, -1, -1):
        column, total = panel[j * height :], buffer[j]
        for i in range(np.uint64(j + 1), np.uint64(height)):
            total -= column[i] * buffer[i]
        buffer[j] = x[rows[j], 0] = total / column[j]


@kernel
def _forward(layout: Layout, values: Array, x: Array, buffer: Array) -> None:
    """Overwrite `x` with L^-1 x."""
    sides = x.shape[1]
    for supernode in range(len(layout.first) - 1):
        rows = layout.rows[layout.row_start[supernode] : layout.row_start[supernode + 1]]
        first = layout.first[supernode]
        panel = layout.offset[supernode]
        height = len(rows)
        width = layout.first[supernode + 1] - first
        if sides == 1 and width > 1:
            _forward_one(rows, width, values[panel:], x, buffer)
            continue
        if sides == 1 or width * height * sides < SMALL_PRODUCT:
            for j in range(width):
                column = values[panel + j * height :]
                for side in range(0, sides, LANES):
                    target, rest = (first + j) * sides + side, sides - side
                    solved = 1 / column[j] * load(x, target, rest)
                    store(x, target, rest, solved)
                    for i in range(np.uint64(j + 1), np.uint64(height)):
                        place = rows[i] * sides + side
                        store(x, place, rest, load(x, place, rest) - column[i] * solved)
            continue
        corner = at(values, panel)
        own = at(x, first * sides)
        below = height - width
        trsm(values, (RIGHT, LOWER, TRANSPOSED, NON_UNIT, sides, width, 1.0, corner, height, own, sides))
        under, product = at(values, panel + width), at(buffer, 0)
        gemm(values, (PLAIN, TRANSPOSED, sides, below, width, 1.0, own, sides, under, height, 0.0, product, sides))
        for i in range(below):
            for k in range(sides):
                x[rows[width + i], k] -= buffer[i * sides + k]


@kernel
def _backward(layout: Layout, values: Array, x: Array, buffer: Array) -> None:
    """Overwrite `x` with L'^-1 x."""
    sides = x.shape[1]
    for supernode in range(len(layout.first) - 2, -1, -1):
        rows = layout.rows[layout.row_start[supernode] : layout.row_start[supernode + 1]]
        first = layout.first[supernode]
        panel = layout.offset[supernode]
        height = len(rows)
        width = layout.first[supernode + 1] - first
        if sides == 1 and width > 1:
            _backward_one(rows, width, values[panel:], x, buffer)
            continue
        if sides == 1 or width * height * sides < SMALL_PRODUCT:
            for j in range(width - 1, -1, -1):
                column = values[panel + j * height :]
                for side in range(0, sides, LANES):
                    target, rest = (first + j) * sides + side, sides - side
                    total = load(x, target, rest)
                    for i in range(np.uint64(j + 1), np.uint64(height)):
                        total -= column[i] * load(x, rows[i] * sides + side, rest)
                    store(x, target, rest, 1 / column[j] * total)
            continue
        corner = at(values, panel)
        own = at(x, first * sides)
        below = height - width
        for i in range(below):
            for k in range(sides):
                buffer[i * sides + k] = x[rows[width + i], k]
        under, gathered = at(values, panel + width), at(buffer, 0)
        gemm(values, (PLAIN, PLAIN, sides, width, below, -1.0, gathered, sides, under, height, 1.0, own, sides))
        trsm(values, (RIGHT, LOWER, PLAIN, NON_UNIT, sides, width, 1.0, corner, height, own, sides))


def substitute(layout: Layout, values: Array, x: Array, transposed: bool) -> None:
    """Overwrite `x` with L^-1 x or, if `transposed`, with L'^-1 x. It must have the precision of `values`."""
    tallest = int(np.diff(layout.row_start).max())
    buffer = np.empty(tallest * x.shape[1], values.dtype)
    if transposed:
        _backward(layout, values, x, buffer)
    else:
        _forward(layout, values, x, buffer)
