"""Genotypes with the names of their animals and markers, as every reader returns them."""

from dataclasses import dataclass
from typing import Any

import polars as pl

from breedreml._relationships.genotypes import Genotypes

MARKER_NAMES = ("marker", "snp", "snpid", "markerid", "name", "snpname", "id", "rsid")
MARKER_COLUMNS: dict[Any, Any] = {
    "marker": pl.String,
    "chromosome": pl.String,
    "position": pl.Int64,
    "allele": pl.String,
    "other_allele": pl.String,
}


@dataclass(frozen=True)
class GenotypeData:
    name: str
    ids: pl.Series
    markers: pl.DataFrame  # MARKER_COLUMNS; `allele` is the counted one, and null where the file does not say
    genotypes: Genotypes
    has_names: bool = True


def marker_table(size: int, **columns: pl.Series) -> pl.DataFrame:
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
