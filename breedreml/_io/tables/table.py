"""A table with named columns, as text."""

import re
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from breedreml._config.schema import TableFile
from breedreml._io.tables.column_names import folded, plain
from breedreml._io.tables.comments import rows_to_search, without_comments
from breedreml._io.tables.error_cells import ERROR_CELL
from breedreml._io.tables.frames import NO_TEXT
from breedreml._io.tables.grid import Grid, cleaned, require_width, rows_from, with_first
from breedreml._io.tables.headers import HeaderFinder, first_full_row
from breedreml._io.tables.numbers import MISSING, shows_decimal_comma, to_numbers
from breedreml._io.tables.row_names import ROW_NAMES, has_row_names, is_one_short
from breedreml._io.tables.spaces import with_plain_spaces
from breedreml._runtime.arrays import Array
from breedreml._runtime.errors import InputError, count, suggestion
from breedreml._runtime.frozen import frozen
from breedreml._runtime.limits import MAX_COLUMNS
from breedreml._runtime.log import log

MAX_TITLE_LINES = 100
SUMMARY_ROW = re.compile(r"(grand )?(totals?|sum|mean|average):?", re.IGNORECASE)


@frozen
class Table:
    """Cells stay as they were read. `raw`, `text` and `numbers` give a column at three stages of cleaning."""

    spec: TableFile
    names: list[str]  # "1", "2", ... if the file has no header and the user gave no names
    columns: list[pl.Series]
    lines: Array  # each row's line number in the file
    has_header: bool
    separator: str | None
    lacks: frozenset[str] = frozenset()  # marks that no cell has, as in `Grid`

    def __len__(self) -> int:
        return len(self.lines)

    @property
    def name(self) -> str:
        return str(self.spec.file)

    def where(self, row: int, column: str | None = None) -> str:
        """The place of a row or cell, to begin a message with."""
        place = f"{self.name}, line {self.lines[row]}"
        return f"{place}, column '{column}'" if column else place

    def find(self, name: str) -> int:
        """The index of the column of this name, in any letter case where that is unambiguous."""
        matches = [index for index, own in enumerate(self.names) if own == name]
        if not matches:
            matches = [index for index, own in enumerate(self.names) if folded(own) == folded(name)]
        if len(matches) > 1:
            raise InputError(f"{self.name}: columns {matches[0] + 1} and {matches[1] + 1} are both named '{name}'.")
        if not matches:
            raise InputError(f"{self.name}: there is no column '{name}'. {self._advice_on_absent(name)}")
        return matches[0]

    def _advice_on_absent(self, name: str) -> str:
        parts = {folded(part) for part in re.split("[*+,]", name)}
        if parts <= set(map(folded, self.names)):
            advice = 'Write a list as [a, b], and an interaction as "a:b".'
        else:
            advice = suggestion(name, self.names)
        numeric_names = [own for own in self.names if re.fullmatch(r"[-+\d.,eE]+", own)]
        if self.has_header and len(numeric_names) > len(self.names) / 3:
            advice += " The first line looks like data: "
            advice += "if the file has no header, name its columns with the key 'columns'."
        return advice

    def first_of(self, names: Iterable[str]) -> str | None:
        """The column with the first of these names that the table has, ignoring case and punctuation."""
        own_names = {plain(own): own for own in reversed(self.names)}
        return next((own_names[name] for name in names if name in own_names), None)

    def missing_labels(self, name: str) -> list[str]:
        """The labels that the user listed under 'missing' for this column."""
        given = self.spec.missing
        if isinstance(given, list):
            return given
        labels = []
        for column, column_labels in given.items():
            if folded(column) == folded(name):
                labels += column_labels
        return labels

    def date_form(self, name: str) -> str | None:
        """What the user gave under 'dates' for this column."""
        given = self.spec.dates
        if isinstance(given, dict):
            return next((form for column, form in given.items() if folded(column) == folded(name)), None)
        return given

    def raw(self, name: str) -> pl.Series:
        """A column's cells, trimmed, with missing values still as they are written."""
        cells = self.columns[self.find(name)]
        if len(cells) and cells[0] == NO_TEXT:
            raise InputError(f"{self.name}: the column '{name}' holds neither numbers nor UTF-8 text.")
        return (cells if {" ", "'"} <= self.lacks else cleaned(cells)).alias(name)

    def text(self, name: str, also_missing: Iterable[str] = ()) -> pl.Series:
        """A column's cells, with null for missing values."""
        cells = self.raw(name)
        labels = [*MISSING, *self.missing_labels(name), *also_missing]
        is_missing = cells.is_in([with_plain_spaces(label) for label in labels])
        return cells.set(is_missing, None) if is_missing.any() else cells

    def numbers(self, name: str, also_missing: Iterable[str] = ()) -> Array:
        """A column as floats, with NaN for missing values. Codes match by value, so -999 also covers -999.0."""
        cells = self.text(name, also_missing)

        def commas_elsewhere() -> bool:
            if self.separator == ";" and cells.str.contains(",", literal=True).any():
                return True  # semicolons separate cells where commas mark decimals
            return any(shows_decimal_comma(column.head(2_000).str.strip_chars()) for column in self.columns)

        advice = "If it stands for a missing value, list it under 'missing'"
        decimal = self.spec.decimal or ("point" if "," in self.lacks else None)
        values = to_numbers(cells, lambda row: self.where(row, name), decimal, commas_elsewhere, advice)
        labels = pl.Series(self.missing_labels(name), dtype=pl.String)
        codes = labels.str.replace(",", ".").cast(pl.Float64, strict=False).drop_nulls()
        values[np.isin(values, codes.to_numpy())] = np.nan
        return values

    def without_error_cells(self, name: str) -> "Table":
        """The table with a spreadsheet's error cells in this column as missing values, and a warning of them."""
        index = self.find(name)
        if "#" in self.lacks or not self.columns[index].str.contains("#", literal=True).any():
            return self
        cells = self.text(name)
        is_error = cells.str.contains(ERROR_CELL).fill_null(False)
        if not is_error.any():
            return self
        first = is_error.arg_true()[0]
        log.warning(
            f"{self.where(first, name)}: '{cells[first]}' is a spreadsheet's error, and was taken as missing "
            f"({count(int(is_error.sum()), 'such cell')}). Mend the formula, or list the error under 'missing'."
        )
        columns = list(self.columns)
        columns[index] = columns[index].set(is_error, "")
        return replace(self, columns=columns)

    def subset(self, rows: Array) -> "Table":
        """The table with only the rows at these indices."""
        return replace(self, columns=[column.gather(rows) for column in self.columns], lines=self.lines[rows])


