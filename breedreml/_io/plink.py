"""Read PLINK's .bed, .bim and .fam."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from breedreml._config.schema import TableFile
from breedreml._config.text import opened
from breedreml._io.genotype_data import MARKER_COLUMNS, GenotypeData, base_pairs, marker_table
from breedreml._io.ids import require_distinct
from breedreml._io.table import Table, read_table
from breedreml._relationships.genotypes import Genotypes
from breedreml._runtime.allocation import require_memory
from breedreml._runtime.errors import InputError, count


def _plink_table(bed: Path, suffix: str, columns: list[str]) -> Table:
    stem = bed.with_suffix("") if bed.suffix.lower() == ".gz" else bed
    choices = [stem.with_suffix(suffix), stem.with_suffix(suffix.upper()), stem.with_suffix(suffix + ".gz")]
    table = read_table(TableFile(file=next((path for path in choices if path.exists()), choices[0])), lambda rows: None)
    if len(table.names) != len(columns):
        raise InputError(
            f"{table.where(0)}: {count(len(table.names), 'field')}, but a {suffix} file has {len(columns)}."
        )
    return replace(table, names=columns)


def read_bed(path: Path) -> GenotypeData:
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
    columns = {name: bim.raw(name) for name in MARKER_COLUMNS}
    columns["position"] = base_pairs(columns["position"], bim.name, bim.lines)
    markers = marker_table(len(bim), **columns)
    return GenotypeData(str(path), fam.raw("id"), markers, Genotypes(packed, len(fam)))
