"""The likelihood of a model with latent traits, for the one estimation loop.

Its derivatives are the Gaussian ones of the pseudo-records, with two changes for each trait with categories. Let that
trait's *stretch* be the change in the matrices that multiplies its latent values by a constant.

The parameters have a residual variance of 1, but the pseudo-records and priors are held on the scale of the total
variance s^2. So each parameter acts along its own element, less the amount of stretch that keeps s^2 as it is.

Pseudo-records seem to tell the scale, and categories do not. So the stretch is absorbed from the average information,
as if it were another parameter. Without that, standard errors are up to 15% too small.

The pseudo-records are settled only as closely as the last step calls for, and fully at the end.
"""

from dataclasses import replace

import numpy as np

from breedreml._estimation.covariances import ParameterSpace
from breedreml._estimation.engines.base import Engine, Solution
from breedreml._estimation.families.latent_model import LatentTrait
from breedreml._estimation.families.observations import Categories
from breedreml._estimation.families.propagation import Propagation
from breedreml._estimation.loop.likelihood import Derivatives, Likelihood, regularized, solve_information
from breedreml._estimation.working_variables import working_variables
from breedreml._linalg.products import compact
from breedreml._runtime.arrays import Array
from breedreml._runtime.errors import InputError

FIRST_TOLERANCE = 0.02
TOLERANCE_PER_STEP = 0.05
# At a residual variance of 1, a vanishing residual shows as a total variance without limit. The search stops here.
LARGE_TOTAL = 100.0
MAX_GROWTH = 4.0  # of a total variance in one step; after a longer one the pseudo-records would be far from settled
LONG_STEP = 0.1  # standard errors
LEAST_OWN_INFORMATION = 1e-10  # a smaller share, once the stretches are absorbed, is rounding error

UNSETTLED = (
    "The pseudo-records of the traits under model.families do not settle. A fixed effect may separate the "
    "categories, or a variance that was given may be far too large. Simplify the fixed terms, or check the variances."
)


def _all_elements(space: ParameterSpace) -> ParameterSpace:
    """The space in which the held elements are free too, unless they are zero."""
    return ParameterSpace(tuple(replace(each, free=each.free | (each.values != 0)) for each in space.covariances))


