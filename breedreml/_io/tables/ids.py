"""Matching IDs between files, and saying why they fail to match."""

from pathlib import Path

import numpy as np
import polars as pl

from breedreml._io.tables.table import Table, read_list
from breedreml._runtime.arrays import Array
from breedreml._runtime.errors import InputError, count, some

ID_NAMES = (
    "id", "animal", "animalid", "anim", "indiv", "individual", "individualid", "ind", "iid", "progeny", "offspring",
    "self", "calf", "tier", "sample", "ego",
)  # fmt: skip
SPREADSHEET_NUMBER = r"^\d([.,]\d+)?[eE]\+\d+$"


def positions(values: pl.Series, known: pl.Series) -> Array:
    """The index of each value among the `known` ones, which must be distinct; -1 if it is absent or null."""
    wanted = values.alias("id").to_frame()
    numbered = known.alias("id").to_frame().with_row_index()
    found = wanted.join(numbered, on="id", how="left", maintain_order="left")
    return found["index"].cast(pl.Int64).fill_null(-1).to_numpy(writable=True)


def near_misses(strays: pl.Series, known: pl.Series) -> str:
    """Sentences for a message, on unmatched IDs that differ from a known one only in how they are written."""
    ways = {
        "a trailing '.0'": lambda ids: ids.str.replace(r"[.,]0+$", ""),
        "leading zeros": lambda ids: ids.str.strip_chars_start("0"),
        "the spaces in them": lambda ids: ids.str.replace_all(r"\s", ""),
        "letter case": lambda ids: ids.str.to_lowercase(),
    }
    sentences = []
    for way, normalize in ways.items():
        forms = pl.DataFrame({"form": normalize(known), "id": known}).unique("form", keep="first", maintain_order=True)
        match = positions(normalize(strays), forms["form"])
        hits = np.flatnonzero(match >= 0)
        if len(hits):
            first = int(hits[0])
            known_id = forms["id"][int(match[first])]
            example = f"'{strays[first]}' and '{known_id}'"
            sentences.append(f" {count(len(hits), 'ID')} would match but for {way}, such as {example}.")
    return "".join(sentences)


def refuse_rounded(ids: pl.Series, table: Table, column: str) -> None:
    """An ID that a spreadsheet has turned into 2.76E+14 has lost its digits, and stands for many animals."""
    if "+" in table.lacks or not ids.str.contains("+", literal=True).any():
        return
    rounded = ids.str.contains(SPREADSHEET_NUMBER).fill_null(False).arg_true()
    if len(rounded):
        raise InputError(
            f"{table.where(rounded[0], column)}: "
            f"'{ids[rounded[0]]}' is an ID that a spreadsheet has rounded to scientific "
            f"notation ({count(len(rounded), 'such ID')}). Export the column again as text."
        )


def require_distinct(ids: pl.Series, name: str, lines: Array, what: str = "ID") -> None:
    """Refuse a repeated ID. `name` is the file's, and `lines` has each ID's line number."""
    repeats = (~ids.is_first_distinct()).arg_true()
    if not len(repeats):
        return
    repeated = ids[repeats[0]]
    first_line, second_line = lines[(ids == repeated).to_numpy()][:2]
    where = f"line {first_line}" if first_line == second_line else f"lines {first_line} and {second_line}"
    raise InputError(
        f"{name}, {where}: the {what} '{repeated}' is a duplicate ({count(len(repeats), 'duplicate')} in all)."
    )


def read_ids(path: Path) -> pl.Series:
    """Read a list of distinct IDs: the column that is named like an ID, or else the first."""
    table = read_list(path, ID_NAMES)
    ids = table.raw(table.first_of(ID_NAMES) or table.names[0])
    require_distinct(ids, table.name, table.lines)
    return ids


def require_known(ids: pl.Series, known: pl.Series, source: object, among: str) -> Array:
    """As `positions`, but an absent ID is an error. `among` says in the message what the known ones are."""
    found = positions(ids, known)
    strays = ids.filter(found < 0)
    if len(strays):
        shown = some(strays.head(5).to_list(), total=len(strays))
        raise InputError(
            f"{source}: {len(strays):,} of the {len(ids):,} listed are not among {among}: "
            f"{shown}.{near_misses(strays, known)}"
        )
    return found
