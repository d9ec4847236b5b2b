"""Compare methods on one model, or finished runs of different models."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any, get_args

import polars as pl

from breedreml._config.consistency import LIKELIHOOD_METHODS
from breedreml._config.schema import Estimation, Inference, Method
from breedreml._io.earlier_results import read_record
from breedreml._model.analysis import build_analysis
from breedreml._results.description import pair
from breedreml._results.likelihood_tests import ratio_test
from breedreml._runtime.errors import InputError
from breedreml._runtime.log import log, silenced
from breedreml._workflow.fitting import Fitting
from breedreml._workflow.run import Job, publish_tables
from breedreml._workflow.summary import text_table


def compare_methods(job: Job, output: Path | None) -> None:
    """Every method that applies, side by side, as in Corbeil and Searle's (1976) Table 2."""
    with job.running(), job.output_folder(output, "comparison.json") as folder:
        folder.require_free(["comparison.csv", "comparison.json"])
        first, tables, obstacles = job.analyse(), {}, {}
        sets, spec = first.sets, job.parameters.estimation
        for method in (method for method in get_args(Method) if method != "blup"):
            estimation = Estimation(method=method, solver="direct", engine=spec.engine, backend=spec.backend)
            sets.inputs = replace(
                sets.inputs,
                parameters=job.parameters.model_copy(update={"estimation": estimation, "inference": Inference()}),
            )
            try:
                with silenced():
                    estimates = Fitting(build_analysis(sets, sets.records)).estimate()
                if estimates.failure:
                    raise InputError(f"The method {method} did not converge. {estimates.failure}")
                tables[method] = estimates.components()
            except InputError as error:
                obstacles[method] = str(error)
        if not tables:
            raise InputError(obstacles["reml"])
        labels = (
            next(iter(tables.values()))
            .select(
                pl.concat_str(
                    pair("effect1", "effect2"),
                    pl.lit(" (") + pair("trait1", "trait2") + ")" if len(first.traits) > 1 else pl.lit(""),
                )
            )
            .to_series()
            .to_list()
        )
        log.info(
            "\nEstimates\n"
            + text_table(["method", *labels], [(method, *table["estimate"]) for method, table in tables.items()])
        )
        if len(first.traits) == 1 and len(first.model.class_sizes) == 1 and first.random:
            ratios = [(method, *(table["estimate"] / table["estimate"][-1])[:-1]) for method, table in tables.items()]
            log.info("\nRatios to the residual variance\n" + text_table(["method", *labels[:-1]], ratios))
        log.info("".join(f"\n{reason}" for reason in obstacles.values()) + "\n")
        table = pl.concat(table.select(pl.lit(method).alias("method"), pl.all()) for method, table in tables.items())
        publish_tables(folder, {"comparison": table}, {"not_applicable": obstacles}, job.parameters.protect_formulas)


def _require_comparable(path: Path, record: dict[str, Any], first_path: Path, first: dict[str, Any]) -> None:
    if record["method"] not in LIKELIHOOD_METHODS or record["loglik"] is None or not record["converged"]:
        raise InputError(f"{path}: only converged reml or ml runs with an exact likelihood can be compared.")
    if record["method"] != first["method"]:
        raise InputError(f"{first_path} and {path} cannot be compared: one is reml and the other ml.")
    own, other = record["comparability"], first["comparability"]
    if own["records"] != other["records"]:
        raise InputError(
            f"{first_path} and {path} cannot be compared: "
            f"their records differ ({first['observations']:,} and {record['observations']:,} observations)."
        )
    for trait, fixed in own["fixed_effects"].items() if record["method"] == "reml" else ():
        theirs = other["fixed_effects"][trait]
        if (fixed["terms"], fixed["rank"]) != (theirs["terms"], theirs["rank"]) or not math.isclose(
            fixed["columns"], theirs["columns"], rel_tol=1e-7, abs_tol=1e-7
        ):
            raise InputError(
                f"{first_path} and {path} cannot be compared: their fixed effects for {trait} differ, "
                "and REML likelihoods depend on them. Fit both with method ml."
            )


def _free_elements(record: dict[str, Any]) -> set[frozenset[tuple[str, str]]]:
    rows = (row for row in record["variance_components"] if row["status"] != "held")
    return {frozenset((row[f"effect{k}"], row[f"trait{k}"]) for k in (1, 2)) for row in rows}


def _test_against(smaller: dict[str, Any], larger: dict[str, Any]) -> tuple[Any, ...]:
    """Nesting is judged by the names of the (co)variances and fixed terms."""
    few, many = _free_elements(smaller), _free_elements(larger)
    terms = [
        {(trait, term) for trait, fixed in run["comparability"]["fixed_effects"].items() for term in fixed["terms"]}
        for run in (smaller, larger)
    ]
    statistic = 2 * (larger["loglik"] - smaller["loglik"])
    added = len(many - few) + larger["fixed_rank"] - smaller["fixed_rank"]
    if not (few <= many and terms[0] <= terms[1] and added > 0 and statistic > -1e-4):
        return statistic, None, None, "not nested by name: use AIC"
    held = {frozenset([(row["effect1"], row["trait1"])]) for row in smaller["variance_components"] if row["estimate"]}
    return (statistic, added, *ratio_test(statistic, added, sum(len(element) == 1 for element in many - few - held)))


def compare_runs(folders: list[Path]) -> None:
    runs = sorted(
        ((path, read_record(path)) for path in folders),
        key=lambda run: run[1].get("free_parameters", 0) + run[1].get("fixed_rank", 0),
    )
    rows = []
    for index, (path, record) in enumerate(runs):
        _require_comparable(path, record, *runs[0])
        test = _test_against(runs[index - 1][1], record) if index else (None,) * 4
        rows.append(
            (str(path), record["free_parameters"], *(f"{record[key]:.3f}" for key in ("loglik", "aic", "bic")), *test)
        )
    log.info(
        text_table(
            ["run", "(co)variances", "loglik", "AIC", "BIC", "likelihood ratio", "df", "p", "distribution"], rows
        )
    )
    log.info("Each likelihood ratio tests a run against the one above it. A lower AIC or BIC is better.")
