"""The division of a solve, without MPI: threads stand in for the ranks. The twin is the same solve undivided."""

import functools
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import polars as pl
import pytest

from breedreml._division.placement import cow_families
from breedreml._division.shards import ShardSolver, shards_of
from breedreml._estimation.engines.iterative import Controls
from breedreml._model.design import fixed_parts
from breedreml._relationships.ancestry.parents import Pedigree
from breedreml._runtime.frozen import frozen
from breedreml._runtime.parcels import Parcel, packed, unpacked
from breedreml._runtime.ranks import Ranks
from breedreml._workflow.stages import planning
from tests.estimation.engines.test_marker_solver import genotypes
from tests.support import ANIMAL, command, model_of, read

TWO = [[4, 2], [2, 3]]
SINGLE_STEP = {"column": "id", "relationship": "single-step"}
GENOMIC = {"column": "id", "relationship": "genomic"}
BLUP = {"method": "blup", "solver": "iterative", "reliabilities": False, "solver_tolerance": 1e-10}


class Meeting:
    def __init__(self, size):
        self.barrier, self.values = threading.Barrier(size, timeout=120), [None] * size


@frozen
class ThreadRanks(Ranks):
    def gather(self, value):
        meeting = self.communicator
        meeting.values[self.rank] = value
        meeting.barrier.wait()
        values = list(meeting.values)
        meeting.barrier.wait()
        return values

    def total(self, values):
        return sum(self.gather(values.copy()))

    def rows_on_first(self, indices, values, count):
        whole = np.full((count, *values.shape[1:]), np.nan)
        for each_indices, each_values in self.gather((indices, values)):
            whole[each_indices] = each_values
        return None if self.rank else whole


class Division:
    """As `before_iterating`, it does the engine's solve on shards, and keeps those."""

    def __init__(self, size):
        self.size = size

    def _solve(self, shard):
        errors = []
        try:
            solver = ShardSolver(shard)
            solver.iterate(errors.append)
            return solver.effects_so_far(), errors
        except Exception:
            shard.ranks.communicator.barrier.abort()
            raise

    def __call__(self, engine):
        meeting, self.shards = Meeting(self.size), []
        for shard in shards_of(engine, [Ranks(rank, self.size) for rank in range(self.size)]):
            outline, buffers = packed(shard, shard.ranks)
            sent = Parcel(outline, [bytearray(each) for each in buffers])
            self.shards.append(unpacked(sent, ThreadRanks(shard.ranks.rank, self.size, meeting)))
        with ThreadPoolExecutor(self.size) as pool:
            solves = [pool.submit(self._solve, shard) for shard in self.shards]
        failures = [each.exception() for each in solves if each.exception()]
        if failures:
            raise min(failures, key=lambda each: isinstance(each, threading.BrokenBarrierError))
        effects, self.errors = solves[0].result()
        engine.go_on_from(effects, self.errors)


def known(traits="y1", variance=4, residual=4, term=ANIMAL, **others):
    return model_of(traits, {"animal": term | {"variance": variance}, **others}, residual={"variance": residual})


MATERNAL = {"maternal": {"column": "dam", "with": "animal"}, "pe": {"column": "dam", "variance": 1}}
NO_FIXED = {"fixed": [], "intercept": False}
LABELS = ["old", "new"]
FIXED_GROUPS = {"groups": LABELS}
RANDOM_GROUPS = {"groups": LABELS, "random_groups": 2}
METAFOUNDERS = {"metafounders": {"labels": LABELS, "gamma": [[0.5, 0.2], [0.2, 0.6]]}}
# The model, the keys under pedigree, and those under genotypes.
JOBS = {
    "two traits": (known("y1 y2", TWO, TWO, pen={"variance": TWO}) | {"weights": "w", "covariates": ["x"]}, {}, None),
    "maternal": (known("wean", TWO, **MATERNAL), {}, None),
    "social": (known("y1", TWO, social={"column": "id", "with": "animal", "pen": "pen"}), {}, None),
    "curves": (known("y1", TWO, 2, ANIMAL | {"regression": "legendre(x, 1, 10, 30)"}), {}, None),
    "sires": (known(term={"column": "sire", "relationship": "pedigree", "also": {"mgs": 0.5}}), {}, None),
    "no pedigree or fixed effects": (known(term={"column": "pen"}, sire={"variance": 1}) | NO_FIXED, {}, None),
    "dominance": (known(dominance={"column": "id", "relationship": "dominance", "variance": 1}), {}, None),
    "fixed groups": (known("y1 y2", TWO, TWO), FIXED_GROUPS, None),
    "groups behind a cut": (known(), RANDOM_GROUPS | {"depth": 0}, None),
    "metafounders": (known(), METAFOUNDERS, None),
    "genomic": (known("y1 y2", TWO, TWO, GENOMIC), {}, {}),
    "single-step": (known("wean", TWO, term=SINGLE_STEP, **MATERNAL), {}, {}),
    "a negative constant": (known(term=SINGLE_STEP), {}, {"frequencies": "nearer a half"}),
    "single-step with fixed groups": (known("y1 y2", TWO, TWO, SINGLE_STEP), FIXED_GROUPS, {}),
    "single-step with altered groups": (known(term=SINGLE_STEP), RANDOM_GROUPS, {"groups": False}),
    "single-step with metafounders": (known(term=SINGLE_STEP), METAFOUNDERS, {}),
}


