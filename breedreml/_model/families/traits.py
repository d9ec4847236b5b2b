"""The traits under model.families: their categories, and a Gaussian stand-in that sets their scale and start."""

import numpy as np
import scipy  # which loads scipy.special at its first use

from breedreml._config.schema import Family, Model
from breedreml._model.data.family_values import level_values
from breedreml._model.data.records import Records
from breedreml._runtime.arrays import Array
from breedreml._runtime.errors import InputError, some
from breedreml._runtime.frozen import frozen

MAX_CATEGORIES = 50


@frozen
class FamilyTrait:
    """Its arrays have an element for each record that has the trait."""

    name: str
    index: int
    family: Family
    records: Array  # indices
    values: Array  # as recorded; for categories, the index of each among `levels`
    is_censored: Array  # a mask
    levels: list[str]  # from the lowest to the highest; empty unless it has categories

    @property
    def is_latent(self) -> Array:
        """A mask of the observations that do not show their value."""
        return self.is_censored if self.family.type == "censored" else np.ones(len(self.values), np.bool_)

    @property
    def is_open_below(self) -> Array:
        """A mask of the observations that become more likely as the latent value falls, without limit."""
        if self.family.type == "censored":
            return np.zeros(len(self.values), np.bool_)
        return self.values == 0

    @property
    def is_open_above(self) -> Array:
        return self.values == len(self.levels) - 1 if self.levels else self.is_censored

    @property
    def category_counts(self) -> Array:
        return np.bincount(self.values, minlength=len(self.levels))

    def quantiles(self) -> Array:
        """The normal quantiles between the categories, from their shares of the observations."""
        return scipy.special.ndtri(np.cumsum(self.category_counts)[:-1] / len(self.values))

    def stand_in(self) -> Array:
        """Values that are roughly the latent ones."""
        if self.family.type == "poisson":
            return np.log(self.values + 0.5)
        if self.family.type == "censored":
            return self.values
        counts = self.category_counts
        middles = scipy.special.ndtri((np.cumsum(counts) - counts / 2) / len(self.values))
        return middles[self.values] - self.quantiles()[0]

    def in_words(self) -> str:
        kind = self.family.type
        if kind == "poisson":
            return f"Poisson counts, on the log scale; {int(self.is_open_below.sum()):,} are 0"
        if kind == "censored":
            return f"censored: {int(self.is_censored.sum()):,} of {len(self.values):,} values are lower limits"
        counts = [f"{level} ({number:,})" for level, number in zip(self.levels, self.category_counts, strict=True)]
        return f"{kind}, {' < '.join(counts)}, on the liability scale with residual variance 1"


def _categories(place: str, name: str, family: Family, values: Array) -> tuple[list[str], Array]:
    """The levels, and the index of each value among them."""
    distinct = np.unique(values)
    levels = family.levels or [f"{value:.15g}" for value in distinct]
    key = f"model.families.{name}"
    if len(levels) > MAX_CATEGORIES:
        raise InputError(f"{place}: it has {len(levels):,} categories, and the limit is {MAX_CATEGORIES}.")
    is_level = values[:, None] == (level_values(levels) if family.levels else distinct)
    codes = is_level.argmax(axis=1)
    if len(distinct) == 1:
        raise InputError(
            f"{place}: every record is in the one category '{levels[codes[0]]}', so there is nothing to fit."
        )
    if family.type == "binary" and len(levels) > 2:
        raise InputError(
            f"{place}: a binary trait has two values, but this has {some(levels, 10)}. "
            f"List a code for missing under data.missing, or give {key}.type: ordinal."
        )
    counts = np.bincount(codes, minlength=len(levels))
    if empty := [f"'{level}'" for level, number in zip(levels, counts, strict=True) if not number]:
        raise InputError(f"{place}: no record that is used has the level {some(empty)}. Take it out of {key}.levels.")
    if family.thresholds is not None and len(family.thresholds) != len(levels) - 1:
        raise InputError(f"{place}: its {len(levels)} levels need {len(levels) - 1} values under {key}.thresholds.")
    return levels, codes


def _family_trait(name: str, index: int, family: Family, records: Records) -> FamilyTrait:
    place = f"{records.name}, column '{name}'"
    rows = np.flatnonzero(records.observed[:, index])
    values = records.numbers[name][rows]
    levels: list[str] = []
    is_censored = np.zeros(len(rows), np.bool_)
    if family.has_categories:
        levels, values = _categories(place, name, family, values)
    elif family.column:
        is_censored = records.numbers[family.column][rows] == 1
        if is_censored.all():
            raise InputError(
                f"{place}: every record is censored, so there is nothing to fit. "
                f"In '{family.column}', 1 means that the true value is at least the one recorded."
            )
    elif not values.any():
        raise InputError(f"{place}: every count is 0, so there is nothing to fit.")
    return FamilyTrait(name, index, family, rows, values, is_censored, levels)


def family_traits(model: Model, records: Records) -> list[FamilyTrait]:
    return [
        _family_trait(name, index, model.families[name], records)
        for index, name in enumerate(model.traits)
        if name in model.families
    ]
