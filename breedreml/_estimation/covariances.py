"""The parameter space: covariance matrices, some of whose elements are free.

The search sees one vector, which lists the free elements of each matrix's lower triangle. Every matrix must stay
positive semidefinite, so the space is a product of cones, cut by whatever the user holds.

The matrices are standardized, so that a trait's variance is near 1. Where traits are nearly dependent, one small
combination of them needs a scale of its own. A matrix S is then searched in a basis B, and the engines get B S B'.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg

from breedreml._estimation.loadings import FactorStructure
from breedreml._runtime.arrays import Array
from breedreml._runtime.frozen import frozen
from breedreml._runtime.jit import kernel

# The smallest eigenvalues used, as shares of a trait's variance. They stand in for zero: the gradient
# there is the limit that tells whether a variance should come back. The residual's is higher, because
# R inverse enters the equations and its gradient loses twice as many digits.
RANDOM_FLOOR = 1e-8
RESIDUAL_FLOOR = 1e-6
# An eigenvalue this near its floor rests on it.
ON_FLOOR = 10 * RANDOM_FLOOR


class Element(NamedTuple):
    """One (co)variance: the index of its matrix, and its place in the lower triangle."""

    matrix: int
    row: int
    column: int

    @property
    def is_variance(self) -> bool:
        return self.row == self.column


class Spectrum(NamedTuple):
    """A matrix's eigenvectors, as columns, parted into those above the floor and those on it."""

    values: Array  # the eigenvalues above the floor
    vectors: Array
    null: Array


@frozen
class Dependency:
    """An element that the data cannot tell from others: dV/d(redundant) is the sum of share x dV/d(rival).

    So adding 1 to the redundant element, and taking its share from each rival, leaves the likelihood as it is.
    An element without rivals has no effect on the likelihood at all.
    """

    redundant: Element
    rivals: dict[Element, float]


@frozen
class Covariance:
    name: str
    labels: tuple[str, ...]  # the rows, in words
    values: Array  # starting values, and the values of held elements
    free: Array  # a mask of the elements to estimate
    levels: int
    is_residual: bool = False
    is_genetic: bool = False
    basis: Array | None = None  # B, where traits are nearly dependent
    structure: FactorStructure | None = None  # which ties the free elements together

    @property
    def floor(self) -> float:
        return RESIDUAL_FLOOR if self.is_residual else RANDOM_FLOOR

    @cached_property
    def live(self) -> Array:
        """The indices of the rows whose variance is not held at zero."""
        return np.flatnonzero(self.free.diagonal() | (self.values.diagonal() > 2 * self.floor))

    def describe(self, row: int, column: int) -> str:
        if row == column:
            return f"the variance of {self.labels[row]}"
        return f"the covariance of {self.labels[column]} with {self.labels[row]}"

    def without_row(self, row: int) -> "Covariance":
        """With one variance, and so all its covariances, held at zero."""
        zero = np.zeros_like(self.free)
        zero[row, :] = True
        zero[:, row] = True
        return replace(self, values=np.where(zero, 0.0, self.values), free=self.free & ~zero)

    def split(self, matrix: Array) -> Spectrum:
        """The eigendecomposition of `matrix` among the live rows. The vectors have zeros in the other rows."""
        values, live_vectors = np.linalg.eigh(matrix[np.ix_(self.live, self.live)])
        vectors = np.zeros((len(matrix), len(values)))
        vectors[self.live] = live_vectors
        above = values > self.floor + ON_FLOOR
        return Spectrum(values[above], vectors[:, above], vectors[:, ~above])

    def in_model(self, matrix: Array) -> Array:
        """From the search's basis to the model's. It also takes a stack of matrices."""
        if self.basis is None:
            return matrix
        return self.basis @ matrix @ self.basis.T


def root(matrix: Array, floor: float) -> Array:
    """L with LL' equal to the matrix, once its eigenvalues are raised to the floor. The largest column is last."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.sqrt(np.maximum(values, floor))


def left_inverse(lower: Array) -> Array:
    """The inverse of a root L, which at a reduced rank has fewer columns than rows."""
    return np.linalg.inv(lower) if lower.shape[0] == lower.shape[1] else np.linalg.pinv(lower)


def floored(matrix: Array, floor: float) -> Array:
    """The nearest matrix with no eigenvalue below the floor."""
    lower = root(matrix, floor)
    return lower @ lower.T


@kernel
def _pair_products(left: Array, right: Array, rows: Array, columns: Array, out: Array) -> None:
    for a in range(len(rows)):
        i, j = np.uint64(rows[a]), np.uint64(columns[a])
        for b in range(len(rows)):
            k, m = np.uint64(rows[b]), np.uint64(columns[b])
            total = left[i, k] * right[j, m] + left[j, m] * right[i, k]
            total += left[i, m] * right[j, k] + left[j, k] * right[i, m]
            out[a, b] = total * (0.5 if i == j else 1.0) * (0.5 if k == m else 1.0)


def pair_products(left: Array, right: Array, rows: Array, columns: Array) -> Array:
    """The matrix of tr(E_a left E_b right), for the elements a and b that the indices `rows` and `columns` list.

    E_a has ones at element a and at its mirror image, so it is the derivative of a symmetric matrix by that element.
    """
    total = np.empty((len(rows), len(rows)))
    left, right, rows, columns = (np.array(each, order="C") for each in (left, right, rows, columns))  # of one kind
    _pair_products(left, right, rows, columns, total)
    return total


def null_space_changes(null: Array, rows: Array, columns: Array) -> Array:
    """A row for each element a: N'E_a N flattened, which is how it moves the eigenvalues of the vectors N."""
    share = np.where(rows == columns, 0.5, 1.0)
    outer = null[rows, :, None] * null[columns, None, :] * share[:, None, None]
    symmetric = outer + outer.transpose(0, 2, 1)
    return symmetric.reshape(len(rows), null.shape[1] ** 2)


