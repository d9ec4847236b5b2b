"""Find the header and the columns of a pedigree file."""

import re
from dataclasses import dataclass
from typing import Any

from breedreml._config.schema import PedigreeFile
from breedreml._io.ids import ID_NAMES
from breedreml._io.numbers import MISSING
from breedreml._io.table import Table, first_full_row, plain, read_table
from breedreml._runtime.errors import InputError, count


def _with_suffixes(*names: str) -> tuple[str, ...]:
    return tuple(form for name in names for form in (name, f"{name}id", f"id{name}", f"{name}no"))


SIRE_NAMES = _with_suffixes("sire", "father", "dad", "pat", "vater", "pere", "père", "padre", "bull", "ram", "boar")
DAM_NAMES = _with_suffixes("dam", "mother", "mum", "mom", "mat", "mutter", "mere", "mère", "madre")
GRANDSIRE_NAMES = _with_suffixes("mgs", "maternalgrandsire", "grandsire", "damsire")
SEX_NAMES = ("sex", "gender")
YEAR_NAMES = ("birthyear", "year", "yob", "born", "byear", "yearofbirth", "birthdate", "dob", "dateofbirth")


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
        *SIRE_NAMES,
        *DAM_NAMES,
        *GRANDSIRE_NAMES,
        *(plain(name) for name in (spec.id, spec.sire, spec.dam) if name),
    }
    scores = [len(known & set(map(plain, row))) for row in rows]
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


def read_pedigree_table(spec: PedigreeFile, frame: Any = None) -> tuple[Table, PedigreeColumns]:
    table = read_table(spec, lambda rows: _find_header(spec, rows), frame)
    grandsire = spec.maternal_grandsire or (
        None if spec.dam or table.first_of(DAM_NAMES) else table.first_of(GRANDSIRE_NAMES)
    )
    found = [
        spec.id or table.first_of(ID_NAMES),
        spec.sire or table.first_of(SIRE_NAMES),
        grandsire or spec.dam or table.first_of(DAM_NAMES),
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
    if unsuited := [name for name in (sire, dam) if name not in found and plain(name) in (*SEX_NAMES, *YEAR_NAMES)]:
        raise InputError(
            f"{table.name}: no column is named like a parent, and '{unsuited[0]}' is not one. "
            "Name them with the keys 'sire' and 'dam'."
        )
    sex, year = spec.sex or table.first_of(SEX_NAMES), spec.birth_year or table.first_of(YEAR_NAMES)
    return table, PedigreeColumns(animal, sire, dam, grandsire is not None, sex, year)
