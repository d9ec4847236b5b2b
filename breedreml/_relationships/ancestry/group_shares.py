"""Q, each animal's expected share of genes from each unknown-parent group, as an operator.

An animal has half of each known parent's shares, and the shares B that come through its own unknown parents. So

    Q = T B

with T as in `parents.py`. B has an entry or two for each unknown parent, while Q fills up in a deep pedigree. A product
with Q or Q' is one pass over the pedigree, so Q need never be stored.
"""

import numpy as np
import scipy.sparse as sp

from breedreml._estimation.fixed_groups import Shares
from breedreml._linalg.products import compact, times
from breedreml._relationships.ancestry.additive import Additive, SubsetInverse
from breedreml._relationships.ancestry.parents import UNKNOWN, Pedigree
from breedreml._runtime.arrays import Array, Sparse
from breedreml._runtime.frozen import frozen

ROUNDING = 1e-10  # of a share that is a difference


@frozen
class GroupShares(Shares):
    pedigree: Pedigree
    direct: Sparse  # B: animals x groups

    @property
    def count(self) -> int:
        return int(self.direct.shape[1])

    def times(self, effects: Array) -> Array:
        return self.pedigree.pass_down(times(self.direct, np.ascontiguousarray(effects, np.float64)))

    def totals(self, values: Array) -> Array:
        totals: Array = self.direct.T @ self.pedigree.pass_up(np.array(values, np.float64, order="C"))
        return totals

    def of_groups(self, groups: Array) -> "GroupShares":
        """The columns with these indices."""
        return GroupShares(self.pedigree, compact(self.direct[:, groups]))

    def subset(self, kept: Array) -> "GroupShares":
        """The rows with these ascending indices. A parent that is not kept still passes on its shares."""
        smaller = self.pedigree.subset(kept)
        direct = self.direct[kept]
        parents = self.pedigree.parents[kept]
        offspring, side = np.nonzero((parents >= 0) & (smaller.parents < 0))
        if len(offspring):
            cut, which = np.unique(parents[offspring, side], return_inverse=True)
            halves = sp.csr_array((np.full(len(which), 0.5), (offspring, which)), shape=(len(kept), len(cut)))
            direct = direct + halves @ self.matrix(cut)
        return GroupShares(smaller, compact(direct))

    def as_pedigree(self) -> Pedigree:
        """The groups as founders, and then the animals, with groups for their unknown parents.

        It gives this Q if each unknown parent is of one group. Otherwise, as behind a cut in depth, it is only near.
        """
        starts, groups = self.direct.indptr, self.direct.indices
        has_group = np.diff(starts) > 0
        of_parents = np.full((self.pedigree.size, 2), UNKNOWN)
        of_parents[has_group, 0] = groups[starts[:-1][has_group]]
        of_parents[has_group, 1] = groups[starts[1:][has_group] - 1]
        is_unknown = self.pedigree.parents < 0
        has_one_group_for_two = is_unknown.all(axis=1) & (self.direct.sum(axis=1) <= 0.5)
        of_parents[has_one_group_for_two, 1] = UNKNOWN
        parents = np.where(is_unknown, of_parents, self.pedigree.parents + self.count)
        return Pedigree(np.vstack([np.full((self.count, 2), UNKNOWN), parents]))


@frozen
class AlteredShares(Shares):
    """Q - E Q2, with E = A.2 A22^-1: the shares that the genotyped animals (2) do not explain (Masuda et al. 2022).

    A genotype already holds the merit of the animal's groups, so a genotyped animal has no share left.
    """

    whole: Shares  # Q
    additive: Additive
    genotyped: Array  # indices of animals
    subset_inverse: SubsetInverse  # A22^-1

    @property
    def count(self) -> int:
        return self.whole.count

    def times(self, effects: Array) -> Array:
        values = self.whole.times(effects)
        placed = np.zeros(values.shape)
        placed[self.genotyped] = self.subset_inverse.apply(values[self.genotyped])
        values -= self.additive.multiply(placed)
        # What cancels must be exactly zero, or it would pass for information on a group.
        values[np.abs(values) < ROUNDING * np.abs(effects).max(axis=0)] = 0
        return values

    def totals(self, values: Array) -> Array:
        unexplained = values.copy()
        unexplained[self.genotyped] -= self.subset_inverse.apply(self.additive.multiply(values)[self.genotyped])
        totals = self.whole.totals(unexplained)
        totals[np.abs(totals) < ROUNDING * np.abs(values).max(axis=0)] = 0
        return totals
