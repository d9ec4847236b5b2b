"""The OPTION lines, which both kinds of file share."""

import re
from dataclasses import replace
from typing import Any

from breedreml._blupf90.draft import Draft
from breedreml._blupf90.keywords import Entry, Section
from breedreml._runtime.log import log

# These steer BLUPF90's computation or printing, and leave the converged answer as it is.
WITHOUT_EFFECT = (
    "conv_crit", "solv_method", "blksize", "r_factor", "use_yams", "sol", "store_accuracy", "store_pev_pec", "origID",
    "msg", "alpha_size", "max_string_readline", "max_field_readline", "num_threads_pcg", "thrWarnCorAG",
    "thrStopCorAG", "thrCorAG", "high_threshold_diagonal_g", "low_threshold_diagonal_g",
)  # fmt: skip
THRESHOLDS = {
    "minfreq": ("min_maf", 0.05),
    "callrate": ("min_call_rate", 0.9),
    "callrateAnim": ("min_animal_call_rate", 0.9),
    "threshold_duplicate_samples": ("duplicate_correlation", 0.9),
}
DEFAULT = "BLUPF90's default"


def _choice(options: Section, name: str, meanings: dict[str, Any], default: str) -> Any:
    entry = options.take(name)
    if entry and " ".join(entry.words) not in meanings:
        raise entry.fail(f"only the values {', '.join(filter(None, meanings))} can be translated.")
    return meanings[" ".join(entry.words) if entry else default]


def _quality_control(draft: Draft, options: Section) -> None:
    is_on = options.take("no_quality_control") is None
    for name, (key, default) in THRESHOLDS.items():
        entry = options.take(name)
        value = entry.numbers(1)[0] if entry else default
        draft.put(
            f"genotypes.{key}", value if is_on or key == "duplicate_correlation" else 0, DEFAULT * (is_on and not entry)
        )
    if (entry := options.take("hwe")) and is_on:
        draft.put("genotypes.hardy_weinberg", entry.numbers(1)[0] if entry.words else 0.15)
    if entry := options.take("exclusion_threshold"):
        draft.put("genotypes.max_conflicts", entry.numbers(1)[0] / 100)
    removes = _choice(options, "verify_parentage", {"0": False, "1": False, "2": False, "3": True}, "3") and is_on
    draft.put(
        "genotypes.remove_conflicts", removes, "as verify_parentage 3; markers are not removed for conflicts" * removes
    )
    _choice(options, "monomorphic", {"": True, "1": True}, "1")


def _genomic(draft: Draft, options: Section) -> None:
    terms = [
        term
        for term in draft.document["model"].get("random", {}).values()
        if term.get("relationship") in ("pedigree", "single-step")
    ]
    if markers := options.take("SNP_file"):
        if len(terms) != 1 or len(markers.words) not in (1, 2):
            raise markers.fail("expected a genotype file, and one random group with a pedigree.")
        terms[0]["relationship"] = "single-step"
        draft.put("genotypes.file", markers.file(markers.words[0]))
        draft.put(
            "genotypes.ids",
            markers.file([*markers.words, f"{markers.words[0]}_XrefID"][1]),
            "the new numbers, row for row",
        )
    if "genotypes" not in draft.document:
        return
    _quality_control(draft, options)
    draft.put(
        "genotypes.tune", _choice(options, "tunedG", {"0": False, "2": True}, "2"), "BLUPF90 tunes G to A22 by default"
    )
    shares = entry.numbers(2) if (entry := options.take("AlphaBeta")) else [0.95, 0.05]
    if entry and abs(sum(shares) - 1) > 1e-9:
        raise entry.fail("the two shares must add up to 1.")
    draft.put("genotypes.blend", shares[1], DEFAULT * (not entry))
    if (entry := options.take("GammaDelta")) and any(entry.numbers(2)):
        raise entry.fail("only 0 0 can be translated.")
    weights = entry.numbers(2) if (entry := options.take("TauOmega")) else [1.0, 1.0]
    if omitted := options.take("omit_ainv"):
        if weights != [1, 0] or not terms:
            raise omitted.fail("it can be translated only with TauOmega 1.0 0.0, as GBLUP.")
        terms[0]["relationship"] = "genomic"
    elif entry and weights != [1, 1]:
        if not terms:
            raise entry.fail("without a pedigree, only 1 1 can be translated.")
        draft.document["genotypes"] |= {"tau": weights[0], "omega": weights[1]}
    settings = {
        "blend_first": bool(options.take("no_tunedG_first")),
        "method": _choice(options, "whichG", {"1": None, "2": "vanraden2"}, "1"),
        "frequencies": _choice(options, "whichfreq", {"1": 0.5, "2": None}, "2"),
        "map": (entry := options.take("map_file")) and draft.path(entry.file()),
    }
    draft.document["genotypes"] |= {key: value for key, value in settings.items() if value}
    if options.take("snp_p_value"):
        draft.put("marker_effects.p_values", True)


