"""The sparse engine: a factor and a selected inverse of the mixed-model equations each round."""

import copy
from typing import Self

import numpy as np

from breedreml._estimation.engines.base import Engine, Solution
from breedreml._estimation.engines.coefficient_matrix import CoefficientMatrix
from breedreml._estimation.engines.structure import Structure
from breedreml._linalg import dense
from breedreml._linalg.cholesky import SparseCholesky
from breedreml._linalg.products import congruent
from breedreml._runtime.arrays import Array


class SparseEngine(Engine):
    def __init__(self, structure: Structure, restricted: bool, backend: type[SparseCholesky] = SparseCholesky) -> None:
        self.equations = equations = structure.equations
        super().__init__(equations.model, restricted)
        self.matrix = CoefficientMatrix(structure, backend)
        # ML takes its determinant and traces from the equations of the random effects alone.
        self.likelihood_matrix: CoefficientMatrix | None = self.matrix
        if not restricted:
            random = range(1, len(equations.nodes))
            self.likelihood_matrix = (
                CoefficientMatrix(Structure(equations, random, uses=10), backend) if random else None
            )

    def twin(self) -> Self:
        other, second = super().twin(), self.likelihood_matrix
        other.equations = copy.copy(self.equations)
        other.matrix = self.matrix.twin(other.equations)
        other.likelihood_matrix = other.matrix if second is self.matrix else second and second.twin(other.equations)
        return other

    def _deviance(self) -> float:
        equations, second = self.equations, self.likelihood_matrix
        equations.set_covariances(self.roots, self.residuals)
        if not self.matrix.factor() or (second and second is not self.matrix and not second.factor()):
            return np.inf
        response = self.response[:, :, None]
        x = self.matrix.solve(equations.collect(equations.weigh(response)))
        self.solution = equations.solution(response, x)
        determinant = equations.prior_log_determinant() + (second.cholesky.log_determinant() if second else 0.0)
        return determinant + equations.penalized_squares(response, x)

    def solve(self, responses: Array) -> Solution:
        equations = self.equations
        return equations.solution(responses, self.matrix.solve(equations.collect(equations.weigh(responses))))

    def quadratic(self, responses: Array) -> Array:
        """F'R^-1 F less the squares of L^-1 W'R^-1 F: half a solve is enough."""
        weighted = self.equations.weigh(responses)
        half = self.matrix.factored().forward(self.equations.collect(weighted)[self.matrix.unknown])
        return self.inner(responses, weighted) - self.inner(half, half)

    def traces(self, solves_follow: bool = False) -> list[Array]:
        equations, patterns = self.equations, self.model.patterns
        whiteners = equations.whiteners
        by_block, by_pattern = (
            self.likelihood_matrix.traces(solves_follow) if self.likelihood_matrix else ([], 0 * whiteners)
        )
        result = []
        for trace, lower, levels in zip(by_block, self.roots, equations.nodes[1:], strict=True):
            back = np.linalg.inv(lower)
            result.append(back.T @ (levels * np.eye(len(trace)) - trace) @ back)
        unexplained = np.bincount(patterns.of_record)[:, None, None] * np.eye(self.model.traits) - by_pattern
        residual = whiteners.transpose(0, 2, 1) @ unexplained @ whiteners
        return result + [residual[patterns.residual_class == k].sum(axis=0) for k in range(len(self.residuals))]

    def prediction_errors(self, block: int) -> Array:
        inverse, lower = self.matrix.inverted(), self.roots[block]
        first = self.equations.parts(self.matrix.position[:, None])[block + 1][:, 0, 0]
        steps = np.arange(len(lower))
        errors = inverse.values[inverse.diagonal[first[:, None] + steps][:, :, None] + (steps - steps[:, None])]
        if span := self.equations.precisions[block].span:
            core = errors
            errors = np.empty((len(span.core) + len(span.dependent), *lower.shape))
            errors[span.core] = core
            for i, j in np.transpose(np.tril_indices(len(lower))).tolist():
                spread = dense.multiply(span.weights, inverse.read_dense(first, (i, j)))
                errors[span.dependent, i, j] = errors[span.dependent, j, i] = np.einsum(
                    "lk,lk->l", spread, span.weights
                )
        return congruent(lower, errors)

    def _fixed_positions(self) -> Array:
        return self.matrix.position[np.flatnonzero(self.model.fitted)]

    def fixed_covariances(self, rows: Array, columns: Array) -> Array:
        inverse = self.matrix.inverted()
        position = self._fixed_positions()
        places = inverse.locate(position[rows], position[columns])
        result = inverse.values[places]
        if len(outside := np.flatnonzero(places < 0)):  # a cross-product that is exactly zero has no entry
            units = np.zeros((len(position), len(outside)))
            units[columns[outside], np.arange(len(outside))] = 1
            result[outside] = self.fixed_solve(units)[rows[outside], np.arange(len(outside))]
        return result

    def fixed_solve(self, sides: Array) -> Array:
        ordered = np.zeros((self.matrix.cholesky.size, sides.shape[1]))
        position = self._fixed_positions()
        ordered[position] = sides
        return self.matrix.factored().solve(ordered)[position]
