"""The markers of a genomic term, with their frequencies and weights."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl

from breedreml._config.schema import GenotypeFile, MarkerSubset
from breedreml._io.genotype_data import MARKER_NAMES, GenotypeData
from breedreml._io.ids import positions, require_distinct, require_known
from breedreml._io.table import Table, read_list
from breedreml._relationships.genomic import CodedMarkers, marker_weights
from breedreml._runtime.arrays import Array
from breedreml._runtime.errors import InputError, count, some
from breedreml._runtime.log import log


@dataclass(frozen=True)
class MarkerSet:
    table: pl.DataFrame
    coded: CodedMarkers


def require_named(markers: pl.DataFrame, source: str) -> None:
    if len(repeats := markers.filter(pl.col("marker").is_duplicated())):
        raise InputError(f"{source}: markers are matched by name, but '{repeats['marker'][0]}' names more than one.")


def _by_marker(path: Path, markers: pl.DataFrame) -> tuple[Table, Array, Array]:
    """A table of marker and number: the table, each marker's row in it, and its number."""
    table = read_list(path, MARKER_NAMES, columns=2)
    names = table.raw(table.names[0])
    require_distinct(names, table.name, table.lines, "marker")
    rows = require_known(markers["marker"], names, path, "its markers (of the genotype file's)")
    return table, rows, table.numbers(table.names[1])[rows]


def _given_frequencies(path: Path, markers: pl.DataFrame, observed: Array) -> Array:
    table, rows, frequency = _by_marker(path, markers)
    if len(bad := np.flatnonzero(~((frequency > 0) & (frequency < 1)))):
        raise InputError(f"{table.where(rows[bad[0]])}: a frequency must lie between 0 and 1.")
    if len(table.names) > 2 and not markers["allele"].has_nulls():
        allele = table.raw(table.first_of(["allele"]) or table.names[2]).gather(rows)
        flipped = (allele != markers["allele"]).to_numpy()
        if len(bad := np.flatnonzero(flipped & (allele != markers["other_allele"]).fill_null(False).to_numpy())):
            raise InputError(
                f"{table.where(rows[bad[0]])}: the genotype file has no allele '{allele[int(bad[0])]}' at this marker."
            )
        frequency = np.where(flipped, 1 - frequency, frequency)
    if (opposite := int((np.abs(frequency - observed) > 0.5).sum())) > 0.05 * len(rows):
        log.warning(
            f"{path}: {opposite:,} frequencies are over 0.5 from the observed ones. "
            "They may be for the other allele: name it in a third column."
        )
    return frequency


def _chosen(data: GenotypeData, subset: MarkerSubset | None) -> Array:
    if subset is None:
        return np.arange(len(data.markers))
    if subset.file:
        table = read_list(subset.file, MARKER_NAMES)
        wanted = table.raw(table.names[0]).unique(maintain_order=True)
        column = "marker"
    else:
        wanted, column = pl.Series(subset.chromosomes), "chromosome"
    chosen = np.flatnonzero(positions(data.markers[column], wanted) >= 0)
    source = subset.file or "markers.chromosomes"
    if not len(chosen):
        raise InputError(f"{source}: no marker of {data.name} is in this subset.")
    if len(absent := wanted.filter(positions(wanted, data.markers[column].unique()) < 0)):
        log.warning(
            f"{source}: {count(len(absent), column)} not in {data.name} after quality control: "
            f"{some(absent.head(3).to_list(), total=len(absent))}."
        )
    return chosen


def marker_set(data: GenotypeData, spec: GenotypeFile, subset: MarkerSubset | None, dominance: bool) -> MarkerSet:
    chosen = _chosen(data, subset)
    table = data.markers[chosen]
    genotypes = data.genotypes.with_markers(chosen)
    frequency = genotypes.tally.frequency
    relative = np.ones(len(chosen))
    if spec.weights or isinstance(spec.frequencies, Path):
        require_named(table, data.name)
    if isinstance(spec.frequencies, Path):
        frequency = _given_frequencies(spec.frequencies, table, frequency)
    elif spec.frequencies is not None:
        frequency = np.full(len(chosen), spec.frequencies)
    if spec.weights:
        weights, rows, relative = _by_marker(spec.weights, table)
        if len(bad := np.flatnonzero(~(relative >= 0))) or not relative.any():
            raise InputError(
                f"{weights.where(rows[bad[0]] if len(bad) else 0)}: weights must be at least 0, and not all 0."
            )
    scaled = marker_weights(frequency, relative, spec.method == "vanraden2", dominance)
    return MarkerSet(table, CodedMarkers(genotypes, frequency, scaled, dominance))
