"""Fixed effects, random effects and breeding values, with their errors, in the user's units.

An EBV is u + Q g: the animal's own deviation u, plus its shares Q of the groups' effects g. PEV and reliability are
those of u, with reliability = 1 - PEV / (K_ii x variance). So they do not depend on which group is the reference.
With random groups or metafounders, all three are those of the animal less the first label: see `label_contrast`.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import polars as pl
import scipy.sparse as sp

from breedreml._estimation.engines.base import Engine, Solution
from breedreml._linalg.products import congruent
from breedreml._linalg.stacks import pieces
from breedreml._model.analysis import Analysis
from breedreml._model.design.random_design import RandomDesign
from breedreml._results.solutions.label_contrast import against_first_label
from breedreml._results.variances.estimates import Estimates
from breedreml._runtime.arrays import Array
from breedreml._runtime.frozen import frozen

EBV_SCHEMA = {
    "id": pl.String,
    "effect": pl.String,
    "trait": pl.String,
    "ebv": pl.Float64,
    "pev": pl.Float64,
    "reliability": pl.Float64,
}
EFFECT_SCHEMA = {"term": pl.String, "level": pl.String, "trait": pl.String, "estimate": pl.Float64, "se": pl.Float64}
STATUS_NAMES = ["dependent", "estimated", "assumed"]  # of a fixed effect
DEPENDENT, ESTIMATED, ASSUMED = range(len(STATUS_NAMES))


class Combined(NamedTuple):
    """Each is levels x combinations. The last two are NaN if reliabilities were not asked for."""

    ebv: Array
    pev: Array
    reliability: Array


@frozen
class Prediction:
    """One block's effects in the user's units."""

    design: RandomDesign
    values: Array  # levels x components, with the groups' part
    deviations: Array  # without it, and not against a label
    errors: Array | None  # levels x components x components, of the deviations
    covariance: Array  # components x components
    diagonal: Array | None  # of the relationship
    base: Array | None = None  # the mean values of the animals of a genetic base
    is_exact: Array | None = None  # a mask of the levels with exact errors, if some were asked for

    def on_base(self, levels: Array) -> "Prediction":
        """With the levels at these indices as the genetic base."""
        return replace(self, base=self.values[levels].mean(axis=0))

    def combine(self, weights: Array) -> Combined:
        """Weighted sums of the components, for weights of combinations x components."""
        values = self.values @ weights.T
        if self.errors is None or self.diagonal is None:
            return Combined(values, np.full(values.shape, np.nan), np.full(values.shape, np.nan))
        variances = self.diagonal[:, None] * np.einsum("ci,ij,cj->c", weights, self.covariance, weights)
        # w'Ew for every level and combination is one product, with each E and each ww' flattened.
        products = (weights[:, :, None] * weights[:, None, :]).reshape(len(weights), -1)
        errors = np.empty(values.shape)
        for levels in pieces(self.errors):  # a large stack in single precision is never widened whole
            errors[levels] = self.errors[levels].reshape(-1, products.shape[1]) @ products.T
        np.clip(errors, 0, variances, out=errors)
        reliability = 1 - errors / np.where(variances > 0, variances, np.nan)
        return Combined(values, errors, np.round(reliability, 13))

    def table(self, weights: Array, labels: pl.DataFrame) -> pl.DataFrame:
        """A row for each ID and combination; `labels` has a row for each combination."""
        ids, levels = self.design.levels.members
        id_of_row = np.repeat(np.arange(len(ids)), len(weights))
        rows = levels if self.design.levels.clones else slice(None)
        combination_of_row = np.tile(np.arange(len(weights)), len(ids))
        columns: dict[str, Any] = {"id": ids.gather(id_of_row), **labels[combination_of_row].to_dict()}
        for name, values in self.combine(weights)._asdict().items():
            columns[name] = values[rows].ravel()
        if self.is_exact is not None:
            columns["exact"] = self.is_exact[levels[id_of_row]]
        if self.base is not None:
            columns["ebv_on_base"] = ((self.values - self.base) @ weights.T)[rows].ravel()
        table = pl.DataFrame(columns)
        return table.drop_nulls("id") if ids.has_nulls() else table  # a pedigree of sires has unnamed dams


def group_part(analysis: Analysis, design: RandomDesign, fixed: Array) -> Array:
    """Q g: levels x components x sides, for fixed effects of columns x traits x sides in the traits' units."""
    result = np.zeros((design.levels.relationship.size, design.block.width, fixed.shape[2]))
    if groups := design.levels.groups:
        columns = {part.effect: analysis.fixed.columns_of(part) for part in analysis.fixed.parts if part.effect}
        for component, (effect, trait) in enumerate(design.components):
            result[:, component] = groups.shares.times(fixed[columns[effect.name], trait])
    return result


