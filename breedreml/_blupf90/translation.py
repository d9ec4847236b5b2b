"""Import a job: what RENUMF90 and BLUPF90 files have in common."""

from pathlib import Path

from breedreml._blupf90 import renumbered, renumf90
from breedreml._blupf90.draft import Draft, read_columns
from breedreml._blupf90.keywords import Entry, Section, read_entries, split_at
from breedreml._blupf90.options import translate_options
from breedreml._config.loading import load
from breedreml._config.yaml_reader import read_yaml
from breedreml._config.yaml_writer import write_new
from breedreml._runtime.errors import InputError
from breedreml._runtime.log import log


def _begin(source: Path, output: Path, head: Section, is_renumbered: bool) -> Draft:
    file = head.require("DATAFILE")
    skip = entry.integers(1)[0] if (entry := head.take("SKIP_HEADER")) else 0
    listed = head.require("OBSERVATION(S)" if is_renumbered else "TRAITS")
    traits = listed.integers(head.require("NUMBER_OF_TRAITS").integers(1)[0] if is_renumbered else None)
    if not traits or len(set(traits)) < len(traits):
        raise listed.fail("expected a different column for each trait.")
    draft = Draft(source, output, read_columns(file.file(), skip), traits)
    draft.notes.append(
        f"Translated from {source.name}. It reads the same files, unchanged. Traits are y1, y2, ...; cN is column N."
    )
    draft.put("data.file", file.file())
    draft.put("data.separator", "space")
    draft.put("data.columns", [draft.name(column) for column in range(1, len(draft.data.names) + 1)])
    if skip:
        draft.put("data.skip", skip)
    draft.put("model.traits", [draft.column(trait, listed) for trait in traits])
    draft.put("model.intercept", False, "BLUPF90 adds no intercept")
    draft.put("model.fixed", [])
    if (weights := head.require("WEIGHT(S)")).words not in ([], ["0"]):
        draft.put("model.weights", draft.column(weights.integers(1)[0], weights))
    head.take("FIELDS_PASSED")  # it only copies columns into RENUMF90's output
    return draft


def _combine(draft: Draft, entry: Entry) -> None:
    if len(numbers := entry.integers()) < 2:
        raise entry.fail("expected the new column, and then those that it joins.")
    draft.combined[numbers[0]] = numbers[1:]


def translate(source: Path, output: Path) -> str:
    entries = read_entries(source)
    is_renumbered = any(entry.keyword == "NUMBER_OF_TRAITS" for entry in entries)
    parts = split_at(
        [entry for entry in entries if entry.keyword not in ("OPTION", "COMBINE")],
        "RANDOM_GROUP" if is_renumbered else "EFFECT",
    )
    head, *sections = (Section(source, part) for part in parts)
    draft = _begin(source, output, head, is_renumbered)
    for entry in (entry for entry in entries if entry.keyword == "COMBINE"):
        _combine(draft, entry)
    if is_renumbered:
        renumbered.translate_effects(draft, head, sections)
    else:
        for section in sections:
            renumf90.translate_effect(draft, section)
    draft.set_variance(
        "residual", head.require("RANDOM_RESIDUAL" if is_renumbered else "RESIDUAL_VARIANCE").matrix(len(draft.traits))
    )
    head.finish()
    lists = [draft.fixed.get(draft.name(trait), []) for trait in draft.traits]
    draft.put("model.fixed", lists[0] if lists.count(lists[0]) == len(lists) else draft.fixed)
    translate_options(draft, [entry for entry in entries if entry.keyword == "OPTION"])
    numbering = "" if is_renumbered else "; level numbers are not RENUMF90's, so read solutions.orig"
    draft.put(
        "save.blupf90_solutions",
        draft.effects if len(set(draft.effects)) == len(draft.effects) else True,
        f"the effects in BLUPF90's order{numbering}",
    )
    return draft.text()


def import_job(source: Path, output: Path) -> None:
    text = translate(source, output)
    try:
        load(read_yaml(text, str(output))[0])
    except InputError as error:
        raise InputError(f"{source}: the job cannot be translated: {error}") from None
    write_new(output, text)
    log.info(
        f"Wrote {output}. Its comments say where BLUPF90's meaning differs from our defaults. Now: "
        f"breedreml run {output}"
    )
