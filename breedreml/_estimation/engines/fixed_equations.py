"""The factor of X'R^-1 X, by which the iterative engine absorbs the fixed effects.

Where every record has every trait, and the traits have the same fixed effects and one R, that matrix is

    X_1' D X_1 (x) R^-1        for one trait's design X_1, and the weights D

One trait's factor then serves them all, whatever R is, and is smaller by the square of their number.
"""

from dataclasses import replace

import numpy as np

from breedreml._estimation.engines.coefficient_matrix import CoefficientMatrix
from breedreml._estimation.engines.equations import Equations
from breedreml._estimation.engines.structure import Structure
from breedreml._estimation.mixed_model import MixedModel
from breedreml._linalg.products import transform
from breedreml._linalg.sparse.cholesky import SparseCholesky
from breedreml._runtime.arrays import Array
from breedreml._runtime.frozen import frozen
from breedreml._runtime.ranks import ALONE, Ranks


@frozen
class FixedFactor:
    """Over all the records, at one set of variances."""

    cholesky: SparseCholesky
    unknown: Array  # by ordered equation: its index among the fixed unknowns, or among one trait's
    residual: Array | None  # R, if the factor is one trait's
    ranks: Ranks = ALONE  # those that each hold a part of every right-hand side

    def solve_as_factored(self, sides: Array) -> Array:
        """For (columns x traits) x sides. One trait's factor gives (X_1' D X_1)^-1 times each trait's rows."""
        traits = 1 if self.residual is None else len(self.residual)
        by_row = sides.reshape(-1, traits * sides.shape[1])
        x = np.zeros(by_row.shape)
        x[self.unknown] = self.cholesky.solve(self.ranks.total(by_row.take(self.unknown, axis=0)))
        return x.reshape(sides.shape)

    def solve(self, sides: Array) -> Array:
        """(X'R^-1 X)^-1 times (columns x traits) x sides."""
        x = self.solve_as_factored(sides)
        if self.residual is None:
            return x
        return transform(self.residual, x.reshape(-1, len(self.residual), x.shape[1])).reshape(sides.shape)


def _coefficient_matrix(equations: Equations) -> CoefficientMatrix:
    return CoefficientMatrix(Structure(equations, range(1), uses=1), SparseCholesky)


def _first_traits_factor(model: MixedModel) -> FixedFactor:
    """At a residual variance of 1."""
    first = {name: getattr(model, name)[:, :1].copy() for name in ("response", "observed", "fitted")}
    equations = Equations(replace(model, **first))
    equations.set_covariances([], [np.ones((1, 1))])
    matrix = _coefficient_matrix(equations)
    return FixedFactor(matrix.factored(), matrix.unknown, None)


class FixedEquations:
    """For `equations` that have no random block."""

    def __init__(self, equations: Equations) -> None:
        self.equations = equations
        model = equations.model
        self.source: CoefficientMatrix | FixedFactor
        if model.traits > 1 and model.has_equal_fixed_effects:
            self.source = _first_traits_factor(model)
        else:
            self.source = _coefficient_matrix(equations)

    def factor(self) -> FixedFactor:
        """At the equations' present variances. It overwrites the last one."""
        if isinstance(self.source, FixedFactor):
            return replace(self.source, residual=self.equations.residuals[0])
        self.source.factor()
        return FixedFactor(self.source.factored(), self.source.unknown, None)
