"""Wald tests of fixed terms, contrasts and predicted means, with Satterthwaite's degrees of freedom."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
import scipy.linalg

from breedreml._estimation.engines.base import Engine
from breedreml._linalg.products import cross
from breedreml._model.analysis import Analysis
from breedreml._model.columns import Factor
from breedreml._model.fixed_design import FixedPart, curve_columns
from breedreml._results.estimates import Estimates
from breedreml._runtime.arrays import Array
from breedreml._runtime.errors import InputError, suggestion
from breedreml._runtime.log import log

MAX_COLUMNS = 5_000  # the hypotheses are dense matrices of this order
STEP = 1e-3  # of a standard error, for derivatives


@dataclass(frozen=True)
class Combination:
    table: str
    labels: dict[str, Any]
    trait: int
    weights: Array  # on the computed columns


def _contains(outer: FixedPart, inner: FixedPart) -> bool:
    return (
        outer is not inner
        and outer.term is not None
        and (
            (inner.term is None and not inner.effect)
            or (inner.term is not None and set(inner.term.columns) < set(outer.term.columns))
        )
    )


def _mean_weights(analysis: Analysis, target: FixedPart, trait: int) -> tuple[pl.Series, Array]:
    """For each level of a factor: equal weight on the levels of the other factors, and covariates at their means."""
    design, records, model = analysis.fixed, analysis.records, analysis.parameters.model
    seen = records.observed[:, trait]
    parts = [part for part in analysis.fixed.parts if part.traits[trait]]

    def cells(columns: tuple[str, ...]) -> Array:
        return Factor.crossed(
            [records.cells(column, model.no_level.get(column, [])) for column in columns], len(records)
        ).codes

    assert target.term and target.factor
    level = np.where(seen, target.factor.codes, -1)
    present, example = (each[int((level < 0).any()) :] for each in np.unique(level, return_index=True))
    weights = np.zeros((len(present), design.matrix.shape[1]))
    for part in parts:
        if not (part.term and part.factor):
            weights[:, design.columns_of(part)] = part.design[seen].mean(axis=0)
            continue
        values = np.ones(1)
        if part.mixing:
            means = {curve.column: float(records.numbers[curve.column][seen].mean()) for curve in part.term.curves}
            raw = curve_columns(part.term, records, means)[0][0]
            values = raw @ part.mixing.matrix + part.mixing.shift
        # Average over the cells of the finest term that this one is a margin of, so that nested terms agree.
        finest = max(
            (other.term.factors for other in parts if other.term and set(part.term.factors) <= set(other.term.factors)),
            key=len,
        )
        grid = np.unique(np.where(seen, cells(finest), -1), return_index=True)
        grid_records, own = grid[1][grid[0] >= 0], part.factor.codes
        shared = cells(tuple(column for column in finest if column in target.term.factors))
        agrees = (shared[example, None] == shared[grid_records]) & (own[grid_records] >= 0)
        shares = agrees @ (own[grid_records, None] == np.arange(len(part.levels) // len(values))).astype(float)
        weights[:, design.columns_of(part)] = np.kron(shares / np.maximum(shares.sum(axis=1, keepdims=True), 1), values)
    return target.levels.gather(present), weights


class FixedTests:
    """The parameter file's requests, checked against the model before any estimation."""

    def __init__(self, analysis: Analysis) -> None:
        self.analysis = analysis
        self.spec = analysis.parameters.inference
        self.design = analysis.fixed
        self.where = analysis.inputs.origin.where("inference")
        self.combinations = list[Combination]()
        self.is_wanted = bool(self.spec.wald or self.spec.means or self.spec.contrasts)
        if self.is_wanted and not 0 < len(self.design.fitted) <= MAX_COLUMNS:
            raise InputError(
                f"{self.where}: tests and means take from 1 to {MAX_COLUMNS:,} fixed columns, "
                f"and this model has {len(self.design.fitted):,}."
            )
        factors = {part.name: part for part in self.design.parts if part.term and not part.is_covariate}
        for name in self.spec.means:
            if name not in factors:
                raise InputError(f"{self.where}.means: '{name}' is not a fixed factor. {suggestion(name, factors)}")
            for t in map(int, np.flatnonzero(factors[name].traits)):
                rows = zip(*_mean_weights(analysis, factors[name], t), strict=True)
                self.combinations += [
                    Combination("means", {"term": name, "level": level}, t, weights) for level, weights in rows
                ]
        for name, weights in self.spec.contrasts.items():
            self._add_contrast(name, weights)

    def _add_contrast(self, name: str, given: dict[str, float]) -> None:
        labels = [f"{term}[{level}]" if level else term for term, level in self.design.labels().iter_rows()]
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
        self.combinations += [
            Combination("contrasts", {"name": name}, int(t), self.design.back.T @ weights) for t in traits
        ]

    def _coordinates(self, trait: int) -> Array:
        """Each column of the trait's design, in terms of its fitted columns."""
        rows = self.design.matrix[self.analysis.model.observed[:, trait]]
        fitted = self.design.fitted[:, trait]
        gram = cross(rows, rows).toarray()[fitted] * self.design.present[:, trait]
        return np.linalg.solve(gram[:, fitted], gram)

    def _hypotheses(self, trait: int, coordinates: Array, covariance: Array) -> list[tuple[str, Array]]:
        """For each term, rows that test it after all the terms that do not contain it (type II)."""
        parts = [part for part in self.design.parts if part.traits[trait]]
        result = []
        whiten = scipy.linalg.solve_triangular(np.linalg.cholesky(covariance), np.eye(len(covariance)), lower=True)
        whitened = whiten @ coordinates
        whitened /= np.maximum(np.linalg.norm(whitened, axis=0), 1e-300)
        for part in (part for part in parts if part.term or part.effect):
            own = whitened[:, self.design.columns_of(part)]
            if others := [
                whitened[:, self.design.columns_of(other)]
                for other in parts
                if other is not part and not _contains(other, part)
            ]:
                span = scipy.linalg.orth(np.hstack(others), 1e-8)
                own = own - span @ (span.T @ own)
            directions, sizes, _ = np.linalg.svd(own, full_matrices=False)
            result.append((part.name, directions[:, sizes > 1e-6].T @ whiten))
        return result

    def _degrees(self, estimates: Estimates, engine: Engine, rows: Array) -> tuple[Array, Array]:
        """The variance of each row's estimate, and its degrees of freedom: infinite if the variances are known."""

        def variances(matrices: list[Array]) -> Array:
            engine.evaluate(matrices)
            return np.einsum("rp,pr->r", rows, engine.fixed_solve(rows.T))

        centre = engine.matrices
        space = estimates.space
        spread = np.zeros(len(rows))
        values, vectors = np.linalg.eigh(np.zeros((0, 0)) if estimates.covariance is None else estimates.covariance)
        for step in (STEP * vectors * np.sqrt(np.maximum(values, 0))).T[values > 0]:
            up, down = (
                variances([matrix + space.change(k, sign * step) for k, matrix in enumerate(centre)])
                for sign in (1, -1)
            )
            spread += ((up - down) / (2 * STEP)) ** 2
        at_centre = variances(centre)
        return at_centre, np.divide(2 * at_centre**2, spread, out=np.full(len(rows), np.inf), where=spread > 0)

    def tables(self, estimates: Estimates, engine: Engine) -> dict[str, pl.DataFrame]:
        from scipy import special

        analysis = self.analysis
        numbers = self.analysis.model.fixed_numbers()
        solution = (self.design.least_squares / analysis.scales + engine.solution.fixed[:, :, 0])[self.design.fitted]
        wanted: list[tuple[str, dict[str, Any], int, Array]] = []
        for t in range(len(analysis.traits)):
            coordinates = self._coordinates(t)
            fitted = self.design.fitted[:, t]
            own = np.eye(len(solution))[numbers[fitted, t]]
            if self.spec.wald and len(own):
                hypotheses = self._hypotheses(t, coordinates, own @ engine.fixed_solve(own.T))
                wanted += [("wald_tests", {"term": name}, t, rows @ own) for name, rows in hypotheses]
            for each in (each for each in self.combinations if each.trait == t):
                estimable = (
                    np.abs(each.weights[fitted] @ coordinates - each.weights).max() < 1e-6 * np.abs(each.weights).max()
                )
                wanted.append((each.table, each.labels, t, (each.weights[fitted] @ own)[None][: int(estimable)]))
        all_rows = np.vstack([np.zeros((0, len(solution))), *(rows for *_, rows in wanted)])
        bounds = np.cumsum([len(rows) for *_, rows in wanted])
        variances, degrees = (np.split(each, bounds) for each in self._degrees(estimates, engine, all_rows))
        tables: dict[str, list[dict[str, Any]]] = {}
        for (table, labels, t, rows), variance, df in zip(wanted, variances, degrees, strict=False):
            row = {**labels, "trait": analysis.traits[t]}
            if table == "wald_tests":
                statistic = float(np.mean((rows @ solution) ** 2)) if len(rows) else np.nan
                pooled = _pooled(df)
                row |= {
                    "df": len(rows),
                    "denominator_df": pooled,
                    "f": statistic,
                    "p_value": special.fdtrc(len(rows), min(pooled, 1e9), statistic),
                }
            else:
                value, error, pooled = (
                    (float((rows @ solution)[0]), float(np.sqrt(variance[0])), float(df[0]))
                    if len(rows)
                    else (np.nan,) * 3
                )
                reach = special.stdtrit(min(pooled, 1e9), 0.5 + self.spec.level / 2) * error
                scale = analysis.scales[t]
                row |= {
                    "estimate": value * scale,
                    "se": error * scale,
                    "df": pooled,
                    "lower": (value - reach) * scale,
                    "upper": (value + reach) * scale,
                }
                row |= (
                    {"p_value": 2 * special.stdtr(min(pooled, 1e9), -abs(value / error))}
                    if table == "contrasts"
                    else {}
                )
            tables.setdefault(table, []).append(row | {"estimable": bool(len(rows))})
        if blank := sum(not len(rows) for *_, rows in wanted):
            log.warning(
                f"{blank:,} of the tests, contrasts or means are not estimable in this design, and are left empty."
            )
        return {name: pl.DataFrame(rows) for name, rows in tables.items()}


def _pooled(degrees: Array) -> float:
    """Fai and Cornelius's (1996) denominator, from those of independent single contrasts."""
    if len(degrees) < 2 or (degrees <= 2).any() or np.isinf(degrees).all():
        return float(degrees.min()) if len(degrees) else np.nan
    expectation = float((1 / (1 - 2 / degrees)).sum())
    return 2 * expectation / (expectation - len(degrees))
