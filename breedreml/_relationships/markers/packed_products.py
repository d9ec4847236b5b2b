"""Products with Z (animals x markers) and with Z', straight from the packed calls, of which no copy is made.

Each marker has a table with a value for each of the four two-bit codes, and Z holds those values. Any table is

    a constant + a (copies of the other allele) + b (is missing) + c (is heterozygous)

so a product takes up to three passes, each of which counts one of those things with vector instructions (`lanes.py`).
A pass takes only the markers whose coefficient is not zero. Additive codes with no missing calls need one.

Sums may be in single precision, which is over twice as fast. They are then
kept short, and added up in double precision.
"""

import math
import sys
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from breedreml._relationships.markers.lanes import (
    LANES,
    LINE_ANIMALS,
    LINE_BYTES,
    LOW_BITS,
    SLOT_SCALES,
    SLOTS,
    add_products,
    add_scaled,
    load_line,
    store_line,
)
from breedreml._relationships.markers.packed_genotypes import Genotypes
from breedreml._runtime.arrays import Array
from breedreml._runtime.jit import kernel
from breedreml._runtime.threads import in_parallel, thread_count

TILE = 16  # markers whose rows are read side by side
RUN = 512  # markers that are summed in the working precision
SIDES_AT_ONCE = 8
MIN_SHARED_BYTES = 2**18  # below this, one thread is quicker

Counted = tuple[int, int, int]  # as `add_scaled` takes it
COPIES: Counted = (0, LOW_BITS, LOW_BITS)
MISSING: Counted = (LOW_BITS, 0, 0)
HETEROZYGOUS: Counted = (0, LOW_BITS, 0)


class _Pass(NamedTuple):
    counted: Counted
    markers: Array  # indices
    coefficients: Array  # for each of them


class _Strip(NamedTuple):
    """Whole lines of every marker's calls."""

    packed: Array  # markers x bytes; any bytes beyond the lines are not read
    lines: slice  # which of all the lines they are


@kernel
def _score(packed: Array, markers: Array, counted: Counted, effects: Array, sums: Array, out: Array) -> None:
    """Add the counts of `markers` times their `effects` (markers x sides) to `out`, which is lines x sides x 256.

    `sums` is zeros of the same shape, in the precision of `effects`.
    """
    lines, sides = out.shape[0], out.shape[1]
    for low in range(0, len(markers), TILE):
        high = min(low + TILE, len(markers))
        for line in range(lines):
            for side in range(sides):
                place = (line * sides + side) * LINE_ANIMALS
                totals = load_line(sums, place)
                for k in range(np.uint64(low), np.uint64(high)):
                    byte = markers[k] * packed.shape[1] + line * LINE_BYTES
                    totals = add_scaled(totals, packed, byte, counted, effects[k, side])
                store_line(sums, place, totals)
        if high % RUN == 0 or high == len(markers):
            for line in range(lines):
                for side in range(sides):
                    for animal in range(LINE_ANIMALS):
                        out[line, side, animal] += sums[line, side, animal]
                        sums[line, side, animal] = 0


@kernel
def _by_marker(packed: Array, markers: Array, counted: Counted, values: Array, sums: Array, out: Array) -> None:
    """Add the counts of `markers` times `values` (lines x sides x 256) to `out`, which is markers x sides.

    `sums` is storage of sides x TILE x 16, in the precision of `values`.
    """
    lines, sides = values.shape[0], values.shape[1]
    for low in range(0, len(markers), TILE):
        size = min(TILE, len(markers) - low)
        sums[:] = 0
        for line in range(lines):
            for side in range(sides):
                factors = load_line(values, (line * sides + side) * LINE_ANIMALS)
                for k in range(size):
                    byte = markers[np.uint64(low + k)] * packed.shape[1] + line * LINE_BYTES
                    add_products(factors, packed, byte, counted, sums, (side * TILE + k) * LANES)
        for side in range(sides):
            for k in range(size):
                for lane in range(LANES):
                    out[low + k, side] += sums[side, k, lane]


