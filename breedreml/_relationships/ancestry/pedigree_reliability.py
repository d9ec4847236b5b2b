"""Approximate prediction error covariances, by passing information through the pedigree.

The exact ones are the diagonal blocks of (A^-1 (x) I + information)^-1, for effects with covariance A (x) I.
Tier and Meyer (2004) avoid that inverse by passing information between parents and offspring. Here it is done as
Gaussian belief propagation between animals and full-sib families, which is exact for a pedigree without loops.

`family_messages.py` has the algebra of one family.

An offspring gets the share c of each parent's effect, which is a half for unrelated parents. Propagation takes all
parents as unrelated, so for related ones c is raised until the offspring's variance is its true 1 + f. A selfed animal
has one parent and c = 1, which is exact.

The families of one generation do not wait for each other. So they are taken in batches, a batch to a thread, and the
result does not depend on the number of threads. It is stored in the precision of the information.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from breedreml._estimation.family_records import FamilyRecords
from breedreml._linalg.bundles import bundle
from breedreml._linalg.sparse.supernodes import offsets
from breedreml._relationships.ancestry.family_messages import (
    DAM,
    SIRE,
    Beliefs,
    Evidence,
    Families,
    Room,
    deliver,
    tell_offspring,
    tell_parents,
)
from breedreml._relationships.ancestry.parents import UNKNOWN, Pedigree, generations
from breedreml._runtime.arrays import Array
from breedreml._runtime.threads import in_parallel

SWEEPS = 2  # each goes up the pedigree and down again
BATCH_ELEMENTS = 2**17  # offspring x width x width that a thread takes at a time
SMALLEST_BATCH = 64  # offspring


class GroupedRecords(NamedTuple):
    """Records that are compared within contemporary groups."""

    information: Callable[[], Array]  # animals x width x width. Maternal records bring their own in its place.
    families: FamilyRecords


def _family_numbers(pedigree: Pedigree) -> Array:
    """By animal. Sibs with an unknown parent are linked only through the other, so many of them are cut into sets."""
    sires, dams = pedigree.parents.T
    pairs = (sires + 1).astype(np.int64) * (pedigree.size + 1) + dams + 1
    order = np.argsort(pairs, kind="stable")
    position = np.arange(pedigree.size)
    place = position - np.maximum.accumulate(np.where(np.diff(pairs[order], prepend=-1) > 0, position, 0))
    lacks_parent = (np.minimum(sires, dams) < 0)[order]
    begins_family = (place == 0) | (lacks_parent & (place % SMALLEST_BATCH == 0))
    family = np.empty(pedigree.size, np.int64)
    family[order] = np.cumsum(begins_family) - 1
    return family


def _families(pedigree: Pedigree, variances: Array, diagonal: Array) -> Families:
    generation = generations(pedigree.parents)
    assert generation is not None
    family = _family_numbers(pedigree)
    has_grandchildren = np.zeros(family.max() + 1, np.bool_)
    has_grandchildren[family[pedigree.parents[pedigree.parents >= 0]]] = True
    # Families of one size go side by side, as they are worked on together. Otherwise they follow the pedigree.
    animals = np.arange(pedigree.size)
    last_member = np.zeros(len(has_grandchildren), np.int64)
    last_member[family] = animals
    size_class = np.minimum(np.bincount(family), SMALLEST_BATCH)
    kind = (2 * generation + ~has_grandchildren[family]) * (SMALLEST_BATCH + 1) + size_class[family]
    members = np.argsort(kind * pedigree.size + last_member[family], kind="stable")
    start = np.flatnonzero(np.diff(family[members], prepend=-1, append=-1))
    eldest = members[start[:-1]]

    parents = pedigree.parents[eldest].astype(np.int64, copy=False)
    is_selfed = parents[:, SIRE] == parents[:, DAM]
    parents[is_selfed, SIRE] = UNKNOWN
    inherited = diagonal[eldest] - variances[eldest]
    of_parents = np.where(parents >= 0, diagonal[parents], 0).sum(axis=1)
    squares = np.divide(inherited, of_parents, out=np.zeros(len(parents)), where=of_parents > 0)
    generation_start = offsets(np.bincount(generation[eldest]))
    return Families(parents, np.sqrt(squares), start, members, generation_start, has_grandchildren[family[eldest]])


def _dams_second(families: Families, dams: Array) -> Families:
    """With the parents changing places wherever maternal records bear on the first. `dams` is by animal."""
    dam = np.maximum.reduceat(dams[families.members], families.start[:-1])
    is_first = (dam >= 0) & (dam == families.parents[:, SIRE])
    return families._replace(parents=np.where(is_first[:, None], families.parents[:, ::-1], families.parents))


def _evidence(variances: Array, given: Array | None, records: GroupedRecords | None) -> Evidence:
    if records is None:
        assert given is not None
        nothing = given[:0]
        no_parts = np.empty(nothing.shape)
        return Evidence(variances, given, nothing, nothing, nothing, np.empty(0, np.int64), np.empty((0, 0)), no_parts)
    scales, parts, maternal = records.families
    if maternal:
        dams, own, link, of_dam = maternal
    else:
        own = records.information()
        dams, link, of_dam = np.empty(0, np.int64), own[:0], own[:0]
    given = own[:0] if given is None else given.astype(own.dtype, copy=False)
    return Evidence(variances, given, own, link, of_dam, dams, *map(np.ascontiguousarray, (scales, parts)))


class _Passes:
    """Most animals have no offspring, and nothing is kept for them but their errors in the end."""

    def __init__(self, families: Families, diagonal: Array, evidence: Evidence) -> None:
        self.families = _dams_second(families, evidence.dams) if len(evidence.dams) else families
        self.evidence = evidence
        self.width, self.inherited = evidence.own.shape[1], evidence.parts.shape[1]

        is_parent = np.zeros(len(diagonal) + 1, np.bool_)
        is_parent[families.parents] = True
        parents = np.flatnonzero(is_parent[:-1])
        rows = np.full(len(is_parent), -1)
        rows[parents] = np.arange(len(parents))
        above = np.zeros((len(parents), self.width, self.width))
        priors = np.where(np.arange(self.width) < self.inherited, 1 / diagonal[parents, None], 1)
        np.einsum("kii->ki", above)[:] = priors
        if len(evidence.given):
            above[:, : self.inherited, : self.inherited] += evidence.given[parents]
        if len(evidence.own):
            above += evidence.own[parents]
        sent = np.zeros((len(families.parents), 2, self.width * (self.width + 1) // 2), evidence.own.dtype)
        self.beliefs = Beliefs(rows, np.zeros(above.shape), above, sent)

    def _batches(self, first: int, last: int) -> list[tuple[int, int]]:
        """Cut the families `first:last` into ranges with about equal numbers of offspring."""
        start = self.families.start
        size = max(BATCH_ELEMENTS // self.width**2, SMALLEST_BATCH)
        cuts = np.unique([*np.searchsorted(start, np.arange(start[first], start[last], size)), last])
        return list(itertools.pairwise(cuts))

    def _tell_parents(self, batch: tuple[int, int]) -> Array:
        messages = np.empty_like(self.beliefs.sent[slice(*batch)])
        tell_parents(*batch, self.families, self.evidence, self.beliefs, Room.of(self.width), messages)
        return messages

    def go_up(self) -> None:
        generations = list(itertools.pairwise(self.families.generation_start))
        for first, last in reversed(generations[1:]):  # founders have nobody to tell
            batches = self._batches(first, last)
            for (low, _), messages in zip(batches, in_parallel(self._tell_parents, batches), strict=True):
                deliver(low, messages, self.families, self.beliefs)

    def go_down(self, is_last: bool) -> Array:
        """Only the last pass reaches the families without grandchildren, and only it returns any errors."""
        animals = len(self.families.members) if is_last else 0
        errors = np.empty((animals, self.inherited, self.inherited), self.evidence.own.dtype)

        def tell(batch: tuple[int, int]) -> None:
            room = Room.of(self.width), bundle(2 * self.width, 2 * self.width)
            tell_offspring(*batch, self.families, self.evidence, self.beliefs, *room, errors)

        for first, last in itertools.pairwise(self.families.generation_start):
            wanted = last - first if is_last else self.families.has_grandchildren[first:last].sum()
            in_parallel(tell, self._batches(first, first + wanted))
        return errors


class Propagation:
    """A pedigree made ready for passing information. `variances` are d and `diagonal` is A's, both by animal."""

    def __init__(self, pedigree: Pedigree, variances: Array, diagonal: Array) -> None:
        self.variances = variances
        self.diagonal = diagonal
        self.families = _families(pedigree, variances, diagonal)

    def errors(self, information: Array | None, records: GroupedRecords | None = None) -> Array:
        """Error covariances, from information on each animal's effect, grouped records, or both.

        The information and the result are animals x width x width.
        """
        given = None if information is None else np.ascontiguousarray(information)
        passes = _Passes(self.families, self.diagonal, _evidence(self.variances, given, records))
        for sweep in range(1, SWEEPS + 1):
            passes.go_up()
            errors = passes.go_down(is_last=sweep == SWEEPS)
        return errors