def _refuse_summary_row(table: Table) -> None:
    """A spreadsheet's last row of totals or means would otherwise be read as a record."""
    last_row = [str(column[-1]).strip() for column in table.columns]
    first_filled = next((index for index, cell in enumerate(last_row) if cell), 0)
    label = last_row[first_filled]
    if len(table) <= 3 or not SUMMARY_ROW.fullmatch(label):
        return
    column = table.columns[first_filled]
    is_only_one = (column == column[-1]).sum() == 1
    if is_only_one:
        raise InputError(f"{table.where(-1)}: the row '{label}' looks like a summary and not a record. Remove it.")


def _refuse_repeated_header(table: Table) -> None:
    if not table.has_header or len(table.names) < 2 or table.names[0].isdecimal():
        return
    is_header = (table.columns[0] == table.names[0]) & (table.columns[1] == table.names[1])
    if is_header.any():
        raise InputError(
            f"{table.where(is_header.arg_true()[0])}: the header is repeated here, as when files are joined. "
            "Remove this line."
        )


def _warn_of_marked_records(table: Table) -> None:
    """A few whole records that begin with # may have been meant as comments."""
    first_cells = table.columns[0]
    marked = first_cells.str.starts_with("#").arg_true()
    marked = marked.filter(~first_cells.gather(marked).str.contains(ERROR_CELL))
    if 0 < len(marked) < len(table) / 2:
        log.warning(
            f"{table.where(marked[0])}: '{first_cells[marked[0]]}' begins with #, but its line has every field and "
            f"was read as a record ({count(len(marked), 'such line')}). For a comment, put a space after the #."
        )


def _row_naming(columns: list[str], rows: list[list[str]]) -> int | None:
    """The index of a row that begins with these column names; None if there is none."""
    wanted = [folded(name) for name in columns]
    for index, row in enumerate(rows):
        if [folded(cell) for cell in row[: len(wanted)]] == wanted:
            return index
    return None


def _begins_with_header_from_r(grid: Grid, top: list[list[str]], find_header: HeaderFinder) -> bool:
    """R's header is a field short, and so would pass for a title."""
    return grid.begins_quoted and is_one_short(top, 0) and find_header([[ROW_NAMES, *top[0]], *top[1:]]) == 0


