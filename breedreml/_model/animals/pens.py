"""Who shares a pen with whom, for a term of social effects.

A record in a pen of n animals holds the social effect of each of the other n - 1, times (n - 1)^-d. The dilution d is 0
if an animal affects each mate alike in any pen, and 1 if its effect is shared out among them. The coefficient does not
depend on the data's mean pen size, so variances carry over from one data set to another.

Pens are read from every row of the file: an animal that died unweighed was still there.
"""

from functools import cached_property

import numpy as np
import polars as pl

from breedreml._config.schema import RandomTerm
from breedreml._linalg.products import compact
from breedreml._model.data.columns import Factor, incidence
from breedreml._model.data.records import Records, pen_columns
from breedreml._runtime.allocation import require_memory
from breedreml._runtime.arrays import Array, Sparse
from breedreml._runtime.errors import InputError, count
from breedreml._runtime.frozen import frozen
from breedreml._runtime.log import log

BYTES_PER_MATE = 60  # while the design is built


@frozen
class Pens:
    """The pens that have a record of the term's traits. A place is one animal in one pen, however many its rows."""

    term: RandomTerm
    members: pl.Series  # by place, the level whose effect it carries; null if that is unknown
    pen_of_place: Array
    place_of_record: Array  # -1 for a record without a pen, or without the term's traits

    @classmethod
    def of(cls, term: RandomTerm, records: Records, used: Array, animals: pl.Series, members: pl.Series) -> "Pens":
        """`used` masks the records with the term's traits. `animals` and `members` have a cell for every row read."""
        as_read = records.as_read
        assert as_read is not None
        pens = Factor.crossed([as_read.labels[column] for column in pen_columns(term)], len(as_read)).codes
        in_use = np.flatnonzero((pens >= 0) & np.isin(pens, pens[records.rows[used]]))
        codes = Factor.of(animals).codes
        codes = np.where(codes >= 0, codes, len(codes) + np.arange(len(codes)))  # a row without an ID is on its own
        keys = pens[in_use] * (2 * len(codes)) + codes[in_use]
        _, first, places = np.unique(keys, return_index=True, return_inverse=True)
        place_of_row = np.full(len(as_read), -1)
        place_of_row[in_use] = places
        pen_of_place = np.unique(pens[in_use[first]], return_inverse=True)[1]
        return cls(term, members.gather(in_use[first]), pen_of_place, np.where(used, place_of_row[records.rows], -1))

    @cached_property
    def sizes(self) -> Array:
        """By pen, its number of animals."""
        return np.bincount(self.pen_of_place)

    @cached_property
    def pen_of_record(self) -> Array:
        return np.append(self.pen_of_place, -1)[self.place_of_record]

    @cached_property
    def mate_counts(self) -> Array:
        """By record."""
        return np.append(self.sizes - 1, 0)[self.pen_of_record]

    @cached_property
    def typical_mates(self) -> float:
        """The number at which totals and ratios are given: by default, the mean over the records that have any."""
        if self.term.pen_size:
            return self.term.pen_size - 1
        return float(self.mate_counts[self.mate_counts > 0].mean())

    @property
    def reach(self) -> float:
        """What an animal's social effect is multiplied by, summed over its mates in a typical pen."""
        return float(self.typical_mates ** (1 - self.term.dilution))

    def mates(self, level_of_place: Array, levels: int, values: Array) -> Sparse:
        """Records x levels: the record's value, once for each of its mates that has the level."""
        places, pens = len(self.members), len(self.sizes)
        of_pens = incidence(self.pen_of_record, pens, values) @ incidence(self.pen_of_place, pens).T
        others = of_pens - incidence(self.place_of_record, places, values)
        return compact(others @ incidence(level_of_place, levels))

    def design(self, level_of_place: Array, levels: int, values: Array) -> Sparse:
        """As `mates`, with the dilution."""
        return self.mates(level_of_place, levels, values * np.maximum(self.mate_counts, 1.0) ** -self.term.dilution)


def check_pens(name: str, pens: Pens, level_of_place: Array, records: Records, used: Array) -> None:
    """Log the pens' sizes, and say what is missing. `used` masks the records with the term's traits."""
    column = pens.term.pen
    if not pens.mate_counts.any():
        raise InputError(
            f"{records.name}: no record has a pen mate by the column '{column}', so '{name}' has no effect to fit."
        )
    require_memory(
        BYTES_PER_MATE * float(pens.mate_counts.sum()),
        f"The term '{name}', with up to {pens.sizes.max():,} animals in a pen,",
        f"check that '{column}' tells apart pens that were used at different times",
    )
    log.info(
        f"  '{name}': {count(len(pens.sizes), 'pen')} of {pens.sizes.min():,} to {pens.sizes.max():,} animals; "
        f"totals and ratios are for a pen of {pens.typical_mates + 1:.4g}"
    )
    if without_record := len(pens.members) - int((np.unique(pens.place_of_record) >= 0).sum()):
        log.info(f"  {count(without_record, 'pen mate')} without a usable record still count")
    if len(lines := records.lines[used & (pens.place_of_record < 0)]):
        log.warning(
            f"{records.name}, first on line {lines[0]}: {count(len(lines), 'record')} have no '{column}', and are "
            "taken as those of animals that were kept alone. For such an animal, give it a pen of its own."
        )
    if unknown := int((level_of_place < 0).sum()):
        log.warning(
            f"{records.name}: {count(unknown, 'pen mate')} have no level of '{name}', for want of an ID, a parent or a "
            "genotype. They count in the size of their pens, with a social effect of zero."
        )
