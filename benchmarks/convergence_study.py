"""Fit many small random problems, and compare each maximum with a general-purpose optimizer's.

    python -m benchmarks.convergence_study [PROBLEMS]

Each problem has 150 to 264 records. The other optimizer is L-BFGS on Cholesky factors, with a likelihood
computed from V. It starts from the
true values, from identity matrices, and from our answer, and its best result counts.
"""

import multiprocessing
import sys
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
import scipy.linalg
import scipy.optimize
from threadpoolctl import threadpool_limits

import breedreml
from benchmarks.populations import Population, matrix_root, noise

ALLOWED_SHORTFALL = 1e-4


@dataclass(frozen=True)
class Problem:
    data: pl.DataFrame
    pedigree: pl.DataFrame
    model: dict[str, Any]
    response: np.ndarray  # records x traits, in units of their standard deviations
    units: np.ndarray
    design: np.ndarray
    kernels: list[np.ndarray]  # among records, for each term and the residual
    truth: list[np.ndarray]


@dataclass(frozen=True)
class Verdict:
    seed: int
    traits: int
    converged: bool
    rounds: int
    on_boundary: bool
    shortfall: float


def _correlations(rng: np.random.Generator, traits: int, may_be_singular: bool) -> np.ndarray:
    loadings = rng.normal(size=(traits, rng.integers(1, traits + 3) if may_be_singular else traits + 3))
    loadings /= np.linalg.norm(loadings, axis=1, keepdims=True)
    return loadings @ loadings.T


def make_problem(seed: int) -> Problem:
    rng = np.random.default_rng(seed)
    traits = int(rng.integers(1, 5))
    second_term = rng.choice(["none", "none", "pen", "pe"])
    population = Population.breed(
        rng, 4, 2 * int(rng.integers(25, 45)), sires=6, litter=int(rng.integers(2, 5)), unknown=0.03
    )
    animal = np.flatnonzero(population.generation > 0)
    animal = rng.choice(animal[::2], len(animal)) if second_term == "pe" else animal
    groups = {"pen": rng.integers(0, 25, len(animal)), "pe": animal}.get(second_term)
    h2 = np.where(rng.random(traits) < 0.15, 0, rng.uniform(0, 0.95, traits))
    shared = (1 - h2) * rng.uniform(0, 0.5, traits) * (groups is not None)
    truth = [
        np.sqrt(np.outer(share, share)) * _correlations(rng, traits, k < 2)
        for k, share in enumerate((h2, shared, 1 - h2 - shared))
    ]
    herd = np.arange(len(animal)) % 3
    kernels = [population.relationships()[np.ix_(animal, animal)], np.eye(len(animal))]
    response = population.breeding_values(rng, truth[0])[animal] + noise(rng, len(animal), truth[2]) + herd[:, None]
    terms: dict[str, Any] = {"animal": {"column": "id", "relationship": "pedigree"}}
    if groups is None:
        del truth[1]
    else:
        response += noise(rng, groups.max() + 1, truth[1])[groups]
        kernels.insert(1, (groups[:, None] == groups) * 1.0)
        terms[second_term] = {"column": "group"}
    response[:, 1:][rng.random((len(animal), traits - 1)) < rng.choice([0, 0.15, 0.3])] = np.nan
    units = 10.0 ** rng.uniform(-3, 3, traits)
    names = [f"y{t}" for t in range(traits)]
    residual = {}
    for term in [*terms.values(), residual] if rng.random() < 0.5 else ():  # bad starts, up to a million times off
        size = units * 10.0 ** rng.uniform(-3, 3, traits)
        term["variance"] = (np.outer(size, size) * _correlations(rng, traits, False)).tolist()
    columns = {"id": population.names(animal), "herd": herd, "group": herd if groups is None else groups}
    data = pl.DataFrame(columns | dict(zip(names, (response * units).T, strict=True)))
    model = {"traits": names, "fixed": ["herd"], "random": terms, "residual": residual}
    return Problem(data, population.table(), model, response, units, np.eye(3)[herd], kernels, truth)


