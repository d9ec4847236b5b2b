"""Preconditioned conjugate gradients: solve C x = b for a positive definite C that is known only by its products.

With the residual r = b - C x and a preconditioner M that resembles C, an iteration is

    p <- M^-1 r + (r'M^-1 r / the last r'M^-1 r) p        x <- x + (r'M^-1 r / p'C p) p

Several right-hand sides advance together, each with its own coefficients, so that they share each pass over the data.
Every array here is unknowns x sides.
"""

from collections.abc import Callable

import numpy as np

from breedreml._runtime.arrays import Array
from breedreml._runtime.jit import kernel
from breedreml._runtime.ranks import Ranks
from breedreml._runtime.threads import over_ranges, summed_over_ranges

Operator = Callable[[Array, Array], None]  # writes its product with the first array into the second


@kernel
def _dots(start: int, stop: int, left: Array, right: Array, totals: Array) -> None:
    """Add to `totals`, by side, the inner product of these rows. The arrays are flattened."""
    sides = len(totals)
    if sides == 1:  # a single loop vectorizes
        total = 0.0
        for row in range(np.uint64(start), np.uint64(stop)):
            total += left[row] * right[row]
        totals[0] += total
        return
    for row in range(start, stop):
        for side in range(sides):
            place = np.uint64(row * sides + side)
            totals[side] += left[place] * right[place]


@kernel
def _combine(start: int, stop: int, keep: Array, target: Array, scale: Array, source: Array) -> None:
    """target = keep * target + scale * source in these rows, with a `keep` and a `scale` for each side."""
    sides = len(scale)
    if sides == 1:
        kept, added = keep[0], scale[0]
        for row in range(np.uint64(start), np.uint64(stop)):
            target[row] = kept * target[row] + added * source[row]
        return
    for row in range(start, stop):
        for side in range(sides):
            place = np.uint64(row * sides + side)
            target[place] = keep[side] * target[place] + scale[side] * source[place]


def _flat(values: Array) -> Array:
    return values.reshape(-1, copy=False)


def _ratio(top: Array, bottom: Array) -> Array:
    """Zero where the bottom is: in the first iteration, and for a side that is solved already."""
    return np.divide(top, bottom, out=np.zeros(len(top)), where=bottom > 0)


def conjugate_gradients(
    multiply: Operator,
    precondition: Operator,
    sides: Array,
    x: Array,
    tolerance: float,
    limit: int,
    watch: Callable[[float], None],
    ranks: Ranks,
    is_divided: bool = False,
) -> float:
    """Improve `x` in place until sqrt(r'M^-1 r / b'M^-1 b) is below the tolerance for every side.

    Returns the largest such ratio, which `watch` also hears at each iteration. `sides` is overwritten.
    Every rank has all the rows, unless the equations are divided: then an inner product is the sum of the ranks' own.
    """

    def dots(left: Array, right: Array) -> Array:
        # One shared sum also keeps the ranks in step, whatever their rounding.
        rows = slice(None) if is_divided else ranks.share(len(x))
        zeros = np.zeros(x.shape[1])
        return ranks.total(
            summed_over_ranges(_dots, len(x[rows]), x[rows].size, zeros, _flat(left[rows]), _flat(right[rows]))
        )

    def combine(keep: Array, target: Array, scale: Array, source: Array) -> None:
        over_ranges(_combine, len(x), x.size, keep, _flat(target), scale, _flat(source))

    residual = sides
    work = np.empty(x.shape)
    direction = np.zeros(x.shape)
    ones = np.ones(x.shape[1])
    precondition(sides, work)
    initial = dots(sides, work)
    previous = np.zeros(x.shape[1])
    if x.any():
        multiply(x, work)
        residual -= work
    for iteration in range(limit + 1):
        precondition(residual, work)
        current = dots(residual, work)
        relative_squares = np.abs(_ratio(current, initial))
        error = float(np.sqrt(relative_squares.max()))
        watch(error)
        if error < tolerance or iteration == limit:
            break
        combine(_ratio(current, previous), direction, ones, work)
        multiply(direction, work)
        length = _ratio(current, dots(direction, work))
        previous = current
        combine(ones, x, length, direction)
        combine(ones, residual, -length, work)
    return error
