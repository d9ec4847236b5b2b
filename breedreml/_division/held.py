"""What one rank holds of a relationship or of its unknowns, behind the interfaces that the iterative engine knows.

A shared level has a row on every rank, which means one of two things:

    in a solution           the whole value, the same on every rank
    in a right-hand side    this rank's part of a sum

A product with the equations takes the first kind to the second, and needs no exchange for it. A preconditioner, or a
product with A, takes the second to the first, and sums the shared rows once. An inner product of one of each kind is
the plain sum over all rows and ranks.
"""

from typing import NamedTuple, NoReturn

import numpy as np

from breedreml._division.placement import Holding
from breedreml._estimation.relationship import Precision, Relationship
from breedreml._estimation.unknowns import Preconditioner, Unknowns
from breedreml._linalg.pedigree_sweeps import Descent
from breedreml._linalg.products import compact
from breedreml._relationships.ancestry.additive import Additive, SubsetInverse
from breedreml._relationships.ancestry.metafounders import MetafounderAdditive
from breedreml._relationships.ancestry.parents import renumbered
from breedreml._relationships.markers.imputation import Imputation
from breedreml._relationships.markers.marker_matrix import flat
from breedreml._runtime.arrays import Array, Sparse
from breedreml._runtime.ranks import Ranks, SharedRows


def _needs_the_whole(*_: object, **__: object) -> NoReturn:
    raise NotImplementedError("a rank's part serves only to iterate")


def held_inverse(inverse: Sparse, holding: Holding) -> Sparse:
    """A rank's part of K inverse. The entries between two shared levels go to the first rank alone."""
    part = compact(inverse[holding.levels][:, holding.levels])
    uncounted = holding.first_counted
    entries = slice(part.indptr[uncounted])
    part.data[entries] = np.where(part.indices[entries] < uncounted, 0.0, part.data[entries])
    part.eliminate_zeros()
    return part


class HeldLevels(Relationship):
    """A rank's levels of a block, known only by their unknowns."""

    diagonal = multiply = precision = sample = _needs_the_whole

    def __init__(self, size: int, unknowns: Unknowns) -> None:
        self.size, self._unknowns = size, unknowns

    def unknowns(self, ranks: Ranks) -> Unknowns:
        return self._unknowns


class HeldSparse(Relationship):
    """A rank's part of a relationship whose inverse is sparse."""

    diagonal = multiply = sample = _needs_the_whole

    def __init__(self, inverse: Sparse, descent: Descent, holding: Holding) -> None:
        levels = holding.levels
        self.size = len(levels)
        self._inverse = held_inverse(inverse, holding)
        self._descent = Descent(renumbered(descent.parents, levels), descent.precisions[levels], holding.shared)

    def precision(self) -> Precision:
        return Precision(self._inverse, np.nan)

    def descent(self) -> Descent:
        return self._descent


class HeldAdditive(Additive):
    """A rank's part of A. Any metafounders must be shared, so that they still come first."""

    def __init__(self, whole: Additive, holding: Holding) -> None:
        super().__init__(whole.pedigree.subset(holding.levels), whole.variances[holding.levels])
        self.inverse = held_inverse(whole.inverse, holding)
        self.shared = holding.shared
        self.gamma = whole.gamma if isinstance(whole, MetafounderAdditive) else np.empty((0, 0))

    def multiply(self, x: Array) -> Array:
        """From a right-hand side to a solution."""
        values = self.pedigree.pass_up(np.array(x, np.float64, order="C"))
        self.shared.complete(values)
        labels = len(self.gamma)
        values[:labels] = self.gamma @ values[:labels]
        values[labels:] *= self.variances[labels:, None]
        return self.pedigree.pass_down(values)

    def descent(self) -> Descent:
        return super().descent()._replace(shared=self.shared)


class Places(NamedTuple):
    """Where a rank's levels lie among some that every rank can number, such as the genotyped animals."""

    indices: Array  # by held level
    size: int  # how many there are in all
    ranks: Ranks

    def summed(self, parts: Array) -> Array:
        """From every rank's part of a right-hand side to the whole of it."""
        whole = np.zeros((self.size, *parts.shape[1:]))
        whole[self.indices] = parts
        return self.ranks.total(whole)


class HeldSubsetInverse(SubsetInverse):
    """A22^-1 among a rank's genotyped animals, from a solution to a right-hand side. Every rank has the factor."""

    def __init__(self, imputation: Imputation, shared: SharedRows) -> None:
        rows, numbers, count = imputation.genotyped
        self.whole = imputation.subset_inverse
        self.places = Places(np.arange(count)[numbers], count, shared.ranks)
        # Just one rank speaks for each animal: the first, for the shared ones.
        self.counts = ((rows >= shared.count) | (shared.ranks.rank == 0))[:, None].astype(np.float64)

    def apply(self, x: Array) -> Array:
        product = self.whole.apply(self.places.summed(self.counts * x))
        return self.counts * product[self.places.indices]


class RankOne(NamedTuple):
    """A term `weight` v v' in a prior, where each rank has its own nodes of v."""

    weight: float
    direction: Array  # v, by node


class SummedUnknowns(Unknowns):
    """Effects that are a sum over ranks, each of which has unknowns of its own, such as a range of markers.

    `own` gives this rank's term of the sum, on all the levels. It is None for a rank that has no term.
    """

    own_variances = near = _needs_the_whole

    def __init__(self, own: Unknowns | None, places: Places, coupling: RankOne | None = None) -> None:
        self.own, self.places, self.coupling = own, places, coupling
        self.nodes = own.nodes if own else 0

    def allow_rounding(self, is_allowed: bool) -> None:
        if self.own:
            self.own.allow_rounding(is_allowed)

    def effects(self, x: Array) -> Array:
        term = np.zeros((self.places.size, *x.shape[1:]))
        if self.own:
            term[:] = self.own.effects(x)
        return self.places.ranks.total(term)[self.places.indices]

    def gathered(self, values: Array) -> Array:
        whole = self.places.summed(values)
        return self.own.gathered(whole) if self.own else whole[:0]

    def prior(self, x: Array, out: Array) -> None:
        if self.own:
            self.own.prior(x, out)
        if self.coupling:
            weight, direction = self.coupling
            along = self.places.ranks.total(direction @ flat(x))
            out += np.outer(weight * direction, along).reshape(x.shape)

    def preconditioner(self, information: Array) -> Preconditioner:
        whole = self.places.summed(information)
        return self.own.preconditioner(whole) if self.own else lambda sides, out: None
