"""What a genotype format is, and the file that it is asked to recognize and read."""

import re
from collections.abc import Callable
from dataclasses import field
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import polars as pl

from breedreml._config.schema import GenotypeFile, TableFile
from breedreml._io.genotypes.animal_rows import AnimalRows, open_animal_rows
from breedreml._io.genotypes.genotype_data import GenotypeData
from breedreml._io.tables.frames import FILE_KINDS
from breedreml._io.tables.grid import Grid, with_first
from breedreml._runtime.frozen import frozen
from breedreml._runtime.text_files import TextFile, first_bytes

TABLE_KEYS = tuple(name for name in TableFile.model_fields if name != "file")
LAYOUT_KEYS = ("separator", "encoding", "sheet", "skip")
TOP_ROWS = 30
DATA_MARK = re.compile(r'^[ "]*\[Data\]', re.IGNORECASE | re.MULTILINE)  # it ends the header of a FinalReport
# Axiom's programs write thousands of notes above the table, each beginning with #% or ##.
NOT_A_NOTE = re.compile(r'^(?!"?#[#%]).', re.MULTILINE)


class Preamble(NamedTuple):
    """What a laboratory's program wrote above the table."""

    lines: int
    is_final_report: bool


@frozen
class GenotypeSource:
    """A genotype file of a format not yet known. Each view of it is read once, when a format first asks."""

    path: Path
    spec: GenotypeFile
    known_ids: pl.Series  # of the animals in the job's other files, with repeats; empty if there are none

    @cached_property
    def first_bytes(self) -> bytes:
        """The start of the file, unpacked if it is gzipped."""
        return first_bytes(self.path, 64)

    @property
    def is_text(self) -> bool:
        return self.first_bytes[:4] not in FILE_KINDS

    def _table_spec(self, **changes: object) -> TableFile:
        keys = {name: getattr(self.spec, name) for name in TABLE_KEYS}
        return TableFile(file=self.path).model_copy(update=keys | changes)

    @cached_property
    def preamble(self) -> Preamble:
        if not self.is_text:
            first, _ = with_first(Grid(self._table_spec()))
            marks = first.cells.head(TOP_ROWS).list.first().str.contains(r"(?i)^\[Data\]").arg_true()
            return Preamble(int(first.lines[marks[0]]), True) if len(marks) else Preamble(0, False)
        for first_line, text in TextFile(self.path, self.spec.encoding).pieces():
            if mark := DATA_MARK.search(text, 0, 2**16):
                return Preamble(first_line + text.count("\n", 0, mark.end()), True)
            if table_start := NOT_A_NOTE.search(text):
                return Preamble(first_line - 1 + text.count("\n", 0, table_start.start()), False)
        return Preamble(0, False)

    def grid(self, **changes: object) -> Grid:
        """The file below any preamble, to be read from the start, with the user's keys for tables or these."""
        skip = max(self.spec.skip, self.preamble.lines)
        return Grid(self._table_spec(skip=skip, **changes))

    @cached_property
    def table(self) -> AnimalRows:
        """The file opened as a table. This raises InputError if it is not one."""
        return open_animal_rows(self.grid())

    @cached_property
    def top_rows(self) -> list[list[str]]:
        """The first cells of the first rows below any preamble, in which to seek a format's headings."""
        first, _ = with_first(self.grid())
        return [[cell.strip() for cell in row] for row in first.cells.head(TOP_ROWS).list.head(100).to_list()]


@frozen
class GenotypeFormat:
    """One entry of `formats.FORMATS`."""

    name: str  # as the log shows it
    recognizes: Callable[[GenotypeSource], bool]
    read: Callable[[GenotypeSource], GenotypeData]
    keys: tuple[str, ...] = ()  # those under `genotypes` that bear on reading it, besides `map` and `ids`
    # The endings of the files that are read beside it, by its own ending. A checkpoint depends on them too.
    companions: dict[str, tuple[str, ...]] = field(default_factory=dict)
