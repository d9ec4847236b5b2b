"""Quality control of genotypes. It never looks at who has a phenotype."""

from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl

from breedreml._config.schema import GenotypeFile
from breedreml._io.genotype_data import GenotypeData
from breedreml._io.ids import positions
from breedreml._io.pedigree import PedigreeData
from breedreml._relationships.bit_planes import opposing_homozygotes
from breedreml._runtime.arrays import Array
from breedreml._runtime.errors import InputError, count, some
from breedreml._runtime.log import log

COLUMNS = {
    "kind": pl.String,
    "id": pl.String,
    "other": pl.String,
    "check": pl.String,
    "value": pl.Float64,
    "action": pl.String,
}
MAX_PAIRS = 100_000
LOW_AGREEMENT = 0.5  # of G with A22
FAR_FROM_PEDIGREE = 0.5


@dataclass
class Findings:
    """Everything removed or suspect, for genotype_qc.csv."""

    parts: list[pl.DataFrame] = field(default_factory=lambda: [pl.DataFrame(schema=COLUMNS)])
    agreement: pl.DataFrame | None = None  # a sample of pairs, with their elements of G and A22

    def add(
        self, check: str, kind: str, ids: pl.Series, values: Array, removed: bool, others: pl.Series | None = None
    ) -> None:
        if not len(ids):
            return
        action = "removed" if removed else "suspect"
        columns = {"kind": kind, "id": ids, "other": others, "check": check, "value": values, "action": action}
        self.parts.append(pl.DataFrame(columns, schema_overrides=COLUMNS))
        names = (ids if others is None else ids + " and " + others).head(3).to_list()
        report = log.info if kind == "marker" else log.warning
        report(
            f"{'  ' * (kind == 'marker')}{count(len(ids), kind)} {action} for {check}: "
            f"{some(names, total=len(ids))}. See genotype_qc.csv."
        )

    def table(self) -> pl.DataFrame:
        return pl.concat(self.parts)


def _with_markers(data: GenotypeData, kept: Array) -> GenotypeData:
    return replace(data, markers=data.markers.filter(kept), genotypes=data.genotypes.with_markers(np.flatnonzero(kept)))


def with_animals(data: GenotypeData, animals: Array) -> GenotypeData:
    return replace(data, ids=data.ids.gather(animals), genotypes=data.genotypes.with_animals(animals))


def _conflicts(data: GenotypeData, spec: GenotypeFile, pedigree: PedigreeData, findings: Findings) -> GenotypeData:
    sample = np.append(positions(pedigree.ids, data.ids), -1)
    pairs = np.column_stack([np.repeat(sample[:-1], 2), sample[pedigree.parents].ravel()])
    pairs = pairs[(pairs >= 0).all(axis=1)]
    if not len(pairs):
        return data
    share = opposing_homozygotes(data.genotypes, pairs) / data.genotypes.markers
    bad, check = share > spec.max_conflicts, "a parent-progeny conflict"
    findings.add(
        check,
        "animal",
        data.ids.gather(pairs[bad, 0]),
        share[bad],
        spec.remove_conflicts,
        data.ids.gather(pairs[bad, 1]),
    )
    return with_animals(data, np.delete(np.arange(len(data.ids)), pairs[bad, 0])) if spec.remove_conflicts else data


