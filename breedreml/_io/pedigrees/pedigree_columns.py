"""Find the header and the columns of a pedigree file."""

import re
from typing import Any

import numpy as np
import polars as pl

from breedreml._config.schema import PedigreeFile
from breedreml._io.tables.column_names import PARENT_NAMES, SEX_NAMES, YEAR_NAMES, parent_in, parents_mentioned, plain
from breedreml._io.tables.grid import cleaned
from breedreml._io.tables.headers import first_full_row
from breedreml._io.tables.ids import ID_NAMES, require_distinct
from breedreml._io.tables.numbers import MISSING
from breedreml._io.tables.row_names import ROW_NAMES
from breedreml._io.tables.table import Table, read_table
from breedreml._runtime.errors import InputError, count
from breedreml._runtime.frozen import frozen
from breedreml._runtime.log import log

SAMPLED_PARENTS = 1_000
CLONE_NAMES = ("cloneof", "clonedfrom", "identicalto", "identicaltwin", "identicaltwinof", "mztwin")


@frozen
class PedigreeColumns:
    """The name of the file's column for each role."""

    id: str
    sire: str
    dam: str
    dam_is_grandsire: bool
    sex: str | None
    birth_year: str | None


def _has_digit(cell: str) -> bool:
    return bool(re.search(r"\d", cell))


def _shape(cell: str) -> str:
    """The pattern of an ID, so that UK123 and UK45 are alike."""
    return re.sub(r"\d+", "9", cell)


def _looks_like_header(spec: PedigreeFile, row: list[str], later_rows: list[list[str]]) -> bool:
    """Judge a first row that has no known column name, by whether its cells are like the IDs below it."""
    cells = row[:3]
    ids = {cell for later in later_rows for cell in later[:3]} - {*MISSING, "0"}
    for cell in cells:
        if cell in ids or cell in MISSING or re.fullmatch(r"[-\d.]+", cell):
            return False
    if not any(map(_has_digit, cells)) and all(map(_has_digit, ids)):
        return True
    if set(map(_shape, cells)) & set(map(_shape, ids)):
        return False
    raise InputError(
        f"{spec.file}: cannot tell whether the first row ({', '.join(cells)}) is a header or three animals. "
        "Name the columns id, sire and dam, or give pedigree.header: true or false."
    )


def _find_header(spec: PedigreeFile, rows: list[list[str]]) -> int | None:
    """The index of the header among the first rows; None if there is no header."""
    if spec.header is False:
        return None
    if ".fam" in spec.file.suffixes and re.fullmatch(r"-?\d", "".join(rows[0][4:5])):  # a sex, and no name
        return None
    given_names = [plain(name) for name in (spec.id, spec.sire, spec.dam) if name]
    known_names = {*ID_NAMES, *given_names}

    def names_recognized(row: list[str]) -> int:
        return sum(1 for name in set(map(plain, row)) if name in known_names or parent_in(name))

    scores = [names_recognized(row) for row in rows]
    start = first_full_row(rows)
    if max(scores) > 1:
        best = [index for index, score in enumerate(scores) if score == max(scores)]
        start = next((index for index in best if not rows[index][0].startswith("#")), best[0])
        if rows[start][0].startswith("#") and scores[first_full_row(rows)] > 1:  # a comment above the header
            start = first_full_row(rows)
    if spec.header or scores[start] > 0 or _looks_like_header(spec, rows[start], rows[start + 1 :]):
        return start
    return None


def _parent_column(table: Table, role: str) -> str | None:
    """The column with a usual name for this parent, or else one with a rarer name, such as 'Sire Tag'."""
    if usual := table.first_of(PARENT_NAMES[role]):
        return usual
    return next((name for name in table.names if parent_in(name) == role), None)


def _grandsire_column(table: Table, spec: PedigreeFile) -> str | None:
    """The maternal grandsire's column, if it takes the place of the dam's."""
    if spec.maternal_grandsire:
        return spec.maternal_grandsire
    if spec.dam or table.first_of(PARENT_NAMES["dam"]):
        return None
    return table.first_of(PARENT_NAMES["grandsire"])


