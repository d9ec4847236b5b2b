"""Read a user's relationship matrix or its inverse."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl
import scipy.sparse as sp

from breedreml._config.schema import MatrixFile, TableFile
from breedreml._config.text import opened
from breedreml._io.grid import Grid, Rows, cleaned, require_width, with_first
from breedreml._io.ids import positions, read_ids, require_distinct, require_known
from breedreml._io.numbers import to_numbers
from breedreml._io.table import first_full_row, read_table
from breedreml._linalg.dense import mirrored
from breedreml._runtime.allocation import require_memory
from breedreml._runtime.arrays import Array, Sparse
from breedreml._runtime.errors import InputError, count
from breedreml._runtime.log import log

SYMMETRY_TOLERANCE = 1e-5
# The name of the third column in the triplets that we write.
SAVED_COLUMN = {False: "relationship", True: "inverse"}


@dataclass(frozen=True)
class MatrixData:
    ids: pl.Series
    matrix: Array | Sparse
    is_inverse: bool


def _room_for(size: int, path: Path) -> None:
    require_memory(24.0 * size**2, f"The matrix of order {size:,} in {path}", "give a sparse inverse")


def _gcta_ids(path: Path) -> pl.Series:
    table = read_table(TableFile(file=path.with_suffix(".id")), lambda rows: None)
    ids = table.raw(table.names[-1])
    require_distinct(ids, table.name, table.lines)
    return ids


def _read_gcta(path: Path, ids: pl.Series) -> Array:
    _room_for(size := len(ids), path)
    with opened(path) as file:
        content = file.read()
    if len(content) != 2 * size * (size + 1):
        raise InputError(
            f"{path}: it has {len(content):,} bytes, but {count(size, 'ID')} need {2 * size * (size + 1):,}."
        )
    values = np.frombuffer(content, "<f4")
    if not np.isfinite(values).all():
        raise InputError(f"{path}: it holds NaN or infinite values.")
    matrix = np.zeros((size, size))
    matrix[np.tri(size, dtype=bool)] = values
    return mirrored(matrix, from_lower=True)


def _values(grid: Grid, rows: Rows, skip: int) -> Array:
    cells = rows.cells.list.slice(skip).explode().str.strip_chars()
    width = len(cells) // max(len(rows), 1)
    has_commas = bool(cells.str.contains(",", literal=True).any())
    return to_numbers(
        cells,
        lambda index: f"{grid.name}, line {rows.lines[index // width]}",
        commas_elsewhere=lambda: has_commas,
        advice="A row needs its IDs first, and then only numbers",
    )


def _read_square(grid: Grid, header: Rows, body: Iterator[Rows], width: int) -> tuple[pl.Series, Array]:
    names, blocks, row_ids, lines = header.row(0), [], [], []
    _room_for(width, grid.spec.file)
    for rows in body:
        rows = require_width(grid, rows, width, "the first row")
        row_ids.append(cleaned(rows.cells.list.first()))
        lines.append(rows.lines)
        blocks.append(_values(grid, rows, 1))
    ids = pl.concat(row_ids)
    if len(ids) != width - 1:
        raise InputError(
            f"{grid.name}: {count(len(ids), 'row')} and {count(width - 1, 'column')} of values. "
            "A square table has IDs in its header and first column."
        )
    require_distinct(ids, grid.name, np.concatenate(lines))
    columns = pl.Series(names[1:width] if len(names) >= width else names)
    require_distinct(columns, grid.name, header.lines.repeat(len(columns)))
    matrix = np.concatenate(blocks).reshape(len(ids), -1)[
        :, require_known(ids, columns, grid.name, "the IDs of the header")
    ]
    gap = np.abs(matrix - matrix.T)
    if gap.max() > SYMMETRY_TOLERANCE * np.abs(matrix.diagonal()).max():
        row, column = map(int, np.unravel_index(gap.argmax(), gap.shape))
        raise InputError(
            f"{grid.name}, line {np.concatenate(lines)[row]}: the matrix is not symmetric: "
            f"{ids[row]} with {ids[column]} is "
            f"{matrix[row, column]:g} one way and {matrix[column, row]:g} the other."
        )
    return ids, np.ascontiguousarray((matrix + matrix.T) / 2)


def _read_triplets(
    grid: Grid, body: Iterator[Rows], width: int, listed: pl.Series | None
) -> tuple[pl.Series, Array | Sparse]:
    parts = []
    for rows in (require_width(grid, rows, width, "the first row") for rows in body):
        ends = {
            name: cleaned(rows.cells.list.get(index)).cast(pl.Categorical)
            for index, name in enumerate(("row", "column"))
        }
        parts.append(pl.DataFrame({**ends, "value": _values(grid, rows, width - 1), "line": rows.lines}))
    table = pl.concat(parts)
    known = pl.concat([table["row"], table["column"]]).unique(maintain_order=True)
    ids, number = known.cast(pl.String), np.arange(len(known))
    if listed is not None:
        number = ids.cast(pl.Int64, strict=False).fill_null(0).to_numpy() - 1
        if len(bad := np.flatnonzero((number < 0) | (number >= len(listed)))):
            line = table.filter((pl.col("row") == ids[int(bad[0])]) | (pl.col("column") == ids[int(bad[0])]))["line"][0]
            raise InputError(
                f"{grid.name}, line {line}: '{ids[int(bad[0])]}' is not a row number from 1 to {len(listed):,}, "
                "the number of IDs listed."
            )
        ids = listed
    first, second = (number[positions(table[name], known)] for name in ("row", "column"))
    keys = np.maximum(first, second) * len(ids) + np.minimum(first, second)
    values = table["value"].to_numpy()
    distinct, kept, which = np.unique(keys, return_index=True, return_inverse=True)
    if len(clash := np.flatnonzero(np.abs(values - values[kept][which]) > SYMMETRY_TOLERANCE * np.abs(values).max())):
        lines = table["line"].to_numpy()
        raise InputError(
            f"{grid.name}, lines {lines[kept[which[clash[0]]]]} and {lines[clash[0]]}: "
            "two different values for one pair, so the matrix is not symmetric."
        )
    lower = sp.csr_array((values[kept], np.divmod(distinct, len(ids))), shape=(len(ids),) * 2)
    if len(absent := np.flatnonzero(lower.diagonal() == 0)):
        raise InputError(
            f"{grid.name}: {count(len(absent), 'diagonal element')} missing or zero, "
            f"such as that of '{ids[int(absent[0])]}'."
        )
    if lower.nnz < 0.1 * len(ids) ** 2:
        return ids, lower + sp.tril(lower, -1).T
    return ids, mirrored(lower.toarray(), from_lower=True)


def _first_matrix_row(top: list[list[str]]) -> int:
    if top[0][0].startswith("!"):  # ASReml's qualifiers
        return 1
    lacks_corner = len(top[0]) == len(top[-1]) - 1 > 2  # as R writes a matrix
    return 0 if lacks_corner else first_full_row(top)


def _read_text(spec: MatrixFile, listed: pl.Series | None) -> tuple[pl.Series, Array | Sparse, bool | None]:
    grid = Grid(TableFile(file=spec.file))
    first, pieces = with_first(grid)
    top = [first.row(index) for index in range(min(len(first), 6))]
    start = _first_matrix_row(top)
    if start >= len(top):
        raise InputError(f"{grid.name}: the file holds no matrix.")
    width = len(top[-1]) - (len(top[-1]) > 1 and not top[-1][-1])
    two_by_two = (
        width == 3 and len(first) == start + 3 and sorted(top[start][1:]) == sorted(row[0] for row in top[start + 1 :])
    )
    is_square = listed is None and (width > 3 or two_by_two)
    has_header = is_square or not re.search(r"\d", top[start][min(width, len(top[start])) - 1])
    if (not is_square and width != 3 and not (width == 4 and ".grm" in spec.file.suffixes)) or (
        len(first) <= start + has_header and not is_square
    ):
        raise InputError(
            f"{grid.name}, line {first.lines[start]}: expected a square table with IDs, or lines of row, "
            "column and value."
        )
    body = (rows[start + has_header :] if rows is first else rows for rows in pieces)
    if is_square:
        return *_read_square(grid, first[start : start + 1], body, width), None
    stated = next((inverse for inverse, name in SAVED_COLUMN.items() if has_header and top[start][-1] == name), None)
    return *_read_triplets(grid, body, width, listed), stated


def read_matrix(spec: MatrixFile) -> MatrixData:
    suffixes = [suffix.lower() for suffix in spec.file.suffixes]
    is_gcta = suffixes[-2:] == [".grm", ".bin"] or (suffixes[-2:] == [".grm", ".gz"] and not spec.ids)
    listed = read_ids(spec.ids) if spec.ids else None
    if listed is None and is_gcta:
        listed = _gcta_ids(spec.file)
    if listed is None and {".giv", ".grm"} & set(suffixes):
        raise InputError(
            f"{spec.file}: it holds row numbers and not IDs. Give the list of IDs, in that order, with the key 'ids'."
        )
    stated: bool | None = None
    if listed is not None and suffixes[-1:] == [".bin"]:
        ids, matrix = listed, _read_gcta(spec.file, listed)
    else:
        ids, matrix, stated = _read_text(spec, listed)
    stated = True if ".giv" in suffixes else stated
    if stated is not None and spec.inverse is not None and stated != spec.inverse:
        raise InputError(
            f"{spec.file}: its name or header says that it is {'an' if stated else 'no'} inverse, "
            f"but 'inverse' is {str(spec.inverse).lower()}."
        )
    is_inverse = bool(stated or spec.inverse)
    log.info(f"Read {spec.file}: {'the inverse of ' * is_inverse}a relationship matrix of order {len(ids):,}")
    return MatrixData(ids, matrix, is_inverse)
