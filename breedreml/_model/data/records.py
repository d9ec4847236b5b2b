"""Choose the observations that enter the analysis, and count every one that does not."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl

from breedreml._config.schema import Model, RandomTerm
from breedreml._config.terms import Curve, Term, parse_term
from breedreml._io.tables.date_columns import covariate_values
from breedreml._io.tables.spaces import one_spelling
from breedreml._io.tables.table import Table
from breedreml._model.data.family_values import family_values, flag_columns, flag_values
from breedreml._runtime.arrays import Array
from breedreml._runtime.errors import InputError, Problems, count
from breedreml._runtime.frozen import frozen
from breedreml._runtime.log import log


class ColumnsUsed(NamedTuple):
    labels: list[str]  # read as text
    numbers: list[str]


def _slope_on(column: str) -> Term:
    return Term(f"linear({column})", (), (Curve("linear", column),))


def fixed_terms(model: Model) -> dict[Term, list[str]]:
    """Each fixed term, in the order listed, with the traits that it applies to."""
    terms: dict[Term, list[str]] = {}
    for given, is_covariate in ((model.fixed, False), (model.covariates, True)):
        by_trait = given if isinstance(given, dict) else dict.fromkeys(model.traits, given)
        for trait, texts in by_trait.items():
            for text in texts:
                term = _slope_on(text) if is_covariate else parse_term(text)
                traits = terms.setdefault(term, [])
                if trait not in traits:
                    traits.append(trait)
    return terms


def level_columns(name: str, term: RandomTerm) -> tuple[str, ...]:
    """The columns whose combination is a random term's level."""
    return parse_term(term.column or name).factors


def pen_columns(term: RandomTerm) -> tuple[str, ...]:
    """The columns whose combination is a pen; none unless the term is social."""
    return parse_term(term.pen).factors if term.pen else ()


def curve_of(term: RandomTerm) -> Curve | None:
    """None for a term with no regression, or with one on a list of columns."""
    if isinstance(term.regression, str):
        return parse_term(term.regression).curves[0]
    return None


def covariate_columns(term: RandomTerm) -> list[str]:
    curve = curve_of(term)
    return [curve.column] if curve else list(term.regression or [])


def columns_used(model: Model) -> ColumnsUsed:
    labels: list[str] = []
    numbers = [*model.traits, *flag_columns(model).values()]
    for fixed in fixed_terms(model):
        labels += fixed.factors
        numbers += [curve.column for curve in fixed.curves]
    if model.weights:
        numbers.append(model.weights)
    for name, term in model.random.items():
        labels += [*level_columns(name, term), *term.also, *pen_columns(term)]
        if term.by:
            labels.append(term.by)
        numbers += covariate_columns(term)
    if model.residual.by:
        labels.append(model.residual.by)
    labels += model.no_level
    return ColumnsUsed(list(dict.fromkeys(labels)), list(dict.fromkeys(numbers)))


@frozen
class Records:
    """The model's columns, for the rows in use."""

    name: str  # of the file
    lines: Array  # by record, its line in the file
    rows: Array  # by record, its index in the table as read
    labels: dict[str, pl.Series]  # by column; null where missing
    numbers: dict[str, Array]  # by column; NaN where missing
    observed: Array  # a mask, records x traits
    dropped: Counter[str]  # whole rows, by reason
    as_read: "Records | None" = None  # with the labels of every row, if the model has pens

    def __len__(self) -> int:
        return len(self.lines)

    def without(self, unusable: dict[str, Array]) -> "Records":
        """Leave out observations, given for each reason as a mask of records, or of records x traits."""
        observed = self.observed.copy()
        dropped = self.dropped.copy()
        for reason, flags in unusable.items():
            if not flags.any():
                continue
            lost = observed & flags.reshape(len(observed), -1)
            observed &= ~lost
            remains = observed.any(axis=1)
            if rows := int((lost.any(axis=1) & ~remains).sum()):
                dropped[reason] += rows
            if partly := int(lost[remains].sum()):
                log.info(f"  {count(partly, 'observation')} dropped from records that keep another trait: {reason}")
        kept = np.asarray(observed.any(axis=1))
        if kept.all():
            return replace(self, observed=observed, dropped=dropped)
        labels = {name: cells.filter(kept) for name, cells in self.labels.items()}
        numbers = {name: values[kept] for name, values in self.numbers.items()}
        lines, indices = self.lines[kept], self.rows[kept]
        return Records(self.name, lines, indices, labels, numbers, observed[kept], dropped, self.as_read)

    def having(self, traits: Array | tuple[int, ...]) -> Array:
        """A mask of the records with an observation of any of these traits, given as a mask or as indices."""
        return np.asarray(self.observed[:, traits].any(axis=1))

    def missing(self, column: str) -> Array:
        """A mask of the records with no value in a column."""
        if column in self.numbers:
            return np.isnan(self.numbers[column])
        return self.labels[column].is_null().to_numpy()

    def cells(self, column: str, unknown: list[str]) -> pl.Series:
        """A column's labels, with null for those in `unknown`."""
        labels = self.labels[column]
        return labels.set(labels.is_in(unknown).fill_null(False), None)

    def summary(self) -> str:
        reasons = "".join(f"\n  {number:,} dropped: {reason}" for reason, number in self.dropped.items())
        dropped = self.dropped.total()
        return f"Records: {len(self) + dropped:,} rows read = {len(self):,} used + {dropped:,} dropped{reasons}"


