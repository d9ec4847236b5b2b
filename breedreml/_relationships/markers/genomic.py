"""Genomic relationships G = Z W Z', for coded genotypes Z (animals x markers) and a diagonal W of marker weights.

Additive codes are the dosage less 2p (VanRaden 2008). Dominance codes are -2p^2, 2pq and -2q^2 for
0, 1 and 2 copies (Vitezica et al. 2013). A missing call has code zero, which is the mean.

Z would take 32 times the memory of the packed calls. Products with it read those as they are, and otherwise it is
decoded a block of markers at a time. Where calls are whole, additive and equally weighted, G comes from the integer
products of `bit_planes.py`. With V = calls - 1 and the markers' means m = 2p - 1,

    Z Z' = V V' - h 1' - 1 h'        h = V m - m'm / 2

and a correction for the missing calls. `rows`, `columns` and `animals` are indices of genotyped animals.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from breedreml._linalg import dense
from breedreml._relationships.markers.bit_planes import add_products, bit_planes
from breedreml._relationships.markers.dosage_products import DosageProducts
from breedreml._relationships.markers.packed_genotypes import DOSAGE_OF_CODE, Genotypes
from breedreml._relationships.markers.packed_products import PackedProducts, can_multiply_packed
from breedreml._runtime.arrays import Array
from breedreml._runtime.frozen import frozen
from breedreml._runtime.jit import kernel
from breedreml._runtime.log import progress
from breedreml._runtime.threads import over_ranges

# Beyond this share of missing calls, correcting the bit counts for them takes longer than BLAS.
MAX_MISSING_FOR_BITS = 0.03


class _BitForm(NamedTuple):
    """The genotypes as the integer products take them."""

    planes: Array  # of V: animals x 2 x words
    shifts: Array  # h, by animal


@kernel
def _add_missing(start: int, stop: int, packed: Array, rows: Array, means: Array, codes: Array, out: Array) -> None:
    """For each of `rows[start:stop]` and each marker that it lacks, add the marker's mean times its `codes` to `out`.

    `codes` is markers x columns, and `out` is rows x columns.
    """
    for i in range(start, stop):
        row = out[i]
        for marker in range(len(packed)):
            if (packed[marker, rows[i] >> 2] >> (2 * (rows[i] & 3))) & 3 == 1:
                mean, code = means[marker], codes[marker]
                for j in range(len(row)):
                    row[j] += mean * code[j]


def marker_weights(frequency: Array, relative: Array, standardize: bool, dominance: bool) -> Array:
    """The diagonal of W: the `relative` weights, scaled so that the expected diagonal of G is 1.

    `standardize` first divides each by the variance of its marker's codes, which is VanRaden's second method.
    """
    variance = 2 * frequency * (1 - frequency)
    if dominance:
        variance = variance**2
    weights = relative / variance if standardize else relative
    return weights / (weights @ variance)


@frozen
class CodedMarkers:
    """Genotypes with their coding and weights: all that defines G."""

    genotypes: Genotypes
    frequency: Array  # p, by marker
    weights: Array  # the diagonal of W, by marker
    dominance: bool = False

    @property
    def centres(self) -> Array:
        """By marker: how far its additive codes are below the calls less 1."""
        return 2 * self.frequency - 1

    def _code(self, dosages: Array, markers: slice | Array) -> Array:
        """The codes for dosages of markers x any number, or for one row of dosages that serves every marker."""
        p = self.frequency[markers, None]
        codes = dosages - 2 * p
        if self.dominance:
            # Heterozygosity, less its mean and its regression on the additive code.
            heterozygosity = 1 - np.abs(dosages - 1)
            codes = heterozygosity - 2 * p * (1 - p) - (1 - 2 * p) * codes
        return np.nan_to_num(codes, copy=False)

    def codes(self, markers: slice | Array, animals: Array | None = None, dtype: type = np.float64) -> Array:
        """Part of Z': markers x animals. `markers` is a slice or indices, and `animals` defaults to all."""
        if self.genotypes.has_calls:
            tables: Array = self._code(DOSAGE_OF_CODE, markers).astype(dtype)
            return self.genotypes.decode(markers, tables, animals)
        return self._code(self.genotypes.dosages(markers, animals), markers).astype(dtype)

    def part(self, markers: slice) -> "CodedMarkers":
        """Some consecutive markers, whose genotypes are not copied."""
        genotypes = Genotypes(self.genotypes.data[markers], self.genotypes.animals)
        if genotypes.markers == self.genotypes.markers:
            return self
        return replace(self, genotypes=genotypes, frequency=self.frequency[markers], weights=self.weights[markers])

    @cached_property
    def _products(self) -> PackedProducts | DosageProducts | None:
        """None where Z has to be decoded."""
        if can_multiply_packed(self.genotypes):
            return PackedProducts(self.genotypes, self._code(DOSAGE_OF_CODE, slice(None)))
        if self.genotypes.has_calls or self.dominance:
            return None
        of_zero, of_missing = self._code(np.array([0.0, np.nan]), slice(None)).T
        return DosageProducts(self.genotypes, -of_zero, of_missing)

    def score(self, effects: Array, dtype: type = np.float64) -> Array:
        """Z times marker effects: from markers x sides to animals x sides. Sums may be rounded to `dtype`."""
        if self._products:
            return self._products.score(effects, dtype)
        total = np.zeros((self.genotypes.animals, effects.shape[1]))
        for block in self.genotypes.blocks():
            total += dense.multiply(self.codes(block).T, effects[block])
        return total

    def by_marker(self, values: Array, dtype: type = np.float64) -> Array:
        """Z' times values: from animals x sides to markers x sides. Sums may be rounded to `dtype`."""
        if self._products:
            return self._products.by_marker(values, dtype)
        return np.concatenate([dense.multiply(self.codes(block), values) for block in self.genotypes.blocks()])

    def multiply(self, x: Array) -> Array:
        """G times `x` (animals x sides) without forming G. Sums may be rounded to the precision of `x`."""
        return self.score(self.weights[:, None] * self.by_marker(x, x.dtype.type), x.dtype.type)

    @cached_property
    def diagonal(self) -> Array:
        """The diagonal of G."""
        if can_multiply_packed(self.genotypes):
            squares = PackedProducts(self.genotypes, np.square(self._code(DOSAGE_OF_CODE, slice(None))))
            return squares.score(self.weights[:, None])[:, 0]
        total = np.zeros(self.genotypes.animals)
        for block in self.genotypes.blocks():
            total += self.weights[block] @ np.square(self.codes(block))
        return total

    @cached_property
    def missing_share(self) -> float:
        """The share of all calls that are missing."""
        return float(self.genotypes.tally.missing.mean() / self.genotypes.markers)

    @cached_property
    def _bit_form(self) -> _BitForm | None:
        """None where counting bits cannot give G, or would be slower."""
        has_equal_weights = (self.weights == self.weights[0]).all()
        if not self.genotypes.has_calls or not has_equal_weights or self.dominance:
            return None
        if self.missing_share >= MAX_MISSING_FOR_BITS:
            return None
        means = 2 * self.frequency - 1
        values = np.nan_to_num(DOSAGE_OF_CODE - 1)
        with_means = sum(means[block] @ self.genotypes.decode(block, values) for block in self.genotypes.blocks())
        return _BitForm(bit_planes(self.genotypes), with_means - means @ means / 2)

    def _missing_correction(self, rows: Array, columns: Array) -> Array:
        """Half of the correction to Z Z' for missing calls: rows x columns. The other half is its mirror image.

        The bit planes count a missing call as one copy, which gives it the code -m and not zero. So for each marker
        that a row's animal lacks, m times the column's code is added back. Where both lack it, each half takes m^2 / 2.
        """
        out = np.zeros((len(rows), len(columns)))
        means = 2 * self.frequency - 1
        if not self.missing_share:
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
        if self._bit_form is None:
            out = self._by_blas(rows, columns, symmetric)
        else:
            out = self._by_bits(rows, columns, symmetric, self._bit_form)
        return dense.mirrored(out) if symmetric else out

    def _by_bits(self, rows: Array, columns: Array, symmetric: bool, form: _BitForm) -> Array:
        """G between rows and columns by counting bits; if `symmetric`, only its upper triangle."""
        planes, shifts = form
        out = self._missing_correction(rows, columns)
        if self.missing_share and symmetric:
            # Add the transpose a strip at a time, so that there is no second matrix.
            for low in range(0, len(out), 256):
                out[low : low + 256, low:] += out[low:, low : low + 256].T.copy()
        elif self.missing_share:
            out += self._missing_correction(columns, rows).T
        add_products(planes, rows, columns, out, upper=symmetric)
        out -= shifts[rows, None]
        out -= shifts[columns]
        out *= self.weights[0]
        return out

    def _by_blas(self, rows: Array, columns: Array, symmetric: bool) -> Array:
        """G between rows and columns from decoded blocks of markers; if `symmetric`, only its upper triangle."""
        out = np.zeros((len(rows), len(columns)))
        for block in self.genotypes.blocks():
            progress("Genomic relationships", block.stop, self.genotypes.markers)
            if symmetric:
                dense.add_gram(out, self.codes(block, rows) * np.sqrt(self.weights[block, None]))
            else:
                out += dense.multiply(self.codes(block, rows).T * self.weights[block], self.codes(block, columns))
        return out
