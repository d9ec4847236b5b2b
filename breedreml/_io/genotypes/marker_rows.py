"""What the genotype formats with a line for each marker and a column for each animal share."""

from collections.abc import Callable, Iterator

import numpy as np
import polars as pl

from breedreml._config.schema import GenotypeCoding
from breedreml._io.genotypes.calls import CallCounter
from breedreml._io.genotypes.codings import cell_coding
from breedreml._io.genotypes.dosages import missing_labels, parse_dosages
from breedreml._io.genotypes.genotype_data import GenotypeData, base_pairs, marker_table
from breedreml._io.genotypes.genotype_source import GenotypeSource
from breedreml._io.tables.grid import Grid, Rows, cleaned, require_width, rows_from, with_first
from breedreml._io.tables.ids import require_distinct
from breedreml._relationships.markers.packed_genotypes import Genotypes, encode
from breedreml._runtime.arrays import Array
from breedreml._runtime.errors import InputError
from breedreml._runtime.frozen import frozen


@frozen
class Layout:
    """What the columns hold. Each is given by its index."""

    marker_columns: dict[str, int]  # by their names in `MARKER_COLUMNS`
    animal_columns: list[int]
    ids: list[str]  # of the animals in those columns


@frozen
class MarkerRows:
    """An open table with a row for each marker. Its `pieces` can be read only once."""

    source: GenotypeSource
    grid: Grid
    header: list[str]
    header_line: int
    pieces: Iterator[Rows]  # below the header

    def _cells(self, rows: Rows, layout: Layout) -> pl.Series:
        """The animals' cells, marker after marker."""
        places = np.arange(len(rows))[:, None] * len(self.header) + np.array(layout.animal_columns)
        return rows.cells.explode().gather(places.ravel())

    def _marker_columns(self, rows: Rows, layout: Layout) -> pl.DataFrame:
        columns = {name: cleaned(rows.cells.list.get(index)) for name, index in layout.marker_columns.items()}
        if "position" in columns:
            columns["position"] = base_pairs(columns["position"], self.grid.name, rows.lines)
        return pl.DataFrame(columns)

    def read(
        self,
        layout: Layout,
        coding: GenotypeCoding | None = None,
        tidy: Callable[[pl.Series], pl.Series] = lambda cells: cells,
    ) -> GenotypeData:
        """Read all the markers. Without a `coding`, the first rows show it. `tidy` rewrites a format's own cells."""
        name, spec, animals = self.grid.name, self.source.spec, len(layout.ids)
        if not animals:
            raise InputError(f"{name}, line {self.header_line}: the header names no animals.")
        if coding == "allele-columns":
            raise InputError(f"{name}: 'coding: allele-columns' is for a table with a row for each animal.")
        ids = pl.Series(layout.ids)
        require_distinct(ids, name, np.full(animals, self.header_line))
        counter = CallCounter(missing_labels(spec))

        def dosages_of(rows: Rows, cells: pl.Series, markers_before: int) -> Array:
            def place(index: int) -> str:
                return f"{name}, line {rows.lines[index // animals]}, animal '{ids[index % animals]}'"

            if coding != "calls":
                return parse_dosages(cells, place, spec, -1 if coding == "centred" else 0).reshape(len(rows), -1)
            markers = markers_before + np.arange(len(rows))
            return counter.dosages(markers[:, None], counter.parse_calls(cells, place).reshaped(len(rows)))

        packed = []
        tables = []
        markers_read = 0
        for rows in filter(len, self.pieces):
            rows = require_width(self.grid, rows, len(self.header), "the header")
            cells = tidy(self._cells(rows, layout))
            coding = coding or cell_coding(cells, spec)
            packed.append(Genotypes(encode(dosages_of(rows, cells, markers_read)), animals))
            tables.append(self._marker_columns(rows, layout))
            markers_read += len(rows)
        if not packed:
            raise InputError(f"{name}: there is a header but no markers.")
        genotypes = Genotypes.joined(packed, by_animal=False)
        columns = pl.concat(tables).to_dict()
        if coding == "calls":
            genotypes, alleles = counter.named(genotypes)
            columns |= alleles
        return GenotypeData(name, ids, marker_table(markers_read, **columns), genotypes)


def header_index(source: GenotypeSource, is_header: Callable[[list[str]], bool]) -> int | None:
    """The index of the first of the file's top rows that passes this test."""
    return next((index for index, row in enumerate(source.top_rows) if is_header(row)), None)


def open_marker_rows(source: GenotypeSource, header_row: int) -> MarkerRows:
    """Open the table, whose header is the row of this index."""
    grid = source.grid()
    first, pieces = with_first(grid)
    header = first.row(header_row)
    while len(header) > 1 and not header[-1]:  # the line ends with a separator
        header.pop()
    return MarkerRows(source, grid, header, int(first.lines[header_row]), rows_from(header_row + 1, pieces))
