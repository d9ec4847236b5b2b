"""Early rounds, which need not be exact: they only bring the search to where one exact round can end it.

An exact round is a factor, and an inverse that costs twice as much. Here both are in single precision, which halves
them. Far from the maximum the inverse is left out too, and the traces come from responses y drawn from the model:

    tr(P V_a) = the expectation of y'P V_a P y

With s responses, that moves a step by about 1 / sqrt(s) standard errors for each parameter. The draws are seeded, so
runs repeat. No reported figure comes from these rounds.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from breedreml._estimation.covariances import ParameterSpace
from breedreml._estimation.engines.base import Engine
from breedreml._estimation.loop.arbitrary_splits import settled
from breedreml._estimation.loop.criteria import Round, Settings
from breedreml._estimation.loop.identifiability import is_nearly_singular, with_unseen_covariances
from breedreml._estimation.loop.likelihood import FAR, Derivatives, Likelihood, regularized, solve_information
from breedreml._estimation.loop.maximize import Search, maximize
from breedreml._estimation.simulation import squares_of
from breedreml._runtime.arrays import Array
from breedreml._runtime.errors import count
from breedreml._runtime.log import log

MAX_ROUNDS = 50
BATCH_ELEMENTS = 2**21  # equations x responses that are solved together
# A sampled step is taken if it is this many times as long as its own error.
LEAST_SIGNAL = 3.0
# The log-likelihood's rounding error, for each equation. It is generous: refusing a good step costs several factors.
ROUNDING = 5e-5
# R inverse enters the equations. With an eigenvalue of R below this, it would swamp their other digits.
LEAST_RESIDUAL = 1e-3
# A step that falls to there from above this is taken to be too long, and a shorter one is tried.
AMPLE_RESIDUAL = 0.05
# Over a shorter step, in the traits' variances, much of the change in a single-precision gradient is rounding.
SHORTEST_SECANT = 3e-4


class _NeedsExactRounds(Exception):
    """Single precision cannot serve where the search now stands."""


class _NeedsSpace(Exception):
    """Single precision can serve, once the search knows what the data cannot see."""

    def __init__(self, space: ParameterSpace) -> None:
        self.space = space


class EarlyLikelihood(Likelihood):
    """For an engine in single precision. With no `samples`, the traces always come from the inverse."""

    def __init__(self, engine: Engine, space: ParameterSpace, samples: int) -> None:
        super().__init__(engine, space)
        self.samples = samples
        self.rng = np.random.default_rng(0)
        self.is_first = True
        self.least_residual = 0.0  # eigenvalue, at the last point that was evaluated

    @property
    def imprecision(self) -> float:
        return ROUNDING * self.engine.model.equations

    @property
    def may_be_rough(self) -> bool:
        """No early round needs its own information afterwards."""
        return not self.space.has_basis

    def value(self, vector: Array) -> float:
        residuals = self.space.model_matrices(vector)[len(self.engine.model.blocks) :]
        least = min(np.linalg.eigvalsh(residual)[0] for residual in residuals)
        if least < LEAST_RESIDUAL:
            if self.least_residual > AMPLE_RESIDUAL:
                return -np.inf
            raise _NeedsExactRounds
        self.least_residual = least
        loglik = super().value(vector)
        if not np.isfinite(loglik):
            raise _NeedsExactRounds
        return loglik

    def sampled_traces(self) -> Array:
        """An unbiased estimate of tr(P V_a)."""
        engine, model = self.engine, self.engine.model
        at_once = max(BATCH_ELEMENTS // max(model.equations, model.response.size), 1)
        total = np.zeros(self.space.size)
        for done in range(0, self.samples, at_once):
            solution = engine.solve(engine.simulated(self.rng, min(at_once, self.samples - done)))
            squares = squares_of(model, solution.projected, solution.scores, len(engine.residuals))
            total += self._by_parameter(squares)
        return total / self.samples

    def derivatives(self, may_be_far: bool = False) -> Derivatives:
        forms = self._forms(self.engine.solution)
        if self.is_first and not self.space.dependencies and is_nearly_singular(self.space, forms.information):
            space = with_unseen_covariances(self.space, forms.information)
            raise _NeedsExactRounds if space is None else _NeedsSpace(space)
        self.is_first = False
        if may_be_far and self.samples:
            traces = self.sampled_traces()
            gradient = (forms.quadratics - traces) / 2
            distance = gradient @ solve_information(regularized(forms.information), gradient) / self.space.size
            if distance > min(LEAST_SIGNAL**2 / self.samples, FAR):
                return Derivatives(gradient, forms.information, self._whitened(forms, traces), is_sampled=True)
            may_be_far = False
        return self._from_forms(forms, may_be_far)


def after_early_rounds(
    engine: Engine, search: Search, settings: Settings, samples: int, after_round: Callable[[Round, Search], None]
) -> Search:
    """The search from which the exact rounds go on. It is as far as the early ones came, even if they gave up."""
    if settings.max_rounds < MAX_ROUNDS:  # the user's limit counts every round from the start
        return replace(search)
    early = replace(search)
    limits = replace(settings, max_rounds=MAX_ROUNDS, is_rough=True)
    engine.use_precision(np.float32)
    try:
        found = maximize(EarlyLikelihood(engine, search.space, samples), early, limits, after_round, check=False)
    except _NeedsSpace as need:
        knowing = replace(search, space=need.space, vector=settled(need.space, search.vector))
        return after_early_rounds(engine, knowing, settings, samples, after_round)
    except _NeedsExactRounds:
        rounds, vector, loadings = early.rounds, early.vector, early.loadings
    else:
        rounds, loadings = found.rounds, found.loadings
        # Loadings must stay in step with the vector.
        vector = found.vector if found.failure or loadings else found.vector + found.step
    finally:
        engine.use_precision(np.float64)
    if rounds:
        log.info(f"Starting values from {count(len(rounds), 'round')} in single precision; those below are exact")
    trail = [
        visit
        for visit in early.trail
        if not visit.derivatives.is_sampled and np.abs(visit.vector - vector).max() > SHORTEST_SECANT
    ]
    return Search(search.space, vector, trail=trail, loadings=loadings)
