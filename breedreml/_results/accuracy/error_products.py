"""Products with C, the covariance matrix of all the prediction errors, from any engine.

With G = K (x) S, C = G - G Z'P Z G. So C h is G h, less the predictions from the made-up response Z G h: one solve
for each h. A unit vector gives a column of C, and a contrast h gives its error variance h'C h.

With random groups or metafounders, every level stands for itself less the first label, as in the results.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from breedreml._estimation.engines.base import Engine
from breedreml._model.analysis import Analysis
from breedreml._runtime.arrays import Array, Sparse
from breedreml._runtime.frozen import frozen
from breedreml._runtime.log import progress

BATCH_ELEMENTS = 2**23  # equations x sides that are held at once
LARGEST_BATCH = 60


class Products(NamedTuple):
    """For one block. Both are levels x components x sides, in the user's units."""

    relationships: Array  # K h, for each component by itself
    errors: Array  # C h


class Columns(NamedTuple):
    """Some columns of W'K W and W'C W, for combinations W of one block's levels."""

    combinations: Array  # by side: the index of its combination
    components: Array  # by side: the index of its component
    relationships: Array  # all combinations x sides
    errors: Array  # all combinations x components x sides


def has_products(analysis: Analysis) -> bool:
    """With APY, tau and omega define only H inverse, so there is no product with H."""
    spec = analysis.parameters.genotypes
    if spec is None or (spec.tau, spec.omega) == (1, 1):
        return True
    return not any(design.levels.relationship.approximation for design in analysis.random)


@frozen
class ErrorProducts:
    analysis: Analysis
    engine: Engine

    def batches(self, sides: int) -> Iterator[slice]:
        size = int(np.clip(BATCH_ELEMENTS // self.analysis.model.equations, 1, LARGEST_BATCH))
        return (slice(low, min(low + size, sides)) for low in range(0, sides, size))

    def _relationships(self, block: int, weights: Array) -> Array:
        if self.analysis.random[block].levels.labels is not None:
            weights = weights.copy()
            weights[0] -= weights.sum(axis=0)
        flat = weights.reshape(len(weights), -1)
        used = np.flatnonzero(flat.any(axis=0))
        result = np.zeros(flat.shape)
        if len(used):
            result[:, used] = self.engine.model.blocks[block].relationship.multiply(flat.take(used, axis=1))
        return result.reshape(weights.shape)

    def times(self, weights: dict[int, Array], tolerance: float | None = None) -> dict[int, Products]:
        """`weights` is h by the index of its block: levels x components x sides. A `tolerance` makes it rough."""
        engine, transforms = self.engine, self.analysis.transforms
        relationships = {k: self._relationships(k, each) for k, each in weights.items()}
        priors = {k: engine.covariances[k] @ transforms[k].T @ each for k, each in relationships.items()}
        responses = np.sum([engine.model.blocks[k].spread(priors[k], engine.model.traits) for k in priors], axis=0)
        responses *= engine.model.observed[:, :, None]
        solution = engine.solve(responses) if tolerance is None else engine.solve_roughly(responses, tolerance)
        found = {}
        for k, prior in priors.items():
            products = Products(relationships[k], transforms[k] @ (prior - engine.covariances[k] @ solution.scores[k]))
            if self.analysis.random[k].levels.labels is not None:
                products = Products(*(values - values[0] for values in products))
            found[k] = products
        return found

    def columns(self, block: int, combinations: Sparse, task: str) -> Iterator[Columns]:
        """Every column, a batch at a time. `combinations` is W', combinations x levels. `task` names the progress."""
        count, levels = combinations.shape
        width = self.analysis.random[block].block.width
        for batch in self.batches(count * width):
            progress(task, batch.start, count * width)
            which, components = np.divmod(np.arange(batch.start, batch.stop), width)
            sides = np.arange(len(which))
            weights = np.zeros((levels, width, len(sides)))
            weights[:, components, sides] = combinations[which].toarray().T
            found = self.times({block: weights})[block]
            errors = (combinations @ found.errors.reshape(levels, -1)).reshape(count, width, len(sides))
            yield Columns(which, components, combinations @ found.relationships[:, components, sides], errors)
        progress(task, count * width, count * width)


def units(chosen: Array, levels: int) -> Sparse:
    """The combinations that are single levels, given by their indices."""
    return sp.csr_array((np.ones(len(chosen)), (np.arange(len(chosen)), chosen)), shape=(len(chosen), levels))