def dense_maximum(problem: Problem, starts: list[list[np.ndarray]]) -> float:
    record, trait = np.nonzero(~np.isnan(problem.response))
    y, traits = problem.response[record, trait], problem.response.shape[1]
    of_trait = np.eye(traits)[trait]
    lower = np.tril_indices(traits)
    x = (of_trait[:, :, None] * problem.design[record][:, None, :]).reshape(len(y), -1)
    kernels = [kernel[np.ix_(record, record)] for kernel in problem.kernels]

    def deviance(point: np.ndarray) -> tuple[float, np.ndarray]:
        factors = np.zeros((len(kernels), traits, traits))
        factors[:, *lower] = point.reshape(len(kernels), -1)
        v = sum(kernel * (rows @ rows.T) for kernel, rows in zip(kernels, factors[:, trait], strict=True))
        root, failed = scipy.linalg.lapack.dpotrf(v, lower=True)
        if failed:
            return 1e10, point
        inverse = scipy.linalg.lapack.dpotri(root, lower=True)[0]
        inverse += np.tril(inverse, -1).T
        weighted = inverse @ x
        p = inverse - weighted @ np.linalg.solve(x.T @ weighted, weighted.T)
        slope = p - np.outer(p @ y, p @ y)
        gradient = [
            (2 * of_trait.T @ (slope * kernel) @ of_trait @ factor)[lower]
            for kernel, factor in zip(kernels, factors, strict=True)
        ]
        return 2 * np.log(root.diagonal()).sum() + np.linalg.slogdet(x.T @ weighted)[1] + y @ p @ y, np.concatenate(
            gradient
        )

    points = [
        np.concatenate([np.linalg.qr(matrix_root(matrix) + 1e-2 * np.eye(traits))[1].T[lower] for matrix in start])
        for start in starts
    ]
    options = {"ftol": 1e-13, "gtol": 1e-5, "maxcor": 30}
    least = min(
        scipy.optimize.minimize(deviance, point, jac=True, method="L-BFGS-B", options=options).fun for point in points
    )
    degrees = of_trait.sum(axis=0) - problem.design.shape[1]
    return float(-(least + degrees.sum() * np.log(2 * np.pi)) / 2 - degrees @ np.log(problem.units))


def judge(seed: int) -> Verdict:
    problem = make_problem(seed)
    result = breedreml.fit(problem.data, problem.model, pedigree=problem.pedigree, threads=1)
    traits = len(problem.units)
    components = result.variance_components
    ours = np.zeros((len(problem.kernels), traits, traits))
    ours[:, *np.triu_indices(traits)] = components["estimate"].to_numpy().reshape(len(ours), -1)
    ours = (ours + np.triu(ours, 1).transpose(0, 2, 1)) / np.outer(problem.units, problem.units)
    with threadpool_limits(1):
        best = dense_maximum(problem, [problem.truth, [np.eye(traits)] * len(ours), list(ours)])
    return Verdict(
        seed,
        traits,
        result.converged,
        result.record["iterations"],
        "boundary" in components["status"],
        best - result.loglik,
    )


def main() -> None:
    with multiprocessing.get_context("spawn").Pool() as pool:
        table = pl.DataFrame(pool.map(judge, range(int(sys.argv[1]) if sys.argv[1:] else 1_000), chunksize=5))
    reached = pl.col("converged") & (pl.col("shortfall") < ALLOWED_SHORTFALL)
    summary = {
        "problems": pl.len(),
        "reached": reached.sum(),
        "said_not_converged": (~pl.col("converged")).sum(),
        "converged_lower": (pl.col("converged") & ~reached).sum(),
        "on_boundary": pl.sum("on_boundary"),
        "median_rounds": pl.median("rounds"),
        "most_rounds": pl.max("rounds"),
    }
    with pl.Config(tbl_rows=50, tbl_cols=10, tbl_width_chars=160):
        print(
            table.group_by("traits").agg(**summary).sort("traits"),
            table.select(**summary),
            table.filter(~reached),
            sep="\n",
        )


if __name__ == "__main__":
    main()
