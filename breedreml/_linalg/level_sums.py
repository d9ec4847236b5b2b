"""The blocks on the diagonal of Z_left' M Z_right, where M has a small matrix for each record.

Several effects on the same levels, such as a curve's coefficients, act through Z = the sum of design (x) loading. So

    the block of level l = left loadings' S_l right loadings
    S_l[a, b] = the sum over records r of (effect a's design)[r, l] (effect b's design)[r, l] M_r

S is made for a few levels at a time, in the processor's cache, and nothing is stored by record.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from breedreml._linalg.products import compact
from breedreml._linalg.short_vectors import LANES, load, store, zeros
from breedreml._linalg.stacks import sandwiched, slices
from breedreml._runtime.arrays import Array, Sparse
from breedreml._runtime.frozen import frozen
from breedreml._runtime.jit import kernel
from breedreml._runtime.threads import in_parallel


def interleaved(designs: Sequence[Sparse]) -> Sparse:
    """Designs of records x levels as one of records x (levels x effects), with the effect varying fastest."""
    if len(designs) == 1:
        return compact(designs[0])
    records, levels = designs[0].shape
    shape = records, levels * len(designs)
    index_type = np.int32 if shape[1] < 2**31 else np.int64
    joined = None
    for effect, design in enumerate(designs):
        columns = design.indices.astype(index_type) * len(designs) + effect
        placed = sp.csr_array((design.data, columns, design.indptr), shape=shape)
        joined = placed if joined is None else joined + placed
    return compact(joined)


class LevelEffects(NamedTuple):
    """Effects on the same levels."""

    by_level: Sparse  # their `interleaved` design, transposed: (levels x effects) x records, with sorted indices
    loadings: Array  # (effects x traits) x width


class RecordMatrices(NamedTuple):
    """M_r = scales[r] * matrices[which[r]]. An empty `which` gives each its own, and empty `scales` mean 1."""

    matrices: Array  # each traits x traits
    which: Array = np.empty(0, np.int64)
    scales: Array = np.empty(0)


@kernel
def _sum_pairs(
    first: int, left: tuple[Array, Array, Array], right: tuple[Array, Array, Array], middle: RecordMatrices, sums: Array
) -> None:
    """Fill `sums`, which is levels x left effects x right effects x (traits x traits), for the levels from `first`.

    `left` and `right` hold the CSR arrays of `by_level`. Two rows' records ascend, so one walk finds those they share.
    """
    left_starts, left_records, left_values = left
    right_starts, right_records, right_values = right
    levels, left_effects, right_effects, size = sums.shape
    for level in range(levels):
        for a in range(left_effects):
            row = (first + level) * left_effects + a
            for b in range(right_effects):
                other_row = (first + level) * right_effects + b
                place = ((level * left_effects + a) * right_effects + b) * size
                for element in range(0, size, LANES):
                    total = zeros()
                    i, j = np.int64(left_starts[row]), np.int64(right_starts[other_row])
                    while i < left_starts[row + 1] and j < right_starts[other_row + 1]:
                        record, other_record = left_records[np.uint64(i)], right_records[np.uint64(j)]
                        if record == other_record:
                            weight = left_values[np.uint64(i)] * right_values[np.uint64(j)]
                            if len(middle.scales):
                                weight *= middle.scales[np.uint64(record)]
                            matrix = middle.which[np.uint64(record)] if len(middle.which) else record
                            total += weight * load(middle.matrices, matrix * size + element, size - element)
                        i += record <= other_record
                        j += other_record <= record
                    store(sums, place + element, size - element, total)


@frozen
class LevelSums:
    """Levels x left width x right width, made on demand."""

    left: LevelEffects
    right: LevelEffects
    middle: RecordMatrices

    def _effects(self, side: LevelEffects) -> int:
        return len(side.loadings) // int(self.middle.matrices.shape[1])

    @property
    def levels(self) -> int:
        return int(self.left.by_level.shape[0]) // self._effects(self.left)

    def pieces(self) -> list[slice]:
        """The levels, in pieces that fit the cache."""
        return slices(self.levels, max(self.left.loadings.shape) * max(self.right.loadings.shape))

    def of(self, levels: slice) -> Array:
        """For some neighbouring levels, on the calling thread."""
        traits = self.middle.matrices.shape[1]
        shape = levels.stop - levels.start, self._effects(self.left), self._effects(self.right)
        sums = np.empty((*shape, traits * traits))
        left, right = self.left.by_level, self.right.by_level
        rows = (left.indptr, left.indices, left.data), (right.indptr, right.indices, right.data)
        _sum_pairs(levels.start, *rows, self.middle, sums)
        by_effect = sums.reshape(*shape, traits, traits).transpose(0, 1, 3, 2, 4)
        summed = by_effect.reshape(len(sums), len(self.left.loadings), len(self.right.loadings))
        return sandwiched(self.left.loadings.T, summed, self.right.loadings)

    def whole(self, dtype: type = np.float64) -> Array:
        """For all the levels, on all threads."""
        result = np.empty((self.levels, self.left.loadings.shape[1], self.right.loadings.shape[1]), dtype)

        def fill(levels: slice) -> None:
            result[levels] = self.of(levels)

        in_parallel(fill, self.pieces())
        return result
