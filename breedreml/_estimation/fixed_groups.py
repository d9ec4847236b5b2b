"""Fixed unknown-parent groups whose covariates are not stored.

For each effect of its block, with design Z, a group is a fixed effect whose covariate is its column of Z Q. Those
columns are dense in a deep pedigree. So where there are many, the fixed design keeps their places but holds nothing
there, and Q is an operator. Engines then put the groups in the pedigree (`engines/quaas_pollak.py`), or fill the
places.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np
import scipy.sparse as sp

from breedreml._estimation.relationship import Relationship
from breedreml._runtime.arrays import Array, Sparse
from breedreml._runtime.frozen import frozen

GROUPS_AT_ONCE = 8  # columns of Q that are dense at one time


class Strip(NamedTuple):
    """Some neighbouring columns of Q."""

    groups: slice
    shares: Array  # animals x those groups


class Shares(ABC):
    """A matrix Q of animals x groups, which gives the groups' part Q g of the breeding values."""

    @property
    @abstractmethod
    def count(self) -> int:
        """The number of groups."""

    @abstractmethod
    def times(self, effects: Array) -> Array:
        """Q g: from groups x sides to animals x sides."""

    @abstractmethod
    def totals(self, values: Array) -> Array:
        """Q' x: from animals x sides to groups x sides."""

    def ranges(self, width: int = GROUPS_AT_ONCE) -> list[slice]:
        """All the groups, a few at a time."""
        return [slice(low, min(low + width, self.count)) for low in range(0, self.count, width)]

    def columns(self, groups: slice) -> Array:
        """Some of Q: animals x these groups."""
        return self.times(np.eye(self.count, groups.stop - groups.start, -groups.start))

    def strips(self, width: int = GROUPS_AT_ONCE) -> Iterator[Strip]:
        """All of Q, a few columns at a time."""
        return (Strip(groups, self.columns(groups)) for groups in self.ranges(width))

    def matrix(self, animals: Array | slice = slice(None)) -> Sparse:
        """The rows of Q for these indices of animals."""
        return sp.hstack([sp.csr_array(strip.shares[animals]) for strip in self.strips()], format="csr")


class GroupLevels(NamedTuple):
    """Some groups as the first levels of a relationship, in which their prior is flat."""

    relationship: Relationship
    shares: Shares  # of those groups alone


@frozen
class FixedGroups(ABC):
    """The groups of one random block."""

    block: int  # the index of the block
    shares: Shares  # Q: levels x groups
    columns: Array  # effects x groups: indices of fixed columns
    mixing: Array  # effects x effects: from a group's part of the block's effects to its covariates' coefficients

    @abstractmethod
    def pruned(self, kept: Array) -> Self:
        """For the levels with these indices."""

    @abstractmethod
    def as_levels(self, relationship: Relationship, groups: Array) -> GroupLevels:
        """The block's relationship, with the groups that have these indices."""

    def designs(self, effects: tuple[Sparse, ...]) -> list[Sparse]:
        """From the block's designs, the Z of each row of `columns`."""
        designs = []
        for weights in np.linalg.inv(self.mixing).T:
            first, *others = (effects[index] * weights[index] for index in np.flatnonzero(weights))
            designs.append(sum(others, first))
        return designs
