"""Join the traits under model.families to the standardized mixed model."""

from dataclasses import replace

import numpy as np

from breedreml._config.schema import Model
from breedreml._estimation.families.latent_model import LatentModel, LatentTrait, Prior
from breedreml._estimation.families.observations import Categories, Censored, Counts
from breedreml._estimation.mixed_model import MixedModel
from breedreml._model.data.records import Records
from breedreml._model.design.fixed_design import FixedDesign
from breedreml._model.design.random_design import RandomDesign
from breedreml._model.families.extreme_levels import FactorOfTrait, fixed_factors, warn_of_factors, without_factors
from breedreml._model.families.separation import refuse_separation
from breedreml._model.families.traits import FamilyTrait, family_traits
from breedreml._runtime.arrays import Array
from breedreml._runtime.errors import InputError
from breedreml._runtime.frozen import frozen

# A start that is too high converges slowly, so a threshold trait's random terms get this share of the usual one.
LOW_START = 0.5


def _variance_weights(trait: FamilyTrait, design: RandomDesign) -> Array:
    """Components x components: each element's weight in the variance of the trait's average record.

    Effects covary within a record only where they share a level, as the coefficients of a curve do.
    """
    block = design.block
    effects = [effect[trait.records] for effect in block.effects]
    products = np.array([[first.multiply(second).sum() for second in effects] for first in effects])
    is_own = block.trait_of == trait.index
    weights = products[np.ix_(block.effect_of, block.effect_of)] * np.outer(is_own, is_own) / len(trait.records)
    if design.levels.kind == "file":  # whose scale is arbitrary
        weights *= block.relationship.diagonal()[block.recorded_levels].mean()
    return weights


def _latent_trait(trait: FamilyTrait, random: list[RandomDesign], offsets: Array, scales: Array) -> LatentTrait:
    """`offsets` is by record, in the trait's units."""
    scale = scales[trait.index]
    records = trait.records[trait.is_latent]
    own_offsets = offsets[records] / scale
    if trait.family.type == "censored":
        limits = trait.values[trait.is_censored] / scale
        return LatentTrait(trait.index, records, Censored(limits), own_offsets, own_offsets, [])
    if trait.family.type == "poisson":
        return LatentTrait(trait.index, records, Counts(trait.values), own_offsets, offsets[records], [], 1 / scale)

    quantiles = trait.quantiles()
    if known := trait.family.thresholds:
        categories = Categories(trait.values, np.array(known), are_known=True)
    else:
        categories = Categories(trait.values, quantiles - quantiles[0], are_known=False)
    residual = np.diag(np.arange(len(scales)) == trait.index).astype(float)
    weights = [*(_variance_weights(trait, design) for design in random), residual]
    return LatentTrait(trait.index, records, categories, own_offsets, np.full(len(records), -quantiles[0]), weights)


def _refuse_second_residual(trait: FamilyTrait, design: RandomDesign, held: Array) -> None:
    """`held` is a mask of the elements of the block's matrix."""
    block = design.block
    for component in np.flatnonzero((block.trait_of == trait.index) & ~held.diagonal()):
        levels = block.effects[block.effect_of[component]][trait.records].indices
        if len(block.effects) == 1 and np.bincount(levels).max(initial=0) == 1:
            raise InputError(
                f"Each level of the term '{design.name}' has one record of '{trait.name}'. The term cannot be told "
                f"from the residual, which a {trait.family.type} trait has at 1. Leave it out, or give it 'traits'."
            )


@frozen
class Families:
    """The traits that are not Gaussian. Each method leaves a Gaussian model as it is."""

    traits: list[FamilyTrait]
    with_prior: list[FactorOfTrait]  # the fixed factors that have an extreme level

    @classmethod
    def of(cls, model: Model, records: Records, is_estimating: bool) -> "Families":
        traits = family_traits(model, records)
        factors = fixed_factors(model, records, traits)
        warn_of_factors(factors, is_estimating)
        return cls(traits, [each for each in factors if each.is_extreme.any()])

    @property
    def with_categories(self) -> list[FamilyTrait]:
        return [trait for trait in self.traits if trait.levels]

    def flat_part(self, model: Model) -> Model:
        return without_factors(model, self.with_prior)

    def put_stand_ins(self, response: Array) -> None:
        """Overwrite these traits' columns of the response, which is records x traits."""
        for trait in self.traits:
            response[trait.records, trait.index] = trait.stand_in()

    def scales(self, gaussian: Array) -> Array:
        """By trait. A liability is at its reported scale from the start."""
        scales = gaussian.copy()
        scales[[trait.index for trait in self.with_categories]] = 1.0
        return scales

    def lowered(self, start: Array, trait_of: Array) -> Array:
        """A block's starting matrix, given the trait of each of its rows."""
        is_liability = np.isin(trait_of, [trait.index for trait in self.with_categories])
        factors = np.where(is_liability, np.sqrt(LOW_START), 1.0)
        return start * np.outer(factors, factors)

    def check(self, file: str, fixed: FixedDesign, random: list[RandomDesign], held: list[Array]) -> None:
        """`held` has a mask of elements for each covariance matrix."""
        for trait in self.traits:
            refuse_separation(file, trait, fixed)
        for trait in self.with_categories:
            for design, own_held in zip(random, held, strict=False):
                if design.levels.kind == "identity":
                    _refuse_second_residual(trait, design, own_held)

    def latent_model(self, random: list[RandomDesign], fixed: FixedDesign, scales: Array) -> LatentModel | None:
        if not self.traits:
            return None
        offsets = fixed.matrix @ fixed.least_squares
        latent = {trait.index: _latent_trait(trait, random, offsets[:, trait.index], scales) for trait in self.traits}
        priors = []
        for each in self.with_prior:
            trait = latent[each.trait.index]
            priors.append(Prior(trait, each.prior_variance / (scales[trait.trait] * trait.fixed_unit) ** 2))
        return LatentModel(tuple(latent.values()), tuple(priors), len(random))

    def for_engines(self, model: MixedModel) -> MixedModel:
        """With room for the pseudo-records' noise, and a block for each prior."""
        if not self.traits:
            return model
        priors = tuple(each.block(model.records) for each in self.with_prior)
        return replace(model, blocks=model.blocks + priors, has_noise=True)
