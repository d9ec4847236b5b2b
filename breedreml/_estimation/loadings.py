"""Covariance matrices that are made of a few factors.

    S = LL'                 reduced rank: L has k columns
    S = LL' + diag(s^2)     factor-analytic: each row also has a specific variance

Any L and s give a valid S, so a vanished factor or specific variance is an ordinary point and not a boundary. But
turning L's columns among themselves leaves S as it is. So L is kept on its principal axes, L = U D, and column j moves
only along the axes from j on. That leaves exactly the real parameters.

`elements` are those of S's lower triangle, row by row.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg

from breedreml._runtime.arrays import Array
from breedreml._runtime.frozen import frozen

# A smaller variance, as a share of a trait's, has vanished.
VANISHED = 1e-7


class FactorStructure(NamedTuple):
    factors: int
    has_specific: bool

    def parameters(self, order: int) -> int:
        """How many a matrix with this many rows has."""
        factors = min(self.factors, order)
        specific = order if self.has_specific else 0
        return order * factors - factors * (factors - 1) // 2 + specific

    def rank(self, order: int) -> int:
        """That of a matrix with this many rows, in which nothing has vanished."""
        return order if self.has_specific else self.factors

    def __str__(self) -> str:
        """As the parameter file has it."""
        return f"{{{'factors' if self.has_specific else 'rank'}: {self.factors}}}"


@frozen
class Loadings:
    axes: Array  # U, completed to rows x rows
    sizes: Array  # D, by factor, from the largest
    specific: Array  # s, by row; empty at a reduced rank

    @classmethod
    def of(cls, common: Array, specific: Array) -> "Loadings":
        """From any L."""
        axes, sizes, _ = np.linalg.svd(common)
        return cls(axes, sizes, specific)

    @classmethod
    def leading(cls, matrix: Array, factors: int, specific: Array, least: float = 0.0) -> "Loadings":
        """The largest principal components of what `specific` leaves of a matrix, with variances of `least` or more."""
        values, vectors = np.linalg.eigh(matrix - np.diag(specific**2) if len(specific) else matrix)
        return cls(vectors[:, ::-1], np.sqrt(np.maximum(values[::-1][:factors], least)), specific)

    @cached_property
    def common(self) -> Array:
        """L: rows x factors."""
        return self.axes[:, : len(self.sizes)] * self.sizes

    @cached_property
    def matrix(self) -> Array:
        shared = self.common @ self.common.T
        return shared + np.diag(self.specific**2) if len(self.specific) else shared

    @cached_property
    def _places(self) -> tuple[Array, ...]:
        """The row and the column of each element."""
        return np.nonzero(np.tri(len(self.axes)))

    @cached_property
    def _moves(self) -> tuple[Array, ...]:
        """For each parameter of L: the axis, and the column that moves along it."""
        return np.nonzero(np.tri(*self.common.shape))

    @property
    def elements(self) -> Array:
        return self.matrix[self._places]

    @property
    def size(self) -> int:
        """The number of parameters: those of L, and then s."""
        return len(self._moves[0]) + len(self.specific)

    def moved(self, step: Array) -> "Loadings":
        of_common, of_specific = np.split(step, [len(self._moves[0])])
        along_axes = np.zeros(self.common.shape)
        along_axes[self._moves] = of_common
        return Loadings.of(self.common + self.axes @ along_axes, self.specific + of_specific)

    def jacobian(self) -> Array:
        """Elements x parameters."""
        rows, columns = self._places
        axis, factor = self._moves
        along, moving = self.axes[:, axis], self.common[:, factor]
        of_specific = np.zeros((len(rows), len(self.specific)))
        if len(self.specific):
            of_specific[rows == columns] = 2 * np.diag(self.specific)
        return np.hstack([along[rows] * moving[columns] + along[columns] * moving[rows], of_specific])

    def bending(self, slope: Array) -> Array:
        """Parameters x parameters: the second derivatives of a function that is linear in the elements."""
        half = np.zeros(self.axes.shape)
        half[self._places] = slope
        doubled = half + half.T
        axis, factor = self._moves
        on_axes = self.axes.T @ doubled @ self.axes
        result = np.diag(np.concatenate([np.zeros(len(axis)), doubled.diagonal()[: len(self.specific)]]))
        result[: len(axis), : len(axis)] = on_axes[axis[:, None], axis] * (factor[:, None] == factor)
        return result

    @property
    def factors_left(self) -> int:
        """How many have not vanished."""
        return int((self.sizes**2 > VANISHED).sum())

    @property
    def lacks_specific(self) -> Array:
        """A mask of the rows whose specific variance has vanished: Heywood cases."""
        return self.specific**2 <= VANISHED

    @property
    def is_moving(self) -> Array:
        """A mask of the parameters that belong to no vanished factor or specific variance."""
        _, factor = self._moves
        return np.concatenate([factor < self.factors_left, ~self.lacks_specific])

    def tangent(self) -> Array:
        """An orthonormal basis of the elements' changes that keep the structure, and what has vanished at zero."""
        jacobian = self.jacobian()[:, self.is_moving]
        return scipy.linalg.orth(jacobian, rcond=1e-8) if jacobian.size else jacobian


# For each matrix that has a structure, by its index.
AllLoadings = dict[int, Loadings]