def control_quality(
    data: GenotypeData, spec: GenotypeFile, pedigree: PedigreeData | None, findings: Findings
) -> GenotypeData:
    """Call rates of markers and then of animals, conflicts, and then frequencies among the animals left."""

    def remove_markers(data: GenotypeData, checks: dict[str, tuple[Array, Array]]) -> GenotypeData:
        kept = np.ones(len(data.markers), np.bool_)
        for check, (fails, values) in checks.items():
            findings.add(
                check, "marker", data.markers["marker"].filter(fails & kept), values[fails & kept], removed=True
            )
            kept &= ~fails
        if not kept.any():
            raise InputError(
                f"{data.name}: quality control leaves no marker. Check the file's coding, min_maf and min_call_rate."
            )
        return _with_markers(data, kept)

    rate = data.genotypes.tally.called / len(data.ids)
    several = data.markers["allele"].str.contains(",").fill_null(False).to_numpy()
    data = remove_markers(
        data, {"more than two alleles": (several, rate * np.nan), "a low call rate": (rate < spec.min_call_rate, rate)}
    )
    rate = 1 - data.genotypes.tally.missing / len(data.markers)
    low = (rate < spec.min_animal_call_rate) | (rate == 0)
    findings.add("a low call rate", "animal", data.ids.filter(low), rate[low], removed=True)
    if (~low).sum() < 2:
        raise InputError(f"{data.name}: fewer than two animals pass min_animal_call_rate.")
    data = with_animals(data, np.flatnonzero(~low))
    data = _conflicts(data, spec, pedigree, findings) if pedigree else data
    tally = data.genotypes.tally
    minor = np.round(np.minimum(tally.frequency, 1 - tally.frequency), 12)  # so that swapping alleles cannot tip a tie
    gap = np.abs(tally.heterozygosity - 2 * minor * (1 - minor))
    checks = {"a fixed allele": (~tally.varies, minor), "a low minor allele frequency": (minor < spec.min_maf, minor)}
    data = remove_markers(
        data, checks | {"Hardy-Weinberg": (gap > (np.inf if spec.hardy_weinberg is None else spec.hardy_weinberg), gap)}
    )
    log.info(f"  after quality control: {count(len(data.ids), 'animal')}, {count(len(data.markers), 'marker')}")
    return data


def find_duplicates(
    strip: Array, rows: Array, columns: Array, diagonal: Array, ids: pl.Series, limit: float
) -> pl.DataFrame:
    """The pairs in a part of G whose correlation is above the limit."""
    scale, found = np.sqrt(np.maximum(diagonal, 1e-12)), []
    for low in range(0, len(rows), 512):
        own = rows[low : low + 512]
        row, column = np.nonzero(strip[low : low + 512] > (limit * scale[own, None]) * scale[columns])
        kept = np.flatnonzero(own[row] != columns[column])[:MAX_PAIRS]
        pairs = np.sort([own[row[kept]], columns[column[kept]]], axis=0)
        value = strip[low + row[kept], column[kept]] / scale[pairs[0]] / scale[pairs[1]]
        found.append(pl.DataFrame({"id": ids.gather(pairs[0]), "other": ids.gather(pairs[1]), "value": value}))
    return pl.concat(found)


def report_duplicates(found: list[pl.DataFrame], findings: Findings) -> None:
    pairs = pl.concat(found).unique(["id", "other"], maintain_order=True).head(MAX_PAIRS)
    findings.add("duplicate samples", "pair", pairs["id"], pairs["value"].to_numpy(), False, pairs["other"])


def compare_with_pedigree(g: Array, a22: Array, ids: pl.Series, findings: Findings) -> None:
    """Correlate G with A22 off the diagonal, and list the pairs on which the two are far apart."""
    sums = np.zeros((3, 3))
    far = []
    shift = float(g.mean() - a22.mean())
    for low in range(0, len(g), 256):
        strips = g[low : low + 256, : low + 256], a22[low : low + 256, : low + 256]
        below = np.tri(len(strips[0]), strips[0].shape[1], low - 1, dtype=bool)
        values = np.stack([np.ones(below.sum()), strips[0][below], strips[1][below]])
        sums += values @ values.T
        row, column = np.nonzero((np.abs(strips[0] - strips[1] - shift) > FAR_FROM_PEDIGREE) & below)
        far.append(np.column_stack([low + row, column])[:MAX_PAIRS])
    scatter = sums[1:, 1:] - np.outer(sums[0, 1:], sums[0, 1:]) / max(sums[0, 0], 1)
    if scatter.diagonal().min() > 1e-9:
        agreement = scatter[0, 1] / np.sqrt(scatter[0, 0] * scatter[1, 1])
        log.info(f"  correlation of G with A22, off the diagonal: {agreement:.3f}")
        if agreement < LOW_AGREEMENT:
            log.warning(
                f"G and A22 correlate only {agreement:.2f}. Samples may be mislabelled, "
                "or the pedigree wrong or shallow."
            )
    first, second = np.concatenate(far)[:MAX_PAIRS].T
    findings.add(
        "G far from A22",
        "pair",
        ids.gather(first),
        g[first, second] - a22[first, second] - shift,
        False,
        ids.gather(second),
    )
    first, second = np.random.default_rng(0).integers(0, len(g), (2, 200_000))
    sample = pl.DataFrame({"pedigree": a22[first, second], "genomic": g[first, second]}).filter(first != second)
    findings.agreement = sample.filter(pl.int_range(pl.len()).over((pl.col("pedigree") * 20).round()) < 100)
