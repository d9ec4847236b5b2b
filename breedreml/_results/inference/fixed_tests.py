"""Wald tests of fixed terms, contrasts and predicted means, with Satterthwaite's degrees of freedom.

Each is made of rows l on the fixed equations, with estimate l'b and variance v = l'Cl, where C = (X'V^-1 X)^-1. The
rows of a term are chosen to be uncorrelated with v = 1, so its F is the mean of their squared estimates. A row has
2 v^2 / Var(v) degrees of freedom. Var(v) comes from the sampling covariance of the variance components by the delta
method, with derivatives by differences, which every engine can give.
"""

from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

import numpy as np
import polars as pl
import scipy.linalg

from breedreml._estimation.engines.base import Engine
from breedreml._linalg.products import cross
from breedreml._model.analysis import Analysis
from breedreml._model.design.fixed_parts import FixedPart
from breedreml._results.inference.predicted_means import mean_weights
from breedreml._results.variances.estimates import Estimates
from breedreml._runtime.arrays import Array
from breedreml._runtime.errors import InputError, suggestion
from breedreml._runtime.frozen import frozen
from breedreml._runtime.log import log

MAX_COLUMNS = 5_000  # the hypotheses are dense matrices of this order
STEP = 1e-3  # of a standard error, for derivatives
MAX_DEGREES = 1e9  # stands for infinity in the distributions

TableName = Literal["wald_tests", "means", "contrasts"]


@frozen
class Combination:
    """A mean or contrast that was asked for."""

    table: TableName
    labels: dict[str, Any]  # the first cells of its row in the table
    trait: int
    weights: Array  # by fixed column


@frozen
class Hypothesis:
    table: TableName
    labels: dict[str, Any]
    trait: int
    rows: Array  # rows x fixed equations; there are none if it is not estimable

    @property
    def is_estimable(self) -> bool:
        return len(self.rows) > 0


class Uncertainty(NamedTuple):
    """Each is by row."""

    variances: Array
    degrees: Array  # of freedom; infinite if the variance components are known


def _contains(outer: FixedPart, inner: FixedPart) -> bool:
    """Whether `inner` is a margin of `outer`. The intercept is one of every term, and groups are of none."""
    if outer is inner or outer.term is None:
        return False
    if inner.term is None:
        return inner.effect is None
    return set(inner.term.columns) < set(outer.term.columns)


def _uncertainty(estimates: Estimates, engine: Engine, rows: Array) -> Uncertainty:
    """For rows x fixed equations. The engine ends at the variances where it began."""
    centre = engine.matrices

    def variances_at(matrices: list[Array]) -> Array:
        engine.evaluate(matrices)
        return np.einsum("rp,pr->r", rows, engine.fixed_solve(rows.T))

    def moved(step: Array) -> list[Array]:
        return [matrix + estimates.space.change(k, step) for k, matrix in enumerate(centre)]

    # Along the principal axes of the components' errors, the contributions to Var(v) add up.
    spread = np.zeros(len(rows))
    if estimates.covariance is not None:
        axis_variances, axes = np.linalg.eigh(estimates.covariance)
        for axis_variance, axis in zip(axis_variances, axes.T, strict=True):
            if axis_variance > 0:
                step = STEP * axis * np.sqrt(axis_variance)
                slope = (variances_at(moved(step)) - variances_at(moved(-step))) / (2 * STEP)
                spread += slope**2
    variances = variances_at(centre)
    degrees = np.divide(2 * variances**2, spread, out=np.full(len(rows), np.inf), where=spread > 0)
    return Uncertainty(variances, degrees)


def _pooled(degrees: Array) -> float:
    """Fai and Cornelius's (1996) denominator, from those of independent single contrasts."""
    if not len(degrees):
        return np.nan
    if len(degrees) == 1 or (degrees <= 2).any() or np.isinf(degrees).all():
        return float(degrees.min())
    expectation = float((1 / (1 - 2 / degrees)).sum())
    return 2 * expectation / (expectation - len(degrees))


