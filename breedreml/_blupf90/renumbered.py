"""The effects of a renumbered BLUPF90 parameter file."""

from typing import Any

import numpy as np
import polars as pl

from breedreml._blupf90.draft import Draft
from breedreml._blupf90.groups import translate_metafounders
from breedreml._blupf90.keywords import Entry, Section, leading_numbers
from breedreml._io.tables.ids import positions
from breedreml._relationships.ancestry.additive import Additive
from breedreml._runtime.errors import Problems, count
from breedreml._runtime.frozen import frozen

PEDIGREE_TYPES = ("add_animal", "add_an_upg", "add_an_upginb", "add_an_meta", "add_sire")


@frozen
class _Effect:
    entry: Entry
    columns: list[int]  # for each trait; 0 where the trait lacks the effect
    levels: int  # 0 for an effect that shares the equations of the next
    is_covariate: bool
    nested: list[int]  # for each trait, the class that a covariate is nested in; or empty


@frozen
class _RandomGroup:
    """Consecutive effects that share a relationship and a covariance matrix."""

    section: Section
    members: list[int]  # their numbers, from 1


def _parse_effect(entry: Entry, traits: int) -> _Effect:
    """Parse a line of EFFECTS: a column for each trait, the number of levels, the kind, and any nesting columns."""
    words = entry.words
    *columns, levels = entry.integers(traits + 1, words[: traits + 1])
    kind = words[traits + 1] if len(words) > traits + 1 else ""
    nested = entry.integers(words=leading_numbers(words[traits + 2 :]))
    is_factor = kind == "cross" and not nested
    is_covariate = kind == "cov" and len(nested) in (0, 1, traits)
    if not is_factor and not is_covariate:
        raise entry.fail(
            f"expected {traits} column numbers, the number of levels, and 'cross' or 'cov' with any nesting columns."
        )
    if len(nested) == 1:  # one column serves all the traits
        nested = nested * traits
    return _Effect(entry, columns, levels, is_covariate, nested)


def _check_codes(draft: Draft, entry: Entry) -> None:
    """add_an_upginb takes inbreeding from a code in the file, which must be the pedigree's own."""
    table = draft.pedigree
    if table is None:
        return
    data = draft.read_pedigree()
    animals = positions(table.raw("id"), data.ids)
    mendelian_variance = Additive.of(data.pedigree).variances[animals]
    agrees = np.abs(table.numbers("code") - 1000 / mendelian_variance) <= 1.01  # the code is a whole number
    bad = np.flatnonzero(~agrees)
    if len(bad):
        raise entry.fail(
            f"{table.where(bad[0])} has an inbreeding code that this pedigree does not give. "
            "Supply the coefficients with pedigree.inbreeding_file."
        )


def _group_numbers(draft: Draft) -> list[int]:
    """In a renumbered pedigree, the unknown-parent groups are the parents numbered after the last animal."""
    if draft.pedigree is None:
        return []
    parents = draft.parents().cast(pl.Int64, strict=False).drop_nulls().sort()
    last_animal = draft.pedigree.numbers("id").max()
    return parents.filter(parents > last_animal).to_list()


def _warn_of_parents_without_rows(draft: Draft, file: Entry, groups: list[int]) -> None:
    if draft.pedigree is None:
        return
    parents = draft.parents()
    animals = parents.filter(~parents.is_in(["0", *map(str, groups)]))
    if absent := int((positions(animals, draft.pedigree.raw("id").unique()) < 0).sum()):
        draft.warn(
            file,
            f"the pedigree has no row for {count(absent, 'parent')}. Such a parent is a founder here, but BLUPF90 "
            "leaves out its own part of A inverse, so the EBVs will differ.",
        )


def _pedigree(draft: Draft, kind: Entry, file: Entry) -> None:
    name = kind.word()
    has_codes = name == "add_an_upginb"
    roles = {1: "id", 2: "sire", 3: "mgs" if name == "add_sire" else "dam"}
    if has_codes:
        roles[4] = "code"
    draft.set_pedigree(file, roles)
    has_metafounders = name == "add_an_meta"
    has_inbreeding = has_codes or has_metafounders
    if draft.document["pedigree"].get("inbreeding", has_inbreeding) != has_inbreeding:
        raise kind.fail("one pedigree cannot be used both with and without inbreeding.")
    draft.put("pedigree.inbreeding", has_inbreeding, "" if has_inbreeding else f"{name} ignores inbreeding")
    groups = _group_numbers(draft) if "upg" in name or has_metafounders else []
    if has_metafounders:
        translate_metafounders(draft, file, groups)
    elif groups:
        draft.put("pedigree.groups", groups, "the parents that are numbered after the last animal")
    _warn_of_parents_without_rows(draft, file, groups)
    if has_codes:
        _check_codes(draft, kind)


def _relationship(draft: Draft, section: Section) -> dict[str, Any]:
    """The keys of a random term that stand for the group's RANDOM_TYPE and FILE."""
    kind = section.require("RANDOM_TYPE")
    name = kind.word()
    if name == "diagonal":
        section.take("FILE")
        return {}
    file = section.require("FILE")
    if name in PEDIGREE_TYPES:
        _pedigree(draft, kind, file)
        if name == "add_sire":
            return {"relationship": "pedigree", "role": "sire"}
        return {"relationship": "pedigree"}
    if name not in ("user_file", "user_file_inv", "user_file_i"):
        raise kind.fail(f"the type '{name}' cannot be translated.")
    holds_inverse = name == "user_file"  # the other two ask BLUPF90 to invert the file
    return {"relationship": {"file": draft.path(draft.file(file)), "inverse": holds_inverse}}


