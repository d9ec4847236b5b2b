"""Estimates on the boundary: the directions that stay free there, and their sampling covariance.

At a maximum where a matrix is singular, the gradient is not zero: it presses against the boundary. Only its part
along the boundary must vanish. The matrices of that rank form a curved surface, the face. The sampling covariance
is the inverse of the information within the face, to which the face's own curvature adds.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from breedreml._estimation.covariances import Covariance, ParameterSpace, null_space_changes, pair_products
from breedreml._estimation.loadings import AllLoadings
from breedreml._runtime.arrays import Array
from breedreml._runtime.frozen import frozen

# Below this, an eigenvalue of the information (scaled to a unit diagonal) bounds nothing.
LEAST_INFORMATION = 1e-11
# A smaller part in a vector of length 1 is rounding error.
NEGLIGIBLE = 1e-4


@frozen
class Face:
    """The part of the parameter space on which every matrix keeps its present rank."""

    gradient: Array  # projected on the face
    covariance: Array  # the inverse information on the face
    unbounded: Array  # parameters x directions, each of length 1, along which there is no information

    @property
    def distance(self) -> float:
        """To the maximum on the face, in standard errors."""
        return float(np.sqrt(max(self.gradient @ self.covariance @ self.gradient, 0)))

    @property
    def determined(self) -> Array:
        """A mask of the parameters that the information bounds."""
        return np.abs(self.unbounded).max(axis=1, initial=0) <= NEGLIGIBLE


def _zero_variances(covariance: Covariance, matrix: Array) -> Array:
    """A mask of the rows whose free variance rests on the floor."""
    is_singular = covariance.split(matrix).null.shape[1] > 0
    return covariance.free.diagonal() & is_singular & (matrix.diagonal() < 20 * covariance.floor)


def without_floor(covariance: Covariance, matrix: Array) -> Array:
    """The estimate to report: eigenvalues that rest on the floor are zero."""
    values, vectors, null = covariance.split(matrix)
    if not null.size or not covariance.free.any():
        return matrix
    zero = _zero_variances(covariance, matrix)
    singular = np.where(zero[:, None] | zero, 0.0, (vectors * values) @ vectors.T)
    return np.where(covariance.free & (matrix != 0), singular, matrix)


def statuses(covariance: Covariance, matrix: Array) -> Array:
    """A word for each element of the model's matrix: `free`, `held` or `boundary`.

    `boundary` is for the row of a variance of zero, and for the block among rows that are linearly dependent.
    """
    zero = _zero_variances(covariance, matrix)
    null = covariance.split(matrix).null
    if covariance.basis is not None:
        zero = covariance.free.diagonal() & (covariance.in_model(without_floor(covariance, matrix)).diagonal() == 0)
        null = np.linalg.solve(covariance.basis.T, null)
        null /= np.linalg.norm(null, axis=0)
    dependent = ((null**2).sum(axis=1) > 1e-5) & ~zero
    if (structure := covariance.structure) and len(covariance.live) - null.shape[1] == structure.rank(len(matrix)):
        dependent[:] = False  # that rank was asked for
    is_bound = zero[:, None] | zero | (dependent[:, None] & dependent)
    return np.where(covariance.free, np.where(is_bound, "boundary", "free"), "held")


def nullities(space: ParameterSpace, vector: Array) -> list[int]:
    """For each matrix, how many eigenvalues rest on the floor."""
    pairs = zip(space.covariances, space.matrices(vector), strict=True)
    return [covariance.split(matrix).null.shape[1] for covariance, matrix in pairs]


class Pressure(NamedTuple):
    """How a gradient presses on the boundary."""

    resistance: Array  # by parameter: with this added, the gradient would not press
    curvature: Array  # parameters x parameters: the information that the face's curvature adds


def _pressure(covariance: Covariance, matrix: Array, places: tuple[Array, ...], gradient: Array) -> Pressure:
    """For one matrix.

    The gradient's pressure on the null space N is a Lagrange multiplier, N Z N'. Moving along the face by a change E
    lifts the null space by E S^+ E, which costs that much times the pressure.
    """
    values, vectors, null = covariance.split(matrix)
    rows, columns = places
    if not null.size or not len(rows):
        return Pressure(np.zeros(len(rows)), np.zeros((len(rows), len(rows))))
    normals = null_space_changes(null, rows, columns)
    multiplier = np.linalg.lstsq(normals, -gradient, rcond=1e-8)[0].reshape(null.shape[1], -1)
    strengths, directions = np.linalg.eigh(multiplier)
    multiplier = (directions * np.maximum(strengths, 0)) @ directions.T
    pseudoinverse = (vectors / values) @ vectors.T
    curvature = 2 * pair_products(null @ multiplier @ null.T, pseudoinverse, rows, columns)
    return Pressure(normals @ multiplier.ravel(), curvature)


def pressure(space: ParameterSpace, vector: Array, gradient: Array) -> Pressure:
    """For all the matrices, none of which may have loadings."""
    each = [
        _pressure(space.covariances[k], matrix, space.elements[k], gradient[space.slices[k]])
        for k, matrix in enumerate(space.matrices(vector))
    ]
    resistances, curvatures = zip(*each, strict=True)
    return Pressure(np.concatenate(resistances), scipy.linalg.block_diag(*curvatures))


def _tangent(covariance: Covariance, matrix: Array, places: tuple[Array, ...]) -> Array:
    """Parameters x directions: a basis of the changes that keep one matrix's rank."""
    null = covariance.split(matrix).null
    rows, columns = places
    if not null.size or not len(rows):
        return np.eye(len(rows))
    zero = _zero_variances(covariance, matrix)
    pinned = np.eye(len(rows))[zero[rows] | zero[columns]]
    _, sizes, basis = np.linalg.svd(np.vstack([null_space_changes(null, rows, columns).T, pinned]))
    constraints = (sizes > 1e-2).sum()
    return basis[constraints:].T


def face(
    space: ParameterSpace, vector: Array, gradient: Array, information: Array, loadings: AllLoadings | None = None
) -> Face:
    """A matrix with `loadings` keeps its structure instead. If that is true, nothing presses on it on average."""
    bases = []
    curvatures = []
    for k, matrix in enumerate(space.matrices(vector)):
        own_gradient = gradient[space.slices[k]]
        if loadings and k in loadings:
            own_basis, curvature = loadings[k].tangent(), np.zeros((len(own_gradient),) * 2)
        else:
            own_basis = _tangent(space.covariances[k], matrix, space.elements[k])
            curvature = _pressure(space.covariances[k], matrix, space.elements[k], own_gradient).curvature
        bases.append(own_basis)
        curvatures.append(curvature)
    basis = scipy.linalg.block_diag(*bases)
    information = space.seen(space.seen(information).T)
    reduced = basis.T @ (information + scipy.linalg.block_diag(*curvatures)) @ basis

    scale = np.maximum(np.abs(reduced.diagonal()), 1e-12) ** -0.5
    values, vectors = np.linalg.eigh(reduced * np.outer(scale, scale))
    directions = basis @ (vectors * scale[:, None])
    is_bounded = values > LEAST_INFORMATION
    covariance = (directions[:, is_bounded] / values[is_bounded]) @ directions[:, is_bounded].T
    unbounded = directions[:, ~is_bounded]
    return Face(basis @ (basis.T @ gradient), covariance, unbounded / np.linalg.norm(unbounded, axis=0))
