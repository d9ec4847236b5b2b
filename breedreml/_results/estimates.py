"""The estimated (co)variances, by any method, and functions of them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from statistics import NormalDist

import numpy as np
import polars as pl

from breedreml._estimation.boundary import statuses, without_floor
from breedreml._estimation.covariances import ParameterSpace
from breedreml._estimation.maximize import Maximum
from breedreml._model.analysis import Analysis
from breedreml._runtime.arrays import Array

# Takes the user's covariance matrices, each with a leading axis of trials, and gives a value for each trial.
# It must be analytic, because its gradient is found by complex steps.
Function = Callable[[list[Array]], Array]
COMPLEX_STEP = 1e-30


def stepped(analysis: Analysis, space: ParameterSpace, matrices: list[Array]) -> list[Array]:
    """The user's matrices as they are, and then with an imaginary step in each parameter."""
    stacks = [np.tile(matrix.astype(complex), (space.size + 1, 1, 1)) for matrix in matrices]
    for trial, (k, row, column) in enumerate(space.parameters, start=1):
        stacks[k].imag[trial, [row, column], [column, row]] = COMPLEX_STEP
    return analysis.in_user_units(stacks)


def differentiate(function: Function, stacks: list[Array]) -> tuple[float, Array]:
    with np.errstate(all="ignore"):
        values = np.broadcast_to(function(stacks), len(stacks[0]))
        return float(values[0].real) if values[0].imag == 0 else np.nan, values[1:].imag / COMPLEX_STEP


def element(k: int, row: int | np.integer, column: int | np.integer) -> Function:
    return lambda matrices: matrices[k][:, row, column]


def normal_quantile(level: float) -> float:
    return NormalDist().inv_cdf(0.5 + level / 2)


@dataclass(frozen=True)
class Estimates:
    analysis: Analysis
    space: ParameterSpace
    matrices: list[Array]  # standardized, as they are reported
    statuses: list[Array]
    covariance: Array | None = None  # of the parameters
    determined: Array | None = None
    maximum: Maximum | None = None
    failure: str | None = None
    noise: float = 0.0  # the Monte Carlo error, in standard errors
    tables: dict[str, pl.DataFrame] = field(default_factory=dict)

    @classmethod
    def at_maximum(cls, analysis: Analysis, maximum: Maximum, covariance: Array, noise: float) -> "Estimates":
        pairs = list(zip(maximum.space.covariances, maximum.space.matrices(maximum.vector), strict=True))
        matrices, flags = [without_floor(*pair) for pair in pairs], [statuses(*pair) for pair in pairs]
        return cls(
            analysis,
            maximum.space,
            matrices,
            flags,
            covariance,
            maximum.face.determined,
            maximum,
            maximum.failure,
            noise,
        )

    @classmethod
    def unconstrained(cls, analysis: Analysis, vector: Array, covariance: Array | None = None) -> "Estimates":
        space = analysis.space
        return cls(
            analysis,
            space,
            space.matrices(vector),
            [np.where(c.free, "free", "held") for c in space.covariances],
            covariance,
        )

    @cached_property
    def user_matrices(self) -> list[Array]:
        """Held elements are exactly as typed."""
        parts = zip(self.analysis.in_user_units(self.matrices), self.analysis.given, strict=True)
        return [np.where(given.held, given.values, matrix) for matrix, given in parts]

    @property
    def indefinite(self) -> list[str]:
        """The matrices that no population could have."""
        pairs = zip(self.space.covariances, self.matrices, strict=True)
        return [
            c.name for c, matrix in pairs if np.linalg.eigvalsh(matrix)[0] < -1e-6 * max(matrix.diagonal().max(), 1)
        ]

    @cached_property
    def _stacks(self) -> list[Array]:
        return stepped(self.analysis, self.space, self.matrices)

    def of(self, function: Function) -> tuple[float, float]:
        """A function's value and its standard error by the delta method, either NaN where there is none."""
        value, gradient = differentiate(function, self._stacks)
        if (
            self.covariance is None
            or not np.isfinite(gradient).all()
            or (self.determined is not None and gradient[~self.determined].any())
        ):
            return value, np.nan
        variance = float(gradient @ self.covariance @ gradient)
        # On the boundary a function may be pinned, and what is left of its variance is rounding error.
        rounding = 1e-12 * np.abs(gradient).max(initial=0) ** 2 * self.covariance.diagonal().max(initial=0)
        return value, np.sqrt(variance) if variance > rounding else np.nan

    def components(self) -> pl.DataFrame:
        rows = []
        for k, given in enumerate(self.analysis.given):
            for i, j in zip(*np.nonzero(np.triu(~given.absent)), strict=True):
                error = self.of(element(k, i, j))[1] if self.statuses[k][i, j] != "held" else np.nan
                value = self.user_matrices[k][i, j]
                flag = "indefinite" if given.name in self.indefinite else None
                if i == j and value < 0:
                    flag = "negative"
                status, mc_error = str(self.statuses[k][i, j]), error * self.noise or np.nan
                rows.append((*given.rows[i], *given.rows[j], value, error, status, mc_error, flag))
        texts = dict.fromkeys(["effect1", "trait1", "effect2", "trait2"], pl.String)
        schema = {
            **texts,
            "estimate": pl.Float64,
            "se": pl.Float64,
            "status": pl.String,
            "mc_error": pl.Float64,
            "flag": pl.String,
        }
        return pl.DataFrame(rows, schema=schema, orient="row")

    def ranks(self) -> dict[str, dict[str, int]]:
        pairs = zip(self.space.covariances, self.matrices, strict=True)
        return {
            c.name: {"order": len(matrix), "rank": int((np.abs(np.linalg.eigvalsh(matrix)) > 1e-9).sum())}
            for c, matrix in pairs
        }
