"""The estimation loop, for every likelihood, engine and algorithm."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from breedreml._estimation import derivative_free, updates
from breedreml._estimation.boundary import Face, face
from breedreml._estimation.covariances import ParameterSpace
from breedreml._estimation.identifiability import identifiable, is_in_doubt
from breedreml._estimation.likelihood import FAR, Derivatives, Likelihood, regularized
from breedreml._estimation.w_transformation import expected_information
from breedreml._runtime.arrays import Array
from breedreml._runtime.errors import InputError
from breedreml._runtime.log import log

TOLERANCE = 1e-6
# Likelihood values alone locate a maximum only to about the square root of their rounding error.
DERIVATIVE_FREE_TOLERANCE = 1e-5
# A tiny variance can pass both criteria far from its maximum, so the step must also be under 0.01 standard errors.
ERRORS_PER_TOLERANCE = 1e4


@dataclass(frozen=True)
class Settings:
    algorithm: str = "ai"
    max_rounds: int = 200
    tolerance: float = TOLERANCE
    noise: float = 0.0  # the Monte Carlo error of the estimates, in standard errors


@dataclass(frozen=True)
class Round:
    """The estimates at the start of a round, and the two criteria there, in units of the traits' variances."""

    vector: Array
    loglik: float
    em_weight: float  # in the update that led here
    update_norm: float
    gradient_norm: float


@dataclass
class Search:
    """All that is needed to go on: a checkpoint holds this."""

    space: ParameterSpace
    vector: Array
    em_weight: float = 0.0
    pushed_out: int = 0  # rounds in a row whose Newton step the boundary limited
    rounds: list[Round] = field(default_factory=list)
    trail: list[tuple[Array, Derivatives]] = field(default_factory=list)


@dataclass(frozen=True)
class Maximum:
    space: ParameterSpace
    rounds: list[Round]
    derivatives: Derivatives
    face: Face
    failure: str | None

    @property
    def vector(self) -> Array:
        return self.rounds[-1].vector

    @property
    def loglik(self) -> float:
        return self.rounds[-1].loglik


def _curvature(likelihood: Likelihood, search: Search, algorithm: str) -> Array:
    average, whitened = search.trail[-1][1].information, search.trail[-1][1].expected
    if whitened is not None:
        return regularized(whitened)
    if algorithm in ("fisher", "newton"):
        expected = expected_information(likelihood.engine, search.space)
        if algorithm == "fisher":
            return updates.with_secants(search.trail, expected)
        return updates.convex(search.space, search.vector, 2 * average - expected, average)
    # Secants would magnify what the solver leaves of a sampled gradient.
    return updates.with_secants(search.trail) if algorithm == "ai" and likelihood.engine.exact else regularized(average)


def _proposals(
    likelihood: Likelihood, search: Search, algorithm: str, information: Array, step: Array
) -> Iterator[updates.Proposal]:
    space, vector, gradient = search.space, search.vector, search.trail[-1][1].gradient
    if algorithm == "derivative-free":
        yield derivative_free.search(likelihood, vector) - vector, 0.0
        return
    if algorithm == "em" and not space.on_boundary(vector):
        if search.pushed_out < 50:
            yield from updates.em_weighted(space, vector, gradient, information, (1.0,))
        elif search.em_weight == 1:
            log.warning(
                "The maximum lies on the boundary, which EM only creeps toward: "
                "average-information steps finish the fit."
            )
    yield from updates.proposals(space, vector, gradient, information, step, after_em=search.em_weight > 0)


def _failure(last: Round, space: ParameterSpace, step: Array, settings: Settings, stuck: bool) -> str:
    criteria = {"update": last.update_norm, "gradient": last.gradient_norm}
    failed = " and ".join(
        f"the {name} criterion is {value:.2g}" for name, value in criteria.items() if value >= settings.tolerance
    )
    failed = failed or "the update is still large beside its standard error"
    cause = "No step raised the likelihood" if stuck else f"The limit of {settings.max_rounds} rounds was reached"
    advice = "" if stuck else "raise estimation.max_iterations and go on with --resume, "
    return (
        f"{cause}, and {failed} (limit {settings.tolerance:.2g}). "
        f"Least settled is {space.describe(int(np.abs(step).argmax()))}. "
        f"To try: {advice}{'' if settings.algorithm == 'ai' else 'use algorithm: ai, '}"
        "start from single-trait estimates, or simplify that term (covariance: diagonal)."
    )


