"""Write result tables."""

from collections.abc import Iterable
from pathlib import Path

import polars as pl

NUMBER = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"
FORMULA = r"^'*[=+\-@\t\r]"


def finite(frame: pl.DataFrame) -> pl.DataFrame:
    """With no value in place of NaN and infinity, and without negative zeros."""
    numbers = [pl.col(name) for name, kind in frame.schema.items() if kind.is_float()]
    return frame.with_columns(
        pl.when(column == 0).then(0.0).when(column.is_finite()).then(column).name.keep() for column in numbers
    )


def _protected(cells: pl.Series) -> pl.Series:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe. Our readers take it off."""
    risky = cells.str.contains(FORMULA)
    return (
        ("'" + cells).zip_with(risky & ~cells.str.contains(NUMBER), cells).alias(cells.name) if risky.any() else cells
    )


def write_csv(path: Path, pieces: Iterable[pl.DataFrame], protect: bool = True) -> None:
    """Numbers are written with every digit, so they read back exactly."""
    with path.open("wb") as file:
        for index, frame in enumerate(pieces):
            if protect:
                frame = frame.with_columns(_protected(column) for column in frame if column.dtype == pl.String)
                frame.columns = _protected(pl.Series(frame.columns)).to_list()
            texts = [name for name, kind in frame.schema.items() if kind == pl.String]
            frame.with_columns(pl.col(name).replace("", None) for name in texts if not set(name) & set("^*")).write_csv(
                file, include_header=index == 0
            )
