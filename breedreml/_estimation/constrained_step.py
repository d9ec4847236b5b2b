"""The Newton step that keeps every covariance matrix positive semidefinite.

It maximizes the quadratic model g'd - d'Hd/2 over the parameter space, by a primal-dual interior-point
method on the small matrices alone. One solve decides which eigenvalues go to zero, which come back,
and how the null space turns, so a singular maximum is reached as quickly as any other.
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from breedreml._estimation.covariances import ParameterSpace, null_space_changes, pair_products
from breedreml._runtime.arrays import Array

MAX_STEPS = 100
# Closer to the boundary than this, the interior-point equations lose their digits.
FINAL_GAP = 1e-10


def _longest_step(matrix: Array, change: Array) -> float:
    inverse_root = np.linalg.inv(np.linalg.cholesky(matrix))
    least = np.linalg.eigvalsh(inverse_root @ change @ inverse_root.T)[0]
    return 1.0 if least >= -0.98 else float(-0.98 / least)


class _Cone:
    """One matrix's slack above its floor, and the multiplier of that constraint."""

    def __init__(self, space: ParameterSpace, k: int, vector: Array) -> None:
        covariance = space.covariances[k]
        self.space, self.k, self.part = space, k, space.slices[k]
        self.live = np.ix_(covariance.live, covariance.live)
        self.rows, self.columns = (np.searchsorted(covariance.live, index) for index in space.elements[k])
        self.floor = covariance.floor * np.eye(len(covariance.live))
        self.slack = self.slack_at(vector)
        self.inverse = np.linalg.inv(self.slack)
        self.multiplier = self.inverse.copy()

    def slack_at(self, vector: Array) -> Array:
        return self.space.matrices(vector)[self.k][self.live] - self.floor

    def contract(self, matrix: Array) -> Array:
        return matrix[self.rows, self.columns] * np.where(self.rows == self.columns, 1, 2)

    def directions(self, step: Array, target: float) -> tuple[Array, Array]:
        change = self.space.change(self.k, step)[self.live]
        mixed = self.inverse @ change @ self.multiplier
        return change, target * self.inverse - self.multiplier - (mixed + mixed.T) / 2


def _polish(
    space: ParameterSpace, cones: list[_Cone], point: Array, slope: Callable[[Array], Array], information: Array
) -> Array:
    """Newton's method with the small eigenvalues held exactly on their floors."""
    pinned = [int((np.linalg.eigvalsh(cone.slack - cone.multiplier) < 0).sum()) for cone in cones]
    for _ in range(3):
        system = information.copy()
        back = np.zeros(space.size)
        bases = []
        for cone, count in zip(cones, pinned, strict=True):
            values, vectors = np.linalg.eigh(cone.slack_at(point))
            rest_inverse = (vectors[:, count:] / np.maximum(values[count:], 1e-12)) @ vectors[:, count:].T
            null = vectors[:, :count]
            pressure = null @ (null.T @ cone.multiplier @ null) @ null.T
            system[cone.part, cone.part] += 2 * pair_products(pressure, rest_inverse, cone.rows, cone.columns)
            left, sizes, right = np.linalg.svd(null_space_changes(null, cone.rows, cone.columns))
            rank = int((sizes > 1e-6).sum())
            back[cone.part] = -left[:, :rank] @ (right[:rank] @ np.diag(values[:count]).ravel() / sizes[:rank])
            bases.append(left[:, rank:])
        basis = scipy.linalg.block_diag(*bases)
        point = (
            point + back + basis @ np.linalg.solve(basis.T @ system @ basis, basis.T @ (slope(point) - system @ back))
        )
    return point


def constrained_step(space: ParameterSpace, vector: Array, gradient: Array, information: Array) -> Array:
    size = max(np.abs(gradient).max(), np.median(information.diagonal()), 1e-8)
    gradient, information = gradient / size, information / size
    point = (vector + space.start) / 2  # the starting values are well inside the space
    cones = [_Cone(space, k, point) for k in space.estimated]
    rows, shrink = sum(len(cone.slack) for cone in cones), 0.3
    for _ in range(MAX_STEPS):
        gap = sum(np.vdot(cone.slack, cone.multiplier) for cone in cones) / rows
        target = shrink * gap
        system = information.copy()
        side = gradient - information @ (point - vector)
        try:
            for cone in cones:
                cone.inverse = np.linalg.inv(cone.slack)
                system[cone.part, cone.part] += pair_products(cone.inverse, cone.multiplier, cone.rows, cone.columns)
                side[cone.part] += target * cone.contract(cone.inverse)
            step = np.linalg.solve(system, side)
            moves = [(cone, *cone.directions(step, target)) for cone in cones]
            length = min(min(_longest_step(c.slack, dx), _longest_step(c.multiplier, dz)) for c, dx, dz in moves)
        except np.linalg.LinAlgError:
            break  # the slack has reached rounding error
        point = point + length * step
        for cone, change, dual_change in moves:
            cone.slack, cone.multiplier = cone.slack + length * change, cone.multiplier + length * dual_change
        if gap < FINAL_GAP:
            break
        shrink = 0.03 if length > 0.9 else 0.2 if length > 0.5 else 0.6
    polished = _polish(space, cones, point, lambda at: gradient - information @ (at - vector), information)
    is_sound = np.abs(polished - point).max() < 1e-2 and space.margin(polished) > -1e-11
    return (polished if is_sound else point) - vector
