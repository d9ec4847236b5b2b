"""Expectation propagation: Gaussian pseudo-records that stand in for categories, censored values and counts.

An observation of the latent value l becomes a pseudo-record z = l + noise, of variance d. That is the ordinary mixed
model with the residual R + diag(d) for each record, so residual covariances and missing traits need nothing more.
With a = Pz and p the diagonal of P, one factorization predicts every l without its own observation:

    m = z - a / p        v = 1 / p - d

The observation's probability Z under N(m, v) has a slope and a curvature in m (see `observations`). The pseudo-record
that gives l the same mean and variance as the observation does is

    z = m + slope / curvature        d = 1 / curvature - v

All are renewed at once, with the thresholds, until they settle. Then the log-likelihood is

    that of the pseudo-records + the sum of [log Z - log N(z; m, v + d)]

and its gradient in the variances is the Gaussian one with z and d held. Matching means and variances, where PQL and
Laplace's method expand about a mode, is what keeps a heritability right with one binary record an animal.
"""

from typing import NamedTuple

import numpy as np

from breedreml._estimation.engines.base import Engine
from breedreml._estimation.engines.iterative import IterativeEngine
from breedreml._estimation.families.anderson import Anderson
from breedreml._estimation.families.latent_model import LatentModel, LatentTrait
from breedreml._estimation.families.observations import LOG_ROOT_TWO_PI, Categories, Prediction
from breedreml._estimation.families.thresholds import ThresholdSlopes, threshold_slopes
from breedreml._runtime.arrays import Array
from breedreml._runtime.frozen import frozen

TOLERANCE = 1e-7  # of the root mean square mismatch
APPROXIMATE_TOLERANCE = 2e-5  # where the predictions are approximate themselves
ROUNDING = 1e-4  # a mismatch that stops falling below this is rounding error
MAX_ROUNDS = 80
PATIENCE = 4  # rounds without a new least mismatch
LEAST_STEP_SHARE = 0.25
# These bounds are on a trait's own scale. An observation that alone determines a fixed effect has no prediction, and
# one that the others make certain has no information.
MAX_PREDICTED_VARIANCE, LEAST_PREDICTED_VARIANCE = 1e5, 1e-9
MAX_NOISE, LEAST_NOISE = 1e8, 1e-10
NO_THRESHOLDS = np.empty(0)


class PseudoRecords(NamedTuple):
    """Of one trait, on its own scale."""

    values: Array  # z
    noise: Array  # d
    thresholds: Array

    @classmethod
    def matching(cls, trait: LatentTrait, predicted: Prediction, thresholds: Array) -> "PseudoRecords":
        evidence = trait.observations.evidence(predicted, thresholds)
        noise = 1 / np.maximum(evidence.curvature, 1e-300) - predicted.variance
        noise = np.clip(noise, LEAST_NOISE, MAX_NOISE)
        return cls(predicted.mean + evidence.slope * (predicted.variance + noise), noise, thresholds)

    def as_vector(self) -> Array:
        """With 1 / (1 + d) for d, which is bounded, and nearly linear in what the record tells."""
        return np.concatenate([self.values, 1 / (1 + self.noise), self.thresholds])

    def from_vector(self, vector: Array) -> "PseudoRecords":
        """As many as these, from what `as_vector` gives."""
        values, shares, thresholds = np.split(vector, [len(self.values), 2 * len(self.values)])
        with np.errstate(divide="ignore"):
            return PseudoRecords(values, 1 / shares - 1, thresholds)

    def moved_to(self, vector: Array) -> "PseudoRecords":
        """Those of the vector where they are plausible beside these, and these elsewhere."""
        values, noise, thresholds = self.from_vector(vector)
        is_plausible = (noise > self.noise / 10) & (noise < self.noise * 10)
        if not (np.diff(thresholds) > np.diff(self.thresholds) / 2).all():
            thresholds = self.thresholds
        values = np.where(is_plausible, values, self.values)
        return PseudoRecords(values, np.where(is_plausible, noise, self.noise), thresholds)


