"""How often the 95% intervals for heritability hold the true value. An interval that is empty counts as a miss.

python -m benchmarks.coverage_study [REPLICATES]
"""

import multiprocessing
import sys

import numpy as np
import polars as pl

import breedreml
from benchmarks.populations import Population

MODEL = {"traits": ["y"], "fixed": ["sex", "year"], "random": {"animal": {"column": "id", "relationship": "pedigree"}}}


def replicate(h2: float, seed: int) -> dict[str, float]:
    rng = np.random.default_rng([seed, round(100 * h2)])
    population = Population.breed(rng, generations=4, size=150, sires=15, litter=3)
    data = population.table().with_columns(
        y=population.breeding_values(rng, h2)[:, 0] + rng.normal(0, np.sqrt(1 - h2), len(population))
    )
    result = breedreml.fit(
        data, MODEL, pedigree=population.table(), options={"inference": {"profile": ["h2"]}}, threads=1
    )
    limits = {
        "wald": result.genetic_parameters.row(0, named=True),
        "profile": result.tables["profile_intervals"].row(0, named=True),
    }
    covers = {
        kind: None not in (row["lower"], row["upper"]) and row["lower"] <= h2 <= row["upper"]
        for kind, row in limits.items()
    }
    return {"h2": h2, **covers, "at_zero": limits["wald"]["estimate"] == 0, "mean_estimate": limits["wald"]["estimate"]}


def main() -> None:
    replicates = int(sys.argv[1]) if sys.argv[1:] else 400
    with multiprocessing.get_context("spawn").Pool() as pool:
        table = pl.DataFrame(
            pool.starmap(replicate, [(h2, seed) for h2 in (0.05, 0.3, 0.7) for seed in range(replicates)])
        )
    print(f"{replicates} replicates of 600 animals", table.group_by("h2", maintain_order=True).mean(), sep="\n")


if __name__ == "__main__":
    main()
