"""Choose the observations that enter the analysis, and count every one that does not."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
import polars as pl

from breedreml._config.schema import Model, RandomTerm
from breedreml._config.terms import Curve, Term, parse_term
from breedreml._io.table import Table
from breedreml._runtime.arrays import Array
from breedreml._runtime.errors import InputError, Problems, count
from breedreml._runtime.log import log


def fixed_terms(model: Model) -> dict[Term, list[str]]:
    """Each fixed term, in the order listed, with the traits that it applies to."""
    terms: dict[Term, list[str]] = {}
    for given, is_covariate in ((model.fixed, False), (model.covariates, True)):
        by_trait = given if isinstance(given, dict) else dict.fromkeys(model.traits, given)
        for trait, texts in by_trait.items():
            for text in texts:
                term = Term(f"linear({text})", (), (Curve("linear", text),)) if is_covariate else parse_term(text)
                terms[term] = list(dict.fromkeys([*terms.get(term, []), trait]))
    return terms


def level_columns(name: str, term: RandomTerm) -> tuple[str, ...]:
    return parse_term(term.column or name).factors


def curve_of(term: RandomTerm) -> Curve | None:
    return parse_term(term.regression).curves[0] if isinstance(term.regression, str) else None


def covariate_columns(term: RandomTerm) -> list[str]:
    curve = curve_of(term)
    return [curve.column] if curve else list(term.regression or [])


def columns_used(model: Model) -> tuple[list[str], list[str]]:
    """The columns that are read as labels, and those that are read as numbers."""
    fixed = fixed_terms(model)
    labels = [column for term in fixed for column in term.factors]
    numbers = [
        *model.traits,
        *(curve.column for term in fixed for curve in term.curves),
        *filter(None, [model.weights]),
    ]
    for name, term in model.random.items():
        labels += [*level_columns(name, term), *term.also, *filter(None, [term.by])]
        numbers += covariate_columns(term)
    labels += [*filter(None, [model.residual.by]), *model.no_level]
    return list(dict.fromkeys(labels)), list(dict.fromkeys(numbers))


@dataclass(frozen=True)
class Records:
    """The model's columns, for the rows in use."""

    name: str
    lines: Array
    rows: Array  # in the table as read
    labels: dict[str, pl.Series]
    numbers: dict[str, Array]
    observed: Array  # records x traits
    dropped: Counter[str]  # whole rows, by reason

    def __len__(self) -> int:
        return len(self.lines)

    def without(self, unusable: dict[str, Array]) -> "Records":
        """Leave out observations, given for each reason as flags by record, or by record and trait."""
        observed, dropped = self.observed.copy(), self.dropped.copy()
        for reason, flags in unusable.items():
            lost = observed & flags.reshape(len(observed), -1)
            observed &= ~lost
            remains = observed.any(axis=1)
            if rows := int((lost.any(axis=1) & ~remains).sum()):
                dropped[reason] += rows
            if partly := int(lost[remains].sum()):
                log.info(f"  {count(partly, 'observation')} dropped from records that keep another trait: {reason}")
        kept = np.asarray(observed.any(axis=1))
        labels = {name: cells.filter(kept) for name, cells in self.labels.items()}
        numbers = {name: values[kept] for name, values in self.numbers.items()}
        return Records(self.name, self.lines[kept], self.rows[kept], labels, numbers, observed[kept], dropped)

    def having(self, traits: Array | tuple[int, ...]) -> Array:
        """Flags the records with an observation of any of these traits."""
        return np.asarray(self.observed[:, traits].any(axis=1))

    def missing(self, column: str) -> Array:
        return np.isnan(self.numbers[column]) if column in self.numbers else self.labels[column].is_null().to_numpy()

    def cells(self, column: str, unknown: list[str]) -> pl.Series:
        """With null for the labels that mean no level."""
        return self.labels[column].set(self.labels[column].is_in(unknown).fill_null(False), None)

    def summary(self) -> str:
        reasons = "".join(f"\n  {number:,} dropped: {reason}" for reason, number in self.dropped.items())
        dropped = self.dropped.total()
        return f"Records: {len(self) + dropped:,} rows read = {len(self):,} used + {dropped:,} dropped{reasons}"


def _needs(model: Model) -> dict[str, Array]:
    """For each column that an observation cannot do without, the traits that need it."""
    needs: dict[str, Array] = {}
    pairs = [(term.columns, traits) for term, traits in fixed_terms(model).items()]
    pairs += [
        ((*covariate_columns(term), term.by or ""), term.traits or model.traits) for term in model.random.values()
    ]
    for columns, traits in [*pairs, ((model.weights or "", model.residual.by or ""), model.traits)]:
        for column in filter(None, columns):
            needs[column] = needs.get(column, False) | np.isin(model.traits, traits)
    return needs


def read_records(table: Table, model: Model) -> Records:
    problems = Problems()
    label_columns, number_columns = columns_used(model)
    labels, numbers = {}, {}
    with_codes = table.spec.missing if isinstance(table.spec.missing, dict) else ()
    for column in dict.fromkeys([*label_columns, *number_columns, *with_codes]):
        with problems.collect():
            table.find(column)
            if column in label_columns:
                labels[column] = table.text(column)
            if column in number_columns:
                numbers[column] = table.numbers(column)
    if model.weights in numbers and len(negative := np.flatnonzero(numbers[model.weights] < 0)):
        problems.add(
            f"{table.where(negative[0], model.weights)}: "
            f"a weight cannot be negative ({count(len(negative), 'such row')})."
        )
    problems.raise_if_any()
    observed = np.column_stack([~np.isnan(numbers[trait]) for trait in model.traits])
    empty = Counter({"no trait is recorded": int((~observed.any(axis=1)).sum())})
    records = Records(table.name, table.lines, np.arange(len(table)), labels, numbers, observed, +empty)
    unusable = {
        f"'{column}' is missing": records.missing(column)[:, None] & traits for column, traits in _needs(model).items()
    }
    if model.weights:
        unusable["the weight is zero"] = numbers[model.weights] == 0
    return records.without(unusable)


def require_observations(records: Records, traits: list[str]) -> None:
    if empty := [trait for trait, seen in zip(traits, records.observed.T, strict=True) if not seen.any()]:
        raise InputError(f"{records.name}: no usable observation of '{empty[0]}' is left.\n{records.summary()}")
