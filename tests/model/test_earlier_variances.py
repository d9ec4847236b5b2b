"""Variances from an earlier run hold only for that run's terms and bases."""

import json

import numpy as np
import polars as pl
import pytest

import breedreml
from tests.support import ANIMAL, model_of


def regression(curve, **others):
    return model_of(random={"animal": ANIMAL | {"regression": curve}, "pe": {"column": "id"}} | others)


@pytest.fixture
def again(flock, tmp_path):
    """Fits a model to the early records, with the variances of all of them."""
    record = flock.fit(regression("legendre(x, 1)"), flock.repeated).record

    def fit(model, method="blup", without=None):
        (tmp_path / "results.json").write_text(json.dumps({key: record[key] for key in record if key != without}))
        estimation = {"method": method, "variances_from": tmp_path / "results.json"}
        return flock.fit(model, flock.repeated.filter(pl.col("x") < 20), estimation=estimation)

    return fit


def test_a_curve_without_a_range_takes_the_earlier_one(again):
    unstated, stated = again(regression("legendre(x, 1)")), again(regression("legendre(x, 1, 10, 30)"))
    np.testing.assert_array_equal(unstated.ebv["ebv"], stated.ebv["ebv"])
    assert not unstated.warnings and unstated.record["regressions"] == {"animal": "legendre(x, 1, 10, 30)"}


@pytest.mark.parametrize("curve", ["linear(x)", "legendre(x, 1, 10, 19)"])
def test_another_basis_is_refused_unless_they_are_only_starting_values(again, curve):
    with pytest.raises(breedreml.InputError, match=r"those of legendre\(x, 1, 10, 30\), and do not hold for"):
        again(regression(curve))
    assert again(regression(curve), method="reml").converged


def test_a_record_that_lacks_the_range_still_opens(again):
    assert "did not record its range" in again(regression("legendre(x, 1)"), without="regressions").warnings[0]
    with pytest.raises(breedreml.InputError, match="do not hold for linear"):
        again(regression("linear(x)"), without="regressions")


def test_variances_that_go_unused_are_named(again):
    model = model_of(random={"animal": ANIMAL | {"regression": "legendre(x, 1)"}}, residual={"variance": 3})
    said = "\n".join(again(model).warnings)
    assert "also had pe, whose variance" in said and "model.residual: its own 'variance' is used" in said
