"""Breeding values along a random regression, and summed over it."""

import numpy as np
import polars as pl

from breedreml._model.analysis import Analysis
from breedreml._model.random_design import RandomDesign
from breedreml._results.contexts import Context
from breedreml._results.solutions import Prediction
from breedreml._runtime.arrays import Array


def combinations(
    analysis: Analysis, design: RandomDesign, contexts: list[Context]
) -> dict[tuple[str, str, str], Array]:
    """For each (effect, trait, place) of the block's curves, the weights of its components."""
    found = {}
    for context in contexts:
        for effect in (effect for effect in design.effects if effect.curve and effect.degree == 0):
            by = analysis.parameters.model.random[effect.term].by
            if not by or context.levels[by] == effect.by_level:
                place = Context({}, context.values, context.residual_counts).label
                for trait in effect.traits:
                    key = effect.name.removesuffix("[0]"), analysis.traits[trait], place
                    found[key] = context.loadings(analysis, design, effect.term, trait)
    return found


def trajectory_table(analysis: Analysis, predicted: list[Prediction], contexts: list[Context]) -> pl.DataFrame | None:
    tables = []
    for prediction in (each for each in predicted if each.design.levels.kind != "identity"):
        if weights := combinations(analysis, prediction.design, contexts):
            labels = pl.DataFrame(list(weights), schema=["effect", "trait", "at"], orient="row")
            tables.append(prediction.table(np.array(list(weights.values())), labels))
    return pl.concat(tables) if tables else None
