"""Evaluations of part of the data, at the whole data's variances."""

from dataclasses import dataclass, replace

import numpy as np

from breedreml._estimation.engines.base import Engine
from breedreml._estimation.engines.choice import choose
from breedreml._estimation.mixed_model import MixedModel
from breedreml._linalg.products import cross
from breedreml._linalg.rank import independent_columns
from breedreml._model.analysis import Analysis
from breedreml._results.estimates import Estimates
from breedreml._results.solutions import group_part
from breedreml._runtime.arrays import Array
from breedreml._runtime.errors import InputError
from breedreml._workflow.planning import request_for

MIN_ANIMALS = 5


def _partial_model(analysis: Analysis, kept: Array) -> MixedModel:
    """Some of the records, without the fixed effects that they can no longer estimate."""
    model = analysis.model.with_records(np.flatnonzero(kept))
    fitted = analysis.model.fitted.copy()
    is_covariate = np.repeat(
        [part.is_covariate for part in analysis.fixed.parts], [len(part.levels) for part in analysis.fixed.parts]
    ).astype(bool)
    for trait, own in enumerate(fitted.T):
        rows = model.fixed[model.observed[:, trait]][:, own]
        own[own] = independent_columns(cross(rows, rows), is_covariate[own])
    return replace(model, fitted=fitted)


@dataclass
class Evaluator:
    """Evaluations of any records and responses at the whole data's variances, sharing its relationships."""

    estimates: Estimates
    terms: list[int]  # the blocks that are validated

    def __post_init__(self) -> None:
        self.analysis = analysis = self.estimates.analysis
        self.response = (
            (analysis.model.response + analysis.model.fixed @ analysis.fixed.least_squares / analysis.scales)
            * analysis.model.observed
        )[:, :, None]

    def engine(self, kept: Array) -> Engine:
        engine = choose(_partial_model(self.analysis, kept), request_for(self.analysis, estimating=False))[0].build()
        if engine.evaluate(self.estimates.matrices) == -np.inf:
            raise InputError("The equations of the partial data are singular. Leave out fewer records.")
        return engine

    def effects(self, engine: Engine, responses: Array) -> tuple[list[Array], Array]:
        """In the user's units: each block's levels x components x sides, and the fixed effects."""
        analysis = self.analysis
        solution = engine.solve(responses)
        values = []
        if engine.failure:
            raise InputError(engine.failure)
        fixed = solution.fixed * analysis.scales[:, None]
        for k, design in enumerate(analysis.random):
            values.append(
                analysis.transforms[k] @ self.estimates.matrices[k] @ solution.scores[k]
                + group_part(analysis, design, fixed)
            )
        return values, fixed

    def on_records(self, values: list[Array], blocks: list[int]) -> Array:
        """Records x traits: the sum of some blocks' effects."""
        total = np.zeros(self.response.shape[:2])
        for k in blocks:
            for component, (effect, trait) in enumerate(self.analysis.random[k].components):
                total[:, trait] += effect.design @ values[k][:, component, 0]
        return total
