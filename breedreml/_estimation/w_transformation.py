"""Expected information and MINQUE, from matrices of the order of the equations and not of the records.

This is the W-transformation (Hemmerle and Hartley 1973; Corbeil and Searle 1976), for any relationships
and several traits. With W = [X, Z], O = W'R^-1 W and G the covariance of the effects,
    P = R^-1 - R^-1 W C W'R^-1        C = (G O + J)^-1 G        T = I - C O        W'PW = O T
where G has an identity block for the fixed effects, and J has one for the random effects. Nothing
inverts G, so variances may be zero and relationships singular.
"""

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from breedreml._estimation.covariances import ParameterSpace, floored
from breedreml._estimation.engines.base import Engine
from breedreml._estimation.mixed_model import MixedModel
from breedreml._linalg.dense import multiply
from breedreml._runtime.allocation import require_memory
from breedreml._runtime.arrays import Array, Sparse
from breedreml._runtime.errors import InputError

# LAPACK's LU is not tiled, and a round beyond this size would take many minutes.
MAX_ORDER = 15_000
# The information is a difference of terms in R^-2, so a smaller eigenvalue would leave it no digits.
LEAST_RESIDUAL = 1e-3


def order_of(model: MixedModel) -> int:
    return model.fixed_rank + sum(block.width * len(block.recorded_levels) for block in model.blocks)


def require_room(model: MixedModel, matrices: int, purpose: str) -> None:
    """Refuse at once a method that needs dense matrices of the order of the equations, if they are too large."""
    order = order_of(model)
    way_out = "use REML with the average information (the defaults), which keeps the equations sparse"
    require_memory(8.0 * order**2 * (matrices + 6), f"{purpose}, with dense matrices of order {order:,},", way_out)
    if order > MAX_ORDER:
        raise InputError(
            f"{purpose} needs dense matrices of order {order:,}, and the limit is {MAX_ORDER:,}. Instead, {way_out}."
        )


def _record_blocks(model: MixedModel, matrices: Array, scales: Array) -> Sparse:
    """Block diagonal among the observations, with each record's scale times its pattern's matrix."""
    shape = (model.observed.size,) * 2
    data = matrices[model.patterns.of_record] * scales[:, None, None]
    whole = sp.bsr_array((data, np.arange(model.records), np.arange(model.records + 1)), shape=shape).tocsr()
    kept = np.flatnonzero(model.observed)
    return whole[kept][:, kept]


class WTransformation:
    def __init__(self, model: MixedModel, space: ParameterSpace, matrices: list[Array], restricted: bool) -> None:
        self.model, self.space = model, space
        fixed = model.fixed_rank * restricted
        designs = [model.fixed_by_observation()[:, :fixed], *map(model.block_by_observation, model.blocks)]
        bounds = np.cumsum([design.shape[1] for design in designs])
        self.parts = [slice(bounds[k], bounds[k + 1]) for k in range(len(model.blocks))]
        self.kernels = [block.relationship.submatrix(block.recorded_levels) for block in model.blocks]
        self.design = sp.hstack(designs, format="csr")
        self.weight = _record_blocks(model, model.patterns.inverses(matrices[len(model.blocks) :]), model.weights)
        self.weighted = self.weight @ self.design
        self.gram = self.design.T @ self.weighted
        prior = scipy.linalg.block_diag(np.eye(fixed), *map(np.kron, self.kernels, matrices))
        system = (self.gram @ prior).T
        system[np.arange(fixed, len(prior)), np.arange(fixed, len(prior))] += 1
        self.inverse = scipy.linalg.lu_solve(scipy.linalg.lu_factor(system), prior) if len(prior) else prior

    def _unit(self, parameter: int) -> Array:
        return self.space.change(self.space.parameters[parameter][0], np.eye(self.space.size)[parameter])

    def _residual_change(self, parameter: int) -> Sparse:
        model = self.model
        in_class = model.patterns.residual_class == self.space.parameters[parameter][0] - len(model.blocks)
        return _record_blocks(model, in_class[:, None, None] * self._unit(parameter), 1 / model.weights)

    def _random_change(self, parameter: int, rows: Array) -> Array:
        """(K (x) E) times the block's own rows of a matrix."""
        k = self.space.parameters[parameter][0]
        unit = self._unit(parameter)
        own = rows[self.parts[k]]
        mixed = unit @ own.reshape(len(self.kernels[k]), len(unit), -1)
        return multiply(self.kernels[k], mixed.reshape(len(mixed), -1)).reshape(own.shape)

    def information(self) -> Array:
        """tr(P V_a P V_b) / 2."""
        space, blocks = self.space, len(self.model.blocks)
        random = [a for a, (k, _, _) in enumerate(space.parameters) if k < blocks]
        part = {a: self.parts[space.parameters[a][0]] for a in random}
        result = np.zeros((space.size, space.size))
        remainder = np.eye(len(self.inverse)) - (self.gram @ self.inverse).T
        projected = self.gram @ remainder
        products = {a: self._random_change(a, projected) for a in random}
        for a in random:
            for b in random[: a + 1]:
                result[a, b] = np.einsum("ij,ji->", products[a][:, part[b]], products[b][:, part[a]])
        products = {a: self._random_change(a, remainder.T) for a in random}
        changes = {a: self._residual_change(a) for a in range(len(random), space.size)}
        for a, change in changes.items():
            moved = change @ self.weighted
            squares = self.weighted.T @ moved
            products[a], through = squares @ self.inverse, squares @ remainder
            for b in random:
                result[a, b] = np.einsum("ij,ji->", products[b], through[:, part[b]])
            for b in range(len(random), a + 1):
                direct = (self.weight @ change).multiply(changes[b] @ self.weight).sum()
                mixed = (moved.T @ self.weight @ (changes[b] @ self.weighted)).multiply(self.inverse).sum()
                result[a, b] = direct - 2 * mixed + np.einsum("ij,ji->", products[a], products[b])
        return (result + np.tril(result, -1).T) / 2

    def quadratics(self) -> Array:
        """y'P V_a P y / 2."""
        response = self.model.response[self.model.observed]
        projected = self.weight @ (response - self.design @ (self.inverse @ (self.weighted.T @ response)))
        totals = (self.design.T @ projected)[:, None]
        result = np.empty(self.space.size)
        for a, (k, _, _) in enumerate(self.space.parameters):
            if k < len(self.model.blocks):
                result[a] = np.vdot(totals[self.parts[k]], self._random_change(a, totals))
            else:
                result[a] = projected @ (self._residual_change(a) @ projected)
        return result / 2


def expected_information(engine: Engine, space: ParameterSpace) -> Array:
    """At the engine's present variances, with a nearly singular residual matrix raised to `LEAST_RESIDUAL`."""
    residuals = [floored(matrix, LEAST_RESIDUAL) for matrix in engine.residuals]
    matrices = engine.covariances[: len(engine.roots)] + residuals
    return floored(WTransformation(engine.model, space, matrices, engine.restricted).information(), 0)
