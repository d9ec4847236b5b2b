"""One solution for unknown-parent groups whose differences the data leave open.

An EBV is u + Q g. If a group has no records, or is confounded with fixed effects, there are directions N with X N = 0
along which the effects b can move at no cost in fit, and Q g moves with them. Setting the last dependent column to
zero would then let a group's name decide a ranking. The solution taken is b + N c, with the c that minimizes
    sum over groups of w (g - m)^2,
where w is the group's share of the pedigree's genes and m the mean of g with those weights. Unknown parents without a
group count as one more group, with g = 0. So groups differ no more than the data demand, and one without records is
at the mean. If the mean is free too, it is zero. None of this refers to a name or an order.
"""

import numpy as np
import scipy.linalg

from breedreml._estimation.fixed_groups import Shares
from breedreml._model.design.fixed_basis import TraitFit
from breedreml._model.design.fixed_parts import FixedPart, GroupsOf, by_column, column_ranges
from breedreml._runtime.arrays import Array
from breedreml._runtime.errors import count, some
from breedreml._runtime.frozen import frozen

NEGLIGIBLE = 1e-6  # along a direction that moves the groups by about 1
DIRECTIONS_AT_ONCE = 8  # each takes a dense column of records
BASE = "the base (unknown parents without a group)"


@frozen
class OpenGroups:
    """The groups of one random effect that the data cannot compare with the rest."""

    effect: str
    columns: Array  # their indices among the fixed columns
    without_records: list[str]
    confounded: list[str]
    animals: int  # whose EBVs depend on them

    def describe(self, terms: list[str]) -> str:
        """`terms` are the fixed terms that take part in the confounding."""
        causes = []
        if self.without_records:
            causes.append(f"no record descends from {some(self.without_records, 20)}")
        if self.confounded:
            causes.append(f"{some(self.confounded, 20)} cannot be told apart from {some(terms) or 'other groups'}")
        return f"{'; '.join(causes)}. The '{self.effect}' EBVs of {count(self.animals, 'animal')} depend on that"


@frozen
class GroupSolution:
    """For one trait: effects b of the fixed columns become b + `directions` @ `steps` @ b[`groups`]."""

    groups: Array  # indices of columns
    directions: Array  # columns x directions
    steps: Array  # directions x groups
    open_groups: list[OpenGroups]
    terms: list[str]  # the fixed terms that the directions move
    log_scale: float  # makes the restricted likelihood independent of which groups were left out

    @property
    def assumed(self) -> Array:
        """The indices of the columns whose effects come from the rule."""
        return np.concatenate([each.columns for each in self.open_groups])

    def apply(self, effects: Array) -> Array:
        return effects + self.directions @ (self.steps @ effects[self.groups])


def _generic_weights(size: int) -> Array:
    """Weights for a sum that vanishes only if all its terms do. No result depends on their values."""
    return np.random.default_rng(0).uniform(1, 2, size)


def _null_directions(fit: TraitFit, is_group: Array) -> Array:
    """Columns x directions, with X N = 0: one for each dependent column that is a group or depends on one."""
    basis, solver = fit.basis, fit.solver
    if basis.null_directions is not None:
        return basis.null_directions
    # One solve gives, for every column, a weighted sum of its coefficients on the groups.
    probe = solver.solve(fit.transform.T @ (_generic_weights(len(is_group)) * is_group)[:, None])[:, 0]
    on_groups = fit.columns.T @ (solver.weights * (solver.matrix @ probe))
    is_dependent = basis.present & ~basis.kept
    dependent = np.flatnonzero(is_dependent & (is_group | (np.abs(on_groups) > NEGLIGIBLE)))
    directions = np.zeros((len(is_group), len(dependent)))
    directions[dependent, np.arange(len(dependent))] = 1
    with_records = np.flatnonzero(basis.gram.diagonal()[dependent] > 0)
    for low in range(0, len(with_records), DIRECTIONS_AT_ONCE):
        batch = with_records[low : low + DIRECTIONS_AT_ONCE]
        directions[:, batch] -= fit.dependencies(directions[:, batch])
    return directions


def _commonest(values: Array) -> float | None:
    """The value that occurs more often than any other, but for rounding; None if there is a tie."""
    if not len(values):
        return None
    ordered = np.sort(values)
    starts = np.flatnonzero(np.diff(ordered, prepend=-np.inf) > NEGLIGIBLE)
    sizes = np.diff(starts, append=len(ordered))
    if (sizes == sizes.max()).sum() > 1:
        return None
    return float(ordered[starts[sizes.argmax()]])


def _totals(shares: Shares, in_base: Array, values: Array) -> Array:
    """[Q, in_base]' times animals x sides: the base counts as one more group."""
    return np.vstack([shares.totals(values), in_base @ values])


def _gram(shares: Shares, in_base: Array, is_named: Array) -> Array:
    """The cross-products of [Q, in_base], over the animals in the mask."""
    columns = [_totals(shares, in_base, strip.shares * is_named[:, None]) for strip in shares.strips()]
    return np.hstack([*columns, _totals(shares, in_base, (in_base * is_named)[:, None])])


