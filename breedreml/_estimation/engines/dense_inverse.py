"""The dense engine: a Cholesky inverse of V, the covariance matrix of the observations, each round.

    V = the sum over blocks of Z (K (x) S) Z', plus R

A round builds V, factors it and inverts it, all in one array of observations x observations. The trace for an element
of S is the sum of P's elements times those of dV/dS, which is the loop that built V with reading in place of writing.
This beats the mixed-model equations when K inverse is dense, as with genomic relationships, and the observations are
no more than the equations.
"""

from typing import NamedTuple, Self

import numpy as np
import scipy.sparse as sp

from breedreml._estimation.engines.level_forms import Reach, forms_by_factor, forms_by_inverse, inner_products
from breedreml._estimation.engines.marginal import PEV_TILE, MarginalEngine
from breedreml._estimation.mixed_model import MixedModel
from breedreml._estimation.relationship import Identity
from breedreml._linalg import dense
from breedreml._linalg.products import compact, times
from breedreml._runtime.arrays import Array
from breedreml._runtime.jit import helper, kernel
from breedreml._runtime.threads import over_ranges, summed_over_ranges


class _Design(NamedTuple):
    """A block's Z, by rows: observation a has the entries `indptr[a]:indptr[a + 1]` of the other arrays."""

    indptr: Array
    level: Array  # an index into K
    component: Array  # an index into S
    value: Array


@helper
def _is_simple(z: _Design, k: Array, width: int) -> bool:
    """One component, and one entry for each observation. That is the common case, and its loops vectorize."""
    if len(k) == 0 or width > 1:
        return False
    observation = 0
    while observation < len(z.indptr) and z.indptr[observation] == observation:
        observation += 1
    return observation == len(z.indptr)


@helper
def _related(k: Array, first: int, second: int) -> float:
    """An element of K. An empty `k` is the identity."""
    if len(k):
        return k[first, second]
    return 1.0 if first == second else 0.0


@kernel
def _add_block(start: int, stop: int, z: _Design, k: Array, s: Array, v: Array) -> None:
    """Add Z (K (x) S) Z' to rows `start:stop` of V's upper triangle."""
    if _is_simple(z, k, len(s)):
        for a in range(start, stop):
            row, levels, values = v[a, a:], z.level[a:], z.value[a:]
            related = k[z.level[a]]
            scale = z.value[a] * s[0, 0]
            for b in range(len(row)):
                row[b] += scale * values[b] * related[np.uint64(levels[b])]
        return
    for a in range(start, stop):
        row = v[a]
        for first in range(z.indptr[a], z.indptr[a + 1]):
            level, value = z.level[first], z.value[first]
            covariances = s[z.component[first]]
            for b in range(a, len(v)):
                for second in range(z.indptr[b], z.indptr[b + 1]):
                    weight = value * z.value[second] * _related(k, level, z.level[second])
                    row[b] += weight * covariances[z.component[second]]


@kernel
def _block_traces(start: int, stop: int, z: _Design, k: Array, matrix: Array, traces: Array) -> None:
    """Add the share of rows `start:stop` in tr(matrix dV/dS), from a symmetric matrix's upper triangle.

    `traces` is width x width, and only its symmetric part has meaning. An element off the diagonal counts twice,
    for its mirror image.
    """
    if _is_simple(z, k, len(traces)):
        for a in range(start, stop):
            row, levels, values = matrix[a, a:], z.level[a:], z.value[a:]
            related = k[z.level[a]]
            total = 0.0
            for b in range(len(row)):
                total += row[b] * values[b] * related[np.uint64(levels[b])]
            on_diagonal = row[0] * values[0] * related[z.level[a]]
            traces[0, 0] += z.value[a] * (2 * total - on_diagonal)
        return
    for a in range(start, stop):
        row = matrix[a]
        for first in range(z.indptr[a], z.indptr[a + 1]):
            level, value = z.level[first], z.value[first]
            sums = traces[z.component[first]]
            for b in range(a, len(matrix)):
                element = value * (row[b] if a == b else 2 * row[b])
                for second in range(z.indptr[b], z.indptr[b + 1]):
                    sums[z.component[second]] += element * z.value[second] * _related(k, level, z.level[second])


def recorded_relationships(model: MixedModel) -> list[Array]:
    """Each block's K among its recorded levels, as a dense matrix. An empty matrix stands for the identity."""
    kernels = []
    for block in model.blocks:
        if isinstance(block.relationship, Identity):
            kernels.append(np.empty((0, 0)))
        else:
            kernels.append(block.relationship.submatrix(block.recorded_levels))
    return kernels


