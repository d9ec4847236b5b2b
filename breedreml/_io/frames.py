"""Tables that are not text, as text: data frames, Parquet files and workbooks."""

from typing import Any

import numpy as np
import polars as pl

from breedreml._config.schema import TableFile
from breedreml._config.text import opened
from breedreml._runtime.errors import InputError, suggestion
from breedreml._runtime.log import log

WORKBOOK = "a workbook"
FILE_KINDS = {b"PK\x03\x04": WORKBOOK, b"\xd0\xcf\x11\xe0": WORKBOOK, b"PAR1": "Parquet"}  # by their first bytes


def frame_as_text(frame: Any, name: str) -> pl.DataFrame:
    """A polars or pandas table with every value as text. Whole numbers lose their '.0', as IDs must."""
    if not isinstance(frame, pl.DataFrame):
        if not hasattr(frame, "iloc"):
            raise InputError(f"{name}: expected a pandas or polars DataFrame, but got {type(frame).__name__}.")
        if frame.columns.has_duplicates:
            raise InputError(f"{name}: the column '{frame.columns[frame.columns.duplicated()][0]}' appears twice.")
        frame = pl.DataFrame({str(label): _from_pandas(frame[label]) for label in frame.columns})
    columns = []
    for column in frame:
        if column.dtype.is_nested() or column.dtype in (pl.Object, pl.Binary, pl.Duration):
            column = pl.Series(column.name, [f"<{column.dtype}>"]).new_from_index(0, len(column))
        text = column.cast(pl.String).fill_null("")
        columns.append(text.str.strip_suffix(".0") if column.dtype.is_float() else text.str.normalize("NFC"))
    return pl.DataFrame(columns)


def _from_pandas(column: Any) -> pl.Series:
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iuf":
        return pl.Series(column.to_numpy(), nan_to_null=True)
    return pl.Series(column.astype(str).where(column.notna(), "").tolist(), dtype=pl.String)


def _sheet(spec: TableFile, content: bytes) -> pl.DataFrame:
    import fastexcel

    book = fastexcel.read_excel(content)
    sheet = spec.sheet or book.sheet_names[0]
    if sheet not in book.sheet_names:
        raise InputError(f"{spec.file}: there is no sheet '{sheet}'. {suggestion(sheet, book.sheet_names)}")
    if not spec.sheet and len(book.sheet_names) > 1:
        log.warning(
            f"{spec.file} has {len(book.sheet_names)} sheets. The first, '{sheet}', was read; "
            "the key 'sheet' picks another."
        )
    kinds: tuple[Any, Any] = "string", "float"
    texts, numbers = (pl.DataFrame(book.load_sheet(sheet, header_row=None, skip_rows=0, dtypes=kind)) for kind in kinds)
    columns = []
    # The reader rounds numbers as it turns them into text, so those are taken from the second reading.
    for text, number, exact in zip(texts, numbers, frame_as_text(numbers, str(spec.file)), strict=True):
        rounded = (text.cast(pl.Float64, strict=False) != number).fill_null(False)
        columns.append(exact.zip_with(rounded, text.fill_null("")))
    return frame_as_text(pl.DataFrame(columns), str(spec.file))


def read_frame(spec: TableFile, kind: str) -> pl.DataFrame:
    """A file of one of the `FILE_KINDS`."""
    with opened(spec.file) as file:
        content = file.read()
    try:
        return _sheet(spec, content) if kind == WORKBOOK else frame_as_text(pl.read_parquet(content), str(spec.file))
    except (InputError, MemoryError):
        raise
    except (Exception, pl.exceptions.PanicException) as error:
        cause = str(error).splitlines()[0]
        raise InputError(f"{spec.file}: it begins like {kind}, but cannot be read: {cause}") from None
