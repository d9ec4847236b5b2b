"""Two checks of size: reading is linear, and a G of 20,000 animals is built and factored.

python -m benchmarks.limits

Untiled, threaded BLAS calls crash on matrices of that order.
"""

import numpy as np

import breedreml
from benchmarks.populations import Population, write_plink
from benchmarks.run import DEFAULT_FOLDER, PROGRAM, timed


def reading() -> None:
    for size in (20_000, 200_000):
        population = Population.breed(np.random.default_rng(1), 10, size, sires=size // 100)
        rng = np.random.default_rng(2)
        population.table().sample(fraction=1, shuffle=True, seed=1).write_csv(
            DEFAULT_FOLDER / "shuffled.csv", quote_style="always", separator=";"
        )
        data = population.table().with_columns(y=rng.normal(size=len(population)))
        data.write_csv(DEFAULT_FOLDER / "records.csv")
        model = {"traits": ["y"], "fixed": ["sex"], "residual": {"variance": 1}}
        keys = {
            "data": DEFAULT_FOLDER / "records.csv",
            "pedigree": {"file": DEFAULT_FOLDER / "shuffled.csv", "inbreeding": False},
            "model": model,
        }
        seconds = breedreml.run(keys, output=DEFAULT_FOLDER / "limits").record["provenance"]["seconds"]["Reading"]
        print(f"reading {len(population):,} records and a shuffled, quoted pedigree of as many: {seconds:.2f} s")


def large_g() -> None:
    rng = np.random.default_rng(1)
    population = Population.breed(rng, 5, 4_000, sires=100)
    write_plink(DEFAULT_FOLDER / "large.bed", population.table()["id"].to_list(), population.genotypes(rng, 4_000))
    population.table().with_columns(y=rng.normal(size=len(population))).write_csv(DEFAULT_FOLDER / "large.csv")
    terms = "random: {animal: {column: id, relationship: genomic, variance: 1}}, residual: {variance: 2}"
    # VanRaden's second method weighs the markers, so G is built by BLAS and not by counting bits.
    (DEFAULT_FOLDER / "large.yaml").write_text(
        f"data: large.csv\ngenotypes: {{file: large.bed, method: vanraden2}}\nmodel: {{traits: [y], {terms}}}\n"
        "estimation: {method: blup, engine: dense}\nreport: false\noutput: limits\n"
    )
    print(
        "GBLUP with exact reliabilities for 20,000 animals: {:.0f} s, {:.1f} GB".format(
            *timed(*PROGRAM, "run", DEFAULT_FOLDER / "large.yaml")
        )
    )


if __name__ == "__main__":
    DEFAULT_FOLDER.mkdir(exist_ok=True)
    reading()
    large_g()
