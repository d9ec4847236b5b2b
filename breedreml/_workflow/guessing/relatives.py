"""How the data meet the pedigree and the genotypes: which file is which, and which column holds the animal."""

from dataclasses import field
from pathlib import Path
from typing import Any

import polars as pl

from breedreml._config.schema import PedigreeFile, TableFile
from breedreml._config.yaml_writer import quoted
from breedreml._io.pedigrees.pedigree_checks import LIKE_UNKNOWN
from breedreml._io.pedigrees.pedigree_columns import read_pedigree_table
from breedreml._io.pedigrees.pedigree_reader import read_pedigree
from breedreml._io.tables.column_names import parent_in, plain
from breedreml._io.tables.grid import BED_MARK, Grid, cleaned, with_first
from breedreml._io.tables.ids import ID_NAMES
from breedreml._runtime.errors import InputError
from breedreml._runtime.frozen import frozen
from breedreml._runtime.log import log, silenced
from breedreml._runtime.text_files import first_bytes
from breedreml._workflow.guessing.column_facts import Column
from breedreml._workflow.guessing.roles import FACTOR_WORDS, ID_WORDS, TRAIT_WORDS

GENOTYPE_SUFFIXES = {".bed", ".bim", ".raw", ".traw", ".vcf", ".bcf", ".pgen", ".bgen", ".hmp"}
GENOTYPE_MARKS = (BED_MARK, b"##fileformat=VCF", b"[Header]", b"rs#")
WIDEST_PEDIGREE = 60  # columns
LONGEST_ID = 60  # characters; a longer cell of digits is a string of genotypes


@frozen
class KnownPedigree:
    path: Path
    ids: pl.Series
    keys: dict[str, Any] = field(default_factory=dict)  # that it needs in the parameter file, besides 'file'


def holds_genotypes(path: Path) -> bool:
    """Whether a file that was given in the pedigree's place is one of genotypes."""
    if GENOTYPE_SUFFIXES & {suffix.lower() for suffix in path.suffixes}:
        return True
    if first_bytes(path, 20).startswith(GENOTYPE_MARKS):
        return True
    with silenced():
        first, _ = with_first(Grid(TableFile(file=path)))
    row = first.row(len(first) - 1)
    if len(row) > WIDEST_PEDIGREE:
        return len(set(row[6:])) < len(row) / 4 or all(len(cell) <= 5 for cell in row[6:])
    return len(row) == 2 and len(row[1]) > LONGEST_ID and row[1].isdecimal()


def _keys_for_codes(spec: PedigreeFile) -> dict[str, Any]:
    """'missing' and 'groups' for the parents without a row that the reader refuses as codes."""
    table, columns = read_pedigree_table(spec)
    sires, dams = (table.text(name, ["0"]) for name in (columns.sire, columns.dam))
    parents = pl.concat([sires, dams.alias(sires.name)]).drop_nulls().unique().sort()
    rowless = parents.filter(~parents.is_in(table.raw(columns.id).implode()))
    is_unknown = rowless.str.contains(LIKE_UNKNOWN)
    is_both_parents = rowless.is_in(sires.filter(sires == dams).implode())
    is_negative = rowless.str.contains(r"^-\d+$")
    if is_negative.sum() > 1:  # numbered groups
        is_unknown, is_both_parents = is_unknown & ~is_negative, is_both_parents | is_negative
    is_word = ~rowless.str.contains(r"\d")
    if is_both_parents.any() and table.raw(columns.id).str.contains(r"\d").all():  # groups of one sex are words too
        is_both_parents |= is_word
    keys = {"missing": rowless.filter(is_unknown), "groups": rowless.filter(is_both_parents & ~is_unknown)}
    return {key: labels.to_list() for key, labels in keys.items() if len(labels)}


def _mended(path: Path, given: dict[str, Any]) -> KnownPedigree | None:
    """The pedigree with the fewest keys that let it be read; None if none do."""
    try:
        for_codes = _keys_for_codes(PedigreeFile(file=path, **given))
    except InputError:
        return None
    for mends in (for_codes, {**for_codes, "repair": True}):
        keys = {**given, **mends}
        try:
            return KnownPedigree(path, read_pedigree(PedigreeFile(file=path, **keys)).ids.drop_nulls(), keys)
        except InputError:
            continue
    return None


def open_pedigree(path: Path, sheet: str | None) -> KnownPedigree:
    """Errors only warn, because mending them may take a key in the parameter file, which does not exist yet."""
    given: dict[str, Any] = {"sheet": sheet} if sheet else {}
    try:
        return KnownPedigree(path, read_pedigree(PedigreeFile(file=path, **given)).ids.drop_nulls(), given)
    except InputError as error:
        with silenced():
            mended = _mended(path, given)
        if mended:
            log.warning(f"{error}\nSo that it runs, the key 'pedigree' has {quoted(mended.keys)}. Check that.")
            return mended
        _, pieces = with_first(Grid(TableFile(file=path, **given)))
        cells = pl.concat([rows.cells.explode() for rows in pieces])
        log.warning(f"{error}\nMend that in the file, or under the key 'pedigree', before you run.")
        return KnownPedigree(path, cleaned(cells).unique(), given)


def own_pedigree(data: TableFile, columns: list[Column], animal: Column) -> KnownPedigree | None:
    """The data as their own pedigree, if they name both parents and pass a pedigree's checks."""
    if not {"sire", "dam"} <= {parent_in(column.name) for column in columns}:
        return None
    keys: dict[str, Any] = {"id": animal.name}
    if data.sheet:
        keys["sheet"] = data.sheet
    try:
        with silenced():
            return KnownPedigree(data.file, read_pedigree(PedigreeFile(file=data.file, **keys)).ids, keys)
    except InputError:
        with silenced():
            return _mended(data.file, keys)


def share_known(column: Column, known: pl.Series) -> float:
    """The share of a column's distinct values that are among these IDs."""
    values = column.cells.drop_nulls().unique()
    return int(values.is_in(known.implode()).sum()) / max(len(values), 1)


def animal_column(columns: list[Column], known: pl.Series | None) -> Column | None:
    """The column that holds the `known` animals. Its name decides among several, and where none are known."""
    candidates = [column for column in columns if not parent_in(column.name) and column.levels > 1]
    named = [column for name in ID_NAMES for column in candidates if plain(column.name) == name]
    like_ids = [*named, *(column for column in candidates if column.words & (ID_WORDS - {"name"}))]
    like_ids = [column for column in like_ids if not column.words & FACTOR_WORDS]
    if known is None:
        return next((column for column in named if not column.counts_rows), like_ids[0] if like_ids else None)
    shares = {column.name: share_known(column, known) for column in candidates}

    def may_match_by_chance(column: Column) -> bool:
        """Where animals are numbered from 1, any column of whole numbers matches."""
        is_named_otherwise = bool(column.words & (FACTOR_WORDS | TRAIT_WORDS))
        return column.is_numeric and (is_named_otherwise or column.levels < len(column.cells) / 50 + 3)

    matching = [column for column in like_ids if shares[column.name] > 0]
    others = [column for column in candidates if shares[column.name] > 0 and not may_match_by_chance(column)]
    if not matching:
        return max(others, key=lambda each: (not each.counts_rows, shares[each.name] * each.levels), default=None)
    best = max(matching, key=lambda column: (round(shares[column.name], 1), not column.counts_rows))
    rival = max(others, key=lambda column: shares[column.name] * column.levels, default=best)
    return rival if shares[best.name] < 0.5 < shares[rival.name] and rival.levels >= best.levels / 10 else best
