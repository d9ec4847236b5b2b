"""The sparse engine: a factor and a selected inverse of the mixed-model equations each round.

With C the coefficient matrix of `equations.py`, in the unknowns a = L^-1 u,

    deviance = log|R| + log|K (x) I| + log|C| + y'Py
    tr(P dV/dS) = L'^-1 (levels I - T) L^-1,        T_ij = tr(K^-1 C^-1_ij)
    P = R^-1 - R^-1 W C^-1 W'R^-1

where C^-1_ij is the block of C^-1 between components i and j. The traces read C^-1 only where C itself has an entry,
and Takahashi's recurrence finds those elements for about twice the cost of the factor. So the work follows the
fill of the factor and not the number of records, which suits pedigrees.
"""

import copy
from typing import Self

import numpy as np

from breedreml._estimation.engines import reduced_rank
from breedreml._estimation.engines.base import Engine, Solution
from breedreml._estimation.engines.coefficient_matrix import CoefficientMatrix
from breedreml._estimation.engines.structure import Structure
from breedreml._estimation.engines.working_sides import WorkingSides
from breedreml._estimation.working_variables import WorkingVariables
from breedreml._linalg import dense
from breedreml._linalg.products import congruent
from breedreml._linalg.sparse.cholesky import SparseCholesky
from breedreml._linalg.sparse.inverse_form import inverse_form
from breedreml._runtime.arrays import Array

QUICK = 1e8  # flops that are not worth saving
LEAST_RESIDUAL_FOR_SINGLE = 0.02  # an eigenvalue
LARGEST_COPY = 2**24  # elements


