"""Starting values that are well inside the parameter space."""

from dataclasses import replace

import numpy as np

from breedreml._estimation.covariances import Covariance, floored
from breedreml._estimation.mixed_model import MixedModel
from breedreml._runtime.arrays import Array
from breedreml._runtime.errors import InputError

# Starting variances beyond these shares of their trait's variance are of no use.
LARGEST_PLAUSIBLE, LEAST_PLAUSIBLE_RESIDUAL = 10.0, 0.02
LEAST_EIGENVALUE = 1e-3


def automatic(model: MixedModel, correlations: Array) -> list[Array]:
    """Share out each trait's unit variance, with the correlations of the least-squares residuals.

    Average-information steps overshoot from above and fall short from below, so shares err on the low side.
    """
    random_share = 0.3 if len(model.blocks) == 1 else 0.5
    matrices = []
    for block in model.blocks:
        same_effect = block.effect_of[:, None] == block.effect_of
        overlap = np.sum([np.diff(effect.indptr) > 0 for effect in block.effects], axis=0).max()
        share = random_share / len(model.blocks) / max(overlap, 1)
        matrices.append(share * same_effect * correlations[np.ix_(block.trait_of, block.trait_of)])
    return matrices + [(1 - random_share) * correlations] * len(model.class_sizes)


def is_wild(covariance: Covariance) -> bool:
    variances = covariance.values.diagonal()[covariance.free.diagonal()]
    return bool(
        (variances > LARGEST_PLAUSIBLE).any()
        or (covariance.is_residual and (variances < LEAST_PLAUSIBLE_RESIDUAL).any())
    )


def made_definite(covariance: Covariance) -> Covariance:
    """Move the free elements until the matrix is clear of the boundary."""
    if not covariance.free.any():
        return covariance
    live = np.ix_(covariance.live, covariance.live)
    free, given = covariance.free[live], covariance.values[live]
    target = min(LEAST_EIGENVALUE, given.diagonal()[~free.diagonal()].min(initial=np.inf) / 10)
    matrix = given
    for attempt in range(600):
        if np.linalg.eigvalsh(matrix)[0] > max(target / 2, 2 * covariance.floor):
            values = covariance.values.copy()
            values[live] = matrix
            return replace(covariance, values=values)
        target /= 1 + (attempt % 50 == 49)
        matrix = np.where(free, floored(matrix, target), given)
        matrix += np.diag(free.diagonal() * matrix.diagonal()) * 0.05 * (attempt > 5)
    raise InputError(
        f"The elements held in the covariance matrix of '{covariance.name}' leave no positive definite matrix."
    )
