"""What contemporary groups take from the information in the records, for approximate reliabilities.

A fixed group's mean must be estimated, so only contrasts within the group inform the random effects. With one
factor, a level that has weight w_g in a group of weight T_g keeps

    sum over groups of  w_g (1 - w_g / T_g)

This is the effective number of daughters, if the level is a sire. It is zero for a record that is alone in its group,
and for a sire whose daughters fill their herds. Several factors overlap in what they take, so each record is charged
only for the group that takes the most. Reference levels count as any other, so labels have no effect.
"""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from breedreml._estimation.mixed_model import MixedModel
from breedreml._linalg.products import compact, invert_each, squared, times, transposed_times
from breedreml._linalg.short_vectors import AHEAD, coming, prefetch
from breedreml._linalg.stacks import pieces, product
from breedreml._runtime.arrays import Array, Sparse
from breedreml._runtime.frozen import frozen
from breedreml._runtime.jit import kernel
from breedreml._runtime.threads import in_parallel


def sandwich(matrices: Array, middle: Array) -> Array:
    """`matrices[r] @ middle[r] @ matrices[r]` for each r."""
    result = np.empty(matrices.shape)

    def fill(rows: slice) -> None:
        result[rows] = product(matrices[rows], product(middle[rows], matrices[rows]))

    in_parallel(fill, pieces(matrices))
    return result


@kernel
def _smallest_groups(starts: Array, groups: Array, inverse_totals: Array, smallest: Array) -> None:
    """Give each record that has a group the index of that with the least weight. The first two arrays are CSR rows."""
    for record in range(len(smallest)):
        largest_inverse = 0.0
        for entry in range(starts[record], starts[record + 1]):
            if inverse_totals[groups[entry]] > largest_inverse:
                largest_inverse = inverse_totals[groups[entry]]
                smallest[record] = groups[entry]


@kernel
def _mark_entries(starts: Array, columns: Array, wanted: Array, is_marked: Array) -> None:
    """Mark the entries of CSR rows whose column is wanted. `wanted` is any number x rows."""
    for row in range(len(starts) - 1):
        for entry in range(starts[row], starts[row + 1]):
            for column in wanted[:, row]:
                is_marked[entry] |= columns[entry] == column


def _with_entries(matrix: Sparse, is_kept: Array) -> Sparse:
    """Only the entries in the mask."""
    kept_before = np.zeros(matrix.nnz + 1, matrix.indptr.dtype)
    np.cumsum(is_kept, out=kept_before[1:])
    return sp.csr_array((matrix.data[is_kept], matrix.indices[is_kept], kept_before[matrix.indptr]), matrix.shape)


