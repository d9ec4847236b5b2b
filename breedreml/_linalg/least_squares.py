"""Weighted least squares on a sparse design of full rank, by the normal equations X'WX b = X'Wy."""

import numpy as np

from breedreml._linalg.products import times, transposed_times
from breedreml._linalg.sparse.cholesky import SparseCholesky
from breedreml._runtime.arrays import Array, Sparse
from breedreml._runtime.errors import InputError


class LeastSquares:
    """Fits on the columns in the mask `used`. Coefficients have a row for every column, which is zero if unused."""

    def __init__(self, matrix: Sparse, weights: Array, used: Array, gram: Sparse) -> None:
        """`gram` is X'WX of all the columns."""
        self.matrix, self.weights, self.used = matrix, weights, used
        self._factor = SparseCholesky.filled(gram[used][:, used]) if used.any() else None
        if self._factor and not self._factor.factor():
            raise InputError(
                "The fixed effects are too nearly collinear to be estimated. Centre the covariates, or remove one."
            )

    def solve(self, sides: Array) -> Array:
        """(X'WX)^-1 times columns x sides."""
        solution = np.zeros(sides.shape)
        if self._factor:
            solution[self.used] = self._factor.solve_unordered(sides[self.used])
        return solution

    def coefficients(self, responses: Array) -> Array:
        """Columns x sides, for responses of records x sides."""
        solution = self._fitted_to(responses)
        # A second pass recovers the digits that a large mean costs the first.
        return solution + self._fitted_to(responses - times(self.matrix, solution))

    def _fitted_to(self, responses: Array) -> Array:
        return self.solve(transposed_times(self.matrix, self.weights[:, None] * responses))
