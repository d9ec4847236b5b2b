"""Any table file as rows of text cells, with their line numbers. Every table is read through this."""

import csv
import io
import itertools
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl

from breedreml._config.schema import TableFile
from breedreml._io.tables.frames import FILE_KINDS, WORKBOOK, frame_as_text, read_frame
from breedreml._io.tables.separators import SEPARATOR_NAMES, SEPARATORS, SPACED_CELL, detect_separator
from breedreml._io.tables.spaces import ANY_ODD, plain_spaces
from breedreml._runtime.allocation import require_memory
from breedreml._runtime.arrays import Array
from breedreml._runtime.errors import InputError, count
from breedreml._runtime.frozen import frozen
from breedreml._runtime.limits import MAX_LINE_BYTES
from breedreml._runtime.log import log
from breedreml._runtime.text_files import TextFile, TextPiece, first_bytes

# Marks that call for a closer look at a column. Most files have none, which one search of the whole text shows.
# A space stands for any that stripping a cell would remove.
TELLING_MARKS = " '#,+"
OTHER_SPACES = "\t\v\f\r"
BED_MARK = b"\x6c\x1b"  # the first bytes of a PLINK .bed file


@frozen
class Rows:
    """Consecutive rows of a table, which may differ in width."""

    lines: Array  # each row's line number in the file
    cells: pl.Series  # a list of strings for each row

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, rows: slice) -> "Rows":
        return Rows(self.lines[rows], self.cells[rows])

    def where(self, mask: Array) -> "Rows":
        return Rows(self.lines[mask], self.cells.filter(mask))

    @property
    def widths(self) -> Array:
        return self.cells.list.len().to_numpy()

    def row(self, index: int) -> list[str]:
        return list(cleaned(self.cells[index]))


def cleaned(cells: pl.Series) -> pl.Series:
    """Remove surrounding spaces, and the apostrophe that keeps a spreadsheet from running a formula."""
    cells = cells.str.strip_chars()
    if cells.str.starts_with("'").any():
        cells = cells.str.replace(r"^'('*[=+\-@])", "$1")
    return cells


def _frame_rows(frame: pl.DataFrame, header: bool) -> Rows:
    """The rows of a frame of text that are not blank. With `header`, the column names are the first row."""
    every_column = pl.nth(range(frame.width))
    cells = frame.select(pl.concat_list(every_column).alias("")).to_series()
    if header:
        cells = pl.Series([frame.columns]).append(cells)
    lines = np.arange(len(cells)) + 1
    is_filled = cells.list.join("").str.strip_chars() != ""
    return Rows(lines[is_filled.to_numpy()], cells.filter(is_filled))


def _with_quotes_closed(text: str, later_pieces: Iterator[TextPiece]) -> str:
    """A quoted cell may run on into the next piece, so take more pieces until the quotes pair up."""
    while '"' in text and text.count('"') % 2 and len(text) < MAX_LINE_BYTES:
        following = next(later_pieces, None)
        if following is None:
            break
        text += "\n" + following.text
    return text


