"""Number the distinct values of an array by counting, which is several times quicker than sorting them."""

import numpy as np

from breedreml._runtime.arrays import Array

MOST_COUNTERS = 8  # for each key


def distinct(keys: Array, bound: int) -> tuple[Array, Array]:
    """For integers from 0 to below `bound`: the distinct ones, ascending, and the index of each key among those."""
    if bound > MOST_COUNTERS * len(keys):
        return np.unique(keys, return_inverse=True)
    is_used = np.zeros(bound, np.bool_)
    is_used[keys] = True
    used = np.flatnonzero(is_used)
    number = np.empty(bound, np.int64)
    number[used] = np.arange(len(used))
    return used, number[keys]


def distinct_rows(mask: Array, classes: Array | None = None) -> tuple[Array, Array]:
    """The index of one row of each kind, in ascending order of the kinds, and the index of each row's kind.

    Rows are of one kind if they are equal in the mask, and in their `classes` (indices) if those are given.
    """
    kinds = np.zeros(len(mask), np.int64) if classes is None else classes
    for packed in np.packbits(mask, axis=1).T:  # eight columns at a time, so that any number fits an integer key
        _, kinds = distinct(kinds * 256 + packed, 256 * (int(kinds.max(initial=0)) + 1))
    examples = np.empty(kinds.max(initial=-1) + 1, np.int64)
    examples[kinds] = np.arange(len(mask))
    return examples, kinds