class SparseEngine(Engine):
    """`matrix` gives the solutions. `likelihood_matrix` gives log|C| and the traces, and for REML is the same one."""

    def __init__(self, structure: Structure, restricted: bool, backend: type[SparseCholesky] = SparseCholesky) -> None:
        self.equations = equations = structure.equations
        super().__init__(equations.model, restricted)
        self.matrix = CoefficientMatrix(structure, backend)
        self.samples_curvature = self.model.has_reduced_rank
        self._sampled: dict[int, Array] = {}  # by block of reduced rank
        self._sampled_at: list[Array] = []
        self.likelihood_matrix: CoefficientMatrix | None = None
        if restricted:
            self.likelihood_matrix = self.matrix
        elif self.model.blocks:
            # ML takes its determinant and traces from the equations of the random effects alone.
            random_parts = range(1, len(equations.nodes))
            self.likelihood_matrix = CoefficientMatrix(Structure(equations, random_parts, uses=10), backend)

    def twin(self) -> Self:
        other = super().twin()
        other.equations = copy.copy(self.equations)
        other.matrix = self.matrix.twin(other.equations)
        if self.restricted:
            other.likelihood_matrix = other.matrix
        elif self.likelihood_matrix:
            other.likelihood_matrix = self.likelihood_matrix.twin(other.equations)
        return other

    def use_precision(self, dtype: type) -> None:
        self.matrix.use_precision(dtype)

    def _deviance(self) -> float:
        equations = self.equations
        equations.set_covariances(self.roots, self.residuals, self.noise)
        if not self.matrix.factor():
            return np.inf
        if not self.restricted and self.likelihood_matrix and not self.likelihood_matrix.factor():
            return np.inf
        response = self.response[:, :, None]
        x = self._unknowns(response)
        if self.matrix.is_single:  # one step of refinement wins back the digits
            x += self.matrix.solve(equations.shortfall(response, x))
        self.solution = equations.solution(response, x)
        determinant = equations.prior_log_determinant()
        if self.likelihood_matrix:
            determinant += self.likelihood_matrix.cholesky.log_determinant()
        return determinant + equations.penalized_squares(response, x)

    def _unknowns(self, responses: Array) -> Array:
        """C^-1 W'R^-1 y, for each response y: unknowns x sides."""
        return self.matrix.solve(self.equations.collect(self.equations.weigh(responses)))

    def solve(self, responses: Array) -> Solution:
        return self.equations.solution(responses, self._unknowns(responses))

    def quadratic(self, responses: Array) -> Array:
        """F'R^-1 F - H'H, where H is W'R^-1 F after forward substitution: half a solve is enough."""
        weighted = self.equations.weigh(responses)
        half = self.matrix.factored().forward(self.equations.collect(weighted)[self.matrix.unknown])
        return self.inner(responses, weighted) - self.inner(half, half)

    def working_quadratic(self, variables: WorkingVariables) -> Array:
        return self._working_quadratic(variables, self.matrix.cholesky.values.dtype.type)

    def rough_quadratic(self, variables: WorkingVariables) -> Array:
        """With a single-precision copy of the factor, if that is small and R inverse would not swamp its digits."""
        is_mild = min(np.linalg.eigvalsh(residual)[0] for residual in self.residuals) > LEAST_RESIDUAL_FOR_SINGLE
        if is_mild and len(self.matrix.cholesky.values) < LARGEST_COPY:
            return self._working_quadratic(variables, np.float32)
        return self.working_quadratic(variables)

    def _working_quadratic(self, variables: WorkingVariables, dtype: type) -> Array:
        """F'R^-1 F - (W'R^-1 F)' C^-1 (W'R^-1 F), a batch of equations at a time."""
        if self.model.has_noise:  # records share no R^-1, so there is nothing to save
            return self.quadratic(variables.whole())
        factor = self.matrix.factored()
        sides = WorkingSides(self.equations, self.matrix.position, self.matrix.unknown, variables)
        explained = inverse_form(
            factor.layout, factor.values.astype(dtype, copy=False), variables.count, sides.add_rows
        )
        return variables.weighted_squares(self.model, self.equations.residual_inverses) - explained

    def has_costly_quadratic(self, parameters: int) -> bool:
        cholesky = self.matrix.cholesky
        return 2 * len(cholesky.values) * parameters + cholesky.size * parameters**2 > max(self.matrix.flops, QUICK)

    def _sample_traces(self, matrix: CoefficientMatrix) -> None:
        """For the blocks of reduced rank. The random numbers are always the same, so the rounds can settle."""
        if self._sampled and not reduced_rank.has_drifted(self._sampled_at, self.covariances):
            return
        equations = self.equations
        responses = self.simulated(np.random.default_rng(0), reduced_rank.sample_count(self.model.observations))
        x = matrix.solve(equations.collect(equations.weigh(responses)))
        projected = equations.weigh(responses - equations.predict(x))
        reduced = [(k, block) for k, block in enumerate(self.model.blocks) if block.reduced_rank]
        self._sampled = {k: reduced_rank.sampled_traces(block, projected) for k, block in reduced}
        self._sampled_at = self.covariances

    def _block_traces(self, block: int, sums: Array) -> Array:
        """From the block's `sums` over C^-1."""
        lower = self.roots[block]
        if block in self._sampled:
            return reduced_rank.completed_traces(lower, sums, self._sampled[block])
        back = np.linalg.inv(lower)
        return back.T @ sums @ back

    def traces(self, solves_follow: bool = False) -> list[Array]:
        equations, patterns = self.equations, self.model.patterns
        whiteners = equations.whiteners
        if self.likelihood_matrix:
            if self.samples_curvature:  # first, while the storage holds the factor
                self._sample_traces(self.likelihood_matrix)
            by_block, by_pattern = self.likelihood_matrix.traces(solves_follow)
        else:
            by_block, by_pattern = [], np.zeros_like(whiteners)
        result = [self._block_traces(block, sums) for block, sums in enumerate(by_block)]
        # Whitened, each record's R^-1 is the identity, from which the fitted effects take their share.
        pattern_sizes = np.bincount(patterns.of_record)
        unexplained = pattern_sizes[:, None, None] * np.eye(self.model.traits) - by_pattern
        residual = whiteners.transpose(0, 2, 1) @ unexplained @ whiteners
        if self.model.has_noise:
            self.record_projections = residual * self.model.weights[:, None, None]
        return result + [residual[patterns.residual_class == k].sum(axis=0) for k in range(len(self.residuals))]

    def prediction_errors(self, block: int) -> Array:
        """L (the level's diagonal block of C^-1) L', for each level."""
        inverse, lower = self.matrix.inverted(), self.roots[block]
        positions = self.equations.parts(self.matrix.position[:, None])[block + 1]
        first = positions[:, 0, 0]  # each node's first ordered equation
        # A node's diagonal block is stored whole, so element (j, i) lies j - i places after element (i, i).
        components = np.arange(lower.shape[1])
        diagonal_places = inverse.diagonal[first[:, None] + components]
        errors = inverse.values[diagonal_places[:, :, None] + (components - components[:, None])]
        if span := self.equations.precisions[block].span:
            of_core = errors
            errors = np.empty((len(span.core) + len(span.dependent), *of_core.shape[1:]))
            errors[span.core] = of_core
            # A dependent level is w' times the core, so its error covariance is w'C^-1 w.
            for i in range(len(components)):
                for j in range(i + 1):
                    weighted = dense.multiply(span.weights, inverse.read_dense(first, (i, j)))
                    covariances = np.einsum("lk,lk->l", weighted, span.weights)
                    errors[span.dependent, i, j] = errors[span.dependent, j, i] = covariances
        return congruent(lower, errors)

    def _fixed_positions(self) -> Array:
        """For each fixed equation, its index among the ordered equations."""
        return self.matrix.position[np.flatnonzero(self.model.fitted)]

    def fixed_covariances(self, rows: Array, columns: Array) -> Array:
        inverse = self.matrix.inverted()
        position = self._fixed_positions()
        places = inverse.locate(position[rows], position[columns])
        result = inverse.values[places]
        # A cross-product that is exactly zero has no entry in the factor, so its covariance takes a solve.
        outside = np.flatnonzero(places < 0)
        if len(outside):
            units = np.zeros((len(position), len(outside)))
            units[columns[outside], np.arange(len(outside))] = 1
            result[outside] = self.fixed_solve(units)[rows[outside], np.arange(len(outside))]
        return result

    def fixed_solve(self, sides: Array) -> Array:
        ordered = np.zeros((self.matrix.cholesky.size, sides.shape[1]))
        position = self._fixed_positions()
        ordered[position] = sides
        return self.matrix.factored().solve(ordered)[position]
