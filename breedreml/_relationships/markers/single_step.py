"""Single-step relationships (Legarra et al. 2009; Aguilar et al. 2010; Christensen and Lund 2010).

    H^-1 = A^-1 + [0, 0; 0, tau G^-1 - omega A22^-1]        H = A + E (G - A22) E',   E = A_.2 A22^-1

H relates all the animals of the pedigree. Among the genotyped ones (2) it is G, and E passes the difference from A22
on to their relatives. The equations use the first form, which is sparse but for one block. Products and draws use
the second, which takes only passes over the pedigree. H itself is never formed.

The second form holds for tau = omega = 1. For other values, G in it is (tau G^-1 + (1 - omega) A22^-1)^-1.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from breedreml._estimation.family_records import ByFamily, OwnInformation
from breedreml._estimation.relationship import Precision, Relationship
from breedreml._linalg import dense
from breedreml._linalg.pedigree_sweeps import Descent
from breedreml._linalg.sparse.cholesky import SparseCholesky
from breedreml._relationships.ancestry.additive import Additive, SubsetInverse
from breedreml._relationships.ancestry.pedigree_reliability import GroupedRecords
from breedreml._relationships.given_matrices import DenseRelationship, clipped, regular_factor
from breedreml._relationships.markers.blending import SingularGenomicMatrix
from breedreml._relationships.markers.imputation import Imputation
from breedreml._relationships.markers.imputed_unknowns import ImputedUnknowns
from breedreml._runtime.arrays import Array
from breedreml._runtime.errors import InputError
from breedreml._runtime.frozen import frozen
from breedreml._runtime.ranks import Ranks

MATCHING_ROUNDS = 6
MATCHING_STEP = 0.7  # below 1, because relatives gain from each other's steps too


@frozen
class OperatorPrecision(Precision):
    """A precision whose genomic block exists only as a function."""

    operator: Callable[[Array], Array] = np.zeros_like
    operator_diagonal: Array | None = None

    def apply_block(self, x: Array) -> Array:
        return self.operator(x)

    def block_diagonal(self) -> Array:
        assert self.operator_diagonal is not None
        return self.operator_diagonal


def _added(information: Array, animals: Array, extra: Array) -> Array:
    """A copy of the information, with more for the animals that have these indices."""
    total = information.copy()
    total[animals] += extra
    return total


def _matched(errors_with: Callable[[Array], Array], start: Array, errors: Array) -> Array:
    """The information for which `errors_with` gives these errors. All are animals x width x width."""
    target, information = np.linalg.inv(errors), start
    for _ in range(MATCHING_ROUNDS):
        shortfall = target - np.linalg.inv(errors_with(information))
        information = clipped(information + MATCHING_STEP * shortfall)
    return information


@dataclass
class SingleStep(Relationship):
    additive: Additive
    genotyped: Array  # indices in the pedigree, ascending
    genomic: Relationship  # the block of H among the genotyped animals
    subset_inverse: SubsetInverse  # A22^-1
    block: Array | None  # tau G^-1 - omega A22^-1, unless G is an operator
    log_ratio: float  # log|H| - log|A|
    tau: float = 1.0
    omega: float = 1.0

    def __post_init__(self) -> None:
        self.size = self.additive.size
        self.approximation = self.genomic.approximation
        self.has_inverse, self.genotypes = self.genomic.has_inverse, self.genomic.genotypes
        self.dense_size = 0 if self.block is None else len(self.genotyped)

    @classmethod
    def exact(cls, additive: Additive, genotyped: Array, g: Array, tau: float, omega: float) -> "SingleStep":
        """From the tuned and blended G, whose storage it takes over."""
        subset_inverse = SubsetInverse(additive, genotyped)
        block = regular_factor(g)
        if block is None:
            raise SingularGenomicMatrix("G is singular, so single-step cannot invert it.")
        determinant = dense.log_determinant(block)
        dense.invert(block)
        if (tau, omega) != (1, 1):  # then H among the genotyped is not G, but (tau G^-1 + (1 - omega) A22^-1)^-1
            block *= tau
            g[:] = block
            subset_inverse.add_to(g, 1 - omega)
            if not dense.factor(g):
                raise InputError(
                    f"With genotypes.tau {tau:g} and omega {omega:g}, H is not positive definite. "
                    "Lower omega, to 1 or less."
                )
            determinant = -dense.log_determinant(g)
            dense.invert(g)
        subset_inverse.add_to(block, -omega)
        return cls(
            additive,
            genotyped,
            DenseRelationship(g),
            subset_inverse,
            block,
            determinant - subset_inverse.log_determinant,
            tau,
            omega,
        )

    def solve_genomic(self, x: Array) -> Array:
        """G^-1 x, for the G before tau and omega."""
        if self.block is None:
            return self.genomic.precision().apply(x)
        return (dense.multiply(self.block, x) + self.omega * self.subset_inverse.apply(x)) / self.tau

    def precision(self) -> Precision:
        pedigree = self.additive.precision()
        if self.block is not None:
            return Precision(pedigree.sparse, pedigree.log_determinant + self.log_ratio, self.genotyped, self.block)
        # The diagonal serves only a preconditioner, so that of A^22 stands in for A22 inverse's.
        genomic_diagonal = self.genomic.precision().diagonal()
        diagonal = self.tau * genomic_diagonal - min(self.omega, 1) * self.subset_inverse.own.diagonal()
        return OperatorPrecision(
            pedigree.sparse,
            np.nan,
            self.genotyped,
            operator=lambda x: self.tau * self.solve_genomic(x) - self.omega * self.subset_inverse.apply(x),
            operator_diagonal=diagonal,
        )

    def descent(self) -> Descent:
        return self.additive.descent()

    def unknowns(self, ranks: Ranks) -> ImputedUnknowns | None:
        genomic = self.genomic.unknowns(ranks)
        if genomic is None:
            return None
        return ImputedUnknowns(self.additive, self.imputation, genomic)

    @cached_property
    def imputation(self) -> Imputation:
        """E."""
        return Imputation.of(self.additive, self.genotyped, self.subset_inverse)

    def regression_on_genomic(self, x: Array) -> Array:
        """H_.2 G^-1 x."""
        if (self.tau, self.omega) == (1, 1):
            return self.imputation.times(x)
        return self.imputation.times(self.genomic.multiply(self.solve_genomic(x)))

    def multiply(self, x: Array) -> Array:
        by_pedigree = self.additive.multiply(x)
        own = by_pedigree[self.genotyped]
        by_markers = self.genomic.multiply(self.subset_inverse.apply(own))
        return by_pedigree + self.imputation.times(by_markers - own)

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        by_pedigree = self.additive.sample(rng, count)
        return by_pedigree + self.imputation.times(self.genomic.sample(rng, count) - by_pedigree[self.genotyped])

    @cached_property
    def _diagonal(self) -> Array:
        """H's diagonal, from a selected inverse of H inverse. It needs the dense block."""
        assert self.block is not None
        cholesky = SparseCholesky.filled(self.additive.inverse, clique=self.genotyped)
        cholesky.add_dense(cholesky.first_equation[self.genotyped], self.block)
        cholesky.factor()
        cholesky.invert()
        return cholesky.values[cholesky.diagonal[cholesky.first_equation]]

    def diagonal(self) -> Array:
        return self.approximate_diagonal() if self.block is None else self._diagonal

    def pruned(self, recorded: Array) -> tuple[Relationship, Array] | None:
        kept = self.additive.informative(np.concatenate([recorded, self.genotyped]))
        if kept is None:
            return None
        smaller = replace(self, additive=self.additive.subset(kept), genotyped=np.searchsorted(kept, self.genotyped))
        return smaller, kept

    def _errors(self, information: Array, records: GroupedRecords | None) -> Array:
        """After Liu et al. (2017): gather the information on the genotyped, apply G, and pass the gain back."""
        genotyped, pedigree = self.genotyped, self.additive.propagation
        own = information[genotyped]
        if records is not None:
            own += records.information()[genotyped]

        # What would give the genotyped animals their errors by pedigree, if they alone had records?
        by_pedigree = pedigree.errors(information, records)[genotyped]
        kept = self.additive.pedigree.with_ancestors(genotyped)
        ancestry, places = self.additive.subset(kept).propagation, np.searchsorted(kept, genotyped)
        nothing = np.zeros((len(kept), *information.shape[1:]))
        own = _matched(lambda extra: ancestry.errors(_added(nothing, places, extra))[places], own, by_pedigree)
        genomic = self.genomic.approximate_errors(own)

        def with_gain(gain: Array) -> Array:
            return pedigree.errors(_added(information, genotyped, gain), records)

        # And what more would give them, by pedigree, the reliabilities that they have by G?
        scale = self.additive.diagonal()[genotyped] / self.genomic.diagonal()
        target = scale[:, None, None] * genomic
        errors = with_gain(_matched(lambda gain: with_gain(gain)[genotyped], np.zeros(own.shape), target))
        errors[genotyped] = genomic
        return errors

    def approximate_errors(self, information: Array) -> Array:
        return self._errors(information, None)

    def errors_within_groups(self, information: OwnInformation, visible: ByFamily) -> Array:
        records = GroupedRecords(information, visible(self.additive.parentage()))
        return self._errors(np.zeros(information().shape), records)

    def approximate_diagonal(self) -> Array:
        """G's for the genotyped animals, and A's for the others."""
        diagonal = self.additive.diagonal().copy()
        diagonal[self.genotyped] = self.genomic.diagonal()
        return diagonal
