"""The Newton step that keeps every covariance matrix positive semidefinite.

With g the gradient and H the information, it finds the step d that solves

    maximize g'd - d'Hd / 2        subject to X_k = (matrix k after the step) - floor I >= 0, for every k

by a primal-dual interior-point method on the small matrices alone. Each slack X has a multiplier Z, also positive
definite. Newton's method is applied to the conditions

    g - Hd + (tr(Z E_a) for each parameter a) = 0        X Z = target I

while the target shrinks to zero. E_a has ones at parameter a's element and at its mirror image.

One solve decides which eigenvalues go to zero, which come back, and how the null space turns, so a singular maximum is
reached as quickly as any other. Cutting a step short at the boundary would only creep toward it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from breedreml._estimation.covariances import ParameterSpace, null_space_changes, pair_products
from breedreml._runtime.arrays import Array

MAX_STEPS = 100
# Closer to the boundary than this, the interior-point equations lose their digits.
FINAL_GAP = 1e-10
LARGEST_IN_DOUBT = 1e-3  # an eigenvalue that the last gap may have kept off its floor
LONGEST_POLISH = 1e-2
ROUNDING = 1e-11


def _longest_step(matrix: Array, change: Array) -> float:
    """The share of `change`, at most 1, that takes a positive definite matrix at most 98% of the way to singular."""
    inverse_root = np.linalg.inv(np.linalg.cholesky(matrix))
    least = np.linalg.eigvalsh(inverse_root @ change @ inverse_root.T)[0]
    return 1.0 if least >= -0.98 else float(-0.98 / least)


def _shrinkage_after(length: float) -> float:
    """The next target as a share of the gap. The more of its step the last iteration could take, the bolder."""
    if length > 0.9:
        return 0.03
    if length > 0.5:
        return 0.2
    return 0.6


class _Move(NamedTuple):
    """The changes that a whole interior-point step makes in one cone."""

    slack: Array
    multiplier: Array


class _Cone:
    """The constraint on matrix `k`: its slack X above its floor, and the multiplier Z. Both are among its live rows."""

    def __init__(self, space: ParameterSpace, k: int, vector: Array) -> None:
        covariance = space.covariances[k]
        self.space, self.k = space, k
        self.part = space.slices[k]  # its parameters, within the vector
        self.live = np.ix_(covariance.live, covariance.live)
        # By parameter: the indices of its element among the live rows.
        rows, columns = space.elements[k]
        self.rows = np.searchsorted(covariance.live, rows)
        self.columns = np.searchsorted(covariance.live, columns)
        self.floor = covariance.floor * np.eye(len(covariance.live))
        self.slack = self.slack_at(vector)
        self.inverse = np.linalg.inv(self.slack)
        self.multiplier = self.inverse.copy()

    def slack_at(self, vector: Array) -> Array:
        return self.space.matrices(vector)[self.k][self.live] - self.floor

    def contract(self, matrix: Array) -> Array:
        """tr(matrix E_a), for each of this cone's parameters a."""
        return matrix[self.rows, self.columns] * np.where(self.rows == self.columns, 1, 2)

    def move(self, step: Array, target: float) -> _Move:
        """How X changes with a step in the parameters, and how Z must change for XZ = target I, to first order."""
        change = self.space.change(self.k, step)[self.live]
        mixed = self.inverse @ change @ self.multiplier
        return _Move(change, target * self.inverse - self.multiplier - (mixed + mixed.T) / 2)

    def longest_step(self, move: _Move) -> float:
        """The share of a move that keeps both X and Z positive definite."""
        return min(_longest_step(self.slack, move.slack), _longest_step(self.multiplier, move.multiplier))


