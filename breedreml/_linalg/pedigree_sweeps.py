"""A rough solve with A^-1 (x) I + D, in one pass up the pedigree and one down: a preconditioner.

D is block diagonal, with the information that each animal has from its own records. Eliminating the animals youngest
first is exact but for one thing: an offspring links its two parents, and those links fill the factor. Here they are
dropped. For an animal with Mendelian precision p, whose information J includes what its offspring have passed up,

    F = (p I + J)^-1        and each parent's J gains p (I - p F) / 4

The result is positive definite, and exact where no animal has two known parents. Unlike a block for each animal, it
carries a sire's information through all the generations in a single step.

Values are animals x width x sides. Where the pedigree is divided among ranks, the first animals are on all of them, and
each rank has a part of their information and right-hand sides. The parts are summed between the passes.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from breedreml._linalg.products import invert_small
from breedreml._linalg.short_vectors import AHEAD, LANES, add_row, ask_for_row, load, store, zeros
from breedreml._linalg.stacks import storage_for_inverses
from breedreml._runtime.arrays import Array
from breedreml._runtime.jit import helper, kernel
from breedreml._runtime.ranks import UNSHARED, SharedRows
from breedreml._runtime.threads import MIN_SHARED_WORK, over_ranges, thread_count

ANIMAL_COST = 20  # of reaching each of an animal's values and its parents', in multiplications
SMALLEST_WAVE = 4 * MIN_SHARED_WORK
# A group's prior can be so weak that rounding would leave its F indefinite.
LEAST_PRECISION_FOR_SINGLE = 1e-2


class Descent(NamedTuple):
    """Each level's effect is half of each parent's, plus an independent deviation."""

    parents: Array  # levels x 2: indices of earlier levels, or negative if unknown
    precisions: Array  # by level: one over the variance of its deviation
    shared: SharedRows = UNSHARED


@helper
def ask_for_parents(animal: int, parents: Array, values: Array, size: int) -> None:
    """Their rows lie anywhere: see `ask_for_row`."""
    if 0 <= animal < len(parents):
        ask_for_row(values, parents[animal, 0], size)
        ask_for_row(values, parents[animal, 1], size)


@kernel
def _eliminate(start: int, stop: int, parents: Array, precisions: Array, is_held: Array, blocks: Array) -> None:
    """Turn the information of animals `start:stop` in `blocks` into their F, which is zero for one that is held."""
    width = blocks.shape[1]
    for animal in range(stop - 1, start - 1, -1):
        ask_for_parents(animal - 2, parents, blocks, width * width)
        block, precision = blocks[animal], precisions[animal]
        if is_held[animal]:
            block[:] = 0.0
        else:
            for i in range(width):
                block[i, i] += precision
            invert_small(block)
        for parent in parents[animal]:
            if parent >= 0:
                for i in range(width):
                    blocks[parent, i, i] += precision / 4
                    for j in range(width):
                        blocks[parent, i, j] -= precision * precision / 4 * block[i, j]


@kernel
def _up_one(parents: Array, precisions: Array, pivots: Array, values: Array) -> None:
    """`_up` for a single number by animal."""
    for animal in range(len(parents) - 1, -1, -1):
        values[animal] *= pivots[animal]
        passed = 0.5 * precisions[animal] * values[animal]
        for side in range(2):
            if parents[animal, side] >= 0:
                values[np.uint64(parents[animal, side])] += passed


@kernel
def _down_one(parents: Array, precisions: Array, pivots: Array, values: Array) -> None:
    """`_down` for a single number by animal."""
    for animal in range(len(parents)):
        inherited = 0.0
        for side in range(2):
            if parents[animal, side] >= 0:
                inherited += values[np.uint64(parents[animal, side])]
        values[animal] += 0.5 * precisions[animal] * pivots[animal] * inherited


@helper
def _give_to_parents(animal: int, parents: Array, precisions: Array, values: Array) -> None:
    ask_for_parents(animal - AHEAD, parents, values, values.shape[1])
    pull = 0.5 * precisions[animal]
    for which in range(2):
        if parents[animal, which] >= 0:
            add_row(values, parents[animal, which], pull, animal)


@kernel
def _give_all(start: int, stop: int, parents: Array, precisions: Array, values: Array) -> None:
    """The second half of `_up_vectors`, for a wave."""
    for animal in range(stop - 1, start - 1, -1):
        _give_to_parents(animal, parents, precisions, values)


@kernel
def _up_vectors(
    start: int, stop: int, parents: Array, precisions: Array, pivots: Array, values: Array, source: Array, gives: bool
) -> None:
    """`_up` for a single side and the animals `start:stop`. Unless it `gives`, it leaves their parents as they are.

    F is symmetric, so its rows serve as its columns. `source` is room for one animal's values.
    """
    width = pivots.shape[1]
    for animal in range(stop - 1, start - 1, -1):
        for i in range(0, width, LANES):
            store(source, i, LANES, load(values, animal * width + i, width - i))
        for i in range(0, width, LANES):
            rest, total = width - i, zeros()
            for j in range(width):
                total += source[np.uint64(j)] * load(pivots, (animal * width + j) * width + i, rest)
            store(values, animal * width + i, rest, total)
        if gives:
            _give_to_parents(animal, parents, precisions, values)


@kernel
def _down_vectors(
    start: int, stop: int, parents: Array, precisions: Array, pivots: Array, values: Array, source: Array
) -> None:
    """`_down` for a single side and the animals `start:stop`."""
    width = pivots.shape[1]
    for animal in range(start, stop):
        ask_for_parents(animal + AHEAD, parents, values, width)
        for i in range(0, width, LANES):
            inherited = zeros()
            for which in range(2):
                if parents[animal, which] >= 0:
                    inherited += load(values, parents[animal, which] * width + i, width - i)
            store(source, i, LANES, 0.5 * precisions[animal] * inherited)
        for i in range(0, width, LANES):
            rest = width - i
            total = load(values, animal * width + i, rest)
            for j in range(width):
                total += source[np.uint64(j)] * load(pivots, (animal * width + j) * width + i, rest)
            store(values, animal * width + i, rest, total)


@kernel
def _up(start: int, stop: int, parents: Array, precisions: Array, pivots: Array, values: Array, source: Array) -> None:
    """The pass from offspring to parents, in place, for sides `start:stop`."""
    width, sides = values.shape[1], values.shape[2]
    for animal in range(len(parents) - 1, -1, -1):
        ask_for_parents(animal - AHEAD, parents, values, width * sides)
        pull = 0.5 * precisions[animal]
        for side in range(start, stop, LANES):
            rest = stop - side
            for i in range(width):
                store(source, i * LANES, LANES, load(values, (animal * width + i) * sides + side, rest))
            for i in range(width):
                total = zeros()
                for j in range(width):
                    total += pivots[animal, np.uint64(i), np.uint64(j)] * load(source, j * LANES, LANES)
                store(values, (animal * width + i) * sides + side, rest, total)
                for which in range(2):
                    if parents[animal, which] >= 0:
                        place = (parents[animal, which] * width + i) * sides + side
                        store(values, place, rest, load(values, place, rest) + pull * total)


@kernel
def _down(
    start: int, stop: int, parents: Array, precisions: Array, pivots: Array, values: Array, source: Array
) -> None:
    """The pass from parents to offspring, in place, for sides `start:stop`."""
    width, sides = values.shape[1], values.shape[2]
    for animal in range(len(parents)):
        ask_for_parents(animal + AHEAD, parents, values, width * sides)
        for side in range(start, stop, LANES):
            rest = stop - side
            for i in range(width):
                inherited = zeros()
                for which in range(2):
                    if parents[animal, which] >= 0:
                        inherited += load(values, (parents[animal, which] * width + i) * sides + side, rest)
                store(source, i * LANES, LANES, 0.5 * precisions[animal] * inherited)
            for i in range(width):
                place = (animal * width + i) * sides + side
                total = load(values, place, rest)
                for j in range(width):
                    total += pivots[animal, np.uint64(i), np.uint64(j)] * load(source, j * LANES, LANES)
                store(values, place, rest, total)


@kernel
def _mark_waves(parents: Array, begins_wave: Array) -> None:
    first = 0
    for animal in range(len(parents)):
        if max(parents[animal, 0], parents[animal, 1]) >= first:
            first = animal
            begins_wave[animal] = True


class _Run(NamedTuple):
    """Neighbouring animals. In a wave none is another's parent, so threads can share them."""

    start: int
    stop: int
    is_wave: bool