def _aligned_zeros(shape: tuple[int, ...], dtype: type) -> Array:
    """Zeros that begin on a line of the cache, so that no vector straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + LINE_BYTES, np.uint8)
    first = -raw.ctypes.data % LINE_BYTES
    return raw[first : first + size].view(dtype).reshape(shape)


def can_multiply_packed(genotypes: Genotypes) -> bool:
    """Otherwise the portable way is to decode blocks of markers for BLAS."""
    return genotypes.has_calls and sys.byteorder == "little"


class PackedProducts:
    """Z for whole calls, with `tables` of markers x 4 codes."""

    def __init__(self, genotypes: Genotypes, tables: Array) -> None:
        self.animals = genotypes.animals
        packed = np.ascontiguousarray(genotypes.data)
        whole_lines = packed.shape[1] // LINE_BYTES
        self.lines = whole_lines + 1
        # The last, partly filled line is padded in a copy, so that nothing is read beyond the calls.
        last = np.zeros((len(packed), LINE_BYTES), np.uint8)
        last[:, : packed.shape[1] % LINE_BYTES] = packed[:, whole_lines * LINE_BYTES :]
        self.strips = [_Strip(packed, slice(0, whole_lines)), _Strip(last, slice(whole_lines, self.lines))]
        self.shares = thread_count() if packed.size > MIN_SHARED_BYTES else 1

        self.constants, missing, one_copy, no_copies = tables.T
        has_missing = genotypes.tally.called < genotypes.animals
        coefficients = {
            COPIES: (no_copies - self.constants) / 2,
            MISSING: np.where(has_missing, missing - self.constants, 0),
            HETEROZYGOUS: one_copy - (no_copies + self.constants) / 2,
        }
        rounding = 1e-14 * np.abs(tables).max(axis=1, initial=0)
        self.passes = []  # each is one thread's share of the markers
        for counted, by_marker in coefficients.items():
            for markers in np.array_split(np.flatnonzero(np.abs(by_marker) > rounding), self.shares):
                if len(markers):
                    self.passes.append(_Pass(counted, markers, by_marker[markers, None]))

    def _over_passes(self, function: Callable[[_Pass], Array]) -> list[Array]:
        return in_parallel(function, self.passes) if self.shares > 1 else list(map(function, self.passes))

    def score(self, effects: Array, dtype: type = np.float64) -> Array:
        """Z times markers x sides, with sums in the precision `dtype`."""
        sides = effects.shape[1]
        if sides > SIDES_AT_ONCE:
            return np.hstack([self.score(part, dtype) for part in np.array_split(effects, 2, axis=1)])

        def one_pass(each: _Pass) -> Array:
            scaled: Array = np.ascontiguousarray(effects[each.markers] * each.coefficients, dtype)
            out = np.zeros((self.lines, sides, LINE_ANIMALS))
            sums = _aligned_zeros(out.shape, dtype)
            for packed, lines in self.strips:
                _score(packed, each.markers, each.counted, scaled, sums[lines], out[lines])
            return out

        total = sum(self._over_passes(one_pass), np.zeros((self.lines, sides, LINE_ANIMALS)))
        by_slot = total.reshape(self.lines, sides, SLOTS, LANES) / SLOT_SCALES[:, None]
        by_animal = by_slot.transpose(0, 3, 2, 1).reshape(-1, sides)[: self.animals]
        return by_animal + self.constants @ effects

    def by_marker(self, values: Array, dtype: type = np.float64) -> Array:
        """Z' times animals x sides, with sums in the precision `dtype`."""
        sides = values.shape[1]
        if sides > SIDES_AT_ONCE:
            return np.hstack([self.by_marker(part, dtype) for part in np.array_split(values, 2, axis=1)])
        padded = np.zeros((self.lines * LINE_ANIMALS, sides), dtype)
        padded[: self.animals] = values
        by_slot = _aligned_zeros((self.lines, sides, SLOTS, LANES), dtype)
        by_slot[:] = padded.reshape(self.lines, LANES, SLOTS, sides).transpose(0, 3, 2, 1) / SLOT_SCALES[:, None]
        factors = by_slot.reshape(self.lines, sides, LINE_ANIMALS)

        def one_pass(each: _Pass) -> Array:
            out = np.zeros((len(each.markers), sides))
            sums = _aligned_zeros((sides, TILE, LANES), dtype)
            for packed, lines in self.strips:
                _by_marker(packed, each.markers, each.counted, factors[lines], sums, out)
            return out

        total = np.outer(self.constants, padded.sum(axis=0, dtype=np.float64))
        for each, out in zip(self.passes, self._over_passes(one_pass), strict=True):
            total[each.markers] += each.coefficients * out
        return total
