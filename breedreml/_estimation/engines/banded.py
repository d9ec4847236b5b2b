"""A rough engine for starting values: REML for one random effect, on a band form found in single precision.

Rotating the records onto error contrasts removes the fixed effects, and the same rotation turns
Z K Z' into a band. That costs as much as one exact round, and rounds then cost almost nothing.
"""

import numpy as np
import scipy.sparse as sp

from breedreml._estimation.engines.base import Engine
from breedreml._estimation.engines.canonical import CanonicalEngine
from breedreml._estimation.engines.marginal import MarginalEngine
from breedreml._estimation.mixed_model import MixedModel, RandomBlock
from breedreml._estimation.relationship import Identity
from breedreml._linalg.band import Band, reduce_to_band
from breedreml._linalg.products import compact, times
from breedreml._runtime.arrays import Array


class BandEngine(MarginalEngine):
    """For a model with a record for each level and no fixed effects. The band stands for its K."""

    def __init__(self, model: MixedModel, band: Band) -> None:
        super().__init__(model, restricted=True)
        self.band = band

    def _factor(self) -> float:
        if (factor := self.band.factor(self.roots[0].item() ** 2, self.residuals[0].item())) is None:
            return np.inf
        self.factor = factor
        return factor.log_determinant()

    def _weigh(self, vectors: Array) -> Array:
        return self.factor.solve(vectors)

    def _relate(self, block: RandomBlock, vectors: Array) -> Array:
        return self.band.multiply(vectors)

    def traces(self, solves_follow: bool = False) -> list[Array]:
        return self._traces_of_one_effect(self.factor.inverse_diagonal())

    def prediction_errors(self, block: int) -> Array:
        residual = self.residuals[0].item()
        return (residual - residual**2 * self.factor.inverse_diagonal())[:, None, None]


def _contrast_model(contrasts: Array) -> MixedModel:
    size, traits = contrasts.shape
    block = RandomBlock(Identity(size), (compact(sp.eye_array(size)),), np.zeros(traits, np.int64), np.arange(traits))
    observed = np.ones((size, traits), np.bool_)
    fitted = np.ones((0, traits), np.bool_)
    no_fixed = compact(sp.csr_array((size, 0)))
    return MixedModel(contrasts, observed, np.ones(size), np.zeros(size, np.int64), no_fixed, fitted, (block,))


def banded_engine(model: MixedModel, kernel: Array, dtype: type = np.float32) -> Engine:
    """For equal designs. Its likelihood is the model's, to `dtype`'s precision, but for a constant.

    `kernel` is K among the recorded levels, or empty for the identity.
    """
    block = model.blocks[0]
    scale = np.sqrt(model.weights)[:, None]
    incidence = compact(block.effects[0][:, block.recorded_levels].multiply(scale))

    def strip(low: int, high: int) -> Array:
        related = times(incidence[low:high], kernel) if kernel.size else incidence[low:high].toarray()
        return times(incidence[low:], related.T)

    band, contrasts = reduce_to_band(
        strip,
        model.fixed[:, model.fitted[:, 0]].toarray() * scale,
        model.response * scale,
        dtype,
    )
    rotated = _contrast_model(contrasts)
    single = BandEngine(rotated.first_trait(), band)
    return single if model.traits == 1 else CanonicalEngine(rotated, single)
