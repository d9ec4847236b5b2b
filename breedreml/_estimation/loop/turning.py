"""The information that the average lacks where a matrix has too few factors.

The observed information is 2 AI - E, for the expected information E. Where a factor turns toward variance that the
structure leaves out, the data exceed the model, and AI falls short of the observed in dozens of directions at once.
That is too many for secants to mend. But in balanced data the shortfall is a fixed share of the loadings' bending:
half the factors' reliability. So only that one share is fitted to how the gradient has changed.
"""

from itertools import pairwise

import numpy as np

from breedreml._estimation.covariances import ParameterSpace
from breedreml._estimation.loadings import AllLoadings
from breedreml._estimation.loop.likelihood import regularized
from breedreml._estimation.loop.updates import Visit
from breedreml._runtime.arrays import Array

LARGEST_SHARE = 0.5
STEPS_USED = 3


def _share(trail: list[Visit], own: slice, jacobian: Array, bending: Array, metric: Array) -> float:
    """By least squares over the latest steps. `bending` is by element, and `metric` by parameter of the loadings."""
    explained = total = 0.0
    for (before, old), (after, new) in pairwise(trail[-STEPS_USED - 1 :]):
        move = after - before
        missed = old.gradient - new.gradient - (old.information @ move + new.information @ move) / 2
        bent = bending @ move[own] @ jacobian
        explained += missed[own] @ jacobian @ metric @ bent
        total += bent @ metric @ bent
    return float(np.clip(explained / total, 0, LARGEST_SHARE)) if total > 0 else 0.0


def with_turning(space: ParameterSpace, trail: list[Visit], point: AllLoadings) -> Array:
    """The latest average information, with that shortfall made up for each matrix that has loadings."""
    latest = trail[-1].derivatives
    information = latest.information.copy()
    for k, loadings in point.items():
        own, jacobian = space.slices[k], loadings.jacobian() * loadings.is_moving
        values, vectors = np.linalg.eigh(loadings.bending(latest.gradient[own]))
        upward = np.linalg.pinv(jacobian, rcond=1e-4).T @ vectors * np.sqrt(np.maximum(values, 0))
        bending = upward @ upward.T
        metric = np.linalg.pinv(regularized(jacobian.T @ information[own, own] @ jacobian), hermitian=True)
        information[own, own] += _share(trail, own, jacobian, bending, metric) * bending
    return information
