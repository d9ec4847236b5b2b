"""What can be seen in one column of the data, before any guess at its role."""

from dataclasses import field
from functools import cached_property

import numpy as np
import polars as pl

from breedreml._io.tables.column_names import words_of
from breedreml._io.tables.date_columns import date_kind
from breedreml._io.tables.error_cells import ERROR_CELL
from breedreml._io.tables.table import Table
from breedreml._runtime.arrays import Array
from breedreml._runtime.errors import InputError, count
from breedreml._runtime.frozen import frozen
from breedreml._runtime.log import log

NUMBER = r"^[-+\u2212]?(\d[\d.,]*|[.,]\d+)([eEdD][-+]?\d+)?$"
MISSING_CODES = (-9, -99, -999, -9999, -99999, 999, 9999, 99999)
MAX_STRAYS = 20  # distinct words in a column of numbers


@frozen
class Column:
    name: str  # in the table
    label: str  # in the parameter file
    cells: pl.Series  # null where missing
    numbers: Array = field(default_factory=lambda: np.empty(0))  # without the missing; empty for a column of text
    strays: list[str] = field(default_factory=list)  # the words and codes among its numbers, to list under 'missing'
    is_date: bool = False
    is_unreadable: bool = False  # numbers that are refused as they stand

    @cached_property
    def levels(self) -> int:
        return self.cells.drop_nulls().n_unique()

    @cached_property
    def words(self) -> set[str]:
        return set(words_of(self.name))

    @property
    def is_numeric(self) -> bool:
        return len(self.numbers) > 0

    @property
    def has_fractions(self) -> bool:
        return bool((self.numbers != self.numbers.round()).any())

    @property
    def counts_rows(self) -> bool:
        return len(self.numbers) == len(self.cells) > 3 and bool((np.diff(self.numbers) == 1).all())

    @property
    def summary(self) -> str:
        text = f"{self.levels:,} distinct, {self.cells.null_count():,} missing"
        if self.is_date:
            return f"{text}, dates: as a covariate they count in days"
        if self.is_numeric:
            return f"{text}, from {self.numbers.min():g} to {self.numbers.max():g}"
        return text


def _words_among_numbers(cells: pl.Series) -> list[str] | None:
    """The few cells that are no numbers; None if the column is one of text."""
    present = cells.drop_nulls()
    is_number = present.str.contains(NUMBER)
    words = present.filter(~is_number).unique(maintain_order=True)
    distinct_numbers = present.filter(is_number).n_unique()
    is_mostly_numbers = is_number.sum() >= 0.8 * len(present) or distinct_numbers >= 10 * len(words)
    if not distinct_numbers or len(words) > min(MAX_STRAYS, distinct_numbers / 2) or not is_mostly_numbers:
        return None
    return words.to_list()


def _codes_apart(numbers: Array) -> list[int]:
    """The usual codes for missing that lie far outside the other values."""
    others = numbers[~np.isin(numbers, MISSING_CODES)]
    if len(np.unique(others)) < 2:
        return []
    reach = others.max() - others.min()
    codes = [code for code in MISSING_CODES if code < others.min() - reach or code > others.max() + reach]
    return [code for code in codes if code in numbers]


def describe(table: Table, name: str) -> Column:
    label = name if table.has_header else f"c{name}"
    try:
        cells = table.text(name)
    except InputError:
        return Column(name, label, pl.Series(dtype=pl.String).extend_constant(None, len(table)))
    errors = cells.filter(cells.str.contains(ERROR_CELL)).unique(maintain_order=True).to_list()
    cells = table.text(name, errors)
    if cells.count() and date_kind(table, name) in ("text", "compact"):
        return Column(name, label, cells, is_date=True)
    words = _words_among_numbers(cells)
    if words is None:
        return Column(name, label, cells, strays=errors)
    try:
        numbers = table.numbers(name, also_missing=[*errors, *words])
    except InputError as error:
        log.warning(f"{error} The column is left out of the model.")
        return Column(name, label, cells, is_unreadable=True)
    codes = _codes_apart(numbers[~np.isnan(numbers)])
    is_missing = np.isnan(numbers) | np.isin(numbers, codes)
    strays = [*errors, *words, *map(str, codes)]
    return Column(name, label, cells.set(pl.Series(is_missing), None), numbers[~is_missing], strays)


def warn_of_strays(table: Table, column: Column) -> None:
    written = table.text(column.name)
    rows = (written.is_not_null() & column.cells.is_null()).arg_true()
    log.warning(
        f"{table.where(rows[0], column.name)}: '{written[rows[0]][:40]}' is not like the column's other values "
        f"({count(len(rows), 'such cell')}), and is listed under 'missing'. If that is wrong, mend the cell."
    )