def _open_groups(part: FixedPart, first_column: int, move: Array, seen: Array) -> OpenGroups | None:
    """None if all EBVs go up and down together when the part's groups change by `move`, a generic null direction.

    Animals that move alike can be compared. The largest such set of recorded animals is the yardstick for the rest.
    """
    ancestry = part.ancestry
    assert ancestry and part.effect
    shares, is_named = ancestry.groups.shares, ancestry.is_named
    animal_moves = shares.times(move[:, None])[:, 0]
    if np.ptp(animal_moves[is_named]) < NEGLIGIBLE:
        return None

    in_base = 1 - shares.times(np.ones((shares.count, 1)))[:, 0]
    in_base[in_base < 1e-12] = 0
    is_recorded = abs(ancestry.incidence).T @ seen.astype(float) > 0
    yardstick = _commonest(animal_moves[is_recorded])
    if yardstick is None:
        animals = int(is_named.sum())
        is_open = _totals(shares, in_base, is_named[:, None].astype(float))[:, 0] > 0
    else:
        apart = np.where(is_named, animal_moves - yardstick, 0)
        animals = int((np.abs(apart) > NEGLIGIBLE / 2).sum())
        # Find the smallest change of the groups that moves the animals so. Groups that are always mixed in the same
        # proportions can change without moving any animal, and this keeps them out of the list.
        sides = _totals(shares, in_base, apart[:, None])[:, 0]
        least_move = np.linalg.lstsq(_gram(shares, in_base, is_named), sides, rcond=1e-12)[0]
        is_open = np.abs(least_move) > 1e-4 * np.abs(least_move).max()

    labels = np.array([*part.levels, BASE])
    has_records = _totals(shares, in_base, is_recorded[:, None].astype(float))[:, 0] > 0
    return OpenGroups(
        effect=part.effect,
        columns=first_column + np.flatnonzero(is_open[:-1]),
        without_records=labels[is_open & ~has_records].tolist(),
        confounded=labels[is_open & has_records].tolist(),
        animals=animals,
    )


def _gene_shares(ancestry: GroupsOf) -> Array:
    """w: each group's share of the genes of all the animals."""
    return ancestry.groups.ancestry.totals(ancestry.is_named[:, None] / ancestry.is_named.sum())[:, 0]


def _spread(shares: Array) -> Array:
    """R, (groups + 1) x groups, such that |R g|^2 is the sum of w (g - m)^2. The last row is the base's."""
    in_base = 1 - shares.sum()
    weights = np.append(shares, in_base if in_base > 1e-12 else 0)
    from_mean = np.eye(len(weights), len(shares)) - shares
    return np.sqrt(weights)[:, None] * from_mean


def _steps(on_groups: Array, shares: list[Array]) -> Array:
    """H, directions x groups, such that g + N H g has the least spread, and then the least mean.

    `on_groups` is N, groups x directions, with orthonormal columns. `shares` has w for each random effect.
    """
    spread = scipy.linalg.block_diag(*map(_spread, shares))
    left, sizes, right = np.linalg.svd(spread @ on_groups, full_matrices=False)
    changes_spread = sizes > NEGLIGIBLE
    inverse = right[changes_spread].T / sizes[changes_spread] @ left[:, changes_spread].T
    steps = -inverse @ spread

    shifts = right[~changes_spread].T  # the directions that move all of an effect's groups alike
    means = scipy.linalg.block_diag(*shares)
    means_after = means + means @ on_groups @ steps
    return steps - shifts @ np.linalg.pinv(means @ on_groups @ shifts) @ means_after


def _log_scale(on_groups: Array, orthonormal: Array) -> float:
    """The change in the restricted likelihood if the groups left out were those that the directions move most.

    Leaving out the rows S of N, in place of those where N is the identity, multiplies |X'V^-1 X| by |N_S|^2.
    """
    count = on_groups.shape[1]
    if orthonormal.shape[1] < count:
        return 0.0
    most_moved = scipy.linalg.qr(orthonormal.T, mode="r", pivoting=True)[1][:count]
    return -float(np.linalg.slogdet(on_groups[most_moved]).logabsdet)


def group_solution(parts: list[FixedPart], trait: int, fit: TraitFit) -> GroupSolution | None:
    """None if every difference between the trait's EBVs is estimable."""
    is_group = by_column(parts, [bool(part.ancestry and part.traits[trait]) for part in parts])
    if not is_group.any():
        return None
    null = _null_directions(fit, is_group)
    if not null.shape[1]:
        return None
    orthonormal, sizes, right = np.linalg.svd(null[is_group], full_matrices=False)
    is_real = sizes > NEGLIGIBLE
    orthonormal = orthonormal[:, is_real]
    directions = null @ (right[is_real].T / sizes[is_real])
    move = directions @ _generic_weights(directions.shape[1])

    open_groups, shares, terms = [], [], []
    for part, columns in zip(parts, column_ranges(parts), strict=True):
        if part.ancestry and part.traits[trait]:
            shares.append(_gene_shares(part.ancestry))
            if found := _open_groups(part, columns.start, move[columns], fit.basis.seen):
                open_groups.append(found)
        elif part.term and np.abs(move[columns]).max(initial=0) > NEGLIGIBLE:
            terms.append(part.name)
    if not open_groups:
        return None
    steps = _steps(orthonormal, shares)
    log_scale = _log_scale(null[is_group], orthonormal)
    return GroupSolution(np.flatnonzero(is_group), directions, steps, open_groups, terms, log_scale)
