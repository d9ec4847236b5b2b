"""The log-likelihood as a function of the free parameters, with its derivatives from any engine.

With V_a = dV/d(parameter a) and the working variables F_a = V_a P y,
    gradient = (F'Py - tr(P V_a)) / 2        average information = F'PF / 2
The average of the observed and the expected information needs no trace, only a solve for each parameter.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from breedreml._estimation.covariances import ParameterSpace
from breedreml._estimation.engines.base import Engine, Solution
from breedreml._estimation.working_variables import WorkingVariables, working_variables
from breedreml._linalg.products import compact
from breedreml._runtime.arrays import Array
from breedreml._runtime.frozen import frozen

# A point is far from the maximum beyond this squared distance, in standard errors, for each parameter.
FAR = 3.0
MAX_WHITENINGS = 6


@frozen
class Derivatives:
    """The derivatives of the log-likelihood at one point: by parameter, and parameters x parameters."""

    gradient: Array
    information: Array  # the average information
    expected: Array | None = None  # nearly the expected information, where that gives a better step
    is_rough: bool = False  # the information is that of an earlier point nearby, or has only a few digits
    is_sampled: bool = False  # the gradient has a sampling error that earlier and later ones do not share


class Forms(NamedTuple):
    """What the derivatives need of one response."""

    variables: WorkingVariables  # F
    information: Array  # F'PF / 2
    quadratics: Array  # F'Py


def solve_information(information: Array, gradient: Array) -> Array:
    """The Newton step. Scaling to a unit diagonal first keeps the digits of the small parameters."""
    scale = information.diagonal() ** -0.5
    return scale * np.linalg.solve(information * np.outer(scale, scale), scale * gradient)


def regularized(information: Array) -> Array:
    """Just positive definite. With few levels the average information can be singular in an identifiable model."""
    positive_part = np.maximum(information.diagonal(), 0)
    negative_part = np.minimum(information.diagonal(), 0)
    return information + np.diag(1e-10 * positive_part + 1e-10 - negative_part)


class Likelihood:
    """An engine seen as a function of the parameter vector. Ask for `value` first, and then for `derivatives`."""

    def __init__(self, engine: Engine, space: ParameterSpace) -> None:
        self.engine = engine
        self.space = space

    @property
    def is_settled(self) -> bool:
        """Whether the last value is as precise as it can be. One that is found by iterating may not be."""
        return True

    @property
    def imprecision(self) -> float:
        """About how far the last value may be from the settled one."""
        return 0.0

    def over(self, space: ParameterSpace) -> "Likelihood":
        """The same likelihood, where the engine now stands, as a function of another space's parameters."""
        return Likelihood(self.engine, space)

    def value(self, vector: Array) -> float:
        """Move the engine to `vector`. The value is NaN from an engine that cannot find determinants."""
        return self.engine.evaluate(self.space.model_matrices(vector))

    def return_to(self, vector: Array) -> None:
        """Move the engine to `vector`, unless it stands there."""
        if not all(map(np.array_equal, self.engine.matrices, self.space.model_matrices(vector))):
            self.value(vector)

    def _seen(self, values: Array) -> Array:
        """Sampled traces can err along a direction that the data cannot see, so that part of the gradient goes.

        An exact engine's rounding error is left to `arbitrary_splits.level_gradient`.
        """
        return values if self.engine.exact else self.space.seen(values)

    def _traces(self, solves_follow: bool) -> Array:
        """tr(P V_a)."""
        return self._by_parameter(self.engine.traces(solves_follow=solves_follow))

    def _by_parameter(self, by_matrix: list[Array]) -> Array:
        space = self.space
        if space.has_basis:
            return self._seen(space.model_space.contract(by_matrix) @ space.model_changes)
        return self._seen(space.contract(by_matrix))

    def _working_variables(self, solution: Solution) -> WorkingVariables:
        model, space = self.engine.model, self.space
        scores = [each[:, :, 0] for each in self.engine.whole_scores(solution)]
        projected = solution.projected[:, :, 0]
        if not space.has_basis:
            return working_variables(model, space, scores, projected)
        variables = working_variables(model, space.model_space, scores, projected)
        return replace(variables, mixing=compact(variables.mixing @ space.model_changes))

    def _forms(self, solution: Solution, is_rough: bool = False) -> Forms:
        engine, space = self.engine, self.space
        variables = self._working_variables(solution)
        if space.has_basis:
            # The change of basis comes before the products, which would lose twice the digits in it.
            whole = variables.whole()
            squares = engine.quadratic(whole)
            quadratics = engine.inner(whole, solution.projected)[:, 0]
        else:
            squares = engine.rough_quadratic(variables) if is_rough else engine.working_quadratic(variables)
            quadratics = engine.total(variables.products_with(solution.projected[:, :, 0]))
        return Forms(variables, (squares + squares.T) / 4, self._seen(quadratics))

    def average_information(self, solution: Solution) -> Array:
        """F'PF / 2 at the engine's present variances, for any one response that it has solved."""
        return self._forms(solution).information

    def _whitened(self, at_data: Forms, traces: Array) -> Array | None:
        """Nearly the expected information; None if the average information is as good.

        Far from the maximum the two differ, and only a step by the expected information lands near it.
        They agree for a response that fits the present variances, and Newton's iteration for a square
        root, y <- y - dV P y / 2, turns the data into one with a few solves and no factorization.
        """
        response = self.engine.model.response[:, :, None]
        forms = at_data
        found = None
        previous_distance = np.inf
        for _ in range(MAX_WHITENINGS):
            gradient = (forms.quadratics - traces) / 2
            step = solve_information(regularized(forms.information), gradient)
            distance = float(step @ gradient)
            if not distance < previous_distance:
                break
            if forms is not at_data:
                found = forms.information
            if distance < FAR * self.space.size:
                break
            previous_distance = distance
            response = response - forms.variables.combined(step)[:, :, None] / 2
            forms = self._forms(self.engine.solve(response), is_rough=self.may_be_rough)
        return found

    def derivatives(self, may_be_far: bool = False) -> Derivatives:
        """The derivatives at the last point whose value was asked for. With `may_be_far`, `expected` is sought too."""
        if not self.space.size:
            return Derivatives(np.empty(0), np.empty((0, 0)))
        return self._from_forms(self._forms(self.engine.solution), may_be_far)

    def _from_forms(self, forms: Forms, may_be_far: bool) -> Derivatives:
        traces = self._traces(solves_follow=may_be_far)
        plain = Derivatives((forms.quadratics - traces) / 2, forms.information)
        if not may_be_far:
            return plain
        return replace(plain, expected=self._whitened(forms, traces))

    @property
    def may_be_rough(self) -> bool:
        """Whether `roughly` saves more than it costs to find the information afterwards.

        A subclass that changes the `derivatives` must say no, or change `roughly` alike.
        """
        return not self.space.has_basis and self.engine.has_costly_quadratic(self.space.size)

    def roughly(self, information: Array | None = None) -> Derivatives:
        """The exact gradient at the last point whose value was asked for, with an information that serves only a step.

        That is the `information` of a point nearby, if one is given.
        """
        solution = self.engine.solution
        if information is None:
            forms = self._forms(solution, is_rough=True)
            return replace(self._from_forms(forms, may_be_far=False), is_rough=True)
        quadratics = self._working_variables(solution).products_with(solution.projected[:, :, 0])
        gradient = (self._seen(self.engine.total(quadratics)) - self._traces(solves_follow=False)) / 2
        return Derivatives(gradient, information, is_rough=True)