class DenseEngine(MarginalEngine):
    """`matrix` holds the Cholesky factor of V after `_factor`, and V^-1 after `traces`. `is_inverse` says which."""

    def __init__(self, model: MixedModel, restricted: bool, kernels: list[Array]) -> None:
        """`kernels` are the model's `recorded_relationships`."""
        super().__init__(model, restricted)
        self.designs = [model.block_by_observation(block) for block in model.blocks]
        self.kernels = kernels
        record_of, trait_of = np.nonzero(model.observed)  # by observation
        observations = len(record_of)
        in_record = sp.csr_array((np.ones(observations), (np.arange(observations), record_of)))
        # R has an element for each pair of observations in one record.
        rows, columns = (in_record @ in_record.T).tocoo().coords
        self.pairs = (rows, columns)  # indices into V
        # Indices into the stack of residual matrices, which is classes x traits x traits.
        self.residual_elements = (model.residual_class[record_of[rows]], trait_of[rows], trait_of[columns])
        self.pair_weights = model.weights[record_of[rows]]
        self.matrix = np.empty((observations, observations))
        self.is_inverse = False

    def twin(self) -> Self:
        other = super().twin()
        other.matrix = np.empty_like(self.matrix)
        return other

    def use_precision(self, dtype: type) -> None:
        self.matrix = dense.in_precision(self.matrix, dtype)

    def _by_rows(self, block: int) -> _Design:
        design = self.designs[block]
        level, component = np.divmod(design.indices, self.model.blocks[block].width)
        return _Design(design.indptr, level, component, design.data)

    def _add_block(self, block: int, covariance: Array) -> None:
        arguments = (self._by_rows(block), self.kernels[block], covariance, self.matrix)
        over_ranges(_add_block, len(self.matrix), self.matrix.size, *arguments)

    def _block_traces(self, block: int) -> Array:
        arguments = (self._by_rows(block), self.kernels[block], self.matrix)
        zeros = np.zeros((self.model.blocks[block].width,) * 2)
        return summed_over_ranges(_block_traces, len(self.matrix), self.matrix.size, zeros, *arguments)

    def _factor(self) -> float:
        # Touching fresh memory is slow enough to share out.
        over_ranges(lambda start, stop: self.matrix[start:stop].fill(0.0), len(self.matrix), self.matrix.size)
        self.matrix[self.pairs] = np.array(self.residuals)[self.residual_elements] / self.pair_weights
        if self.noise is not None:
            self.matrix[np.diag_indices(len(self.matrix))] += self.noise[self.model.observed]
        for block, lower in enumerate(self.roots):
            self._add_block(block, lower @ lower.T)
        self.is_inverse = False
        return dense.log_determinant(self.matrix) if dense.factor(self.matrix) else np.inf

    def _weigh(self, vectors: Array) -> Array:
        sides = vectors.astype(self.matrix.dtype, copy=False)
        weighted = dense.multiply(self.matrix, sides) if self.is_inverse else dense.solve(self.matrix, sides)
        return weighted.astype(np.float64, copy=False)

    def simulated(self, rng: np.random.Generator, count: int) -> Array:
        """From the factor of V while that is held, which spares one of each K."""
        if self.is_inverse:
            return super().simulated(rng, count)
        responses = np.zeros((*self.model.response.shape, count))
        normal = rng.standard_normal((len(self.matrix), count))
        responses[self.model.observed] = dense.triangular_product(self.matrix, normal, transposed=True)
        return responses

    def _hold_inverse(self) -> None:
        if not self.is_inverse:
            dense.invert(self.matrix)
            self.is_inverse = True

    def traces(self, solves_follow: bool = False) -> list[Array]:
        self._hold_inverse()
        diagonal = self.matrix.diagonal().copy()
        if self.restricted:  # turn V^-1 into P
            dense.add_gram(self.matrix, self.correction, -1.0)
        result = [self._block_traces(block) for block in range(len(self.roots))]
        residual = np.zeros((len(self.residuals), self.model.traits, self.model.traits))
        upper = np.minimum(*self.pairs), np.maximum(*self.pairs)
        np.add.at(residual, self.residual_elements, self.matrix[upper] / self.pair_weights)
        if self.model.has_noise:
            record_of, trait_of = np.nonzero(self.model.observed)
            rows, columns = self.pairs
            self.record_projections = np.zeros((self.model.records, *residual.shape[1:]))
            self.record_projections[record_of[rows], trait_of[rows], trait_of[columns]] = self.matrix[upper]
        # P took only the upper triangle, so the lower one still holds V inverse.
        dense.mirrored(self.matrix, from_lower=True)
        np.fill_diagonal(self.matrix, diagonal)
        return [(trace + trace.T) / 2 for trace in result] + list(residual)

    def prediction_errors(self, block: int) -> Array:
        return self._errors_of(block, np.arange(self.model.blocks[block].relationship.size))

    def _errors_of(self, block: int, levels: Array) -> Array:
        """The prediction error covariances of some `levels` (indices): levels x components x components.

        For level l they are K_ll S - S W S, where W has k'Z_c'P Z_d k for components c and d, and k is K's column l.
        """
        term, size = self.model.blocks[block], len(self.matrix)
        by_level = compact(self.designs[block].T)
        reaches = [Reach.of(by_level[component :: term.width]) for component in range(term.width)]
        rows = sum(len(reach.levels) for reach in reaches)
        by_inverse = len(levels) * rows**2 + (0 if self.is_inverse else 2 / 3 * size**3)  # in flops
        by_factor = len(levels) * term.width * size**2 + (size**3 / 3 if self.is_inverse else 0)
        if by_inverse < by_factor:
            self._hold_inverse()
        elif self.is_inverse:
            self._factor()
        forms = forms_by_inverse if self.is_inverse else forms_by_factor

        explained = np.empty((len(levels), term.width, term.width))
        corrections = [times(reach.design, self.correction.T).T for reach in reaches]
        step = max(PEV_TILE // max(rows if self.is_inverse else size * term.width, 1), 1)
        for low in range(0, len(levels), step):
            batch = slice(low, low + step)
            related = term.relationship.submatrix(term.recorded_levels, levels[batch])
            columns = [related[reach.levels] for reach in reaches]
            del related
            fixed = [dense.multiply(*pair) for pair in zip(corrections, columns, strict=True)]
            explained[batch] = forms(self.matrix, reaches, columns) - inner_products(fixed)
        covariance = self.roots[block] @ self.roots[block].T
        return term.relationship.diagonal()[levels, None, None] * covariance - covariance @ explained @ covariance
