"""Approximate prediction error covariances, by passing information through the pedigree.

This is the method of Tier and Meyer (2004), as belief propagation between animals and full-sib
families. It is exact for a pedigree without loops. Effects have covariance A (x) I.
"""

import numpy as np

from breedreml._linalg.products import invert_each, invert_small
from breedreml._relationships.pedigree import Pedigree
from breedreml._runtime.arrays import Array
from breedreml._runtime.jit import helper, kernel

SWEEPS = 2


@helper
def _mix(out: Array, a: float, first: Array, b: float, second: Array, diagonal: float) -> None:
    """out = a first + b second + diagonal I."""
    for i in range(len(out)):
        for j in range(len(out)):
            out[i, j] = a * first[i, j] + b * second[i, j]
        out[i, i] += diagonal


@helper
def _through_noise(out: Array, information: Array, variance: float) -> None:
    """What information on an animal tells of its parent average: (information^-1 + variance I)^-1."""
    _mix(out, variance, information, 0.0, information, 1.0)
    invert_small(out)
    _mix(out, -1 / variance, out, 0.0, out, 1 / variance)


@helper
def _parent_share(out: Array, parent: int, below: Array, above: Array, sent: Array) -> None:
    """A quarter of the parent's error covariance without this family's own message; zero if it is unknown."""
    if parent < 0:
        out[:] = 0.0
        return
    _mix(out, 4.0, below[parent], 4.0, above[parent], 0.0)
    _mix(out, 1.0, out, -4.0, sent, 0.0)
    invert_small(out)


@helper
def _combine(out: Array, covariance: Array, information: Array, work: Array) -> None:
    """(covariance^-1 + information)^-1, allowing a covariance of zero."""
    _mix(work, 1.0, covariance, 0.0, covariance, 1e-12)
    invert_small(work)
    _mix(out, 1.0, work, 1.0, information, 0.0)
    invert_small(out)


@kernel
def _sweep(
    couples: Array,
    start: Array,
    members: Array,
    variances: Array,
    below: Array,
    above: Array,
    sent: Array,
    work: Array,
    upward: bool,
) -> None:
    """Families are in order of their younger parent. `below` and `above` hold each animal's information."""
    total, own, spare, message, shares = work[0], work[1], work[2], work[3], work[4:6]
    for step in range(len(couples)):
        family = len(couples) - 1 - step if upward else step
        total[:] = 0.0
        for child in members[start[family] : start[family + 1]]:
            _through_noise(own, below[child], variances[child])
            _mix(total, 1.0, total, 1.0, own, 0.0)
        for side in range(2):
            _parent_share(shares[side], couples[family, side], below, above, sent[family, side])
        if upward:
            for side in range(2):
                parent = couples[family, side]
                if parent >= 0:
                    _mix(own, 1.0, total, 0.0, total, 1e-9)
                    _combine(message, own, shares[1 - side], spare)
                    _mix(own, 0.25, message, -1.0, sent[family, side], 0.0)
                    _mix(below[parent], 1.0, below[parent], 1.0, own, 0.0)
                    _mix(sent[family, side], 0.25, message, 0.0, message, 0.0)
            continue
        _mix(shares[0], 1.0, shares[0], 1.0, shares[1], 0.0)
        for child in members[start[family] : start[family + 1]]:
            _through_noise(own, below[child], variances[child])
            _mix(own, -1.0, own, 1.0, total, 0.0)
            _combine(message, shares[0], own, spare)
            _mix(above[child], 1.0, message, 0.0, message, variances[child])
            invert_small(above[child])


def propagate_information(pedigree: Pedigree, variances: Array, information: Array) -> Array:
    couples, family = pedigree.families()
    order = np.argsort(couples.max(axis=1), kind="stable")
    family = np.argsort(order)[family]
    start = np.concatenate([[0], np.cumsum(np.bincount(family))])
    members = np.argsort(family, kind="stable")
    width = information.shape[1]
    below = information.copy()
    above = np.tile(np.eye(width), (pedigree.size, 1, 1))
    sent = np.zeros((len(couples), 2, width, width))
    work = np.zeros((6, width, width))
    for upward in [True, False] * SWEEPS:
        _sweep(couples[order], start, members, variances, below, above, sent, work, upward)
    below += above
    return invert_each(below)