class LatentLikelihood(Likelihood):
    def __init__(self, engine: Engine, space: ParameterSpace, propagation: Propagation) -> None:
        super().__init__(engine, space)
        self.propagation = propagation
        self.latent = propagation.latent
        self._terms = replace(engine.model, blocks=engine.model.blocks[: self.latent.blocks])
        self._scaled = [trait for trait in self.latent.traits if trait.has_categories]
        self._matrices: list[Array] = []
        self._accepted_total = np.inf  # at the last point that the search stood at
        self._last_step = np.ones(space.size)

    @property
    def is_settled(self) -> bool:
        return self.propagation.is_settled

    @property
    def imprecision(self) -> float:
        return self.propagation.mismatch

    @property
    def may_be_rough(self) -> bool:
        return False

    def over(self, space: ParameterSpace) -> Likelihood:
        self.space = space
        return self

    def _largest_total(self, matrices: list[Array]) -> float:
        return max((float(trait.total_variance(matrices)) for trait in self._scaled), default=1.0)

    def without_residual(self) -> list[int]:
        """The indices of the traits whose residual is vanishing beside their other variances."""
        return [trait.trait for trait in self._scaled if trait.total_variance(self._matrices) > LARGE_TOTAL]

    def value(self, vector: Array) -> float:
        matrices = self.space.model_matrices(vector)
        total = self._largest_total(matrices)
        is_first = not self._matrices
        tolerance = FIRST_TOLERANCE
        if not is_first:
            if total > MAX_GROWTH * self._accepted_total:
                return -np.inf
            step = max(np.abs(new - old).max() for new, old in zip(matrices, self._matrices, strict=True)) / total
            self._last_step = vector - self.space.vector(self._matrices)
            tolerance = min(tolerance, TOLERANCE_PER_STEP * step)
        loglik = self.propagation.settle(self.engine, matrices, tolerance)
        if is_first and loglik == -np.inf and self.propagation.rounds:
            raise InputError(UNSETTLED)
        self._matrices = matrices
        return loglik

    def _traits_of_rows(self) -> list[Array]:
        """By covariance matrix, the index of each row's trait."""
        of_residuals = [np.arange(self._terms.traits)] * len(self._terms.class_sizes)
        return [block.trait_of for block in self._terms.blocks] + of_residuals

    def _stretch(self, trait: LatentTrait) -> list[Array]:
        """The change in each matrix for a rise of 1 in log s."""
        changes = []
        for matrix, trait_of in zip(self._matrices, self._traits_of_rows(), strict=True):
            own_rows = np.where((trait_of == trait.trait)[:, None], matrix, 0.0)
            changes.append(own_rows + own_rows.T)
        return changes

    def _changes(self) -> list[list[Array]]:
        """By parameter, the change in each matrix."""
        space = self.space
        return [[space.change(k, unit) for k in range(len(space.covariances))] for unit in np.eye(space.size)]

    def log_scale_gradient(self, trait: LatentTrait) -> Array:
        """The derivative of log s by each parameter."""
        total_changes = np.array([trait.total_variance(change) for change in self._changes()])
        return total_changes / (2 * trait.total_variance(self._matrices))

    def _at_held_thresholds(self, solution: Solution) -> Derivatives:
        """With the thresholds held on the scale of the total variance."""
        elements = _all_elements(self.space)
        size = self.space.size
        stretches = [elements.vector(self._stretch(trait)) for trait in self._scaled]
        own = np.column_stack([elements.vector(change) for change in self._changes()])
        for trait, stretch in zip(self._scaled, stretches, strict=True):
            own -= np.outer(stretch, self.log_scale_gradient(trait))
        directions = np.column_stack([own, *stretches])

        scores = [each[:, :, 0] for each in solution.scores]
        projected = solution.projected[:, :, 0]
        variables = working_variables(self._terms, elements, scores, projected)
        gradient = (variables.products_with(projected) - elements.contract(self.propagation.traces)) @ own / 2
        variables = replace(variables, mixing=compact(variables.mixing @ directions))
        squares = self.engine.working_quadratic(variables)
        whole = (squares + squares.T) / 4

        with_stretches = whole[size:, :size]
        information = whole[:size, :size] - with_stretches.T @ np.linalg.solve(whole[size:, size:], with_stretches)
        absorbed = np.array([self.log_scale_gradient(trait) ** 2 for trait in self._scaled]).reshape(-1, size)
        is_informed = information.diagonal() > LEAST_OWN_INFORMATION * (whole.diagonal()[size:] @ absorbed)
        return Derivatives(gradient, information * np.outer(is_informed, is_informed))

    def average_information(self, solution: Solution) -> Array:
        return self._at_held_thresholds(solution).information

    def _slopes_of_likelihood(self) -> Derivatives:
        plain = self._at_held_thresholds(self.engine.solution)
        gradient, information = plain.gradient, plain.information
        for trait, last in zip(self.latent.traits, self.propagation.rounds, strict=True):
            if isinstance(trait.observations, Categories) and trait.observations.are_known and last.slopes:
                # Thresholds that are known at a residual variance of 1 shrink on their own scale as s grows.
                moves = -np.outer(last.used.thresholds[1:], self.log_scale_gradient(trait))
                gradient = gradient + last.slopes.gradient @ moves
                information = information + moves.T @ last.slopes.information @ moves
        return Derivatives(gradient, information)

    def derivatives(self, may_be_far: bool = False) -> Derivatives:
        if not self.space.size:
            return Derivatives(np.empty(0), np.empty((0, 0)))
        self._accepted_total = self._largest_total(self._matrices)
        found = self._slopes_of_likelihood()
        gradient, information = found.gradient, found.information
        for trait in self._scaled:
            if trait.trait in self.without_residual() and gradient @ self.log_scale_gradient(trait) > 0:
                gradient = np.zeros_like(gradient)
        return Derivatives(gradient, information, self._for_long_step(gradient, information))

    def _for_long_step(self, gradient: Array, information: Array) -> Array | None:
        """The information that makes a step Newton's on the scale of the total variance; None near the maximum.

        The likelihood is nearly quadratic on that scale. At a residual variance of 1, the same step is longer by
        1 / (1 - the share by which it raises s^2).
        """
        if not self._scaled or self._last_step @ information @ self._last_step < LONG_STEP**2:
            return None
        step = solve_information(regularized(information), gradient)
        rise = np.mean([2 * self.log_scale_gradient(trait) @ step for trait in self._scaled])
        return information * np.clip(1 - rise, 0.5, 2)
