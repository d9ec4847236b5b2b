"""What a breeder selects on: EBVs on a genetic base, an index, genetic trend, and one row an animal.

Each is a weighted sum w'u of an animal's effects u in one block, so its prediction error variance is w' PEV w.
An index adds up the weights of its EBVs, block by block.
"""

from typing import NamedTuple

import numpy as np
import polars as pl

from breedreml._io.tables.ids import positions, read_ids, require_known
from breedreml._model.analysis import Analysis
from breedreml._model.animals.population import Population
from breedreml._model.design.random_design import RandomDesign
from breedreml._results.parameters.contexts import Context
from breedreml._results.solutions.ebv_animals import with_copies
from breedreml._results.solutions.effects import Prediction
from breedreml._results.solutions.total_ebvs import totals
from breedreml._results.solutions.trajectories import combinations
from breedreml._runtime.arrays import Array
from breedreml._runtime.errors import InputError, suggestion
from breedreml._runtime.frozen import frozen
from breedreml._runtime.log import log


@frozen
class Merit:
    """One EBV for each level of a block: a component, a curve's sum, or a total of direct and social effects."""

    block: int  # an index into the analysis's random blocks
    effect: str
    trait: str
    weights: Array  # by component of the block

    @property
    def label(self) -> str:
        return f"{self.effect}:{self.trait}"


class IndexPart(NamedTuple):
    merit: Merit
    weight: float


def merits(analysis: Analysis, contexts: list[Context]) -> list[Merit]:
    """Every EBV of the model. Totals and sums come first, so that they are what a bare trait name means."""
    sum_contexts = [context for context in contexts if context.is_sum]
    sums, components = [], []
    for block, design in enumerate(analysis.random):
        if design.levels.kind == "identity":
            continue
        for total, weights in totals(analysis, design, contexts).items():
            if not total.at:
                sums.append(Merit(block, total.effect, total.trait, weights))
        for value, weights in combinations(analysis, design, sum_contexts).items():
            sums.append(Merit(block, value.effect, value.trait, weights))
        for component, weights in zip(design.components, np.eye(design.block.width), strict=True):
            components.append(Merit(block, component.effect.name, analysis.traits[component.trait], weights))
    return sums + components


def _by_level(values: Array, population: Population, design: RandomDesign) -> Array:
    """Values by animal of the pedigree, in the order of a block's levels; NaN for a level that is not in it."""
    if design.levels.ids.equals(population.data.ids):
        return values
    animals = positions(design.levels.ids, population.data.ids)
    return np.where(animals >= 0, values[animals], np.nan)


def birth_years(analysis: Analysis, design: RandomDesign) -> Array:
    """By level; NaN where the pedigree does not say."""
    population = analysis.sets.population
    if population is None:
        return np.full(len(design.levels.ids), np.nan)
    years = population.data.animals["year"].to_numpy().astype(float)
    return _by_level(years, population, design)


def _pedigree_columns(population: Population) -> pl.DataFrame:
    data = population.data
    ids_then_null = data.ids.extend_constant(None, 1)  # so that an unknown parent, -1, is null
    sire, dam = (ids_then_null.gather(side) for side in data.parents.T)
    return data.animals.select("id", sire=sire, dam=dam, sex="sex", birth_year="year", inbreeding=population.inbreeding)


