"""The log-likelihood as a function of the free parameters, with its derivatives from any engine.

With V_a = dV/d(parameter a) and the working variables F_a = V_a P y,
    gradient = (F'Py - tr(P V_a)) / 2        average information = F'PF / 2
"""

from dataclasses import dataclass

import numpy as np

from breedreml._estimation.covariances import ParameterSpace
from breedreml._estimation.engines.base import Engine, Solution
from breedreml._estimation.mixed_model import MixedModel
from breedreml._linalg.products import times
from breedreml._runtime.arrays import Array


@dataclass(frozen=True)
class Derivatives:
    gradient: Array
    information: Array


def working_variables(model: MixedModel, space: ParameterSpace, solution: Solution) -> Array:
    """Records x traits x parameters."""
    variables = np.zeros((space.size, model.traits, model.records))
    spread = {
        (k, effect): times(design, solution.scores[k][:, :, 0]).T
        for k, block in enumerate(model.blocks)
        if k in space.estimated
        for effect, design in enumerate(block.effects)
    }
    errors = solution.projected[:, :, 0].T / model.weights
    for variable, (k, row, column) in zip(variables, space.parameters, strict=True):
        for own, other in {(row, column), (column, row)}:
            if k < len(model.blocks):
                block = model.blocks[k]
                variable[block.trait_of[own]] += spread[k, block.effect_of[own]][other]
            else:
                variable[own] += errors[other] * (model.residual_class == k - len(model.blocks))
    return np.ascontiguousarray(variables.transpose(2, 1, 0))


class Likelihood:
    def __init__(self, engine: Engine, space: ParameterSpace) -> None:
        self.engine, self.space = engine, space

    def value(self, vector: Array) -> float:
        """NaN from an engine that cannot find determinants."""
        return self.engine.evaluate(self.space.matrices(vector))

    def average_information(self, solution: Solution) -> tuple[Array, Array]:
        """The matrix, and the quadratic forms y'P V_a P y."""
        variables = working_variables(self.engine.model, self.space, solution)
        squares = self.engine.quadratic(variables)
        return (squares + squares.T) / 4, self.engine.inner(variables, solution.projected)[:, 0]

    def derivatives(self) -> Derivatives:
        """At the last point whose value was asked for."""
        if not self.space.size:
            return Derivatives(np.empty(0), np.empty((0, 0)))
        information, quadratics = self.average_information(self.engine.solution)
        return Derivatives((quadratics - self.space.contract(self.engine.traces())) / 2, information)
