"""Update rules: each proposes, in order of preference, where to go from the present estimates.

Every step is H^-1 g, for the gradient g and some information matrix H. The average information is fast, but can
overshoot. The information of the complete data gives the EM update, which is slow but never lowers the likelihood.
Jensen et al. (1997) mix the two, with a rising weight on EM, until the likelihood rises.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from breedreml._estimation.covariances import ParameterSpace, floored, null_space_changes, root
from breedreml._estimation.loadings import AllLoadings
from breedreml._estimation.loop.boundary import nullities, pressure
from breedreml._estimation.loop.constrained_step import constrained_step
from breedreml._estimation.loop.likelihood import Derivatives, regularized, solve_information
from breedreml._runtime.arrays import Array
from breedreml._runtime.threads import blas_threads_for

# EM's information can be a thousand times the average information, so the first weights are small.
EM_WEIGHTS = (0.001, 0.003, 0.01, 0.03, 0.1, 0.2, 0.4, 0.7, 1.0)
# Secants are trusted from steps of at most about this many standard errors.
SECANT_REACH = 3.0
SECANTS = 6
# Nor are they trusted from where the information differed from the latest by more than this share.
SECANT_DRIFT = 0.25
# The rest of the pressure keeps a step on the boundary.
PRESSURE_TAKEN_OFF = 0.9
CLEARLY_LONGER = 1.2
LEAST_CURVATURE = 1e-12


class Proposal(NamedTuple):
    step: Array
    em_weight: float
    loadings: AllLoadings | None = None  # where the step ends, if any matrix has a structure


class Visit(NamedTuple):
    """A point that the search has stood at."""

    vector: Array
    derivatives: Derivatives


def newton_step(space: ParameterSpace, vector: Array, gradient: Array, information: Array) -> tuple[Array, bool]:
    """The best step within the parameter space, and whether the boundary limited it."""
    step = solve_information(information, gradient)
    if space.margin(vector + step) >= 0:
        return step, False
    return constrained_step(space, vector, gradient, information), True


def _factored(information: Array) -> tuple[Array, Array, Array]:
    """The information made positive definite, a root L of it, and L^-1. Cholesky's root is much the quickest."""
    if not len(information):
        return information, information, information
    with blas_threads_for(0):
        lower, failure = lapack.dpotrf(information, lower=True)
        back, _ = lapack.dtrtri(lower, lower=True)
    if not failure and np.vdot(back, back) < 1 / LEAST_CURVATURE:  # the trace of the inverse
        return information, lower, back
    lower = root(information, LEAST_CURVATURE)
    return lower @ lower.T, lower, np.linalg.inv(lower)


def with_secants(trail: list[Visit], base: Array | None = None, bending: Array | None = None) -> Array:
    """An information matrix, the latest average by default, corrected by how the gradient has changed.

    Average and expected information alone converge linearly, and slowly in small data sets. Along each
    recent step the true curvature is known. The correction is the symmetric matrix that best explains
    what was missed along all of them, by least squares, in coordinates where the information is I.

    `bending` is curvature that the gradients do not show, and is added to both sides.
    """
    latest = trail[-1]
    average = latest.derivatives.information
    bending = np.zeros(average.shape) if bending is None else bending
    information, lower, back = _factored(regularized((average if base is None else base) + bending))
    steps = []
    misses = []
    for (before, old), (after, new) in pairwise(trail):
        if old.is_sampled or new.is_sampled:
            continue
        move = after - before
        # The fall in the gradient, had the average information been the latest all along the way.
        by_average, by_old = average @ move, old.information @ move
        fall = old.gradient - new.gradient + by_average - (by_old + new.information @ move) / 2
        step = lower.T @ move
        change = back @ (fall + bending @ move)
        is_within_reach = 1e-13 < step @ step < SECANT_REACH**2 * len(step)
        # A change far larger than the step can explain is rounding error, which a singular residual magnifies.
        is_plausible = change @ change < 50 * step @ step
        # Near a singular matrix the information changes within one standard error, and a secant then tells of the past.
        drift = back @ (by_old - by_average)
        is_current = drift @ drift < SECANT_DRIFT**2 * step @ step
        if is_within_reach and is_plausible and is_current:
            remoteness = np.linalg.norm(lower.T @ (before - latest.vector))
            weight = 1 / np.linalg.norm(step) / (1 + SECANT_REACH * remoteness)
            steps.append(weight * step)
            misses.append(weight * (change - step))
    if not steps:
        return information

    # The correction lies within the few directions that these span.
    span, _ = np.linalg.qr(np.transpose(steps + misses))
    in_span, missed = np.array(steps) @ span, np.array(misses) @ span
    # The correction C solves C S + S C = M + M', for S = steps' steps and M = misses' steps. That is diagonal along
    # S's eigenvectors. A small ridge leaves C at zero in the directions that no step has explored.
    spread, axes = np.linalg.eigh(in_span.T @ in_span)
    evidence = axes.T @ missed.T @ in_span @ axes
    correction = axes @ ((evidence + evidence.T) / (spread[:, None] + spread + 1e-3)) @ axes.T
    values, vectors = np.linalg.eigh(correction)
    # A few secants are not trusted to change any curvature more than tenfold.
    directions = lower @ (span @ vectors)
    return information + (directions * np.clip(values, -0.9, 9)) @ directions.T


