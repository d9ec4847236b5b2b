"""Text cells as dates, in the form that fits the whole column.

Each distinct cell is read with the year first, the day first and the month first. The orders that make dates of the
most cells remain. If they disagree, the column is ambiguous, and the caller asks or brings other evidence.
A time of day is ignored.
"""

import datetime
from typing import Literal, NamedTuple

import numpy as np
import polars as pl

from breedreml._io.tables.month_names import month_of
from breedreml._runtime.arrays import Array
from breedreml._runtime.frozen import frozen

Order = Literal["year-first", "day-first", "month-first"]
ORDERS: tuple[Order, ...] = ("year-first", "day-first", "month-first")

TIME = r"(?:t|[\s_:,]+)\d{1,2}[:h]\d\d(?::\d\d(?:[.,]\d+)?)?\s*(?:[ap]\.?m\.?)?\s*(?:z|[a-z]{2,3}[tc]|[+-]\d\d:?\d*)?"
ALL_ZEROS = r"^[0\s./:-]+$"
SEPARATED = r"^(?:\p{L}+[.,]*\s+)?(\d{1,4})[-/._\s年년]+(\d{1,2})[-/._\s月월]+(\d{1,4})[.日일]?$"
LONE_YEAR = r"(?:^|\D)((?:1[89]|20)\d\d)(?:\D|$)"
YEAR_AND_MONTH = r"^(?:19|20)\d\d(?:0[1-9]|1[0-2])$"
FIRST_YEAR, LAST_YEAR = 1800, 2100  # of a date that is written as digits alone
SERIAL_OF_1970 = 25_569  # a spreadsheet's number for 1970-01-01
LAST_SERIAL = 73_050  # the end of 2099
LONGEST_GAP = 40  # years without a date, within one column


@frozen
class Reading:
    """A column read in one order. The arrays have a value for each cell, and NaN where it tells none."""

    order: Order
    years: Array
    days: Array  # since 1970-01-01
    has_serials: bool  # some cells were taken for a spreadsheet's day numbers

    def at(self, rows: Array) -> "Reading":
        return Reading(self.order, self.years[rows], self.days[rows], self.has_serials)

    def example(self, cells: pl.Series) -> str:
        """The first date, as it is written and as it is read."""
        row = int(np.argmax(~np.isnan(self.days)))
        return f"'{cells[row]}' is {np.datetime64(int(self.days[row]), 'D')}"


class _Fields(NamedTuple):
    """Columns of digits, as expressions."""

    year: pl.Expr
    month: pl.Expr
    day: pl.Expr


def days_since_1970(year: Array, month: Array, day: Array) -> Array:
    """NaN where the calendar has no such day."""
    is_possible = (year >= 1) & (month >= 1) & (month <= 12) & (day >= 1)
    months = np.where(is_possible, (year - 1970) * 12 + month - 1, 0).astype(np.int64)
    first, first_of_next = (
        (months + later).astype("datetime64[M]").astype("datetime64[D]").astype(np.int64) for later in (0, 1)
    )
    days = first + day - 1
    return np.where(is_possible & (days < first_of_next), days, np.nan)


def without_zero_dates(cells: pl.Series) -> pl.Series:
    """Null in place of 0, 00000000, 0000-00-00 and the like, which stand for an unknown date."""
    zeros = cells.filter(cells.str.starts_with("0")).unique()
    zeros = zeros.filter(zeros.str.contains(ALL_ZEROS))
    return cells.set(cells.is_in(zeros.implode()).fill_null(False), None)


def _named_months(text: pl.Series) -> pl.Series:
    """The month that each cell names. The last such word counts, as a weekday before it may read like a month."""
    words = text.str.extract_all(r"\p{L}+")
    distinct = words.list.drop_nulls().filter(words.list.len() > 0).explode().drop_nulls().unique().head(1_000)
    months = {word: str(month) for word in distinct if (month := month_of(word))}
    if not months:
        return text.clear(len(text))
    as_month = pl.element().replace_strict(months, default=None, return_dtype=pl.String)
    return words.list.eval(as_month).list.drop_nulls().list.last()