class FixedTests:
    """The parameter file's requests, checked against the model before any estimation."""

    def __init__(self, analysis: Analysis) -> None:
        self.analysis = analysis
        self.spec = analysis.parameters.inference
        self.design = analysis.fixed
        self.where = analysis.inputs.origin.where("inference")
        self.combinations: list[Combination] = []
        self.is_wanted = bool(self.spec.wald or self.spec.means or self.spec.contrasts)
        if self.is_wanted and not 0 < len(self.design.kept) <= MAX_COLUMNS:
            raise InputError(
                f"{self.where}: tests and means take from 1 to {MAX_COLUMNS:,} fixed columns, "
                f"and this model has {len(self.design.kept):,}."
            )
        for name in self.spec.means:
            self._add_means(name)
        for name, weights in self.spec.contrasts.items():
            self._add_contrast(name, weights)

    def _add_means(self, name: str) -> None:
        factors = {part.name: part for part in self.design.parts if part.term and not part.is_covariate}
        if name not in factors:
            raise InputError(f"{self.where}.means: '{name}' is not a fixed factor. {suggestion(name, factors)}")
        for trait in np.flatnonzero(factors[name].traits).tolist():
            means = mean_weights(self.analysis, factors[name], trait)
            for level, weights in zip(means.levels, means.weights, strict=True):
                self.combinations.append(Combination("means", {"term": name, "level": level}, trait, weights))

    def _add_contrast(self, name: str, given: dict[str, float]) -> None:
        labels = [part.label(column) for part in self.design.parts for column in range(len(part.levels))]
        weights = np.zeros(len(labels))
        for label, weight in given.items():
            if label not in labels:
                raise InputError(
                    f"{self.where}.contrasts.{name}: '{label}' is not a fixed effect. {suggestion(label, labels)}"
                )
            weights[labels.index(label)] = weight
        traits = np.flatnonzero(self.design.present[weights != 0].all(axis=0))
        if not len(traits) or not weights.any():
            raise InputError(f"{self.where}.contrasts.{name}: it has no weights, or no trait has all of these effects.")
        on_columns = self.design.back.T @ weights
        for trait in traits.tolist():
            self.combinations.append(Combination("contrasts", {"name": name}, trait, on_columns))

    def _coordinates(self, trait: int) -> Array:
        """The trait's equations x fixed columns: each column as a combination of those that are solved for."""
        seen = self.analysis.model.observed[:, trait]
        fitted = self.design.fitted[:, trait]
        solved = self.design.matrix[seen]
        gram = cross(solved, solved).toarray()[np.ix_(fitted, fitted)]
        with_columns = cross(solved, self.design.columns[seen]).toarray()[fitted]
        return np.linalg.solve(gram, with_columns * self.design.present[:, trait])

    def _term_rows(self, trait: int, coordinates: Array, covariance: Array) -> dict[str, Array]:
        """By term, rows on the trait's equations that test it after all the terms that do not contain it (type II).

        With C = LL', the estimates L^-1 b are uncorrelated, and a term's sum of squares is a projection of them.
        """
        parts = [part for part in self.design.parts if part.traits[trait]]
        whiten = scipy.linalg.solve_triangular(np.linalg.cholesky(covariance), np.eye(len(covariance)), lower=True)
        whitened = whiten @ coordinates
        whitened /= np.maximum(np.linalg.norm(whitened, axis=0), 1e-300)
        rows = {}
        for part in parts:
            if not (part.term or part.effect):  # the intercept is not tested
                continue
            own = whitened[:, self.design.columns_of(part)]
            before = [other for other in parts if other is not part and not _contains(other, part)]
            if before:
                columns_before = np.hstack([whitened[:, self.design.columns_of(other)] for other in before])
                span = scipy.linalg.orth(columns_before, 1e-8)
                own = own - span @ (span.T @ own)
            directions, sizes, _ = np.linalg.svd(own, full_matrices=False)
            rows[part.name] = directions[:, sizes > 1e-6].T @ whiten
        return rows

    def _hypotheses(self, trait: int, engine: Engine) -> Iterator[Hypothesis]:
        model = self.analysis.model
        coordinates = self._coordinates(trait)
        fitted = self.design.fitted[:, trait]
        selector = np.eye(model.fixed_rank)[model.fixed_numbers()[fitted, trait]]  # the trait's equations x all
        if self.spec.wald and len(selector):
            covariance = selector @ engine.fixed_solve(selector.T)
            for name, rows in self._term_rows(trait, coordinates, covariance).items():
                yield Hypothesis("wald_tests", {"term": name}, trait, rows @ selector)
        for each in self.combinations:
            if each.trait != trait:
                continue
            on_solved = (self.design.transforms[trait].T @ each.weights)[fitted]
            # An estimable combination's weights on the dependent columns follow from those on the others.
            gap = np.abs(on_solved @ coordinates - each.weights).max()
            if gap < 1e-6 * np.abs(each.weights).max():
                rows = on_solved[None] @ selector
            else:
                rows = np.zeros((0, model.fixed_rank))
            yield Hypothesis(each.table, each.labels, trait, rows)

    def _statistics(self, each: Hypothesis, values: Array, uncertainty: Uncertainty) -> dict[str, float]:
        """From the standardized estimates of the hypothesis's rows."""
        from scipy import special

        df = _pooled(uncertainty.degrees)
        finite_df = min(df, MAX_DEGREES)
        if each.table == "wald_tests":
            f = float(np.mean(values**2)) if each.is_estimable else np.nan
            p_value = special.fdtrc(len(values), finite_df, f)
            return {"df": len(values), "denominator_df": df, "f": f, "p_value": p_value}
        value = error = np.nan
        if each.is_estimable:
            scale = self.analysis.scales[each.trait]
            value = values[0] * scale
            error = np.sqrt(uncertainty.variances[0]) * scale
        reach = special.stdtrit(finite_df, 0.5 + self.spec.level / 2) * error
        row = {"estimate": value, "se": error, "df": df, "lower": value - reach, "upper": value + reach}
        if each.table == "contrasts":
            row["p_value"] = 2 * special.stdtr(finite_df, -abs(value / error))
        return row

    def tables(self, estimates: Estimates, engine: Engine) -> dict[str, pl.DataFrame]:
        analysis = self.analysis
        effects = self.design.least_squares / analysis.scales + engine.solution.fixed[:, :, 0]
        solution = effects[self.design.fitted]
        wanted = [each for trait in range(len(analysis.traits)) for each in self._hypotheses(trait, engine)]
        # All the rows go together, so that the engine moves once for each derivative.
        all_rows = np.vstack([np.zeros((0, len(solution))), *(each.rows for each in wanted)])
        variances, degrees = _uncertainty(estimates, engine, all_rows)
        tables: dict[str, list[dict[str, Any]]] = {}
        start = 0
        for each in wanted:
            own = slice(start, start + len(each.rows))
            start = own.stop
            statistics = self._statistics(each, each.rows @ solution, Uncertainty(variances[own], degrees[own]))
            row = {**each.labels, "trait": analysis.traits[each.trait], **statistics, "estimable": each.is_estimable}
            tables.setdefault(each.table, []).append(row)
        if blank := sum(not each.is_estimable for each in wanted):
            log.warning(
                f"{blank:,} of the tests, contrasts or means are not estimable in this design, and are left empty."
            )
        return {name: pl.DataFrame(rows) for name, rows in tables.items()}
