"""What the genotype formats with a line for each animal share: finding the first row, and packing the rest."""

import itertools
import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import polars as pl

from breedreml._io.tables.column_names import plain
from breedreml._io.tables.grid import Grid, Rows, cleaned, require_width, rows_from, with_first
from breedreml._io.tables.headers import first_full_row
from breedreml._io.tables.ids import ID_NAMES
from breedreml._relationships.markers.packed_genotypes import Genotypes, encode
from breedreml._runtime.arrays import Array
from breedreml._runtime.errors import InputError
from breedreml._runtime.frozen import frozen

WIDEST_TITLE = 20  # cells; a wider line above the genotypes is a header
ANIMALS_PER_BYTE = 4
FIRST_ROWS = 10  # in which the header is sought


class Animals(NamedTuple):
    """What the rows of a table hold. The IDs may have duplicates."""

    ids: pl.Series
    first_column: pl.Series  # which in PLINK's files is the family's ID
    lines: Array
    genotypes: Genotypes


@frozen
class AnimalRows:
    """An open table of genotypes. Its `pieces` can be read only once."""

    grid: Grid
    first_piece: Rows
    pieces: Iterator[Rows]  # all of them, beginning with `first_piece`
    top_index: int  # in `first_piece`, of the first row below any titles
    top: list[str]  # that row's cells: the header, or the first animal

    @property
    def name(self) -> str:
        return self.grid.name

    @property
    def top_line(self) -> int:
        return int(self.first_piece.lines[self.top_index])

    def _body_start(self, has_header: bool) -> int:
        return self.top_index + 1 if has_header else self.top_index

    def first_rows(self, has_header: bool, limit: int) -> Rows:
        """The first animals, to look at. This does not use up `pieces`."""
        rows = self.first_piece[self._body_start(has_header) :][:limit]
        if not len(rows):
            raise InputError(f"{self.name}: there is a header but no animals.")
        return require_width(self.grid, rows, len(self.top), f"line {self.top_line}")

    def read(self, dosages_of: Callable[[Rows], Array], has_header: bool, id_column: int = 0) -> Animals:
        """Read all the rows. `dosages_of` turns some into animals x markers, with NaN for a missing call."""
        body_start = self._body_start(has_header)
        first_pieces = []
        id_pieces = []
        line_pieces = []

        def dosage_blocks() -> Iterator[Array]:
            for rows in rows_from(body_start, self.pieces):
                if not len(rows):
                    continue
                rows = require_width(self.grid, rows, len(self.top), f"line {self.top_line}")
                id_pieces.append(cleaned(rows.cells.list.get(id_column)))
                first_pieces.append(cleaned(rows.cells.list.first()))
                line_pieces.append(rows.lines)
                yield dosages_of(rows)

        pieces = list(packed(dosage_blocks()))
        if not pieces:
            raise InputError(f"{self.name}: there is a header but no animals.")
        genotypes = Genotypes.joined(pieces, by_animal=True)
        return Animals(pl.concat(id_pieces), pl.concat(first_pieces), np.concatenate(line_pieces), genotypes)


def packed(blocks: Iterator[Array]) -> Iterator[Genotypes]:
    """Pack blocks of animals x markers, holding back a few animals so that each piece but the last fills its bytes."""
    held = None
    for block in blocks:
        if held is not None:
            block = np.vstack([held, block])
        ready = len(block) - len(block) % ANIMALS_PER_BYTE
        held = block[ready:]
        if ready:
            yield Genotypes(encode(block[:ready].T), ready)
    if held is not None and len(held):
        yield Genotypes(encode(held.T), len(held))


def _completed_header(header: list[str], width: int) -> list[str] | None:
    """A row as the header of a table of this width, if it is short in one of the usual ways."""
    headings = [cell for cell in header if cell]
    is_like_names = len(set(headings)) == len(headings) and not {"0", "1", "2"} & set(headings)
    if width < 4 or not is_like_names or header[0].startswith("#"):
        return None
    is_phrase = width <= WIDEST_TITLE and not all(re.search(r"\d", cell) for cell in header)
    names_only_markers = all(header) and plain(header[0]) not in ID_NAMES and not is_phrase
    if len(header) == width - 1 and names_only_markers:  # R writes no heading over the IDs
        return ["", *header]
    if width % 2 and width > WIDEST_TITLE and len(headings) - 1 == width // 2:  # one name for two columns
        return [headings[0], *(cell for name in headings[1:] for cell in (name, ""))]
    return None


def _without_end(row: list[str]) -> list[str]:
    """Without the empty cell of a line that ends with a separator."""
    return row[:-1] if len(row) > 2 and not row[-1] else row


def open_animal_rows(grid: Grid) -> AnimalRows:
    """Open the table and find its first row below any titles."""
    first, pieces = with_first(grid)
    if len(first) < FIRST_ROWS:  # a few long lines may fill a piece
        held = list(itertools.islice(pieces, FIRST_ROWS))
        first = Rows(np.concatenate([rows.lines for rows in held]), pl.concat([rows.cells for rows in held]))
        pieces = itertools.chain([first], pieces)
    rows = [first.row(index) for index in range(min(len(first), FIRST_ROWS))]
    top_index = first_full_row(rows)
    width = max(len(_without_end(row)) for row in rows[len(rows) // 2 :])
    for index in range(max(top_index - 1, 0), top_index + 1):
        if header := _completed_header(_without_end(rows[index]), width):
            return AnimalRows(grid, first, pieces, index, header)
    top = rows[top_index]
    if len(top) != width:
        top = _without_end(top)
    if top_index > 0 and len(top) > WIDEST_TITLE:
        filled_above = sum(1 for cell in rows[top_index - 1] if cell)
        if filled_above > WIDEST_TITLE:
            raise InputError(
                f"{grid.name}, line {first.lines[top_index - 1]}: the header has {filled_above:,} fields, "
                f"but the next line has {len(top):,}."
            )
    return AnimalRows(grid, first, pieces, top_index, top)
