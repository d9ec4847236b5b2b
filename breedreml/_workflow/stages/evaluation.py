"""From a built analysis to every result table."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from breedreml._estimation.engines.base import Engine
from breedreml._estimation.families.propagation import Propagation
from breedreml._io.output.run_record import FixedCurve, ReliabilityAudit, ResidualPlots
from breedreml._io.output.writers import finite
from breedreml._model.analysis import Analysis
from breedreml._results.accuracy.requests import Accuracy
from breedreml._results.families.observed_scale import progeny_table, with_observed_heritabilities
from breedreml._results.families.tables import prior_tables, threshold_table
from breedreml._results.inference import likelihood_tests, profiles
from breedreml._results.inference.fixed_tests import FixedTests
from breedreml._results.parameters.between_points import BetweenPoints
from breedreml._results.parameters.contexts import contexts
from breedreml._results.parameters.derived import derived_parameters, parameter_table
from breedreml._results.parameters.record_relationships import record_weights
from breedreml._results.parameters.shared_environment import warn_of_shared_environment
from breedreml._results.solutions import effects
from breedreml._results.solutions.blupf90_solutions import blupf90_solutions, solution_order
from breedreml._results.solutions.ebv_animals import ebv_animals_table
from breedreml._results.solutions.fixed_curves import fixed_curves
from breedreml._results.solutions.marker_effects import marker_tables
from breedreml._results.solutions.residual_plots import plots_by_trait
from breedreml._results.solutions.saved_matrices import matrices_to_save
from breedreml._results.solutions.selection import Selection
from breedreml._results.solutions.total_ebvs import total_tables
from breedreml._results.solutions.trajectories import trajectory_table
from breedreml._results.variances.caveats import warn_of_boundary
from breedreml._results.variances.components import component_tables, warn_of_structures
from breedreml._results.variances.estimates import Estimates
from breedreml._runtime.frozen import frozen
from breedreml._runtime.log import log, phase
from breedreml._workflow.stages.fitting import Fitting

Tables = dict[str, pl.DataFrame]  # by file name, without .csv

ITERATION_SCHEMA = {
    "round": pl.Int64,
    **dict.fromkeys(["loglik", "em_weight", "update_criterion", "gradient_criterion"], pl.Float64),
}


@frozen
class Outcome:
    """All that an evaluation found."""

    estimates: Estimates
    tables: Tables
    matrices: dict[str, Iterator[pl.DataFrame]]  # by file name; their pieces are made as they are written
    texts: dict[str, pl.Series]  # the lines of other files, by name
    loglik: float  # in the user's units; NaN if the engine or the method has none
    failure: str | None
    approximations: dict[str, str]
    reliability_audit: list[ReliabilityAudit]
    residual_plots: dict[str, ResidualPlots] | None
    fixed_curves: list[FixedCurve]


class Evaluation:
    """Building this checks every request against the model, so that none fails after the long work."""

    def __init__(self, analysis: Analysis) -> None:
        self.analysis = analysis
        self.parameters = analysis.parameters
        self.contexts = contexts(analysis)
        weights = record_weights(analysis)
        self.derived = derived_parameters(analysis, self.contexts, weights)
        self.between_points = BetweenPoints(analysis, self.contexts, weights)
        self.profiled = profiles.to_profile(analysis, self.derived)
        self.fixed_tests = FixedTests(analysis)
        self.selection = Selection(analysis, self.contexts)
        self.accuracy = Accuracy(analysis)
        self.matrices = matrices_to_save(analysis)
        solution_order(analysis)
        self.loglik_shift = analysis.loglik_shift(restricted=self.parameters.estimation.method != "ml")

    def _variance_tables(self, estimates: Estimates) -> Tables:
        derived = parameter_table(estimates, self.derived)
        warn_of_shared_environment(self.analysis, derived)
        rounds = [pl.DataFrame(schema=ITERATION_SCHEMA), estimates.tables.get("iterations", pl.DataFrame())]
        tables = {
            "variance_components": estimates.components(),
            "genetic_parameters": derived.filter(pl.col("x").is_null()).drop("x"),
            **component_tables(estimates),
            **estimates.tables,
            "iterations": pl.concat(rounds, how="diagonal"),
        }
        if derived["x"].count():
            tables["trajectory"] = derived.drop_nulls("x")
        if self.between_points.pairs:
            tables["trajectory_correlations"] = self.between_points.table(estimates)
        return tables

    def _likelihood_tables(self, estimates: Estimates, fitting: Fitting) -> Tables:
        """Tests and profiles, which fit the model again with the rounds' engine."""
        wants_tests = self.parameters.inference.likelihood_ratio
        if not wants_tests and not self.profiled:
            return {}
        best = estimates.maximum
        likelihood = fitting.likelihood
        if best is None or likelihood is None or estimates.failure:
            log.warning(
                "Likelihood-ratio tests and profiles need a converged fit of some free variance, so there are none."
            )
            return {}
        tables = {}
        with phase("Likelihood tests and profiles"):
            if wants_tests and self.analysis.random:
                tests = likelihood_tests.term_tests(self.analysis, likelihood, best, self.loglik_shift)
                tables["likelihood_ratio_tests"] = tests
            return tables | profiles.profile_tables(estimates, likelihood, self.profiled, self.loglik_shift)

    def _solution_tables(
        self, estimates: Estimates, engine: Engine, propagation: Propagation | None
    ) -> tuple[Tables, list[ReliabilityAudit]]:
        analysis = self.analysis
        selection = self.selection
        tables = self.fixed_tests.tables(estimates, engine) if self.fixed_tests.is_wanted else {}
        assessed = self.accuracy.assess(estimates, engine, effects.predictions(estimates, engine))
        engine.release()
        tables |= assessed.tables
        predicted = selection.on_base(assessed.predictions)
        tables |= effects.effect_tables(analysis, predicted)
        tables["ebv"] = pl.concat([tables["ebv"], *total_tables(analysis, predicted, self.contexts)], how="diagonal")
        tables["fixed_effects"] = pl.concat([effects.fixed_table(analysis, engine), *prior_tables(analysis, engine)])
        if propagation and analysis.families.with_categories:
            tables["thresholds"] = threshold_table(estimates, propagation)
            if (progeny := progeny_table(estimates, engine, propagation, predicted)) is not None:
                tables["progeny_probabilities"] = progeny
        if (along_curve := trajectory_table(analysis, predicted, self.contexts)) is not None:
            tables["trajectory_ebv"] = along_curve
        if (trend := selection.trend_table(predicted)) is not None:
            tables["genetic_trend"] = trend
        if (ebv_animals := ebv_animals_table(analysis)) is not None:
            tables["ebv_animals"] = ebv_animals
        if selection.index:
            tables["selection_index"] = selection.index_table(predicted)
        if self.parameters.save.animals:
            tables["animals"] = selection.animal_table(predicted, tables.get("selection_index"))
        for name, table in marker_tables(estimates, engine, predicted):
            tables[name] = pl.concat([tables[name], table]) if name in tables else table
        return tables, assessed.audit

    def _approximations(self, estimates: Estimates, engine: Engine | None) -> dict[str, str]:
        """What is not exact, by result."""
        spec = self.parameters.estimation
        found = {}
        for design in self.analysis.random:
            if how := design.levels.relationship.approximation:
                found[f"relationship of {design.name}"] = how
        if self.analysis.latent:
            found["likelihood"] = "expectation propagation, for the traits under model.families"
        if self.analysis.latent and engine and not engine.exact:
            found["pseudo-records"] = "their variances come from approximate reliabilities, not from an inverse"
        if estimates.noise:
            found["variances"] = f"Monte Carlo REML with {spec.samples} samples"
        if engine:
            found |= engine.approximations()
        if not spec.reliabilities:
            found.pop("reliabilities", None)
        for result, how in found.items():
            log.info(f"Approximate {result}: {how}")
        return found

    def run(self, fitting: Fitting) -> Outcome:
        analysis = self.analysis
        estimates = fitting.estimate()
        warn_of_boundary(estimates)
        warn_of_structures(estimates)
        tables = self._variance_tables(estimates) | self._likelihood_tables(estimates, fitting)

        engine = None
        loglik = np.nan
        residual_plots = None
        audit: list[ReliabilityAudit] = []
        if estimates.indefinite:
            tables |= effects.effect_tables(analysis, [])
            tables["fixed_effects"] = pl.DataFrame(schema=effects.EFFECT_SCHEMA)
        else:
            with phase("Solutions and reliabilities"):
                engine, loglik = fitting.solve(estimates)
                solution_tables, audit = self._solution_tables(estimates, engine, fitting.propagation)
                tables |= solution_tables
                tables["genetic_parameters"] = with_observed_heritabilities(
                    analysis, engine, tables["genetic_parameters"]
                )
                residuals = effects.residuals(analysis, engine)
                residual_plots = plots_by_trait(estimates, residuals)
                if self.parameters.inference.residuals:
                    tables["residuals"] = effects.residual_table(analysis, residuals)
            if engine.iterates:
                history = {"iteration": range(len(engine.errors)), "relative_residual": engine.errors}
                tables["solver_iterations"] = pl.DataFrame(history)

        if metafounders := analysis.sets.metafounders:
            tables["metafounders"] = metafounders.table()
        findings = analysis.inputs.findings.table()
        if analysis.inputs.genotypes or len(findings):
            tables["genotype_qc"] = findings
        tables = {name: finite(table) for name, table in tables.items()}
        approximations = self._approximations(estimates, engine)
        return Outcome(
            estimates=estimates,
            tables=tables,
            matrices=self.matrices,
            texts=blupf90_solutions(analysis, tables) if engine and self.parameters.save.blupf90_solutions else {},
            loglik=loglik + self.loglik_shift,
            failure=estimates.failure or (engine.failure if engine else None),
            approximations=approximations,
            reliability_audit=audit,
            residual_plots=residual_plots,
            fixed_curves=fixed_curves(analysis, engine) if engine else [],
        )