def _derivatives(likelihood: Likelihood, search: Search, algorithm: str) -> Derivatives:
    """A point may be far from the maximum at the start, or after a long step."""
    step = search.vector - search.trail[-1][0] if search.trail else None
    is_long = step is None or step @ search.trail[-1][1].information @ step > FAR * len(step)
    return likelihood.derivatives(may_be_far=algorithm == "ai" and bool(is_long))


def _start(likelihood: Likelihood, search: Search, algorithm: str, check: bool) -> tuple[float, Derivatives]:
    """Evaluate the first point. With `check`, first hold the parameters that the data cannot identify."""
    likelihood.space = search.space
    loglik = likelihood.value(search.vector)
    if loglik == -np.inf:
        raise InputError(
            "The equations are singular at the starting values. Check the variances given, "
            "and for near copies among the covariates."
        )
    derivatives = _derivatives(likelihood, search, algorithm)
    if check and is_in_doubt(likelihood.engine, search.space, derivatives.information):
        if not np.array_equal(search.vector, search.space.start):  # a rough start may lie on the boundary, or far out
            search.vector = search.space.start
            return _start(likelihood, search, algorithm, check)
        if (space := identifiable(likelihood.engine, search.space)) is not search.space:
            search.space, search.vector = space, space.start
            return _start(likelihood, search, algorithm, check=False)
    return loglik, derivatives


def maximize(
    likelihood: Likelihood,
    search: Search,
    settings: Settings,
    after_round: Callable[[Round, Search], None] = lambda finished, search: None,
    check: bool = True,
) -> Maximum:
    """Iterate from `search`, leaving the engine at the estimates. `after_round` may save the search."""
    loglik, derivatives = _start(likelihood, search, settings.algorithm, check and not search.rounds)
    space = search.space
    while True:
        search.trail = [*search.trail[-updates.SECANTS :], (search.vector, derivatives)]
        information = _curvature(likelihood, search, settings.algorithm)
        step, limited = updates.newton_step(space, search.vector, derivatives.gradient, information)
        local = face(space, search.vector, derivatives.gradient, derivatives.information)
        scale = np.sqrt(max(space.size, 1))
        norms = (np.linalg.norm(step) / scale, np.linalg.norm(local.covariance.diagonal() * local.gradient) / scale)
        finished = Round(search.vector, loglik, search.em_weight, *map(float, norms))
        rounds = [*search.rounds, finished]
        distance = float(np.sqrt(max(step @ information @ step, 0)))  # in standard errors
        is_settled = max(norms) < settings.tolerance and distance < ERRORS_PER_TOLERANCE * settings.tolerance
        converged = is_settled or distance < settings.noise / 5
        if converged or len(rounds) >= settings.max_rounds:
            after_round(finished, replace(search, trail=search.trail[:-1]))
            failure = None if converged else _failure(finished, space, step, settings, stuck=False)
            return Maximum(space, rounds, derivatives, local, failure)
        search.pushed_out = search.pushed_out + 1 if limited else 0
        slack = 1e-11 * likelihood.engine.model.observations + (1e-6 if limited else 0.0)  # rounding error
        for change, weight in _proposals(likelihood, search, settings.algorithm, information, step):
            value = likelihood.value(search.vector + change)
            if not value < loglik - slack:
                search.vector = search.vector + change
                search.em_weight = weight
                search.rounds = rounds
                loglik = value
                break
        else:
            likelihood.value(search.vector)
            after_round(finished, replace(search, trail=search.trail[:-1]))
            return Maximum(space, rounds, derivatives, local, _failure(finished, space, step, settings, stuck=True))
        after_round(finished, search)
        derivatives = _derivatives(likelihood, search, settings.algorithm)
