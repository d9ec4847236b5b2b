"""The estimation loop, for every likelihood, engine and algorithm.

A round takes the gradient g and an information matrix H, and finds the Newton step H^-1 g within the parameter space.
If the likelihood falls there, ever safer steps are tried (see `updates`). `criteria` says when the loop ends.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from breedreml._estimation.covariances import ParameterSpace
from breedreml._estimation.loadings import AllLoadings
from breedreml._estimation.loop import derivative_free, updates
from breedreml._estimation.loop.arbitrary_splits import level_gradient, settled
from breedreml._estimation.loop.boundary import Face, face, nullities
from breedreml._estimation.loop.criteria import (
    ERRORS_PER_TOLERANCE,
    NEAR,
    Algorithm,
    Round,
    Settings,
    can_hand_over,
    has_converged,
    in_standard_errors,
    is_wandering,
    next_criterion,
    warn_of_unmet_criteria,
    why_unfinished,
)
from breedreml._estimation.loop.identifiability import identifiable, is_in_doubt
from breedreml._estimation.loop.likelihood import FAR, Derivatives, Likelihood, regularized
from breedreml._estimation.loop.starting_loadings import starting_loadings
from breedreml._estimation.loop.structured_step import StructuredModel, placed, shorter_steps
from breedreml._estimation.loop.turning import with_turning
from breedreml._estimation.loop.w_transformation import expected_information
from breedreml._runtime.arrays import Array
from breedreml._runtime.errors import InputError
from breedreml._runtime.frozen import frozen
from breedreml._runtime.log import log

# After this many rounds in a row that press on the boundary, EM hands over to the average information.
EM_PATIENCE = 50
# The curvature lent to the directions that the data cannot see, as a share of a typical one.
UNSEEN_CURVATURE = 1e-5
# The curvature by loadings is a small difference of large terms, so it needs fresher information.
NEAR_WITH_LOADINGS = 0.02


@dataclass
class Search:
    """All that is needed to go on: a checkpoint holds this."""

    space: ParameterSpace
    vector: Array
    em_weight: float = 0.0
    pushed_out: int = 0  # rounds in a row whose Newton step the boundary limited
    rounds: list[Round] = field(default_factory=list)
    trail: list[updates.Visit] = field(default_factory=list)  # the latest points, for the secants
    loadings: AllLoadings = field(default_factory=dict)  # if there are none yet, they are found from the vector


@frozen
class Maximum:
    space: ParameterSpace
    rounds: list[Round]
    derivatives: Derivatives
    face: Face
    loadings: AllLoadings
    failure: str | None  # why this is not a maximum after all, and what to try
    step: Array  # the update that was not taken

    @property
    def vector(self) -> Array:
        return self.rounds[-1].vector

    @property
    def loglik(self) -> float:
        return self.rounds[-1].loglik


def _curvature(likelihood: Likelihood, search: Search, algorithm: Algorithm) -> Array:
    """The information matrix that the algorithm steps by."""
    latest = search.trail[-1].derivatives
    if latest.expected is not None:
        return regularized(latest.expected)
    if algorithm == "fisher":
        return updates.with_secants(search.trail, expected_information(likelihood.engine, search.space))
    if algorithm == "newton":
        observed = 2 * latest.information - expected_information(likelihood.engine, search.space)
        return updates.convex(search.space, search.vector, observed, latest.information)
    # Secants would magnify what the solver leaves of a sampled gradient.
    if algorithm == "ai" and likelihood.engine.exact:
        base = with_turning(search.space, search.trail, search.loadings) if search.loadings else None
        return updates.with_secants(search.trail, base)
    return regularized(latest.information)


def _made_invertible(space: ParameterSpace, information: Array) -> Array:
    """With a little curvature along the unseen directions, a step takes them only where the boundary requires it."""
    if not space.open_dependencies:
        return information
    lent = UNSEEN_CURVATURE * information.diagonal().mean()
    return space.seen(space.seen(information).T) + lent * space.unseen @ space.unseen.T


def _newton(search: Search, gradient: Array, information: Array) -> tuple[updates.Proposal, bool]:
    """The best step within the parameter space, and whether the boundary limited it."""
    if search.loadings:
        return StructuredModel(search.space, search.vector, search.loadings, gradient, information).newton_step()
    step, is_limited = updates.newton_step(search.space, search.vector, gradient, information)
    return updates.Proposal(step, 0.0), is_limited


def _has_settled_on_boundary(likelihood: Likelihood, search: Search, settings: Settings) -> bool:
    """Whether the last step kept every matrix's rank, in a search that steps by secants."""
    space, latest = search.space, search.trail[-1].derivatives
    uses_secants = settings.algorithm == "ai" and likelihood.engine.exact and latest.expected is None
    if not uses_secants or len(search.trail) < 2 or search.loadings or space.open_dependencies:
        return False
    now = nullities(space, search.vector)
    return any(now) and now == nullities(space, search.trail[-2].vector)


