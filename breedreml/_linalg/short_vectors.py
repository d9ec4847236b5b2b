"""Four numbers in a register, for kernels whose rows have a few traits, components or right-hand sides.

numba makes a vector loop of any loop whose length it does not know. Over three or five numbers, entering that loop
costs several times the arithmetic, and sums pass through memory. A kernel takes such a row in steps of `LANES`:

    for first in range(0, width, LANES):
        rest = width - first
        store(out, row * width + first, rest, 2.0 * load(x, row * width + first, rest))

Vectors have `+`, `-`, `*` and `/`, and a number may stand on the left of each. Lanes beyond the end of a row are
neither read nor written. Arrays may be in single precision, but vectors are always in double.
"""

import numpy as np

from breedreml._runtime.arrays import Array
from breedreml._runtime.jit import helper, instruction

LANES = 4
AHEAD = 16  # how many small steps it takes memory to answer
LINE = 8  # numbers in a line of the cache

_CODE = "breedreml._linalg.instructions.vectors"
zeros = instruction(_CODE, "zeros")  # ()
load = instruction(_CODE, "load")  # (array, flat index, count): up to `count` numbers, and then zeros
store = instruction(_CODE, "store")  # (array, flat index, count, vector)
prefetch = instruction(_CODE, "prefetch")  # (array, flat index)


@helper
def ask_for_row(values: Array, row: int, size: int) -> None:
    """Have a row, of `size` numbers, of a contiguous array brought into the cache ahead of its use.

    A kernel that reads rows at random otherwise waits for each in turn. Asking for a row that is not there is harmless.
    """
    prefetch(values, row * size)
    prefetch(values, (row + 1) * size - 1)
    for place in range(LINE, size, LINE):
        prefetch(values, row * size + place)


@helper
def coming(indices: Array, position: int, steps: int) -> int:
    """The index some steps further on, or the last."""
    last = len(indices) - 1
    later = np.int64(position) + steps
    return indices[np.uint64(later if later < last else last)]


@helper
def add_row(values: Array, target: int, scale: float, source: int) -> None:
    """Add `scale` times one row of a contiguous array to another."""
    width = values.shape[1]
    for column in range(0, width, LANES):
        place, rest = target * width + column, width - column
        added = scale * load(values, source * width + column, rest)
        store(values, place, rest, load(values, place, rest) + added)