@kernel
def _kept_weights(
    by_level: tuple[Array, Array, Array],
    starts: Array,
    groups: Array,
    weights: Array,
    inverse_totals: Array,
    means: Array,
    kept: Array,
) -> None:
    """Add to `kept`, by level, the sum over its records of w z^2 (1 - the most of z that one group's mean explains).

    `by_level` holds the CSR arrays of levels x records, whose values are z. `starts` and `groups` are those of
    records x groups. `means` is zeros by group, and holds in turn those of each level's z.
    """
    level_starts, records, values = by_level
    for level in range(len(kept)):
        own = range(level_starts[level], level_starts[level + 1])
        for k in own:
            later, sooner = coming(records, k, AHEAD), coming(records, k, AHEAD // 2)
            prefetch(starts, later)
            prefetch(weights, later)
            prefetch(groups, starts[sooner])
            for entry in range(starts[records[k]], starts[records[k] + 1]):
                means[groups[entry]] += weights[records[k]] * values[k] * inverse_totals[groups[entry]]
        for k in own:
            square, explained = values[k] ** 2, 0.0
            for entry in range(starts[records[k]], starts[records[k] + 1]):
                explained = max(explained, values[k] * means[groups[entry]])
            if explained < (1 - 1e-9) * square:
                kept[level] += weights[records[k]] * (square - explained)
        for k in own:
            for entry in range(starts[records[k]], starts[records[k] + 1]):
                means[groups[entry]] = 0.0


def _without_excess(precision: Array, leverage: Array) -> Array:
    """P - P H P for stacks of P and H, where no direction loses more than all that it has."""
    values, vectors = np.linalg.eigh(precision)
    roots = vectors * np.sqrt(np.maximum(values, 0))[:, None, :]
    shares, directions = np.linalg.eigh(roots.transpose(0, 2, 1) @ leverage @ roots)
    kept = roots @ directions * np.sqrt(np.maximum(1 - shares, 0))[:, None, :]
    return kept @ kept.transpose(0, 2, 1)


def _reduced(precision: Array, leverage: Array) -> Array:
    """As `_without_excess`, which only the few records that need it go through."""
    shares = product(precision, leverage)
    kept = precision - product(shares, precision)
    # The shares that are lost are the eigenvalues of P H. None can pass 1 unless the sum of their squares does.
    may_exceed = np.einsum("rij,rji->r", shares, shares) > 1
    kept[may_exceed] = _without_excess(precision[may_exceed], leverage[may_exceed])
    return kept


@frozen
class Contemporaries:
    model: MixedModel
    weights: Array  # the diagonal of each record's R^-1: traits x records
    spanned: Array  # mask of columns x traits: the fitted fixed columns, and those that are combinations of them

    @cached_property
    def _is_group(self) -> Array:
        """Mask of the fixed columns that hold only zeros and ones."""
        fixed = self.model.fixed
        return np.bincount(fixed.indices[fixed.data != 1], minlength=fixed.shape[1]) == 0

    @cached_property
    def _inverse_totals(self) -> Array:
        """Traits x columns: 1 / T for the groups of each trait, and 0 for other columns."""
        totals = np.ascontiguousarray(transposed_times(self.model.fixed, self.weights.T).T)
        counts = self.spanned.T & self._is_group & (totals > 0)
        return np.divide(1, totals, out=np.zeros(totals.shape), where=counts)

    @cached_property
    def _smallest(self) -> Array:
        """Traits x records: the column of each record's smallest group, or -1."""
        fixed = self.model.fixed
        smallest = np.full(self.weights.shape, -1, np.int32)
        for trait, inverses in enumerate(self._inverse_totals):
            _smallest_groups(fixed.indptr, fixed.indices, inverses, smallest[trait])
        return smallest

    def _charged(self, squares: Sparse) -> Sparse:
        """Of the squared fixed design, the entries that a record pays for: its smallest groups, and covariates."""
        is_charged = ~self._is_group[squares.indices]
        smallest = np.where(self.model.observed.T, self._smallest, -1)
        _mark_entries(squares.indptr, squares.indices, smallest, is_charged)
        return _with_entries(squares, is_charged)

    def record_precision(self, precision: Array) -> Array:
        """From each record's P = R^-1 to P - P H P, where H is the error covariance of its fixed effects."""
        model = self.model
        squares = squared(model.fixed)
        counts = self.spanned & (transposed_times(squares, self.weights.T) > 0)
        both_count = counts[:, :, None] & counts[:, None, :]
        totals = np.where(both_count, transposed_times(squares, precision), np.eye(model.traits))
        leverage = times(self._charged(squares), invert_each(totals) * both_count)

        def reduce(rows: slice) -> None:
            leverage[rows] = _reduced(precision[rows], leverage[rows])

        in_parallel(reduce, pieces(precision))  # in place, since the stacks are large
        return leverage

    @cached_property
    def _groups(self) -> Sparse:
        """The fixed design, with only the entries of groups."""
        return _with_entries(self.model.fixed, self._is_group[self.model.fixed.indices])

    def kept_by_records(self, design: Sparse, traits: Array) -> Array:
        """As `kept_by_levels`, if no two records shared a group."""
        weights = self.weights[traits]
        for own, trait in zip(weights, traits, strict=True):
            shares = own * np.append(self._inverse_totals[trait], 0)[self._smallest[trait]]
            own *= np.maximum(1 - shares, 0)
        return transposed_times(squared(design), weights.T)

    def kept_by_levels(self, design: Sparse, traits: Array) -> Array:
        """Levels x these traits, for a design of records x levels: the weights that are kept."""
        by_level, groups, inverse_totals = compact(design.T), self._groups, self._inverse_totals
        rows = by_level.indptr, by_level.indices, by_level.data

        def kept_of(trait: int) -> Array:
            means, kept = np.zeros(groups.shape[1]), np.zeros(design.shape[1])
            _kept_weights(rows, groups.indptr, groups.indices, self.weights[trait], inverse_totals[trait], means, kept)
            return kept

        return np.column_stack(in_parallel(kept_of, traits))
