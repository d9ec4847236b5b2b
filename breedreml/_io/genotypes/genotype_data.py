"""Genotypes with the names of their animals and markers, as every reader returns them."""

from typing import Any

import polars as pl

from breedreml._io.tables.numbers import MISSING
from breedreml._relationships.markers.packed_genotypes import Genotypes
from breedreml._runtime.arrays import Array
from breedreml._runtime.errors import InputError, count
from breedreml._runtime.frozen import frozen
from breedreml._runtime.log import log

MARKER_NAMES = ("marker", "snp", "snpid", "markerid", "name", "snpname", "id", "rsid", "probesetid")
CHROMOSOME_NAMES = ("chromosome", "chr", "chrom")
POSITION_NAMES = ("position", "pos", "bp", "physicalposition", "mapinfo")
MARKER_COLUMNS: dict[Any, Any] = {
    "marker": pl.String,
    "chromosome": pl.String,
    "position": pl.Int64,
    "allele": pl.String,
    "other_allele": pl.String,
}


@frozen
class GenotypeData:
    """`ids` and `markers` are in the order of the animals and markers in `genotypes`."""

    name: str  # of the file, for messages
    ids: pl.Series
    markers: pl.DataFrame  # MARKER_COLUMNS; `allele` is the counted one, and null where the file does not say
    genotypes: Genotypes
    has_names: bool = True  # False if the file names no markers, so that they are only numbered


def require_named(markers: pl.DataFrame, source: str) -> None:
    """Refuse markers that cannot be told apart by name."""
    repeats = markers.filter(pl.col("marker").is_duplicated())
    if len(repeats):
        raise InputError(f"{source}: markers are matched by name, but '{repeats['marker'][0]}' names more than one.")


def base_pairs(cells: pl.Series, source: str, lines: Array) -> pl.Series:
    """Marker positions as whole numbers. No estimate depends on one, so one that cannot be read is only left empty."""
    values = cells.cast(pl.Float64, strict=False)  # R writes 100000 as 1e+05
    is_fractional = (values != values.round()).fill_null(False)
    whole = values.set(is_fractional, None).cast(pl.Int64, strict=False)
    unread = (whole.is_null() & ~cells.is_in(MISSING)).arg_true()
    if len(unread):
        log.warning(
            f"{source}, line {lines[unread[0]]}: the position '{cells[unread[0]]}' is no whole number. "
            f"It is left empty ({count(len(unread), 'such marker')}), and windows take those in the file's order."
        )
    return whole


def marker_table(size: int, **columns: pl.Series) -> pl.DataFrame:
    """A table of `MARKER_COLUMNS`, with null in those that are not given.

    A marker without a name is called chromosome:position, or failing that, by its number from 1.
    """
    empty = pl.repeat(None, size, eager=True)
    table = pl.DataFrame({name: columns.get(name, empty) for name in MARKER_COLUMNS})
    table = table.cast(MARKER_COLUMNS, strict=False)
    place = pl.concat_str("chromosome", "position", separator=":")
    numbers = pl.int_range(1, size + 1, eager=True).cast(pl.String)
    name = pl.when(pl.col("marker") != ".").then("marker").otherwise(place)
    return table.with_columns(marker=name.fill_null(numbers))