def _polish(
    cones: list[_Cone], pinned: list[int], point: Array, slope: Callable[[Array], Array], information: Array
) -> Array:
    """Finish an interior point by Newton's method, with each cone's `pinned` smallest eigenvalues on their floor.

    `slope` gives the quadratic model's gradient at a point. Each iteration goes back onto the boundary, and then takes
    the best step along it.
    """
    for _ in range(3):
        system = information.copy()
        back = np.zeros(len(point))
        bases = []
        for cone, count in zip(cones, pinned, strict=True):
            values, vectors = np.linalg.eigh(cone.slack_at(point))
            null, rest = vectors[:, :count], vectors[:, count:]
            # The boundary is curved, which adds curvature in proportion to how hard the model presses on it.
            rest_inverse = (rest / np.maximum(values[count:], 1e-12)) @ rest.T
            pressure = null @ (null.T @ cone.multiplier @ null) @ null.T
            system[cone.part, cone.part] += 2 * pair_products(pressure, rest_inverse, cone.rows, cone.columns)
            # Split the parameters into the directions that move the pinned eigenvalues, and those that do not.
            left, sizes, right = np.linalg.svd(null_space_changes(null, cone.rows, cone.columns))
            rank = int((sizes > 1e-6).sum())
            excess = np.diag(values[:count]).ravel()
            back[cone.part] = -left[:, :rank] @ (right[:rank] @ excess / sizes[:rank])
            bases.append(left[:, rank:])
        basis = scipy.linalg.block_diag(*bases)
        along = np.linalg.solve(basis.T @ system @ basis, basis.T @ (slope(point) - system @ back))
        point = point + back + basis @ along
    return point


def _on_floors(cones: list[_Cone], point: Array, slope: Callable[[Array], Array], information: Array) -> Array:
    """The maximum that an interior point is near, with exact ranks. It is that point itself if none is found.

    An eigenvalue is on its floor if its multiplier has outgrown it. Where the model presses only lightly, both are
    still small and that tells nothing. Such an eigenvalue is pinned once it is seen to fall below its floor.
    """
    pinned = [int((np.linalg.eigvalsh(cone.slack - cone.multiplier) < 0).sum()) for cone in cones]
    while True:
        try:
            polished = _polish(cones, pinned, point, slope, information)
        except np.linalg.LinAlgError:  # the model is flat along the boundary, so there is no one maximum
            return point
        outside = [k for k, cone in enumerate(cones) if np.linalg.eigvalsh(cone.slack_at(polished))[0] < -ROUNDING]
        if not outside:
            return polished if np.abs(polished - point).max() < LONGEST_POLISH else point
        in_doubt = [k for k in outside if (np.linalg.eigvalsh(cones[k].slack) < LARGEST_IN_DOUBT).sum() > pinned[k]]
        if not in_doubt:
            return point
        for k in in_doubt:
            pinned[k] += 1


def constrained_step(space: ParameterSpace, vector: Array, gradient: Array, information: Array) -> Array:
    """The step from `vector` that maximizes the quadratic model within the parameter space."""
    size = max(np.abs(gradient).max(), np.median(information.diagonal()), 1e-8)
    gradient, information = gradient / size, information / size

    def slope(at: Array) -> Array:
        return gradient - information @ (at - vector)

    point = (vector + space.start) / 2  # the starting values are well inside the space
    cones = [_Cone(space, k, point) for k in space.estimated]
    rows = sum(len(cone.slack) for cone in cones)
    shrinkage = 0.3
    for _ in range(MAX_STEPS):
        gap = sum(np.vdot(cone.slack, cone.multiplier) for cone in cones) / rows
        target = shrinkage * gap
        system = information.copy()
        side = slope(point)
        try:
            for cone in cones:
                cone.inverse = np.linalg.inv(cone.slack)
                system[cone.part, cone.part] += pair_products(cone.inverse, cone.multiplier, cone.rows, cone.columns)
                side[cone.part] += target * cone.contract(cone.inverse)
            step = np.linalg.solve(system, side)
            moves = [(cone, cone.move(step, target)) for cone in cones]
            length = min(cone.longest_step(move) for cone, move in moves)
        except np.linalg.LinAlgError:
            break  # the slack has reached rounding error
        point = point + length * step
        for cone, move in moves:
            cone.slack = cone.slack + length * move.slack
            cone.multiplier = cone.multiplier + length * move.multiplier
        if gap < FINAL_GAP:
            break
        shrinkage = _shrinkage_after(length)
    return _on_floors(cones, point, slope, information) - vector
