"""Profile likelihoods of any smooth function f of the (co)variances, such as a heritability.

The profile at a value c is the highest log-likelihood among the parameters with f = c. The maximum of

    log L - stiffness (f - target)^2 / 2

lies exactly on the profile, at whatever value of f it ends up. So the ordinary loop traces the profile, with no
constraint to meet. The confidence limits are where the root of the deviance, sqrt(2 (best log L - log L)), reaches the
normal quantile. That root is nearly linear in f, so a few points and interpolation find them.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from breedreml._estimation.loop.criteria import Settings
from breedreml._estimation.loop.likelihood import Derivatives, Likelihood
from breedreml._estimation.loop.maximize import Maximum, Search, maximize
from breedreml._runtime.arrays import Array
from breedreml._runtime.frozen import frozen

# The value and gradient of the function, at a vector of parameters.
Function = Callable[[Array], tuple[float, Array]]

STEP = 0.5  # in the root of the deviance, which is about a standard error
MAX_POINTS = 30
STIFFNESS = 25.0


@frozen
class Profile:
    """Points on a profile likelihood, and the confidence limits."""

    values: Array  # of the function, ascending
    logliks: Array  # the profile log-likelihood at each value
    lower: float  # NaN if the likelihood never falls far enough
    upper: float


class _Point(NamedTuple):
    value: float  # of the function
    root_deviance: float


class _Penalized(Likelihood):
    """The log-likelihood less the penalty. `reached` and `plain` are f and log L at the last vector evaluated."""

    def __init__(self, plain: Likelihood, function: Function, target: float, stiffness: float) -> None:
        super().__init__(plain.engine, plain.space)
        self.function, self.target, self.stiffness = function, target, stiffness

    def value(self, vector: Array) -> float:
        self.reached, self.slope = self.function(vector)
        self.plain = super().value(vector)
        penalized = self.plain - self.stiffness * (self.reached - self.target) ** 2 / 2
        return penalized if np.isfinite(penalized) else -np.inf

    @property
    def may_be_rough(self) -> bool:
        return False

    def derivatives(self, may_be_far: bool = False) -> Derivatives:
        plain = super().derivatives()
        pull = self.stiffness * self.slope
        gradient = plain.gradient - pull * (self.reached - self.target)
        return Derivatives(gradient, plain.information + np.outer(pull, self.slope))


def _crossing(inside: _Point, outside: _Point, cutoff: float) -> float:
    """The value between two points at which the root of the deviance is `cutoff`, by linear interpolation."""
    return float(np.interp(cutoff, [inside.root_deviance, outside.root_deviance], [inside.value, outside.value]))


def _one_side(
    likelihood: Likelihood, best: Maximum, function: Function, stride: float, cutoff: float
) -> tuple[list[_Point], float]:
    """Walk from the maximum in the direction of `stride`. Returns the points visited and the limit, or NaN for none."""
    estimate, _ = function(best.vector)
    points = [_Point(estimate, 0.0)]
    vector, loadings = best.vector, best.loadings

    def visit(target: float, width: float) -> _Point | None:
        """A point of the profile that is near `target`, on the scale of `width`. None if the fit fails."""
        nonlocal vector, loadings
        penalized = _Penalized(likelihood, function, target, STIFFNESS / width**2)
        search = Search(best.space, vector, loadings=loadings)
        found = maximize(penalized, search, Settings(max_rounds=60, tolerance=1e-5), check=False)
        vector, loadings = found.vector, found.loadings
        if found.failure:
            return None
        deviance = max(2 * (best.loglik - penalized.plain), 0)
        return _Point(penalized.reached, float(np.sqrt(deviance)))

    def refined_limit(inside: _Point, outside: _Point) -> float:
        """Narrow the bracket around the cutoff, keeping the points visited."""
        width = (outside.value - inside.value) / 10
        for _ in range(3):
            point = visit(_crossing(inside, outside, cutoff), width)
            if point is None:
                continue
            points.append(point)
            if point.root_deviance > cutoff:
                outside = point
            else:
                inside = point
        return _crossing(inside, outside, cutoff)

    for _ in range(MAX_POINTS):
        last = points[-1]
        point = visit(last.value + stride, stride)
        if point is None:
            break
        moved = point.value - last.value
        if abs(moved) < 1e-3 * abs(stride):  # the edge of the parameter space
            return points, last.value
        points.append(point)
        if point.root_deviance > cutoff:
            limit = refined_limit(last, point)
            return points, limit
        rise = point.root_deviance - last.root_deviance
        stride = moved * min(STEP / max(rise, 1e-9), 3)
    return points, np.nan


def profile(likelihood: Likelihood, best: Maximum, function: Function, cutoff: float) -> Profile:
    """The profile of `function` on both sides of the maximum `best`. It leaves the engine away from the maximum.

    `cutoff` is the root of the deviance at the limits: 1.96 for 95%.
    """
    likelihood.space = best.space
    _, slope = function(best.vector)
    covariance = np.linalg.pinv(best.derivatives.information, hermitian=True)
    standard_error = float(np.sqrt(slope @ covariance @ slope))
    below, lower = _one_side(likelihood, best, function, -STEP * standard_error, cutoff)
    above, upper = _one_side(likelihood, best, function, STEP * standard_error, cutoff)
    values, root_deviances = np.array(sorted({*below, *above})).T
    return Profile(values, best.loglik - root_deviances**2 / 2, lower, upper)