def fixed_effects(analysis: Analysis, solution: Solution) -> Array:
    """Columns x traits, in the user's units."""
    design = analysis.fixed
    solved = design.least_squares + solution.fixed[:, :, 0] * analysis.scales
    return design.back @ design.column_effects(solved[:, :, None])[:, :, 0]


def lacks_errors(analysis: Analysis, design: RandomDesign, engine: Engine) -> bool:
    """Approximate errors take a record as that of one animal, which made social reliabilities 0.2 too high."""
    return not engine.exact and any(effect.term in analysis.sets.pens for effect in design.effects)


def predictions(estimates: Estimates, engine: Engine) -> list[Prediction]:
    """One for each random block."""
    analysis = estimates.analysis
    result = []
    fixed = fixed_effects(analysis, engine.solution)
    for k, design in enumerate(analysis.random):
        transform = analysis.transforms[k]
        relationship = design.levels.relationship
        deviations = engine.solution.scores[k][:, :, 0] @ (estimates.matrices[k] @ transform.T)
        labels = design.levels.labels
        errors = diagonal = None
        if analysis.parameters.estimation.reliabilities and lacks_errors(analysis, design, engine):
            errors = np.full((relationship.size, *transform.shape), np.nan)
            diagonal = np.full(relationship.size, np.nan)
        elif analysis.parameters.estimation.reliabilities and labels is not None:
            contrasts = against_first_label(engine, k, len(labels))
            errors, diagonal = congruent(transform, contrasts.errors), contrasts.diagonal
        elif analysis.parameters.estimation.reliabilities:
            errors = congruent(transform, engine.prediction_errors(k), may_overwrite=True)
            diagonal = relationship.diagonal() if engine.exact else relationship.approximate_diagonal()
        values = deviations + group_part(analysis, design, fixed[:, :, None])[:, :, 0]
        if labels is not None:
            values = values - values[0]
        result.append(Prediction(design, values, deviations, errors, estimates.user_matrices[k], diagonal))
    return result


def component_table(analysis: Analysis, prediction: Prediction) -> pl.DataFrame:
    rows = [(effect.name, analysis.traits[trait]) for effect, trait in prediction.design.components]
    return prediction.table(np.eye(len(rows)), pl.DataFrame(rows, schema=["effect", "trait"], orient="row"))


def _label_table(analysis: Analysis, prediction: Prediction, labels: pl.Series) -> pl.DataFrame:
    """The effects of random groups or metafounders, less the first one's."""
    components = prediction.design.components
    first = slice(len(labels))
    of_labels = replace(
        prediction,
        values=prediction.values[first],
        errors=None if prediction.errors is None else prediction.errors[first],
        diagonal=None if prediction.diagonal is None else prediction.diagonal[first],
    )
    combined = of_labels.combine(np.eye(len(components)))
    columns = {
        "term": [f"group({effect.name})" for effect, _ in components] * len(labels),
        "level": labels.gather(np.repeat(np.arange(len(labels)), len(components))),
        "trait": [analysis.traits[trait] for _, trait in components] * len(labels),
        "estimate": combined.ebv.ravel(),
        "se": np.sqrt(combined.pev.ravel()),
    }
    return pl.DataFrame(columns)


