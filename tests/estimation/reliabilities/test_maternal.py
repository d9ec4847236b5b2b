"""Approximate reliabilities of maternal models, against the direct solver."""

import numpy as np
import polars as pl
import pytest

import breedreml
from benchmarks.populations import Population
from breedreml._linalg import stacks
from breedreml._linalg.stacks import inverted, product, sandwiched
from breedreml._relationships.ancestry import pedigree_reliability
from tests.support import ANIMAL


def maternal_model(column="dam", **keys):
    random = {
        "animal": ANIMAL | {"variance": [[4, 1, -1], [1, 3, 0.5], [-1, 0.5, 2]]},
        "maternal": {"column": column, "with": "animal", "traits": ["y"]},
        "pe": {"column": column, "unknown": ["0"], "traits": ["y"], "variance": 1.5},
    }
    return {"traits": ["y", "z"], "random": random, "residual": {"variance": [[6, 2], [2, 5]]}, **keys}


def reliabilities(table, model, solver):
    y, z = np.random.default_rng(1).normal(size=(2, len(table)))
    z[::3] = np.nan
    options = {"estimation": {"method": "blup", "solver": solver}, "accuracy": {"audit": 0}}
    result = breedreml.fit(table.with_columns(y=y, z=z), model, pedigree=table, options=options)
    return result.ebv["reliability"].to_numpy().reshape(-1, 3)


def errors(table, model):
    return reliabilities(table, model, "iterative") - reliabilities(table, model, "direct")


@pytest.mark.parametrize("column", ["dam", "sire"])
def test_they_are_exact_where_the_pedigree_has_no_loops(column):
    rows = [(f"c{k}", f"s{k // 2}", f"d{k // 6}") for k in range(24)]
    rows += [(f"d{k}", f"t{k}", "granddam") for k in range(4)]
    table = pl.DataFrame(rows, schema=["id", "sire", "dam"], orient="row")
    assert np.abs(errors(table, maternal_model(column, intercept=False))).max() < 2e-3


@pytest.mark.parametrize("fostered", [0, 40])
def test_they_are_close_in_a_population_with_groups_and_foster_dams(fostered):
    population = Population.breed(np.random.default_rng(1), 3, 240, sires=30, herds=3)
    table = population.table().with_columns(herd=population.herd)
    nurses = table["dam"].to_numpy().copy()
    nurses[240 : 240 + 4 * fostered : 4] = nurses[260 : 260 + 4 * fostered : 4]
    found = errors(table.with_columns(nurse=pl.Series(nurses.tolist())), maternal_model("nurse", fixed=["herd:year"]))
    assert np.abs(found).mean(axis=0).max() < 0.02


def test_the_size_of_the_batches_does_not_matter(monkeypatch):
    table = Population.breed(np.random.default_rng(1), 3, 200, sires=5, unknown=0.3).table()
    whole = reliabilities(table, maternal_model(), "iterative")
    monkeypatch.setattr(pedigree_reliability, "BATCH_ELEMENTS", 1)
    np.testing.assert_allclose(reliabilities(table, maternal_model(), "iterative"), whole, atol=1e-12)


def test_single_precision_changes_them_only_by_rounding(monkeypatch):
    population = Population.breed(np.random.default_rng(1), 3, 200, sires=5, herds=4, unknown=0.3)
    table, model = population.table().with_columns(herd=population.herd), maternal_model(fixed=["herd"])
    in_double = reliabilities(table, model, "iterative")
    monkeypatch.setattr(stacks, "LARGEST_IN_DOUBLE", 0)
    assert 1e-9 < np.abs(reliabilities(table, model, "iterative") - in_double).max() < 1e-5


@pytest.mark.parametrize("order", [1, 3, 7])
def test_the_arithmetic_of_stacks_is_numpys(order):
    left, right = np.random.default_rng(order).normal(size=(2, 45, order + 2, order))
    squares = left.transpose(0, 2, 1) @ left
    np.testing.assert_allclose(product(left, right, is_transposed=True), left.transpose(0, 2, 1) @ right)
    np.testing.assert_allclose(product(left, squares), left @ squares)
    np.testing.assert_allclose(sandwiched(left[0], squares, right[0].T), left[0] @ squares @ right[0].T)
    np.testing.assert_allclose(inverted(squares.copy()), np.linalg.inv(squares))