def _require_animal_column(table: Table, animal: str, parents: tuple[str, str]) -> None:
    """Refuse a guessed column, such as one of row numbers, if the parents are in another."""
    used = {table.find(name) for name in (animal, *parents)}
    others = [index for index in range(len(table.names)) if index not in used]
    if not others:
        return
    sample = table.subset(np.arange(0, len(table), len(table) // SAMPLED_PARENTS + 1))
    sires_and_dams = [sample.text(name, ["0"]).drop_nulls().unique() for name in parents]

    def holds_parents(ids: pl.Series) -> list[bool]:
        """Whether most of the sires are among these IDs, and whether most of the dams are."""
        return [ids.filter(ids.is_in(side.implode())).n_unique() > len(side) / 2 for side in sires_and_dams]

    if any(holds_parents(table.raw(animal))):
        return
    for index in others:
        ids = cleaned(table.columns[index])
        steps = ids.cast(pl.Int64, strict=False).diff()
        counts_rows = (steps == 1).sum() == len(ids) - 1
        if all(holds_parents(ids)) and ids.is_unique().all() and not counts_rows:
            raise InputError(
                f"{table.name}: the column '{animal}' would be taken for the animal, but the parents are in "
                f"'{table.names[index]}'. Name the right one with the key 'id'."
            )


def _is_plink_fam(table: Table, spec: PedigreeFile) -> bool:
    """Whether the columns are family, animal, sire, dam, sex and phenotype, without a header."""
    if table.has_header or spec.columns or spec.id or spec.sire or spec.dam or len(table.names) not in (5, 6):
        return False
    if ".fam" in spec.file.suffixes:
        return True
    if not table.raw("5").is_in(["0", "1", "2", "-9"]).all():
        return False
    # A column of sires would have repeats or unknowns, and would not hold the dams.
    animals = table.text("2", ["0"])
    dams = table.text("4", ["0"]).drop_nulls()
    if animals.has_nulls() or not animals.is_unique().all():
        return False
    sires = table.text("3", ["0"]).drop_nulls()
    return bool(pl.concat([sires, dams]).is_in(animals.implode()).any()) or not (len(sires) or len(dams))


def _plink_columns(table: Table) -> PedigreeColumns:
    log.info("  PLINK's .fam layout: the first column, the family, is not used")
    require_distinct(table.raw("2"), table.name, table.lines, "ID (without its family)")
    return PedigreeColumns("2", "3", "4", dam_is_grandsire=False, sex="5", birth_year=None)


def _spare_columns(table: Table, found: list[str | None]) -> list[str]:
    """The columns that may fill the roles not yet `found`. R's row names serve only if there are too few others."""
    taken = [table.find(name) for name in found if name]
    spare = [name for index, name in enumerate(table.names) if index not in taken and name]
    if ROW_NAMES not in spare:
        return spare
    others = [name for name in spare if name != ROW_NAMES and plain(name) not in (*SEX_NAMES, *YEAR_NAMES)]
    return others if len(others) >= found.count(None) else spare


def read_pedigree_table(spec: PedigreeFile, frame: Any = None) -> tuple[Table, PedigreeColumns]:
    """Read the table and find its columns: by the user's keys, then by their names, and then by their order."""
    table = read_table(spec, lambda rows: _find_header(spec, rows), frame)
    if not spec.clone_of and (unused := table.first_of(CLONE_NAMES)) and table.text(unused, ["0"]).count():
        log.warning(
            f"{table.name}: the column '{unused}' is not used, so no animals are taken as clones or identical twins. "
            f"To use it, give 'pedigree.clone_of: {unused}'."
        )
    if _is_plink_fam(table, spec):
        return table, _plink_columns(table)
    grandsire = _grandsire_column(table, spec)
    found = [
        spec.id or table.first_of(ID_NAMES),
        spec.sire or _parent_column(table, "sire"),
        grandsire or spec.dam or _parent_column(table, "dam"),
    ]
    spare = _spare_columns(table, [*found, spec.clone_of] if spec.clone_of else found)
    if len(spare) < found.count(None):
        raise InputError(
            f"{table.where(0)}: {count(len(table.names), 'column')}, but a pedigree needs three: animal, sire and dam."
        )
    animal, sire, dam = (name or spare.pop(0) for name in found)
    if len({table.find(name) for name in (animal, sire, dam)}) < 3:
        raise InputError(
            f"{table.name}: the animal, sire and dam must be three different columns, but are '{animal}', "
            f"'{sire}' and '{dam}'."
        )
    if spec.clone_of and table.find(spec.clone_of) in {table.find(name) for name in (animal, sire, dam)}:
        raise InputError(f"{table.name}: pedigree.clone_of needs a column of its own, and '{spec.clone_of}' is in use.")
    if animal not in found and plain(animal) in (*SEX_NAMES, *YEAR_NAMES):
        raise InputError(
            f"{table.name}: no column is named like the animal, and '{animal}', in its place, is not one. "
            "Name the column with the key 'id'."
        )
    for role, name in (("sire", sire), ("dam", dam)):
        is_guessed = name not in found
        names_another_parent = bool(parents_mentioned(name) - {role})
        if is_guessed and (names_another_parent or plain(name) in (*SEX_NAMES, *YEAR_NAMES)):
            raise InputError(
                f"{table.name}: no column is named like the {role}, and '{name}', in its place, is not one. "
                "Name the columns with the keys 'sire' and 'dam', or 'maternal_grandsire'."
            )
    if not spec.id:
        _require_animal_column(table, animal, (sire, dam))
    sex = spec.sex or table.first_of(SEX_NAMES)
    year = spec.birth_year or table.first_of(YEAR_NAMES)
    return table, PedigreeColumns(animal, sire, dam, grandsire is not None, sex, year)
