"""What estimation knows of the traits that are not Gaussian, beside their `MixedModel`.

Each such trait has a latent value, which follows the mixed model. The engines see it standardized, as they see any
trait. Its observations are stated on its *own scale*:

    own value = (offset + the engines' value) / unit

For categories the unit is s, the total standard deviation. They say nothing of the scale, so on their own scale the
pseudo-records and thresholds hardly move when the variances do. A flat prior there is also the one that does not reward
a large variance.
"""

from typing import NamedTuple

import numpy as np

from breedreml._estimation.families.observations import Categories, Observations
from breedreml._runtime.arrays import Array
from breedreml._runtime.frozen import frozen


@frozen
class LatentTrait:
    trait: int  # its index
    records: Array  # the indices of the records whose latent value is not seen
    observations: Observations  # of those records
    offsets: Array  # by such record: the fit that was taken out of the response
    first_means: Array  # by such record: a first guess, on its own scale
    variance_weights: list[Array]  # by covariance matrix: the weight of each element in the trait's total variance
    fixed_unit: float = 1.0  # where the observations do tell the scale

    @property
    def has_categories(self) -> bool:
        return isinstance(self.observations, Categories)

    def total_variance(self, matrices: list[Array]) -> Array:
        """s^2, from the engines' matrices. It is linear in them, and also takes stacks of them."""
        parts = zip(matrices, self.variance_weights, strict=True)
        return np.sum([np.tensordot(matrix, weights, 2) for matrix, weights in parts], axis=0)

    def unit(self, matrices: list[Array]) -> float:
        if self.has_categories:
            return float(np.sqrt(self.total_variance(matrices)))
        return self.fixed_unit


class Prior(NamedTuple):
    """A fixed factor whose levels have a normal prior on one trait. The engines take it for a random block."""

    trait: LatentTrait
    variance: float  # on the trait's own scale


@frozen
class LatentModel:
    traits: tuple[LatentTrait, ...]
    priors: tuple[Prior, ...]  # their blocks are the last of the mixed model's
    blocks: int  # the number of blocks before them

    def with_priors(self, matrices: list[Array]) -> list[Array]:
        """The covariance matrices that the engines take, from those of the random terms and the residual."""
        priors = [np.array([[prior.variance * prior.trait.unit(matrices) ** 2]]) for prior in self.priors]
        return [*matrices[: self.blocks], *priors, *matrices[self.blocks :]]

    def without_priors(self, by_matrix: list[Array]) -> list[Array]:
        return [*by_matrix[: self.blocks], *by_matrix[self.blocks + len(self.priors) :]]
