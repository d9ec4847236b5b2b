"""What the estimation loop asks of an engine. P is V^-1 - V^-1 X (X'V^-1 X)^-1 X'V^-1 throughout."""

import copy
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Self

import numpy as np

from breedreml._estimation.covariances import RANDOM_FLOOR, RESIDUAL_FLOOR, floored, root
from breedreml._estimation.mixed_model import MixedModel
from breedreml._linalg import dense
from breedreml._runtime.arrays import Array


@dataclass(frozen=True)
class Solution:
    """For one or more responses y, which are the last axis of each array."""

    projected: Array  # Py: records x traits
    fixed: Array  # columns x traits
    scores: list[Array]  # K Z'Py for each block: levels x components. Times S, they are the predictions.


class Engine(ABC):
    exact = True
    failure: str | None = None  # why the last solutions cannot be trusted
    solution: Solution  # for `response`, at the last variances evaluated

    def __init__(self, model: MixedModel, restricted: bool) -> None:
        self.model, self.restricted, self.response = model, restricted, model.response
        self.matrices: list[Array] = []

    def evaluate(self, matrices: list[Array]) -> float:
        """Move to these covariance matrices and return the log-likelihood, or -inf if V is singular there."""
        model, blocks = self.model, len(self.model.blocks)
        self.matrices = matrices
        roots = [root(matrix, RANDOM_FLOOR) for matrix in matrices[:blocks]]
        residuals = [floored(matrix, RESIDUAL_FLOOR) for matrix in matrices[blocks:]]
        count = model.observations - self.restricted * model.fixed_rank
        return -(self.deviance_at(roots, residuals) + count * float(np.log(2 * np.pi))) / 2

    def deviance_at(self, roots: list[Array], residuals: list[Array]) -> float:
        """Move to S = LL' for each block's root L, and to these residual matrices, with no floors."""
        self.roots, self.residuals = roots, residuals
        return self._deviance()

    def twin(self) -> Self:
        """Another engine with the same set-up, which can stand at other variances."""
        return copy.copy(self)

    @property
    def covariances(self) -> list[Array]:
        """The present matrices, as raised to their floors."""
        return [lower @ lower.T for lower in self.roots] + self.residuals

    @abstractmethod
    def _deviance(self) -> float:
        """log|V| + log|X'V^-1 X| + y'Py, without the second term for ML. Sets `solution`."""

    @abstractmethod
    def solve(self, responses: Array) -> Solution:
        """For responses of records x traits x sides."""

    @abstractmethod
    def quadratic(self, responses: Array) -> Array:
        """F'PF, for the responses F."""

    @abstractmethod
    def traces(self, solves_follow: bool = False) -> list[Array]:
        """For each covariance matrix S, the matrix of tr(P dV/dS_ij), with V^-1 for P in ML."""

    @abstractmethod
    def prediction_errors(self, block: int) -> Array:
        """Levels x components x components."""

    @abstractmethod
    def fixed_covariances(self, rows: Array, columns: Array) -> Array:
        """Elements of (X'V^-1 X)^-1, by `fixed_numbers`, for pairs that share a record."""

    @abstractmethod
    def fixed_solve(self, sides: Array) -> Array:
        """(X'V^-1 X)^-1 times the columns of `sides`."""

    def total(self, values: Array) -> Array:
        """A sum over the engine's own records, completed with those that other ranks hold."""
        return values

    def inner(self, left: Array, right: Array) -> Array:
        """The inner products of two sets of responses."""
        rows = math.prod(left.shape[:-1])
        return self.total(dense.multiply(left.reshape(rows, left.shape[-1]).T, right.reshape(rows, right.shape[-1])))
