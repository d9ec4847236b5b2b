"""What the estimation loop asks of an engine.

For the model y = Xb + Zu + e, with V = Var(y) = Z (K (x) S) Z' + R, an engine stands at one set of covariance
matrices and gives the log-likelihood, the solutions and the pieces of the derivatives there. Throughout,

    P = V^-1 - V^-1 X (X'V^-1 X)^-1 X'V^-1
    -2 log L = log|V| + log|X'V^-1 X| + y'Py + (n - rank X) log(2 pi)         for REML
    -2 log L = log|V| + y'Py + n log(2 pi)                                    for ML

Every engine gives these same quantities, by the route that is cheapest for one kind of model, so the loop and the
update rules are written once. `evaluate` comes first: all other methods answer for the matrices it was last given.

"Sides" are right-hand sides: several responses that are handled in one pass, along the last axis of an array.
"""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Self

import numpy as np

from breedreml._estimation.covariances import RANDOM_FLOOR, RESIDUAL_FLOOR, floored, root
from breedreml._estimation.engines.reduced_rank import without_variance
from breedreml._estimation.mixed_model import MixedModel
from breedreml._estimation.simulation import simulate
from breedreml._estimation.working_variables import WorkingVariables
from breedreml._linalg import dense
from breedreml._linalg.products import transform
from breedreml._runtime.arrays import Array
from breedreml._runtime.frozen import frozen


@frozen
class Solution:
    """The solutions for one or more responses y. The last axis of each array runs over the responses."""

    projected: Array  # Py, which is R^-1 times the residuals: records x traits x sides
    fixed: Array  # the fixed effects: columns x traits x sides
    # K Z'Py for each block: levels x components x sides. Times S, they are the predictions.
    # At a reduced rank, the part that S takes to zero may be missing: see `Engine.whole_scores`.
    scores: list[Array]


