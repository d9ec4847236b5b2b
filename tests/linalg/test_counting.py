import numpy as np
import pytest

from breedreml._linalg.counting import distinct, distinct_rows


@pytest.mark.parametrize("bound", [30, 10**12])
def test_counting_numbers_keys_as_sorting_does(bound):
    keys = np.random.default_rng(0).integers(0, 30, 25)
    for found, expected in zip(distinct(keys, bound), np.unique(keys, return_inverse=True), strict=True):
        np.testing.assert_array_equal(found, expected)


def test_rows_are_of_one_kind_only_if_their_class_and_all_their_columns_agree():
    rng = np.random.default_rng(0)
    mask, classes = rng.random((300, 19)) < 0.03, rng.integers(0, 3, 300)
    rows = np.column_stack([classes, mask])
    expected, kind_of = np.unique(rows, axis=0, return_inverse=True)
    examples, kinds = distinct_rows(mask, classes)
    np.testing.assert_array_equal(rows[examples], expected)
    np.testing.assert_array_equal(kinds, kind_of.ravel())