def fit(flock, folder, name):
    model, pedigree_keys, genotype_keys = JOBS[name]
    pedigree, options = flock.population.table(), {"pedigree_keys": pedigree_keys, "estimation": BLUP}
    if pedigree_keys:
        label = pl.Series(LABELS).gather((np.arange(len(pedigree)) >= 30).astype(int))
        pedigree = pedigree.with_columns(
            pl.when(pl.col(parent) == "0").then(label).otherwise(parent).alias(parent) for parent in ("sire", "dam")
        )
    if genotype_keys is not None:
        options["genotypes"] = genotypes(flock, folder, model, **genotype_keys)
    return flock.fit(model, pedigree=pedigree, **options)


def divided(monkeypatch, size):
    division = Division(size)
    monkeypatch.setattr(planning, "Controls", functools.partial(Controls, before_iterating=division))
    return division


@pytest.mark.parametrize("name", JOBS)
def test_the_shards_take_the_steps_of_the_whole(flock, tmp_path, monkeypatch, name):
    monkeypatch.setattr(fixed_parts, "MANY_GROUPS", 1)  # so that fixed groups are levels, as many would be
    monkeypatch.setattr(fixed_parts, "MANY_GROUP_VALUES", 1)
    whole = fit(flock, tmp_path, name)
    division = divided(monkeypatch, 3)
    result = fit(flock, tmp_path, name)
    steps = whole.tables["solver_iterations"]["relative_residual"]
    np.testing.assert_allclose(division.errors[:6], steps[:6], rtol=1e-6)
    assert result.converged
    assert len(result.tables["solver_iterations"]) == len(division.errors)  # the whole equations had nothing to add
    for table, column in (("ebv", "ebv"), ("random_effects", "estimate"), ("fixed_effects", "estimate")):
        np.testing.assert_allclose(result.tables[table][column], whole.tables[table][column], atol=1e-6)


def test_no_rank_has_all_the_records_animals_or_markers(flock, tmp_path, monkeypatch):
    division = divided(monkeypatch, 3)
    fit(flock, tmp_path, "single-step")
    models = [shard.model for shard in division.shards]
    assert [model.records for model in models] == [len(flock.data) // 3] * 3
    animals = [model.blocks[0].relationship for model in models]
    assert max(each.size for each in animals) < 0.6 * len(flock.ids)
    markers = [each.unknowns(None).genomic.own.matrix.markers.genotypes.markers for each in animals]
    assert max(markers) <= 400 // 3 + 1


def test_a_wrong_solution_from_the_ranks_is_not_taken(flock, tmp_path, monkeypatch):
    whole = fit(flock, tmp_path, "maternal")

    def claim_convergence(engine):
        engine.go_on_from(engine.effects_so_far(), [1.0, 0.0])

    monkeypatch.setattr(planning, "Controls", functools.partial(Controls, before_iterating=claim_convergence))
    np.testing.assert_allclose(fit(flock, tmp_path, "maternal").tables["ebv"]["ebv"], whole.tables["ebv"]["ebv"])


def test_a_cow_family_follows_the_dams():
    parents = np.array([[-1, -1], [-1, -1], [0, 1], [0, 2], [2, -1], [0, 3], [3, 4]])
    assert cow_families(Pedigree(parents)).tolist() == [0, 1, 1, 1, 4, 1, 4]


def test_the_shards_begin_at_a_warm_start(job, monkeypatch):
    settings = ["estimation={method: blup, solver: iterative}", "model.random.animal.variance=9"]
    blup = ["run", "params.yaml", *(f"--set={each}" for each in settings), "--set=report=false"]
    command(*blup, "--set=model.residual.variance=18", "--output", "earlier")
    warm = [*blup, "--set=model.residual.variance=19", "--set=estimation.warm_start=earlier"]
    command(*warm, "--output", "whole")
    division = divided(monkeypatch, 2)
    command(*warm)
    assert division.errors[0] < 0.1
    np.testing.assert_allclose(division.errors[:6], read("whole/solver_iterations.csv")["relative_residual"][:6])
