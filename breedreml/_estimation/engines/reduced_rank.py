"""The traces of a block of reduced rank, from equations that have only k unknowns a level.

With S = LL' and T the matrix of tr(P dV/dS_ij), the derivative of log|C| by L is 2 T L, and the selected inverse gives
that exactly. It is all that the gradient by L needs, so it alone decides where the maximum is.

The rest of T lies among the combinations of components that have no variance, and so no equations. It tells the search
how the likelihood bends as L turns toward them, and without it the rounds are slow. A few responses drawn from the
model give it closely enough:

    T = E[(Z'Py)' K (Z'Py)]
"""

import numpy as np

from breedreml._estimation.mixed_model import RandomBlock
from breedreml._linalg import dense
from breedreml._runtime.arrays import Array

# The likelihood's curvature grows faster with the data than a sample's error does, so large data need fewer.
SAMPLES, SAMPLES_IN_LARGE_DATA = 12, 8
LARGE_DATA = 20_000  # observations
# The sampled traces serve until some variance has moved by this share of the largest in its matrix.
LARGEST_DRIFT = 0.02


def sample_count(observations: int) -> int:
    return SAMPLES if observations < LARGE_DATA else SAMPLES_IN_LARGE_DATA


def has_drifted(then: list[Array], now: list[Array]) -> bool:
    """Whether traces that were sampled at the matrices `then` are out of date."""
    return any(np.abs(new - old).max() > LARGEST_DRIFT * old.max() for old, new in zip(then, now, strict=True))


def sampled_traces(block: RandomBlock, projected: Array) -> Array:
    """T, from Py for responses drawn from the model, as records x traits x samples."""
    totals = np.ascontiguousarray(block.gather(projected).transpose(0, 2, 1))  # levels x samples x components
    related = block.relationship.multiply(totals.reshape(len(totals), -1))
    products = dense.multiply(totals.reshape(-1, block.width).T, related.reshape(-1, block.width))
    return (products + products.T) / (2 * projected.shape[2])


def without_variance(lower: Array) -> Array:
    """The projection on the combinations of components to which the root L gives no variance."""
    return np.eye(len(lower)) - lower @ np.linalg.pinv(lower)


def completed_traces(lower: Array, along: Array, sampled: Array) -> Array:
    """The symmetric T with T L = `along`, which is as `sampled` where that says nothing."""
    outside = without_variance(lower)
    known = along @ np.linalg.pinv(lower)
    traces = known + known.T @ outside + outside @ sampled @ outside
    return (traces + traces.T) / 2
