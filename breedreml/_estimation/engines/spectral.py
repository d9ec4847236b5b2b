"""The spectral engine: one eigendecomposition, after which a round needs no factorization.

It serves one random effect on complete records. With the weighted Z K Z' = U diag(lambda) U', the
rotated records are independent, each with covariance lambda S + R.
"""

import numpy as np
import scipy.linalg

from breedreml._estimation.engines.marginal import PEV_TILE, MarginalEngine
from breedreml._estimation.mixed_model import MixedModel
from breedreml._linalg import dense
from breedreml._linalg.products import compact, times, transform
from breedreml._runtime.arrays import Array

# LAPACK's eigensolver makes whole symmetric BLAS calls, which cannot be tiled; see `_linalg.dense`.
MAX_RECORDS = 15_000


def obstacle(model: MixedModel) -> str | None:
    """Why the spectral engine cannot fit a model."""
    if len(model.blocks) != 1 or len(model.blocks[0].effects) != 1:
        return "it needs exactly one random effect"
    if not model.observed.all() or len(model.class_sizes) > 1:
        return "it needs every trait on every record, and one residual class"
    return f"it takes at most {MAX_RECORDS:,} records" if model.records > MAX_RECORDS else None


class SpectralEngine(MarginalEngine):
    def __init__(self, model: MixedModel, restricted: bool) -> None:
        self.block = block = model.blocks[0]
        self.selector = block.selector(0, model.traits)
        scale = np.sqrt(model.weights)[:, None]
        self.incidence = compact(block.effects[0][:, block.recorded_levels])
        kernel = times(self.incidence, times(self.incidence, block.relationship.submatrix(block.recorded_levels)).T)
        kernel *= scale
        kernel *= scale.T
        values, self.rotation = scipy.linalg.eigh(kernel.T, overwrite_a=True, check_finite=False, driver="evd")
        self.eigenvalues = np.maximum(values, 0)
        self.rotation *= scale
        super().__init__(model, restricted)

    def _rotate(self, vectors: Array, back: bool = False) -> Array:
        by_record = vectors.reshape(len(self.rotation), -1)
        return dense.multiply(self.rotation if back else self.rotation.T, by_record).reshape(vectors.shape)

    def _by_record(self, vectors: Array) -> Array:
        return vectors.reshape(*self.model.response.shape, vectors.shape[1])

    def _factor(self) -> float:
        loading = self.selector @ self.roots[0]
        covariances = self.eigenvalues[:, None, None] * (loading @ loading.T) + self.residuals[0]
        self.inverses = np.linalg.inv(covariances)
        return float(np.linalg.slogdet(covariances)[1].sum() - self.model.traits * np.log(self.model.weights).sum())

    def _weigh(self, vectors: Array) -> Array:
        return transform(self.inverses, self._by_record(vectors), np.arange(len(self.inverses))).reshape(vectors.shape)

    def traces(self, solves_follow: bool = False) -> list[Array]:
        diagonal = self.inverses
        if self.restricted:
            correction = self._by_record(self.correction.T)
            diagonal = diagonal - correction @ correction.transpose(0, 2, 1)
        return [self.selector.T @ np.tensordot(self.eigenvalues, diagonal, 1) @ self.selector, diagonal.sum(axis=0)]

    def prediction_errors(self, block: int) -> Array:
        relationship, (records, traits) = self.block.relationship, self.model.response.shape
        covariance = self.roots[0] @ self.roots[0].T
        loading = self.selector @ covariance
        correction = self._by_record(self.correction.T).reshape(records, -1)
        errors = relationship.diagonal()[:, None, None] * covariance
        for levels in np.array_split(np.arange(len(errors)), len(errors) * records // PEV_TILE + 1):
            related = times(self.incidence, relationship.submatrix(self.block.recorded_levels, levels))
            rotated = dense.multiply(related.T, self.rotation)
            fixed = dense.multiply(rotated, correction).reshape(len(levels), traits, self.model.fixed_rank)
            explained = dense.multiply(rotated**2, self.inverses.reshape(records, -1)).reshape(-1, traits, traits)
            errors[levels] -= loading.T @ (explained - fixed @ fixed.transpose(0, 2, 1)) @ loading
        return errors
