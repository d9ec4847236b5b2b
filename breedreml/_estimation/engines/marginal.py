"""What the engines that work with V itself have in common."""

from abc import abstractmethod

import numpy as np

from breedreml._estimation.engines.base import Engine, Solution
from breedreml._estimation.mixed_model import MixedModel, RandomBlock
from breedreml._linalg import dense
from breedreml._runtime.arrays import Array

PEV_TILE = 2**23  # elements in one batch of prediction error covariances


class MarginalEngine(Engine):
    """Works on vectors of observations. It needs no inverse of any K, so a singular G is used as it is."""

    def __init__(self, model: MixedModel, restricted: bool) -> None:
        super().__init__(model, restricted)
        self.design = self._rotate(model.fixed_by_observation().toarray())

    def _rotate(self, vectors: Array, back: bool = False) -> Array:
        """Into the coordinates in which the engine holds V, or by the transposed map out of them."""
        return vectors

    @abstractmethod
    def _factor(self) -> float:
        """Prepare for `_weigh`, and return log|V|, or infinity."""

    @abstractmethod
    def _weigh(self, vectors: Array) -> Array:
        """V^-1 times the columns."""

    def _relate(self, block: RandomBlock, vectors: Array) -> Array:
        """K times the columns."""
        return block.relationship.multiply(vectors)

    def _traces_of_one_effect(self, inverse_diagonal: Array) -> list[Array]:
        """With one trait and one effect, the residuals' traces leave the effect's, as tr(PV) is known."""
        model = self.model
        diagonal = inverse_diagonal - self.restricted * np.einsum("po,po->o", self.correction, self.correction)
        residual = np.bincount(model.residual_class, diagonal / model.weights, len(self.residuals))
        left = model.records - self.restricted * model.fixed_rank - residual @ np.ravel(self.residuals)
        return [left / self.roots[0] ** 2, *residual[:, None, None]]

    def _deviance(self) -> float:
        determinant = self._factor()
        if not np.isfinite(determinant):
            return np.inf
        weighted = self._weigh(self.design)
        self.fixed_factor = np.ascontiguousarray(dense.multiply(self.design.T, weighted))
        if not dense.factor(self.fixed_factor):
            return np.inf
        self.correction = dense.substitute(self.fixed_factor, weighted.T)  # P = V^-1 - correction' correction
        self.solution = self.solve(self.response[:, :, None])
        errors = self.response - self.model.fixed @ self.solution.fixed[:, :, 0]
        determinant += self.restricted * dense.log_determinant(self.fixed_factor)
        return determinant + float(np.vdot(errors, self.solution.projected))

    def _project(self, vectors: Array) -> tuple[Array, Array]:
        fixed = dense.substitute(self.fixed_factor, dense.multiply(self.correction, vectors), backward=True)
        return self._weigh(vectors - dense.multiply(self.design, fixed)), fixed

    def solve(self, responses: Array) -> Solution:
        model = self.model
        projected = np.zeros(responses.shape)
        fixed = np.zeros((*model.fitted.shape, responses.shape[2]))
        rotated, fixed[model.fitted] = self._project(self._rotate(responses[model.observed]))
        projected[model.observed] = self._rotate(rotated, back=True)
        scores = []
        for block in model.blocks:
            totals = block.gather(projected)
            scores.append(self._relate(block, totals.reshape(len(totals), -1)).reshape(totals.shape))
        return Solution(projected, fixed, scores)

    def quadratic(self, responses: Array) -> Array:
        vectors = self._rotate(responses[self.model.observed])
        return dense.multiply(vectors.T, self._project(vectors)[0])

    def fixed_solve(self, sides: Array) -> Array:
        return dense.solve(self.fixed_factor, sides)

    def fixed_covariances(self, rows: Array, columns: Array) -> Array:
        return dense.invert(self.fixed_factor.copy())[rows, columns]
