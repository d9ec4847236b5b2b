"""Which unknown-parent groups the data can estimate, found without their covariates W = Z Q.

With X the trait's other fixed columns, all that is needed is

    G = W'W - W'X (X'X)^-1 X'W        groups x groups

It is built a few columns at a time, from passes over the pedigree and the sparse products Z'Z and Z'X. In its Cholesky
factor, a group with nothing left of its own depends on the columns before it. G has half the digits of W, so each such
group is checked against the records, which also gives its direction N, with [X, W] N = 0.

Groups are taken in the order in which `own_shares` takes stored covariates, so the same ones are left out.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from breedreml._linalg.least_squares import LeastSquares
from breedreml._linalg.products import compact, times
from breedreml._linalg.rank import COVARIATE_TOLERANCE, MAX_IN_LISTED_ORDER
from breedreml._model.design.fixed_basis import TraitBasis
from breedreml._model.design.fixed_parts import FixedPart, GroupsOf, by_column, column_ranges
from breedreml._runtime.arrays import Array, Sparse
from breedreml._runtime.frozen import frozen
from breedreml._runtime.threads import in_parallel

# A group is in doubt if less than this share of its sum of squares is its own, or no more than rounding can leave.
DOUBTFUL_SHARE = 1e-7
ROUNDING = 1e-12  # of G, as a share of the squared lengths of the columns that a group depends on
DIRECTIONS_AT_ONCE = 4  # each takes a dense column of records


class NearlyDependentGroups(Exception):
    """A group is so nearly explained by other columns that only a well-conditioned basis of covariates can fit it."""


class _Products(NamedTuple):
    left: Array  # G
    squares: Array  # by group: the diagonal of W'W
    neighbours: Array  # by group: how many other columns share a record with it
    groups_met: Array  # by basis column: how many groups share a record with it


class _Pivots(NamedTuple):
    is_kept: Array  # a mask of the groups
    inverse: Array  # groups x groups: B, with B'B the inverse of G among the kept groups, and zeros elsewhere


@frozen
class _Covariates:
    """W, for the groups of several effects side by side, on the records that have the trait."""

    ancestries: list[GroupsOf]
    incidences: list[Sparse]  # each effect's Z
    ranges: list[slice]  # each effect's groups

    def times(self, effects: Array) -> Array:
        """From groups x sides to records x sides."""
        values = np.zeros((self.incidences[0].shape[0], effects.shape[1]))
        for ancestry, incidence, own in zip(self.ancestries, self.incidences, self.ranges, strict=True):
            times(incidence, ancestry.groups.shares.times(effects[own]), values, add=True)
        return values

    def totals(self, values: Array) -> Array:
        """From records x sides to groups x sides."""
        pairs = zip(self.ancestries, self.incidences, strict=True)
        return np.vstack([ancestry.groups.shares.totals(incidence.T @ values) for ancestry, incidence in pairs])


def _products(covariates: _Covariates, others: LeastSquares) -> _Products:
    count = covariates.ranges[-1].stop
    raw, explained = np.empty((count, count)), np.empty((count, count))
    neighbours = np.empty(count, np.int64)
    transposed = [compact(incidence.T) for incidence in covariates.incidences]
    with_others = [compact(each @ others.matrix) for each in transposed]  # Z'X
    to_others = [compact(each.T) for each in with_others]
    with_own = [[compact(each @ incidence) for each in transposed] for incidence in covariates.incidences]  # Z'Z

    def fill(task: tuple[int, slice]) -> Array:
        """The columns of a strip of one effect's groups. Returns how many of them each basis column meets."""
        effect, groups = task
        first = covariates.ranges[effect].start
        columns = slice(first + groups.start, first + groups.stop)
        strip = covariates.ancestries[effect].groups.shares.columns(groups)
        totals = times(to_others[effect], strip)
        meets = totals != 0
        neighbours[columns] = meets.sum(axis=0)
        coefficients = others.solve(totals)
        for other, rows in enumerate(covariates.ranges):
            shares = covariates.ancestries[other].groups.shares
            raw[rows, columns] = shares.totals(times(with_own[effect][other], strip))
            explained[rows, columns] = shares.totals(times(with_others[other], coefficients))
        return meets.sum(axis=1, dtype=np.uint8)

    by_effect = enumerate(ancestry.groups.shares for ancestry in covariates.ancestries)
    tasks = [(effect, groups) for effect, shares in by_effect for groups in shares.ranges()]
    groups_met = sum(in_parallel(fill, tasks), np.zeros(others.matrix.shape[1], np.int64))
    squares = raw.diagonal().copy()
    neighbours += np.count_nonzero(raw, axis=0) - (squares > 0)
    return _Products(raw - explained, squares, neighbours, groups_met)


