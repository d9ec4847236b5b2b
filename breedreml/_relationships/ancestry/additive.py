"""The numerator relationship matrix A = T D T', which is never formed.

An animal's breeding value is half of each parent's, plus a Mendelian deviation of its own. With H holding a half for
each known parent, and D the diagonal of the deviations' variances,

    T = (I - H)^-1        A^-1 = (I - H)' D^-1 (I - H)        log|A| = the sum of log D

A product with T or T' is one pass through the pedigree. So products with A, draws from it and its sparse inverse all
take time and memory in proportion to the animals, though A itself is dense.

Animals are indices into the pedigree, in which parents come before their offspring.
"""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from breedreml._estimation.family_records import ByFamily, OwnInformation
from breedreml._estimation.relationship import Precision, Relationship
from breedreml._linalg.pedigree_sweeps import Descent
from breedreml._linalg.products import compact, scaled_rows, sparse_product, times
from breedreml._linalg.sparse.cholesky import SparseCholesky
from breedreml._relationships.ancestry.inbreeding import implied_diagonal, inbreeding_coefficients, mendelian_variances
from breedreml._relationships.ancestry.parents import Pedigree
from breedreml._relationships.ancestry.pedigree_reliability import GroupedRecords, Propagation
from breedreml._runtime.arrays import Array, Sparse
from breedreml._runtime.threads import over_ranges

BATCH = 32  # columns in one pass over the pedigree


class Additive(Relationship):
    """A for one pedigree. `variances` is the diagonal of D, and `diagonal` that of A if it is known already."""

    def __init__(self, pedigree: Pedigree, variances: Array, diagonal: Array | None = None) -> None:
        self.pedigree, self.variances, self._diagonal = pedigree, variances, diagonal
        self.size = pedigree.size

    @classmethod
    def of(cls, pedigree: Pedigree, assumed_inbreeding: Array | None = None) -> "Additive":
        """With the pedigree's own inbreeding, unless other coefficients (such as zeros) are to be assumed."""
        if assumed_inbreeding is not None:
            return cls(pedigree, mendelian_variances(pedigree.parents, assumed_inbreeding))
        inbreeding = inbreeding_coefficients(pedigree)
        return cls(pedigree, mendelian_variances(pedigree.parents, inbreeding), 1 + inbreeding)

    def subset(self, kept: Array) -> "Additive":
        """A among the `kept` animals: ascending indices, which must include all their own ancestors."""
        diagonal = None if self._diagonal is None else self._diagonal[kept]
        return Additive(self.pedigree.subset(kept), self.variances[kept], diagonal)

    def ancestry_of(self, animals: Array) -> Array:
        """The ascending indices of these animals, and of all the levels through which they are related to others."""
        return self.pedigree.with_ancestors(animals)

    def diagonal(self) -> Array:
        if self._diagonal is None:
            self._diagonal = implied_diagonal(self.pedigree, self.variances)
        return self._diagonal

    def multiply(self, x: Array) -> Array:
        """T D T' x by Colleau's (2002) two passes: up the pedigree, and down again."""
        values = self.pedigree.pass_up(np.array(x, np.float64, order="C"))
        values *= self.variances[:, None]
        return self.pedigree.pass_down(values)

    def submatrix(self, rows: Array, columns: Array | None = None) -> Array:
        """A times unit vectors, in a pedigree cut down to these animals and their ancestors."""
        columns = rows if columns is None else columns
        kept = self.pedigree.with_ancestors(np.concatenate([rows, columns]))
        smaller = self.subset(kept)
        own_rows = np.searchsorted(kept, rows)
        own_columns = np.searchsorted(kept, columns)
        result = np.empty((len(rows), len(columns)))

        def fill(start: int, stop: int) -> None:
            for low in range(start, stop, BATCH):
                chosen = own_columns[low : min(low + BATCH, stop)]
                units = np.zeros((len(kept), len(chosen)))
                units[chosen, np.arange(len(chosen))] = 1
                result[:, low : low + len(chosen)] = smaller.multiply(units)[own_rows]

        over_ranges(fill, len(columns), len(columns) * len(kept))
        return result

    def parentage(self) -> Sparse:
        """Offspring x parents: a half for each known parent. A selfed animal's two halves add."""
        is_known = self.pedigree.parents >= 0
        known = self.pedigree.parents[is_known]
        starts = np.append(0, np.cumsum(is_known)[1::2])
        shares = compact(sp.csr_array((np.full(len(known), 0.5), known, starts), shape=(self.size,) * 2))
        shares.sum_duplicates()
        return shares

    @cached_property
    def inverse(self) -> Sparse:
        """Henderson's rules, as T^-1' D^-1 T^-1."""
        deviations = compact(sp.eye_array(self.size, format="csr") - self.parentage())
        return compact(sparse_product(deviations.T.tocsr(), scaled_rows(1 / self.variances, deviations)))

    def precision(self) -> Precision:
        return Precision(self.inverse, float(np.log(self.variances).sum()))

    def descent(self) -> Descent:
        return Descent(self.pedigree.parents, 1 / self.variances)

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        return self.pedigree.pass_down(rng.standard_normal((self.size, count)) * np.sqrt(self.variances)[:, None])

    def informative(self, recorded: Array) -> Array | None:
        """The indices of the recorded animals and their ancestors, who alone bear on the likelihood.

        None if dropping the others is not worth it: they are few, and none joins two parents, which adds fill.
        """
        kept = self.ancestry_of(recorded)
        links_parents = (np.delete(self.pedigree.parents, kept, axis=0) >= 0).all(axis=1)
        return kept if len(kept) and (links_parents.any() or len(kept) < 0.9 * self.size) else None

    def pruned(self, recorded: Array) -> tuple[Relationship, Array] | None:
        kept = self.informative(recorded)
        return None if kept is None else (self.subset(kept), kept)

    @cached_property
    def propagation(self) -> Propagation:
        return Propagation(self.pedigree, self.variances, self.diagonal())

    def approximate_errors(self, information: Array) -> Array:
        return self.propagation.errors(information)

    def errors_within_groups(self, information: OwnInformation, visible: ByFamily) -> Array:
        records = GroupedRecords(information, visible(self.parentage()))
        return self.propagation.errors(None, records)


