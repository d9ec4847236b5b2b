"""Any table file as rows of text cells, with their line numbers. Every table is read through this."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from breedreml._config.limits import MAX_LINE_BYTES
from breedreml._config.schema import TableFile
from breedreml._config.text import TextFile, first_bytes
from breedreml._io.frames import FILE_KINDS, WORKBOOK, frame_as_text, read_frame
from breedreml._runtime.allocation import require_memory
from breedreml._runtime.arrays import Array
from breedreml._runtime.errors import InputError, count
from breedreml._runtime.log import log

SEPARATORS = {"tab": "\t", "semicolon": ";", "comma": ",", "space": " "}
SNIFFED_LINES = 200
BED_MARK = b"\x6c\x1b"
SPACED_CELL = r'"[^"]*"|[^ \t]+'


@dataclass(frozen=True)
class Rows:
    lines: Array
    cells: pl.Series  # a list of strings for each row

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, rows: slice) -> "Rows":
        return Rows(self.lines[rows], self.cells[rows])

    @property
    def widths(self) -> Array:
        return self.cells.list.len().to_numpy()

    def row(self, index: int) -> list[str]:
        return list(cleaned(self.cells[index]))


def cleaned(cells: pl.Series) -> pl.Series:
    """Without surrounding spaces, and without the apostrophe that keeps a spreadsheet from running a formula."""
    cells = cells.str.strip_chars()
    return cells.str.replace(r"^'('*[=+\-@])", "$1") if cells.str.starts_with("'").any() else cells


def _split_line(line: str, separator: str) -> list[str]:
    return re.findall(SPACED_CELL, line) if separator == " " else re.sub(r'"[^"]*"', "x", line).split(separator)


def _sniff(text: str) -> str:
    """The separator that gives most lines the same number of cells, and more than one."""
    lines = [line for line in text[: 2**20].split("\n", SNIFFED_LINES)[:SNIFFED_LINES] if line.strip()]
    lines = [line for line in lines if not line.startswith("#")] or lines
    scores = {}
    for separator in SEPARATORS.values():
        counts = Counter(len(_split_line(line, separator)) for line in lines)
        scores[separator] = max((lines_with for width, lines_with in counts.items() if width > 1), default=0)
        if counts[1] > max(scores[separator], 5):
            scores[separator] = 0
    # In "A1 12,5" the comma is a decimal mark.
    if scores[" "] >= scores[","] and all(
        re.fullmatch(r"[^,]*|-?\d+,\d+", cell) for line in lines for cell in line.split()
    ):
        scores[","] = 0
    return max(scores, key=lambda separator: scores[separator])


def _frame_rows(frame: pl.DataFrame, header: bool) -> Rows:
    cells = frame.select(pl.concat_list(pl.nth(range(frame.width))).alias("")).to_series()
    if header:
        cells = pl.Series([frame.columns]).append(cells)
    rows = Rows(np.arange(len(cells)) + 1, cells)
    filled = cells.list.join("").str.strip_chars() != ""
    return Rows(rows.lines[filled.to_numpy()], cells.filter(filled))


class Grid:
    """Blank rows are left out. Cells lose their quotes, but are not otherwise cleaned."""

    def __init__(self, spec: TableFile, frame: Any = None) -> None:
        self.spec = spec
        self.frame = frame
        self.name = str(spec.file)
        self.separator = SEPARATORS.get(spec.separator or "")
        self.detected = "a table in memory"

    def pieces(self) -> Iterator[Rows]:
        start = b"" if self.frame is not None else first_bytes(self.spec.file, 4)
        if start.startswith(BED_MARK):
            raise InputError(f"{self.name}: this is a PLINK .bed file, where a table is expected.")
        kind = FILE_KINDS.get(start)
        if self.spec.sheet and kind != WORKBOOK:
            log.warning(f"{self.name}: the key 'sheet' has no effect, because this is not a workbook.")
        if self.frame is None and not kind:
            yield from self._text_pieces()
            return
        self.detected = kind or self.detected
        frame = read_frame(self.spec, kind) if kind else frame_as_text(self.frame, self.name)
        if frame.width:
            rows = _frame_rows(frame, header=kind != WORKBOOK)
            yield rows[int(np.searchsorted(rows.lines, self.spec.skip + 1)) :]

    def _text_pieces(self) -> Iterator[Rows]:
        file, size = TextFile(self.spec.file, self.spec.encoding), 0
        pieces = file.pieces()
        for first, text in pieces:
            if first <= self.spec.skip:
                text = "".join(text.split("\n", self.spec.skip - first + 1)[self.spec.skip - first + 1 :])
                first = self.spec.skip + 1
            if stated := re.match(r"sep=([\t;,])\n", text):
                self.separator, text = self.separator or stated[1], text[5:]
            if not text.strip():
                continue
            self.separator = self.separator or _sniff(text)
            while '"' in text and text.count('"') % 2 and len(text) < MAX_LINE_BYTES and (more := next(pieces, None)):
                text += "\n" + more[1]  # a quoted cell may run on into the next piece
            if (size := size + len(text)) > 2**26:
                require_memory(20.0 * len(text), f"Reading {self.name}", "check that the file is the table you meant")
            name = next(name for name, separator in SEPARATORS.items() if separator == self.separator)
            self.detected = f"{name}-separated, {file.encoding.upper().removesuffix('-SIG')}"
            if len(rows := self._split(first, text)):
                yield rows
        if file.is_guessed:
            log.warning(
                f"{self.name} is not UTF-8, and was read as Windows-1252. If it uses another code page, "
                "give its 'encoding'."
            )

    def _split(self, first: int, text: str) -> Rows:
        separator = self.separator or ","
        lines = pl.Series(text.split("\n"))
        filled = lines.str.strip_chars(f'" \t\xa0{separator}') != ""
        lines = lines.filter(filled)
        numbers = first + np.flatnonzero(filled.to_numpy())
        cells = lines.str.extract_all(SPACED_CELL) if separator == " " else lines.str.split(separator)
        if '"' not in text:
            return Rows(numbers, cells)
        flat = cells.explode().str.strip_chars()
        if separator != " " and not flat.filter(flat.str.starts_with('"')).str.contains('^"[^"]*"$').all():
            return self._split_quoted(first, text, separator)
        unquoted = pl.element().str.strip_chars()
        return Rows(
            numbers,
            cells.list.eval(
                pl.when(unquoted.str.starts_with('"')).then(unquoted.str.strip_chars('"')).otherwise(unquoted)
            ),
        )

    def _split_quoted(self, first: int, text: str, separator: str) -> Rows:
        """Quotes around separators, quotes or line ends take a parser that goes through the text in order."""
        reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=True)
        rows, numbers, done = [], [], 0
        try:
            for row in reader:
                if "".join(row).strip():
                    rows.append(row)
                    numbers.append(first + done)
                done = reader.line_num
        except csv.Error as error:
            raise InputError(f"{self.name}, line {first + done}: a quote is not closed properly ({error}).") from None
        return Rows(np.array(numbers, np.int64), pl.Series(rows, dtype=pl.List(pl.String)))


def with_first(grid: Grid) -> tuple[Rows, Iterator[Rows]]:
    """The first piece, to look at, and then all the pieces."""
    pieces = grid.pieces()
    first = next(pieces, None)
    if not first:
        raise InputError(f"{grid.name}: the file is empty.")
    return first, itertools.chain([first], pieces)


def require_width(grid: Grid, rows: Rows, width: int, reference: str) -> Rows:
    """Rows of exactly `width` cells. Empty cells after that are dropped."""
    widths = rows.widths
    if (widths == width).all():
        return rows
    extra = rows.cells.list.slice(width).list.join("").str.strip_chars() != ""
    if len(bad := np.flatnonzero((widths < width) | extra.to_numpy())):
        hint = " With spaces as separators, write NA for a missing value." if grid.separator == " " else ""
        if grid.separator == "," and widths[bad[0]] > width:
            hint = " A value with a comma in it, such as a decimal comma, needs quotes."
        others = f" {len(bad) - 1:,} more lines are ragged too." if len(bad) > 1 else ""
        raise InputError(
            f"{grid.name}, line {rows.lines[bad[0]]}: {count(widths[bad[0]], 'field')}, "
            f"but {reference} has {width}.{others}{hint}"
        )
    return Rows(rows.lines, rows.cells.list.head(width))
