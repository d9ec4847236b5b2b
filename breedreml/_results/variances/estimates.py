"""The estimated (co)variances, by any method, and functions of them with their standard errors."""

from dataclasses import field
from functools import cached_property
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import polars as pl

from breedreml._estimation.covariances import Element, ParameterSpace
from breedreml._estimation.loop.boundary import NEGLIGIBLE, Face, statuses, without_floor
from breedreml._estimation.loop.maximize import Maximum
from breedreml._io.output.run_record import Component, MatrixRank
from breedreml._model.analysis import Analysis
from breedreml._results.variances.functions import Function, differentiate, element, stepped
from breedreml._runtime.arrays import Array
from breedreml._runtime.frozen import frozen

COMPONENT_SCHEMA = {
    **dict.fromkeys(["effect1", "trait1", "effect2", "trait2"], pl.String),
    "estimate": pl.Float64,
    "se": pl.Float64,
    "status": pl.String,
    "mc_error": pl.Float64,
    "flag": pl.String,
}


class Estimate(NamedTuple):
    """Either is NaN where there is none."""

    value: float
    se: float


def normal_quantile(level: float) -> float:
    """How many standard errors a two-sided interval of this level reaches."""
    return NormalDist().inv_cdf(0.5 + level / 2)


@frozen
class Estimates:
    analysis: Analysis
    space: ParameterSpace
    searched: list[Array]  # the matrices as they are reported, but standardized and in the search's basis
    statuses: list[Array]  # a word for each element
    covariance: Array | None = None  # of the parameters
    unbounded: Array | None = None  # parameters x directions, about which the data say nothing
    maximum: Maximum | None = None
    failure: str | None = None
    noise: float = 0.0  # the Monte Carlo error in large data, in standard errors
    tables: dict[str, pl.DataFrame] = field(default_factory=dict)
    monte_carlo_covariance: Array | None = None  # of the parameters, if their traces were sampled

    @classmethod
    def at_maximum(cls, analysis: Analysis, maximum: Maximum, face: Face, noise: float) -> "Estimates":
        """`face` has the information that the standard errors are to come from."""
        space = maximum.space
        pairs = list(zip(space.covariances, space.matrices(maximum.vector), strict=True))
        return cls(
            analysis,
            space,
            searched=[without_floor(covariance, matrix) for covariance, matrix in pairs],
            statuses=[statuses(covariance, matrix) for covariance, matrix in pairs],
            covariance=face.covariance,
            unbounded=face.unbounded,
            maximum=maximum,
            failure=maximum.failure,
            noise=noise,
        )

    @classmethod
    def unconstrained(cls, analysis: Analysis, vector: Array, covariance: Array | None = None) -> "Estimates":
        """From a method that knows no boundary, or with nothing to estimate."""
        space = analysis.space
        words = [np.where(each.free, "free", "held") for each in space.covariances]
        return cls(analysis, space, space.matrices(vector), words, covariance)

    @cached_property
    def matrices(self) -> list[Array]:
        """Standardized, as the engines take them."""
        return self.space.in_model(self.searched)

    @cached_property
    def user_matrices(self) -> list[Array]:
        """In the user's units. Held elements are exactly as typed."""
        parts = zip(self.analysis.in_user_units(self.matrices), self.analysis.given, strict=True)
        return [np.where(given.held, given.values, matrix) for matrix, given in parts]

    @property
    def indefinite(self) -> list[str]:
        """The names of the matrices that no population could have."""
        names = []
        for covariance, matrix in zip(self.space.covariances, self.matrices, strict=True):
            rounding = 1e-6 * max(matrix.diagonal().max(), 1)
            if np.linalg.eigvalsh(matrix)[0] < -rounding:
                names.append(covariance.name)
        return names

    @cached_property
    def _stacks(self) -> list[Array]:
        return stepped(self.analysis, self.space, self.matrices)

    @cached_property
    def _splits(self) -> list[Array]:
        """The changes that leave the likelihood as it is, among all the parameters that the user left free.

        A variance that no record shows is left out: it is no part of any record, so zero is not a choice.
        """
        splits = [each for each in self.space.dependencies if each.rivals or not each.redundant.is_variance]
        return [self.analysis.space.direction(each) for each in splits]

    @cached_property
    def _stacks_at_any_point(self) -> list[Array]:
        """At the estimates a function's gradient may vanish by chance, as a correlation's does at a variance of 0."""
        space = self.analysis.space
        point = space.start + np.random.default_rng(0).uniform(0.01, 0.02, space.size)
        return stepped(self.analysis, space, space.model_matrices(point))

    def is_arbitrary(self, function: Function) -> bool:
        """Whether a function's value differs among (co)variances that fit the data equally well."""
        if not self._splits:
            return False
        gradient = differentiate(function, self._stacks_at_any_point).gradient
        rounding = 1e-12 * np.abs(gradient).max()
        for split in self._splits:
            changes = gradient * split
            if abs(changes.sum()) > 1e-3 * np.abs(changes).sum() + rounding:
                return True
        return False

    def of(self, function: Function) -> Estimate:
        """A function's value, and its standard error by the delta method."""
        value, gradient = differentiate(function, self._stacks)
        if self.covariance is None or not np.isfinite(gradient).all():
            return Estimate(value, np.nan)
        largest_slope = np.abs(gradient).max(initial=0)
        if self.unbounded is not None and (np.abs(gradient @ self.unbounded) > NEGLIGIBLE * largest_slope).any():
            return Estimate(value, np.nan)
        moving = np.flatnonzero(gradient)
        direction = gradient[moving] / (largest_slope or 1)  # the square of a slope could overflow
        variance = float(direction @ self.covariance[np.ix_(moving, moving)] @ direction)
        # On the boundary a function may be pinned, and what is left of its variance is rounding error.
        rounding = 1e-12 * self.covariance.diagonal().max(initial=0)
        return Estimate(value, largest_slope * np.sqrt(variance) if variance > rounding else np.nan)

    def is_held_at_zero(self, place: Element) -> bool:
        """Whether the program, and not the data, put zero there."""
        is_redundant = any(each.redundant == place for each in self.space.dependencies)
        return is_redundant and self.matrices[place.matrix][place.row, place.column] == 0

    def _component(self, k: int, row: int, column: int, is_indefinite: bool) -> Component:
        given = self.analysis.given[k]
        function = element(k, row, column)
        value = self.user_matrices[k][row, column]
        status = str(self.statuses[k][row, column])
        if value == 0 and self.is_held_at_zero(Element(k, column, row)):
            status = "held"
        error = np.nan if status == "held" else self.of(function).se
        flag = None
        if row == column and value < 0:
            flag = "negative"
        elif is_indefinite:
            flag = "indefinite"
        elif status != "held" and np.isnan(error) and self.is_arbitrary(function):
            flag = "arbitrary"
        effect1, trait1 = given.rows[row]
        effect2, trait2 = given.rows[column]
        mc_error = self.monte_carlo_error(function, error)
        return Component(effect1, trait1, effect2, trait2, float(value), error, status, mc_error, flag)

    def monte_carlo_error(self, function: Function, standard_error: float) -> float:
        """A function's error from sampled traces. NaN in an exact fit, and where it has no standard error."""
        if self.monte_carlo_covariance is None or np.isnan(standard_error):
            return np.nan
        gradient = differentiate(function, self._stacks).gradient
        return float(np.sqrt(gradient @ self.monte_carlo_covariance @ gradient))

    def components(self) -> pl.DataFrame:
        """The table of variance_components.csv."""
        indefinite = self.indefinite
        rows = [
            self._component(k, row, column, given.name in indefinite)
            for k, given in enumerate(self.analysis.given)
            for row, column in np.argwhere(np.triu(~given.absent)).tolist()
        ]
        return pl.DataFrame([vars(row) for row in rows], schema=COMPONENT_SCHEMA)

    def ranks(self) -> dict[str, MatrixRank]:
        ranks = {}
        for covariance, matrix in zip(self.space.covariances, self.searched, strict=True):
            rank = int((np.abs(np.linalg.eigvalsh(matrix)) > 1e-9).sum())
            ranks[covariance.name] = MatrixRank(order=len(matrix), rank=rank)
        return ranks
