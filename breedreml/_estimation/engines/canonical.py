"""The canonical transformation, which turns a model with equal designs into one model for each trait.

With A R A' = I and A S A' diagonal, the traits A y are independent. Each has an engine of its own,
and all share one set-up. For t traits that divides the work of a factorization by t squared.
"""

import numpy as np

from breedreml._estimation.engines.base import Engine, Solution
from breedreml._estimation.mixed_model import MixedModel
from breedreml._runtime.arrays import Array


def _mixed(matrix: Array, by_trait: list[Array]) -> Array:
    """From rows x 1 x sides for each canonical trait, to rows x traits x sides."""
    return matrix @ np.concatenate(by_trait, axis=1)


class CanonicalEngine(Engine):
    def __init__(self, model: MixedModel, single: Engine) -> None:
        """`single` is an engine for `model.first_trait()`."""
        super().__init__(model, single.restricted)
        self.parts = [single, *(single.twin() for _ in range(model.traits - 1))]

    def _deviance(self) -> float:
        # The singular values of a root keep the digits of a small ratio, which eigenvalues would lose.
        lower = np.linalg.cholesky(self.residuals[0])
        axes, ratios, _ = np.linalg.svd(np.linalg.solve(lower, self.roots[0]))
        self.forward = np.linalg.solve(lower.T, axes).T
        self.back = lower @ axes
        count = self.model.records - self.restricted * self.parts[0].model.fixed_rank
        total = 2 * count * float(np.log(lower.diagonal()).sum())
        for part, row, ratio in zip(self.parts, self.forward, ratios, strict=True):
            part.response = self.response @ row[:, None]
            total += part.deviance_at([np.full((1, 1), ratio)], [np.eye(1)])
            if not np.isfinite(total):
                return np.inf
        self.solution = self._joined([part.solution for part in self.parts])
        return total

    def _joined(self, solutions: list[Solution]) -> Solution:
        return Solution(
            _mixed(self.forward.T, [each.projected for each in solutions]),
            _mixed(self.back, [each.fixed for each in solutions]),
            [_mixed(self.forward.T, [each.scores[0] for each in solutions])],
        )

    def _by_part(self, responses: Array) -> list[tuple[Engine, Array]]:
        return [(part, row[None] @ responses) for part, row in zip(self.parts, self.forward, strict=True)]

    def solve(self, responses: Array) -> Solution:
        return self._joined([part.solve(own) for part, own in self._by_part(responses)])

    def quadratic(self, responses: Array) -> Array:
        return np.sum([part.quadratic(own) for part, own in self._by_part(responses)], axis=0)

    def traces(self, solves_follow: bool = False) -> list[Array]:
        by_matrix = np.array([part.traces(solves_follow) for part in self.parts])[:, :, 0, 0].T
        return [self.forward.T * traces @ self.forward for traces in by_matrix]

    def prediction_errors(self, block: int) -> Array:
        variances = np.concatenate([part.prediction_errors(block) for part in self.parts], axis=2)
        return self.back * variances @ self.back.T

    def fixed_covariances(self, rows: Array, columns: Array) -> Array:
        (rows, row_traits), (columns, column_traits) = (np.divmod(each, len(self.parts)) for each in (rows, columns))
        canonical = np.column_stack([part.fixed_covariances(rows, columns) for part in self.parts])
        return (self.back[row_traits] * self.back[column_traits] * canonical).sum(axis=1)

    def fixed_solve(self, sides: Array) -> Array:
        canonical = self.back.T @ sides.reshape(self.parts[0].model.fixed_rank, len(self.parts), sides.shape[1])
        solved = [part.fixed_solve(canonical[:, trait])[:, None] for trait, part in enumerate(self.parts)]
        return _mixed(self.back, solved).reshape(sides.shape)
