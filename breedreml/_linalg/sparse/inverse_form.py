"""B'C^-1 B for many columns B, without holding B or its solutions whole.

With C = LL' the form is H'H, for H = L^-1 B. Forward substitution finishes the rows of H in order, and never reads a
finished row again. So B is made a batch of rows at a time, in one buffer, and each batch adds its share to H'H.

What a supernode subtracts from later rows waits in `pending`. Those rows belong to its ancestors, and supernodes are
in postorder, so only one path from the root has anything waiting. An equation's *slot* in `pending` is therefore its
depth in the tree, which is far less than the number of equations.
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from breedreml._linalg import dense
from breedreml._linalg.blas import LOWER, NON_UNIT, PLAIN, RIGHT, TRANSPOSED, at, gemm, trsm
from breedreml._linalg.sparse.supernodes import Layout
from breedreml._runtime.arrays import Array
from breedreml._runtime.jit import kernel
from breedreml._runtime.threads import in_parallel, thread_count

BATCH_ELEMENTS = 2**20
# Products smaller than this run faster as plain loops than through a BLAS call.
SMALL_PRODUCT = 1_000
# Threads share the columns. With fewer than this each, they would only wait on the same reading of the factor.
LEAST_COLUMNS = 16


@kernel
def _find_slots(layout: Layout, slot: Array) -> None:
    """Fill `slot`, by equation. A supernode's slots follow those of its parent, which owns its first further row."""
    for supernode in range(len(layout.first) - 2, -1, -1):
        first = layout.first[supernode]
        width = layout.first[supernode + 1] - first
        further = layout.row_start[supernode] + width
        depth = 0
        if further < layout.row_start[supernode + 1]:
            parent = layout.owner[layout.rows[further]]
            depth = slot[layout.first[parent + 1] - 1] + 1
        for j in range(width):
            slot[first + j] = depth + j


@kernel
def _forward_batch(
    layout: Layout, values: Array, low: int, high: int, slot: Array, x: Array, start: int, pending: Array, buffer: Array
) -> None:
    """Turn the rows of B for supernodes `low:high`, which are `x`, into those of H.

    It does the columns from `start` on, as many as `pending` has. `buffer` is room for one supernode's product.
    """
    sides, lead = pending.shape[1], x.shape[1]
    for supernode in range(low, high):
        rows = layout.rows[layout.row_start[supernode] : layout.row_start[supernode + 1]]
        panel = layout.offset[supernode]
        height = len(rows)
        width = layout.first[supernode + 1] - layout.first[supernode]
        top = layout.first[supernode] - layout.first[low]
        is_small = width * height * sides < SMALL_PRODUCT
        for j in range(width):
            own, waiting = x[top + j, start:], pending[slot[rows[j]]]
            for k in range(sides):
                own[k] += waiting[k]
                waiting[k] = 0.0
            if is_small:
                column = values[panel + j * height :]
                for k in range(sides):
                    own[k] = solved = own[k] / column[j]
                    for i in range(j + 1, height):
                        pending[np.uint64(slot[np.uint64(rows[i])]), k] -= column[i] * solved
        if is_small:
            continue
        corner, solutions, below = at(values, panel), at(x, top * lead + start), height - width
        trsm(values, (RIGHT, LOWER, TRANSPOSED, NON_UNIT, sides, width, 1.0, corner, height, solutions, lead))
        under, product = at(values, panel + width), at(buffer, 0)
        gemm(values, (PLAIN, TRANSPOSED, sides, below, width, 1.0, solutions, lead, under, height, 0.0, product, sides))
        for i in range(below):
            waiting, change = pending[slot[rows[width + i]]], buffer[i]
            for k in range(sides):
                waiting[k] -= change[k]


class _Columns:
    """One thread's share of the columns, with its own storage."""

    def __init__(self, start: int, stop: int, depth: int, dtype: np.dtype) -> None:
        self.start = start
        self.pending = np.zeros((depth, stop - start), dtype)
        self.buffer = np.empty((depth, stop - start), dtype)


def _upper_gram(rows: Array) -> Array:
    gram = np.zeros((rows.shape[1], rows.shape[1]), rows.dtype)
    dense.add_gram(gram, rows)
    return gram


def inverse_form(layout: Layout, values: Array, sides: int, add_rows: Callable[[int, Array], None]) -> Array:
    """B'C^-1 B, sides x sides, where `values` holds the factor of C.

    `add_rows(first, rows)` must add to `rows` those of B, from the ordered equation `first` on. They are whole nodes.
    """
    size = len(layout.owner)
    slot = np.empty(size, np.int32)
    _find_slots(layout, slot)
    threads = max(min(thread_count(), sides // LEAST_COLUMNS), 1)
    column_bounds = [sides * thread // threads for thread in range(threads + 1)]
    shares = [_Columns(start, stop, int(slot.max()) + 1, values.dtype) for start, stop in pairwise(column_bounds)]

    first_supernodes = np.unique(layout.owner[:: max(BATCH_ELEMENTS // sides, 1)])
    bounds = np.append(first_supernodes, len(layout.first) - 1)
    storage = np.empty((np.diff(layout.first[bounds]).max(), sides), values.dtype)
    form = np.zeros((sides, sides))  # the batches are summed in double precision, as the caller subtracts the sum

    def add_batch(low: int, high: int) -> None:
        rows = storage[: layout.first[high] - layout.first[low]]
        rows.fill(0.0)
        add_rows(int(layout.first[low]), rows)

        def substitute(share: _Columns) -> None:
            _forward_batch(layout, values, low, high, slot, rows, share.start, share.pending, share.buffer)

        in_parallel(substitute, shares)
        # On our own threads too: BLAS's would go on spinning through the next batch.
        form[:] += sum(in_parallel(_upper_gram, np.array_split(rows, threads)))

    for low, high in pairwise(bounds.tolist()):
        add_batch(low, high)
    return dense.mirrored(form)
