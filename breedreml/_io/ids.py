"""Matching IDs between files, and saying why they fail to match."""

from pathlib import Path

import numpy as np
import polars as pl

from breedreml._io.table import Table, read_list
from breedreml._runtime.arrays import Array
from breedreml._runtime.errors import InputError, count, some

ID_NAMES = (
    "id", "animal", "animalid", "anim", "indiv", "individual", "individualid", "ind", "iid", "progeny", "offspring",
    "self", "calf", "tier", "sample", "ego",
)  # fmt: skip
SPREADSHEET_NUMBER = r"^\d([.,]\d+)?[eE]\+\d+$"


def positions(values: pl.Series, known: pl.Series) -> Array:
    """Where each value is among distinct `known` ones; -1 if it is absent or null."""
    found = (
        values.alias("id")
        .to_frame()
        .join(known.alias("id").to_frame().with_row_index(), on="id", how="left", maintain_order="left")
    )
    return found["index"].cast(pl.Int64).fill_null(-1).to_numpy(writable=True)


def near_misses(strays: pl.Series, known: pl.Series) -> str:
    """Sentences on the strays that differ from a known ID only in how they are written."""
    ways = {
        "a trailing '.0'": lambda ids: ids.str.replace(r"[.,]0+$", ""),
        "leading zeros": lambda ids: ids.str.strip_chars_start("0"),
        "letter case": lambda ids: ids.str.to_lowercase(),
    }
    sentences = []
    for way, normalize in ways.items():
        forms = pl.DataFrame({"form": normalize(known), "id": known}).unique("form", keep="first", maintain_order=True)
        match = positions(normalize(strays), forms["form"])
        if len(hits := np.flatnonzero(match >= 0)):
            example = f"'{strays[int(hits[0])]}' and '{forms['id'][int(match[hits[0]])]}'"
            sentences.append(f" {count(len(hits), 'ID')} would match but for {way}, such as {example}.")
    return "".join(sentences)


def refuse_rounded(ids: pl.Series, table: Table, column: str) -> None:
    """An ID that a spreadsheet has turned into 2.76E+14 has lost its digits, and stands for many animals."""
    if not ids.str.contains("+", literal=True).any():
        return
    if len(rounded := ids.str.contains(SPREADSHEET_NUMBER).fill_null(False).arg_true()):
        raise InputError(
            f"{table.where(rounded[0], column)}: "
            f"'{ids[rounded[0]]}' is an ID that a spreadsheet has rounded to scientific "
            f"notation ({count(len(rounded), 'such ID')}). Export the column again as text."
        )


def require_distinct(ids: pl.Series, name: str, lines: Array, what: str = "ID") -> None:
    if len(repeats := (~ids.is_first_distinct()).arg_true()):
        both = lines[(ids == ids[repeats[0]]).to_numpy()][:2]
        where = f"lines {both[0]} and {both[1]}" if both[0] != both[1] else f"line {both[0]}"
        raise InputError(
            f"{name}, {where}: the {what} '{ids[repeats[0]]}' is a duplicate "
            f"({count(len(repeats), 'duplicate')} in all)."
        )


def read_ids(path: Path) -> pl.Series:
    """The first column of a list, or the one that is named as an ID."""
    table = read_list(path, ID_NAMES)
    ids = table.raw(table.first_of(ID_NAMES) or table.names[0])
    require_distinct(ids, table.name, table.lines)
    return ids


def require_known(ids: pl.Series, known: pl.Series, source: object, among: str) -> Array:
    """The positions of IDs that must all be known."""
    found = positions(ids, known)
    if len(strays := ids.filter(found < 0)):
        shown = some(strays.head(5).to_list(), total=len(strays))
        raise InputError(
            f"{source}: {len(strays):,} of the {len(ids):,} listed are not among {among}: "
            f"{shown}.{near_misses(strays, known)}"
        )
    return found