def _proposals(
    likelihood: Likelihood, search: Search, algorithm: Algorithm, information: Array, newton: updates.Proposal
) -> Iterator[updates.Proposal]:
    space = search.space
    vector = search.vector
    gradient = search.trail[-1].derivatives.gradient
    if search.loadings:
        yield newton
        yield from shorter_steps(space, vector, search.loadings, gradient, information)
        return
    if algorithm == "derivative-free":
        yield updates.Proposal(derivative_free.search(likelihood, vector) - vector, 0.0)
        return
    if algorithm == "em" and not space.on_boundary(vector):
        if search.pushed_out < EM_PATIENCE:
            yield from updates.em_weighted(space, vector, gradient, information, (1.0,))
        elif search.em_weight == 1:
            log.warning(
                "The maximum lies on the boundary, which EM only creeps toward: "
                "average-information steps finish the fit."
            )
    yield from updates.proposals(space, vector, gradient, information, newton.step, after_em=search.em_weight > 0)


def _cheapest_derivatives(likelihood: Likelihood, search: Search, settings: Settings) -> Derivatives:
    """At the present point, which may be far from the maximum at the start, or after a long step."""
    algorithm = settings.algorithm
    may_be_far = True
    wants_rough = algorithm == "ai" and likelihood.may_be_rough and not search.space.open_dependencies
    if settings.wants_only_height and wants_rough:
        return likelihood.roughly()
    if search.trail:
        previous = search.trail[-1]
        step = search.vector - previous.vector
        squared_length = float(step @ previous.derivatives.information @ step)
        may_be_far = squared_length > FAR * len(step)
        is_near = squared_length < (NEAR_WITH_LOADINGS if search.loadings else NEAR) ** 2 * len(step)
        # The last round needs its own information, and would have to factor again for it.
        may_be_last = not settings.is_rough and (
            not search.rounds or next_criterion(search.rounds) < 2 * settings.tolerance
        )
        if algorithm == "ai" and is_near and not may_be_last and likelihood.may_be_rough:
            return likelihood.roughly(previous.derivatives.information)
        if wants_rough and not may_be_last and not may_be_far:
            return likelihood.roughly()
    return likelihood.derivatives(may_be_far=may_be_far and algorithm == "ai")


def _derivatives(likelihood: Likelihood, search: Search, settings: Settings) -> Derivatives:
    found = _cheapest_derivatives(likelihood, search, settings)
    return replace(found, gradient=level_gradient(search.space, search.vector, found.gradient))


def _value(likelihood: Likelihood, space: ParameterSpace, vector: Array) -> float:
    likelihood.space = space
    loglik = likelihood.value(vector)
    if loglik == -np.inf:
        raise InputError(
            "The equations are singular at the starting values. Check the variances given, "
            "and for near copies among the covariates."
        )
    return loglik


def _start(likelihood: Likelihood, search: Search, settings: Settings, check: bool) -> tuple[float, Derivatives]:
    """Evaluate the first point. With `check`, find out what the data cannot identify, and put it in the search."""
    whole = likelihood.space
    if search.space.structures and not search.loadings:
        search.loadings = starting_loadings(search.space, search.vector)
        search.vector = placed(search.space, search.vector, search.loadings)
    loglik = _value(likelihood, search.space, search.vector)
    derivatives = _derivatives(likelihood, search, settings)
    if not check:
        return loglik, derivatives
    # A checkpoint says which elements are held, but not why.
    has_holds = search.space.parameters != whole.parameters
    if not has_holds and not is_in_doubt(likelihood.engine, search.space, derivatives.information):
        return loglik, derivatives

    # A rough or resumed search may stand on the boundary, which would hide some of the information.
    stands_at_start = not has_holds and np.array_equal(search.vector, whole.start)
    if not stands_at_start:
        _value(likelihood, whole, whole.start)
    space = identifiable(likelihood.over(whole))
    if space.parameters != search.space.parameters:
        search.vector = space.start
        search.rounds = []
        search.trail = []
        search.loadings = {}
    search.space = space
    if not search.rounds:
        search.vector = settled(space, search.vector)
    has_moved = space.parameters != whole.parameters or not np.array_equal(search.vector, whole.start)
    # Only a sampled gradient depends on which directions are unseen.
    if stands_at_start and not has_moved and likelihood.engine.exact:
        likelihood.space = space
        return loglik, derivatives
    return _start(likelihood, search, settings, check=False)