def _pieces(cells: pl.Series) -> pl.DataFrame:
    """What each cell holds, whatever the order: its text without a time, its digits, and a named month."""
    text = cells.str.to_lowercase().str.replace(TIME, "").str.strip_chars()
    digits = text.str.extract(r"^(\d+)(?:[.,]0+)?$").str.replace(r"^(\d{8})(?:\d{4}|\d{6})$", "$1")
    pieces = pl.DataFrame({"text": text, "digits": digits, "named_month": _named_months(text)})
    return pieces.with_columns(numbers=pl.col("text").str.extract_all(r"\d+"))


def _in_order(order: Order, first: pl.Expr, second: pl.Expr, third: pl.Expr) -> _Fields:
    if order == "year-first":
        return _Fields(first, second, third)
    if order == "day-first":
        return _Fields(third, second, first)
    return _Fields(third, first, second)


def _compact(order: Order, year_digits: int) -> _Fields:
    """Digits without separators, of which a spreadsheet may have dropped a leading zero."""
    digits = pl.col("digits").str.zfill(year_digits + 4)
    start = year_digits if order == "year-first" else 2
    return _in_order(order, digits.str.slice(0, start), digits.str.slice(start, 2), digits.str.slice(start + 2))


def _fields(pieces: pl.DataFrame, order: Order, is_stated: bool) -> pl.DataFrame:
    """Each cell's year, month and day as text, from the first layout that it has."""
    first, second, third = (pl.col("numbers").list.get(index, null_on_oob=True) for index in range(3))
    named_month = pl.col("named_month")
    is_separated = pl.col("text").str.contains(SEPARATED)
    is_named = named_month.is_not_null() & (pl.col("numbers").list.len() == 2)
    begins_with_year = first.str.len_bytes() == 4
    named_begins_with_year = begins_with_year
    if is_stated and order == "year-first":  # otherwise 03-Oct-18 is in 2018, as every program writes it
        named_begins_with_year = second.str.len_bytes() != 4
    length = pl.col("digits").str.len_bytes()
    layouts = [
        (is_separated & begins_with_year, _Fields(first, second, third)),
        (is_separated, _in_order(order, first, second, third)),
        (is_named & named_begins_with_year, _Fields(first, named_month, second)),
        (is_named, _Fields(second, named_month, first)),
        (length.is_in([7, 8]), _compact(order, year_digits=4)),
        (length.is_in([5, 6]), _compact(order, year_digits=2)),
    ]
    chosen = [pl.when(applies).then(pl.struct(**fields._asdict())) for applies, fields in layouts]
    return pieces.select(pl.coalesce(chosen).alias("fields")).unnest("fields")


def _floats(text: pl.Series) -> Array:
    return text.cast(pl.Float64, strict=False).to_numpy(writable=True)


def _whole_dates(pieces: pl.DataFrame, order: Order, is_stated: bool) -> Reading:
    """The cells that have a year, a month and a day. A year of four digits counts even if its day is wrong."""
    fields = _fields(pieces, order, is_stated)
    year, month, day = (_floats(fields[name]) for name in _Fields._fields)
    year_digits = _floats(fields["year"].str.len_bytes())
    next_year = datetime.date.today().year + 1
    year = np.where(year_digits == 2, next_year - (next_year - year) % 100, year)
    is_compact = pieces["digits"].is_not_null().to_numpy()
    is_out_of_range = is_compact & ((year < FIRST_YEAR) | (year > LAST_YEAR))
    year[is_out_of_range | ~np.isin(year_digits, (2, 4)) | (year == 0)] = np.nan
    days = days_since_1970(year, month, day)
    year[(year_digits == 2) & np.isnan(days)] = np.nan
    return Reading(order, year, days, has_serials=False)


def _serials(pieces: pl.DataFrame, stated: str | None) -> Array:
    """The days of the cells that are a spreadsheet's day numbers, and NaN for the others."""
    serials = _floats(pieces["text"].str.extract(r"^(\d{5})(?:[.,]\d+)?$"))
    serials[serials > LAST_SERIAL] = np.nan
    if stated == "serial" or np.isnan(serials).all():
        return serials - SERIAL_OF_1970
    # Five digits may also be a date of six that has lost its leading zero.
    has_six_digits = (pieces["digits"].str.len_bytes() == 6).sum() > len(pieces) / 10
    five_digits = pieces.filter(pl.col("digits").str.len_bytes() == 5)
    all_are_dates = (len(five_digits) >= 10 or stated is not None) and any(
        not np.isnan(_whole_dates(five_digits, order, is_stated=False).days).any() for order in ORDERS
    )
    if has_six_digits or all_are_dates:
        serials[:] = np.nan
    return serials - SERIAL_OF_1970


