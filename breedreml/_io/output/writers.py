"""Write result tables."""

from collections.abc import Iterable, Iterator
from pathlib import Path

import polars as pl

from breedreml._runtime.log import progress

ROWS_AT_ONCE = 1_000_000
NUMBER = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"
FORMULA = r"^'*[=+\-@\t\r]"


def finite(frame: pl.DataFrame) -> pl.DataFrame:
    """Replace NaN and infinity by null, and negative zero by zero."""

    def tidied(name: str) -> pl.Expr:
        column = pl.col(name)
        return pl.when(column == 0).then(0.0).when(column.is_finite()).then(column).name.keep()

    return frame.with_columns(tidied(name) for name, kind in frame.schema.items() if kind.is_float())


def _begin_harmlessly(cells: pl.Series) -> bool:
    """A quick test: whether all begin with a digit, or all with a letter or some later character."""
    least = cells.min()
    return least is None or str(least) >= "A" or (str(least) >= "0" and str(cells.max()) < ":")


def _protected(cells: pl.Series) -> pl.Series:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe. Our readers take it off."""
    if _begin_harmlessly(cells):
        return cells
    is_like_formula = cells.str.contains(FORMULA)
    if not is_like_formula.any():
        return cells
    needs_apostrophe = is_like_formula & ~cells.str.contains(NUMBER)
    return ("'" + cells).zip_with(needs_apostrophe, cells).alias(cells.name)


def _empty_text_as_null(frame: pl.DataFrame) -> pl.DataFrame:
    """polars writes empty text as a pair of quotes, and null as nothing."""
    texts = [name for name, kind in frame.schema.items() if kind == pl.String]
    selectable = [name for name in texts if not set(name) & set("^*")]  # pl.col takes those for patterns
    return frame.with_columns(pl.col(name).replace("", None) for name in selectable if (frame[name] == "").any())


def in_pieces(table: pl.DataFrame, name: str) -> Iterator[pl.DataFrame]:
    """The table for `write_csv`, showing the share written if it is long."""
    yield table.head(ROWS_AT_ONCE)
    for start in range(ROWS_AT_ONCE, len(table), ROWS_AT_ONCE):
        progress(f"Writing {name}", start, len(table))
        yield table.slice(start, ROWS_AT_ONCE)
    progress(f"Writing {name}", 1, 1)


def write_csv(path: Path, pieces: Iterable[pl.DataFrame], protect: bool = True) -> None:
    """Write the pieces as one table. Numbers get every digit, so they read back exactly."""
    with path.open("wb") as file:
        for index, frame in enumerate(pieces):
            if protect:
                frame = frame.with_columns(_protected(column) for column in frame if column.dtype == pl.String)
                frame.columns = _protected(pl.Series(frame.columns)).to_list()
            _empty_text_as_null(frame).write_csv(file, include_header=index == 0)
