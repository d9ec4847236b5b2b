"""The parameter space: covariance matrices, some of whose elements are free."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg

from breedreml._runtime.arrays import Array

# The smallest eigenvalues used, as shares of a trait's variance. They stand in for zero: the gradient
# there is the limit that tells whether a variance should come back. The residual's is higher, because
# R inverse enters the equations and its gradient loses twice as many digits.
RANDOM_FLOOR, RESIDUAL_FLOOR = 1e-8, 1e-6


@dataclass(frozen=True)
class Covariance:
    name: str
    labels: tuple[str, ...]  # the rows, in words
    values: Array  # starting values, and the values of held elements
    free: Array
    levels: int
    is_residual: bool = False
    is_genetic: bool = False

    @property
    def floor(self) -> float:
        return RESIDUAL_FLOOR if self.is_residual else RANDOM_FLOOR

    @cached_property
    def live(self) -> Array:
        """The rows whose variance is not held at zero."""
        return np.flatnonzero(self.free.diagonal() | (self.values.diagonal() > 2 * self.floor))

    def describe(self, row: int, column: int) -> str:
        if row == column:
            return f"the variance of {self.labels[row]}"
        return f"the covariance of {self.labels[column]} with {self.labels[row]}"

    def held_at_zero(self, row: int, column: int) -> "Covariance":
        """With one covariance held at zero, or a variance and all its covariances."""
        zero = np.zeros_like(self.free)
        zero[row, slice(None) if row == column else column] = True
        zero |= zero.T
        return replace(self, values=np.where(zero, 0.0, self.values), free=self.free & ~zero)

    def split(self, matrix: Array) -> tuple[Array, Array, Array]:
        """The eigenvalues and eigenvectors above the floor, and the eigenvectors on it, among live rows."""
        values, vectors = np.linalg.eigh(matrix[np.ix_(self.live, self.live)])
        whole = np.zeros((len(matrix), len(values)))
        whole[self.live] = vectors
        above = values > self.floor + 10 * RANDOM_FLOOR
        return values[above], whole[:, above], whole[:, ~above]


def root(matrix: Array, floor: float) -> Array:
    """L with LL' equal to the matrix, once its eigenvalues are raised to the floor."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.sqrt(np.maximum(values, floor))


def floored(matrix: Array, floor: float) -> Array:
    lower = root(matrix, floor)
    return lower @ lower.T


def pair_products(left: Array, right: Array, rows: Array, columns: Array) -> Array:
    """tr(E_a left E_b right), where E_a has ones at element a and at its mirror image."""
    share = np.where(rows == columns, 0.5, 1.0)
    by_row, by_column = rows[:, None], columns[:, None]
    total = left[by_row, rows] * right[by_column, columns] + left[by_column, columns] * right[by_row, rows]
    total += left[by_row, columns] * right[by_column, rows] + left[by_column, rows] * right[by_row, columns]
    return total * np.outer(share, share)


def null_space_changes(null: Array, rows: Array, columns: Array) -> Array:
    """A row for each element a: N'E_a N flattened, which is how it moves the eigenvalues of the vectors N."""
    outer = null[rows, :, None] * null[columns, None, :] * np.where(rows == columns, 0.5, 1)[:, None, None]
    return (outer + outer.transpose(0, 2, 1)).reshape(len(rows), null.shape[1] ** 2)


class ParameterSpace:
    """Maps between the matrices and the vector of their distinct free elements."""

    def __init__(self, covariances: tuple[Covariance, ...]) -> None:
        self.covariances = covariances
        self.elements = [np.nonzero(np.tril(covariance.free)) for covariance in covariances]
        bounds = np.cumsum([0] + [len(rows) for rows, _ in self.elements])
        self.slices = [slice(bounds[k], bounds[k + 1]) for k in range(len(covariances))]
        self.size = int(bounds[-1])
        self.parameters = [
            (k, int(row), int(column))
            for k, places in enumerate(self.elements)
            for row, column in zip(*places, strict=True)
        ]
        self.start = self.vector([covariance.values for covariance in covariances])
        self.estimated = [k for k, (rows, _) in enumerate(self.elements) if len(rows)]

    def vector(self, matrices: list[Array]) -> Array:
        return np.concatenate([matrix[places] for matrix, places in zip(matrices, self.elements, strict=True)])

    def contract(self, matrices: list[Array]) -> Array:
        """tr(M E_a) for each parameter a."""
        return self.vector([matrix + matrix.T - np.diag(matrix.diagonal()) for matrix in matrices])

    def change(self, k: int, step: Array) -> Array:
        """The change that a step makes in one matrix."""
        rows, columns = self.elements[k]
        matrix = np.zeros(self.covariances[k].free.shape)
        matrix[rows, columns] = matrix[columns, rows] = step[self.slices[k]]
        return matrix

    def matrices(self, vector: Array) -> list[Array]:
        return [np.where(c.free, self.change(k, vector), c.values) for k, c in enumerate(self.covariances)]

    def describe(self, parameter: int) -> str:
        k, row, column = self.parameters[parameter]
        return self.covariances[k].describe(row, column)

    def margin(self, vector: Array) -> float:
        """How far the smallest eigenvalue is above its floor: negative outside the space."""
        matrices, least = self.matrices(vector), np.inf
        for k in self.estimated:
            covariance = self.covariances[k]
            live = np.ix_(covariance.live, covariance.live)
            least = min(least, np.linalg.eigvalsh(matrices[k][live])[0] - covariance.floor)
        return float(least)

    def on_boundary(self, vector: Array) -> bool:
        return self.margin(vector) <= 10 * RANDOM_FLOOR

    def em_information(self, vector: Array) -> Array:
        """The information of the complete data, with which a Newton step is the EM update."""
        blocks = []
        for covariance, matrix, places in zip(self.covariances, self.matrices(vector), self.elements, strict=True):
            inverse = np.linalg.inv(floored(matrix, covariance.floor))
            blocks.append(covariance.levels / 2 * pair_products(inverse, inverse, *places))
        return scipy.linalg.block_diag(*blocks)
