"""What a full-sib family tells its parents, and its offspring: the kernels of `pedigree_reliability.py`.

In a family, p stacks the effects of the sire and the dam, and each offspring has a Mendelian term m:

    its effect is          u = C p + m,    var(m) = d I
    its records measure    v = F p + m,    and in a maternal model the dam's effect S p as well

C is (c I, c I), where c is a half for unrelated parents. F is C, less the part of each parent's effect that the
offspring's contemporary groups absorb. An effect that is not inherited has c = 0 and d = 1.

With information B on u, E on v, M on the dam, and N between v and the dam, eliminating m leaves

    Q = (B + E + I / d)^-1        J = B C + E F + N S
    information on p:  T = C'B C + F'E F + F'N S + S'N'F + S'M S - J'Q J

Families are taken a bundle at a time (`_linalg/bundles.py`), from the index `first` on and before `stop`.
"""

from typing import NamedTuple

import numpy as np

from breedreml._linalg.bundles import (
    add,
    add_product,
    bundle,
    clear,
    element,
    gather,
    invert,
    multiply,
    read_block,
    scatter,
    set_element,
)
from breedreml._linalg.short_vectors import LANES, ask_for_row
from breedreml._runtime.arrays import Array
from breedreml._runtime.jit import helper, kernel

SIRE, DAM = range(2)


class Families(NamedTuple):
    """Full-sib families, by generation. Within one, those that have no grandchildren come last."""

    parents: Array  # families x (sire, dam): indices of animals, or UNKNOWN
    coefficients: Array  # c, by family
    start: Array  # where each family begins in `members`, and where the last ends
    members: Array  # indices of animals
    generation_start: Array  # the index of each generation's first family, and the number of families
    has_grandchildren: Array  # a mask of families


class Evidence(NamedTuple):
    """All but `parts` is by animal, and is empty if there is none. The first effects are the inherited ones.

    The four stacks of matrices must be contiguous, and in one precision.
    """

    variances: Array  # d
    given: Array  # on the inherited effects of u. B is this and what the animal's offspring sent.
    own: Array  # E
    link: Array  # N
    of_dam: Array  # M
    dams: Array  # the index of the parent that N and M bear on
    scales: Array  # animals x components: the share of a parent's effect that F keeps
    parts: Array  # components x inherited x inherited: the projection on each component


class Beliefs(NamedTuple):
    """All the information on a parent is `below + above`, which are parents x width x width."""

    rows: Array  # by animal: its row in those, or -1 if it has no offspring. UNKNOWN reads a spare last element.
    below: Array  # what the offspring sent
    above: Array  # what was given, and what the animal's parents, sibs and grouped records tell
    sent: Array  # families x (sire, dam) x lower triangle: what each family last sent to each parent


class Room(NamedTuple):
    """One thread's bundles."""

    offspring: Array  # by lane: the index of the offspring in hand, or -1
    chosen: Array  # by lane: any other index
    scales: Array
    actual: Array  # C
    seen: Array  # F
    mendelian: Array  # Q
    link: Array  # J
    absorbed: Array  # Q J
    joint: Array  # T, summed over the family
    square: Array
    other_square: Array
    wide: Array
    tall: Array
    other_tall: Array
    for_inverting: Array

    @classmethod
    def of(cls, width: int) -> "Room":
        both = 2 * width
        return cls(
            offspring=np.empty(LANES, np.int64),
            chosen=np.empty(LANES, np.int64),
            scales=bundle(1, 1),
            joint=bundle(both, both),
            for_inverting=bundle(2, both),
            **{name: bundle(width, width) for name in ("mendelian", "square", "other_square")},
            **{name: bundle(width, both) for name in ("actual", "seen", "link", "absorbed", "wide")},
            **{name: bundle(both, width) for name in ("tall", "other_tall")},
        )


@helper
def _set_designs(families: Families, evidence: Evidence, first: int, stop: int, room: Room) -> None:
    """Fill C and F."""
    width, parts = len(room.actual), evidence.parts
    inherited = parts.shape[1]
    clear(room.actual)
    clear(room.seen)
    for side in range(2):
        for lane in range(stop - first):
            if families.parents[first + lane, side] >= 0:
                for i in range(inherited):
                    room.actual[i, side * width + i, lane] = families.coefficients[first + lane]
        for component in range(len(parts)):
            for lane in range(stop - first):
                room.scales[0, 0, lane] = evidence.scales[families.parents[first + lane, side], component]
            scale = element(room.scales, 0, 0) * element(room.actual, 0, side * width)
            for i in range(inherited):
                for j in range(inherited):
                    column = side * width + j
                    set_element(room.seen, i, column, element(room.seen, i, column) + parts[component, i, j] * scale)


