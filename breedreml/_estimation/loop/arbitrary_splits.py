"""Choose one point among those that fit the data equally well.

Along an open dependency (see `identifiability`) the likelihood is flat, so any point with valid matrices will do.
The rule is that a redundant covariance is zero where zero is valid. Everything else goes to the analytic centre,
which maximizes the sum of the matrices' log-determinants. That keeps the matrices as far from singular as the data
allow, so a boundary that is reported is the data's and not the split's.
"""

import numpy as np
import scipy.linalg

from breedreml._estimation.covariances import Dependency, ParameterSpace, floored, pair_products
from breedreml._runtime.arrays import Array

# Added to each eigenvalue's height above its floor, so that one that rests there has a logarithm.
CLEARANCE = 1e-9
# A split that can move less than this is pinned between two boundaries. The clearance would lift one matrix just off
# its floor, and hide that the gradient presses on it.
LEAST_ROOM = 1e-3
ROUNDING = 1e-12
MAX_STEPS = 200
SETTLED = 1e-6  # the length of a Newton step, relative to the matrices


def _is_no_worse(space: ParameterSpace, candidate: Array, vector: Array) -> bool:
    return space.margin(candidate) >= min(space.margin(vector), 0) - ROUNDING


def _centring_step(space: ParameterSpace, vector: Array, directions: list[Array]) -> tuple[Array, float]:
    """Newton's step toward the centre, and its length.

    With M = LL' and D_j the change in M along direction j, it minimizes |I - sum_j c_j L^-1 D_j L^-T|. Solving that
    by least squares keeps twice the digits of the normal equations, which matters when M is nearly singular.
    """
    matrices = space.matrices(vector)
    changes = []
    targets = []
    for k in space.estimated:
        covariance = space.covariances[k]
        live = np.ix_(covariance.live, covariance.live)
        values, vectors = np.linalg.eigh(matrices[k][live])
        whitener = vectors / np.sqrt(np.maximum(values - covariance.floor, 0) + CLEARANCE)
        whitened = [whitener.T @ space.change(k, direction)[live] @ whitener for direction in directions]
        changes.append(np.column_stack([change.ravel() for change in whitened]))
        targets.append(np.eye(len(values)).ravel())
    design = np.vstack(changes)
    amounts = np.linalg.lstsq(design, np.concatenate(targets), rcond=1e-14)[0]
    return amounts @ np.array(directions), float(np.linalg.norm(design @ amounts))


def _centred(space: ParameterSpace, vector: Array, dependencies: list[Dependency]) -> Array:
    if not dependencies:
        return vector
    directions = [space.direction(dependency) for dependency in dependencies]
    point = vector
    for _ in range(MAX_STEPS):
        step, length = _centring_step(space, point, directions)
        point = point + step / (1 + length)  # damped so, a step cannot leave the cones
        if length < SETTLED:
            break
    if np.abs(point - vector).max() < LEAST_ROOM:
        return vector
    # Within the clearance, the centre can lie below a floor. Going there would undo the step that reached it.
    return point if _is_no_worse(space, point, vector) else vector


def _at_zero(space: ParameterSpace, vector: Array, dependencies: list[Dependency]) -> Array:
    """The point with the same likelihood where these redundant elements are zero."""
    for dependency in dependencies:
        value = vector[space.parameters.index(dependency.redundant)]
        vector = vector - value * space.direction(dependency)
    return vector


def settled(space: ParameterSpace, vector: Array) -> Array:
    """The preferred point with the same likelihood as `vector`."""
    dependencies = space.open_dependencies
    if not dependencies:
        return vector
    covariances = [each for each in dependencies if not each.redundant.is_variance]
    variances = [each for each in dependencies if each.redundant.is_variance]
    if _is_no_worse(space, all_zero := _at_zero(space, vector, covariances), vector):
        return _centred(space, all_zero, variances)

    vector = _centred(space, vector, dependencies)
    movable = list(variances)
    for dependency in covariances:
        if _is_no_worse(space, candidate := _at_zero(space, vector, [dependency]), vector):
            vector = candidate
        else:
            movable.append(dependency)
    return _centred(space, vector, movable)


def level_gradient(space: ParameterSpace, vector: Array, gradient: Array) -> Array:
    """The gradient without its slope along the unseen directions, which can only be rounding error.

    Such error is largest by far across a singular residual matrix, where R^-1 magnifies it. So it is taken back from
    there. An orthogonal projection would spread it to the other matrices.
    """
    if not space.open_dependencies:
        return gradient
    magnifiers = []
    for covariance, matrix, places in zip(space.covariances, space.matrices(vector), space.elements, strict=True):
        inverse = np.linalg.inv(floored(matrix, covariance.floor)) if covariance.is_residual else np.eye(len(matrix))
        magnifiers.append(pair_products(inverse, inverse, *places))
    magnifier = scipy.linalg.block_diag(*magnifiers)
    least_errors = np.linalg.lstsq(space.unseen.T @ magnifier, space.unseen.T @ gradient, rcond=1e-14)[0]
    return space.seen(gradient - magnifier @ least_errors)
