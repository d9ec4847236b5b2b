"""Products with additive codes Z (animals x markers) and with Z', straight from fractional dosages of 16 bits.

They wait on memory and not on arithmetic, so plain loops in double precision serve.
"""

import numpy as np

from breedreml._relationships.markers.packed_genotypes import DOSAGE_STEPS, MISSING_DOSAGE, Genotypes
from breedreml._runtime.arrays import Array
from breedreml._runtime.jit import helper, kernel
from breedreml._runtime.threads import over_ranges, summed_over_ranges


@helper
def _code(steps: int, centre: float, missing: float) -> float:
    return missing if steps == MISSING_DOSAGE else steps * (1 / DOSAGE_STEPS) - centre


@kernel
def _score(start: int, stop: int, data: Array, centres: Array, missing: Array, effects: Array, totals: Array) -> None:
    """Add to `totals`, which is sides x animals, the part of Z times `effects` from markers `start:stop`."""
    for marker in range(start, stop):
        row, centre, if_missing = data[marker], centres[marker], missing[marker]
        for side in range(len(totals)):
            effect, total = effects[marker, side], totals[side]
            for animal in range(len(row)):
                total[animal] += effect * _code(row[animal], centre, if_missing)


@kernel
def _by_marker(start: int, stop: int, data: Array, centres: Array, missing: Array, values: Array, out: Array) -> None:
    """Rows `start:stop` of Z' times `values`, which is sides x animals."""
    for marker in range(start, stop):
        row, centre, if_missing = data[marker], centres[marker], missing[marker]
        for side in range(len(values)):
            total, own = 0.0, values[side]
            for animal in range(len(row)):
                total += own[animal] * _code(row[animal], centre, if_missing)
            out[marker, side] = total


class DosageProducts:
    """Z has each dosage less its marker's element of `centres`, or that of `missing` where there is none."""

    def __init__(self, genotypes: Genotypes, centres: Array, missing: Array) -> None:
        self.data = np.ascontiguousarray(genotypes.data)
        self.coding = np.ascontiguousarray(centres), np.ascontiguousarray(missing)

    def score(self, effects: Array, dtype: type = np.float64) -> Array:
        """Z times markers x sides."""
        work = self.data.size * effects.shape[1]
        zeros = np.zeros((effects.shape[1], self.data.shape[1]))
        arguments = self.data, *self.coding, np.ascontiguousarray(effects)
        return np.ascontiguousarray(summed_over_ranges(_score, len(self.data), work, zeros, *arguments).T)

    def by_marker(self, values: Array, dtype: type = np.float64) -> Array:
        """Z' times animals x sides."""
        out = np.empty((len(self.data), values.shape[1]))
        by_side = np.ascontiguousarray(values.T, np.float64)
        over_ranges(_by_marker, len(out), self.data.size * len(by_side), self.data, *self.coding, by_side, out)
        return out