def _describe_top(top: list[list[str]], header: int | None, body_start: int, comments: int) -> str:
    """For the log: whether there is a header, and which titles were skipped."""
    if header is None:
        description, titles = "no header", body_start
    else:
        description, titles = "header", header
    if titles:
        first_title = " ".join(top[0]).strip()[:40]
        description += f', {count(titles, "title line")} skipped ("{first_title}")'
    if comments:
        description += f", {count(comments, 'comment line')} skipped"
    return description


def _width_in_use(first: list[str], rows: list[list[str]]) -> int:
    """The first row's width, less the last columns if they are empty in all these rows."""
    width = len(first)
    while width > 1 and not any(any(row[width - 1 :]) for row in rows):
        width -= 1
    return width


def read_table(spec: TableFile, find_header: HeaderFinder, frame: Any = None, is_result: bool = False) -> Table:
    """Read a table from the file in `spec`, or from `frame`, a data frame that takes its place.

    `is_result` marks a table that we wrote, which is not searched for stray rows.
    """
    grid = Grid(spec, frame)
    first, pieces = with_first(grid)
    if first.widths[:MAX_TITLE_LINES].max() > MAX_COLUMNS:
        raise InputError(
            f"{grid.name}, line {first.lines[first.widths.argmax()]}: more than the limit of {MAX_COLUMNS:,} columns."
        )
    may_have_comments = frame is None and not is_result and grid.detected != "Parquet"
    searched = rows_to_search(first, grid.separator) if may_have_comments else first
    top = [[cell.strip() for cell in row] for row in searched.cells.head(MAX_TITLE_LINES).to_list()]
    if spec.columns:
        header = _row_naming(spec.columns, top)
    elif frame is not None or _begins_with_header_from_r(grid, top, find_header):
        header = 0
    else:
        header = find_header(top)
    body_start = first_full_row(top) if header is None else header + 1

    if spec.columns:
        names = spec.columns
        width_source = "the key 'columns'"
    elif header is None:
        width = _width_in_use(top[body_start], top[body_start:])
        names = [str(number + 1) for number in range(width)]
        width_source = f"line {searched.lines[body_start]}"
    else:
        cells = searched.row(header)
        names = cells[: _width_in_use(cells, [cells])]
        if has_row_names(grid, top, header):
            names = [ROW_NAMES, *names]
        width_source = "the header"

    last_line_above = searched.lines[body_start] - 1 if header is None else searched.lines[header]
    rows_above = int(np.searchsorted(first.lines, last_line_above, side="right"))
    comments = rows_above - body_start
    parts = []
    for rows in rows_from(rows_above, pieces):
        records = without_comments(rows, len(names)) if may_have_comments and "#" not in grid.lacks else rows
        comments += len(rows) - len(records)
        parts.append(require_width(grid, records, len(names), width_source))
    lines = np.concatenate([rows.lines for rows in parts])
    if not len(lines):
        raise InputError(f"{grid.name}: there is a header but no rows.")
    log.info(
        f"Read {grid.name}: {count(len(lines), 'row')}, {count(len(names), 'column')}; {grid.detected}, "
        f"{_describe_top(top, header, body_start, comments)}"
    )
    all_cells = pl.concat([rows.cells for rows in parts]).explode()
    columns = [all_cells.gather_every(len(names), offset).rechunk() for offset in range(len(names))]
    table = Table(spec, list(names), columns, lines, header is not None, grid.separator, grid.lacks)
    if not is_result:
        _refuse_summary_row(table)
        _refuse_repeated_header(table)
    if may_have_comments and "#" not in grid.lacks:
        _warn_of_marked_records(table)
    return table


def read_list(path: Path, names: Iterable[str], columns: int = 1) -> Table:
    """Read a small table of at least `columns` columns, which may lack a header.

    It has one if its first cell is one of `names`, or if the last needed column, which holds numbers, has a word.
    """

    def find(rows: list[list[str]]) -> int | None:
        start = first_full_row(rows)
        row = rows[start]
        if plain(row[0]) in set(names):
            return start
        if columns == 1 or len(row) == 1:
            return None
        number_cell = row[columns - 1] if len(row) >= columns else row[1]
        return None if re.search(r"\d", number_cell) else start

    table = read_table(TableFile(file=path), find)
    if len(table.names) < columns:
        raise InputError(f"{table.where(0)}: {count(len(table.names), 'column')}, but {columns} are needed.")
    return table