def effect_tables(analysis: Analysis, predicted: list[Prediction]) -> dict[str, pl.DataFrame]:
    """Terms with a relationship go to `ebv`, and the others, and labels, to `random_effects`."""
    related = [pl.DataFrame(schema=EBV_SCHEMA)]
    independent = [pl.DataFrame(schema=EFFECT_SCHEMA)]
    for prediction in predicted:
        table = component_table(analysis, prediction)
        if prediction.design.levels.kind == "identity":
            independent.append(
                table.select(term="effect", level="id", trait="trait", estimate="ebv", se=pl.col("pev").sqrt())
            )
        else:
            related.append(table)
        if (labels := prediction.design.levels.labels) is not None:
            independent.append(_label_table(analysis, prediction, labels))
    return {"ebv": pl.concat(related, how="diagonal"), "random_effects": pl.concat(independent)}


def _fixed_variances(analysis: Analysis, engine: Engine, trait: int) -> Array:
    """By column, the sampling variance of one trait's fixed effects, before the trait's scale.

    The user's effects are (A + U H) b for the solved b, whose covariance is C. A is sparse, so the diagonal of A C A'
    needs few elements of C. U H is the rule for groups that the data leave open, and takes a solve for each row of H.
    """
    design = analysis.fixed
    fitted = design.fitted[:, trait]
    equations = analysis.model.fixed_numbers()[fitted, trait]
    to_columns = design.transforms[trait][:, fitted]
    to_user = design.back @ to_columns
    pairs = (abs(to_user).T @ abs(to_user)).tocoo()
    elements = engine.fixed_covariances(equations[pairs.row], equations[pairs.col])
    covariance = sp.csr_array((elements, (pairs.row, pairs.col)), shape=pairs.shape)
    variances: Array = (to_user @ covariance).multiply(to_user).sum(axis=1)
    rule = design.group_solutions[trait]
    if rule is None or np.isnan(elements).any():
        return variances
    moves = design.back @ rule.directions
    steps = rule.steps @ to_columns[rule.groups]
    sides = np.zeros((analysis.model.fixed_rank, len(steps)))
    sides[equations] = steps.T
    with_steps = engine.fixed_solve(sides)[equations]
    added = ((2 * (to_user @ with_steps) + moves @ (steps @ with_steps)) * moves).sum(axis=1)
    is_cancelled = variances + added < 1e-12 * variances
    return np.where(is_cancelled, 0, variances + added)


def fixed_table(analysis: Analysis, engine: Engine) -> pl.DataFrame:
    """A row for each fixed column and trait that has it."""
    design = analysis.fixed
    estimates = fixed_effects(analysis, engine.solution)
    variances = np.zeros(estimates.shape)
    status = np.where(design.kept | (estimates != 0), ESTIMATED, DEPENDENT)
    for trait, rule in enumerate(design.group_solutions):
        if analysis.parameters.estimation.reliabilities and design.kept[:, trait].any():
            variances[:, trait] = _fixed_variances(analysis, engine, trait)
        if rule:
            status[rule.assumed, trait] = ASSUMED
            variances[rule.assumed, trait] = 0
    errors = np.sqrt(np.where(variances > 0, variances, np.nan)) * analysis.scales
    column, trait_of = np.nonzero(design.present)
    return design.labels()[column].with_columns(
        trait=pl.Series(analysis.traits).gather(trait_of),
        estimate=estimates[design.present],
        se=errors[design.present],
        status=pl.Series(STATUS_NAMES).gather(status[design.present]),
    )


def residuals(analysis: Analysis, engine: Engine) -> Array:
    """Records x traits, standardized and zero where missing."""
    model, solution = analysis.model, engine.solution
    errors = model.response - model.fixed_values(solution.fixed[:, :, 0])
    for block, scores, covariance in zip(model.blocks, solution.scores, engine.covariances, strict=False):
        effects = scores[:, :, 0] @ covariance
        errors -= block.spread(effects[:, :, None], model.traits)[:, :, 0]
    return errors * model.observed


def residual_table(analysis: Analysis, errors: Array) -> pl.DataFrame:
    """A row for each observation, from standardized `errors` of records x traits."""
    records = analysis.records
    seen = analysis.model.observed
    record, trait = np.nonzero(seen)
    observed = np.column_stack([records.numbers[name] for name in analysis.traits])[seen]
    residual = (errors * analysis.scales)[seen]
    return pl.DataFrame(
        {
            "line": records.lines[record],
            "trait": pl.Series(analysis.traits).gather(trait),
            "observed": observed,
            "fitted": observed - residual,
            "residual": residual,
        }
    )
