"""The dense engine for one trait and one random effect, where the diagonal of V inverse is all that is needed."""

import numpy as np

from breedreml._estimation.engines.dense import DenseEngine
from breedreml._estimation.mixed_model import MixedModel
from breedreml._linalg import dense
from breedreml._runtime.arrays import Array

# Below these, a variance or a coefficient in Z would magnify the rounding error of what is divided by it.
LEAST_VARIANCE, LEAST_COEFFICIENT = 1e-4, 0.1


def has_one_effect(model: MixedModel) -> bool:
    return model.traits == 1 and [block.width for block in model.blocks] == [1]


class OneEffectEngine(DenseEngine):
    """It keeps the factor of V, and a round takes two thirds of the work."""

    _diagonal: Array | None = None

    def _factor(self) -> float:
        self._diagonal = None
        return super()._factor()

    def _inverse_diagonal(self) -> Array:
        if self._diagonal is None:
            self._diagonal = dense.inverse_diagonal(self.matrix)
        return self._diagonal

    def traces(self, solves_follow: bool = False) -> list[Array]:
        return self._traces_of_one_effect(self._inverse_diagonal())

    def prediction_errors(self, block: int) -> Array:
        """For a record with one level, z u = y - x'b - e, so the level's error is that of x'b + e."""
        design, term = self.designs[0], self.model.blocks[0]
        errors = np.full((term.relationship.size, 1, 1), np.nan)
        if self.roots[0].item() ** 2 > LEAST_VARIANCE:
            rows = np.flatnonzero(np.diff(design.indptr) == 1)
            rows = rows[np.abs(design.data[design.indptr[rows]]) > LEAST_COEFFICIENT]
            entries = design.indptr[rows]
            residual = (np.ravel(self.residuals)[self.model.residual_class] / self.model.weights)[rows]
            fixed = dense.substitute(self.fixed_factor, self.design[rows].T) - residual * self.correction[:, rows]
            variance = residual - residual**2 * self._inverse_diagonal()[rows] + (fixed**2).sum(axis=0)
            errors[term.recorded_levels[design.indices[entries]], 0, 0] = variance / design.data[entries] ** 2
        others = np.flatnonzero(np.isnan(errors))
        errors[others] = self._errors_of(block, others)
        return errors