def _needs(model: Model) -> dict[str, Array]:
    """For each column that an observation cannot do without, a mask of the traits that need it."""
    needs: dict[str, Array] = {}

    def add(columns: Iterable[str | None], traits: list[str]) -> None:
        for column in columns:
            if column:
                needs[column] = needs.get(column, False) | np.isin(model.traits, traits)

    for fixed, traits in fixed_terms(model).items():
        add(fixed.columns, traits)
    for term in model.random.values():
        add([*covariate_columns(term), term.by], term.traits or model.traits)
    for trait, column in flag_columns(model).items():
        add([column], [trait])
    add([model.weights, model.residual.by], model.traits)
    return needs


def _with_copies(table: Table, copies: dict[str, str]) -> Table:
    """The table with more columns. `copies` gives, for each new name, the column that it repeats."""
    for name in copies:
        if name.casefold() in map(str.casefold, table.names):
            raise InputError(f"{table.name}: model.copies names a new column '{name}', but there is one already.")
    repeated = [table.columns[table.find(column)] for column in copies.values()]
    return replace(table, names=[*table.names, *copies], columns=[*table.columns, *repeated])


def read_records(table: Table, model: Model) -> Records:
    """The model's columns, without the observations that lack something that they need."""
    table = _with_copies(table, model.copies)
    problems = Problems()
    label_columns, number_columns = columns_used(model)
    labels, numbers = {}, {}
    with_codes = table.spec.missing if isinstance(table.spec.missing, dict) else ()
    with_dates = table.spec.dates if isinstance(table.spec.dates, dict) else ()
    for column in dict.fromkeys([*label_columns, *number_columns, *with_codes, *with_dates]):
        with problems.collect():
            table.find(column)
            if column in label_columns or column in number_columns:
                table = table.without_error_cells(column)
            if column in label_columns:
                labels[column] = one_spelling(table.text(column))
            if column in model.families:
                numbers[column] = family_values(table, column, model.families[column])
            elif column in flag_columns(model).values():
                numbers[column] = flag_values(table, column)
            elif column in model.traits or column == model.weights:
                numbers[column] = table.numbers(column)
            elif column in number_columns:
                numbers[column] = covariate_values(table, column)
    if model.weights in numbers and len(negative := np.flatnonzero(numbers[model.weights] < 0)):
        problems.add(
            f"{table.where(negative[0], model.weights)}: "
            f"a weight cannot be negative ({count(len(negative), 'such row')})."
        )
    problems.raise_if_any()
    observed = np.column_stack([~np.isnan(numbers[trait]) for trait in model.traits])
    dropped: Counter[str] = Counter()
    if empty := int((~observed.any(axis=1)).sum()):
        dropped["no trait is recorded"] = empty
    records = Records(table.name, table.lines, np.arange(len(table)), labels, numbers, observed, dropped)
    if any(term.pen for term in model.random.values()):
        records = replace(records, as_read=replace(records, numbers={}))
    unusable = {}
    for column, traits in _needs(model).items():
        unusable[f"'{column}' is missing"] = records.missing(column)[:, None] & traits
    if model.weights:
        unusable["the weight is zero"] = numbers[model.weights] == 0
    return records.without(unusable)


def require_observations(records: Records, traits: list[str]) -> None:
    for trait, seen in zip(traits, records.observed.T, strict=True):
        if not seen.any():
            raise InputError(f"{records.name}: no usable observation of '{trait}' is left.\n{records.summary()}")
