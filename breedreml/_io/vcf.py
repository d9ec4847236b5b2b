"""Read the calls of a VCF file."""

import re
from pathlib import Path

import numpy as np
import polars as pl

from breedreml._config.schema import TableFile
from breedreml._io.genotype_data import GenotypeData, base_pairs, marker_table
from breedreml._io.grid import Grid, require_width
from breedreml._io.ids import require_distinct
from breedreml._relationships.genotypes import CODE_OF_CALL, Genotypes, pack_codes
from breedreml._runtime.errors import InputError

VCF_FIELDS = 9


def _call_code(call: str) -> int | None:
    alleles = re.split(r"[/|]", call.partition(":")[0])
    if len(alleles) > 2 or not all(allele == "." or allele.isdecimal() for allele in alleles):
        return None
    known = set(alleles) <= {"0", "1"}
    return int(CODE_OF_CALL[alleles.count("1") * 2 // len(alleles) if known else 3])


def read_vcf(path: Path) -> GenotypeData:
    grid = Grid(TableFile(file=path, separator="tab"))
    header: list[str] = []
    header_line = 0
    pieces = []
    tables = []
    for rows in grid.pieces():
        comments = int(rows.cells.list.first().str.starts_with("#").sum())
        if comments and rows.row(comments - 1)[0] == "#CHROM":
            header = rows.row(comments - 1)
            header_line = rows.lines[comments - 1]
        if not len(rows := rows[comments:]):
            continue
        if len(header) <= VCF_FIELDS:
            raise InputError(
                f"{path}, line {rows.lines[0]}: "
                "no tab-separated #CHROM line with sample names comes before the markers."
            )
        cells = require_width(grid, rows, len(header), "the #CHROM line").cells
        if len(bad := (~cells.list.get(8).str.starts_with("GT")).arg_true()):
            raise InputError(
                f"{path}, line {rows.lines[bad[0]]}: the FORMAT does not begin with GT. For dosages, "
                "use a table of dosages."
            )
        calls = cells.list.slice(VCF_FIELDS).explode().str.slice(0, 5).str.strip_chars()
        calls = calls.str.replace(":.*", "") if calls.str.contains(":", literal=True).any() else calls
        codes = calls.replace_strict({call: _call_code(call) for call in calls.unique()}, return_dtype=pl.UInt8)
        if len(bad := codes.is_null().arg_true()):
            raise InputError(
                f"{path}, line {rows.lines[bad[0] // (len(header) - VCF_FIELDS)]}: "
                f"'{calls[bad[0]]}' is not a diploid or haploid genotype."
            )
        pieces.append(Genotypes(pack_codes(codes.to_numpy().reshape(len(rows), -1)), len(header) - VCF_FIELDS))
        names = "chromosome", "position", "marker", "other_allele", "allele"
        columns = {name: cells.list.get(index) for index, name in enumerate(names)}
        tables.append(pl.DataFrame(columns | {"position": base_pairs(columns["position"], str(path), rows.lines)}))
    if not pieces:
        raise InputError(f"{path}: the VCF has no markers.")
    ids = pl.Series(header[VCF_FIELDS:])
    table = pl.concat(tables)
    require_distinct(ids, str(path), np.full(len(ids), header_line))
    return GenotypeData(
        str(path), ids, marker_table(len(table), **table.to_dict()), Genotypes.joined(pieces, by_animal=False)
    )