@frozen
class TraitRound:
    """What one factorization showed of one trait, on its own scale."""

    used: PseudoRecords
    renewed: PseudoRecords
    predicted: Prediction
    slopes: ThresholdSlopes | None  # None with fewer than two thresholds
    correction: float  # from the pseudo-records' log-likelihood to the observations'
    mismatch: float  # a sum of squares, which is zero once the pseudo-records have settled

    def weights(self) -> Array:
        """For the elements of `PseudoRecords.as_vector`, so that each counts by its effect on the fit."""
        observations = len(self.used.values)
        precisions = 1 / (self.predicted.variance + self.used.noise)
        by_threshold = np.full(len(self.used.thresholds), np.sqrt(observations))
        return np.concatenate([np.sqrt(precisions), np.ones(observations), by_threshold])


def _first_pseudo_records(trait: LatentTrait) -> PseudoRecords:
    thresholds = trait.observations.thresholds if isinstance(trait.observations, Categories) else NO_THRESHOLDS
    return PseudoRecords.matching(trait, Prediction(trait.first_means, np.ones(len(trait.records))), thresholds)


def _thresholds_at(trait: LatentTrait, pseudo: PseudoRecords, unit: float) -> Array:
    observations = trait.observations
    if isinstance(observations, Categories) and observations.are_known:
        return observations.thresholds / unit
    return pseudo.thresholds


def _trait_round(engine: Engine, trait: LatentTrait, pseudo: PseudoRecords, unit: float) -> TraitRound:
    """The engine stands at these pseudo-records, and has found its traces."""
    projected = unit * engine.solution.projected[trait.records, trait.trait, 0]
    precisions = unit**2 * engine.record_projections[trait.records, trait.trait, trait.trait]
    precisions = np.maximum(precisions, 1 / (pseudo.noise + MAX_PREDICTED_VARIANCE))
    variances = np.maximum(1 / precisions - pseudo.noise, LEAST_PREDICTED_VARIANCE)
    predicted = Prediction(pseudo.values - projected / precisions, variances)

    thresholds = _thresholds_at(trait, pseudo, unit)
    evidence = trait.observations.evidence(predicted, thresholds)
    log_densities = np.log(precisions) / 2 - projected**2 / precisions / 2 - LOG_ROOT_TWO_PI - np.log(unit)
    correction = float((evidence.log_probability - log_densities).sum())
    if engine.restricted and trait.has_categories:  # the fixed effects' prior is flat on the trait's own scale
        correction -= engine.model.fitted[:, trait.trait].sum() * np.log(unit)
    # Large counts are more precise than the scale, and are judged by their own precision.
    size = np.maximum(precisions, 1)
    mismatch = ((evidence.slope - projected) ** 2 / size + ((evidence.curvature - precisions) / size) ** 2).sum()

    slopes = None
    new_thresholds = thresholds
    if isinstance(trait.observations, Categories) and len(thresholds) > 1:
        slopes = threshold_slopes(engine, trait, unit, predicted, thresholds)
        if not trait.observations.are_known:
            new_thresholds = slopes.stepped(thresholds)
            mismatch += len(trait.records) * ((new_thresholds - thresholds) ** 2).mean()
    return TraitRound(
        used=pseudo._replace(thresholds=thresholds),
        renewed=PseudoRecords.matching(trait, predicted, new_thresholds),
        predicted=predicted,
        slopes=slopes,
        correction=correction,
        mismatch=float(mismatch),
    )