class ParameterSpace:
    """Maps between the matrices and the vector of their distinct free elements.

    `dependencies` are what the data cannot identify. Those whose redundant element is free give the unseen
    directions, along which the likelihood is flat.
    """

    def __init__(self, covariances: tuple[Covariance, ...], dependencies: tuple[Dependency, ...] = ()) -> None:
        self.covariances = covariances
        self.dependencies = dependencies
        # For each matrix, the row and column indices of its free elements, and their part of the vector.
        self.elements = [np.nonzero(np.tril(covariance.free)) for covariance in covariances]
        bounds = np.cumsum([0] + [len(rows) for rows, _ in self.elements])
        self.slices = [slice(bounds[k], bounds[k + 1]) for k in range(len(covariances))]
        self.size = int(bounds[-1])
        self.parameters = [
            Element(k, int(row), int(column))
            for k, places in enumerate(self.elements)
            for row, column in zip(*places, strict=True)
        ]
        self.start = self.vector([covariance.values for covariance in covariances])
        # The indices of the matrices that have a free element.
        self.estimated = [k for k, (rows, _) in enumerate(self.elements) if len(rows)]
        self.structures = {k: structure for k in self.estimated if (structure := covariances[k].structure)}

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
        """In the search's basis."""
        return [
            np.where(covariance.free, self.change(k, vector), covariance.values)
            for k, covariance in enumerate(self.covariances)
        ]

    def in_model(self, matrices: list[Array]) -> list[Array]:
        return [covariance.in_model(matrix) for covariance, matrix in zip(self.covariances, matrices, strict=True)]

    def model_matrices(self, vector: Array) -> list[Array]:
        """As the engines take them."""
        return self.in_model(self.matrices(vector))

    @property
    def has_basis(self) -> bool:
        return any(covariance.basis is not None for covariance in self.covariances)

    @cached_property
    def model_space(self) -> "ParameterSpace":
        """The elements of the model's own matrices that this space's parameters move."""
        covariances = [
            each if each.basis is None else replace(each, free=np.ones_like(each.free), basis=None)
            for each in self.covariances
        ]
        return ParameterSpace(tuple(covariances))

    @cached_property
    def model_changes(self) -> Array:
        """The elements of `model_space` x parameters: how far each parameter moves each element."""
        matrices = range(len(self.covariances))
        changes = [self.in_model([self.change(k, unit) for k in matrices]) for unit in np.eye(self.size)]
        return np.column_stack([self.model_space.vector(change) for change in changes])

    def describe(self, element: Element) -> str:
        return self.covariances[element.matrix].describe(element.row, element.column)

    def is_free(self, element: Element) -> bool:
        return bool(self.covariances[element.matrix].free[element.row, element.column])

    def direction(self, dependency: Dependency) -> Array:
        """The step that adds 1 to the redundant element and leaves the likelihood as it is."""
        step = np.zeros(self.size)
        step[self.parameters.index(dependency.redundant)] = 1
        for rival, share in dependency.rivals.items():
            step[self.parameters.index(rival)] = -share
        return step

    @cached_property
    def open_dependencies(self) -> list[Dependency]:
        """Those that are not closed by holding the redundant element."""
        return [each for each in self.dependencies if self.is_free(each.redundant)]

    @cached_property
    def unseen(self) -> Array:
        """Parameters x directions: an orthonormal basis of the steps that the data cannot see."""
        if not self.open_dependencies:
            return np.zeros((self.size, 0))
        return scipy.linalg.orth(np.column_stack([self.direction(each) for each in self.open_dependencies]))

    @property
    def dimension(self) -> int:
        """How many parameters the data identify."""
        tied = 0
        for k, structure in self.structures.items():
            elements = len(self.elements[k][0])
            tied += max(elements - structure.parameters(len(self.covariances[k].live)), 0)
        return self.size - tied - len(self.open_dependencies)

    def seen(self, values: Array) -> Array:
        """A vector, or each column of a matrix, without its part along the unseen directions."""
        if not self.open_dependencies:
            return values
        return values - self.unseen @ (self.unseen.T @ values)

    def margin(self, vector: Array) -> float:
        """How far the smallest eigenvalue is above its floor: negative outside the space."""
        matrices = self.matrices(vector)
        least = np.inf
        for k in self.estimated:
            covariance = self.covariances[k]
            live = np.ix_(covariance.live, covariance.live)
            least = min(least, np.linalg.eigvalsh(matrices[k][live])[0] - covariance.floor)
        return float(least)

    def on_boundary(self, vector: Array) -> bool:
        return self.margin(vector) <= ON_FLOOR

    def em_information(self, vector: Array) -> Array:
        """The information of the complete data, with which a Newton step is the EM update."""
        blocks = []
        for covariance, matrix, places in zip(self.covariances, self.matrices(vector), self.elements, strict=True):
            inverse = np.linalg.inv(floored(matrix, covariance.floor))
            blocks.append(covariance.levels / 2 * pair_products(inverse, inverse, *places))
        return scipy.linalg.block_diag(*blocks)
