"""What a section is made of. The template has a macro for each `kind`, and escapes all text."""

from collections.abc import Sequence
from dataclasses import field
from typing import ClassVar, NamedTuple

import polars as pl

from breedreml._report.charts import Chart
from breedreml._report.lettering import number, width_of
from breedreml._runtime.frozen import frozen

MAX_ROWS = 200
# A table that needs more width than the screen has shows each row as a card, so that no number is cut by the edge.
SCREEN_WIDTHS = (320, 360, 390, 430, 520, 640, 768, 900, 1024, 1180)
PAGE_MARGINS, CELL_PADDING, FONT_SIZE = 32, 10, 13
BOLDER = 1.15
SCROLL_BAR = 16  # which only a wide screen has
WRAPPED_TEXT = 110  # the least width that is worth wrapping a text in


class Block:
    kind: ClassVar[str]


class Column(NamedTuple):
    name: str
    cells: list[str]
    is_number: bool = True
    is_bold: bool = False

    @property
    def width(self) -> float:
        """The least that it needs, in pixels. Its name wraps at spaces, and so do long texts."""
        longest = sorted(dict.fromkeys(self.cells), key=len)[-20:]
        needed = max((width_of(cell, FONT_SIZE) for cell in longest), default=0)
        words = self.name.split()
        if not self.is_number:
            needed = min(needed, WRAPPED_TEXT)
            words += [word for cell in longest for word in cell.split()]
        needed = max([needed, *(width_of(word, FONT_SIZE) for word in words)])
        return (BOLDER if self.is_bold else 1) * needed + CELL_PADDING


def screen_for(width: float) -> str:
    """The name of the narrowest screen that has room for this width."""
    for screen in SCREEN_WIDTHS:
        if width + PAGE_MARGINS + (SCROLL_BAR if screen > 430 else 0) <= screen:
            return str(screen)
    return "none"


@frozen
class Table(Block):
    kind = "table"
    columns: list[Column]
    title: str = ""
    more: int = 0  # rows that are left out

    @property
    def rows(self) -> list[tuple[str, ...]]:
        return list(zip(*(column.cells for column in self.columns), strict=True))

    @property
    def screen(self) -> str:
        return screen_for(sum(column.width for column in self.columns))


@frozen
class AnimalList(Block):
    """A table that shows its two ends, and that the page's script can sort, filter and search."""

    kind = "animal_list"
    table: Table
    column_keys: list[str]  # what the script takes each column for: id, sex, born, reliability and so on
    ranked_by: int  # a column
    noun: str
    sexes: list[str]
    ends: int = 10


@frozen
class Note(Block):
    kind = "note"
    text: str


@frozen
class Bullets(Block):
    kind = "bullets"
    lines: Sequence[str]
    title: str = ""


@frozen
class Facts(Block):
    """A few figures, each under its name."""

    kind = "facts"
    title: str
    figures: dict[str, str]


class Card(NamedTuple):
    title: str
    figure: str
    lines: list[str]


@frozen
class Cards(Block):
    kind = "cards"
    cards: list[Card]


class Cell(NamedTuple):
    figure: str = ""
    error: str = ""
    colour: str = "none"
    is_diagonal: bool = False


@frozen
class Matrix(Block):
    """A shaded square. Its columns are numbered, and named too where there is room."""

    kind = "matrix"
    title: str
    names: list[str]
    cells: list[list[Cell]]

    @property
    def screen_for_names(self) -> str:
        widest = max(width_of(word, FONT_SIZE) for name in self.names for word in name.split() or [""]) + 6
        return screen_for(widest * len(self.names) / 0.76)  # the rows' names take the rest


class Share(NamedTuple):
    name: str
    share: float
    colour: str


@frozen
class Bar(Block):
    kind = "bar"
    title: str
    shares: list[Share]


@frozen
class Charts(Block):
    kind = "charts"
    charts: list[Chart]


@frozen
class Folded(Block):
    """Details that stay out of sight until the reader opens them."""

    kind = "folded"
    title: str
    blocks: list[Block]


@frozen
class Section:
    title: str
    blocks: list[Block] = field(default_factory=list)


def table_of(frame: pl.DataFrame, title: str = "", hidden: Sequence[str] = ()) -> Table:
    """The first rows of a result table, without its empty columns."""
    columns = []
    for column in frame.head(MAX_ROWS):
        if column.count() and column.name not in hidden:
            name = {"se": "SE", "cd": "CD", "pevd": "PEVD", "mc_error": "MC error"}.get(column.name, column.name)
            columns.append(Column(name.replace("_", " "), list(map(number, column)), column.dtype.is_numeric()))
    return Table(columns, title, more=max(len(frame) - MAX_ROWS, 0))
