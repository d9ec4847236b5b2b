"""Find the header and the columns of a pedigree file."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from breedreml._config.schema import PedigreeFile
from breedreml._io.column_names import PARENT_NAMES, SEX_NAMES, YEAR_NAMES, parent_in, parents_mentioned
from breedreml._io.grid import cleaned
from breedreml._io.ids import ID_NAMES
from breedreml._io.numbers import MISSING
from breedreml._io.table import Table, first_full_row, plain, read_table
from breedreml._runtime.errors import InputError, count

SAMPLED_PARENTS = 1_000


@dataclass(frozen=True)
class PedigreeColumns:
    id: str
    sire: str
    dam: str
    dam_is_grandsire: bool
    sex: str | None
    birth_year: str | None


def _find_header(spec: PedigreeFile, rows: list[list[str]]) -> int | None:
    if spec.header is False:
        return None
    known = {
        *ID_NAMES,
        *(plain(name) for name in (spec.id, spec.sire, spec.dam) if name),
    }
    scores = [sum(bool(name in known or parent_in(name)) for name in set(map(plain, row))) for row in rows]
    start = scores.index(max(scores)) if max(scores) > 1 else first_full_row(rows)
    if spec.header or scores[start]:
        return start
    first = rows[start][:3]
    others = {cell for row in rows[start + 1 :] for cell in row[:3]} - {*MISSING, "0"}
    if any(cell in others or cell in MISSING or re.fullmatch(r"[-\d.]+", cell) for cell in first):
        return None
    worded = not any(re.search(r"\d", cell) for cell in first)
    if worded and all(re.search(r"\d", cell) for cell in others):
        return start
    shapes = {re.sub(r"\d+", "9", cell) for cell in others}
    if any(re.sub(r"\d+", "9", cell) in shapes for cell in first):
        return None
    raise InputError(
        f"{spec.file}: cannot tell whether the first row ({', '.join(first)}) is a header or three animals. "
        "Name the columns id, sire and dam, or give pedigree.header: true or false."
    )


def _parent_column(table: Table, role: str) -> str | None:
    return table.first_of(PARENT_NAMES[role]) or next((name for name in table.names if parent_in(name) == role), None)


def _require_animal_column(table: Table, animal: str, parents: tuple[str, str]) -> None:
    """Refuse a guessed column, such as one of row numbers, if the parents are in another."""
    used = {table.find(name) for name in (animal, *parents)}
    if not (others := [index for index in range(len(table.names)) if index not in used]):
        return
    sample = table.subset(np.arange(0, len(table), len(table) // SAMPLED_PARENTS + 1))
    named = [sample.text(name, ["0"]).drop_nulls().unique() for name in parents]

    def holds_parents(ids: pl.Series) -> list[bool]:
        return [ids.filter(ids.is_in(own.implode())).n_unique() > len(own) / 2 for own in named]

    if any(holds_parents(table.raw(animal))):
        return
    for index in others:
        ids = cleaned(table.columns[index])
        counts_rows = (ids.cast(pl.Int64, strict=False).diff() == 1).sum() == len(ids) - 1
        if all(holds_parents(ids)) and ids.is_unique().all() and not counts_rows:
            raise InputError(
                f"{table.name}: the column '{animal}' would be taken for the animal, but the parents are in "
                f"'{table.names[index]}'. Name the right one with the key 'id'."
            )


def read_pedigree_table(spec: PedigreeFile, frame: Any = None) -> tuple[Table, PedigreeColumns]:
    table = read_table(spec, lambda rows: _find_header(spec, rows), frame)
    grandsire = spec.maternal_grandsire or (
        None if spec.dam or table.first_of(PARENT_NAMES["dam"]) else table.first_of(PARENT_NAMES["grandsire"])
    )
    found = [
        spec.id or table.first_of(ID_NAMES),
        spec.sire or _parent_column(table, "sire"),
        grandsire or spec.dam or _parent_column(table, "dam"),
    ]
    taken = [table.find(name) for name in found if name]
    spare = [name for index, name in enumerate(table.names) if index not in taken and name]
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
    for role, name in (("sire", sire), ("dam", dam)):
        mentioned = parents_mentioned(name)
        if name not in found and (plain(name) in (*SEX_NAMES, *YEAR_NAMES) or mentioned - {role}):
            raise InputError(
                f"{table.name}: no column is named like the {role}, and '{name}', in its place, is not one. "
                "Name the columns with the keys 'sire' and 'dam', or 'maternal_grandsire'."
            )
    if not spec.id:
        _require_animal_column(table, animal, (sire, dam))
    sex, year = spec.sex or table.first_of(SEX_NAMES), spec.birth_year or table.first_of(YEAR_NAMES)
    return table, PedigreeColumns(animal, sire, dam, grandsire is not None, sex, year)