class Grid:
    """A text file, workbook, Parquet file or data frame, read as rows of text.

    Blank rows are left out. Cells lose their quotes, but are not otherwise cleaned.
    `separator` and `detected`, which describes the file for the log, are filled in as it is read.
    """

    def __init__(self, spec: TableFile, frame: Any = None) -> None:
        self.spec = spec
        self.frame = frame
        self.name = str(spec.file)
        self.separator = SEPARATORS.get(spec.separator or "")
        self.detected = "a table in memory"
        self.lacks = frozenset[str]()  # those of `TELLING_MARKS` that no cell so far has
        self.begins_quoted = False  # the first two lines begin with a quote, as R writes them

    def pieces(self) -> Iterator[Rows]:
        """Yield the rows a few megabytes at a time, so that a large file is never held whole as text."""
        start = b"" if self.frame is not None else first_bytes(self.spec.file, 4)
        if start.startswith(BED_MARK):
            raise InputError(f"{self.name}: this is a PLINK .bed file, where a table is expected.")
        kind = FILE_KINDS.get(start)
        if self.spec.sheet and kind != WORKBOOK:
            log.warning(f"{self.name}: the key 'sheet' has no effect, because this is not a workbook.")
        if self.frame is None and not kind:
            yield from self._text_pieces()
            return
        if kind:
            self.detected = kind
            frame = read_frame(self.spec, kind)
        else:
            frame = frame_as_text(self.frame, self.name)
        if frame.width:
            rows = _frame_rows(frame, header=kind != WORKBOOK)
            skipped = int(np.searchsorted(rows.lines, self.spec.skip + 1))
            yield rows[skipped:]

    def _text_pieces(self) -> Iterator[Rows]:
        file = TextFile(self.spec.file, self.spec.encoding)
        characters_read = 0
        self.lacks = frozenset(TELLING_MARKS)
        pieces = file.pieces()
        for first_line, text in pieces:
            to_skip = self.spec.skip - first_line + 1
            if to_skip > 0:
                text = "".join(text.split("\n", to_skip)[to_skip:])
                first_line += to_skip
            if stated := re.match(r"sep=([\t;,])\n", text):  # as Excel writes; the line is left blank
                self.separator = self.separator or stated[1]
                text = text[len("sep=;") :]
            if not text.strip():
                continue
            self.separator = self.separator or detect_separator(text)
            text = _with_quotes_closed(text, pieces)
            if not characters_read:
                self.begins_quoted = bool(re.match(r'"[^\n]*"\n"', text))
            characters_read += len(text)
            if characters_read > 2**26:
                require_memory(20.0 * len(text), f"Reading {self.name}", "check that the file is the table you meant")
            encoding = file.encoding.upper().removesuffix("-SIG")
            self.detected = f"{SEPARATOR_NAMES[self.separator]}-separated, {encoding}"
            self.lacks -= self._marks_in_cells(text)
            rows = self._split(first_line, text)
            if not text.isascii() and pl.Series([text]).str.contains(ANY_ODD).any():
                rows = Rows(rows.lines, rows.cells.list.eval(plain_spaces(pl.element())))
            if len(rows):
                yield rows
        if file.is_guessed:
            log.warning(
                f"{self.name} is not UTF-8, and was read as Windows-1252. If it uses another code page, "
                "give its 'encoding'."
            )

    def _marks_in_cells(self, text: str) -> set[str]:
        """Those of `TELLING_MARKS` that a cell may have."""
        if '"' in text or not text.isascii():
            return set(TELLING_MARKS)
        inside = {mark for mark in TELLING_MARKS + OTHER_SPACES if mark != self.separator and mark in text}
        return {" " if mark in OTHER_SPACES else mark for mark in inside}

    def _split(self, first_line: int, text: str) -> Rows:
        """Split all the lines at once, unless quotes call for the slower `_split_quoted`."""
        separator = self.separator or ","
        lines = pl.Series([text]).str.split("\n").explode()
        is_filled = lines.str.strip_chars(f'" \t\xa0{separator}') != ""
        lines = lines.filter(is_filled)
        numbers = first_line + np.flatnonzero(is_filled.to_numpy())
        cells = lines.str.extract_all(SPACED_CELL) if separator == " " else lines.str.split(separator)
        if '"' not in text:
            return Rows(numbers, cells)
        if separator != " ":
            all_cells = cells.explode().str.strip_chars()
            quoted = all_cells.filter(all_cells.str.starts_with('"'))
            if not quoted.str.contains('^"[^"]*"$').all():
                return self._split_quoted(first_line, text, separator)
        cell = pl.element().str.strip_chars()
        unquoted = pl.when(cell.str.starts_with('"')).then(cell.str.strip_chars('"')).otherwise(cell)
        return Rows(numbers, cells.list.eval(unquoted))

    def _split_quoted(self, first_line: int, text: str, separator: str) -> Rows:
        """Quotes around separators, quotes or line ends take a parser that goes through the text in order."""
        reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=True)
        rows = []
        numbers = []
        line = first_line  # where the next row begins
        try:
            for row in reader:
                if "".join(row).strip():
                    rows.append(row)
                    numbers.append(line)
                line = first_line + reader.line_num
        except csv.Error as error:
            raise InputError(f"{self.name}, line {line}: a quote is not closed properly ({error}).") from None
        return Rows(np.array(numbers, np.int64), pl.Series(rows, dtype=pl.List(pl.String)))


def with_first(grid: Grid) -> tuple[Rows, Iterator[Rows]]:
    """Begin to read: return the first piece, to look at, and an iterator over all the pieces, including that one."""
    pieces = grid.pieces()
    first = next(pieces, None)
    if not first:
        raise InputError(f"{grid.name}: the file is empty.")
    return first, itertools.chain([first], pieces)


def rows_from(start: int, pieces: Iterator[Rows]) -> Iterator[Rows]:
    """The pieces, without the first `start` rows of the first one: its titles and header."""
    yield next(pieces)[start:]
    yield from pieces


def _ragged_hint(separator: str | None, is_too_wide: bool) -> str:
    if separator == " ":
        return " With spaces as separators, write NA for a missing value."
    if separator == "," and is_too_wide:
        return " A value with a comma in it, such as a decimal comma, needs quotes."
    return ""


def require_width(grid: Grid, rows: Rows, width: int, width_source: str) -> Rows:
    """Cut rows to `width` cells, and refuse any that have fewer, or more that are not empty.

    `width_source` says in the message what set the width, such as "the header".
    """
    widths = rows.widths
    if (widths == width).all():
        return rows
    has_extra = rows.cells.list.slice(width).list.join("").str.strip_chars() != ""
    ragged = np.flatnonzero((widths < width) | has_extra.to_numpy())
    if len(ragged):
        first = ragged[0]
        others = f" {len(ragged) - 1:,} more lines are ragged too." if len(ragged) > 1 else ""
        hint = _ragged_hint(grid.separator, is_too_wide=widths[first] > width)
        raise InputError(
            f"{grid.name}, line {rows.lines[first]}: {count(widths[first], 'field')}, "
            f"but {width_source} has {width}.{others}{hint}"
        )
    return Rows(rows.lines, rows.cells.list.head(width))
