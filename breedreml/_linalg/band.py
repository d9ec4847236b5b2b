"""Symmetric block-tridiagonal matrices, and the orthogonal reduction of a dense matrix to one.

With B = Q'AQ block tridiagonal, Q'(scale A + shift I)Q = scale B + shift I is so too. After one reduction, its
determinant, solves and the diagonal of its inverse take time linear in the order, for any scale and shift.

An eigendecomposition would do the same. But the reduction is all matrix products, and several times quicker.
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
from scipy.linalg import get_lapack_funcs

from breedreml._linalg import dense
from breedreml._linalg.dense import add_product, multiply
from breedreml._runtime.arrays import Array
from breedreml._runtime.frozen import frozen
from breedreml._runtime.threads import blas_threads_for

# Narrower blocks slow the reduction's products; wider ones make each factorization of the band dearer.
WIDTH = 128


@frozen
class Band:
    """A symmetric block-tridiagonal matrix B, or the upper triangular factor of one."""

    diagonal: list[Array]  # block (k, k)
    above: list[Array]  # block (k, k + 1); the last has no columns

    def split(self, vectors: Array) -> list[Array]:
        """Views of the rows of `vectors` by block, and then an empty block to follow the last."""
        return np.split(vectors, np.cumsum([len(block) for block in self.diagonal]))

    def multiply(self, vectors: Array) -> Array:
        """B times the columns of `vectors`."""
        result = np.zeros(vectors.shape)
        parts, sums = self.split(vectors), self.split(result)
        for k, (diagonal, above) in enumerate(zip(self.diagonal, self.above, strict=True)):
            sums[k] += diagonal @ parts[k] + above @ parts[k + 1]
            sums[k + 1] += above.T @ parts[k]
        return result

    def factor(self, scale: float, shift: float) -> "BandFactor | None":
        """U with U'U = scale B + shift I; None if that is not positive definite."""
        corners: list[Array] = []
        sides: list[Array] = []
        for diagonal, above in zip(self.diagonal, self.above, strict=True):
            corner = scale * diagonal + shift * np.eye(len(diagonal))
            if sides:
                corner -= sides[-1].T @ sides[-1]
            if not dense.factor(corner):
                return None
            corners.append(corner)
            sides.append(dense.substitute(corner, scale * above))
        return BandFactor(Band(corners, sides))


@frozen
class BandFactor:
    """The Cholesky factor U of a band. Its methods answer for the matrix U'U."""

    upper: Band

    def log_determinant(self) -> float:
        return sum(map(dense.log_determinant, self.upper.diagonal))

    def solve(self, vectors: Array) -> Array:
        """(U'U)^-1 times the columns of `vectors`."""
        result = vectors.copy()
        steps = list(zip(self.upper.diagonal, self.upper.above, pairwise(self.upper.split(result)), strict=True))
        for corner, side, (own, following) in steps:
            own[:] = dense.substitute(corner, own)
            following -= side.T @ own
        for corner, side, (own, following) in reversed(steps):
            own[:] = dense.substitute(corner, own - side @ following, backward=True)
        return result

    def inverse_diagonal(self) -> Array:
        """The diagonal of Z = (U'U)^-1, by Takahashi's equations from the last block back.

        Z_kk = (U_kk' U_kk)^-1 + Y Z_(k+1)(k+1) Y', where Y = U_kk^-1 U_k(k+1).
        """
        inverse, pieces = np.empty((0, 0)), []
        for corner, side in zip(reversed(self.upper.diagonal), reversed(self.upper.above), strict=True):
            carried = dense.substitute(corner, side, backward=True)
            inverse = dense.invert(corner.copy()) + carried @ inverse @ carried.T
            pieces.append(inverse.diagonal())
        return np.concatenate(pieces[::-1])


def _reflect(panel: Array, strips: list[Array], vectors: Array) -> Array:
    """With panel = QR, turn a symmetric A into Q'AQ and the vectors into Q' times them, in place. Returns R.

    Each strip is a block of A's columns, from the diagonal down. For Q = I - VTV',
        Q'AQ = A - VW' - WV'        W = AVT - V (T'V'AVT) / 2
    """
    rank = min(panel.shape)
    blocked_qr = get_lapack_funcs("geqrt", (panel,))
    with blas_threads_for(2 * panel.size * rank):
        packed, t, _ = blocked_qr(rank, panel)
    v = np.ascontiguousarray(np.tril(packed[:, :rank], -1))
    np.fill_diagonal(v, 1)
    vt = multiply(v, np.triu(t))  # V T
    w = np.zeros_like(v)
    # The range of A's columns that each strip holds.
    spans = [(len(v) - len(strip), len(v) - len(strip) + strip.shape[1]) for strip in strips]
    for strip, (low, high) in zip(strips, spans, strict=True):
        add_product(w[low:], strip, vt[low:high])
        add_product(w[low:high], strip[high - low :].T, vt[high:])
    add_product(w, v, multiply(vt.T, w), -0.5)
    left, right = np.hstack([v, w]), np.hstack([w, v])
    for strip, (low, high) in zip(strips, spans, strict=True):
        add_product(strip, left[low:], right[low:high].T, -1.0)
    add_product(vectors, v, multiply(vt.T, vectors), -1.0)
    return np.triu(packed[:rank])


def reduce_to_band(
    strip_of: Callable[[int, int], Array], removed: Array, vectors: Array, dtype: type
) -> tuple[Band, Array]:
    """Q'AQ as a band, and Q' times the vectors, for an orthonormal basis Q of all that is orthogonal to `removed`.

    `strip_of(low, high)` gives A[low:, low:high]. The columns of `removed` must be independent.
    """
    size, rank = removed.shape
    edges = [*range(0, rank, WIDTH), *range(rank, size, WIDTH), size]
    strips: list[Array] = [np.array(strip_of(low, high), dtype, order="C") for low, high in pairwise(edges)]
    carried: Array = np.hstack([removed, vectors], dtype=dtype)
    diagonal, above = [], []
    for block, (low, high) in enumerate(pairwise(edges)):
        if low < rank:  # rotate these columns of `removed` onto the first coordinates, and drop those
            _reflect(carried[:, : high - low], strips[block:], carried)
            carried = carried[high - low :, high - low :].copy()
            continue
        corner, panel = np.split(strips[block], [high - low])
        if len(panel) > WIDTH:  # rotate all that lies below the corner into the next block
            panel = _reflect(panel, strips[block + 1 :], carried[high - rank :])
        diagonal.append((corner.astype(float) + corner.T) / 2)
        above.append(panel.T.astype(float))
    return Band(diagonal, above), carried.astype(float)
