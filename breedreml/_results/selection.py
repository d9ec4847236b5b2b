"""What a breeder selects on: EBVs on a genetic base, an index, genetic trend, and one row an animal."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from breedreml._io.ids import positions, read_ids, require_known
from breedreml._model.analysis import Analysis
from breedreml._model.random_design import RandomDesign
from breedreml._results.contexts import Context
from breedreml._results.solutions import Prediction
from breedreml._results.trajectories import combinations
from breedreml._runtime.arrays import Array
from breedreml._runtime.errors import InputError, suggestion
from breedreml._runtime.log import log


@dataclass(frozen=True)
class Merit:
    """One EBV for each level of a block: a component, or a curve's sum."""

    block: int
    effect: str
    trait: str
    weights: Array


def merits(analysis: Analysis, contexts: list[Context]) -> list[Merit]:
    """Sums over curves come first, so that they are what a bare trait name means."""
    sums, plain = [], []
    for k, design in enumerate(analysis.random):
        if design.levels.kind != "identity":
            summed = combinations(analysis, design, [context for context in contexts if context.is_sum])
            sums += [Merit(k, effect, trait, weights) for (effect, trait, _), weights in summed.items()]
            plain += [
                Merit(k, effect.name, analysis.traits[t], unit)
                for (effect, t), unit in zip(design.components, np.eye(design.block.width), strict=True)
            ]
    return sums + plain


def birth_years(analysis: Analysis, design: RandomDesign) -> Array:
    """By level; NaN where the pedigree does not say."""
    if (population := analysis.sets.population) is None:
        return np.full(len(design.levels.ids), np.nan)
    years = population.data.animals["year"].to_numpy().astype(float)
    return (
        years
        if design.levels.ids.equals(population.data.ids)
        else np.append(years, np.nan)[positions(design.levels.ids, population.data.ids)]
    )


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
        self.index = [(self._merit(name), weight) for name, weight in self.spec.index.items()]
        self.base = {
            k: self._base(analysis.random[k]) for k in self.blocks if self.spec.base_years or self.spec.base_animals
        }

    def _merit(self, name: str) -> Merit:
        for merit in self.merits:
            if name in (merit.trait, f"{merit.effect}:{merit.trait}"):
                if name == merit.trait and merit.effect.endswith("]"):
                    log.warning(
                        f"{self.where}.index: '{name}' is taken as '{merit.effect}:{name}', the first of its EBVs. "
                        "Write that, or another, to be sure."
                    )
                return merit
        raise InputError(
            f"{self.where}.index: '{name}' has no EBV. "
            f"{suggestion(name, [*self.analysis.traits, *(f'{m.effect}:{m.trait}' for m in self.merits)])}"
        )

    def _base(self, design: RandomDesign) -> Array:
        if self.spec.base_animals:
            return require_known(
                read_ids(self.spec.base_animals),
                design.levels.ids,
                self.spec.base_animals,
                f"the levels of '{design.name}'",
            )
        years = birth_years(self.analysis, design)
        first, last = self.spec.base_years or (0, 0)
        if not len(base := np.flatnonzero((years >= first) & (years <= last))):
            raise InputError(
                f"{self.where}.base_years: no level of '{design.name}' was born from {first:g} to {last:g}. "
                + (
                    f"The birth years run from {np.nanmin(years):g} to {np.nanmax(years):g}."
                    if np.isfinite(years).any()
                    else "The pedigree has no birth years."
                )
            )
        return base

    def on_base(self, predicted: list[Prediction]) -> list[Prediction]:
        return [each.on_base(self.base[k]) if k in self.base else each for k, each in enumerate(predicted)]

    def _column(self, prediction: Prediction, weights: Array) -> pl.DataFrame:
        table = prediction.table(weights[None], pl.DataFrame({"_": [0]}))
        return table.select("id", "reliability", value="ebv_on_base" if self.base else "ebv")

    def index_table(self, predicted: list[Prediction]) -> pl.DataFrame:
        """Across separate covariance matrices there are no prediction error covariances, and so no reliability."""
        blocks = sorted({merit.block for merit, _ in self.index})
        parts = [
            self._column(
                predicted[k],
                np.sum([merit.weights * weight for merit, weight in self.index if merit.block == k], axis=0),
            )
            for k in blocks
        ]
        table = parts[0]
        for other in parts[1:]:
            table = table.join(other, on="id", maintain_order="left").select(
                "id", reliability=pl.lit(None, pl.Float64), value=pl.col("value") + pl.col("value_right")
            )
        return table.select(
            "id", index="value", rank=pl.col("value").rank("min", descending=True), reliability="reliability"
        ).sort("rank", maintain_order=True)

    def animal_table(self, predicted: list[Prediction], index: pl.DataFrame | None) -> pl.DataFrame:
        table = (
            pl.concat([self.analysis.random[k].levels.ids for k in self.blocks])
            .drop_nulls()
            .unique(maintain_order=True)
            .alias("id")
            .to_frame()
        )
        columns = []
        if population := self.analysis.sets.population:
            data = population.data
            sire, dam = (data.ids.extend_constant(None, 1).gather(side) for side in data.parents.T)
            columns.append(
                data.animals.select(
                    "id", sire=sire, dam=dam, sex="sex", birth_year="year", inbreeding=population.inbreeding
                )
            )
        for merit in self.merits:
            name = f"{merit.effect}_{merit.trait}"
            columns.append(
                self._column(predicted[merit.block], merit.weights).select(
                    "id", pl.col("value").alias(f"ebv_{name}"), pl.col("reliability").alias(f"reliability_{name}")
                )
            )
        for column in columns + ([] if index is None else [index.rename({"reliability": "reliability_index"})]):
            table = table.join(column, on="id", how="left", maintain_order="left")
        return table

    def trend_table(self, predicted: list[Prediction]) -> pl.DataFrame | None:
        tables, population = [], self.analysis.sets.population
        if population is None or not population.data.animals["year"].count():
            return None
        for merit in self.merits:
            prediction, ids = predicted[merit.block], predicted[merit.block].design.levels.ids
            inbreeding = (
                population.inbreeding
                if ids.equals(population.data.ids)
                else population.inbreeding[positions(ids, population.data.ids)]
            )
            values = (prediction.values - (0 if prediction.base is None else prediction.base)) @ merit.weights
            table = pl.DataFrame(
                {"year": birth_years(self.analysis, prediction.design), "ebv": values, "inbreeding": inbreeding}
            ).drop_nans("year")
            table = table.group_by(pl.col("year").cast(pl.Int64)).agg(
                animals=pl.len(), mean_ebv=pl.mean("ebv"), mean_inbreeding=pl.mean("inbreeding")
            )
            tables.append(
                table.sort("year").select(
                    pl.lit(merit.effect).alias("effect"), pl.lit(merit.trait).alias("trait"), pl.all()
                )
            )
        return pl.concat(tables) if tables else None