def _formula(draft: Draft, entry: Entry) -> str:
    def element(match: re.Match[str]) -> str:
        numbers = entry.integers(4 if match[1] == "G" else 2, match[2].strip("_").split("_"))
        if not all(0 < trait <= len(draft.traits) for trait in numbers[-2:]) or not all(
            0 < effect <= len(draft.effects) for effect in numbers[:-2]
        ):
            raise entry.fail(f"'{match[0]}' is not an element of this model.")
        effects = [draft.effects[number - 1] for number in numbers[:-2]] or ["residual"] * 2
        first, second = (f"{effect}:y{trait}" for effect, trait in zip(effects, numbers[-2:], strict=True))
        return f"var({first})" if first == second else f"cov({first}, {second})"

    return re.sub(r"\b([GR])((?:_\d+)+)", element, entry.words[1])


def _hold_zeros(draft: Draft) -> None:
    model = draft.document["model"]
    for path, term in [
        ("residual", model["residual"]),
        *((f"random.{name}", term) for name, term in model.get("random", {}).items()),
    ]:
        matrix = term.get("variance", 1)
        matrix = matrix if isinstance(matrix, list) else [[matrix]]
        if any(0 in row for row in matrix):
            draft.put(
                f"model.{path}.hold",
                [["free" if value else 0 for value in row] for row in matrix],
                "in BLUPF90, what starts at 0 stays at 0",
            )


def translate_options(draft: Draft, entries: list[Entry]) -> None:
    if empty := [entry for entry in entries if not entry.words]:
        raise empty[0].fail("it has no name.")
    named = [replace(entry, keyword=entry.words[0], rows=[(entry.line, entry.words[1:])]) for entry in entries]
    entry: Entry | None
    for entry in (entry for entry in named if entry.keyword == "se_covar_function"):
        if len(entry.words) != 2:
            raise entry.fail("expected a label, and a formula without spaces.")
        draft.document["model"].setdefault("derived", {})[entry.words[0]] = _formula(draft, entry)
    for entry in (entry for entry in named if entry.keyword in WITHOUT_EFFECT):
        draft.notes.append(f"Line {entry.line}, OPTION {entry.keyword}: not needed; it does not change the answer.")
    for entry in (entry for entry in named if entry.keyword.startswith("save")):
        note = f"OPTION {entry.keyword}: that file is not written. The key 'save' writes a term's matrix or inverse."
        draft.notes.append(f"Line {entry.line}, {note}")
        log.warning(f"{draft.source}, line {entry.line}, {note}")
    rest = [entry for entry in named if entry.keyword not in ("se_covar_function", *WITHOUT_EFFECT)]
    options = Section(draft.source, [entry for entry in rest if not entry.keyword.startswith("save")])
    code = entry.numbers(1)[0] if (entry := options.take("missing")) else 0
    draft.put(
        "data.missing",
        {draft.name(trait): [int(code) if code % 1 == 0 else code] for trait in draft.traits},
        "in BLUPF90 a trait of zero is missing" * (not entry),
    )
    # Files written for AIREMLF90 have no OPTION method, but give themselves away by REML's options.
    is_reml = any(
        [
            _choice(options, "method", {"VCE": True, "BLUP": False}, "BLUP"),
            options.take("EM-REML"),
            "derived" in draft.document["model"],
        ]
    )
    if entry := options.take("maxrounds"):
        is_reml = is_reml and entry.integers(1) != [0]
        draft.notes.append(
            f"Line {entry.line}, OPTION maxrounds: breedreml goes on until it converges; 0 is taken as method blup."
        )
    draft.put(
        "estimation.method",
        "reml" if is_reml else "blup",
        "" if is_reml else "as without OPTION method VCE; write reml to estimate the variances",
    )
    if is_reml:
        _hold_zeros(draft)
    if options.take("residual"):
        draft.put("inference.residuals", True)
    _genomic(draft, options)
    for entry in options.entries.values():
        raise entry.fail("this option cannot be translated, and may change the answer. Remove it to import the rest.")