class Engine(ABC):
    """The likelihood and solutions of one model, by REML if `restricted` and otherwise by ML."""

    exact = True  # False if traces are sampled and prediction errors approximate
    samples_curvature = False  # True if traces are exact only along the roots: see `reduced_rank.py`
    iterates = False  # True if it solves step by step, so that a solve can be saved, resumed and given a head start
    failure: str | None = None  # why the last solutions cannot be trusted
    solution: Solution  # for `response`, at the last variances evaluated
    # For a model that `has_noise`. The first is set before `evaluate`, and the second by `traces`.
    noise: Array | None = None  # records x traits: variances that are added to the diagonal of each record's R
    record_projections: Array  # records x traits x traits: each record's own block of P, or of V^-1 for ML

    def __init__(self, model: MixedModel, restricted: bool) -> None:
        self.model = model
        self.restricted = restricted
        self.response = model.response  # records x traits; the canonical transformation puts its own here
        self.matrices: list[Array] = []
        # Under MPI, `model` has this rank's share of the records, and `whole` has them all.
        self.whole = model
        self.records = slice(None)
        # For an engine that iterates: the stopping criterion of each step in the last solve, and what to call after it.
        self.errors: list[float] = []
        self.after_iteration: Callable[[], None] = lambda: None

    def evaluate(self, matrices: list[Array]) -> float:
        """Move to these covariance matrices and return the log-likelihood, or -inf if V is singular there.

        `matrices` holds S for each random block, and then R for each residual class.
        """
        blocks = len(self.model.blocks)
        self.matrices = matrices
        roots = [
            root(matrix, RANDOM_FLOOR * self.model.finest)[:, -block.rank :]
            for block, matrix in zip(self.model.blocks, matrices[:blocks], strict=True)
        ]
        residuals = [floored(matrix, RESIDUAL_FLOOR * self.model.finest) for matrix in matrices[blocks:]]
        constant = self.degrees_of_freedom * float(np.log(2 * np.pi))
        return -(self.deviance_at(roots, residuals) + constant) / 2

    @property
    def degrees_of_freedom(self) -> int:
        """The number of observations, less the rank of X for REML."""
        if self.restricted:
            return self.model.observations - self.model.fixed_rank
        return self.model.observations

    def deviance_at(self, roots: list[Array], residuals: list[Array]) -> float:
        """Move to S = LL' for each block's root L, and to these residual matrices, with no floors.

        Returns the deviance: -2 log L without its constant.
        """
        self.roots, self.residuals = roots, residuals
        return self._deviance()

    def twin(self) -> Self:
        """Another engine with the same set-up, which can stand at other variances."""
        return copy.copy(self)

    def use_precision(self, dtype: type) -> None:  # noqa: B027
        """Factor and invert in this precision, if the engine can. `evaluate` must come next."""

    @property
    def covariances(self) -> list[Array]:
        """The present matrices, as raised to their floors."""
        return [lower @ lower.T for lower in self.roots] + self.residuals

    @abstractmethod
    def _deviance(self) -> float:
        """log|V| + log|X'V^-1 X| + y'Py at `roots` and `residuals`, without the second term for ML.

        It also sets `solution`. It is infinite if V is singular, and NaN from an engine that finds no determinants.
        """

    @abstractmethod
    def solve(self, responses: Array) -> Solution:
        """The solutions for other responses than the data, given as records x traits x sides."""

    def solve_roughly(self, responses: Array, tolerance: float) -> Solution:
        """As `solve`, but an engine that iterates may stop at this relative residual."""
        return self.solve(responses)

    def whole_scores(self, solution: Solution) -> list[Array]:
        """The scores, with the part that equations of reduced rank do not solve for. Derivatives need it."""
        scores = list(solution.scores)
        for k, block in enumerate(self.model.blocks):
            if block.reduced_rank:
                totals = self.total(block.gather(solution.projected))
                related = block.relationship.multiply(totals.reshape(len(totals), -1)).reshape(totals.shape)
                scores[k] = scores[k] + transform(without_variance(self.roots[k]), related - scores[k])
        return scores

    @abstractmethod
    def quadratic(self, responses: Array) -> Array:
        """F'PF, sides x sides, for responses F of records x traits x sides."""

    def working_quadratic(self, variables: WorkingVariables) -> Array:
        """F'PF for the working variables. An engine that can do without F whole saves much time and memory."""
        return self.quadratic(variables.whole())

    def rough_quadratic(self, variables: WorkingVariables) -> Array:
        """As `working_quadratic`, to a few digits at least, which is enough for a step."""
        return self.working_quadratic(variables)

    def has_costly_quadratic(self, parameters: int) -> bool:
        """Whether `working_quadratic` takes longer than `evaluate`."""
        return False

    @abstractmethod
    def traces(self, solves_follow: bool = False) -> list[Array]:
        """For each covariance matrix S, the matrix of tr(P dV/dS_ij), with V^-1 for P in ML.

        `solves_follow` is a hint that `solve` comes next, so a factor is worth keeping beside its inverse.
        """

    @abstractmethod
    def prediction_errors(self, block: int) -> Array:
        """Var(predicted - true effects) within each level of a block: a new array of levels x width x width."""

    @abstractmethod
    def fixed_covariances(self, rows: Array, columns: Array) -> Array:
        """The elements (rows[i], columns[i]) of (X'V^-1 X)^-1, the covariance matrix of the fixed effects.

        Both arrays are indices as in `MixedModel.fixed_numbers`, and each pair must share a record.
        """

    @abstractmethod
    def fixed_solve(self, sides: Array) -> Array:
        """(X'V^-1 X)^-1 times `sides`, which is fixed equations x sides."""

    def release(self) -> None:  # noqa: B027
        """Give back the memory that only further solves would use. They take it again."""

    def approximations(self) -> dict[str, str]:
        """How each result that is not exact was made, in words. The keys are `solutions` and `reliabilities`."""
        return {}

    def effects_so_far(self) -> list[Array]:
        """What a checkpoint should keep of an unfinished solve: each block's effects, as levels x components."""
        return []

    def can_start_from(self, effects: list[Array]) -> bool:
        """Whether what a checkpoint kept has the shape of this engine's equations."""
        return False

    def marker_effects(self, block: int) -> Array | None:
        """Markers x components, if the engine solved for them in place of the block's effects."""
        return None

    def start_from(self, effects: list[Array]) -> None:  # noqa: B027
        """Begin the next solve for the response at these effects. Only an engine that iterates uses them."""

    def start_with_groups(self, effects: list[Array], fixed: Array) -> None:
        """As `start_from`, with the fixed effects as columns x traits, for an engine that iterates on the groups'."""
        self.start_from(effects)

    def simulated(self, rng: np.random.Generator, count: int) -> Array:
        """Responses drawn from the model at the present variances: this rank's records x traits x count."""
        return simulate(self.whole, self.covariances, rng, count)[self.records]

    def total(self, values: Array) -> Array:
        """A sum over the engine's own records, completed with those that other ranks hold."""
        return values

    def inner(self, left: Array, right: Array) -> Array:
        """The inner products of two sets of responses: left sides x right sides."""
        rows = math.prod(left.shape[:-1])
        left_columns = left.reshape(rows, left.shape[-1])
        right_columns = right.reshape(rows, right.shape[-1])
        return self.total(dense.multiply(left_columns.T, right_columns))
