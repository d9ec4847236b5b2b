from typing import NamedTuple

import numpy as np
import pytest

from breedreml._runtime.jit import helper, kernel


class Scaled(NamedTuple):
    values: np.ndarray
    scales: tuple


@helper
def _weight(row, column):
    return 10 * row + column


@kernel
def weighted_sum(given, is_negated):
    total = 0.0
    for row in range(given.values.shape[0]):
        for column in range(given.values.shape[1]):
            total += _weight(row, column) * given.values[row, column]
    return (-1 if is_negated else 1) * given.scales[0] * given.scales[1] * total


@kernel
def fill(target, source):
    target[:] = source


TABLE = np.arange(24.0).reshape(4, 6)


@pytest.mark.parametrize(
    "values", [TABLE, TABLE.T, TABLE[::-1, ::2], TABLE[:0], TABLE[:, :1].copy(), TABLE.astype(np.int32)]
)
def test_arrays_of_any_layout_and_numbers_of_any_kind_arrive_as_they_are(values):
    rows, columns = np.indices(values.shape)
    expected = ((10 * rows + columns) * values).sum()
    assert weighted_sum(Scaled(values, (2, 0.25)), False) == expected / 2
    assert weighted_sum(Scaled(values, (np.int32(-3), 0.5)), True) == 1.5 * expected


def test_a_read_only_array_is_not_written():
    target = np.zeros(2)
    fill(target, 1.0)
    target.flags.writeable = False
    with pytest.raises(Exception, match=r"(?i)readonly|read-only"):
        fill(target, 2.0)
    assert target.tolist() == [1, 1]


def test_an_exception_in_a_kernel_reaches_python():
    @kernel
    def refuse(value):
        if value < 0:
            raise ValueError
        return value > 1

    assert refuse(2) is True
    with pytest.raises(RuntimeError, match="refuse raised an exception"):
        refuse(-1)


def test_a_kernel_that_makes_an_array_is_refused():
    @kernel
    def greedy(size):
        return np.ones(size).sum()

    with pytest.raises(Exception, match=r"NRT|runtime"):
        greedy(3)
