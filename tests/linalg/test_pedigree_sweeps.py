"""The passes over the pedigree, against the dense matrix that they solve with."""

import numpy as np
import pytest

from benchmarks.populations import Population
from breedreml._linalg import pedigree_sweeps, stacks
from breedreml._linalg.pedigree_sweeps import Descent, PedigreeSweeps
from breedreml._runtime.threads import using_threads


def eliminated_without_mates(parents, precisions, information):
    """A^-1 (x) I + D, less the link between mates that eliminating each offspring, youngest first, would leave."""
    size, width = information.shape[:2]
    deviations = np.eye(size)
    for animal, side in zip(*np.nonzero(parents >= 0), strict=True):
        deviations[animal, parents[animal, side]] -= 0.5
    matrix = np.kron(deviations.T * precisions @ deviations, np.eye(width)).reshape(size, width, size, width)
    matrix[np.arange(size), :, np.arange(size)] += information
    gathered = information.copy()
    for animal in reversed(range(size)):
        p = precisions[animal]
        passed = p / 4 * (np.eye(width) - p * np.linalg.inv(p * np.eye(width) + gathered[animal]))
        gathered[parents[animal][parents[animal] >= 0]] += passed
        sire, dam = parents[animal]
        if min(sire, dam) >= 0:
            matrix[sire, :, dam] -= passed
            matrix[dam, :, sire] -= passed
    return matrix.reshape(size * width, -1)


@pytest.mark.parametrize(("width", "sides"), [(1, 1), (1, 3), (3, 1), (2, 17)])
def test_sweeps_solve_the_equations_without_links_between_mates(width, sides):
    rng = np.random.default_rng(0)
    parents = np.array([rng.choice(np.arange(-2, animal), 2, replace=False) for animal in range(30)]).clip(-1)
    precisions, roots = rng.uniform(1, 2, 30), rng.normal(size=(30, width, width))
    information = roots @ roots.transpose(0, 2, 1)
    matrix = eliminated_without_mates(parents, precisions, information)
    values = rng.normal(size=(30, width, sides))
    out = np.empty(values.shape)
    with using_threads(2):
        PedigreeSweeps(Descent(parents, precisions), information).solve(values, out)
    np.testing.assert_allclose(matrix @ out.reshape(-1, sides), values.reshape(-1, sides), atol=1e-10)


@pytest.mark.parametrize("is_single", [False, True])
def test_threads_that_share_the_generations_give_the_same_solution(monkeypatch, is_single):
    rng = np.random.default_rng(0)
    parents = Population.breed(rng, 4, 40, sires=3, unknown=0.2).parents
    parents = np.vstack([parents, [[len(parents) - 1, 0], [len(parents), 1]]])  # two waves of one animal
    descent, roots = Descent(parents, rng.uniform(1, 2, len(parents))), rng.normal(size=(len(parents), 5, 5))
    values = rng.normal(size=(len(parents), 5, 1))
    alone, shared = np.empty(values.shape), np.empty(values.shape)
    PedigreeSweeps(descent, roots @ roots.transpose(0, 2, 1)).solve(values, alone)
    monkeypatch.setattr(pedigree_sweeps, "SMALLEST_WAVE", 1_000)
    if is_single:
        monkeypatch.setattr(stacks, "LARGEST_IN_DOUBLE", 0)
    with using_threads(2):
        sweeps = PedigreeSweeps(descent, roots @ roots.transpose(0, 2, 1))
        sweeps.solve(values, shared)
    assert {run.is_wave for run in sweeps.runs} == {False, True}
    assert (sweeps.pivots.dtype == np.float32) == is_single
    np.testing.assert_allclose(shared, alone, atol=1e-5 if is_single else 1e-12)