def _partial_years(pieces: pl.DataFrame) -> Array:
    """The year of a cell that is no whole date: a small number, or the year in 2015-03, 2015123 or spring 2015."""
    number = pieces["digits"].str.extract(r"^(\d{1,4})$")
    with_day_of_year = pieces["digits"].str.extract(r"^((?:19|20)\d\d)[0-3]\d\d$")
    return _floats(number.fill_null(with_day_of_year).fill_null(pieces["text"].str.extract(LONE_YEAR)))


def _completed(reading: Reading, serials: Array, partial_years: Array) -> Reading:
    """Add the cells that read alike in every order."""
    is_serial = ~np.isnan(serials)
    serial_years = np.nan_to_num(serials).astype(np.int64).astype("datetime64[D]").astype("datetime64[Y]")
    years = np.where(np.isnan(reading.years), partial_years, reading.years)
    years = np.where(is_serial, serial_years.astype(np.int64) + 1970, years)
    return Reading(reading.order, years, np.where(is_serial, serials, reading.days), bool(is_serial.any()))


def _has_long_gap(reading: Reading) -> bool:
    """Days of the month that are taken for years fall into two centuries, with nothing between."""
    years = np.unique(reading.years[~np.isnan(reading.days)])
    return bool((np.diff(years) > LONGEST_GAP).any())


def _best(readings: list[Reading]) -> list[Reading]:
    """Those that read the most cells, without any that only repeats another."""

    def cells_read(reading: Reading) -> int:
        return int(np.isfinite(reading.days).sum() + np.isfinite(reading.years).sum())

    most = max(map(cells_read, readings))
    fitting = [reading for reading in readings if cells_read(reading) == most]
    fitting = [reading for reading in fitting if not _has_long_gap(reading)] or fitting
    distinct: list[Reading] = []
    for reading in fitting:
        if not any(np.array_equal(reading.days, other.days, equal_nan=True) for other in distinct):
            distinct.append(reading)
    return distinct


def _readings_of_distinct(cells: pl.Series, stated: str | None) -> list[Reading]:
    if stated is None and cells.count() and cells.str.contains(r"^[12][0-9]{3}$").all():  # plain years, as is usual
        return [Reading("year-first", _floats(cells), np.full(len(cells), np.nan), has_serials=False)]
    pieces = _pieces(cells)
    is_year_and_month = pieces["digits"].str.contains(YEAR_AND_MONTH).fill_null(False)
    if stated is None and is_year_and_month.sum() > 0.9 * cells.count():
        years = np.where(is_year_and_month.to_numpy(), _floats(pieces["digits"].str.slice(0, 4)), np.nan)
        return [Reading("year-first", years, np.full(len(cells), np.nan), has_serials=False)]
    orders = [order for order in ORDERS if order == stated] or list(ORDERS)
    serials = _serials(pieces, stated)
    partial_years = _partial_years(pieces)
    whole = [_whole_dates(pieces, order, is_stated=order == stated) for order in orders]
    return _best([_completed(reading, serials, partial_years) for reading in whole])


def readings_of(cells: pl.Series, stated: str | None = None) -> list[Reading]:
    """The ways to read a column that fit it best: one, unless it is ambiguous. `stated` is the user's key 'dates'."""
    distinct = cells.drop_nulls().unique()
    if len(distinct):
        rows = cells.cast(pl.Enum(distinct)).to_physical().cast(pl.Int64).fill_null(-1).to_numpy()
    else:
        rows = np.full(len(cells), -1)
    with_null_last = distinct.extend_constant(None, 1)
    return [reading.at(rows) for reading in _readings_of_distinct(with_null_last, stated)]


def agree_on_years(readings: list[Reading]) -> bool:
    return all(np.array_equal(reading.years, readings[0].years, equal_nan=True) for reading in readings)
