"""E = A_.2 A22^-1: what the effects u_2 of the genotyped animals say of all the others, by the pedigree.

It is found in two steps, with no product by A:

    the other ancestors of the genotyped (1)    u_1 = -(A^11)^-1 A^12 u_2, by the sparse factor behind A22^-1
    any other animal                            the mean of its parents, as it has no genotyped descendant

Every metafounder counts as an ancestor. A rank of a divided solve has E's rows for its own animals,
and all of its columns.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from breedreml._linalg.products import times
from breedreml._relationships.ancestry.additive import Additive, SubsetInverse
from breedreml._relationships.ancestry.parents import UNKNOWN, Pedigree
from breedreml._runtime.arrays import Array
from breedreml._runtime.frozen import frozen


class Members(NamedTuple):
    """Of the genotyped animals, or of their other ancestors: those that have a row."""

    rows: Array  # indices
    numbers: Array | slice  # their indices among all the genotyped, or all the ancestors
    total: int  # how many there are in all

    @classmethod
    def all_of(cls, rows: Array) -> "Members":
        return cls(rows, slice(None), len(rows))

    def held(self, levels: Array, size: int) -> "Members":
        """Among the rows `levels`, of `size` in all."""
        number = np.full(size, -1)
        number[self.rows] = np.arange(self.total)[self.numbers]
        rows = np.flatnonzero(number[levels] >= 0)
        return Members(rows, number[levels[rows]], self.total)

    def taken_from(self, values: Array) -> Array:
        """From rows x sides to all of them x sides, with zeros for those that have no row."""
        whole = np.zeros((self.total, values.shape[1]))
        whole[self.numbers] = values.take(self.rows, axis=0)
        return whole


@frozen
class Imputation:
    subset_inverse: SubsetInverse
    genotyped: Members
    ancestors: Members
    others: Pedigree  # of all the rows, with the parents of the genotyped and of their ancestors unknown

    @classmethod
    def of(cls, additive: Additive, genotyped: Array, subset_inverse: SubsetInverse) -> "Imputation":
        """`genotyped` are the ascending indices of the animals of `subset_inverse`."""
        kept = additive.ancestry_of(genotyped)
        ancestors = np.delete(kept, np.searchsorted(kept, genotyped))
        parents = additive.pedigree.parents.copy()
        parents[kept] = UNKNOWN
        return cls(subset_inverse, Members.all_of(genotyped), Members.all_of(ancestors), Pedigree(parents))

    def held(self, levels: Array) -> "Imputation":
        """The rows with these indices, which must include their own ancestors."""
        genotyped, ancestors = (each.held(levels, self.others.size) for each in (self.genotyped, self.ancestors))
        return replace(self, genotyped=genotyped, ancestors=ancestors, others=self.others.subset(levels))

    def times(self, effects: Array) -> Array:
        """E times genotyped animals x sides."""
        values = np.zeros((self.others.size, effects.shape[1]))
        values[self.genotyped.rows] = effects[self.genotyped.numbers]
        if factor := self.subset_inverse.ancestors:
            solved = factor.solve_unordered(times(self.subset_inverse.link, effects))
            values[self.ancestors.rows] = -solved[self.ancestors.numbers]
        return self.others.pass_down(values)

    def transposed_times(self, values: Array) -> Array:
        """E' times rows x sides."""
        passed = self.others.pass_up(np.array(values, np.float64, order="C"))
        totals = self.genotyped.taken_from(passed)
        if factor := self.subset_inverse.ancestors:
            totals -= times(self.subset_inverse.link_back, factor.solve_unordered(self.ancestors.taken_from(passed)))
        return totals