class Propagation:
    """The pseudo-records of one model. They outlast a change of the variances, and of the engine.

    Everywhere, `matrices` are those of the random terms and the residual classes.
    """

    rounds: list[TraitRound]  # by latent trait, from the last factorization
    traces: list[Array]  # the engine's at that factorization, by covariance matrix

    def __init__(self, latent: LatentModel) -> None:
        self.latent = latent
        self.rounds = []
        self.is_settled = False
        self._observations = max(sum(len(trait.records) for trait in latent.traits), 1)
        self._next = [_first_pseudo_records(trait) for trait in latent.traits]
        self._anderson = Anderson()
        self._step_share = 1.0

    @property
    def mismatch(self) -> float:
        """A sum of squares. The error of the log-likelihood is of that order."""
        return sum(each.mismatch for each in self.rounds)

    def _evaluate(self, engine: Engine, matrices: list[Array], pseudo_records: list[PseudoRecords]) -> float:
        engine.response = engine.model.response.copy()
        engine.noise = np.zeros(engine.response.shape)
        for trait, pseudo in zip(self.latent.traits, pseudo_records, strict=True):
            unit = trait.unit(matrices)
            engine.response[trait.records, trait.trait] = unit * pseudo.values - trait.offsets
            engine.noise[trait.records, trait.trait] = unit**2 * pseudo.noise
        return engine.evaluate(self.latent.with_priors(matrices))

    def impose(self, engine: Engine, matrices: list[Array]) -> float:
        """Bring another engine to the last pseudo-records. Returns their own log-likelihood."""
        return self._evaluate(engine, matrices, [each.used for each in self.rounds])

    def _round(self, engine: Engine, matrices: list[Array]) -> float:
        loglik = self._evaluate(engine, matrices, self._next)
        if loglik == -np.inf:
            return loglik
        if isinstance(engine, IterativeEngine):
            engine.approximate_record_projections()
        else:
            self.traces = self.latent.without_priors(engine.traces(solves_follow=True))
        pairs = zip(self.latent.traits, self._next, strict=True)
        self.rounds = [_trait_round(engine, trait, pseudo, trait.unit(matrices)) for trait, pseudo in pairs]
        return loglik + sum(each.correction for each in self.rounds)

    def _mixed(self) -> list[PseudoRecords]:
        targets = []
        for each in self.rounds:
            used = each.used.as_vector()
            targets.append(each.used.from_vector(used + self._step_share * (each.renewed.as_vector() - used)))
        mixed = self._anderson.next_point(
            np.concatenate([each.used.as_vector() for each in self.rounds]),
            np.concatenate([target.as_vector() for target in targets]),
            np.concatenate([each.weights() for each in self.rounds]),
        )
        pieces = np.split(mixed, np.cumsum([len(target.as_vector()) for target in targets])[:-1])
        return [target.moved_to(piece) for target, piece in zip(targets, pieces, strict=True)]

    def settle(self, engine: Engine, matrices: list[Array], tolerance: float = TOLERANCE) -> float:
        """Renew the pseudo-records at these variances, and return the log-likelihood; -inf if they do not settle."""
        start = self._next
        if not engine.exact:
            tolerance = max(tolerance, APPROXIMATE_TOLERANCE)
        self._anderson.function_changed()
        least, idle_rounds = np.inf, 0
        for _ in range(MAX_ROUNDS):
            loglik = self._round(engine, matrices)
            if loglik == -np.inf or not np.isfinite(self.mismatch):
                break
            if engine.failure:  # which the run reports
                return loglik
            error = np.sqrt(self.mismatch / self._observations)
            idle_rounds = 0 if error < least else idle_rounds + 1
            least = min(least, error)
            if error > ROUNDING and (error > 2 * least or idle_rounds >= PATIENCE):
                # Strongly tied observations each make the same correction, and together they overshoot.
                self._step_share = max(self._step_share / 2, LEAST_STEP_SHARE)
                self._anderson = Anderson()
                least, idle_rounds = error, 0
            self._next = self._mixed()
            self.is_settled = error < TOLERANCE or (error < ROUNDING and idle_rounds >= PATIENCE)
            if self.is_settled or error < tolerance:
                return loglik
        self._next = start
        self._anderson = Anderson()
        self.is_settled = False
        return -np.inf
