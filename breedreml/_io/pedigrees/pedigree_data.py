"""A pedigree with the IDs of its animals, as the reader returns it."""

from dataclasses import field, replace
from functools import cached_property

import numpy as np
import polars as pl

from breedreml._io.pedigrees.clones import Clones
from breedreml._io.tables.ids import positions
from breedreml._relationships.ancestry.parents import UNKNOWN, Pedigree, renumbered
from breedreml._runtime.arrays import Array
from breedreml._runtime.frozen import frozen


@frozen
class PedigreeData:
    """`animals` has a row for each animal, parents first: id, line, sex, year, sire_group and dam_group.

    In a sire and maternal-grandsire pedigree each unnamed dam has a row too, whose id is null.
    """

    name: str  # of the file, for messages
    animals: pl.DataFrame
    parents: Array  # animals x 2: the indices of the sire and the dam, or UNKNOWN
    repairs: pl.DataFrame | None = None  # the animals whose parents were made unknown, to break loops
    has_grandsires: bool = False  # the file gave maternal grandsires in place of dams
    clones: Clones = field(default_factory=Clones)

    @property
    def ids(self) -> pl.Series:
        return self.animals["id"]

    @cached_property
    def originals(self) -> Array:
        """By animal, the index of its clone's original, which for most is the animal itself."""
        originals = np.arange(len(self.parents))
        if self.clones:
            originals[positions(self.clones.copies, self.ids)] = positions(self.clones.originals, self.ids)
        return originals

    @cached_property
    def genetic_parents(self) -> Array:
        """As `parents`, with the original in place of a parent that is a copy."""
        return np.append(self.originals, UNKNOWN)[self.parents] if self.clones else self.parents

    @property
    def pedigree(self) -> Pedigree:
        return Pedigree(self.genetic_parents)

    def without_copies(self) -> "PedigreeData":
        """With one row for each clone, which is what relationships are built on."""
        if not self.clones:
            return self
        is_kept = (self.originals == np.arange(len(self.parents))) & self.ids.is_not_null().to_numpy()
        dams = self.genetic_parents[is_kept, 1]
        is_kept[dams[dams >= 0]] = True  # the unnamed ones too
        return replace(self, parents=self.genetic_parents, clones=Clones()).subset(np.flatnonzero(is_kept))

    def subset(self, kept: Array) -> "PedigreeData":
        """The animals at these indices, in that order."""
        return replace(self, animals=self.animals[kept], parents=renumbered(self.parents, kept))

    def with_founders(self, ids: pl.Series) -> "PedigreeData":
        """Add these animals at the end, with unknown parents."""
        animals = pl.concat([self.animals, ids.alias("id").to_frame()], how="diagonal")
        unknown_parents = np.full((len(ids), 2), UNKNOWN)
        return replace(self, animals=animals, parents=np.vstack([self.parents, unknown_parents]))

    def describe(self, animal: int) -> str:
        """An animal's ID and line, for a message."""
        line = self.animals["line"][int(animal)]
        place = f"line {line}" if line else "no line of its own"
        return f"{self.ids[int(animal)]} ({place})"
