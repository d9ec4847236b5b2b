"""What one observation says of its latent value l: that it lies in an interval, or that exp(l) is the mean of a count.

If the rest of the data predict l ~ N(m, v), the observation has the probability

    Z = the integral of P(observation | l) N(l; m, v) dl

The slope and curvature of log Z in m give the mean and variance of l once the observation is known, and that is all
that expectation propagation needs. Every array here has a value for each observation.
"""

from typing import NamedTuple

import numpy as np
import scipy  # which loads scipy.special at its first use

from breedreml._runtime.arrays import Array
from breedreml._runtime.frozen import frozen

LOG_ROOT_TWO_PI = 0.5 * float(np.log(2 * np.pi))
QUADRATURE_NODES = 32
MAX_MODE_STEPS = 100


class Prediction(NamedTuple):
    """The distribution of each latent value, given all the data but its own observation."""

    mean: Array
    variance: Array


class Evidence(NamedTuple):
    log_probability: Array  # log Z
    slope: Array  # of log Z in the mean
    curvature: Array  # minus its second derivative


class End(NamedTuple):
    """One end of each interval. Both arrays are zero where the end is infinite."""

    density: Array  # of the prediction there, divided by Z
    fall: Array  # how fast that density falls as the end moves up


class Interval(NamedTuple):
    """An interval under a prediction."""

    log_probability: Array
    lower: End
    upper: End

    @classmethod
    def between(cls, lower: Array, upper: Array, predicted: Prediction) -> "Interval":
        spread = np.sqrt(predicted.variance)
        low, high = (lower - predicted.mean) / spread, (upper - predicted.mean) / spread
        # An interval above the mean is mirrored, so that its probability is not a difference of numbers near 1.
        is_above = low > 0
        larger = scipy.special.log_ndtr(np.where(is_above, -low, high))
        smaller = scipy.special.log_ndtr(np.where(is_above, -high, low))
        log_probability = larger + np.log(-np.expm1(smaller - larger))

        def end(standardized: Array) -> End:
            density = np.exp(-(standardized**2) / 2 - LOG_ROOT_TWO_PI - log_probability) / spread
            return End(density, density * np.where(np.isfinite(standardized), standardized, 0) / spread)

        return cls(log_probability, end(low), end(high))

    def evidence(self) -> Evidence:
        slope = self.lower.density - self.upper.density
        return Evidence(self.log_probability, slope, slope**2 + self.upper.fall - self.lower.fall)


@frozen
class Categories:
    """Ordered categories, which thresholds cut from the latent scale. The first threshold is 0."""

    codes: Array  # the index of each observation's category
    thresholds: Array  # the known ones, at a residual variance of 1; or else a start, at a total variance of 1
    are_known: bool

    def ends(self, thresholds: Array) -> tuple[Array, Array]:
        """The lower and the upper end of each observation's category."""
        edges = np.concatenate([[-np.inf], thresholds, [np.inf]])
        return edges[self.codes], edges[self.codes + 1]

    def interval(self, predicted: Prediction, thresholds: Array) -> Interval:
        return Interval.between(*self.ends(thresholds), predicted)

    def evidence(self, predicted: Prediction, thresholds: Array) -> Evidence:
        return self.interval(predicted, thresholds).evidence()


@frozen
class Censored:
    """Values that are known only to be at least their limits."""

    limits: Array

    def evidence(self, predicted: Prediction, thresholds: Array) -> Evidence:
        return Interval.between(self.limits, np.full(len(self.limits), np.inf), predicted).evidence()


@frozen
class Counts:
    """Poisson counts with the mean exp(l)."""

    counts: Array

    def _mode(self, predicted: Prediction) -> Array:
        """Of l given the count. The slope is concave, so Newton's steps from above never overshoot."""
        mode = np.maximum(np.log(self.counts + 0.5), np.minimum(predicted.mean, 30))
        for _ in range(MAX_MODE_STEPS):
            rate = np.exp(mode)
            step = (self.counts - rate - (mode - predicted.mean) / predicted.variance) / (rate + 1 / predicted.variance)
            mode += step
            if np.abs(step).max(initial=0) < 1e-10:
                break
        return mode

    def evidence(self, predicted: Prediction, thresholds: Array) -> Evidence:
        """By Gauss-Hermite quadrature about the mode."""
        mean, variance = predicted
        mode = self._mode(predicted)
        rate = np.exp(mode)
        width = (rate + 1 / variance) ** -0.5
        mass, first, second = np.zeros((3, len(mode)))
        for node, weight in zip(*np.polynomial.hermite_e.hermegauss(QUADRATURE_NODES), strict=True):
            distance = width * node
            # The log-density's linear and quadratic terms are those of the quadrature's own weight.
            remainder = np.expm1(np.minimum(distance, 300)) - distance - distance**2 / 2
            share = weight * np.exp(-rate * remainder)
            mass += share
            first += share * distance
            second += share * distance**2
        shift = first / mass
        posterior_variance = second / mass - shift**2
        at_mode = (
            self.counts * mode - rate - scipy.special.gammaln(self.counts + 1) - (mode - mean) ** 2 / (2 * variance)
        )
        return Evidence(
            log_probability=at_mode + np.log(mass * width / np.sqrt(variance)) - LOG_ROOT_TWO_PI,
            slope=(mode + shift - mean) / variance,
            curvature=(variance - posterior_variance) / variance**2,
        )


Observations = Categories | Censored | Counts
