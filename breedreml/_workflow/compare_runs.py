"""Compare finished runs of different models by their likelihoods."""

import math
from pathlib import Path
from typing import Any

from breedreml._config.consistency import LIKELIHOOD_METHODS
from breedreml._io.earlier_results import read_record
from breedreml._report.text_tables import text_table
from breedreml._results.likelihood_tests import ratio_test
from breedreml._runtime.errors import InputError
from breedreml._runtime.log import log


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
    if record["method"] == "ml":
        return
    for trait, fixed in own["fixed_effects"].items():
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
