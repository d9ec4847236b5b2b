"""The log-likelihood as a function of the free parameters, with its derivatives from any engine.

With V_a = dV/d(parameter a) and the working variables F_a = V_a P y,
    gradient = (F'Py - tr(P V_a)) / 2        average information = F'PF / 2
"""

from dataclasses import dataclass, replace

import numpy as np

from breedreml._estimation.covariances import ParameterSpace
from breedreml._estimation.engines.base import Engine, Solution
from breedreml._estimation.mixed_model import MixedModel
from breedreml._linalg.products import times
from breedreml._runtime.arrays import Array

# A point is far from the maximum beyond this squared distance, in standard errors, for each parameter.
FAR = 3.0
MAX_WHITENINGS = 6


@dataclass(frozen=True)
class Derivatives:
    gradient: Array
    information: Array  # the average information
    expected: Array | None = None


def solve_information(information: Array, gradient: Array) -> Array:
    scale = information.diagonal() ** -0.5
    return scale * np.linalg.solve(information * np.outer(scale, scale), scale * gradient)


def regularized(information: Array) -> Array:
    """With few levels the average information can be singular though the model is identifiable."""
    diagonal = np.maximum(information.diagonal(), 0)
    return information + np.diag(1e-10 * diagonal + 1e-10 - np.minimum(information.diagonal(), 0))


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

    def _forms(self, solution: Solution) -> tuple[Array, Array, Array]:
        """The working variables, the average information, and the quadratic forms y'P V_a P y."""
        variables = working_variables(self.engine.model, self.space, solution)
        squares = self.engine.quadratic(variables)
        return variables, (squares + squares.T) / 4, self.engine.inner(variables, solution.projected)[:, 0]

    def average_information(self, solution: Solution) -> Array:
        return self._forms(solution)[1]

    def _whitened(self, variables: Array, at_data: Derivatives, traces: Array) -> Array | None:
        """Nearly the expected information; None if the average information is as good.

        Far from the maximum the two differ, and only a step by the expected information lands near it.
        They agree for a response that fits the present variances, and Newton's iteration for a square
        root, y <- y - dV P y / 2, turns the data into one with a few solves and no factorization.
        """
        response = self.engine.model.response[:, :, None]
        now = at_data
        found = None
        previous = np.inf
        for _ in range(MAX_WHITENINGS):
            step = solve_information(regularized(now.information), now.gradient)
            if not (distance := float(step @ now.gradient)) < previous:
                break
            found = None if now is at_data else now.information
            previous = distance
            if distance < FAR * self.space.size:
                break
            response = response - (variables @ step)[:, :, None] / 2
            variables, information, quadratics = self._forms(self.engine.solve(response))
            now = Derivatives((quadratics - traces) / 2, information)
        return found

    def derivatives(self, may_be_far: bool = False) -> Derivatives:
        """At the last point whose value was asked for."""
        if not self.space.size:
            return Derivatives(np.empty(0), np.empty((0, 0)))
        variables, information, quadratics = self._forms(self.engine.solution)
        traces = self.space.contract(self.engine.traces(solves_follow=may_be_far))
        plain = Derivatives((quadratics - traces) / 2, information)
        return replace(plain, expected=self._whitened(variables, plain, traces)) if may_be_far else plain
