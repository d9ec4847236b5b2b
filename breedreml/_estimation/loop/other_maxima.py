"""Look for a higher maximum than the one that the search reached.

With few records the likelihood can have several maxima. They differ in which term takes a share of the variance, or
in the sign of a correlation that has gone to 1, so at least one lies on the boundary. A search climbs only the nearest.
Small fits cost little, so one that ends on the boundary is tried again from starts that favour each term in turn, and
from the opposite correlations. A matrix of few factors has more starts, in data of any size: see
`other_loadings.py`.
"""

from collections.abc import Iterator

import numpy as np

from breedreml._estimation.covariances import ParameterSpace
from breedreml._estimation.loop.criteria import Settings
from breedreml._estimation.loop.likelihood import Likelihood
from breedreml._estimation.loop.maximize import Maximum, Search, maximize
from breedreml._estimation.loop.other_loadings import searches_among_loadings
from breedreml._runtime.arrays import Array
from breedreml._runtime.log import silenced

MOST_RECORDS = 200
FAVOURED = 3.0  # times a term's usual start
NEGLECTED = 0.1
# Near enough to a maximum to tell its height.
ROUGH = Settings(max_rounds=12, tolerance=3e-3, wants_only_height=True)
LEAST_GAIN = 5e-4


def _starts(space: ParameterSpace, best: Array) -> Iterator[Array]:
    usual = space.matrices(space.start)
    terms = [k for k in space.estimated if not space.covariances[k].is_residual]
    for favoured in terms:
        factors = {k: FAVOURED if k == favoured else NEGLECTED for k in terms}
        yield space.vector([np.diag(matrix.diagonal()) * factors.get(k, 1.0) for k, matrix in enumerate(usual)])
    if not all(element.is_variance for element in space.parameters):
        found = space.matrices(0.8 * best + 0.2 * space.start)
        for k in terms:
            found[k] = _with_opposite_correlations(found[k])
        yield space.vector(found)


def _with_opposite_correlations(matrix: Array) -> Array:
    """As nearly as a valid matrix can have them: the correlations of the inverse."""
    inverse = np.linalg.pinv(matrix, hermitian=True)
    scale = np.sqrt(matrix.diagonal() / np.where(inverse.diagonal() > 0, inverse.diagonal(), np.inf))
    return inverse * np.outer(scale, scale)


def is_worth_seeking(likelihood: Likelihood, best: Maximum) -> bool:
    if best.failure or not likelihood.engine.exact:
        return False
    is_small = likelihood.engine.model.records <= MOST_RECORDS
    return bool(best.loadings) or (is_small and best.space.on_boundary(best.vector))


def _searches(likelihood: Likelihood, best: Maximum) -> Iterator[Search]:
    space = best.space
    if best.loadings:
        yield from searches_among_loadings(best, likelihood.engine.model.observations)
    if likelihood.engine.model.records > MOST_RECORDS:
        return
    for start in _starts(space, best.vector):
        if space.margin(start) > 0:  # held elements can make it impossible
            yield Search(space, start)


def higher_point(likelihood: Likelihood, best: Maximum) -> Maximum | None:
    """A point near the highest other maximum, if one is found above `best`. This moves the engine."""
    highest, point = best.loglik + LEAST_GAIN, None
    for search in _searches(likelihood, best):
        with silenced():
            found = maximize(likelihood, search, ROUGH, check=False)
        if found.loglik > highest:
            highest, point = found.loglik, found
    return point
