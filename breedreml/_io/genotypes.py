"""Read genotypes in any supported format, recognized by content."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from breedreml._config.schema import GenotypeFile, TableFile
from breedreml._config.text import first_bytes, opened
from breedreml._io.grid import BED_MARK, Grid, Rows, cleaned, require_width, with_first
from breedreml._io.ids import positions, read_ids, require_distinct
from breedreml._io.numbers import MISSING, to_numbers
from breedreml._io.table import Table, first_full_row, read_list, read_table
from breedreml._relationships.genotypes import CODE_OF_CALL, Genotypes, encode, pack_codes
from breedreml._runtime.allocation import require_memory
from breedreml._runtime.arrays import Array
from breedreml._runtime.errors import InputError, count
from breedreml._runtime.log import log

MARKER_NAMES = ("marker", "snp", "snpid", "markerid", "name", "snpname", "id", "rsid")
MARKER_COLUMNS: dict[Any, Any] = {
    "marker": pl.String,
    "chromosome": pl.String,
    "position": pl.Int64,
    "allele": pl.String,
    "other_allele": pl.String,
}
WIDEST_TITLE = 20  # cells; a wider line above the genotypes is a header
VCF_FIELDS = 9


@dataclass(frozen=True)
class GenotypeData:
    name: str
    ids: pl.Series
    markers: pl.DataFrame  # MARKER_COLUMNS; `allele` is the counted one, and null where the file does not say
    genotypes: Genotypes
    has_names: bool = True


def _marker_table(size: int, **columns: pl.Series) -> pl.DataFrame:
    numbers = pl.int_range(1, size + 1, eager=True)
    table = pl.DataFrame({name: columns.get(name, pl.repeat(None, size, eager=True)) for name in MARKER_COLUMNS}).cast(
        MARKER_COLUMNS, strict=False
    )
    name = (
        pl.when(pl.col("marker") != ".")
        .then("marker")
        .otherwise(pl.concat_str("chromosome", "position", separator=":"))
    )
    return table.with_columns(marker=name.fill_null(numbers.cast(pl.String)))


def _plink_table(bed: Path, suffix: str, columns: list[str]) -> Table:
    stem = bed.with_suffix("") if bed.suffix.lower() == ".gz" else bed
    choices = [stem.with_suffix(suffix), stem.with_suffix(suffix.upper()), stem.with_suffix(suffix + ".gz")]
    table = read_table(TableFile(file=next((path for path in choices if path.exists()), choices[0])), lambda rows: None)
    if len(table.names) != len(columns):
        raise InputError(
            f"{table.where(0)}: {count(len(table.names), 'field')}, but a {suffix} file has {len(columns)}."
        )
    return replace(table, names=columns)


def _read_bed(path: Path) -> GenotypeData:
    fam = _plink_table(path, ".fam", ["family", "id", "sire", "dam", "sex", "phenotype"])
    bim = _plink_table(path, ".bim", ["chromosome", "marker", "distance", "position", "allele", "other_allele"])
    require_distinct(fam.raw("id"), fam.name, fam.lines)
    require_memory(2.0 * len(bim) * len(fam) / 4, f"Reading {path}", "use fewer markers")
    packed = np.empty((len(bim), -(-len(fam) // 4)), np.uint8)
    with opened(path) as file:
        if file.read(3)[2:] != b"\x01":
            raise InputError(f"{path}: this is the old animal-major .bed layout. Rewrite it with plink --make-bed.")
        size = file.readinto(packed.reshape(-1).data) + len(file.read())
    if size != packed.size:
        cause = "The .bed is truncated, or" if size < packed.size else "The .bed is too long:"
        raise InputError(
            f"{path}: it has {size + 3:,} bytes, but the {count(len(fam), 'animal')} in {fam.name} and the "
            f"{count(len(bim), 'marker')} in {bim.name} need {packed.size + 3:,}. "
            f"{cause} the .fam or .bim has the wrong length."
        )
    # A marker's last byte is padded with zeros, which shows a .fam that is off by too little to change the size.
    last = (len(fam) - 1) % 4
    if last < 3 and len(np.unique(packed[:, -1] >> 2 * (last + 1))) > 1:
        raise InputError(
            f"{fam.name}: it lists {count(len(fam), 'animal')}, but {path} holds genotypes for more. "
            "The .fam has the wrong length."
        )
    if last > 0 and len(bim) >= 50 and not (packed[:, -1] >> 2 * last).any():
        raise InputError(
            f"{fam.name}: it lists {count(len(fam), 'animal')}, but {path} holds only padding for the last. "
            "The .fam has the wrong length."
        )
    markers = _marker_table(len(bim), **{name: bim.raw(name) for name in MARKER_COLUMNS})
    return GenotypeData(str(path), fam.raw("id"), markers, Genotypes(packed, len(fam)))


def _call_code(call: str) -> int | None:
    alleles = re.split(r"[/|]", call.partition(":")[0])
    if len(alleles) > 2 or not all(allele == "." or allele.isdecimal() for allele in alleles):
        return None
    known = set(alleles) <= {"0", "1"}
    return int(CODE_OF_CALL[alleles.count("1") * 2 // len(alleles) if known else 3])


def _read_vcf(path: Path) -> GenotypeData:
    grid = Grid(TableFile(file=path, separator="tab"))
    header = list[str]()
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
        tables.append(pl.DataFrame({name: cells.list.get(index) for index, name in enumerate(names)}))
    if not pieces:
        raise InputError(f"{path}: the VCF has no markers.")
    ids = pl.Series(header[VCF_FIELDS:])
    table = pl.concat(tables)
    require_distinct(ids, str(path), np.full(len(ids), header_line))
    return GenotypeData(
        str(path), ids, _marker_table(len(table), **table.to_dict()), Genotypes.joined(pieces, by_animal=False)
    )


def _snp_text_dosages(grid: Grid, rows: Rows, length: int, fractional: bool) -> Array:
    strings = rows.cells.list.get(1).str.strip_chars()
    if len(bad := (strings.str.len_bytes() != length).arg_true()):
        raise InputError(
            f"{grid.name}, line {rows.lines[bad[0]]}: a ragged line, "
            f"with {len(strings[bad[0]]):,} genotype characters where the first has {length:,}."
        )
    if len(bad := (~strings.str.contains(r"^([0-2]\.[0-9]{2})+$" if fractional else "^[0125]+$")).arg_true()):
        raise InputError(
            f"{grid.name}, line {rows.lines[bad[0]]}: genotypes must be 0, 1, 2 or 5 (missing), "
            "or dosages such as 0.50."
        )
    digits = np.frombuffer(strings.str.join("").item().encode(), np.uint8).reshape(len(rows), length) - np.float32(
        ord("0")
    )
    return (
        digits[:, ::4] + digits[:, 2::4] / 10 + digits[:, 3::4] / 100
        if fractional
        else np.where(digits == 5, np.nan, digits)
    )


def _table_dosages(grid: Grid, rows: Rows, leading: int, names: list[str]) -> Array:
    cells = rows.cells.list.slice(leading).explode().str.strip_chars()
    distinct = cells.unique(maintain_order=True)
    which = positions(cells, distinct)

    def place(index: int) -> str:
        row, column = divmod(int(np.argmax(which == index)), len(names))
        return f"{grid.name}, line {rows.lines[row]}, marker '{names[column]}'"

    values = to_numbers(
        distinct.set(distinct.is_in(MISSING), None),
        place,
        commas_elsewhere=lambda: bool(distinct.str.contains(",").any()),
    )
    if len(bad := np.flatnonzero((values < 0) | (values > 2))):
        raise InputError(
            f"{place(int(bad[0]))}: '{distinct[int(bad[0])]}' is not a dosage between 0 and 2. "
            "Write a missing call as NA."
        )
    return values.astype(np.float32)[which].reshape(len(rows), -1)


def _in_fours(blocks: Iterator[Array]) -> Iterator[Genotypes]:
    """Pack rows of animals, holding back a few so that each piece but the last fills whole bytes."""
    held = None
    for block in blocks:
        block = block if held is None else np.vstack([held, block])
        whole, held = np.split(block, [len(block) // 4 * 4])
        if len(whole):
            yield Genotypes(encode(whole.T), len(whole))
    if held is not None and len(held):
        yield Genotypes(encode(held.T), len(held))


def _read_animal_rows(path: Path) -> tuple[GenotypeData, str]:
    """The formats with a line for each animal."""
    grid = Grid(TableFile(file=path))
    first, pieces = with_first(grid)
    start = first_full_row([first.row(index) for index in range(min(len(first), 10))])
    top = first.row(start)
    top = top[:-1] if len(top) > 2 and not top[-1] else top
    if start and len(top) > WIDEST_TITLE and (named := sum(map(bool, first.row(start - 1)))) > WIDEST_TITLE:
        raise InputError(
            f"{path}, line {first.lines[start - 1]}: the header has {named:,} fields, "
            f"but the next line has {len(top):,}."
        )
    is_raw, is_text = (
        [cell.lstrip("#").upper() for cell in top[:2]] == ["FID", "IID"],
        len(top) == 2 and bool(re.fullmatch(r"[\d.]{2,}", top[1])),
    )
    has_header = not is_text and not all(cell in MISSING or re.fullmatch(r"[0-2]([.,]\d*)?", cell) for cell in top[1:])
    leading = 6 if is_raw else 1
    if len(top) <= leading:
        raise InputError(
            f"{path}, line {first.lines[start]}: no markers. Expected PLINK .bed or .raw, VCF, BLUPF90 SNP text, "
            "or a table of dosages."
        )
    names = top[leading:] if has_header else [str(number + 1) for number in range(len(top) - leading)]
    ids, lines = [], []

    def blocks() -> Iterator[Array]:
        for rows in pieces:
            if len(rows := rows[start + has_header :] if rows is first else rows):
                rows = require_width(grid, rows, len(top), f"line {first.lines[start]}")
                ids.append(cleaned(rows.cells.list.get(int(is_raw))))
                lines.append(rows.lines)
                yield (
                    _snp_text_dosages(grid, rows, len(top[1]), "." in top[1])
                    if is_text
                    else _table_dosages(grid, rows, leading, names)
                )

    if not (packed := list(_in_fours(blocks()))):
        raise InputError(f"{path}: there is a header but no animals.")
    genotypes = Genotypes.joined(packed, by_animal=True)
    columns = {"marker": pl.Series(names)} if has_header else {}
    require_distinct(pl.concat(ids), str(path), np.concatenate(lines))
    if is_raw:
        if columns["marker"].str.ends_with("_HET").any():
            raise InputError(f"{path}: it has _HET columns from --recode AD. Write it with --recode A.")
        parts = columns["marker"].str.extract_groups(r"^(.*)_([^_(]*)(?:\(/(.*)\))?$").struct
        columns = {"marker": parts[0].fill_null(columns["marker"]), "allele": parts[1], "other_allele": parts[2]}
    data = GenotypeData(str(path), pl.concat(ids), _marker_table(genotypes.markers, **columns), genotypes, has_header)
    return data, "PLINK .raw" if is_raw else "BLUPF90 SNP text" if is_text else "a table of dosages"


def _with_map(data: GenotypeData, path: Path) -> GenotypeData:
    table = read_list(path, (*MARKER_NAMES, "chr", "chromosome", "pos"), 3)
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
    require_distinct(columns["marker"], table.name, table.lines, "marker")
    rows = positions(data.markers["marker"], columns["marker"]) if data.has_names else np.arange(len(table))
    if len(rows) != len(data.markers) or (rows < 0).any():
        raise InputError(
            f"{table.name}: it describes {(rows >= 0).sum():,} markers, but {data.name} has {len(data.markers):,}."
        )
    mapped = _marker_table(len(table), **columns)[rows]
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
        data, kind = _read_bed(path), "PLINK .bed"
    elif path.suffix.lower() in (".bed", ".bim", ".fam"):
        raise InputError(f"{path}: it does not begin with the two bytes that mark a PLINK .bed file.")
    elif b"##fileformat=VCF" in start.replace(b"\0", b"") or start.startswith(b"#CHROM"):
        data, kind = _read_vcf(path), "VCF"
    else:
        data, kind = _read_animal_rows(path)
    log.info(f"Read {path}: {count(len(data.ids), 'animal')}, {count(len(data.markers), 'marker')}; {kind}")
    if spec.ids:
        ids = read_ids(spec.ids)
        if len(ids) != len(data.ids):
            raise InputError(f"{spec.ids}: {count(len(ids), 'ID')}, but {path} has {count(len(data.ids), 'animal')}.")
        data = replace(data, ids=ids)
    return _with_map(data, spec.map) if spec.map else data
