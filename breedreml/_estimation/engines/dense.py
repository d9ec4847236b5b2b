"""The dense engine: a Cholesky inverse of V, the covariance matrix of the observations, each round."""

from typing import Self

import numpy as np
import scipy.sparse as sp

from breedreml._estimation.engines.marginal import PEV_TILE, MarginalEngine
from breedreml._estimation.mixed_model import MixedModel
from breedreml._estimation.relationship import Identity
from breedreml._linalg import dense
from breedreml._linalg.products import compact, times
from breedreml._runtime.arrays import Array, Sparse
from breedreml._runtime.jit import allocating_kernel
from breedreml._runtime.threads import over_ranges


@allocating_kernel
def _exchange(
    start: int,
    stop: int,
    indptr: Array,
    level: Array,
    component: Array,
    value: Array,
    k: Array,
    s: Array,
    v: Array,
    add: bool,
) -> Array:
    """Add Z (K (x) S) Z' to rows of V's upper triangle, or return those rows' share of tr(V dV/dS).

    An empty `k` is the identity.
    """
    total, sums = np.zeros(s.shape), np.zeros(len(s))
    simple = len(k) > 0 and len(s) == 1 and np.all(indptr == np.arange(len(indptr)))
    for a in range(start, stop):
        for first in range(indptr[a], indptr[a + 1]):
            own, scales, row = level[first], value[first] * s[component[first]], v[a]
            sums[:] = 0.0
            if simple:
                related = k[own]
                row = row[a:]
                levels = level[a:]
                values = value[a:]
                scale = scales[0]
                dot = 0.0
                for b in range(len(row)):
                    term = values[b] * related[np.uint64(levels[b])]
                    if add:
                        row[b] += scale * term
                    else:
                        dot += row[b] * term
                sums[0] = 2 * dot - row[0] * values[0] * related[own]
            else:
                for b in range(a, len(v)):
                    for second in range(indptr[b], indptr[b + 1]):
                        term = value[second] * (k[own, level[second]] if len(k) else own == level[second])
                        if add:
                            row[b] += scales[component[second]] * term
                        else:
                            sums[component[second]] += row[b] * term * (1 if a == b else 2)
            for other in range(len(s)):
                total[component[first], other] += value[first] * sums[other]
    return total


def _products(left: list[Array], right: list[Array]) -> Array:
    """Levels x components x components, from a matrix of rows x levels for each component."""
    return np.array([[np.einsum("ol,ol->l", one, other) for other in right] for one in left]).transpose(2, 0, 1)


def recorded_relationships(model: MixedModel) -> list[Array]:
    """Each block's K among its recorded levels; empty for the identity."""
    return [
        np.empty((0, 0))
        if isinstance(block.relationship, Identity)
        else block.relationship.submatrix(block.recorded_levels)
        for block in model.blocks
    ]


class DenseEngine(MarginalEngine):
    def __init__(self, model: MixedModel, restricted: bool, kernels: list[Array]) -> None:
        super().__init__(model, restricted)
        self.designs = [model.block_by_observation(block) for block in model.blocks]
        self.kernels = kernels
        record, trait = np.nonzero(model.observed)
        same_record = sp.csr_array((np.ones(len(record)), (np.arange(len(record)), record)))
        self.pairs = (same_record @ same_record.T).tocoo().coords
        self.residual_elements = (
            model.residual_class[record[self.pairs[0]]],
            trait[self.pairs[0]],
            trait[self.pairs[1]],
        )
        self.pair_weights = model.weights[record[self.pairs[0]]]
        self.matrix = np.empty((len(record), len(record)))
        self.is_inverse = False

    def twin(self) -> Self:
        other = super().twin()
        other.matrix = np.empty_like(self.matrix)
        return other

    def _exchange(self, block: int, covariance: Array, add: bool) -> Array:
        design = self.designs[block]
        arguments = (design.indptr, *np.divmod(design.indices, len(covariance)), design.data, self.kernels[block])
        parts = over_ranges(_exchange, len(self.matrix), self.matrix.size, *arguments, covariance, self.matrix, add)
        return np.sum(parts, axis=0)

    def _factor(self) -> float:
        # Touching fresh memory is slow enough to share out.
        over_ranges(lambda start, stop: self.matrix[start:stop].fill(0.0), len(self.matrix), self.matrix.size)
        self.matrix[self.pairs] = np.array(self.residuals)[self.residual_elements] / self.pair_weights
        for block, lower in enumerate(self.roots):
            self._exchange(block, lower @ lower.T, add=True)
        self.is_inverse = False
        return dense.log_determinant(self.matrix) if dense.factor(self.matrix) else np.inf

    def _weigh(self, vectors: Array) -> Array:
        return dense.multiply(self.matrix, vectors) if self.is_inverse else dense.solve(self.matrix, vectors)

    def traces(self, solves_follow: bool = False) -> list[Array]:
        if not self.is_inverse:
            dense.invert(self.matrix)
            self.is_inverse = True
        diagonal = self.matrix.diagonal().copy()
        if self.restricted:
            dense.add_gram(self.matrix, self.correction, -1.0)
        result = [self._exchange(block, np.eye(len(lower)), add=False) for block, lower in enumerate(self.roots)]
        residual = np.zeros((len(self.residuals), self.model.traits, self.model.traits))
        upper = np.minimum(*self.pairs), np.maximum(*self.pairs)
        np.add.at(residual, self.residual_elements, self.matrix[upper] / self.pair_weights)
        # P took only the upper triangle, so the lower one still holds V inverse.
        dense.mirrored(self.matrix, from_lower=True)
        np.fill_diagonal(self.matrix, diagonal)
        return [(trace + trace.T) / 2 for trace in result] + list(residual)

    def prediction_errors(self, block: int) -> Array:
        return self._errors_of(block, np.arange(self.model.blocks[block].relationship.size))

    def _errors_of(self, block: int, levels: Array) -> Array:
        """K_ll S - B'PB, where B is the covariance of the observations with the level's effects."""
        term, covariance = self.model.blocks[block], self.roots[block] @ self.roots[block].T
        errors = term.relationship.diagonal()[levels, None, None] * covariance
        by_component: list[Sparse] = [
            compact(self.designs[block] @ sp.kron(sp.eye_array(len(term.recorded_levels)), column[:, None]))
            for column in covariance.T
        ]
        if self.is_inverse and len(levels) * term.width > len(self.matrix) / 3:
            self._factor()  # with a factor, half a solve is enough
        step = max(PEV_TILE // (len(self.matrix) * term.width), 1)
        for low in range(0, len(levels), step):
            related = term.relationship.submatrix(term.recorded_levels, levels[low : low + step])
            sides = [times(design, related) for design in by_component]
            if self.is_inverse:
                errors[low : low + step] -= _products(sides, [self._weigh(side) for side in sides])
            else:
                halves = [dense.substitute(self.matrix, side) for side in sides]
                errors[low : low + step] -= _products(halves, halves)
            fixed = [dense.multiply(self.correction, side) for side in sides]
            errors[low : low + step] += _products(fixed, fixed)
        return errors
