"""Estimate the (co)variances by the method asked for, on the engine that suits it, and solve at the estimates."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from breedreml._config.consistency import LIKELIHOOD_METHODS
from breedreml._config.schema import Estimation
from breedreml._estimation.engines.base import Engine
from breedreml._estimation.engines.choice import choose
from breedreml._estimation.engines.plans import Plan
from breedreml._estimation.engines.structure import EarlierOrder
from breedreml._estimation.families.latent_likelihood import UNSETTLED, LatentLikelihood
from breedreml._estimation.families.propagation import Propagation
from breedreml._estimation.loop import maximize as loop
from breedreml._estimation.loop.boundary import Face, face
from breedreml._estimation.loop.criteria import DERIVATIVE_FREE_TOLERANCE, TOLERANCE, Round, Settings
from breedreml._estimation.loop.early_rounds import after_early_rounds
from breedreml._estimation.loop.likelihood import Likelihood
from breedreml._estimation.loop.monte_carlo_error import monte_carlo_covariance
from breedreml._estimation.loop.other_maxima import higher_point, is_worth_seeking
from breedreml._estimation.loop.rough_start import rough_start
from breedreml._estimation.loop.unbounded import NO_MAXIMUM, is_unbounded
from breedreml._estimation.loop.w_transformation import expected_information
from breedreml._io.output.checkpoint import Checkpoint, Saved
from breedreml._model.analysis import Analysis
from breedreml._results.families.caveats import vanishing_residual
from breedreml._results.variances.caveats import warn_of_dependencies
from breedreml._results.variances.estimates import Estimates
from breedreml._results.variances.rounds import round_table
from breedreml._runtime.arrays import Array
from breedreml._runtime.errors import InputError
from breedreml._runtime.log import log, phase, progress
from breedreml._runtime.ranks import ALONE, NotNeeded, Ranks
from breedreml._workflow.stages.pair_correction import corrected_for_pairs
from breedreml._workflow.stages.planning import plan_for, request_for
from breedreml._workflow.stages.warm_start import earlier_effects

CHECKPOINT_SECONDS = 60
WORK_BETWEEN_SAVES = 50  # times as long as a save takes
ITERATIVE_KEYS = ("warm_start", "solver_tolerance", "max_solver_iterations", "samples")
MAX_ROUNDS = 200
MAX_EM_ROUNDS = 10_000
# The rounding error of an update is up to this, over the variance of a combination of nearly dependent traits.
UPDATE_ROUNDING = 2e-13


class Solved(NamedTuple):
    engine: Engine  # standing at the estimates, on the whole model
    loglik: float  # standardized


def _usable_settings(analysis: Analysis) -> Estimation:
    """The user's settings, less those that need the expected information where it would have no digits."""
    spec = analysis.parameters.estimation
    if analysis.model.finest == 1:
        return spec
    reason = "the expected information cannot be computed for nearly dependent traits"
    if spec.algorithm in ("fisher", "newton"):
        log.warning(f"estimation.algorithm: '{spec.algorithm}' is replaced by 'ai', because {reason}.")
        spec = spec.model_copy(update={"algorithm": "ai"})
    if spec.information != "average":
        log.warning(f"estimation.information: '{spec.information}' is replaced by 'average', because {reason}.")
        spec = spec.model_copy(update={"information": "average"})
    return spec


def _loop_settings(spec: Estimation, engine: Engine) -> Settings:
    tolerance = DERIVATIVE_FREE_TOLERANCE if spec.algorithm == "derivative-free" else TOLERANCE
    rounding = UPDATE_ROUNDING / engine.model.finest
    if not spec.tolerance and rounding > tolerance:
        log.info(f"  the limit of the criteria is {rounding:.1g}: nearly dependent traits leave no more digits")
        tolerance = rounding
    return Settings(
        algorithm=spec.algorithm,
        max_rounds=spec.max_iterations or (MAX_EM_ROUNDS if spec.algorithm == "em" else MAX_ROUNDS),
        tolerance=spec.tolerance or tolerance,
        noise=0.0 if engine.exact else spec.samples**-0.5,
    )


def _face_for_errors(spec: Estimation, engine: Engine, best: loop.Maximum) -> Face:
    """With the information that the user wants the standard errors from."""
    if spec.information == "average":
        return best.face
    information = expected_information(engine, best.space)
    if spec.information == "observed":
        information = 2 * best.derivatives.information - information
    return face(best.space, best.vector, best.derivatives.gradient, information, best.loadings)