@helper
def _observe(design: Array, room: Room) -> None:
    """Take in the information in `room.square`, which is on `design` p + m."""
    add(room.mendelian, room.square, 0)
    add_product(room.wide, 1.0, room.square, design, 0, False)
    add(room.link, room.wide, 0)
    add_product(room.joint, 1.0, room.wide, design, 0, True)
    clear(room.wide)


@helper
def _take_offspring(families: Families, first: int, stop: int, sib: int, room: Room) -> bool:
    """Put each family's offspring of this number in hand. False if none has so many."""
    is_found = False
    for lane in range(LANES):
        room.offspring[lane] = -1
        if first + lane < stop and families.start[first + lane] + sib < families.start[first + lane + 1]:
            room.offspring[lane] = families.members[families.start[first + lane] + sib]
            is_found = True
    return is_found


@helper
def _choose_rows(beliefs: Beliefs, room: Room) -> bool:
    """Choose the rows of the offspring in hand. False if none of them is a parent."""
    is_found = False
    for lane in range(LANES):
        room.chosen[lane] = beliefs.rows[room.offspring[lane]]
        is_found |= room.chosen[lane] >= 0
    return is_found


@helper
def _eliminate(families: Families, evidence: Evidence, beliefs: Beliefs, first: int, room: Room) -> None:
    """Find Q and Q J for the offspring in hand, and add their T to `room.joint`."""
    width, offspring = len(room.square), room.offspring
    clear(room.mendelian)
    clear(room.link)
    clear(room.wide)
    if _choose_rows(beliefs, room) or len(evidence.given):  # B is zero for most animals
        clear(room.square)
        gather(room.square, 0, 0, beliefs.below, room.chosen)
        gather(room.square, 0, 0, evidence.given, offspring)
        _observe(room.actual, room)
    if len(evidence.link):
        for lane in range(LANES):
            is_dams = offspring[lane] >= 0 and evidence.dams[offspring[lane]] == families.parents[first + lane, DAM]
            room.chosen[lane] = offspring[lane] if is_dams else -1
        gather(room.joint, width, width, evidence.of_dam, room.chosen)
        gather(room.wide, 0, width, evidence.link, room.chosen)  # N S, to which `_observe` adds E F
        add_product(room.joint, 1.0, room.seen, room.wide, width, True)  # F'N S. `_observe` adds S'N'F with F'E F.
    if len(evidence.own):
        clear(room.square)
        gather(room.square, 0, 0, evidence.own, offspring)
        _observe(room.seen, room)
    for lane in range(LANES):  # an idle one reads the last animal's, and its results are dropped
        precision = 1 / evidence.variances[offspring[lane]]
        for i in range(width):
            room.mendelian[i, i, lane] += precision if i < evidence.parts.shape[1] else 1.0
    invert(room.mendelian, room.for_inverting)
    multiply(room.absorbed, room.mendelian, room.link)
    add_product(room.joint, -1.0, room.link, room.absorbed, 0, True)


@helper
def _ask_for_rows(families: Families, evidence: Evidence, beliefs: Beliefs, first: int) -> None:
    """Those that the bundle from the family `first` on will read."""
    for family in range(first, min(first + LANES, len(families.parents))):
        eldest = families.members[families.start[family]]
        for stack in (evidence.given, evidence.own, evidence.link, evidence.of_dam):
            if len(stack):
                ask_for_row(stack, eldest, stack.shape[1] ** 2)
        for parent in families.parents[family]:
            ask_for_row(evidence.scales, parent, len(evidence.parts))
            ask_for_row(beliefs.below, beliefs.rows[parent], beliefs.below.shape[1] ** 2)
            ask_for_row(beliefs.above, beliefs.rows[parent], beliefs.below.shape[1] ** 2)


@helper
def _sum_family(families: Families, evidence: Evidence, beliefs: Beliefs, first: int, stop: int, room: Room) -> int:
    """Fill `room.joint`. Returns the size of the largest family, whose last offspring are the last eliminated."""
    _ask_for_rows(families, evidence, beliefs, stop)
    _set_designs(families, evidence, first, stop, room)
    clear(room.joint)
    sibs = 0
    while _take_offspring(families, first, stop, sibs, room):
        _eliminate(families, evidence, beliefs, first, room)
        sibs += 1
    return sibs


