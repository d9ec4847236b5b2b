"""Read genotypes with a line for each animal: PLINK's .raw, BLUPF90's SNP text, and tables of dosages."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import polars as pl

from breedreml._config.schema import TableFile
from breedreml._io.column_names import SEX_NAMES
from breedreml._io.genotype_data import GenotypeData, marker_table
from breedreml._io.grid import Grid, Rows, cleaned, require_width, with_first
from breedreml._io.ids import positions, require_distinct
from breedreml._io.numbers import MISSING, to_numbers
from breedreml._io.table import first_full_row, plain
from breedreml._relationships.genotypes import Genotypes, encode
from breedreml._runtime.arrays import Array
from breedreml._runtime.errors import InputError
from breedreml._runtime.log import log

NOT_MARKERS = {*SEX_NAMES, "phenotype", "pheno", "status", "group", "herd", "breed", "line", "batch", "callrate"}
WIDEST_TITLE = 20  # cells; a wider line above the genotypes is a header


def _snp_text_dosages(grid: Grid, rows: Rows, length: int, fractional: bool) -> Array:
    strings = rows.cells.list.get(1).str.strip_chars()
    if len(bad := (strings.str.len_bytes() != length).arg_true()):
        raise InputError(
            f"{grid.name}, line {rows.lines[bad[0]]}: a ragged line, "
            f"with {len(strings[bad[0]]):,} genotype characters where the first has {length:,}."
        )
    if len(bad := (~strings.str.contains(r"^([0-2]\.[0-9]{2})+$" if fractional else "^[0125]+$")).arg_true()):
        raise InputError(
            f"{grid.name}, line {rows.lines[bad[0]]}: genotypes must be 0, 1, 2 or 5 (missing), "
            "or dosages such as 0.50."
        )
    characters = np.frombuffer(strings.str.join("").item().encode(), np.uint8)
    digits = characters.reshape(len(rows), length) - np.float32(ord("0"))
    if fractional:
        return digits[:, ::4] + digits[:, 2::4] / 10 + digits[:, 3::4] / 100
    return np.where(digits == 5, np.nan, digits)


def _table_dosages(grid: Grid, rows: Rows, leading: int, names: list[str]) -> Array:
    cells = rows.cells.list.slice(leading).explode().str.strip_chars()
    distinct = cells.unique(maintain_order=True)
    which = positions(cells, distinct)

    def place(index: int) -> str:
        row, column = divmod(int(np.argmax(which == index)), len(names))
        return f"{grid.name}, line {rows.lines[row]}, marker '{names[column]}'"

    values = to_numbers(
        distinct.set(distinct.is_in(MISSING), None),
        place,
        commas_elsewhere=lambda: bool(distinct.str.contains(",").any()),
        advice="The table needs the ID first and then only markers, with NA for a missing call",
    )
    if len(bad := np.flatnonzero((values < 0) | (values > 2))):
        raise InputError(
            f"{place(int(bad[0]))}: '{distinct[int(bad[0])]}' is not a dosage between 0 and 2. "
            "Write a missing call as NA."
        )
    return values.astype(np.float32)[which].reshape(len(rows), -1)


def _in_fours(blocks: Iterator[Array]) -> Iterator[Genotypes]:
    """Pack rows of animals, holding back a few so that each piece but the last fills whole bytes."""
    held = None
    for block in blocks:
        block = block if held is None else np.vstack([held, block])
        whole, held = np.split(block, [len(block) // 4 * 4])
        if len(whole):
            yield Genotypes(encode(whole.T), len(whole))
    if held is not None and len(held):
        yield Genotypes(encode(held.T), len(held))


def _top_row(path: Path, first: Rows) -> tuple[int, list[str]]:
    """The index and cells of the first row below any titles."""
    start = first_full_row([first.row(index) for index in range(min(len(first), 10))])
    top = first.row(start)
    top = top[:-1] if len(top) > 2 and not top[-1] else top
    if start and len(top) > WIDEST_TITLE and (named := sum(map(bool, first.row(start - 1)))) > WIDEST_TITLE:
        raise InputError(
            f"{path}, line {first.lines[start - 1]}: the header has {named:,} fields, "
            f"but the next line has {len(top):,}."
        )
    return start, top


def _raw_columns(path: Path, names: pl.Series) -> dict[str, pl.Series]:
    """PLINK names a column like snp1_A, or snp1_A(/G)."""
    if names.str.ends_with("_HET").any():
        raise InputError(f"{path}: it has _HET columns from --recode AD. Write it with --recode A.")
    parts = names.str.extract_groups(r"^(.*)_([^_(]*)(?:\(/(.*)\))?$").struct
    return {"marker": parts[0].fill_null(names), "allele": parts[1], "other_allele": parts[2]}


def read_animal_rows(path: Path) -> tuple[GenotypeData, str]:
    """The genotypes, and the name of their format."""
    grid = Grid(TableFile(file=path))
    first, pieces = with_first(grid)
    start, top = _top_row(path, first)
    is_raw = [cell.lstrip("#").upper() for cell in top[:2]] == ["FID", "IID"]
    is_text = len(top) == 2 and bool(re.fullmatch(r"[\d.]{2,}", top[1]))
    has_header = not is_text and not all(cell in MISSING or re.fullmatch(r"[0-2]([.,]\d*)?", cell) for cell in top[1:])
    leading = 6 if is_raw else 1
    if len(top) <= leading:
        raise InputError(
            f"{path}, line {first.lines[start]}: no markers. Expected PLINK .bed or .raw, VCF, BLUPF90 SNP text, "
            "or a table of dosages."
        )
    names = top[leading:] if has_header else [str(number + 1) for number in range(len(top) - leading)]
    if strays := [name for name in names if plain(name) in NOT_MARKERS]:
        log.warning(f"{path}: the column '{strays[0]}' is taken as a marker. If it is none, remove it from the file.")
    ids, lines = [], []

    def blocks() -> Iterator[Array]:
        for rows in pieces:
            if len(rows := rows[start + has_header :] if rows is first else rows):
                rows = require_width(grid, rows, len(top), f"line {first.lines[start]}")
                ids.append(cleaned(rows.cells.list.get(int(is_raw))))
                lines.append(rows.lines)
                yield (
                    _snp_text_dosages(grid, rows, len(top[1]), "." in top[1])
                    if is_text
                    else _table_dosages(grid, rows, leading, names)
                )

    if not (packed := list(_in_fours(blocks()))):
        raise InputError(f"{path}: there is a header but no animals.")
    genotypes = Genotypes.joined(packed, by_animal=True)
    columns = {"marker": pl.Series(names)} if has_header else {}
    require_distinct(pl.concat(ids), str(path), np.concatenate(lines))
    if is_raw:
        columns = _raw_columns(path, columns["marker"])
    data = GenotypeData(str(path), pl.concat(ids), marker_table(genotypes.markers, **columns), genotypes, has_header)
    if is_text:
        return data, "BLUPF90 SNP text"
    return data, "PLINK .raw" if is_raw else "a table of dosages"