def step_along_boundary(space: ParameterSpace, trail: list[Visit], plain: Array) -> Array:
    """For a search that has settled on the boundary: a longer Newton step than the `plain` one, or else that one.

    As a null space turns, the likelihood can curve upward, and only the boundary's own curvature makes a maximum. A
    positive definite information then gives steps that are several times too short. So most of the gradient's pressure
    is taken off, and the curvature that it caused is put in the information, where secants can cancel it. Along the
    boundary that is the same quadratic model. It does not hold where a rank changes.
    """
    vector, derivatives = trail[-1]
    now = nullities(space, vector)
    if nullities(space, vector + plain) != now:
        return plain
    pressed = pressure(space, vector, derivatives.gradient)
    information = with_secants(trail, bending=PRESSURE_TAKEN_OFF * pressed.curvature)
    step, _ = newton_step(space, vector, derivatives.gradient + PRESSURE_TAKEN_OFF * pressed.resistance, information)
    average = derivatives.information
    is_longer = step @ average @ step > CLEARLY_LONGER**2 * plain @ average @ plain
    return step if is_longer and nullities(space, vector + step) == now else plain


def convex(space: ParameterSpace, vector: Array, observed: Array, average: Array) -> Array:
    """The observed information, made positive definite with the least harm to a step along the boundary.

    `observed` and `average` are parameters x parameters. Curvature across the boundary does not alter such a step,
    so it is added first.
    """
    across = [
        null_space_changes(covariance.split(matrix).null, *places)
        for covariance, matrix, places in zip(space.covariances, space.matrices(vector), space.elements, strict=True)
    ]
    normals = scipy.linalg.block_diag(*across)
    stiff = normals @ normals.T @ average @ normals @ normals.T
    lower = root(regularized(average + stiff), LEAST_CURVATURE)
    back = np.linalg.inv(lower)
    return lower @ floored(back @ (observed + stiff) @ back.T, 0.1) @ lower.T


def em_weighted(
    space: ParameterSpace, vector: Array, gradient: Array, information: Array, weights: tuple[float, ...]
) -> Iterator[Proposal]:
    """Jensen et al.'s (1997) steps that stay inside the space, by rising EM weight. Weight 1 is EM itself."""
    complete = space.em_information(vector)
    for weight in weights:
        step = solve_information((1 - weight) * information + weight * complete, gradient)
        # A step that ends just inside leaves a variance too small for the next round to judge.
        reach = 1 if weight == 1 else 1.1
        if space.margin(vector + reach * step) >= 0:
            yield Proposal(step, weight)


def proposals(
    space: ParameterSpace, vector: Array, gradient: Array, information: Array, newton: Array, after_em: bool
) -> Iterator[Proposal]:
    """The Newton step, and then ever safer ones in case the likelihood falls."""
    yield Proposal(newton, 0.0)
    if after_em or space.on_boundary(vector):
        # EM creeps near the boundary, and on it can neither leave nor turn a null space.
        for share in (0.5, 0.2, 0.05):
            yield Proposal(newton * share, 0.0)
    last_length = newton @ information @ newton
    for proposal in em_weighted(space, vector, gradient, information, EM_WEIGHTS):
        length = proposal.step @ information @ proposal.step
        # Each try costs a factorization, so it must differ from the last.
        if length < 0.5 * last_length or proposal.em_weight == 1:
            last_length = length
            yield proposal
    for power in range(1, 12):
        yield Proposal(newton * 0.3**power, 0.0)
