"""Estimates on the boundary: the directions that stay free there, and their sampling covariance."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from breedreml._estimation.covariances import Covariance, ParameterSpace, null_space_changes, pair_products
from breedreml._runtime.arrays import Array


@dataclass(frozen=True)
class Face:
    """The part of the parameter space on which every matrix keeps its present rank."""

    gradient: Array  # projected on the face
    covariance: Array  # the inverse information on the face
    determined: Array  # false for parameters that the information does not bound


def zero_variances(covariance: Covariance, matrix: Array) -> Array:
    null = covariance.split(matrix)[2]
    return covariance.free.diagonal() & (null.shape[1] > 0) & (matrix.diagonal() < 20 * covariance.floor)


def without_floor(covariance: Covariance, matrix: Array) -> Array:
    """The estimate to report: eigenvalues that rest on the floor are zero."""
    values, vectors, null = covariance.split(matrix)
    if not null.size or not covariance.free.any():
        return matrix
    zero = zero_variances(covariance, matrix)
    singular = np.where(zero[:, None] | zero, 0.0, (vectors * values) @ vectors.T)
    return np.where(covariance.free, singular, matrix)


def statuses(covariance: Covariance, matrix: Array) -> Array:
    """`boundary` for a zero variance's row, and among the rows that are linearly dependent."""
    zero = zero_variances(covariance, matrix)
    dependent = ((covariance.split(matrix)[2] ** 2).sum(axis=1) > 1e-5) & ~zero
    bound = zero[:, None] | zero | (dependent[:, None] & dependent)
    return np.where(covariance.free, np.where(bound, "boundary", "free"), "held")


def _tangent(covariance: Covariance, matrix: Array, places: tuple[Array, ...], gradient: Array) -> tuple[Array, Array]:
    """A basis of the changes that keep the rank, and the information that the boundary's curvature adds."""
    values, vectors, null = covariance.split(matrix)
    rows, columns = places
    if not null.size or not len(rows):
        return np.eye(len(rows)), np.zeros((len(rows), len(rows)))
    normals = null_space_changes(null, rows, columns)
    multiplier = np.linalg.lstsq(normals, -gradient, rcond=1e-8)[0].reshape(null.shape[1], -1)
    strengths, directions = np.linalg.eigh(multiplier)
    pressure = null @ (directions * np.maximum(strengths, 0)) @ directions.T @ null.T
    curvature = 2 * pair_products(pressure, (vectors / values) @ vectors.T, rows, columns)
    zero = zero_variances(covariance, matrix)
    pinned = np.eye(len(rows))[zero[rows] | zero[columns]]
    _, sizes, basis = np.linalg.svd(np.vstack([normals.T, pinned]))
    return basis[(sizes > 1e-2).sum() :].T, curvature


def face(space: ParameterSpace, vector: Array, gradient: Array, information: Array) -> Face:
    parts = zip(space.covariances, space.matrices(vector), space.elements, space.slices, strict=True)
    bases, curvatures = zip(
        *(_tangent(c, matrix, places, gradient[part]) for c, matrix, places, part in parts), strict=True
    )
    basis = scipy.linalg.block_diag(*bases)
    reduced = basis.T @ (information + scipy.linalg.block_diag(*curvatures)) @ basis
    scale = np.maximum(np.abs(reduced.diagonal()), 1e-12) ** -0.5
    values, vectors = np.linalg.eigh(reduced * np.outer(scale, scale))
    bounded = values > 1e-11
    directions = basis @ (vectors * scale[:, None])
    loose = np.abs(basis @ vectors[:, ~bounded]).max(axis=1, initial=0) > 1e-4
    covariance = (directions[:, bounded] / values[bounded]) @ directions[:, bounded].T
    return Face(basis @ (basis.T @ gradient), covariance, ~loose)
