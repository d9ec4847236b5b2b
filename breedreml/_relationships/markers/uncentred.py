"""G for metafounders, whose codes are the dosage less 1: an allele frequency of a half at every marker.

A missing call is at its marker's observed mean, and not at one copy. So the codes are Z + 1 m', with Z centred on the
observed frequencies p and m = 2p - 1, and every product is one with Z and a correction of low rank:

    G = Z W Z' + h 1' + 1 h'        h = Z W m + m'W m / 2
"""

from functools import cached_property

import numpy as np

from breedreml._relationships.markers.genomic import CodedMarkers
from breedreml._runtime.arrays import Array
from breedreml._runtime.frozen import frozen


@frozen
class UncentredMarkers(CodedMarkers):
    """`frequency` is the observed one."""

    @cached_property
    def centred(self) -> CodedMarkers:
        return CodedMarkers(self.genotypes, self.frequency, self.weights)

    @property
    def centres(self) -> Array:
        return np.zeros(len(self.frequency))

    @cached_property
    def means(self) -> Array:
        """m, by marker."""
        return 2 * self.frequency - 1

    @cached_property
    def _shifts(self) -> Array:
        """h, by animal."""
        weighted = self.weights * self.means
        return self.centred.score(weighted[:, None])[:, 0] + weighted @ self.means / 2

    def codes(self, markers: slice | Array, animals: Array | None = None, dtype: type = np.float64) -> Array:
        return self.centred.codes(markers, animals, dtype) + self.means[markers, None].astype(dtype)

    def score(self, effects: Array, dtype: type = np.float64) -> Array:
        return self.centred.score(effects, dtype) + self.means @ effects

    def by_marker(self, values: Array, dtype: type = np.float64) -> Array:
        return self.centred.by_marker(values, dtype) + np.outer(self.means, values.sum(axis=0))

    def multiply(self, x: Array) -> Array:
        return self.centred.multiply(x) + np.outer(self._shifts, x.sum(axis=0)) + self._shifts @ x

    @cached_property
    def diagonal(self) -> Array:
        return self.centred.diagonal + 2 * self._shifts

    def matrix(self, rows: Array | None = None, columns: Array | None = None) -> Array:
        g = self.centred.matrix(rows, columns)
        of_rows = self._shifts if rows is None else self._shifts[rows]
        g += of_rows[:, None]
        g += of_rows if columns is None else self._shifts[columns]
        return g
