"""The effects of a renumbered BLUPF90 parameter file."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from breedreml._blupf90.draft import Draft
from breedreml._blupf90.keywords import Entry, Section
from breedreml._config.schema import PedigreeFile
from breedreml._io.ids import positions
from breedreml._io.pedigree import read_pedigree
from breedreml._io.table import Table
from breedreml._relationships.additive import Additive
from breedreml._runtime.log import silenced

PEDIGREE_TYPES = ("add_animal", "add_an_upg", "add_an_upginb", "add_sire")


@dataclass(frozen=True)
class _Effect:
    entry: Entry
    columns: list[int]
    is_covariate: bool
    nested: list[int]


def _parse_effect(entry: Entry, traits: int) -> _Effect:
    words = entry.words
    *columns, levels = entry.integers(traits + 1, words[: traits + 1])
    kind = words[traits + 1 : traits + 2]
    nested = entry.integers(None, words[traits + 2 :])
    if kind not in (["cross"], ["cov"]) or len(nested) not in (0, 1, traits) or (nested and kind == ["cross"]):
        raise entry.fail(
            f"expected {traits} column numbers, the number of levels, and 'cross' or 'cov' with any nesting columns."
        )
    if levels == 0:
        raise entry.fail(
            "an effect with 0 levels shares the next one's equations, which cannot be translated. See the key 'also'."
        )
    return _Effect(entry, columns, kind == ["cov"], nested * traits if len(nested) == 1 else nested)


def _check_codes(entry: Entry, table: Table, spec: PedigreeFile) -> None:
    """add_an_upginb takes inbreeding from a code in the file, which must be the pedigree's own."""
    with silenced():
        data = read_pedigree(spec)
    expected = 1000 / Additive.of(data.pedigree).variances[positions(table.raw("1"), data.ids)]
    if len(bad := np.flatnonzero(~(np.abs(table.numbers("4") - expected) <= 1.01))):
        raise entry.fail(
            f"{table.where(bad[0])} has an inbreeding code that this pedigree does not give. "
            "Supply the coefficients with pedigree.inbreeding_file."
        )


def _pedigree(draft: Draft, kind: Entry, file: Entry) -> None:
    name = kind.word()
    has_codes = name == "add_an_upginb"
    roles = {1: "id", 2: "sire", 3: "mgs" if name == "add_sire" else "dam"} | ({4: "code"} if has_codes else {})
    table, groups = draft.set_pedigree(file, roles), []
    if draft.document["pedigree"].get("inbreeding", has_codes) != has_codes:
        raise kind.fail("one pedigree cannot be used both with and without inbreeding.")
    draft.put("pedigree.inbreeding", has_codes, "" if has_codes else f"{name} ignores inbreeding")
    if "upg" in name:
        parents = table.raw("2").append(table.raw("3")).unique().cast(pl.Int64, strict=False).drop_nulls().sort()
        if groups := parents.filter(parents > table.numbers("1").max()).to_list():
            draft.put("pedigree.groups", groups, "the parents that are numbered after the last animal")
    if has_codes:
        columns = draft.document["pedigree"]["columns"]
        spec = PedigreeFile(file=file.file(), separator="space", columns=columns, groups=list(map(str, groups)))
        _check_codes(kind, table, spec)


def _relationship(draft: Draft, section: Section) -> dict[str, Any]:
    kind, file = section.require("RANDOM_TYPE"), section.require("FILE")
    if kind.word() == "diagonal":
        return {}
    if kind.word() in PEDIGREE_TYPES:
        _pedigree(draft, kind, file)
        return {"relationship": "pedigree"} | ({"role": "sire"} if kind.word() == "add_sire" else {})
    if kind.word() not in ("user_file", "user_file_inv", "user_file_i"):
        raise kind.fail(f"the type '{kind.word()}' cannot be translated.")
    return {"relationship": {"file": draft.path(file.file()), "inverse": kind.word() == "user_file"}}


def _add_group(draft: Draft, section: Section, members: list[int], effects: list[_Effect]) -> None:
    first = f"effect{members[0]}"
    shared = _relationship(draft, section)
    for number in members:
        effect = effects[number - 1]
        if effect.is_covariate and not effect.nested:
            raise effect.entry.fail("a random covariate must be nested in a class.")
        column = draft.one_column(effect.nested if effect.is_covariate else effect.columns, effect.entry)
        keys: dict[str, Any] = {
            "column": draft.factor(column, effect.entry, is_numeric=True, is_fixed=False),
            "unknown": [0],
        }
        if effect.is_covariate:
            keys["regression"] = [draft.column(draft.one_column(effect.columns, effect.entry), effect.entry)]
        # The file does not say what a joined effect means, so it gets no heritability of its own.
        draft.add_random(
            f"effect{number}",
            effect.columns,
            keys | (shared if number == members[0] else {"with": first, "role": "other"}),
        )
    present = [column for number in members for column in effects[number - 1].columns]
    draft.set_variance(f"random.{first}", section.require("(CO)VARIANCES").matrix(len(present)), present)
    section.finish()


def translate_effects(draft: Draft, head: Section, groups: list[Section]) -> None:
    listing, stated = head.require("EFFECTS:"), head.require("NUMBER_OF_EFFECTS")
    effects = [_parse_effect(listing.row(index), len(draft.traits)) for index in range(len(listing.rows))]
    if stated.integers(1) != [len(effects)]:
        raise stated.fail(f"EFFECTS: lists {len(effects)}.")
    starts, random = {}, set[int]()
    for section in groups:
        entry = section.require("RANDOM_GROUP")
        members = entry.integers()
        if (
            not members
            or members != list(range(members[0], members[-1] + 1))
            or not 0 < members[0] <= members[-1] <= len(effects)
            or random & set(members)
        ):
            raise entry.fail(f"expected consecutive effects from 1 to {len(effects)}, each in one group.")
        starts[members[0]] = section, members
        random |= set(members)
    for number, effect in enumerate(effects, start=1):
        if number in starts:
            _add_group(draft, *starts[number], effects)
        elif number not in random:
            draft.add_fixed(effect.entry, effect.columns, effect.nested, effect.is_covariate, is_numeric=True)