def _constant_column(draft: Draft, entry: Entry) -> int:
    """A column with one level, to serve as the class of a random covariate that is not nested."""
    if draft.data is None:
        return 1
    for column, name in enumerate(draft.data.names, start=1):
        cells = draft.data.raw(name)
        if (cells == "1").all():
            return column
    raise entry.fail("a random covariate must be nested in a class. Add a column of ones to the data.")


def _term_keys(draft: Draft, effect: _Effect) -> dict[str, Any]:
    """The keys that say where a random effect has its levels, and its covariate if it has one."""
    entry = effect.entry
    column = draft.one_column(effect.columns, entry)
    if not effect.is_covariate:
        level_column = column
    elif any(effect.nested):
        level_column = draft.one_column(effect.nested, entry)
    else:
        level_column = _constant_column(draft, entry)
    keys: dict[str, Any] = {
        "column": draft.factor(level_column, entry, is_numeric=True, is_fixed=False),
        "unknown": draft.zero_labels(level_column) or [0],
    }
    if effect.is_covariate:
        keys["regression"] = [draft.column(column, entry)]
    return keys


def _sharing_runs(effects: list[_Effect]) -> list[list[int]]:
    """The effects' numbers, in runs that share equations: any effects with 0 levels, and the one after them."""
    runs: list[list[int]] = [[]]
    for number, effect in enumerate(effects, start=1):
        runs[-1].append(number)
        if effect.levels:
            runs.append([])
    return [run for run in runs if run]


def _shared_columns(draft: Draft, run: list[_Effect]) -> dict[str, float]:
    """The key 'also' for the effects of a run after its first."""
    first, *others = run
    traits_of_first = [bool(column) for column in first.columns]
    also: dict[str, float] = {}
    for effect in others:
        has_same_traits = [bool(column) for column in effect.columns] == traits_of_first
        if first.is_covariate or effect.is_covariate or not has_same_traits:
            raise first.entry.fail("effects with 0 levels can be translated only as 'cross', on the same traits.")
        name = _term_keys(draft, effect)["column"]
        also[name] = also.get(name, 0) + 1
    return also


def _add_member(draft: Draft, name: str, run: list[_Effect], shared: dict[str, Any]) -> None:
    """Add the term for one member of a group. `shared` has its relationship, or the term that it joins."""
    keys = _term_keys(draft, run[0])
    if also := _shared_columns(draft, run):
        keys["also"] = also
    draft.add_random(name, run[0].columns, keys | shared)
    draft.effects += [name] * (len(run) - 1)


def _add_group(draft: Draft, group: _RandomGroup, runs: list[list[_Effect]]) -> None:
    """Add a term for each member, given its run. The first has the relationship and variances; the others join it."""
    section = group.section
    first = f"effect{group.members[0]}"
    shared: dict[str, Any] = {}
    with draft.problems.collect():
        shared = _relationship(draft, section)
    for number, run in zip(group.members, runs, strict=True):
        with draft.problems.collect():
            _add_member(draft, f"effect{number}", run, shared)
        # The file does not say what a joined effect means, so it gets no heritability of its own.
        shared = {"with": first, "role": "other"}
    present = [column for run in runs for column in run[0].columns]
    draft.set_variance(f"random.{first}", section.require("(CO)VARIANCES").matrix(len(present)), present)
    section.finish()


def _are_consecutive(members: list[int], effect_count: int) -> bool:
    if not members:
        return False
    first, last = members[0], members[-1]
    return 0 < first <= last <= effect_count and members == list(range(first, last + 1))


def _parse_effects(draft: Draft, head: Section) -> list[_Effect]:
    listing = head.require("EFFECTS:")
    stated = head.require("NUMBER_OF_EFFECTS")
    problems = Problems()
    effects = []
    for index in range(len(listing.rows)):
        with problems.collect():
            effects.append(_parse_effect(listing.row(index), len(draft.traits)))
    if stated.integer() != len(listing.rows):
        problems.add(str(stated.fail(f"EFFECTS: lists {len(listing.rows)}.")))
    problems.raise_if_any()
    return effects


def translate_effects(draft: Draft, head: Section, sections: list[Section]) -> None:
    """Add the effects in their order. Those in no RANDOM_GROUP, of which each has a section, are fixed."""
    effects = _parse_effects(draft, head)
    group_of: dict[int, _RandomGroup] = {}  # by an effect's number
    for section in sections:
        with draft.problems.collect():
            entry = section.require("RANDOM_GROUP")
            members = entry.integers(words=leading_numbers(entry.words))
            if not _are_consecutive(members, len(effects)) or any(number in group_of for number in members):
                raise entry.fail(f"expected consecutive effects from 1 to {len(effects)}, each in one group.")
            group_of |= dict.fromkeys(members, _RandomGroup(section, members))
    runs = _sharing_runs(effects)
    run_of = {number: [effects[other - 1] for other in run] for run in runs for number in run}
    for run in runs:
        effect = effects[run[0] - 1]
        random = [number for number in run if number in group_of]
        with draft.problems.collect():
            if effect.levels == 0 and (len(random) != 1 or len(run) == 1):
                raise effect.entry.fail("effects with 0 levels can be translated only as part of one random effect.")
            if not random:
                draft.add_fixed(effect.entry, effect.columns, effect.nested, effect.is_covariate, is_numeric=True)
                continue
            group = group_of[random[0]]
            if random[0] == group.members[0]:
                _add_group(draft, group, [run_of[number] for number in group.members])
