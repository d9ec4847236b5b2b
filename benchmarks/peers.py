"""Run other programs on the same data. Each gives its wall time and its variances, in our order and units."""

import re
import shutil
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import polars as pl

Timing = tuple[str, float, list[float]]
LME4 = """
d <- read.csv("pheno.csv"); m <- lme4::lmer(y ~ factor(kind) + (1 | a) + (1 | b), d)
v <- as.data.frame(lme4::VarCorr(m)); u <- lme4::ranef(m, condVar = FALSE)
cat(as.character(packageVersion("lme4")), v$vcov[match(c("a", "b", "Residual"), v$grp)])
"""


def _timed(folder: Path, *arguments: str) -> tuple[float, str]:
    start = time.perf_counter()
    output = subprocess.run(arguments, cwd=folder, check=True, capture_output=True, text=True).stdout
    return time.perf_counter() - start, output


def lme4(folder: Path) -> Iterator[Timing]:
    if (
        shutil.which("Rscript")
        and not subprocess.run(["Rscript", "-e", "library(lme4)"], capture_output=True).returncode
    ):
        seconds, output = _timed(folder, "Rscript", "-e", LME4)
        yield f"lme4 {output.split()[0]}", seconds, list(map(float, output.split()[1:]))


def gemma(folder: Path) -> Iterator[Timing]:
    """Both of its ways to REML: -vc 2, and the null model of -lmm, given a single marker to test."""
    if not shutil.which("gemma"):
        return
    data = pl.read_csv(folder / "pheno.csv", null_values="NA", infer_schema_length=None)
    data.select("y1").write_csv(folder / "y.txt", include_header=False)
    design = data.select("cg", "sex", "age").to_dummies(["cg", "sex"], drop_first=True).with_columns(mean=1)
    design.write_csv(folder / "x.txt", separator=" ", include_header=False)
    (folder / "one.txt").write_text("snp1\n")
    building, banner = _timed(folder, "gemma", "-bfile", "geno", "-p", "y.txt", "-maf", "0", "-gk", "1", "-o", "g")
    common = ["gemma", "-p", "y.txt", "-c", "x.txt", "-k", "output/g.cXX.txt", "-o", "fit"]
    # Its G divides by the number of markers, and ours by 2 sum p(1 - p).
    frequency = pl.read_csv(folder / "results/marker_effects.csv")["frequency"].to_numpy()
    scale = np.mean(2 * frequency * (1 - frequency))
    name = " ".join(banner.split()[:2])
    for way, pattern in (
        ("-vc 2", r"sigma2 estimates =\s+(\S+)\s+(\S+)"),
        ("-lmm 1 -bfile geno -snps one.txt", r"vg estimate.*= (\S+)\n.*ve estimate.*= (\S+)"),
    ):
        seconds = _timed(folder, *common, *way.split())[0]
        genetic, residual = map(float, re.search(pattern, (folder / "output/fit.log.txt").read_text()).groups())
        yield f"{name} {' '.join(way.split()[:2])}", building + seconds, [genetic * scale, residual]


PEERS = {"gblup-5k": gemma, "crossed-70k": lme4}