class Selection:
    """The parameter file's `selection`, checked against the model before any estimation."""

    def __init__(self, analysis: Analysis, contexts: list[Context]) -> None:
        self.analysis = analysis
        self.spec = analysis.parameters.selection
        self.merits = merits(analysis, contexts)
        self.where = analysis.inputs.origin.where("selection")
        self.blocks = sorted({merit.block for merit in self.merits})
        if not self.merits and (self.spec.model_fields_set or analysis.parameters.save.animals):
            raise InputError(
                f"{self.where}: an index, a base or animals.csv needs EBVs, and so a random term with a relationship."
            )
        self.index = [IndexPart(self._merit(name), weight) for name, weight in self.spec.index.items()]
        self.base: dict[int, Array] = {}  # by block, the indices of the levels in the genetic base
        if self.spec.base_years or self.spec.base_animals:
            self.base = {block: self._base(analysis.random[block]) for block in self.blocks}

    def _merit(self, name: str) -> Merit:
        """The EBV that the index means by 'trait' or 'effect:trait'."""
        merit = next((merit for merit in self.merits if name in (merit.trait, merit.label)), None)
        if merit is None:
            known = [*self.analysis.traits, *(each.label for each in self.merits)]
            raise InputError(f"{self.where}.index: '{name}' has no EBV. {suggestion(name, known)}")
        is_one_of_several = merit.effect.endswith("]")
        if name == merit.trait and is_one_of_several:
            log.warning(
                f"{self.where}.index: '{name}' is taken as '{merit.label}', the first of its EBVs. "
                "Write that, or another, to be sure."
            )
        return merit

    def _base(self, design: RandomDesign) -> Array:
        if file := self.spec.base_animals:
            listed = design.levels.clones.distinct(read_ids(file))
            return require_known(listed, design.levels.ids, file, f"the levels of '{design.name}'")
        years = birth_years(self.analysis, design)
        first, last = self.spec.base_years or (0, 0)
        base = np.flatnonzero((years >= first) & (years <= last))
        if len(base):
            return base
        if np.isfinite(years).any():
            hint = f"The birth years run from {np.nanmin(years):g} to {np.nanmax(years):g}."
        else:
            hint = "The pedigree has no birth years."
        raise InputError(
            f"{self.where}.base_years: no level of '{design.name}' was born from {first:g} to {last:g}. {hint}"
        )

    def on_base(self, predicted: list[Prediction]) -> list[Prediction]:
        moved = list(predicted)
        for block, base in self.base.items():
            moved[block] = predicted[block].on_base(base)
        return moved

    def _weighted(self, prediction: Prediction, weights: Array) -> pl.DataFrame:
        """One weighted sum of a block's components, as the columns id, reliability and value."""
        no_labels = pl.DataFrame({"_": [0]})
        table = prediction.table(weights[None], no_labels)
        return table.select("id", "reliability", value="ebv_on_base" if self.base else "ebv")

    def index_table(self, predicted: list[Prediction]) -> pl.DataFrame:
        """The animals in order of their index.

        Across separate covariance matrices there are no prediction error covariances, and so no reliability.
        """
        by_block = []
        for block in sorted({part.merit.block for part in self.index}):
            weights = [part.merit.weights * part.weight for part in self.index if part.merit.block == block]
            by_block.append(self._weighted(predicted[block], np.sum(weights, axis=0)))
        table, *others = by_block
        for other in others:
            both = table.join(other, on="id", maintain_order="left")
            total = pl.col("value") + pl.col("value_right")
            table = both.select("id", reliability=pl.lit(None, pl.Float64), value=total)
        rank = pl.col("value").rank("min", descending=True)
        table = table.select("id", index="value", rank=rank, reliability="reliability")
        return table.sort("rank", maintain_order=True)

    def animal_table(self, predicted: list[Prediction], index: pl.DataFrame | None) -> pl.DataFrame:
        """One row for each animal, with its pedigree, every EBV and the index."""
        parts = []
        if population := self.analysis.sets.population:
            parts.append(with_copies(self.analysis, _pedigree_columns(population)))
        for merit in self.merits:
            name = f"{merit.effect}_{merit.trait}"
            values = self._weighted(predicted[merit.block], merit.weights).select("id", "value", "reliability")
            parts.append(values.rename({"value": f"ebv_{name}", "reliability": f"reliability_{name}"}))
        if index is not None:
            parts.append(index.rename({"reliability": "reliability_index"}))
        ids = pl.concat([self.analysis.random[block].levels.members[0] for block in self.blocks])
        table = pl.DataFrame({"id": ids.drop_nulls().unique(maintain_order=True)})
        for part in parts:
            table = table.join(part, on="id", how="left", maintain_order="left")
        return table

    def _trend(self, merit: Merit, prediction: Prediction, population: Population) -> pl.DataFrame:
        effects = prediction.values if prediction.base is None else prediction.values - prediction.base
        animals = pl.DataFrame(
            {
                "year": birth_years(self.analysis, prediction.design),
                "ebv": effects @ merit.weights,
                "inbreeding": _by_level(population.inbreeding, population, prediction.design),
            }
        )
        by_year = animals.drop_nans("year").group_by(pl.col("year").cast(pl.Int64))
        means = by_year.agg(animals=pl.len(), mean_ebv=pl.mean("ebv"), mean_inbreeding=pl.mean("inbreeding"))
        labels = pl.lit(merit.effect).alias("effect"), pl.lit(merit.trait).alias("trait")
        return means.sort("year").select(*labels, pl.all())

    def trend_table(self, predicted: list[Prediction]) -> pl.DataFrame | None:
        """The mean EBVs and inbreeding by birth year; None without birth years or EBVs."""
        population = self.analysis.sets.population
        if population is None or not population.data.animals["year"].count() or not self.merits:
            return None
        return pl.concat([self._trend(merit, predicted[merit.block], population) for merit in self.merits])
