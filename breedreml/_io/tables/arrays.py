"""Genotypes and matrices in memory, seen alike whatever holds them: an ID for each row, and the cells in blocks."""

from collections.abc import Callable
from typing import Any

import numpy as np
import polars as pl
import scipy.sparse as sp

from breedreml._io.tables.column_names import plain
from breedreml._io.tables.frames import frame_as_text
from breedreml._io.tables.grid import cleaned
from breedreml._io.tables.ids import ID_NAMES, require_distinct
from breedreml._runtime.arrays import Array
from breedreml._runtime.errors import InputError, count
from breedreml._runtime.frozen import frozen

NUMBER_KINDS = "biuf"
NOTHING_AS_TEXT = ["None", "nan", "<NA>"]  # how numpy writes the missing values of Python, itself and pandas


@frozen
class LabelledRows:
    name: str  # for messages
    ids: pl.Series
    lines: Array  # a frame's header is line 1, and so is an array's first row
    headings: list[str]  # of the columns after the IDs; none for a bare array
    width: int
    block: Callable[[slice], Array]  # some rows, as numbers with NaN for missing, or else as objects; not to be changed
    corner: str = ""  # the heading over the IDs

    @property
    def has_numbered_columns(self) -> bool:
        """As pandas numbers those of an array, which names nothing."""
        return self.headings == [str(number) for number in range(self.width)]


def is_frame(value: Any) -> bool:
    return isinstance(value, pl.DataFrame) or (hasattr(value, "iloc") and hasattr(value, "columns"))


def as_text(values: Array) -> pl.Series:
    """Every cell, row after row, as a file would hold it."""
    flat = values.ravel()
    if flat.dtype.kind in NUMBER_KINDS:
        column = pl.Series(flat.astype(float) if flat.dtype.kind in "bf" else flat, nan_to_null=True)
    else:
        column = pl.Series(flat.astype(str)).replace(NOTHING_AS_TEXT, "")
    return cleaned(frame_as_text(column.to_frame(), "").to_series())


def _checked_ids(values: Array, name: str, lines: Array) -> pl.Series:
    ids = as_text(values)
    if len(empty := (ids == "").arg_true()):
        raise InputError(f"{name}, line {lines[empty[0]]}: the ID is missing.")
    require_distinct(ids, name, lines)
    return ids


def _could_be_values(column: Array) -> bool:
    """Dosages and relationships repeat, or are small or broken numbers. IDs are not."""
    cells = as_text(column)
    numbers = cells.cast(pl.Float64, strict=False).to_numpy()
    are_small_or_broken = (np.abs(numbers) <= 2).all() or (numbers % 1 > 0).any()
    return bool(are_small_or_broken or cells.n_unique() <= len(cells) / 2)


def _has_ids_in_index(frame: Any, name: str) -> bool:
    """Whether the IDs are a pandas frame's index, and not its first column. An index of row numbers holds none."""
    if plain(str(frame.columns[0])) in ID_NAMES:
        return False
    is_polars = isinstance(frame, pl.DataFrame)
    if not is_polars and (frame.index.name is not None or frame.index.dtype.kind not in "iu"):
        return True
    first_column = frame.to_series() if is_polars else frame.iloc[:, 0]
    if not _could_be_values(first_column.to_numpy()):
        return False
    if is_polars or frame.index[0] == 0:
        raise InputError(
            f"{name}: its first column, '{frame.columns[0]}', holds no IDs. Put them first in a column named 'id', "
            "or in a named pandas index, or give (ids, array)."
        )
    return True


def _polars_block(values: pl.DataFrame) -> Callable[[slice], Array]:
    is_numeric = all(kind.is_numeric() or kind in (pl.Boolean, pl.Null) for kind in values.dtypes)
    return lambda rows: values[rows].cast(pl.Float64 if is_numeric else pl.String).to_numpy()


def _pandas_block(values: Any) -> Callable[[slice], Array]:
    is_numeric = all(kind.kind in NUMBER_KINDS for kind in values.dtypes)
    return lambda rows: values.iloc[rows].astype(float if is_numeric else object).to_numpy()


def _of_frame(frame: Any, name: str) -> LabelledRows:
    if 0 in frame.shape:
        raise InputError(f"{name}: the table is empty.")
    corner = frame.columns[0]
    if _has_ids_in_index(frame, name):
        ids, values, corner = frame.index, frame, frame.index.name or ""
    elif isinstance(frame, pl.DataFrame):
        ids, values = frame.to_series(), frame[:, 1:]
    else:
        ids, values = frame.iloc[:, 0], frame.iloc[:, 1:]
    block = _polars_block(values) if isinstance(values, pl.DataFrame) else _pandas_block(values)
    lines = np.arange(len(frame)) + 2
    headings = as_text(np.array(list(values.columns), object)).to_list()
    checked = _checked_ids(ids.to_numpy(), name, lines)
    return LabelledRows(name, checked, lines, headings, len(headings), block, str(corner))


def _of_array(ids: Any, values: Any, name: str) -> LabelledRows:
    try:
        values = sp.csr_array(values) if sp.issparse(values) else np.asanyarray(values)
        labels = np.asarray(ids)
    except ValueError:
        raise InputError(f"{name}: the rows differ in length.") from None
    if labels.ndim != 1 or values.ndim != 2 or 0 in values.shape:
        raise InputError(f"{name}: expected (ids, array), with a list of IDs and then an array of two dimensions.")
    rows, width = values.shape
    if rows != len(labels):
        advice = " It needs a row for each animal, so transpose it." if width == len(labels) else ""
        raise InputError(f"{name}: {count(rows, 'row')}, but {count(len(labels), 'ID')}.{advice}")

    def block(some_rows: slice) -> Array:
        part = values[some_rows]
        if np.ma.isMaskedArray(part):
            return np.where(part.mask, np.nan if part.dtype.kind in NUMBER_KINDS else "", part.data)
        return np.asarray(part.toarray() if sp.issparse(part) else part)

    lines = np.arange(rows) + 1
    return LabelledRows(name, _checked_ids(labels, name, lines), lines, [], width, block)


def labelled_rows(given: Any, name: str) -> LabelledRows:
    """From a pandas or polars frame, or a pair of IDs and a numpy or scipy array."""
    if is_frame(given):
        return _of_frame(given, name)
    if not isinstance(given, tuple | list) or len(given) != 2:
        raise InputError(
            f"{name}: expected a pandas or polars DataFrame with the IDs, or a pair (ids, array), "
            f"but got {type(given).__name__}."
        )
    ids, values = given
    if is_frame(values):
        raise InputError(f"{name}: give a DataFrame alone, with its IDs in it. The pair (ids, array) is for arrays.")
    return _of_array(ids, values, name)
