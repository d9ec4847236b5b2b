"""The markers of a genomic term, with their frequencies and weights."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from breedreml._config.schema import GenotypeFile, MarkerSubset
from breedreml._io.genotypes.genotype_data import MARKER_NAMES, GenotypeData, require_named
from breedreml._io.tables.ids import positions, require_distinct, require_known
from breedreml._io.tables.table import Table, read_list
from breedreml._model.genomics.chromosomes import describe, is_sex_linked
from breedreml._model.genomics.genomic_checks import check_mean_diagonal
from breedreml._relationships.markers.genomic import CodedMarkers, marker_weights
from breedreml._runtime.arrays import Array
from breedreml._runtime.errors import InputError, count, some
from breedreml._runtime.frozen import frozen
from breedreml._runtime.log import log


@frozen
class MarkerSet:
    table: pl.DataFrame  # the markers' rows of `GenotypeData.markers`
    coded: CodedMarkers


class _MarkerValues(NamedTuple):
    """A user's table of marker and number, matched to the genotypes."""

    table: Table
    rows: Array  # for each marker, the index of its row in the table
    values: Array  # for each marker, its number


def _read_by_marker(path: Path, markers: pl.DataFrame) -> _MarkerValues:
    table = read_list(path, MARKER_NAMES, columns=2)
    name_column, value_column = table.names[:2]
    names = table.raw(name_column)
    require_distinct(names, table.name, table.lines, "marker")
    rows = require_known(markers["marker"], names, path, "its markers (of the genotype file's)")
    return _MarkerValues(table, rows, table.numbers(value_column)[rows])


def _given_frequencies(path: Path, markers: pl.DataFrame, observed: Array) -> Array:
    """Read the frequency of each marker's counted allele. A third column may say which allele the file gives."""
    table, rows, frequency = _read_by_marker(path, markers)
    is_valid = (frequency > 0) & (frequency < 1)
    if not is_valid.all():
        raise InputError(f"{table.where(rows[~is_valid][0])}: a frequency must lie between 0 and 1.")
    if len(table.names) > 2 and not markers["allele"].has_nulls():
        allele_column = table.first_of(["allele"]) or table.names[2]
        allele = table.raw(allele_column).gather(rows)
        is_not_counted = (allele != markers["allele"]).to_numpy()
        is_not_other = (allele != markers["other_allele"]).fill_null(False).to_numpy()
        foreign = np.flatnonzero(is_not_counted & is_not_other)
        if len(foreign):
            first = int(foreign[0])
            raise InputError(
                f"{table.where(rows[first])}: the genotype file has no allele '{allele[first]}' at this marker."
            )
        frequency = np.where(is_not_counted, 1 - frequency, frequency)
    far_off = int((np.abs(frequency - observed) > 0.5).sum())
    if far_off > 0.05 * len(rows):
        log.warning(
            f"{path}: {far_off:,} frequencies are over 0.5 from the observed ones. "
            "They may be for the other allele: name it in a third column."
        )
    return frequency


def _given_weights(path: Path, markers: pl.DataFrame) -> Array:
    table, rows, weights = _read_by_marker(path, markers)
    invalid = np.flatnonzero(np.isnan(weights) | (weights < 0))
    if len(invalid) or not weights.any():
        row = rows[invalid[0]] if len(invalid) else 0
        raise InputError(f"{table.where(row)}: weights must be at least 0, and not all 0.")
    return weights


def _chosen(data: GenotypeData, subset: MarkerSubset | None) -> Array:
    """The indices of the markers in the subset; all of them if there is no subset."""
    if subset is None:
        return np.arange(len(data.markers))
    if subset.file:
        table = read_list(subset.file, MARKER_NAMES)
        wanted = table.raw(table.names[0]).unique(maintain_order=True)
        column = "marker"
    else:
        wanted = pl.Series(subset.chromosomes)
        column = "chromosome"
    chosen = np.flatnonzero(positions(data.markers[column], wanted) >= 0)
    source = subset.file or "markers.chromosomes"
    if not len(chosen):
        raise InputError(f"{source}: no marker of {data.name} is in this subset.")
    is_absent = positions(wanted, data.markers[column].unique()) < 0
    absent = wanted.filter(is_absent)
    if len(absent):
        log.warning(
            f"{source}: {count(len(absent), column)} not in {data.name} after quality control: "
            f"{some(absent.head(3).to_list(), total=len(absent))}."
        )
    return chosen


def _log_sex_chromosomes(data: GenotypeData, spec: GenotypeFile, chosen: Array) -> None:
    is_in_g = np.zeros(len(data.markers), np.bool_)
    is_in_g[chosen] = True
    is_in_g &= is_sex_linked(data, spec)
    if is_in_g.any():
        log.info(
            f"  sex chromosomes are in G, but not in the parentage check: {describe(data, is_in_g)}. "
            "genotypes.exclude_chromosomes leaves them out."
        )


def marker_set(data: GenotypeData, spec: GenotypeFile, subset: MarkerSubset | None, dominance: bool) -> MarkerSet:
    """Choose a term's markers and code them, with the user's frequencies and weights where those are given."""
    chosen = _chosen(data, subset)
    _log_sex_chromosomes(data, spec, chosen)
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
        relative = _given_weights(spec.weights, table)
    standardizes_each = spec.method == "vanraden2"
    scaled = marker_weights(frequency, relative, standardizes_each, dominance)
    coded = CodedMarkers(genotypes, frequency, scaled, dominance)
    is_scale_chosen = isinstance(spec.frequencies, float)  # one frequency for all sets the scale of G on purpose
    if not dominance and not is_scale_chosen:
        check_mean_diagonal(coded, data.name)
    return MarkerSet(table, coded)
