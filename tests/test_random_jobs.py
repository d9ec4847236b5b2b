"""A slice of the random jobs passes, and each of their checks can fail."""

from dataclasses import replace

import numpy as np
import pytest

import breedreml
from benchmarks.random_jobs import checks
from benchmarks.random_jobs.answers import Refusal, ask
from benchmarks.random_jobs.families import judge_with_family, with_family
from benchmarks.random_jobs.features import FEATURES, generate
from benchmarks.random_jobs.oracle import Oracle, Search
from benchmarks.random_jobs.wording import Wording

# The first three have a once-recorded trait: in a sum along a curve, and with a singular residual.
# Then comes a residual variance that only just reaches zero, and a likelihood with two maxima.
HARD = [200, 688, 754, 1190, 1131]


@pytest.mark.parametrize("seed", [*range(15), *HARD])
def test_a_job_passes(seed):
    verdict = checks.judge(generate(seed, without=("clones", "reduced rank") if seed in HARD else ()))
    assert not verdict.faults
    assert not verdict.lower_maxima


def test_the_iterative_solver_absorbs_equal_fixed_effects_beside_a_nearly_singular_residual():
    assert not checks.judge(generate(883)).faults


@pytest.mark.parametrize("seed", [577, 1098])
def test_few_factors_in_small_data_reach_the_highest_maximum(seed):
    """In the first it belongs to another term's start. In the second, one start meets a flat boundary."""
    verdict = checks.judge(generate(seed))
    assert not verdict.faults
    assert not verdict.lower_maxima


@pytest.mark.parametrize("seed", [569, 1870, 1039, 1096, 1355])
def test_a_search_converges_where_its_steps_are_mostly_noise(seed):
    """The first two have a factor that vanishes. The others have three singular matrices, some only just so."""
    assert not checks.judge(generate(seed)).faults


def first_with(*features):
    jobs = (generate(seed, without=["clones"]) for seed in range(500))
    return next(job for job in jobs if set(features) <= set(job.features))


@pytest.fixture(scope="module")
def fitted():
    """A job with two traits, repeated records and groups, and its right answer."""
    job = first_with("traits: 2", "repeated records", "permanent environment", "groups")
    oracle = Oracle(job)
    return oracle, ask(Wording.plain(job), oracle)


def with_scaled(answer, name, factor):
    return replace(answer, matrices=answer.matrices | {name: answer.matrices[name] * factor})


def with_one_ebv_moved(oracle, answer):
    component, ebvs = next(iter(answer.ebvs.items()))
    moved = ebvs.copy()
    moved[-1] += 0.01 * np.sqrt(oracle.trait_covariance[component.trait, component.trait])
    return replace(answer, ebvs=answer.ebvs | {component: moved})


def with_changed(answer, name, factor):
    rows = [row._replace(estimate=row.estimate * factor) if row.name == name else row for row in answer.parameters]
    return replace(answer, parameters=rows)


def test_the_right_answer_passes_each_check(fitted):
    oracle, answer = fitted
    for check in (checks.check_likelihood, checks.check_maximum, checks.check_ebvs, checks.check_heritabilities):
        assert not list(check(oracle, answer))
    assert not list(checks.check_same(oracle, answer, answer))


def test_estimates_short_of_the_maximum_fail(fitted):
    oracle, answer = fitted
    for factor in (0.0, 0.9):
        assert "not a maximum" in next(checks.check_maximum(oracle, with_scaled(answer, "animal", factor)))


def test_a_wrong_likelihood_fails():
    job = first_with("traits: 1", "sire model", "maximum likelihood")
    oracle = Oracle(job)
    answer = ask(Wording.plain(job), oracle)
    assert "is given as" in next(checks.check_likelihood(oracle, replace(answer, loglik=answer.loglik + 0.01)))


def test_one_wrong_ebv_fails(fitted):
    oracle, answer = fitted
    assert "EBVs of animal are off" in next(checks.check_ebvs(oracle, with_one_ebv_moved(oracle, answer)))


def test_a_change_under_other_names_fails(fitted):
    oracle, answer = fitted
    changes = {
        "log-likelihood": replace(answer, loglik=answer.loglik + 0.01),
        "matrix of animal": with_scaled(answer, "animal", 1.05),
        "EBVs of animal": with_one_ebv_moved(oracle, answer),
        "row of h2": with_changed(answer, "h2", 1.05),
    }
    for words, changed in changes.items():
        assert words in next(checks.check_same(oracle, answer, changed))


def test_a_wrong_heritability_fails(fitted):
    oracle, answer = fitted
    assert "simulated records have" in next(checks.check_heritabilities(oracle, with_changed(answer, "h2", 1.001)))
    silent = replace(answer, parameters=[], warnings=[])
    assert "no heritability" in next(checks.check_heritabilities(oracle, silent))


def test_a_refusal_passes_only_where_it_is_right():
    job = first_with("traits: 1", "animal model")
    job.terms = job.terms[:1]
    refusal = Refusal("The data cannot identify the variance of 'animal'")
    assert list(checks.check_refusal(Oracle(job), refusal))
    job.animals.parents[:] = -1
    unrelated = Oracle(job)
    assert not list(checks.check_refusal(unrelated, refusal))
    assert list(checks.check_refusal(unrelated, Refusal("No such column")))


def test_a_false_claim_of_no_maximum_fails(fitted):
    assert list(checks.check_unbounded(*fitted))


def test_the_oracles_gradient_is_that_of_its_likelihood(fitted):
    oracle, _ = fitted
    search = Search(oracle)
    point = search.vector_inside(oracle.neutral)
    differences = [
        (search.value(point + step) - search.value(point - step)) / 2e-5 for step in np.eye(len(point)) * 1e-5
    ]
    np.testing.assert_allclose(search.gradient(point), differences, atol=1e-5)


def test_every_feature_occurs():
    seen = {name for seed in range(150) for name in generate(seed).features}
    assert seen >= {each.name for each in FEATURES}


def test_a_written_job_gives_the_same_answer(tmp_path):
    job = first_with("single step", "traits: 1")
    wording = Wording.odd(job)
    wording.write(tmp_path)
    result = breedreml.run(tmp_path / "params.yaml", output=tmp_path / "out", overrides={"report": False})
    assert result.loglik == pytest.approx(ask(wording, Oracle(job)).loglik, abs=1e-6)


@pytest.mark.parametrize("seed", [102, 104, 107])
def test_a_job_with_a_family_passes(seed):
    verdict = judge_with_family(*with_family(generate(seed)))
    assert not verdict.faults and not verdict.is_refused
