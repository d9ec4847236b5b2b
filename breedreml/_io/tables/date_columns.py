"""A table's column of dates: how it was read, what to ask if it is ambiguous, and whether a covariate is one."""

from typing import Literal

import numpy as np
import polars as pl

from breedreml._config.yaml_writer import quoted
from breedreml._io.tables.dates import Reading, agree_on_years, readings_of, without_zero_dates
from breedreml._io.tables.table import Table
from breedreml._runtime.arrays import Array
from breedreml._runtime.errors import InputError, count
from breedreml._runtime.frozen import frozen
from breedreml._runtime.log import log

SAMPLED_CELLS = 500
FEWEST_SHORT_DATES = 8  # fewer numbers of six digits may all read as dates by chance

# How a column's dates are written. Short ones have six digits, and may as well be numbers.
DateKind = Literal["text", "compact", "short"]


@frozen
class DateColumn:
    table: Table
    name: str
    section: Literal["data", "pedigree"]  # of the parameter file, for messages
    cells: pl.Series  # null where the date is unknown
    readings: list[Reading]  # more than one if it is ambiguous

    @classmethod
    def read(cls, table: Table, name: str, section: Literal["data", "pedigree"]) -> "DateColumn":
        cells = without_zero_dates(table.text(name))
        return cls(table, name, section, cells, readings_of(cells, table.date_form(name)))

    @property
    def place(self) -> str:
        return f"{self.table.name}, column '{self.name}'"

    def key(self, form: str) -> str:
        """The key that states this column's form."""
        return f"{self.section}.dates: {{{quoted(self.name)}: {form}}}"

    def question(self) -> str:
        """The message for an ambiguous column, with a cell on which its readings differ."""
        first, second, *_ = self.readings
        differs = np.nan_to_num(first.days) != np.nan_to_num(second.days)
        row = int(np.argmax(differs))
        choices = " or ".join(reading.order for reading in self.readings)
        return (
            f"{self.table.where(row, self.name)}: the date '{self.cells[row]}' may be {choices}, "
            f"and no other cell settles it. Say which, as in {self.key(first.order)}."
        )

    def report(self, reading: Reading, use: str) -> None:
        """Say which form was taken. `use` says what is made of the dates."""
        if np.isnan(reading.days).all():
            return
        example = reading.example(self.cells)
        if reading.has_serials and not self.table.date_form(self.name):
            log.warning(
                f"{self.place}: numbers of five digits were taken for a spreadsheet's dates, which count from 1900 "
                f"({example}). If they are, {self.key('serial')} says so; if not, write the dates as YYYY-MM-DD."
            )
        else:
            log.info(f"  column '{self.name}': dates, in which {example}; {use}")

    def _require_all(self, values: Array, expected: str) -> None:
        unread = np.flatnonzero(np.isnan(values) & self.cells.is_not_null().to_numpy())
        if len(unread):
            row = int(unread[0])
            raise InputError(
                f"{self.table.where(row, self.name)}: '{self.cells[row][:40]}' is not {expected} "
                f"({count(len(unread), 'such cell')}). If it stands for a missing value, list it under 'missing'."
            )

    def reading(self, need: Literal["years", "days"]) -> Reading:
        """The one reading of what is needed. An ambiguous column is an error."""
        is_settled = len(self.readings) == 1 or (need == "years" and agree_on_years(self.readings))
        if not is_settled:
            raise InputError(self.question())
        return self.readings[0]

    def days(self) -> Array:
        """Each cell in days since 1970-01-01, with NaN where it is missing. A cell that is no date is an error."""
        self._require_all(self.readings[0].days, "a date like the others of its column")
        return self.reading("days").days


def date_kind(table: Table, name: str) -> DateKind | None:
    """How a column writes its dates, judged from a sample; None if it holds numbers or other text."""
    stated = table.date_form(name)
    if stated == "number":
        return None
    if stated and isinstance(table.spec.dates, dict):  # the user named this very column
        return "text"
    cells = table.text(name).drop_nulls()
    sample = without_zero_dates(cells.gather_every(len(cells) // SAMPLED_CELLS + 1)).drop_nulls().unique()
    is_number = sample.str.contains(r"^[-+]?[\d]*[.,]?\d*(?:[eEdD][-+]?\d+)?$")
    kind: DateKind
    if is_number.sum() < len(sample):
        kind = "text"
    elif len(sample) > 1 and sample.str.contains(r"^(\d{7,8}|\d{12}|\d{14})(\.0+)?$").all():
        kind = "compact"
    elif len(sample) >= (1 if stated else FEWEST_SHORT_DATES) and sample.str.contains(r"^\d{5,6}$").all():
        kind = "short"
    else:
        return None
    reading = readings_of(sample, stated)[0]
    dates = int(np.isfinite(reading.days).sum())
    if kind == "text":
        has_written_date = (np.isfinite(reading.days) & ~is_number.to_numpy()).any()
        return kind if has_written_date and dates >= len(sample) / 2 else None
    if reading.has_serials:  # they count in days as they are
        return None
    return kind if dates > 0.8 * len(sample) else None


def covariate_values(table: Table, name: str) -> Array:
    """A column of the data as numbers. Dates count in days since 1970-01-01."""
    if not table.date_form(name) and _begins_with_small_number(table, name):
        return table.numbers(name)
    kind = date_kind(table, name)
    if kind is None:
        return table.numbers(name)
    column = DateColumn.read(table, name, "data")
    reading = column.readings[0]
    is_stated = table.date_form(name) is not None
    if kind == "short" and not is_stated:
        log.warning(
            f"{column.place}: it is taken as plain numbers, but reads as dates too, in which "
            f"{reading.example(column.cells)}. To count in days, give {column.key(reading.order)}; "
            f"for numbers, {column.key('number')}."
        )
        return table.numbers(name)
    days = column.days()
    if kind == "compact" and not is_stated:
        log.warning(
            f"{column.place}: the numbers were taken for dates, in which {reading.example(column.cells)}, and count "
            f"in days since 1970-01-01. {column.key(reading.order)} says so; for plain numbers, give "
            f"{column.key('number')}."
        )
    else:
        column.report(reading, "they count in days since 1970-01-01")
    return days


def _begins_with_small_number(table: Table, name: str) -> bool:
    """Whether most of the first cells are numbers that no date is, which spares most covariates a closer look."""
    first_cells = table.columns[table.find(name)].head(SAMPLED_CELLS)
    values = first_cells.cast(pl.Float64, strict=False).to_numpy()
    return bool(((values != 0) & (np.abs(values) < 10_000) & (values > -9)).mean() > 0.5)
