"""When a search ends, and what is said of one that falls short.

It has converged by the two criteria of Jensen et al. (1997): the norm of the update, and the norm of the gradient
weighted by the diagonal of the inverse information. The update must also be small beside its standard error.
"""

from typing import Literal

import numpy as np

from breedreml._estimation.loop.likelihood import Likelihood
from breedreml._runtime.arrays import Array
from breedreml._runtime.frozen import frozen
from breedreml._runtime.log import log

Algorithm = Literal["ai", "em", "fisher", "newton", "derivative-free"]

TOLERANCE = 1e-6
# Likelihood values alone locate a maximum only to about the square root of their rounding error.
DERIVATIVE_FREE_TOLERANCE = 1e-5
# A tiny variance can pass both criteria far from its maximum, so the step must also be under 0.01 standard errors.
ERRORS_PER_TOLERANCE = 1e4
# After a step of less than this many standard errors for each parameter, the information has hardly changed.
NEAR = 0.1
# A rough search whose criteria keep more than this share in a round has met its rounding error.
STALLED = 0.9
# A search whose log-likelihood has gained less than this in so many rounds is only following rounding error.
WANDERING_GAIN, WANDERING_ROUNDS = 1e-6, 20


@frozen
class Settings:
    algorithm: Algorithm = "ai"
    max_rounds: int = 200
    tolerance: float = TOLERANCE
    noise: float = 0.0  # the Monte Carlo error of the estimates, in standard errors
    is_rough: bool = False  # exact rounds follow, so the search ends when its next step should meet the criteria
    wants_only_height: bool = False  # of the maximum, so no round needs its exact information


@frozen
class Round:
    """The estimates at the start of a round, and the two criteria there, in units of the traits' variances."""

    vector: Array
    loglik: float
    em_weight: float  # in the update that led here
    update_norm: float
    gradient_norm: float

    @property
    def criterion(self) -> float:
        return max(self.update_norm, self.gradient_norm)


def in_standard_errors(step: Array, information: Array) -> float:
    return float(np.sqrt(max(step @ information @ step, 0)))


def next_criterion(rounds: list[Round]) -> float:
    """A forecast for the round to come, if the last gain is repeated."""
    if len(rounds) < 2:
        return rounds[-1].criterion
    earlier, last = rounds[-2].criterion, rounds[-1].criterion
    return last * last / earlier if last < earlier else last


def has_converged(last: Round, step: Array, information: Array, settings: Settings) -> bool:
    standard_errors = in_standard_errors(step, information)
    if standard_errors < settings.noise / 5:
        return True
    meets_criteria = last.criterion < settings.tolerance
    return meets_criteria and standard_errors < ERRORS_PER_TOLERANCE * settings.tolerance


def can_hand_over(rounds: list[Round], step: Array, information: Array, settings: Settings) -> bool:
    """Whether a rough search has done what it can: its next step should meet the criteria, or it has stalled."""
    if in_standard_errors(step, information) > NEAR * np.sqrt(len(step)):
        return False
    has_stalled = len(rounds) > 1 and rounds[-1].criterion > STALLED * rounds[-2].criterion
    return has_stalled or next_criterion(rounds) < settings.tolerance / 2


def is_wandering(rounds: list[Round], settings: Settings) -> bool:
    """Steps that lose no more than rounding error are taken, so they could go on for ever. EM is merely slow."""
    if settings.algorithm == "em" or len(rounds) <= WANDERING_ROUNDS:
        return False
    return rounds[-1].loglik - rounds[-1 - WANDERING_ROUNDS].loglik < WANDERING_GAIN


def _advice(likelihood: Likelihood, unsettled: int, settings: Settings, is_stuck: bool) -> list[str]:
    """Only what can be done in this job."""
    space = likelihood.space
    covariance = space.covariances[space.parameters[unsettled].matrix]
    advice = []
    if not is_stuck:
        advice.append("raise estimation.max_iterations and go on with --resume")
    if settings.algorithm != "ai":
        advice.append("use algorithm: ai")
    if not likelihood.engine.exact:
        advice.append("raise estimation.samples")
    elif is_stuck and settings.tolerance < TOLERANCE:
        advice.append("raise estimation.tolerance, which may be finer than the arithmetic")
    if likelihood.engine.model.traits > 1:
        advice.append("start from single-trait estimates")
    else:
        advice.append("give other starting values under 'variance'")
    if covariance.structure:
        advice.append(f"give '{covariance.name}' fewer factors, or another rank")
    elif np.tril(covariance.free, -1).any():
        advice.append(f"simplify '{covariance.name}' (covariance: diagonal)")
    elif not covariance.is_residual and len(likelihood.engine.model.blocks) > 1:
        advice.append(f"leave out '{covariance.name}'")
    return advice


def why_unfinished(likelihood: Likelihood, last: Round, step: Array, settings: Settings, is_stuck: bool) -> str:
    cause = "No step raised the likelihood" if is_stuck else f"The limit of {settings.max_rounds} rounds was reached"
    criteria = {"update": last.update_norm, "gradient": last.gradient_norm}
    unmet = [f"the {name} criterion is {value:.2g}" for name, value in criteria.items() if value >= settings.tolerance]
    state = " and ".join(unmet) or "the update is still large beside its standard error"
    unsettled = int(np.abs(step).argmax())
    least_settled = likelihood.space.describe(likelihood.space.parameters[unsettled])
    advice = ", or ".join(_advice(likelihood, unsettled, settings, is_stuck))
    return f"{cause}, and {state} (limit {settings.tolerance:.2g}). Least settled is {least_settled}. To try: {advice}."


def warn_of_unmet_criteria(cause: str, distance: float) -> None:
    log.warning(
        f"{cause} keeps the criteria from being met. No step raises the likelihood, and the "
        f"estimates are within {distance:.1g} standard errors of its maximum."
    )
