"""Run breedreml on a wording of a job, and take the names off its results."""

import tempfile
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import polars as pl

import breedreml
from benchmarks.random_jobs.job import Component
from benchmarks.random_jobs.oracle import Matrices, Oracle
from benchmarks.random_jobs.wording import Wording
from breedreml._estimation.engines import plans
from breedreml._estimation.engines.sparse import SparseEngine
from breedreml._linalg import stacks
from breedreml._model.design import fixed_parts


class Setting(NamedTuple):
    """The record that a ratio is about."""

    levels: tuple[tuple[str, int], ...]  # a factor and the index of its level
    points: tuple[tuple[str, tuple[float, ...]], ...]  # a covariate and its value, or the values that are summed


class Parameter(NamedTuple):
    """A row of genetic_parameters.csv or trajectory.csv."""

    name: str
    term: str | None  # None if the row is not about one term
    traits: tuple[int, ...]
    setting: Setting
    estimate: float
    error: float


@dataclass
class Answer:
    failure: str | None
    loglik: float | None
    warnings: list[str]
    matrices: Matrices
    arbitrary: set[Component]  # whose variance is one of many that fit equally well
    ebvs: dict[Component, np.ndarray]  # by animal, with NaN for those not listed
    error_variances: dict[Component, np.ndarray]
    parameters: list[Parameter]
    tables: dict[str, pl.DataFrame]  # as they were written


class Refusal(NamedTuple):
    message: str


def _form_of_groups(oracle: Oracle) -> AbstractContextManager[Any]:
    """These jobs are too small for breedreml to put fixed groups in the pedigree unprompted."""
    if oracle.job.has("groups as levels"):
        return mock.patch.multiple(fixed_parts, MANY_GROUPS=1, MANY_GROUP_VALUES=1)
    return nullcontext()


def _kind_of_rounds(oracle: Oracle) -> AbstractContextManager[Any]:
    """Nor are they large enough for early rounds."""
    if oracle.job.has("early rounds"):
        return mock.patch.multiple(plans, NEGLIGIBLE=0, SAMPLING_SHARE=10)
    return nullcontext()


@contextmanager
def _savings(oracle: Oracle) -> Iterator[None]:
    """Nor for any other saving to be worth it."""
    with ExitStack() as stack:
        if oracle.job.has("savings of large jobs"):
            stack.enter_context(mock.patch.object(SparseEngine, "has_costly_quadratic", return_value=True))
            stack.enter_context(mock.patch.object(stacks, "LARGEST_IN_DOUBLE", 0))
        yield


def ask(
    wording: Wording,
    oracle: Oracle,
    known: Matrices | None = None,
    accuracy: dict | None = None,
    families: dict | None = None,
    **estimation: Any,
) -> Answer | Refusal:
    with tempfile.TemporaryDirectory() as folder, _form_of_groups(oracle), _kind_of_rounds(oracle), _savings(oracle):
        wording.write_matrices(Path(folder))
        options = wording.parameters(oracle, Path(folder), known)
        options["estimation"] |= estimation
        if accuracy:
            options["accuracy"] = accuracy
        model = options.pop("model") | {"families": families or {}}
        pedigree = wording.pedigree() if "pedigree" in options else None
        try:
            result = breedreml.fit(wording.data(), model, pedigree=pedigree, options=options, threads=1)
        except breedreml.InputError as error:
            return Refusal(str(error))
    components = {
        (wording.effect(component), wording.traits[component.trait]): component
        for block in oracle.blocks
        for component in block.components
    }
    elements, arbitrary = {}, set()
    for row in result.variance_components.iter_rows(named=True):
        first, second = components[row["effect1"], row["trait1"]], components[row["effect2"], row["trait2"]]
        elements[first, second] = elements[second, first] = row["estimate"]
        if row["flag"] == "arbitrary":
            arbitrary |= {first, second}
    matrices = {
        block.name: np.array([[elements.get((a, b)) or 0.0 for a in block.components] for b in block.components])
        for block in oracle.blocks
    }
    ebvs, error_variances = {}, {}
    for key, rows in result.ebv.partition_by("effect", "trait", as_dict=True).items():
        if key[0].startswith("total("):
            continue
        ebvs[components[key]] = _by_animal(wording, rows, "ebv")
        error_variances[components[key]] = _by_animal(wording, rows, "pev")
    failure, parameters = result.record["failure"], _parameters(wording, result)
    return Answer(
        failure, result.loglik, result.warnings, matrices, arbitrary, ebvs, error_variances, parameters, result.tables
    )


def _by_animal(wording: Wording, rows: pl.DataFrame, column: str) -> np.ndarray:
    values = dict(zip(rows["id"], rows[column], strict=True))
    return np.array([values.get(animal) for animal in wording.animals], dtype=float)


def _setting(wording: Wording, text: str | None) -> Setting:
    """From the column `at`, such as `sex=F, dim=5..35`."""
    keys = {name: key for key, name in wording.columns.items()}
    levels, points = {}, {}
    for piece in text.split(", ") if text else []:
        name, value = piece.split("=")
        column = keys[name]
        if column in wording.levels:
            levels[column] = wording.levels[column].index(value)
        elif ".." in value:
            low, high = map(int, value.split(".."))
            points[column] = tuple(range(low, high + 1))
        else:
            points[column] = (float(value),)
    return Setting(tuple(sorted(levels.items())), tuple(sorted(points.items())))


def _parameters(wording: Wording, result: breedreml.Result) -> list[Parameter]:
    terms = {name: key for key, name in wording.terms.items()}
    traits = {name: key for key, name in wording.traits.items()}
    rows = result.genetic_parameters.to_dicts()
    if "trajectory" in result.tables:
        rows += result.tables["trajectory"].to_dicts()
    parameters = []
    for row in rows:
        if row["estimate"] is None or row["name"] == "h2_observed":
            continue
        term = None
        if row["name"] in ("h2", "direct_h2", "maternal_h2", "proportion"):
            term = terms[row["effect"].split("[")[0]]
        pair = tuple(sorted({traits[row["trait1"]], traits[row["trait2"]]}))
        error = np.nan if row["se"] is None else row["se"]
        parameters.append(Parameter(row["name"], term, pair, _setting(wording, row["at"]), row["estimate"], error))
    return parameters