@dataclass
class Fitting:
    """One estimation, with its checkpoints."""

    analysis: Analysis
    ranks: Ranks = ALONE
    checkpoint: Checkpoint | None = None
    saved: Saved | None = None  # the state to resume from
    plan: Plan | None = None  # for the main work, if that is settled already
    engine_name: str | None = None  # of the first engine, which did the main work
    flops_per_round: float | None = None
    likelihood: Likelihood | None = None
    engine: Engine | None = None
    _search: loop.Search | None = None
    _limit: float | None = None  # of the criteria, if the rounds end by reaching it
    _last_saved: float = 0.0
    _saving_seconds: float = 0.0  # how long that took
    _is_saved: bool = True  # whether `_search` was
    _order: EarlierOrder | None = None  # of the rounds' sparse equations

    @cached_property
    def propagation(self) -> Propagation | None:
        """The pseudo-records, if any trait is not Gaussian."""
        return Propagation(self.analysis.latent) if self.analysis.latent else None

    def _likelihood_on(self, engine: Engine) -> Likelihood:
        if self.propagation:
            return LatentLikelihood(engine, self.analysis.space, self.propagation)
        return Likelihood(engine, self.analysis.space)

    def _save(self) -> None:
        started = time.monotonic()
        if self.checkpoint:
            # During rounds the effects are those of the pruned model, which a resumed run builds again.
            effects = self.engine.effects_so_far() if self.engine else []
            self.checkpoint.save(self._search, effects)
        self._last_saved = time.monotonic()
        self._saving_seconds = self._last_saved - started
        self._is_saved = True

    def _keep(self, search: loop.Search) -> None:
        """Save a search, unless the rounds are so quick that saving each would slow them."""
        self._search = search
        self._is_saved = False
        if time.monotonic() - self._last_saved > min(WORK_BETWEEN_SAVES * self._saving_seconds, CHECKPOINT_SECONDS):
            self._save()

    def _save_if_due(self) -> None:
        if time.monotonic() - self._last_saved > CHECKPOINT_SECONDS:
            self._save()

    @contextmanager
    def _saving_if_stopped(self) -> Iterator[None]:
        """A signal may come in the middle of a long solve, whose progress is worth keeping. So is any unsaved round."""
        try:
            yield
        except BaseException as stop:
            is_signal = not isinstance(stop, Exception)
            if is_signal and self.engine and self.engine.iterates:
                self._save()
            raise
        finally:
            if not self._is_saved:
                self._save()

    def _give_head_start(self, engine: Engine) -> None:
        """From a checkpoint of the same equations, or else from an earlier run's results."""
        warm_start = self.analysis.parameters.estimation.warm_start
        saved_effects = self.saved.effects() if self.saved else []
        if saved_effects and engine.can_start_from(saved_effects):
            engine.start_from(saved_effects)
        elif warm_start and engine.whole is self.analysis.model:
            engine.start_with_groups(*earlier_effects(self.analysis, warm_start))

    def _start_engine(self, plan: Plan) -> Engine:
        self.engine = engine = plan.build()
        is_first = self.engine_name is None
        if is_first:
            self.engine_name = plan.name
            self.flops_per_round = plan.flops_per_round
            self._order = plan.order
        if engine.iterates:
            self._last_saved = time.monotonic()
            engine.after_iteration = self._save_if_due
            self._give_head_start(engine)
        elif is_first:
            for key in ITERATIVE_KEYS:
                if key in self.analysis.parameters.estimation.model_fields_set:
                    log.warning(f"estimation.{key} has no effect, because the solver is direct.")
        return engine

    def _show_share_done(self, rounds: list[Round]) -> None:
        """The number of rounds is not known, so the share is of the digits that the criteria have to gain."""
        criteria = [each.criterion for each in rounds]
        if self._limit and self._limit < criteria[0] < np.inf:
            share = np.log(criteria[0] / max(min(criteria), self._limit)) / np.log(criteria[0] / self._limit)
            progress("Estimation", min(share, 0.99), 1)

    def _after_round(self, finished: Round, search: loop.Search) -> None:
        self._keep(replace(search))
        self._show_share_done([*search.rounds, finished])
        number = len(search.rounds)
        if not search.rounds or search.rounds[-1] is not finished:  # the last round is not saved with the others
            number += 1
        if number > MAX_ROUNDS and number % 100:
            return
        is_restricted = self.analysis.parameters.estimation.method == "reml"
        loglik = finished.loglik + self.analysis.loglik_shift(is_restricted)
        shown = f"{loglik:.6f}" if np.isfinite(loglik) else "-"
        criteria = f"{finished.update_norm:10.1e} {finished.gradient_norm:10.1e}"
        log.info(f"{number:7d} {shown:>16} {finished.em_weight:10.3f} {criteria}")

    def _after_early_round(self, finished: Round, search: loop.Search) -> None:
        """Only the point is saved: a resumed run goes on with early rounds from there."""
        self._keep(loop.Search(search.space, search.vector))
        self._show_share_done([*search.rounds, finished])

    def _first_search(self, engine: Engine, plan: Plan, settings: Settings) -> loop.Search:
        search = loop.Search(self.analysis.space, self.analysis.space.start)
        if self.saved:
            search = self.saved.search(search)
        self._search = search
        if search.rounds:
            log.info(f"Resuming after round {len(search.rounds)}")
        elif plan.rough:
            return replace(search, vector=rough_start(plan.rough(engine.model), search.space, settings))
        elif plan.has_early_rounds:
            return after_early_rounds(engine, search, settings, plan.early_samples, self._after_early_round)
        return replace(search)  # the loop changes its own copy

    def _highest_maximum(self, likelihood: Likelihood, first: loop.Maximum, settings: Settings) -> loop.Maximum:
        """Go on from a higher point, if other starts find one. Either way the engine ends at the estimates."""
        point = higher_point(likelihood, first)
        if point is None:
            likelihood.return_to(first.vector)
            return first
        log.info("  another start leads higher, and the rounds go on from there")
        search = loop.Search(first.space, point.vector, rounds=first.rounds, loadings=point.loadings)
        best = loop.maximize(likelihood, search, settings, self._after_round, check=False)
        cause = "few factors" if best.loadings else "few records"
        log.warning(
            f"The likelihood has more than one maximum, as it can with {cause}. The highest found is reported, "
            f"and another lies {best.loglik - first.loglik:.2g} below it. Standard errors do not allow for that."
        )
        return best

    def _maximize(self, engine: Engine, plan: Plan) -> Estimates:
        analysis = self.analysis
        spec = _usable_settings(analysis)
        settings = _loop_settings(spec, engine)
        self._limit = None if settings.noise else settings.tolerance
        search = self._first_search(engine, plan, settings)
        if settings.noise:
            log.warning(
                f"The variances are approximate: Monte Carlo REML with {spec.samples} samples adds an error of about "
                f"{settings.noise:.2f} standard errors, or more in small data. "
                "The column mc_error has it for each estimate."
            )
        log.info(f"{'round':>7} {'log-likelihood':>16} {'EM weight':>10} {'update':>10} {'gradient':>10}")
        self.likelihood = self._likelihood_on(engine)
        best = loop.maximize(self.likelihood, search, settings, self._after_round)
        if isinstance(self.likelihood, LatentLikelihood):
            self.likelihood, best = corrected_for_pairs(analysis, self.likelihood, best, settings, self._after_round)
        elif is_worth_seeking(self.likelihood, best):
            best = self._highest_maximum(self.likelihood, best, settings)
        if isinstance(self.likelihood, LatentLikelihood) and (traits := self.likelihood.without_residual()):
            best = replace(best, failure=vanishing_residual(analysis, traits))
        elif is_unbounded(self.likelihood, best):
            if best.failure:
                best = replace(best, failure=NO_MAXIMUM)
            else:
                log.warning(NO_MAXIMUM)

        estimates = Estimates.at_maximum(analysis, best, _face_for_errors(spec, engine, best), settings.noise)
        if settings.noise:
            sampling = monte_carlo_covariance(engine, best, spec.samples, spec.seed)
            estimates = replace(estimates, monte_carlo_covariance=sampling)
        warn_of_dependencies(estimates)
        failure = estimates.failure or engine.failure
        return replace(estimates, failure=failure, tables={"iterations": round_table(analysis, best)})

    def estimate(self) -> Estimates:
        analysis = self.analysis
        method = analysis.parameters.estimation.method
        if method not in (*LIKELIHOOD_METHODS, "blup"):
            if self.ranks.rank > 0:
                raise NotNeeded
            from breedreml._workflow.stages.moments import moment_estimates  # most runs need none of them

            with phase("Estimation"):
                return moment_estimates(analysis, method)
        with phase("Analysis of the equations"):
            plan = self.plan or plan_for(analysis, self.ranks)
            engine = self._start_engine(plan)
        if not analysis.space.size:
            return Estimates.unconstrained(analysis, analysis.space.start)
        with phase("Estimation"), self._saving_if_stopped():
            return self._maximize(engine, plan)

    def _engine_for_whole_model(self) -> Engine:
        """The rounds leave out animals that carry no information, and a moment method has no engine at all."""
        if self.engine and self.engine.iterates:
            request = replace(request_for(self.analysis, False, self.ranks), solver="iterative")
        else:
            request = request_for(self.analysis, False)
            if self._order:
                request = replace(request, earlier=self._order.within(self.analysis.model))
        self.engine = self.likelihood = None  # frees the rounds' memory first
        plan, _ = choose(self.analysis.model, request)
        return self._start_engine(plan)

    def _evaluate(self, engine: Engine, matrices: list[Array]) -> float:
        if self.propagation is None:
            return engine.evaluate(matrices)
        if self.propagation.rounds:  # the estimation has left them settled
            return self.propagation.impose(engine, matrices)
        loglik = self.propagation.settle(engine, matrices)
        if loglik == -np.inf and self.propagation.rounds:
            raise InputError(UNSETTLED)
        return loglik

    def solve(self, estimates: Estimates) -> Solved:
        best = estimates.maximum
        matrices = best.space.model_matrices(best.vector) if best else estimates.matrices
        if self.engine is None or self.engine.whole is not self.analysis.model:
            self.engine = self._engine_for_whole_model()
        elif best and all(map(np.array_equal, self.engine.matrices, matrices)):
            return Solved(self.engine, best.loglik)
        with self._saving_if_stopped():
            loglik = self._evaluate(self.engine, matrices)
        if loglik == -np.inf:
            raise InputError(
                "The equations are singular at these variances. Check them, and for near copies among the covariates."
            )
        if self.engine.failure:
            self._save()
        return Solved(self.engine, best.loglik if best else loglik)
