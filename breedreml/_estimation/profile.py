"""Profile likelihoods of any smooth function of the (co)variances.

The maximum of the likelihood less a penalty on the function's distance from a target lies exactly on
the profile, wherever it ends up. So the ordinary loop traces the profile, with no constraint to meet.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from breedreml._estimation.likelihood import Derivatives, Likelihood
from breedreml._estimation.maximize import Maximum, Search, Settings, maximize
from breedreml._runtime.arrays import Array

# The value and gradient of the function, at a vector of parameters.
Function = Callable[[Array], tuple[float, Array]]

STEP = 0.5  # in the root of the deviance, which is about a standard error
MAX_POINTS = 30
STIFFNESS = 25.0


@dataclass(frozen=True)
class Profile:
    values: Array
    logliks: Array
    lower: float  # NaN if the likelihood never falls far enough
    upper: float


class _Penalized(Likelihood):
    def __init__(self, plain: Likelihood, function: Function, target: float, stiffness: float) -> None:
        super().__init__(plain.engine, plain.space)
        self.function, self.target, self.stiffness = function, target, stiffness

    def value(self, vector: Array) -> float:
        self.reached, self.slope = self.function(vector)
        self.plain = super().value(vector)
        penalized = self.plain - self.stiffness * (self.reached - self.target) ** 2 / 2
        return penalized if np.isfinite(penalized) else -np.inf

    def derivatives(self, may_be_far: bool = False) -> Derivatives:
        plain = super().derivatives()
        pull = self.stiffness * self.slope
        return Derivatives(
            plain.gradient - pull * (self.reached - self.target), plain.information + np.outer(pull, self.slope)
        )


def _one_side(
    likelihood: Likelihood, best: Maximum, function: Function, stride: float, cutoff: float
) -> tuple[list[tuple[float, float]], float]:
    """Points as (value, root of the deviance), and where that root passes the cutoff."""
    points = [(function(best.vector)[0], 0.0)]
    vector = best.vector

    def visit(target: float, width: float) -> tuple[float, float] | None:
        nonlocal vector
        penalized = _Penalized(likelihood, function, target, STIFFNESS / width**2)
        found = maximize(penalized, Search(best.space, vector), Settings(max_rounds=60, tolerance=1e-5), check=False)
        vector = found.vector
        return (
            None if found.failure else (penalized.reached, float(np.sqrt(max(2 * (best.loglik - penalized.plain), 0))))
        )

    for _ in range(MAX_POINTS):
        if (point := visit(points[-1][0] + stride, stride)) is None:
            break
        moved, rise = point[0] - points[-1][0], point[1] - points[-1][1]
        if abs(moved) < 1e-3 * abs(stride):  # the edge of the parameter space
            return points, points[-1][0]
        points.append(point)
        if point[1] > cutoff:
            inside, outside = points[-2:]
            for _ in range(3):
                guess = np.interp(cutoff, [inside[1], outside[1]], [inside[0], outside[0]])
                if point := visit(float(guess), moved / 10):
                    points.append(point)
                    inside, outside = (inside, point) if point[1] > cutoff else (point, outside)
            return points, float(np.interp(cutoff, [inside[1], outside[1]], [inside[0], outside[0]]))
        stride = moved * min(STEP / max(rise, 1e-9), 3)
    return points, np.nan


def profile(likelihood: Likelihood, best: Maximum, function: Function, cutoff: float) -> Profile:
    """`cutoff` is the root of the deviance at the limits: 1.96 for 95%."""
    likelihood.space = best.space
    slope = function(best.vector)[1]
    spread = float(np.sqrt(slope @ np.linalg.pinv(best.derivatives.information, hermitian=True) @ slope))
    (below, lower), (above, upper) = (
        _one_side(likelihood, best, function, sign * STEP * spread, cutoff) for sign in (-1, 1)
    )
    values, roots = np.array(sorted({*below, *above})).T
    return Profile(values, best.loglik - roots**2 / 2, lower, upper)
