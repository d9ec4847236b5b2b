"""Draw responses from a model: y = Z u + e, with var(u) = K (x) S for each block and var(e) = R / weight.

Fixed effects are left out, since everything that the draws serve is invariant to them.
"""

import numpy as np

from breedreml._estimation.mixed_model import MixedModel
from breedreml._linalg.products import summed_products, transform
from breedreml._runtime.arrays import Array


def _symmetric_root(matrix: Array) -> Array:
    """The root that changes smoothly with the matrix, so that draws from the same random numbers do too."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T


def squares_of(model: MixedModel, projected: Array, scores: list[Array], classes: int) -> list[Array]:
    """For each covariance matrix S, the sum of y'P (dV/dS) Py over some responses, from their `Solution`.

    `classes` counts the residual matrices. For a response drawn from the model, its expectation is tr(P dV/dS).
    """
    by_block = zip(model.blocks, scores, strict=True)
    totals = [summed_products(block.gather(projected), own) for block, own in by_block]
    for k in range(classes):
        scales = (model.residual_class == k) / model.weights
        totals.append(summed_products(projected, projected, scales))
    return totals


def simulate(model: MixedModel, matrices: list[Array], rng: np.random.Generator, count: int) -> Array:
    """Records x traits x count. `matrices` are the blocks' covariances and then the residual classes'."""
    roots = [_symmetric_root(matrix) for matrix in matrices]
    block_roots, residual_roots = roots[: len(model.blocks)], roots[len(model.blocks) :]
    normal = rng.standard_normal((model.records, model.traits, count))
    responses = transform(np.array(residual_roots), normal, model.residual_class, model.weights**-0.5)
    for block, root in zip(model.blocks, block_roots, strict=True):
        uncorrelated = block.relationship.sample(rng, block.width * count).reshape(-1, block.width, count)
        responses += block.spread(transform(root, uncorrelated), model.traits)
    return responses
