"""The precision that a planned study can expect, before any phenotype is taken."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl

from breedreml._estimation.boundary import face
from breedreml._estimation.covariances import ParameterSpace, floored
from breedreml._estimation.likelihood import Likelihood
from breedreml._estimation.simulation import simulate
from breedreml._estimation.two_components import approximations, spectra
from breedreml._estimation.w_transformation import WTransformation, order_of, require_room
from breedreml._model.analysis import Analysis
from breedreml._results.contexts import contexts
from breedreml._results.derived import derived_parameters, parameter_table
from breedreml._results.estimates import Estimates
from breedreml._runtime.arrays import Array
from breedreml._runtime.errors import InputError
from breedreml._runtime.log import log, progress
from breedreml._workflow.fitting import plan_for
from breedreml._workflow.run import Job, publish_tables
from breedreml._workflow.summary import frame_table

# Beyond this order the expected information is averaged over simulated data, on the sparse equations.
MAX_EXACT_ORDER = 4_000


def _information(analysis: Analysis, space: ParameterSpace) -> Array:
    model = analysis.model
    spec = analysis.parameters.estimation
    matrices = space.matrices(space.start)
    if order_of(model) <= MAX_EXACT_ORDER:
        require_room(model, space.size, "The expected information")
        return WTransformation(model, space, matrices, restricted=True).information()
    log.warning(
        "The expected standard errors are approximate: "
        f"the information is averaged over {spec.samples} simulated data sets."
    )
    likelihood = Likelihood(plan_for(analysis).build(), space)
    rng = np.random.default_rng(spec.seed)
    total = np.zeros((space.size, space.size))
    likelihood.value(space.start)
    for sample in range(spec.samples):
        progress("Simulated data sets", sample, spec.samples)
        total += likelihood.average_information(likelihood.engine.solve(simulate(model, matrices, rng, 1)))
    return total / spec.samples


def _two_component_tables(analysis: Analysis) -> dict[str, pl.DataFrame]:
    if [len(given.rows) for given in analysis.given] != [1, 1]:
        return {}
    if order_of(analysis.model) > MAX_EXACT_ORDER:
        log.info(f"Gnot et al.'s spectrum is left out: it takes at most {MAX_EXACT_ORDER:,} equations.")
        return {}
    units = np.array([transform.item() ** 2 for transform in analysis.transforms])
    whole, reduced = spectra(analysis.model, units[1] / units[0])
    truth = np.array([given.values.item() for given in analysis.given])
    rows = []
    for method, basis, means, variances in approximations(whole, reduced, *truth) if reduced.rank else ():
        rows += [
            (method, basis, given.name, means[k], means[k] - truth[k], variances[k])
            for k, given in enumerate(analysis.given)
        ]
    spectrum = [
        pl.DataFrame({"matrix": name, "eigenvalue": each.values, "multiplicity": each.counts})
        for name, each in (("alpha", whole), ("m", reduced))
    ]
    schema = ["method", "basis", "effect", "expectation", "bias", "variance"]
    return {
        "design_spectrum": pl.concat(spectrum),
        "design_approximations": pl.DataFrame(rows, schema=schema, orient="row"),
    }


def plan_design(job: Job, output: Path | None) -> dict[str, pl.DataFrame]:
    known = job.parameters.estimation.model_copy(update={"method": "blup"})
    job = replace(job, parameters=job.parameters.model_copy(update={"estimation": known}))
    with job.running(), job.output_folder(output, "design.json") as folder:
        try:
            analysis = job.analyse(is_plan=True)
        except InputError as error:
            raise InputError(str(error).replace("method blup needs", "a design needs an assumed value for")) from None
        parts = zip(analysis.space.covariances, analysis.given, strict=True)
        space = ParameterSpace(
            tuple(replace(c, free=~given.absent, values=floored(c.values, c.floor)) for c, given in parts)
        )
        # The precision is that of an interior point, even where an assumed variance is zero.
        inside = ParameterSpace(tuple(replace(c, values=np.eye(len(c.free))) for c in space.covariances))
        local = face(inside, inside.start, np.zeros(space.size), _information(analysis, space))
        if not local.determined.all():
            log.warning(
                f"This design cannot identify {space.describe(int(local.determined.argmin()))}, "
                "so some standard errors are left empty."
            )
        statuses = [np.where(c.free, "free", "held") for c in space.covariances]
        estimates = Estimates(
            analysis,
            space,
            [c.values for c in analysis.space.covariances],
            statuses,
            local.covariance,
            local.determined,
        )
        names = {"estimate": "assumed", "se": "expected_se"}
        derived = parameter_table(estimates, derived_parameters(analysis, contexts(analysis)))
        tables = {
            "design_components": estimates.components().drop("status", "mc_error", "flag").rename(names),
            "design_parameters": derived.drop("lower", "upper", "mc_error", "x").rename(names),
            **_two_component_tables(analysis),
        }
        titles = [
            "Expected precision of REML",
            "Derived parameters",
            "Spectrum of the design (Gnot et al. 2004)",
            "Their approximate bias and variance",
        ]
        for title, table in zip(titles, tables.values(), strict=False):
            shown = (
                frame_table(table, 24)
                if table is not tables.get("design_spectrum") or len(table) <= 24
                else "  See design_spectrum.csv."
            )
            log.info(f"\n{title}\n{shown}")
        log.info("")
        publish_tables(folder, tables, {"observations": analysis.model.observations}, job.parameters.protect_formulas)
    return tables
