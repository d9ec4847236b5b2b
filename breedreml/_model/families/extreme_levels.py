"""Fixed factors with a level whose effect has no finite estimate.

A level is *extreme* if all its records are in the lowest category, or all in the highest, or all censored, or all
counts of 0. Leaving such records out would bias the variances. So they stay, and every level of that factor gets a
normal prior, as wide as the trait's own spread. To the engines the factor is then a random term of known variance.
"""

import numpy as np

from breedreml._config.schema import Model
from breedreml._config.terms import Term
from breedreml._estimation.mixed_model import RandomBlock
from breedreml._estimation.relationship import Identity
from breedreml._model.data.columns import Factor, incidence
from breedreml._model.data.records import Records, fixed_terms
from breedreml._model.families.traits import FamilyTrait
from breedreml._runtime.arrays import Array
from breedreml._runtime.errors import count, some
from breedreml._runtime.frozen import frozen
from breedreml._runtime.log import log

# Fixed groups with fewer records than this on average cost a threshold trait some of its heritability.
SMALL_GROUP = 30
MANY_GROUPS = 10


@frozen
class FactorOfTrait:
    term: Term
    trait: FamilyTrait
    factor: Factor  # of the records that have the trait

    def _levels_with(self, observations: Array) -> Array:
        """A mask of the levels that have any of the observations in this mask."""
        codes = self.factor.codes[observations]
        return np.bincount(codes[codes >= 0], minlength=len(self.factor.labels)) > 0

    @property
    def is_extreme(self) -> Array:
        """A mask of the levels."""
        return ~self._levels_with(~self.trait.is_open_below) | ~self._levels_with(~self.trait.is_open_above)

    @property
    def prior_variance(self) -> float:
        """In the trait's units; for categories, as a share of the total variance."""
        if self.trait.levels:
            return 1.0
        variance = float(self.trait.stand_in().var())
        return max(variance, 1.0) if self.trait.family.type == "poisson" else variance

    def prior_in_words(self) -> str:
        variance = "the total variance" if self.trait.levels else f"{self.prior_variance:.4g}"
        return f"N(0, {variance})"

    def block(self, records: int) -> RandomBlock:
        codes = np.full(records, -1)
        codes[self.trait.records] = self.factor.codes
        levels = len(self.factor.labels)
        return RandomBlock(Identity(levels), (incidence(codes, levels),), np.array([0]), np.array([self.trait.index]))


def fixed_factors(model: Model, records: Records, traits: list[FamilyTrait]) -> list[FactorOfTrait]:
    found = []
    for term, its_traits in fixed_terms(model).items():
        for trait in traits:
            if trait.name in its_traits and not term.curves:
                cells = [
                    records.cells(name, model.no_level.get(name, [])).gather(trait.records) for name in term.factors
                ]
                found.append(FactorOfTrait(term, trait, Factor.crossed(cells, len(trait.records))))
    return found


def without_factors(model: Model, with_prior: list[FactorOfTrait]) -> Model:
    """The model of the effects whose prior is flat."""
    if not with_prior:
        return model
    taken = {(each.term.text, each.trait.name) for each in with_prior}
    by_trait = model.fixed if isinstance(model.fixed, dict) else dict.fromkeys(model.traits, model.fixed)
    fixed = {trait: [text for text in texts if (text, trait) not in taken] for trait, texts in by_trait.items()}
    if not model.intercept:
        log.warning("An intercept is fitted although model.intercept is false: a prior needs a mean to centre on.")
    return model.model_copy(update={"fixed": fixed, "intercept": True})


def _what_is_extreme(trait: FamilyTrait) -> str:
    if trait.levels:
        return "in the lowest category, or all in the highest"
    return "censored" if trait.family.type == "censored" else "0"


def warn_of_factors(factors: list[FactorOfTrait], is_estimating: bool) -> None:
    for each in factors:
        name, labels = each.term.text, each.factor.labels
        extreme = labels.filter(each.is_extreme)
        if len(extreme):
            log.warning(
                f"In {count(len(extreme), 'level')} of '{name}', the records of '{each.trait.name}' are all "
                f"{_what_is_extreme(each.trait)}: {some(extreme.head(5).to_list(), 5, len(extreme))}. They are kept, "
                f"and every level of '{name}' gets the prior {each.prior_in_words()}."
            )
        size = (each.factor.codes >= 0).sum() / max(len(labels), 1)
        if is_estimating and each.trait.levels and len(labels) >= MANY_GROUPS and size < SMALL_GROUP:
            log.warning(
                f"The levels of '{name}' have {size:.1f} records of '{each.trait.name}' on average. Fixed groups so "
                "small can lower its heritability by 15% or more. Consider listing the term under 'random'."
            )
