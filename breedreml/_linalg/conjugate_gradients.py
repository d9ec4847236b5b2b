"""Preconditioned conjugate gradients, for several right-hand sides at once."""

from collections.abc import Callable

import numpy as np

from breedreml._runtime.arrays import Array
from breedreml._runtime.jit import allocating_kernel
from breedreml._runtime.ranks import Ranks
from breedreml._runtime.threads import over_ranges

Operator = Callable[[Array, Array], None]  # writes its product with the first array into the second


@allocating_kernel
def _dots(start: int, stop: int, left: Array, right: Array) -> Array:
    totals = np.zeros(left.shape[1])
    if len(totals) == 1:
        first = left[start:stop].ravel()
        second = right[start:stop].ravel()
        total = 0.0
        for row in range(len(first)):
            total += first[row] * second[row]
        totals[0] = total
        return totals
    for row in range(np.uint64(start), np.uint64(stop)):
        for side in range(len(totals)):
            totals[side] += left[row, side] * right[row, side]
    return totals


@allocating_kernel
def _combine(start: int, stop: int, keep: Array, target: Array, scale: Array, source: Array) -> None:
    if len(scale) == 1:
        first = target[start:stop].ravel()
        second = source[start:stop].ravel()
        a = keep[0]
        b = scale[0]
        for row in range(len(first)):
            first[row] = a * first[row] + b * second[row]
        return
    for row in range(np.uint64(start), np.uint64(stop)):
        for side in range(len(scale)):
            target[row, side] = keep[side] * target[row, side] + scale[side] * source[row, side]


def conjugate_gradients(
    multiply: Operator,
    precondition: Operator,
    sides: Array,
    x: Array,
    tolerance: float,
    limit: int,
    watch: Callable[[float], None],
    ranks: Ranks,
) -> float:
    """Improve `x` in place until sqrt(r'M^-1 r / b'M^-1 b) is below the tolerance for every side.

    Returns the largest such ratio, which `watch` also hears at each iteration. `sides` is overwritten.
    """

    def dots(left: Array, right: Array) -> Array:
        rows = ranks.share(len(x))  # one shared sum also keeps the ranks in step, whatever their rounding
        return ranks.total(np.sum(over_ranges(_dots, len(x[rows]), x[rows].size, left[rows], right[rows]), axis=0))

    def combine(keep: Array, target: Array, scale: Array, source: Array) -> None:
        over_ranges(_combine, len(x), x.size, keep, target, scale, source)

    def ratio(top: Array, bottom: Array) -> Array:
        return np.divide(top, bottom, out=np.zeros(len(top)), where=bottom > 0)

    residual = sides
    work = np.empty(x.shape)
    direction = np.zeros(x.shape)
    ones = np.ones(x.shape[1])
    precondition(sides, work)
    initial, previous = dots(sides, work), 0 * ones
    if x.any():
        multiply(x, work)
        residual -= work
    for iteration in range(limit + 1):
        precondition(residual, work)
        current = dots(residual, work)
        error = float(np.sqrt(np.abs(ratio(current, initial)).max()))
        watch(error)
        if error < tolerance or iteration == limit:
            break
        combine(ratio(current, previous), direction, ones, work)
        multiply(direction, work)
        length = ratio(current, dots(direction, work))
        previous = current
        combine(ones, x, length, direction)
        combine(ones, residual, -length, work)
    return error
