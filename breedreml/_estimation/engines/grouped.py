"""The sparse and the iterative engine, for a model whose fixed groups have no stored covariates.

Either works on the form in `quaas_pollak.py`, and answers here for the model as it was given: the groups are fixed
effects, and a level's effect is its deviation u = u* - Q g. With C the inverse of the equations, the error of that is

    PEV_i = C_ii - q_i' C_gi - C_ig q_i + q_i' C_gg q_i

which takes a solve for each group.

As S nears singularity, the groups' unknowns L^-1 g grow without limit and the equations lose their digits. The work
then goes on with the covariates stored, which costs more but has no such limit.
"""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Self

import numpy as np
import scipy.sparse as sp

from breedreml._estimation.engines.base import Engine, Solution
from breedreml._estimation.engines.quaas_pollak import BlockGroups, QuaasPollak
from breedreml._estimation.engines.sparse import SparseEngine
from breedreml._estimation.working_variables import WorkingVariables
from breedreml._linalg.products import congruent
from breedreml._runtime.arrays import Array, Sparse

LEAST_VARIANCE = 1e-6  # an eigenvalue of the standardized S
SIDES_AT_ONCE = 8  # at least
BATCH_ELEMENTS = 2**22  # unknowns x sides that are solved together


class GroupedEngine(Engine):
    """`inner` is an engine for `form.model`. `with_covariates` builds one of its kind for the original instead."""

    def __init__(self, form: QuaasPollak, inner: Engine, with_covariates: Callable[[], Engine]) -> None:
        whole = form.original
        first, end, _ = inner.records.indices(whole.records)  # a rank's share, less the made-up records
        is_shared = inner.model is not inner.whole
        super().__init__(whole.with_records(slice(first, end)) if is_shared else whole, restricted=True)
        self.whole, self.records = whole, slice(first, end)
        self.exact, self.iterates = inner.exact, inner.iterates
        self.form = form
        self.inner_engine = inner
        self._with_covariates = with_covariates

    def twin(self) -> Self:
        other = super().twin()
        other.inner_engine = self.inner_engine.twin()
        return other

    def _padded(self, values: Array) -> Array:
        """With zeros for the made-up records."""
        added = self.inner_engine.model.records - len(values)
        return np.concatenate([values, np.zeros((added, *values.shape[1:]))]) if added else values

    def _store_covariates(self) -> None:
        """From here on no group is a level, so each method passes the inner engine's answer on as it is."""
        self.form = copy.copy(self.form)
        self.form.groups = {}
        del self.inner_engine  # frees its memory first
        self.inner_engine = inner = self._with_covariates()
        if self.model is not self.whole:
            self.records = inner.records
            self.model = self.whole.with_records(inner.records)
            self.response = self.model.response

    def _is_near_singular(self) -> bool:
        return any(np.linalg.svd(self.roots[k])[1][-1] ** 2 < LEAST_VARIANCE for k in self.form.groups)

    def _deviance(self) -> float:
        if self._is_near_singular():
            self._store_covariates()
        inner = self.inner_engine
        inner.matrices = self.matrices
        inner.response = self._padded(self.response)
        inner.after_iteration = self.after_iteration
        deviance = inner.deviance_at(self.roots, self.residuals)
        self.errors, self.failure = inner.errors, inner.failure
        if deviance == np.inf:
            return deviance
        self.solution = self.form.solution(inner.solution, self.roots, self.model.records)
        return deviance - self.form.excess_deviance(self.roots)

    def solve(self, responses: Array) -> Solution:
        solution = self.inner_engine.solve(self._padded(responses))
        self.failure = self.inner_engine.failure
        return self.form.solution(solution, self.roots, len(responses))

    def solve_roughly(self, responses: Array, tolerance: float) -> Solution:
        solution = self.inner_engine.solve_roughly(self._padded(responses), tolerance)
        self.failure = self.inner_engine.failure
        return self.form.solution(solution, self.roots, len(responses))

    def quadratic(self, responses: Array) -> Array:
        squares = self.inner_engine.quadratic(self._padded(responses))
        self.failure = self.inner_engine.failure
        return squares

    def working_quadratic(self, variables: WorkingVariables) -> Array:
        squares = self.inner_engine.working_quadratic(replace(variables, sources=self._padded(variables.sources)))
        self.failure = self.inner_engine.failure
        return squares

    def traces(self, solves_follow: bool = False) -> list[Array]:
        """Sampled traces have no excess, because they come from P, which is the same in both forms."""
        traces = self.inner_engine.traces(solves_follow)
        self.failure = self.inner_engine.failure
        return self.form.without_excess(traces, self.roots) if self.exact else traces

    def _due_to_groups(self, engine: SparseEngine, block: int, groups: BlockGroups) -> Array:
        """Animals x components x components: the last three terms of PEV_i."""
        equations, lower = engine.equations, self.roots[block]
        width = len(lower)
        half = np.zeros((groups.relationship.size - groups.count, width, width))
        for strip in groups.shares.strips(max(BATCH_ELEMENTS // equations.size, SIDES_AT_ONCE)):
            chosen = np.arange(strip.groups.start, strip.groups.stop)
            for component in range(width):
                units = np.zeros((equations.size, len(chosen)))
                equations.parts(units)[block + 1][chosen, component, np.arange(len(chosen))] = 1
                with_chosen = equations.parts(engine.matrix.solve(units))[block + 1]
                reduced = groups.part(with_chosen[: groups.count]) / 2 - with_chosen[groups.count :]
                half[:, :, component] += np.einsum("icj,ij->ic", reduced, strip.shares)
        return congruent(lower, half + half.transpose(0, 2, 1))

    def prediction_errors(self, block: int) -> Array:
        """Approximate ones take the groups as known."""
        inner, groups = self.inner_engine, self.form.groups.get(block)
        if groups is None:
            return inner.prediction_errors(block)
        if not isinstance(inner, SparseEngine):
            return inner.prediction_errors(block)[groups.count :]
        added = self._due_to_groups(inner, block, groups)  # first, while the storage holds the factor
        return inner.prediction_errors(block)[groups.count :] + added

    def _inner_numbers(self) -> Array:
        """By fixed equation: its index in the inner engine, or -1 for a group that is a level."""
        return self.inner_engine.model.fixed_numbers()[self.model.fitted]

    def _errors_from_made_up(self) -> Sparse:
        """E, fixed equations x made-up records: those records' errors add E E' to the fixed effects' covariances."""
        model = self.inner_engine.model
        made_up = np.arange(self.model.records, model.records)
        traits = model.observed[made_up].argmax(axis=1)
        columns = [sp.csr_array((self.model.fixed_rank, 0))]
        for low in range(0, len(made_up), SIDES_AT_ONCE):
            records, own = made_up[low : low + SIDES_AT_ONCE], traits[low : low + SIDES_AT_ONCE]
            responses = np.zeros((*model.response.shape, len(records)))
            responses[records, own, np.arange(len(records))] = np.sqrt(self.residuals[0][own, own])
            moves = self.solve(responses).fixed[self.model.fitted]
            columns.append(sp.csr_array(np.where(np.abs(moves) > 1e-10, moves, 0)))
        return sp.hstack(columns, format="csr")

    def fixed_covariances(self, rows: Array, columns: Array) -> Array:
        inner = self.inner_engine
        if not self.form.groups or not self.exact:
            return inner.fixed_covariances(rows, columns)
        numbers = self._inner_numbers()
        errors = self._errors_from_made_up()
        result = np.zeros(len(rows))
        is_plain = (numbers[rows] >= 0) & (numbers[columns] >= 0)
        result[is_plain] = inner.fixed_covariances(numbers[rows[is_plain]], numbers[columns[is_plain]])

        variances = np.zeros(self.model.fitted.shape)
        for k, groups in self.form.groups.items():
            by_group = congruent(groups.to_coefficients, inner.prediction_errors(k)[: groups.count])
            variances[groups.columns, groups.traits] = np.einsum("gcc->gc", by_group)
        is_own = ~is_plain & (rows == columns)
        result[is_own] = variances[self.model.fitted][rows[is_own]]
        result -= errors[rows].multiply(errors[columns]).sum(axis=1)

        others = np.flatnonzero(~is_plain & ~is_own)
        if len(others):
            solved, which = np.unique(columns[others], return_inverse=True)
            units = np.zeros((len(numbers), len(solved)))
            units[solved, np.arange(len(solved))] = 1
            result[others] = self.fixed_solve(units)[rows[others], which]
        return result

    def fixed_solve(self, sides: Array) -> Array:
        if self.form.groups and not isinstance(self.inner_engine, SparseEngine):
            self._store_covariates()  # the iterative engine takes no right-hand side for a level
            self._deviance()
        inner = self.inner_engine
        if not self.form.groups or not isinstance(inner, SparseEngine):
            return inner.fixed_solve(sides)
        placed = np.zeros((inner.equations.size, sides.shape[1]))
        parts = inner.equations.parts(placed)
        parts[0][self.model.fitted] = sides
        loadings = {k: groups.to_coefficients @ self.roots[k] for k, groups in self.form.groups.items()}
        for k, groups in self.form.groups.items():
            parts[k + 1][: groups.count] = loadings[k].T @ parts[0][groups.columns, groups.traits]
        solved = inner.equations.parts(inner.matrix.solve(placed))
        for k, groups in self.form.groups.items():
            solved[0][groups.columns, groups.traits] = loadings[k] @ solved[k + 1][: groups.count]
        errors = self._errors_from_made_up()
        return solved[0][self.model.fitted] - errors @ (errors.T @ sides)

    def release(self) -> None:
        self.inner_engine.release()

    def approximations(self) -> dict[str, str]:
        return self.inner_engine.approximations()

    def total(self, values: Array) -> Array:
        return self.inner_engine.total(values)

    def marker_effects(self, block: int) -> Array | None:
        return self.inner_engine.marker_effects(block)

    def effects_so_far(self) -> list[Array]:
        return self.inner_engine.effects_so_far()

    def can_start_from(self, effects: list[Array]) -> bool:
        return self.inner_engine.can_start_from(effects)

    def start_from(self, effects: list[Array]) -> None:
        self.inner_engine.start_from(effects)

    def start_with_groups(self, effects: list[Array], fixed: Array) -> None:
        whole_values = list(effects)
        for k, groups in self.form.groups.items():
            of_groups = fixed[groups.columns, groups.traits] @ np.linalg.inv(groups.to_coefficients).T
            whole_values[k] = np.vstack([of_groups, effects[k] + groups.part(of_groups)])
        self.start_from(whole_values)
