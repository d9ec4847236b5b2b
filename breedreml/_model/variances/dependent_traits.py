"""Traits that are nearly linear functions of others, such as a daily gain beside the two weights that it came from.

The combination c'y that nearly vanishes may have a millionth of a trait's variance: only the rounding is left in it.
Every covariance matrix is then nearly singular along c, below the floors and tolerances that suit a variance of 1.
So the search gives that combination a row of its own, scaled to a variance of 1. The likelihood is the same, since
only the coordinates of the parameters change.
"""

import numpy as np

from breedreml._model.design.random_design import RandomDesign
from breedreml._model.variances.given_variances import Given
from breedreml._runtime.arrays import Array
from breedreml._runtime.errors import InputError, some
from breedreml._runtime.frozen import frozen
from breedreml._runtime.log import log

# A trait is nearly dependent when others leave less than this share of its variance.
MOST_LEFT = 1e-3
# With less left than this, it is a linear function to the precision of the arithmetic.
EXACT = 1e-12
# A smaller variance is not scaled up in full, for the engines would have no digits left for it.
FINEST = 1e-9
SPARE_RECORDS = 20
SAMPLE = 2_000


@frozen
class DependentTrait:
    trait: int
    combination: Array  # c, by standardized trait, with 1 for this trait
    left: float  # the variance of c'y

    @property
    def others(self) -> list[int]:
        return [int(other) for other in np.flatnonzero(self.combination) if other != self.trait]

    @property
    def is_exact(self) -> bool:
        return self.left < EXACT

    @property
    def variance(self) -> float:
        """What counts as 1 along the combination. An exact one has nothing to estimate, and rests on the floors."""
        return 1.0 if self.is_exact else max(self.left, FINEST)


def _regression(values: Array, observed: Array, trait: int, others: list[int]) -> DependentTrait | None:
    """Of one trait on others, among some records that have them all. None if there are too few."""
    rows = np.flatnonzero(observed[:, [trait, *others]].all(axis=1))
    if not others or len(rows) < len(others) + SPARE_RECORDS:
        return None
    centred = values[rows] - values[rows].mean(axis=0)
    slopes = np.linalg.lstsq(centred[:, others], centred[:, trait], rcond=1e-9)[0]
    combination = np.zeros(values.shape[1])
    combination[trait] = 1
    combination[others] = -slopes
    left = ((centred @ combination) ** 2).sum() / (len(rows) - len(others) - 1)
    return DependentTrait(trait, combination, float(left))


def _dependence(values: Array, observed: Array, trait: int, candidates: list[int]) -> DependentTrait | None:
    """With the traits that matter alone, if `candidates` nearly determine `trait`."""
    found = _regression(values, observed, trait, candidates)
    if found is None or found.left > MOST_LEFT:
        return None
    least_slope = max(np.sqrt(found.left), 1e-6)
    needed = [other for other in candidates if abs(found.combination[other]) > least_slope]
    simpler = _regression(values, observed, trait, needed)
    if simpler is None or simpler.left > MOST_LEFT:
        return None
    return simpler


