"""Unknown-parent groups as levels of a relationship (Quaas and Pollak 1981; Quaas 1988).

The levels are the groups' effects g, and then the animals' whole values u* = u + Q g, where u has covariance K, which
is A or H. If g has covariance s I, then with L = [-Q, I]

    K* = [s I, s Q'; s Q, K + s Q Q']        K*^-1 = L' K^-1 L + [I / s, 0; 0, 0]        log|K*| = log|K| + groups log s

Q is dense, but L' A^-1 L is not: it is Henderson's rules, with each group in the place of an unknown parent. Fixed
groups have the same inverse without I / s.

In single-step, L' H^-1 L adds a dense block among the groups and the genotyped animals (2). With L2 = [-Q2, I] and
P2 = [0, I] it is one of

    full        L2' (G^-1 - A22^-1) L2
    altered     P2' G^-1 P2 - L2' A22^-1 L2        which is the same model with `AlteredShares` for Q
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import scipy.sparse as sp

from breedreml._estimation.family_records import ByFamily, FamilyRecords, OwnInformation
from breedreml._estimation.fixed_groups import FixedGroups, GroupLevels, Shares
from breedreml._estimation.relationship import KNOWN_LABELS, Precision, Relationship
from breedreml._linalg.pedigree_sweeps import Descent
from breedreml._linalg.products import compact
from breedreml._relationships.ancestry.additive import Additive
from breedreml._relationships.ancestry.group_shares import AlteredShares, GroupShares
from breedreml._relationships.ancestry.metafounders import with_first_labels_known
from breedreml._relationships.markers.grouped_unknowns import GroupedUnknowns
from breedreml._relationships.markers.single_step import OperatorPrecision, SingleStep
from breedreml._runtime.arrays import Array, Sparse
from breedreml._runtime.frozen import frozen
from breedreml._runtime.ranks import Ranks

COLUMNS_AT_ONCE = 32
LEAST_PRECISION = 1e-8  # of a fixed group, in a preconditioner


def altered_shares(shares: Shares, single_step: SingleStep) -> AlteredShares:
    return AlteredShares(shares, single_step.additive, single_step.genotyped, single_step.subset_inverse)


@dataclass
class WithGroups(Relationship):
    """K*. An infinite `variance` makes the groups fixed: then only the inverse exists, and draws have g = 0."""

    animals: Additive | SingleStep  # K
    groups: GroupShares
    variance: float  # s
    is_altered: bool = False

    def __post_init__(self) -> None:
        self.count = self.groups.count
        self.size = self.count + self.animals.size
        self.approximation = self.animals.approximation
        self.has_inverse, self.genotypes = self.animals.has_inverse, self.animals.genotypes
        self.dense_size = self.count + self.animals.dense_size if self.animals.dense_size else 0
        self.additive = self.animals.additive if isinstance(self.animals, SingleStep) else self.animals
        self.shares: Shares = self.groups
        if self.is_altered and isinstance(self.animals, SingleStep):
            self.shares = altered_shares(self.groups, self.animals)

    def _joined(self, effects: Array, deviations: Array) -> Array:
        """Levels x sides, from g and u."""
        return np.vstack([effects, deviations + self.shares.times(effects)])

    def deviations(self, values: Array) -> Array:
        """u, animals x sides, from values of levels x sides."""
        return values[self.count :] - self.shares.times(values[: self.count])

    def _group_variances(self) -> Array:
        """The diagonal of s Q Q'."""
        squares = np.zeros(self.animals.size)
        for strip in self.shares.strips():
            squares += np.einsum("ij,ij->i", strip.shares, strip.shares)
        return self.variance * squares

    @cached_property
    def _diagonal_of_groups(self) -> Array:
        return np.concatenate([np.full(self.count, self.variance), self._group_variances()])

    def diagonal(self) -> Array:
        return self._diagonal_of_groups + np.pad(self.animals.diagonal(), (self.count, 0))

    def approximate_diagonal(self) -> Array:
        return self._diagonal_of_groups + np.pad(self.animals.approximate_diagonal(), (self.count, 0))

    def multiply(self, x: Array) -> Array:
        of_groups, of_animals = x[: self.count], x[self.count :]
        effects = self.variance * (of_groups + self.shares.totals(of_animals))
        return self._joined(effects, self.animals.multiply(of_animals))

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        spread = np.sqrt(self.variance) if np.isfinite(self.variance) else 0.0
        return self._joined(spread * rng.standard_normal((self.count, count)), self.animals.sample(rng, count))

    def _pedigree_inverse(self) -> Sparse:
        """L' A^-1 L + I / s. As A^-1 = T^-1' D^-1 T^-1 and Q = T B, the first is W' D^-1 W with W = [-B, T^-1]."""
        additive = self.additive
        mendelian = compact(sp.hstack([-self.groups.direct, sp.eye_array(additive.size) - additive.parentage()]))
        prior = np.pad(np.full(self.count, 1 / self.variance), (0, additive.size))
        return compact(
            mendelian.T.tocsr() @ (sp.diags_array(1 / additive.variances) @ mendelian) + sp.diags_array(prior)
        )

    def _genomic_product(self, inner: Precision, x: Array) -> Array:
        """The dense block times `x`, which is (groups + genotyped animals) x sides."""
        assert isinstance(self.animals, SingleStep)
        genotyped, subset_inverse = self.animals.genotyped, self.animals.subset_inverse
        own = x[self.count :]
        group_part = self.groups.times(x[: self.count])[genotyped]
        if self.is_altered:
            by_pedigree = subset_inverse.apply(group_part)
            on_animals = inner.apply_block(own) + by_pedigree
            through_groups = by_pedigree - subset_inverse.apply(own)
        else:
            on_animals = through_groups = inner.apply_block(own - group_part)
        placed = np.zeros((self.animals.size, x.shape[1]))
        placed[genotyped] = through_groups
        return np.vstack([-self.groups.totals(placed), on_animals])

    def _genomic_block(self, inner: Precision) -> Array:
        count = self.count
        block = np.empty((self.dense_size, self.dense_size))
        block[count:, count:] = inner.dense_block
        for low in range(0, count, COLUMNS_AT_ONCE):
            high = min(low + COLUMNS_AT_ONCE, count)
            block[:, low:high] = self._genomic_product(inner, np.eye(self.dense_size, high - low, -low))
        block[:count, count:] = block[count:, :count].T
        return block

    @cached_property
    def _precision(self) -> Precision:
        inner = self.animals.precision()
        sparse = self._pedigree_inverse()
        log_determinant = inner.log_determinant
        if np.isfinite(self.variance):
            log_determinant += self.count * np.log(self.variance)
        if not len(inner.dense_levels):
            return Precision(sparse, log_determinant)
        levels = np.concatenate([np.arange(self.count), self.count + inner.dense_levels])
        if self.dense_size:
            return Precision(sparse, log_determinant, levels, self._genomic_block(inner))
        return OperatorPrecision(
            sparse,
            log_determinant,
            levels,
            operator=lambda x: self._genomic_product(inner, x),
            operator_diagonal=np.pad(inner.block_diagonal(), (self.count, 0)),
        )

    def precision(self) -> Precision:
        return self._precision

    def descent(self) -> Descent:
        """Where the groups are not quite parents, each keeps the weight that it lacks there as a prior of its own."""
        pedigree, precisions = self.groups.as_pedigree(), 1 / self.additive.variances
        parents = pedigree.parents[self.count :]
        animal, side = np.nonzero((parents >= 0) & (parents < self.count))
        halves = sp.csr_array((np.full(len(animal), 0.5), (animal, parents[animal, side])), self.groups.direct.shape)
        lacking = precisions @ (self.groups.direct.power(2) - halves.power(2))
        of_groups = np.maximum(lacking, 0) + max(1 / self.variance, LEAST_PRECISION)
        return Descent(pedigree.parents, np.concatenate([of_groups, precisions]))

    def unknowns(self, ranks: Ranks) -> GroupedUnknowns | None:
        of_animals = self.animals.unknowns(ranks)
        return None if of_animals is None else GroupedUnknowns(of_animals, self.shares, self.variance)

    def pruned(self, recorded: Array) -> tuple[Relationship, Array] | None:
        found = self.animals.pruned(recorded[recorded >= self.count] - self.count)
        if found is None:
            return None
        animals, kept = found
        assert isinstance(animals, Additive | SingleStep)
        smaller = replace(self, animals=animals, groups=self.groups.subset(kept))
        return smaller, np.concatenate([np.arange(self.count), self.count + kept])

    def _with_later_groups(self, errors: Array, information: OwnInformation) -> Array:
        """From the animals' errors given all the groups, those of all levels given only the first `KNOWN_LABELS`.

        Fixed groups all stay known.
        """
        errors = np.pad(errors, ((self.count, 0), (0, 0), (0, 0)))
        if self.count <= KNOWN_LABELS or np.isinf(self.variance):
            return errors
        gamma = self.variance * np.eye(self.count)
        extended = with_first_labels_known(self.groups.as_pedigree(), self.additive.variances, gamma)
        added = extended.approximate_errors(information())
        added[self.count :] -= self.additive.approximate_errors(information()[self.count :])
        if self.is_altered and isinstance(self.animals, SingleStep):
            added[self.count + self.animals.genotyped] = 0
        return errors + added

    def approximate_errors(self, information: Array) -> Array:
        errors = self.animals.approximate_errors(information[self.count :])
        return self._with_later_groups(errors, lambda: information)

    def errors_within_groups(self, information: OwnInformation, visible: ByFamily) -> Array:
        def visible_in_animals(parentage: Sparse) -> FamilyRecords:
            return visible(compact(sp.vstack([sp.csr_array((self.count, parentage.shape[1])), parentage])))

        errors = self.animals.errors_within_groups(lambda: information()[self.count :], visible_in_animals)
        return self._with_later_groups(errors, information)


@frozen
class PedigreeGroups(FixedGroups):
    """The fixed groups of a block that has A or H."""

    shares: GroupShares

    def pruned(self, kept: Array) -> Self:
        return replace(self, shares=self.shares.subset(kept))

    def as_levels(self, relationship: Relationship, groups: Array) -> GroupLevels:
        assert isinstance(relationship, Additive | SingleStep)
        shares = self.shares.of_groups(groups)
        return GroupLevels(WithGroups(relationship, shares, variance=np.inf), shares)
