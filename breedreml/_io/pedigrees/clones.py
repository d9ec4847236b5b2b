"""Clones and identical twins: animals that share one genotype, and so one level of every genetic term.

A clone is all the animals that the pedigree's column `clone_of` joins. One of them is its original, whose ID the level
goes by, and the others are copies. Giving each a level of its own would make A singular.
"""

from dataclasses import field

import numpy as np
import polars as pl
import scipy.sparse as sp

from breedreml._io.tables.ids import positions
from breedreml._runtime.arrays import Array
from breedreml._runtime.frozen import frozen


def _no_ids() -> pl.Series:
    return pl.Series("id", dtype=pl.String)


@frozen
class Clones:
    """False if there are none."""

    copies: pl.Series = field(default_factory=_no_ids)
    originals: pl.Series = field(default_factory=_no_ids)  # by copy

    @classmethod
    def of(cls, ids: pl.Series, clone_of: pl.Series) -> "Clones":
        """A copy may name another copy. Where twins name each other, the first ID in order is the original."""
        from scipy.sparse.csgraph import connected_components

        named = positions(clone_of, ids)
        naming = np.flatnonzero((named >= 0) & (named != np.arange(len(ids))))
        links = sp.csr_matrix((np.ones(len(naming)), (naming, named[naming])), shape=(len(ids), len(ids)))
        animals = pl.DataFrame({"id": ids, "clone": connected_components(links, directed=False)[1]})
        animals = animals.with_columns(names_another=np.diff(links.indptr) > 0, is_named=links.getnnz(axis=0) > 0)
        members = animals.filter(pl.col("names_another") | pl.col("is_named"))
        originals = members.sort("names_another", ~pl.col("is_named"), "id").unique("clone", keep="first")
        members = members.join(originals.select("clone", original="id"), on="clone", maintain_order="left")
        copies = members.filter(pl.col("id") != pl.col("original"))
        return cls(copies["id"], copies["original"].alias("id"))

    def __len__(self) -> int:
        return len(self.copies)

    def original_of(self, ids: pl.Series) -> pl.Series:
        """The IDs, with each copy's replaced by its original's."""
        return ids.replace(self.copies, self.originals) if self else ids

    def distinct(self, ids: pl.Series) -> pl.Series:
        """As `original_of`, with each clone once. The IDs are distinct."""
        return self.original_of(ids).unique(maintain_order=True) if self else ids

    def with_copies(self, ids: pl.Series) -> tuple[pl.Series, Array]:
        """These IDs and then their copies; and for each, the index in `ids` of its original."""
        own = np.arange(len(ids))
        if not self:
            return ids, own
        originals = positions(self.originals, ids)
        is_here = originals >= 0
        return pl.concat([ids, self.copies.filter(is_here)], rechunk=True), np.append(own, originals[is_here])
