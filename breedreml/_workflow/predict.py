"""Score newly genotyped animals from saved marker effects."""

from pathlib import Path

import numpy as np
import polars as pl

from breedreml._config.schema import GenotypeFile
from breedreml._io.earlier_results import read_result_table
from breedreml._io.genotype_data import GenotypeData
from breedreml._io.genotypes import read_genotypes
from breedreml._io.ids import positions
from breedreml._io.output_folder import RUN_RECORD, OutputFolder
from breedreml._model.marker_sets import require_named
from breedreml._relationships.genomic import CodedMarkers
from breedreml._results.marker_effects import FORMAT_VERSION
from breedreml._runtime.errors import InputError, count, some
from breedreml._runtime.log import log
from breedreml._workflow.publishing import publish_tables

LOW_COVERAGE = 0.9


def _read_effects(path: Path) -> pl.DataFrame:
    table = read_result_table(path) if path.exists() or not (path.parent / RUN_RECORD).exists() else None
    if table is None or not table.first_of(("marker",)):
        raise InputError(
            f"{path}: there are no marker effects here. "
            "A run with a genomic or single-step term writes them to marker_effects.csv."
        )
    if table.numbers("format_version").max() > FORMAT_VERSION:
        raise InputError(f"{path}: these effects are from a later release of breedreml. Upgrade to read them.")
    texts = {
        name: table.raw(name).replace("", None)
        for name in ("marker", "allele", "other_allele", "effect", "trait", "coding")
    }
    effects = pl.DataFrame(texts | {name: table.numbers(name) for name in ("frequency", "estimate")})
    if len(bad := np.flatnonzero((effects["frequency"] + effects["estimate"]).is_nan())):
        raise InputError(f"{table.where(bad[0])}: the frequency or the estimate is missing.")
    return effects


def _alleles(markers: pl.DataFrame) -> str:
    return f"{markers['allele'][0]}/{markers['other_allele'][0] or '?'}"


def _matched(effects: pl.DataFrame, data: GenotypeData, source: Path, label: str) -> pl.DataFrame:
    """The effects of the markers that both files have, with each one's `row` and whether its alleles are `flipped`."""
    rows = positions(effects["marker"], data.markers["marker"])
    own, theirs = effects.with_columns(row=rows).filter(rows >= 0), data.markers[rows[rows >= 0]]
    if own.is_empty():
        new, saved = (some(table["marker"].head(3).to_list()) for table in (data.markers, effects))
        advice = "" if data.has_names else " Name the markers with --map."
        raise InputError(
            f"{data.name} and {source} have no markers in common: the first has {new}, and the second {saved}.{advice}"
        )
    unnamed = (own["allele"].is_null() | theirs["allele"].is_null()).to_numpy()

    def agree(first: str, second: str) -> pl.Series:
        """PLINK writes 0 for an allele that it has not seen."""
        saved, new = own[first].replace("0", None), theirs[second].replace(["0", "."], None)
        return (saved.str.to_uppercase() == new.str.to_uppercase()).fill_null(True)

    same = (agree("allele", "allele") & agree("other_allele", "other_allele")).to_numpy() | unnamed
    flipped = (agree("allele", "other_allele") & agree("other_allele", "allele")).to_numpy() & ~same
    usable = same | flipped
    if not usable.any():
        raise InputError(
            f"{data.name} and {source} have no markers in common with the same alleles: {own['marker'][0]} is "
            f"{_alleles(theirs)} in the first and {_alleles(own)} in the second. Check the strand and the coding."
        )
    log.info(
        f"  {label}: {usable.sum():,} of {len(effects):,} markers matched, "
        f"{flipped.sum():,} of them with alleles swapped"
    )
    if usable.sum() < len(effects):
        others = some(own["marker"].filter(~usable).head(3).to_list(), total=int((~usable).sum()))
        log.warning(
            f"{label}: {len(effects) - len(own):,} markers are absent, "
            f"and {(~usable).sum():,} have other alleles ({others or 'none'}). They count as missing."
        )
    if unnamed.any():
        log.warning(f"{label}: a file does not name its alleles, so both are taken to count the same ones.")
    return own.with_columns(flipped=flipped).filter(usable)


def _score(effects: pl.DataFrame, data: GenotypeData, source: Path) -> pl.DataFrame:
    """One effect on one trait. A marker that cannot be matched counts as missing, which is its mean."""
    require_named(effects, str(source))
    label = f"{effects['effect'][0]} on {effects['trait'][0]}"
    own = _matched(effects, data, source, label)
    flipped = own["flipped"].to_numpy()
    genotypes = data.genotypes.with_markers(own["row"].to_numpy())
    is_dominance = effects["coding"][0] == "dominance"
    frequency = np.where(flipped, 1 - own["frequency"].to_numpy(), own["frequency"].to_numpy())
    values = own["estimate"].to_numpy() * np.where(flipped & (not is_dominance), -1, 1)
    tally = genotypes.tally
    if genotypes.animals >= 20 and frequency.std() > 0.05 and np.mean(np.abs(tally.frequency - frequency) > 0.5) > 0.1:
        log.warning(
            f"{label}: many allele frequencies are far from the saved ones. The files may count different alleles."
        )
    used = (genotypes.markers - tally.missing) / len(effects)
    if low := int((used < LOW_COVERAGE).sum()):
        log.warning(
            f"{label}: {count(low, 'animal')} have calls at under {LOW_COVERAGE:.0%} of the markers, "
            "so their scores are shrunk toward zero."
        )
    scores = CodedMarkers(genotypes, frequency, np.ones(len(values)), is_dominance).score(values[:, None])[:, 0]
    return pl.DataFrame(
        {
            "id": data.ids,
            "effect": effects["effect"][0],
            "trait": effects["trait"][0],
            "gebv": scores,
            "share_of_markers": used,
        }
    )


def predict(effects_path: Path, genotypes: Path, marker_map: Path | None, output: Path) -> pl.DataFrame:
    source = effects_path / "marker_effects.csv" if effects_path.is_dir() else effects_path
    with OutputFolder(output, [source, genotypes], "predictions.json") as folder:
        folder.require_free(["predictions.csv", "predictions.json"])
        effects = _read_effects(source)
        data = read_genotypes(GenotypeFile(file=genotypes, map=marker_map))
        require_named(data.markers, data.name)
        is_numbered = (
            effects["allele"].is_null().all() and not effects["marker"].cast(pl.Int64, strict=False).has_nulls()
        )
        if not data.has_names and is_numbered:
            log.warning(
                "Neither file names its markers, so they are matched by their order. Give a map to both to be sure."
            )
        table = pl.concat(
            _score(own, data, source) for own in effects.partition_by("effect", "trait", maintain_order=True)
        )
        publish_tables(
            folder, {"predictions": table}, {"effects": str(source.absolute()), "genotypes": str(genotypes.absolute())}
        )
    return table