class SubsetInverse:
    """The inverse of A22, the part of A among some `animals` (indices), as an operator (Masuda et al. 2017).

        A22^-1 = A^22 - A^21 (A^11)^-1 A^12        log|A22| = log|A| + log|A^11|

    Here A is among the animals (2) and their other ancestors (1). The blocks of its inverse are sparse, so a product
    takes only a solve with the sparse factor of A^11.
    """

    def __init__(self, additive: Additive, animals: Array) -> None:
        kept = additive.ancestry_of(animals)
        precision = additive.subset(kept).precision()
        own = np.searchsorted(kept, animals)
        others = np.delete(np.arange(len(kept)), own)
        self.own = compact(precision.sparse[own][:, own])  # A^22
        self.link = compact(precision.sparse[others][:, own])  # A^12
        self.link_back = compact(self.link.T)  # A^21
        self.ancestors = SparseCholesky.filled(precision.sparse[others][:, others]) if len(others) else None
        self.log_determinant = precision.log_determinant  # of A22
        if self.ancestors:
            self.ancestors.factor()
            self.log_determinant += self.ancestors.log_determinant()

    def apply(self, x: Array) -> Array:
        """A22^-1 times `x`, which is animals x sides."""
        result = times(self.own, x)
        if self.ancestors:
            result -= times(self.link_back, self.ancestors.solve_unordered(times(self.link, x)))
        return result

    def add_to(self, matrix: Array, scale: float) -> None:
        """Add `scale` times A22^-1 to a dense matrix of animals x animals, a batch of rows at a time."""
        own = self.own.tocoo()
        matrix[own.row, own.col] += scale * own.data
        ancestors = self.ancestors
        if ancestors is None:
            return

        def subtract(start: int, stop: int) -> None:
            for low in range(start, stop, BATCH):
                rows = slice(low, min(low + BATCH, stop))
                solved = ancestors.solve_unordered(self.link_back[rows].toarray().T)
                matrix[rows] -= scale * (self.link_back @ solved).T

        over_ranges(subtract, len(matrix), len(matrix) * ancestors.size)
