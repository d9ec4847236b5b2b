"""Draw responses from a model."""

import numpy as np

from breedreml._estimation.mixed_model import MixedModel
from breedreml._linalg.products import transform
from breedreml._runtime.arrays import Array


def _symmetric_root(matrix: Array) -> Array:
    """The root that changes smoothly with the matrix, so that draws from the same random numbers do too."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T


def simulate(model: MixedModel, matrices: list[Array], rng: np.random.Generator, count: int) -> Array:
    """Records x traits x count, with no fixed effects."""
    roots = list(map(_symmetric_root, matrices))
    normal = rng.standard_normal((model.records, model.traits, count))
    responses = transform(np.array(roots[len(model.blocks) :]), normal, model.residual_class, model.weights**-0.5)
    for block, root in zip(model.blocks, roots, strict=False):
        effects = block.relationship.sample(rng, block.width * count).reshape(-1, block.width, count)
        responses += block.spread(transform(root, effects), model.traits)
    return responses
