"""Work that the loop does not do twice: the first round, and the information in late rounds."""

import numpy as np
import polars as pl
import pytest

from breedreml._estimation.engines.dense_inverse import DenseEngine
from breedreml._estimation.engines.plans import Request, sparse_plan
from breedreml._estimation.engines.sparse import SparseEngine
from breedreml._estimation.loop.likelihood import Likelihood
from tests.support import estimates, model_of


def test_traits_on_different_animals_take_one_inverse_a_round(flock, monkeypatch):
    is_even = pl.int_range(pl.len()) % 2 == 0
    data = flock.data.with_columns(y1=pl.when(is_even).then("y1"), y3=pl.when(~is_even).then("y3"))
    calls = []
    traces = DenseEngine.traces

    def counted(engine, solves_follow=False):
        calls.append(solves_follow)
        return traces(engine, solves_follow)

    monkeypatch.setattr(DenseEngine, "traces", counted)
    result = flock.fit(model_of("y1 y3"), data=data, estimation={"engine": "dense"})
    assert len(calls) == len(result.tables["iterations"])
    sparse = flock.fit(model_of("y1 y3"), data=data, estimation={"engine": "sparse"})
    assert result.loglik == pytest.approx(sparse.loglik, abs=1e-6)


def test_late_rounds_borrow_the_information_and_the_errors_do_not(flock, monkeypatch):
    fresh = flock.fit(model_of("y1 y2"), estimation={"engine": "sparse"})
    calls = []
    quadratic = SparseEngine.working_quadratic

    def counted(engine, variables):
        calls.append(variables.count)
        return quadratic(engine, variables)

    monkeypatch.setattr(SparseEngine, "working_quadratic", counted)
    monkeypatch.setattr(SparseEngine, "has_costly_quadratic", lambda engine, parameters: True)
    borrowing = flock.fit(model_of("y1 y2"), estimation={"engine": "sparse"})
    assert len(calls) < len(borrowing.tables["iterations"])
    for column in ("estimate", "se"):
        np.testing.assert_allclose(estimates(borrowing, column), estimates(fresh, column), rtol=1e-4)


def test_the_rough_information_has_a_few_digits_of_the_exact_one(flock):
    analysis = flock.analysis(model_of("y1 y2"))
    likelihood = Likelihood(sparse_plan(analysis.model, Request()).build(), analysis.space)
    likelihood.value(analysis.space.start)
    exact, rough = likelihood.derivatives(), likelihood.roughly()
    np.testing.assert_allclose(rough.gradient, exact.gradient, rtol=1e-9)
    assert 0 < np.abs(rough.information - exact.information).max() < 1e-5 * exact.information.max()