def _round(search: Search, loglik: float, step: Array, local: Face) -> Round:
    """Both criteria are root mean squares over the parameters."""
    scale = np.sqrt(max(search.space.size, 1))
    update_norm = np.linalg.norm(search.space.seen(step)) / scale
    gradient_norm = np.linalg.norm(local.covariance.diagonal() * local.gradient) / scale
    if search.space.open_dependencies and search.space.on_boundary(search.vector):
        # A split can run almost along the boundary. H^-1 is huge that way, and says nothing of how far is left to go.
        gradient_norm = min(gradient_norm, update_norm)
    return Round(search.vector, loglik, search.em_weight, float(update_norm), float(gradient_norm))


def _rounding(likelihood: Likelihood, is_limited: bool, is_close: bool) -> float:
    """How far the log-likelihood may seem to fall by rounding error alone.

    A singular matrix costs it digits. Close to the maximum the gradient is then the better guide.
    """
    model = likelihood.engine.model
    by_observation = max(1e-11, 1e-15 / model.finest)
    at_boundary = 0.0
    if is_limited:
        at_boundary = 1e-5 if is_close else 1e-6
    return by_observation * model.observations + at_boundary + likelihood.imprecision


def _advance(
    likelihood: Likelihood, search: Search, proposals: Iterator[updates.Proposal], least: float
) -> float | None:
    """Move to the first proposal whose log-likelihood is not below `least`, and return that. None if there is none."""
    for proposal in proposals:
        vector = settled(search.space, search.vector + proposal.step)
        loglik = likelihood.value(vector)
        if not loglik < least:  # written so, it accepts the NaN of an engine that finds no determinants
            search.vector = vector
            search.em_weight = proposal.em_weight
            search.loadings = proposal.loadings or {}
            return loglik
    return None


def maximize(
    likelihood: Likelihood,
    search: Search,
    settings: Settings,
    after_round: Callable[[Round, Search], None] = lambda finished, search: None,
    check: bool = True,
) -> Maximum:
    """Iterate from `search`, leaving the engine at the estimates. `after_round` may save the search.

    With `check`, the parameters of `likelihood.space` are first checked for what the data cannot identify.
    """
    loglik, derivatives = _start(likelihood, search, settings, check)
    space = search.space
    while True:
        search.trail = [*search.trail[-updates.SECANTS :], updates.Visit(search.vector, derivatives)]
        information = _made_invertible(space, _curvature(likelihood, search, settings.algorithm))
        newton, is_limited = _newton(search, derivatives.gradient, information)
        if is_limited and _has_settled_on_boundary(likelihood, search, settings):
            newton = updates.Proposal(updates.step_along_boundary(space, search.trail, newton.step), 0.0)
        step = newton.step
        local = face(space, search.vector, derivatives.gradient, derivatives.information, search.loadings)
        finished = _round(search, loglik, step, local)
        rounds = [*search.rounds, finished]
        failure = None
        if has_converged(finished, step, information, settings) and likelihood.is_settled:
            break
        if settings.is_rough and can_hand_over(rounds, step, information, settings):
            break
        if len(rounds) >= settings.max_rounds:
            failure = why_unfinished(likelihood, finished, step, settings, is_stuck=False)
            break

        search.pushed_out = search.pushed_out + 1 if is_limited else 0
        proposals = _proposals(likelihood, search, settings.algorithm, information, newton)
        distance = in_standard_errors(step, information)
        is_close = distance < ERRORS_PER_TOLERANCE * settings.tolerance
        # Sampled traces can go on calling for a factor that has vanished, though no step gains by it.
        is_close_at_its_rank = bool(search.loadings) and local.distance < ERRORS_PER_TOLERANCE * settings.tolerance
        if ((is_close and is_limited) or is_close_at_its_rank) and is_wandering(rounds, settings):
            proposals = iter(())
        reached = _advance(likelihood, search, proposals, least=loglik - _rounding(likelihood, is_limited, is_close))
        if reached is None:
            likelihood.value(search.vector)
            if is_close:
                warn_of_unmet_criteria("Rounding error", distance)
            elif is_close_at_its_rank:
                warn_of_unmet_criteria("A factor that has vanished", local.distance)
            else:
                failure = why_unfinished(likelihood, finished, step, settings, is_stuck=True)
            break
        loglik = reached
        search.rounds = rounds
        after_round(finished, search)
        derivatives = _derivatives(likelihood, search, settings)

    # Standard errors need the information at the estimates themselves.
    if derivatives.is_rough and not settings.is_rough and not settings.wants_only_height:
        derivatives = Derivatives(derivatives.gradient, likelihood.average_information(likelihood.engine.solution))
        local = face(space, search.vector, derivatives.gradient, derivatives.information, search.loadings)
    # A resumed search repeats the last round, so what is saved leaves it out.
    after_round(finished, replace(search, trail=search.trail[:-1]))
    return Maximum(space, rounds, derivatives, local, search.loadings, failure, step)
