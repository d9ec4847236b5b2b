"""Update rules: each proposes, in order of preference, where to go from the present estimates."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from breedreml._estimation.constrained_step import constrained_step
from breedreml._estimation.covariances import ParameterSpace
from breedreml._estimation.likelihood import Derivatives
from breedreml._runtime.arrays import Array

Proposal = tuple[Array, float]  # a step, and the EM weight in it

# EM's information can be a thousand times the average information, so the first weights are small.
EM_WEIGHTS = (0.001, 0.003, 0.01, 0.03, 0.1, 0.2, 0.4, 0.7, 1.0)
# Secants are trusted from steps of at most about this many standard errors.
SECANT_REACH = 3.0
SECANTS = 5


def _solve(information: Array, gradient: Array) -> Array:
    scale = information.diagonal() ** -0.5
    return scale * np.linalg.solve(information * np.outer(scale, scale), scale * gradient)


def regularized(information: Array) -> Array:
    """With few levels the average information can be singular though the model is identifiable."""
    diagonal = np.maximum(information.diagonal(), 0)
    return information + np.diag(1e-10 * diagonal + 1e-10 - np.minimum(information.diagonal(), 0))


def newton_step(space: ParameterSpace, vector: Array, gradient: Array, information: Array) -> tuple[Array, bool]:
    """The best step within the parameter space, and whether the boundary limited it."""
    step = _solve(information, gradient)
    if space.margin(vector + step) >= 0:
        return step, False
    return constrained_step(space, vector, gradient, information), True


def with_secants(trail: list[tuple[Array, Derivatives]]) -> Array:
    """The latest average information, corrected toward the observed by how the gradient has changed.

    Average information alone converges linearly, and slowly in small data sets. Along each recent
    step, what it missed of the true curvature is known, and a BFGS update puts that in.
    """
    average = regularized(trail[-1][1].information)
    information = average
    for (before, old), (after, new) in pairwise(trail):
        step = after - before
        expected = step @ average @ step
        change = old.gradient - new.gradient + (average - (old.information + new.information) / 2) @ step
        if 1e-13 < expected < SECANT_REACH**2 * len(step) and 0.05 * expected < step @ change < 20 * expected:
            pushed = information @ step
            information = (
                information - np.outer(pushed, pushed) / (step @ pushed) + np.outer(change, change) / (step @ change)
            )
    return information


def em_weighted(
    space: ParameterSpace, vector: Array, gradient: Array, information: Array, weights: tuple[float, ...]
) -> Iterator[Proposal]:
    """Jensen et al.'s (1997) steps that stay inside the space, by rising EM weight. Weight 1 is EM itself."""
    complete = space.em_information(vector)
    for weight in weights:
        step = _solve((1 - weight) * information + weight * complete, gradient)
        # A step that ends just inside leaves a variance too small for the next round to judge.
        if space.margin(vector + step * (1 if weight == 1 else 1.1)) >= 0:
            yield step, weight


def proposals(
    space: ParameterSpace, vector: Array, gradient: Array, information: Array, newton: Array, stay_inside: bool
) -> Iterator[Proposal]:
    """The Newton step, and then ever safer ones in case the likelihood falls."""
    if not stay_inside:
        yield newton, 0.0
    if space.on_boundary(vector):
        # EM can neither leave the boundary nor turn a null space, so shorter steps come first.
        yield from ((newton * share, 0.0) for share in (0.5, 0.2, 0.05))
    tried = np.inf if stay_inside else newton @ information @ newton
    for step, weight in em_weighted(space, vector, gradient, information, EM_WEIGHTS):
        length = step @ information @ step
        if length < 0.5 * tried or weight == 1:  # each try costs a factorization, so it must differ from the last
            tried = length
            yield step, weight
    yield from ((newton * 0.3**power, 0.0) for power in range(1, 12))