def dependent_traits(raw: Array, adjusted: Array, observed: Array) -> list[DependentTrait]:
    """`raw` are the standardized traits, records x traits, and `adjusted` the same less their fixed effects.

    A trait made from others shows in the raw values whatever is missing. One that was also corrected for a fixed
    effect shows in the adjusted ones. Later traits are tried first, since users list what they derived last.
    """
    found: list[DependentTrait] = []
    remaining = list(range(observed.shape[1]))
    for trait in reversed(range(observed.shape[1])):
        rows = np.flatnonzero(observed[:, trait])
        rows = rows[:: len(rows) // SAMPLE + 1]
        shared = observed[rows].mean(axis=0)
        tries = [
            _dependence(values[rows], observed[rows], trait, candidates)
            for least_shared in (0.95, 0.5)
            for candidates in [[other for other in remaining if other != trait and shared[other] >= least_shared]]
            for values in (raw, adjusted)
        ]
        if dependences := [each for each in tries if each]:
            found.append(min(dependences, key=lambda each: each.left))
            remaining.remove(trait)
    return found


def warn_of(dependents: list[DependentTrait], traits: list[str]) -> None:
    for each in dependents:
        name = f"'{traits[each.trait]}'"
        others = some([f"'{traits[other]}'" for other in each.others])
        if not each.is_exact:
            log.warning(
                f"The trait {name} is nearly a linear function of {others}: they leave {each.left:.1g} of its "
                "variance. It adds little to them, and the covariance matrices are close to singular."
            )
        elif len(each.others) == 1:
            log.warning(f"The traits {others} and {name} are copies of each other, but for scale and fixed effects.")
        else:
            log.warning(
                f"The trait {name} is a linear function of {others}, so the likelihood has no true maximum. "
                "Leave it out: its (co)variances follow from theirs, under model.derived."
            )


def search_basis(dependents: list[DependentTrait], effect_of: Array, trait_of: Array) -> Array | None:
    """B for a matrix whose rows are these effects on these traits: B^-1 puts each scaled combination in one row.

    An effect that is on some of the traits only must be nearly zero along its part of the combination.
    """
    forward = np.eye(len(trait_of))
    is_replaced = np.zeros(len(trait_of), np.bool_)
    for each in dependents:
        for effect in np.unique(effect_of):
            combination = np.where(effect_of == effect, each.combination[trait_of], 0.0)
            choices = np.flatnonzero((combination != 0) & ~is_replaced)
            if not len(choices):
                continue
            own = choices[trait_of[choices] == each.trait]
            row = own[0] if len(own) else choices[-1]
            forward[row] = combination / np.sqrt(each.variance)
            is_replaced[row] = True
    if not is_replaced.any() or np.linalg.matrix_rank(forward) < len(forward):
        return None
    return np.linalg.inv(forward)


def diagonal_basis(dependents: list[DependentTrait], trait_of: Array) -> Array | None:
    """B for a diagonal matrix. Its variances add up along a combination, so each of them must be nearly zero."""
    scales = np.ones(len(trait_of))
    for each in dependents:
        slopes = np.abs(each.combination[trait_of])
        scales = np.minimum(scales, np.sqrt(each.variance) / np.maximum(slopes, np.sqrt(each.variance)))
    return np.diag(scales) if (scales < 1).any() else None


def to_scale(
    dependents: list[DependentTrait], given: list[Given], random: list[RandomDesign], traits: list[str]
) -> list[DependentTrait]:
    """The dependencies that need a scale of their own: all of them, if the residual matrix is free to follow them.

    A diagonal residual matrix can follow only by vanishing, which a term with a level for each record allows.
    """
    residuals = given[len(random) :]
    if not dependents or all(each.is_unstructured for each in residuals):
        return dependents
    if not all(each.is_diagonal for each in residuals):
        return []
    first = dependents[0]
    names = some([f"'{traits[trait]}'" for trait in (*first.others, first.trait)])
    conflict = f"model.residual has no covariances, but the residuals of {names} must be correlated"
    for design, own in zip(random, given, strict=False):
        has_level_for_each_record = len(design.block.recorded_levels) >= design.block.effects[0].shape[0]
        if own.is_unstructured and has_level_for_each_record:
            raise InputError(
                f"{conflict}, since one is nearly a linear function of the others. The maximum would give all their "
                f"variance to '{design.name}'. Free the residual covariances, or leave out '{traits[first.trait]}'."
            )
    log.warning(f"{conflict}. That distorts the other estimates.")
    return []


def finest_known(given: list[Given], random: list[RandomDesign], scales: Array) -> float:
    """For known variances: the least variance of any combination of the standardized traits, if it is that small.

    It is sought in the residual plus each effect. Where both nearly vanish, the usual floor would alter their ratio.
    """
    residual = np.mean([each.values for each in given[len(random) :]], axis=0)
    finest = 1.0
    for design, own in zip(random, given, strict=False):
        for effect in range(len(design.effects)):
            selector = design.block.selector(effect, len(scales))
            total = residual + selector @ own.values @ selector.T
            least = float(np.linalg.eigvalsh(total / np.outer(scales, scales))[0])
            if EXACT < least < MOST_LEFT:
                finest = min(finest, max(least, FINEST))
    return finest
