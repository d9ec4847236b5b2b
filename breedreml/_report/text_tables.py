"""Tables in plain text that fit the terminal, and labels for their rows."""

import itertools
import math
import textwrap
from collections.abc import Sequence
from typing import Any

import polars as pl

from breedreml._runtime.frozen import frozen
from breedreml._runtime.log import TERMINAL_WIDTH

MAX_ROWS = 40
GAP = "  "
SHORT_PHRASE = 20  # characters; text this short stays on one line
LONGEST_WORD = 40  # a longer one, such as a path, may be broken


def cell(value: Any, digits: int = 5) -> str:
    if value is None:
        return ""
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.{digits}g}"
    if type(value) is int and value > 9999:  # a year gets no comma
        return f"{value:,}"
    return str(value)


@frozen
class _Column:
    heading: str
    cells: list[str]
    is_numeric: bool

    @property
    def cell_width(self) -> int:
        return max(map(len, self.cells), default=0)

    @property
    def full_width(self) -> int:
        return max(len(self.heading), self.cell_width, 1)

    @property
    def least_width(self) -> int:
        """With the heading and long phrases on several lines, and every word of ordinary length whole."""
        words = " ".join([self.heading.replace("_", " "), *self.cells]).split()
        longest_word = min(max(map(len, words), default=1), LONGEST_WORD)
        return max(longest_word, self.cell_width if self.is_numeric else min(self.cell_width, SHORT_PHRASE))

    def lines(self, text: str, width: int) -> list[str]:
        pieces = [text] if len(text) <= width else textwrap.wrap(text, width, break_on_hyphens=False)
        return [piece.rjust(width) if self.is_numeric else piece.ljust(width) for piece in pieces]

    def heading_lines(self, width: int) -> list[str]:
        return self.lines(self.heading if len(self.heading) <= width else self.heading.replace("_", " "), width)


def _fits(widths: list[int]) -> bool:
    return sum(widths) + len(GAP) * len(widths) <= TERMINAL_WIDTH


def _widths(columns: list[_Column]) -> list[int]:
    """Narrow the headings first, then phrases, and only then words. A number keeps its width."""
    widths = [column.full_width for column in columns]
    stages = (
        [max(column.cell_width, column.least_width) for column in columns],
        [column.least_width for column in columns],
        [column.least_width if column.is_numeric else 1 for column in columns],
    )
    for floors in stages:
        while not _fits(widths):
            spare = [width - floor for width, floor in zip(widths, floors, strict=True)]
            if max(spare) <= 0:
                break
            widths[spare.index(max(spare))] -= 1
    return widths


def _panels(columns: list[_Column], labels: int) -> list[list[_Column]]:
    """Groups of columns that fit side by side. Each begins with the first `labels` columns, which name the rows."""
    panels = [columns[: labels + 1]]
    for column in columns[labels + 1 :]:
        if _fits([each.least_width for each in (*panels[-1], column)]):
            panels[-1].append(column)
        else:
            panels.append([*columns[:labels], column])
    return panels


def _panel_text(columns: list[_Column], repeated: int) -> str:
    """A row is left out if it has nothing beyond the first `repeated` columns, which were shown above."""
    sized = list(zip(columns, _widths(columns), strict=True))
    headings = [column.heading_lines(width) for column, width in sized]
    height = max(map(len, headings))
    rows = [[[""] * (height - len(heading)) + heading for heading in headings]]  # they end on one line
    for row in range(len(columns[0].cells)):
        if any(column.cells[row] for column in columns[repeated:]):
            rows.append([column.lines(column.cells[row], width) for column, width in sized])
    lines = []
    for cells in rows:
        for pieces in itertools.zip_longest(*cells, fillvalue=""):
            padded = [piece.ljust(width) for piece, (_, width) in zip(pieces, sized, strict=True)]
            lines.append((GAP + GAP.join(padded)).rstrip())
    return "\n".join(lines)


def text_table(
    header: Sequence[str], rows: Sequence[Sequence[Any]], limit: int = MAX_ROWS, labels: int | None = None
) -> str:
    """Numbers are aligned right, and text left. Columns that the terminal has no room for go in a table below.

    That table repeats the first `labels` columns: by default, those before the first number.
    """
    columns = []
    for index, heading in enumerate(header):
        is_numeric = any(isinstance(row[index], int | float) for row in rows)
        columns.append(_Column(heading, [cell(row[index]) for row in rows[:limit]], is_numeric))
    if not columns:
        return ""
    if labels is None:
        labels = next((index for index, column in enumerate(columns) if column.is_numeric), 0) or 1
    first, *others = _panels(columns, labels)
    text = "\n\n".join([_panel_text(first, repeated=0), *(_panel_text(panel, labels) for panel in others)])
    if len(rows) > limit:
        text += f"\n{GAP}... and {len(rows) - limit:,} more rows"
    return text


def frame_table(frame: pl.DataFrame, limit: int = MAX_ROWS) -> str:
    """Without the columns that are empty."""
    frame = frame.select(name for name in frame.columns if frame[name].count() and not name.startswith("^"))
    return text_table(frame.columns, frame.rows(), limit)


def pair(first: str, second: str) -> pl.Expr:
    """Two columns of labels as one: "a, b", or "a" where they are equal."""
    return pl.when(pl.col(first) == pl.col(second)).then(first).otherwise(pl.concat_str(first, second, separator=", "))
