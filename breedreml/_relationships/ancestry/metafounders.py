"""Relationships by pedigree, where the base populations are related and inbred (Legarra et al. 2015).

Each base population is a metafounder: a node of the pedigree that stands in for unknown parents. The metafounders come
first, and have relationships Gamma among themselves. With T as in `additive.py`, and Q the animals' shares of them,

    A(Gamma) = T diag(Gamma, D) T'        d = 1 - (A_ss + A_dd) / 4

where s and d are an animal's parents, and a metafounder's own element is its gamma. So all is as in an ordinary
pedigree, but for one small dense block in the middle matrix.
"""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from breedreml._estimation.relationship import KNOWN_LABELS, Precision
from breedreml._linalg.products import compact
from breedreml._relationships.ancestry.additive import BATCH, Additive
from breedreml._relationships.ancestry.inbreeding import inbreeding_on_base, mendelian_variances
from breedreml._relationships.ancestry.parents import UNKNOWN, Pedigree
from breedreml._relationships.ancestry.pedigree_reliability import Propagation
from breedreml._runtime.arrays import Array, Sparse

NEARLY_KNOWN = 1e-8  # the variance of a label that is taken as known


def _mates_by_base(pedigree: Pedigree, gamma: Array) -> Array:
    """By animal, q_s' Gamma q_d: the relationship that its parents have through the metafounders."""
    count = len(gamma)
    sires, dams = pedigree.parents[count:].T
    related = np.zeros(len(sires))
    for low in range(0, count, BATCH):
        shares = np.eye(pedigree.size, min(BATCH, count - low), -low)
        with_base = np.zeros(shares.shape)
        with_base[:count] = gamma[:, low : low + BATCH]
        related += np.einsum("ij,ij->i", pedigree.pass_down(shares)[sires], pedigree.pass_down(with_base)[dams])
    return related


def with_first_labels_known(pedigree: Pedigree, variances: Array, gamma: Array) -> Additive:
    """An ordinary pedigree for approximate errors, which are those given the first `KNOWN_LABELS` labels.

    `variances` are the animals' own, and `gamma` is the covariance matrix of the labels, which come before them.
    """
    known = slice(KNOWN_LABELS)
    explained = (gamma[known] * np.linalg.solve(gamma[known, known], gamma[known])).sum(axis=0)
    of_labels = np.maximum(gamma.diagonal() - explained, NEARLY_KNOWN)
    return Additive(pedigree, np.concatenate([of_labels, variances]))


class MetafounderAdditive(Additive):
    """A(Gamma). In `variances` and `diagonal`, a metafounder has its own gamma."""

    def __init__(self, pedigree: Pedigree, gamma: Array, variances: Array, diagonal: Array) -> None:
        super().__init__(pedigree, variances, diagonal)
        self.gamma = gamma
        self.count = len(gamma)

    @classmethod
    def with_gamma(cls, pedigree: Pedigree, gamma: Array) -> "MetafounderAdditive":
        """`pedigree` begins with the metafounders, and every other node has two parents."""
        count = len(gamma)
        parents = pedigree.parents[count:]
        is_metafounder = parents < count
        of_base = np.where(is_metafounder, gamma.diagonal()[np.minimum(parents, count - 1)], 0).sum(axis=1)
        animals = Pedigree(np.where(is_metafounder, UNKNOWN, parents - count))
        inbreeding = inbreeding_on_base(animals, 1 - of_base / 4, _mates_by_base(pedigree, gamma) / 2)
        diagonal = np.concatenate([gamma.diagonal(), 1 + inbreeding])
        variances = np.concatenate([gamma.diagonal(), mendelian_variances(parents, diagonal - 1)])
        return cls(pedigree, gamma, variances, diagonal)

    def subset(self, kept: Array) -> "MetafounderAdditive":
        labels = kept[kept < self.count]
        gamma = self.gamma[np.ix_(labels, labels)]
        return MetafounderAdditive(self.pedigree.subset(kept), gamma, self.variances[kept], self.diagonal()[kept])

    def ancestry_of(self, animals: Array) -> Array:
        """With every metafounder, since one that is no ancestor is still related to those that are."""
        return super().ancestry_of(np.append(np.arange(self.count), animals))

    def multiply(self, x: Array) -> Array:
        values = self.pedigree.pass_up(np.array(x, np.float64, order="C"))
        values[: self.count] = self.gamma @ values[: self.count]
        values[self.count :] *= self.variances[self.count :, None]
        return self.pedigree.pass_down(values)

    @cached_property
    def inverse(self) -> Sparse:
        """Henderson's rules, with Gamma inverse added among the metafounders."""
        deviations = compact(sp.eye_array(self.size) - self.parentage())
        blocks = [sp.csr_array(np.linalg.inv(self.gamma)), sp.diags_array(1 / self.variances[self.count :])]
        return compact(deviations.T.tocsr() @ (sp.block_diag(blocks, format="csr") @ deviations))

    def precision(self) -> Precision:
        log_determinant = np.linalg.slogdet(self.gamma).logabsdet + np.log(self.variances[self.count :]).sum()
        return Precision(self.inverse, float(log_determinant))

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        values = rng.standard_normal((self.size, count))
        values[: self.count] = np.linalg.cholesky(self.gamma) @ values[: self.count]
        values[self.count :] *= np.sqrt(self.variances[self.count :, None])
        return self.pedigree.pass_down(values)

    @cached_property
    def propagation(self) -> Propagation:
        return with_first_labels_known(self.pedigree, self.variances[self.count :], self.gamma).propagation
