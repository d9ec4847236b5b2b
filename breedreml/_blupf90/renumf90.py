"""The effects of a RENUMF90 parameter file."""

from typing import Any

from breedreml._blupf90.draft import Draft
from breedreml._blupf90.keywords import Entry, Section
from breedreml._io.table import Table

DEFAULT_DEPTH = 3


def _groups(draft: Draft, entry: Entry, table: Table, places: list[int]) -> None:
    kind = entry.words[0] if entry.words else ""
    if kind == "in_pedigrees":
        parents = table.raw(str(places[1])).append(table.raw(str(places[2]))).unique()
        draft.put(
            "pedigree.groups", sorted(parents.filter(parents.str.contains(r"^-\d+$")), key=lambda label: -int(label))
        )
    elif kind in ("group", "group_unisex", "group_sex"):
        if len(places) != (7 if kind == "group_sex" else 6) or not all(places[5:]):
            raise entry.fail(f"{kind} needs {2 if kind == 'group_sex' else 1} more column numbers under FILE_POS.")
        rule = {
            "sire_column": f"group{places[5]}",
            "dam_column": f"group{places[-1]}",
            "by_sex": kind != "group_unisex",
        }
        draft.put(
            "pedigree.groups",
            rule,
            "check that the sires' column comes first: RENUMF90's order is undocumented" * (kind == "group_sex"),
        )
    elif kind == "yob":
        raise entry.fail(
            "RENUMF90 does not document on which side of a cut a birth year falls, so its groups cannot be reproduced. "
            "Remove UPG_TYPE, import again, and add pedigree.groups: {years: [...]}."
        )
    else:
        raise entry.fail(f"the rule '{kind}' cannot be translated.")


def _inbreeding(draft: Draft, entry: Entry | None) -> None:
    words = entry.words if entry else ["no-inbreeding"]
    if entry and words[:1] == ["file"] and len(words) == 2:
        draft.put("pedigree.inbreeding_file", entry.file(words[1]))
    elif words in (["pedigree"], ["no-inbreeding"]):
        unstated = (
            "without INBREEDING the job is add_animal, which ignores inbreeding; RENUMF90 1.157 and later may differ"
        )
        draft.put("pedigree.inbreeding", words == ["pedigree"], "" if entry else unstated)
    elif entry:
        raise entry.fail(f"'{' '.join(words)}' cannot be translated.")


def _pedigree(draft: Draft, section: Section, file: Entry) -> None:
    positions, depth = section.take("FILE_POS"), section.take("PED_DEPTH")
    places = positions.integers() if positions else [1, 2, 3]
    places += [0] * (5 - len(places))
    if positions and places[3]:
        raise positions.fail(
            "an alternate dam cannot be translated. Put the recipient in a data column, "
            "and use that for the maternal term."
        )
    names = ["id", "sire", "dam", "", "birth_year", *(f"group{place}" for place in places[5:])]
    table = draft.set_pedigree(
        file, {place: name for place, name in zip(places, names, strict=True) if place or name in names[:3]}
    )
    if generations := depth.integers(1)[0] if depth else DEFAULT_DEPTH:
        draft.put(
            "pedigree.depth",
            generations,
            f"PED_DEPTH{'' if depth else ', which is 3 by default'}; remove this to use the whole pedigree",
        )
    _inbreeding(draft, section.take("INBREEDING"))
    if groups := section.take("UPG_TYPE"):
        _groups(draft, groups, table, places)
    for check in filter(None, map(section.take, ("GEN_INT", "REC_SEX"))):
        draft.notes.append(
            f"Line {check.line}, {check.keyword}: it only checks the pedigree, which breedreml does in its own way."
        )


def _variance(draft: Draft, section: Section, keyword: str, name: str, columns: list[int], effects: int) -> None:
    if len(columns) * effects == 1 and keyword == "(CO)VARIANCES" and keyword not in section.entries:
        draft.put(f"model.random.{name}.variance", 1.0, "RENUMF90's default")
    else:
        draft.set_variance(f"random.{name}", section.require(keyword).matrix(len(columns) * effects), columns * effects)


def _random(draft: Draft, section: Section, effect: Entry, kind: Entry, columns: list[int], is_numeric: bool) -> None:
    keys: dict[str, Any] = {
        "column": draft.factor(draft.one_column(columns, effect), effect, is_numeric, is_fixed=False)
    }
    if regression := section.take("RANDOM_REGRESSION"):
        if regression.word() != "data":
            raise regression.fail(
                "only 'data' can be translated. For Legendre polynomials, "
                "import without it and add the key 'regression'."
            )
        places = section.require("RR_POSITION")
        keys["regression"] = [draft.column(place, places) for place in places.integers()]
    size = len(keys.get("regression", [1]))
    optional = section.take("OPTIONAL")
    extras = optional.words if optional else []
    if kind.word() not in ("diagonal", "animal"):
        raise kind.fail(f"'{kind.word()}' cannot be translated: RENUMF90's meaning of it is not documented.")
    if optional and (set(extras) - {"pe", "mat", "mpe"} or (extras and kind.word() == "diagonal")):
        raise optional.fail("expected pe, mat or mpe, on an animal effect.")
    if kind.word() == "diagonal":
        draft.add_random(name := f"effect{len(draft.effects) + 1}", columns, keys | {"unknown": [0]})
        _variance(draft, section, "(CO)VARIANCES", name, columns, size)
        return
    if "animal" in draft.document["model"].get("random", {}):
        raise kind.fail("a second animal effect cannot be translated.")
    file, markers = section.take("FILE"), section.take("SNP_FILE")
    if not file and (not markers or {"mat", "mpe"} & set(extras)):
        raise kind.fail("an animal effect needs FILE, or SNP_FILE and no maternal effect.")
    if file:
        _pedigree(draft, section, file)
    if markers:
        draft.put("genotypes.file", markers.file())
    with_pedigree = "single-step" if markers else "pedigree"
    draft.add_random("animal", columns, keys | {"relationship": with_pedigree if file else "genomic"})
    if "mat" in extras:
        draft.add_random("maternal", columns, keys | {"parent": "dam", "with": "animal"})
    _variance(draft, section, "(CO)VARIANCES", "animal", columns, size * (1 + ("mat" in extras)))
    for name in (name for name in ("pe", "mpe") if name in extras):
        draft.add_random(name, columns, keys | ({"parent": "dam"} if name == "mpe" else {"unknown": [0]}))
        _variance(draft, section, f"(CO)VARIANCES_{name.upper()}", name, columns, size)


def translate_effect(draft: Draft, section: Section) -> None:
    effect, traits = section.require("EFFECT"), len(draft.traits)
    columns = effect.integers(traits, effect.words[:traits])
    kind = effect.words[traits:]
    if kind not in (["cov"], ["cross"], ["cross", "alpha"], ["cross", "numer"]):
        raise effect.fail(f"expected {traits} column numbers, and then 'cross alpha', 'cross numer' or 'cov'.")
    nested = section.take("NESTED") if kind == ["cov"] else None
    random = section.take("RANDOM")
    if random and kind == ["cov"]:
        raise random.fail("a random covariate cannot be translated. Use RANDOM_REGRESSION on its class.")
    if random:
        _random(draft, section, effect, random, columns, "alpha" not in kind)
    else:
        within = nested.integers(traits, nested.words[:traits]) if nested else []
        draft.add_fixed(effect, columns, within, kind == ["cov"], "alpha" not in (nested or effect).words)
    section.finish()
