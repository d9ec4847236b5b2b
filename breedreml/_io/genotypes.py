"""Read genotypes in any supported format, recognized by content."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl

from breedreml._config.schema import GenotypeFile
from breedreml._config.text import first_bytes
from breedreml._io.dosage_tables import read_animal_rows
from breedreml._io.genotype_data import MARKER_COLUMNS, MARKER_NAMES, GenotypeData, base_pairs, marker_table
from breedreml._io.grid import BED_MARK
from breedreml._io.ids import positions, read_ids, require_distinct
from breedreml._io.plink import read_bed
from breedreml._io.table import read_list
from breedreml._io.vcf import read_vcf
from breedreml._runtime.errors import InputError, count
from breedreml._runtime.log import log


def _with_map(data: GenotypeData, path: Path) -> GenotypeData:
    table = read_list(path, (*MARKER_NAMES, "chr", "chromosome", "pos"), 3)
    if not table.has_header and len(table.names) in (4, 6) and table.raw("1").is_duplicated().any():
        # PLINK's .map or .bim. Its alleles say nothing of which one another file counts.
        table = replace(table, names=["chromosome", "marker", "distance", "position", "5", "6"][: len(table.names)])
    aliases = {
        "marker": MARKER_NAMES,
        "chromosome": ("chromosome", "chr", "chrom"),
        "position": ("position", "pos", "bp"),
    }
    columns = {
        name: table.raw(table.first_of(names) or table.names[index])
        for index, (name, names) in enumerate(aliases.items())
    }
    for name, names in (("allele", ("allele", "countedallele", "a1")), ("other_allele", ("otherallele", "a2"))):
        if found := table.first_of(names):
            columns[name] = table.text(found)
    columns["position"] = base_pairs(columns["position"], table.name, table.lines)
    require_distinct(columns["marker"], table.name, table.lines, "marker")
    rows = positions(data.markers["marker"], columns["marker"]) if data.has_names else np.arange(len(table))
    if len(rows) != len(data.markers) or (rows < 0).any():
        raise InputError(
            f"{table.name}: it describes {(rows >= 0).sum():,} markers, but {data.name} has {len(data.markers):,}."
        )
    mapped = marker_table(len(table), **columns)[rows]
    return replace(
        data,
        markers=pl.DataFrame([mapped[name].fill_null(data.markers[name]) for name in MARKER_COLUMNS]),
        has_names=True,
    )


def read_genotypes(spec: GenotypeFile) -> GenotypeData:
    path = spec.file
    if not path.exists() and (bed := path.with_name(path.name + ".bed")).exists():
        path = bed  # PLINK's own way of naming a set of files
    if path.suffix in (".bim", ".fam") and path.exists():
        path = path.with_suffix(".bed")
    start = first_bytes(path, 64)
    if start.startswith(BED_MARK):
        data, kind = read_bed(path), "PLINK .bed"
    elif path.suffix.lower() in (".bed", ".bim", ".fam"):
        raise InputError(f"{path}: it does not begin with the two bytes that mark a PLINK .bed file.")
    elif b"##fileformat=VCF" in start.replace(b"\0", b"") or start.startswith(b"#CHROM"):
        data, kind = read_vcf(path), "VCF"
    else:
        data, kind = read_animal_rows(path)
    log.info(f"Read {path}: {count(len(data.ids), 'animal')}, {count(len(data.markers), 'marker')}; {kind}")
    if spec.ids:
        ids = read_ids(spec.ids)
        if len(ids) != len(data.ids):
            raise InputError(f"{spec.ids}: {count(len(ids), 'ID')}, but {path} has {count(len(data.ids), 'animal')}.")
        data = replace(data, ids=ids)
    return _with_map(data, spec.map) if spec.map else data
