"""Genomic relationships G = Z W Z', for coded genotypes Z and a weight for each marker.

Additive codes are the dosage less 2p (VanRaden 2008). Dominance codes are -2p^2, 2pq and -2q^2 for
0, 1 and 2 copies (Vitezica et al. 2013). A missing call has code zero, which is the mean.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from breedreml._linalg import dense
from breedreml._relationships.bit_planes import add_products, bit_planes
from breedreml._relationships.genotypes import DOSAGE_OF_CODE, Genotypes
from breedreml._runtime.arrays import Array
from breedreml._runtime.jit import kernel
from breedreml._runtime.log import progress
from breedreml._runtime.threads import over_ranges

# Beyond this share of missing calls, correcting the bit counts for them takes longer than BLAS.
MAX_MISSING_FOR_BITS = 0.03


@kernel
def _add_missing(start: int, stop: int, packed: Array, rows: Array, means: Array, codes: Array, out: Array) -> None:
    for i in range(start, stop):
        row = out[i]
        for marker in range(len(packed)):
            if (packed[marker, rows[i] >> 2] >> (2 * (rows[i] & 3))) & 3 == 1:
                mean, code = means[marker], codes[marker]
                for j in range(len(row)):
                    row[j] += mean * code[j]


def marker_weights(frequency: Array, relative: Array, standardize: bool, dominance: bool) -> Array:
    """W, scaled so that the expected diagonal of G is 1. `standardize` gives VanRaden's second method."""
    variance = (2 * frequency * (1 - frequency)) ** (2 if dominance else 1)
    weights = relative / variance if standardize else relative
    return weights / (weights @ variance)


@dataclass(frozen=True)
class CodedMarkers:
    genotypes: Genotypes
    frequency: Array
    weights: Array
    dominance: bool = False

    def _code(self, dosages: Array, markers: slice | Array) -> Array:
        p = self.frequency[markers, None]
        codes = dosages - 2 * p
        if self.dominance:
            codes = (1 - np.abs(dosages - 1)) - 2 * p * (1 - p) - (1 - 2 * p) * codes
        return np.nan_to_num(codes, copy=False)

    def codes(self, markers: slice | Array, animals: Array | None = None, dtype: type = np.float64) -> Array:
        """Z': markers x animals."""
        if self.genotypes.has_calls:
            return self.genotypes.decode(markers, self._code(DOSAGE_OF_CODE, markers).astype(dtype), animals)
        return self._code(self.genotypes.dosages(markers, animals), markers).astype(dtype)

    def score(self, effects: Array) -> Array:
        """Z times markers x sides."""
        total = np.zeros((self.genotypes.animals, effects.shape[1]))
        for block in self.genotypes.blocks():
            total += dense.multiply(self.codes(block).T, effects[block])
        return total

    def by_marker(self, values: Array) -> Array:
        """Z' times animals x sides."""
        return np.concatenate([dense.multiply(self.codes(block), values) for block in self.genotypes.blocks()])

    def multiply(self, x: Array) -> Array:
        """G x without G, in the precision of x."""
        total = np.zeros(x.shape)
        for block in self.genotypes.blocks():
            codes = self.codes(block, dtype=x.dtype.type)
            total += dense.multiply(codes.T, dense.multiply(codes, x) * self.weights[block, None].astype(x.dtype))
        return total

    @cached_property
    def diagonal(self) -> Array:
        total = np.zeros(self.genotypes.animals)
        for block in self.genotypes.blocks():
            total += self.weights[block] @ np.square(self.codes(block))
        return total

    @cached_property
    def _missing_share(self) -> float:
        return float(self.genotypes.tally.missing.mean() / self.genotypes.markers)

    @cached_property
    def _bit_form(self) -> tuple[Array, Array] | None:
        """If they serve: bit planes of V = calls - 1, and h with (V - means)(V - means)' = VV' - h1' - 1h'."""
        uniform = (self.weights == self.weights[0]).all()
        if not (
            self.genotypes.has_calls and uniform and not self.dominance and self._missing_share < MAX_MISSING_FOR_BITS
        ):
            return None
        means = 2 * self.frequency - 1
        values = np.nan_to_num(DOSAGE_OF_CODE - 1)
        shifts = sum(means[block] @ self.genotypes.decode(block, values) for block in self.genotypes.blocks())
        return bit_planes(self.genotypes), shifts - means @ means / 2

    def _missing_correction(self, rows: Array, columns: Array) -> Array:
        """With its mirror image, this moves missing calls from one copy, as the bit planes have them, to the mean."""
        out = np.zeros((len(rows), len(columns)))
        means = 2 * self.frequency - 1
        if not self._missing_share:
            return out
        for block in self.genotypes.blocks():
            tables = np.where(np.isnan(DOSAGE_OF_CODE), -means[block, None] / 2, self._code(DOSAGE_OF_CODE, block))
            codes = self.genotypes.decode(block, tables, columns)
            over_ranges(_add_missing, len(rows), out.size, self.genotypes.data[block], rows, means[block], codes, out)
        return out

    def matrix(self, rows: Array | None = None, columns: Array | None = None) -> Array:
        """G, or its part among `rows`, or between `rows` and `columns`."""
        rows = np.arange(self.genotypes.animals) if rows is None else rows
        symmetric = columns is None
        columns = rows if columns is None else columns
        out = (
            self._by_blas(rows, columns, symmetric)
            if self._bit_form is None
            else self._by_bits(rows, columns, symmetric, *self._bit_form)
        )
        return dense.mirrored(out) if symmetric else out

    def _by_bits(self, rows: Array, columns: Array, symmetric: bool, planes: Array, shifts: Array) -> Array:
        out = self._missing_correction(rows, columns)
        if self._missing_share and symmetric:
            for low in range(0, len(out), 256):
                out[low : low + 256, low:] += out[low:, low : low + 256].T.copy()
        elif self._missing_share:
            out += self._missing_correction(columns, rows).T
        add_products(planes, rows, columns, out, upper=symmetric)
        out -= shifts[rows, None]
        out -= shifts[columns]
        out *= self.weights[0]
        return out

    def _by_blas(self, rows: Array, columns: Array, symmetric: bool) -> Array:
        out = np.zeros((len(rows), len(columns)))
        for block in self.genotypes.blocks():
            progress("Genomic relationships", block.stop, self.genotypes.markers)
            if symmetric:
                dense.add_gram(out, self.codes(block, rows) * np.sqrt(self.weights[block, None]))
            else:
                out += dense.multiply(self.codes(block, rows).T * self.weights[block], self.codes(block, columns))
        return out