@helper
def _add_known(out: Array, corner: int, families: Families, beliefs: Beliefs, first: int, stop: int, side: int) -> None:
    """Add, at this corner of the lower triangle, the information on one parent that is not from this family."""
    width = beliefs.below.shape[1]
    for lane in range(LANES):
        row = beliefs.rows[families.parents[first + lane, side]] if first + lane < stop else -1
        if row < 0:
            for i in range(width):
                out[corner + i, corner + i, lane] += 1.0
            continue
        below, above, sent = beliefs.below[row], beliefs.above[row], beliefs.sent[first + lane, side]
        for i in range(width):
            for j in range(i + 1):
                known = below[i, j] + above[i, j] - sent[np.uint64(i * (i + 1) // 2 + j)]
                out[np.uint64(corner + i), np.uint64(corner + j), lane] += known


@kernel
def tell_parents(
    low: int, high: int, families: Families, evidence: Evidence, beliefs: Beliefs, room: Room, messages: Array
) -> None:
    """Fill `messages`, which is as `beliefs.sent` for the families `low:high`: T, with the other parent absorbed."""
    width = len(room.square)
    mate_errors, between, absorbed = room.square, room.other_square, room.mendelian
    for first in range(low, high, LANES):
        stop = min(first + LANES, high)
        _sum_family(families, evidence, beliefs, first, stop, room)
        for side in range(2):
            own, mate = side * width, (1 - side) * width
            read_block(mate_errors, room.joint, mate, mate)
            _add_known(mate_errors, 0, families, beliefs, first, stop, 1 - side)
            invert(mate_errors, room.for_inverting)
            read_block(between, room.joint, mate, own)
            multiply(absorbed, mate_errors, between)
            message = mate_errors
            read_block(message, room.joint, own, own)
            add_product(message, -1.0, between, absorbed, 0, True)
            for lane in range(stop - first):
                triangle = messages[first + lane - low, side]
                for i in range(width):
                    for j in range(i + 1):
                        triangle[np.uint64(i * (i + 1) // 2 + j)] = message[i, j, lane]


@kernel
def deliver(low: int, messages: Array, families: Families, beliefs: Beliefs) -> None:
    """Put the `messages` of the families from `low` on in the place of those that they sent before."""
    for family in range(low, low + len(messages)):
        for side in range(2):
            coming = families.parents[min(family + 2, len(families.parents) - 1), side]
            ask_for_row(beliefs.below, beliefs.rows[coming], beliefs.below.shape[1] ** 2)
            row = beliefs.rows[families.parents[family, side]]
            if row < 0:
                continue
            below, new, old = beliefs.below[row], messages[family - low, side], beliefs.sent[family, side]
            for i in range(len(below)):
                for j in range(i + 1):
                    place = np.uint64(i * (i + 1) // 2 + j)
                    below[i, j] = below[j, i] = below[i, j] + new[place] - old[place]
                    old[place] = new[place]


@helper
def _tell_one(beliefs: Beliefs, parents_errors: Array, room: Room, errors: Array) -> None:
    """An offspring's error covariance is Q + (C - Q J) var(p) (C - Q J)'."""
    regressions, own_errors = room.tall, room.mendelian
    for i in range(len(room.actual)):
        for j in range(len(regressions)):
            set_element(regressions, j, i, element(room.actual, i, j) - element(room.absorbed, i, j))
    multiply(room.other_tall, parents_errors, regressions)
    add_product(own_errors, 1.0, regressions, room.other_tall, 0, True)
    scatter(own_errors, errors, room.offspring)
    if _choose_rows(beliefs, room):
        invert(own_errors, room.for_inverting)
        scatter(own_errors, beliefs.above, room.chosen)
        for row in room.chosen:
            for i in range(len(own_errors) if row >= 0 else 0):
                for j in range(len(own_errors)):
                    beliefs.above[row, i, j] -= beliefs.below[row, i, j]


@kernel
def tell_offspring(
    low: int,
    high: int,
    families: Families,
    evidence: Evidence,
    beliefs: Beliefs,
    room: Room,
    parents_errors: Array,
    errors: Array,
) -> None:
    """For the families `low:high`, renew `beliefs.above` and fill `errors`, which is by animal or empty.

    `parents_errors` is a bundle with room for var(p).
    """
    width = len(room.square)
    for first in range(low, high, LANES):
        stop = min(first + LANES, high)
        sibs = _sum_family(families, evidence, beliefs, first, stop, room)
        read_block(parents_errors, room.joint, 0, 0)
        for side in range(2):
            _add_known(parents_errors, side * width, families, beliefs, first, stop, side)
        invert(parents_errors, room.for_inverting)
        for sib in range(sibs - 1, -1, -1):
            _take_offspring(families, first, stop, sib, room)
            if sib < sibs - 1:
                _eliminate(families, evidence, beliefs, first, room)
            _tell_one(beliefs, parents_errors, room, errors)