def _runs(parents: Array, width: int) -> list[_Run]:
    """All the animals: the waves that are worth sharing, and the stretches between those."""
    begins_wave = np.zeros(len(parents) + 1, np.bool_)
    begins_wave[[0, -1]] = True
    _mark_waves(parents, begins_wave)
    bounds = np.flatnonzero(begins_wave)
    is_large = np.diff(bounds) * width * (width + ANIMAL_COST) > SMALLEST_WAVE
    starts = bounds[:-1][is_large].tolist()
    cuts = sorted({0, *starts, *bounds[1:][is_large].tolist(), len(parents)})
    return [_Run(start, stop, start in starts) for start, stop in pairwise(cuts)]


class PedigreeSweeps:
    """The rough factor. It takes over the storage of `information`, which is animals x width x width.

    The animals in the mask `is_held` are no unknowns: their solutions are zero.
    """

    def __init__(self, descent: Descent, information: Array, is_held: Array | None = None) -> None:
        self.parents = np.ascontiguousarray(descent.parents, np.int32)
        self.precisions = descent.precisions
        self.pivots = information
        has_weak_prior = descent.precisions.min(initial=1) < LEAST_PRECISION_FOR_SINGLE
        storage = np.float64 if has_weak_prior else storage_for_inverses(information)
        if is_held is None:
            is_held = np.zeros(len(information), np.bool_)
        self.shared = descent.shared
        _eliminate(self.shared.count, len(information), self.parents, self.precisions, is_held, self.pivots)
        self.shared.complete(self.pivots)
        _eliminate(0, self.shared.count, self.parents, self.precisions, is_held, self.pivots)
        self.runs = _runs(self.parents, information.shape[1])
        self.pivots = self.pivots.astype(storage, copy=False)

    def _vectors(self, kernel: Callable[..., None], run: _Run, values: Array, *options: bool) -> None:
        def sweep(start: int, stop: int) -> None:
            source = np.empty(values.shape[1] + LANES)
            arrays = self.parents, self.precisions, self.pivots, values, source
            kernel(run.start + start, run.start + stop, *arrays, *options)

        over_ranges(sweep, run.stop - run.start, thread_count() * MIN_SHARED_WORK if run.is_wave else 0)

    def _matrices(self, kernel: Callable[..., None], values: Array) -> None:
        """Threads share the sides. Each share should fill a line of the cache."""
        shares = max(values.shape[2] // 8, 1)

        def sweep(first: int, last: int) -> None:
            start, stop = values.shape[2] * first // shares, values.shape[2] * last // shares
            source = np.empty(values.shape[1] * LANES)
            kernel(start, stop, self.parents, self.precisions, self.pivots, values, source)

        over_ranges(sweep, shares, values.size * values.shape[1])

    def _go_up(self, values: Array) -> None:
        if values.shape[2] > 1:
            self._matrices(_up, values)
        elif values.shape[1] == 1:
            _up_one(self.parents, self.precisions, self.pivots.reshape(-1), values.reshape(-1))
        else:
            for run in reversed(self.runs):
                is_shared = run.is_wave and thread_count() > 1  # threads would collide on the parents
                self._vectors(_up_vectors, run, values, not is_shared)
                if is_shared:
                    _give_all(run.start, run.stop, self.parents, self.precisions, values)

    def _go_down(self, values: Array) -> None:
        if values.shape[2] > 1:
            self._matrices(_down, values)
        elif values.shape[1] == 1:
            _down_one(self.parents, self.precisions, self.pivots.reshape(-1), values.reshape(-1))
        else:
            for run in self.runs:
                self._vectors(_down_vectors, run, values)

    def solve(self, sides: Array, out: Array) -> None:
        """Write the rough solution to `out`, which must be contiguous."""
        over_ranges(lambda start, stop: np.copyto(out[start:stop], sides[start:stop]), len(out), out.size)
        self._go_up(out)
        self.shared.complete(out)
        self._go_down(out)