def _order(products: _Products, gram: Sparse, is_candidate: Array, is_covariate: Array) -> Array:
    """The indices of the groups, as `own_shares` would take them. The masks are of the other columns.

    Among many columns, it goes by their number of neighbours. But a covariate waits for any dummy column that it meets
    and that has up to twice as many, as the intercept has for a group of founders.
    """
    columns = is_candidate.sum() + np.count_nonzero(products.squares)
    if columns <= MAX_IN_LISTED_ORDER:
        return np.arange(len(products.squares))
    degrees = (gram != 0) @ is_candidate.astype(np.int64) - 1 + products.groups_met
    is_hub = is_candidate & ~is_covariate & (degrees > 10 * np.sqrt(columns))  # such a column meets nearly every group
    hubs = np.sort(np.append(degrees[is_hub], -1))
    awaited = hubs[np.searchsorted(hubs, 2 * products.neighbours + 2, side="right") - 1]
    return np.argsort(np.maximum(products.neighbours, awaited + 0.5), kind="stable")


def _pivots(products: _Products, order: Array) -> _Pivots:
    """Cholesky's method in this order of the groups, which passes over those in doubt."""
    left = products.left[np.ix_(order, order)]
    lengths = np.sqrt(products.squares[order])
    inverse = np.zeros(left.shape)
    for group in np.flatnonzero(lengths):
        before = inverse[:group, :group]
        whitened = before @ left[group, :group]
        regression = whitened @ before
        own = left[group, group] - whitened @ whitened
        rounding = ROUNDING * (lengths[group] + np.abs(regression) @ lengths[:group]) ** 2
        if own > DOUBTFUL_SHARE * lengths[group] ** 2 + rounding:
            inverse[group, : group + 1] = np.append(-regression, 1) / np.sqrt(own)
    back = np.argsort(order)
    return _Pivots(inverse.diagonal()[back] > 0, inverse[np.ix_(back, back)])


class _Directions(NamedTuple):
    on_groups: Array  # groups x directions
    on_others: Array  # basis columns x directions


def _null_directions(
    covariates: _Covariates, others: LeastSquares, products: _Products, pivots: _Pivots
) -> _Directions:
    """One for each group that is not kept, in their order."""

    def solve(sides: Array) -> Array:
        return pivots.inverse.T @ (pivots.inverse @ sides)

    dropped = np.flatnonzero(~pivots.is_kept)
    on_groups = -solve(products.left[:, dropped])
    on_groups[dropped, np.arange(len(dropped))] = 1
    on_others = np.zeros((others.matrix.shape[1], len(dropped)))
    with_records = np.flatnonzero(products.squares[dropped])
    for low in range(0, len(with_records), DIRECTIONS_AT_ONCE):
        batch = with_records[low : low + DIRECTIONS_AT_ONCE]
        values = covariates.times(on_groups[:, batch])
        errors = values - times(others.matrix, others.coefficients(values))
        on_groups[:, batch] -= solve(covariates.totals(errors))  # recovers the digits that G lacks
        values = covariates.times(on_groups[:, batch])
        on_others[:, batch] = -others.coefficients(values)
        own = np.square(values + times(others.matrix, on_others[:, batch])).sum(axis=0)
        if (own > COVARIATE_TOLERANCE * products.squares[dropped[batch]]).any():
            raise NearlyDependentGroups
    return _Directions(on_groups, on_others)


def _other_columns(columns: Sparse, basis: TraitBasis, is_candidate: Array) -> LeastSquares:
    """Least squares on the trait's basis. The dependent candidates stay in the matrix, to count as neighbours."""
    on_records = sp.diags_array(basis.seen.astype(float))
    matrix = compact(on_records @ columns @ (basis.transform() + sp.diags_array(1.0 * (is_candidate & ~basis.kept))))
    gram = (matrix.T @ matrix).tocsr() if len(basis.replaced) else basis.gram
    return LeastSquares(matrix, np.ones(len(basis.seen)), basis.kept, gram)


def with_unstored_groups(parts: list[FixedPart], columns: Sparse, trait: int, basis: TraitBasis) -> TraitBasis:
    """The trait's basis, completed from one that saw nothing in the groups' columns."""
    ancestries, places = [], []
    for part, own in zip(parts, column_ranges(parts), strict=True):
        if part.ancestry and part.is_unstored and part.traits[trait]:
            ancestries.append(part.ancestry)
            places.append(np.arange(own.start, own.stop))
    if not ancestries:
        return basis
    ends = np.cumsum([len(own) for own in places]).tolist()
    on_records = sp.diags_array(basis.seen.astype(float))
    covariates = _Covariates(
        ancestries,
        incidences=[compact(on_records @ ancestry.incidence) for ancestry in ancestries],
        ranges=[slice(end - len(own), end) for own, end in zip(places, ends, strict=True)],
    )
    is_candidate = basis.present & (basis.gram.diagonal() > 0) & ~basis.is_reference
    others = _other_columns(columns, basis, is_candidate)
    products = _products(covariates, others)
    is_covariate = by_column(parts, [part.is_covariate for part in parts])
    pivots = _pivots(products, _order(products, basis.gram, is_candidate, is_covariate))
    directions = _null_directions(covariates, others, products, pivots)

    of_groups = np.concatenate(places)
    null = basis.transform() @ directions.on_others
    null[of_groups] = directions.on_groups
    kept = basis.kept.copy()
    kept[of_groups] = pivots.is_kept
    squares = sp.csr_array((products.squares, (of_groups, of_groups)), shape=basis.gram.shape)
    return replace(basis, kept=kept, gram=basis.gram + squares, null_directions=null)
