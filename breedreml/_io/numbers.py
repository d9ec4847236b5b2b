"""Text cells as numbers, with decimal commas where that reading is the only one."""

from collections.abc import Callable

import numpy as np
import polars as pl

from breedreml._runtime.arrays import Array
from breedreml._runtime.errors import InputError

MISSING = ["", "NA", "NaN", "nan", "."]
COMMA_NUMBER = r"^[+-]?\d*,\d+([eE][+-]?\d+)?$"
LARGEST = 1e100  # whose square still fits


def _like_thousands(cells: pl.Series, mark: str) -> bool:
    marked = cells.filter(cells.str.contains(mark, literal=True))
    return len(marked) > 0 and bool(marked.str.contains(rf"^[+-]?[1-9]\d{{0,2}}[{mark}]\d{{3}}$").all())


def shows_decimal_comma(cells: pl.Series) -> bool:
    """Whether some cell is a number whose comma cannot be a thousands separator."""
    candidates = cells.filter(cells.str.contains(",", literal=True))
    candidates = candidates.filter(candidates.str.contains(COMMA_NUMBER))
    return len(candidates) > 0 and not _like_thousands(candidates, ",")


def to_numbers(
    cells: pl.Series,
    place: Callable[[int], str],
    stated: str | None = None,
    commas_elsewhere: Callable[[], bool] = lambda: False,
    advice: str = "",
) -> Array:
    """NaN for null cells. `place` says where a cell is, and `stated` is the decimal mark that the user gave."""

    def fail(flags: pl.Series | Array, cause: str) -> InputError:
        bad = np.flatnonzero(np.asarray(flags, bool))
        others = f" ({len(bad) - 1:,} more cells are like it)" if len(bad) > 1 else ""
        return InputError(f"{place(int(bad[0]))}: '{cells[int(bad[0])][:40]}' {cause}{others}.")

    commas, points = (cells.str.contains(mark, literal=True).fill_null(False) for mark in ",.")
    numeric = cells.str.contains(COMMA_NUMBER).fill_null(False) if commas.any() else commas
    text = cells
    if stated == "comma" or (stated is None and numeric.any()):
        if points.any():
            raise fail(
                points if stated or points.sum() < numeric.sum() else numeric,
                "does not have the decimal mark of the other numbers",
            )
        if not stated and _like_thousands(cells, ",") and not commas_elsewhere():
            raise fail(
                commas,
                "may have a decimal comma or a thousands separator. Give 'decimal: comma', or remove the separators",
            )
        text = cells.str.replace(",", ".", literal=True)
    elif stated is None and points.any() and _like_thousands(cells, ".") and commas_elsewhere():
        raise fail(
            points,
            "may have a thousands separator, as other columns have decimal commas. Remove it, or use one decimal mark",
        )
    numbers = text.cast(pl.Float64, strict=False)
    if numbers.null_count() > cells.null_count():  # Fortran's exponents, and typographic minus signs
        numbers = (
            text.str.replace("\u2212", "-").str.replace(r"(\d)[dD]([+-]\d)", "${1}e$2").cast(pl.Float64, strict=False)
        )
    values = numbers.to_numpy(writable=True)
    if (bad := ~(np.abs(values) < LARGEST) & cells.is_not_null().to_numpy()).any():
        raise fail(bad, "is not a usable number" + f". {advice}" * bool(advice))
    return values
