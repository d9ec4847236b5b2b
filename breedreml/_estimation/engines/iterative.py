"""The iterative engine: conjugate gradients on the data, and Monte Carlo traces (Matilainen et al. 2013).

It serves equations whose factor would not fit. Their matrix C is never formed: a product with it is a pass over the
records and one over each prior (`absorbed_equations.py`). The preconditioner M passes up and down the pedigree for a
term that has one, and has a block for each level of any other.

Without a factor there is no determinant, so no log-likelihood, and no inverse to take traces from. They come from

    tr(P V_a) = E[y'P V_a P y]        for y drawn from the model

The same random numbers serve every round, so the rounds converge as exact ones do. `monte_carlo_error` says how far
from the exact maximum they end.

With several `ranks`, each holds a share of the records, and all of the unknowns. `_division` divides those too, for a
solve at known variances.
"""

import math
from collections.abc import Callable, Iterator
from typing import Literal, NamedTuple

import numpy as np

from breedreml._estimation.covariances import left_inverse
from breedreml._estimation.engines.absorbed_equations import AbsorbedEquations
from breedreml._estimation.engines.base import Engine, Solution
from breedreml._estimation.mixed_model import MixedModel
from breedreml._estimation.reliabilities.approximate_errors import approximate_errors
from breedreml._estimation.reliabilities.record_projections import approximate_projections
from breedreml._estimation.simulation import squares_of
from breedreml._linalg import dense
from breedreml._linalg.conjugate_gradients import conjugate_gradients
from breedreml._linalg.products import squared, transform, transposed_times
from breedreml._runtime.arrays import Array
from breedreml._runtime.frozen import frozen
from breedreml._runtime.log import log, progress
from breedreml._runtime.ranks import ALONE, Ranks
from breedreml._runtime.solve_cost import measured

# The solver's error in a sampled trace must stay well below the trace's standard error, which falls as one over
# the root of the observations. Otherwise the rounds chase that error and never settle.
ROUGH_TOLERANCE = 1e-3
SHARE_OF_STANDARD_ERROR = 0.02
BATCH_ELEMENTS = 2**24  # unknowns x sides that are solved together
LARGEST_BATCH = 20
# Equations up to this stiff are solved to the tolerance as it is given. One trait reaches it at a heritability of 0.97.
ORDINARY_STIFFNESS = 30.0
# For a tolerance below this, products with genotypes are in double precision.
SINGLE_PRECISION_TOLERANCE = 5e-8
# Rounding, above all in single precision, leaves a solve's true residual some times that which its iterations track.
RESIDUAL_DRIFT = 100.0


@frozen
class Controls:
    """The user's settings for this engine."""

    tolerance: float = 1e-7  # of the relative residual
    max_iterations: int = 5_000  # in one solve
    samples: int = 40  # simulated responses, for the traces
    seed: int = 1
    before_iterating: Callable[["IterativeEngine"], None] = lambda engine: None  # in a solve for the response


def batch_size(unknowns: int) -> int:
    """How many right-hand sides to solve together."""
    return int(np.clip(BATCH_ELEMENTS // max(unknowns, 1), 1, LARGEST_BATCH))


def show_iteration(errors: list[float], tolerance: float) -> None:
    """`errors` are the relative residuals so far."""
    progress("Conjugate gradients", -np.log(np.clip(errors[-1], tolerance, 1)), -np.log(tolerance))
    if len(errors) % 100 == 0:
        log.debug(f"  iteration {len(errors):,}: relative residual {errors[-1]:.1e}")


class _Batch(NamedTuple):
    """Names a rough solve that recurs in every round."""

    responses: Literal["working", "sample"]
    first: int


class IterativeEngine(Engine):
    """`whole` is the model with all its records, and `model` has this rank's. Each `x` is unknowns x sides."""

    exact = False
    iterates = True

    def __init__(self, whole: MixedModel, controls: Controls, ranks: Ranks = ALONE) -> None:
        records = ranks.share(whole.records)
        super().__init__(whole.with_records(records) if ranks.size > 1 else whole, restricted=True)
        self.whole = whole
        self.records = records
        self.controls = controls
        self.ranks = ranks
        self.equations = AbsorbedEquations(whole, self.model, ranks)
        self.x = np.zeros((self.equations.size, 1))
        self._guesses: dict[_Batch, list[Array]] = {}  # times L, so that their scale does not change with it
        self._start: list[Array] | None = None  # for the next solve for the response, as `start_from` takes it
        self._tightening = 1.0  # divides every tolerance, at the present variances

    def total(self, values: Array) -> Array:
        return self.ranks.total(values)

    @property
    def tolerance(self) -> float:
        """Of the solve for the response, at the present variances."""
        return self.controls.tolerance / self._tightening

    def _stiffness(self) -> float:
        """How many times a record's variance exceeds its residual variance, given its other traits.

        A stiffness of s inflates b'M^-1 b by s, and gives M^-1 C eigenvalues as small as 1 / s. So at a given relative
        residual the solutions' errors are s times as large. The first effect goes with the mean over records and
        the second with the stiffest record, and this is the geometric mean of the two.
        """
        model, equations = self.model, self.equations
        variances = np.array([residual.diagonal() for residual in self.residuals])[model.residual_class]
        variances /= model.weights[:, None]
        for block, unknowns, loadings in zip(model.blocks, equations.unknowns, equations.loadings, strict=True):
            level_variances = unknowns.own_variances()
            by_effect = (loadings**2).sum(axis=1).reshape(len(block.effects), model.traits)
            by_record = np.column_stack([design.power(2) @ level_variances for design in block.effects])
            variances += by_record @ by_effect
        precisions = np.einsum("ptt->pt", equations.fixed.residual_inverses)[model.patterns.of_record]
        ratios = (variances * precisions).max(axis=1) * model.weights
        mean = self.ranks.total(np.array([ratios.sum()]))[0] / self.whole.records
        largest = max(self.ranks.gather(ratios.max(initial=0)))
        return float(np.sqrt(mean * largest))

    def _iterate(
        self,
        sides: Array,
        x: Array,
        tolerance: float,
        watch: Callable[[float], None] = lambda error: None,
        done: int = 0,
    ) -> Array:
        """Improve `x` in place and return it, overwriting `sides`. Sets `failure` if the iterations run out.

        `done` of them were used before this call.
        """
        equations, limit = self.equations, self.controls.max_iterations
        tolerance /= self._tightening
        error = conjugate_gradients(
            equations.multiply, equations.precondition, sides, x, tolerance, limit - done, watch, self.ranks
        )
        if not error < tolerance:
            self.failure = (
                f"Conjugate gradients reached the limit of {limit:,} iterations with a relative "
                f"residual of {error:.2g} (limit {tolerance:.2g}). "
                "To try: raise estimation.max_solver_iterations and go on with --resume."
            )
            if self._tightening > 1:
                self.failure += (
                    " The equations are ill conditioned, because a residual variance is nearly zero, a residual "
                    "correlation nearly 1, or some weights very large. 'solver: direct' is not slowed by that."
                )
        return x

    def _as_effects(self, x: Array) -> list[Array]:
        """Each block's part of the unknowns, times its L."""
        return [transform(lower, part) for lower, part in zip(self.roots, self.equations.parts(x), strict=True)]

    def _from_effects(self, parts: list[Array]) -> Array:
        """The reverse of `_as_effects`."""
        x = np.empty((self.equations.size, parts[0].shape[2]))
        for lower, effects, part in zip(self.roots, parts, self.equations.parts(x), strict=True):
            transform(left_inverse(lower), effects.astype(np.float64), out=part)
        return x

    def _saved_rows(self, k: int) -> int:
        """How many rows `effects_so_far` has for a block."""
        unknowns, levels = self.equations.unknowns[k], self.model.blocks[k].relationship.size
        return levels if unknowns.are_effects else levels + unknowns.nodes

    def can_start_from(self, effects: list[Array]) -> bool:
        blocks = self.model.blocks
        if len(effects) != len(blocks):
            return False
        return all(len(effects[k]) in (block.relationship.size, self._saved_rows(k)) for k, block in enumerate(blocks))

    def start_from(self, effects: list[Array]) -> None:
        """Begin the next solve for the response at these random effects, or at what `effects_so_far` gave."""
        self._start = effects

    def release(self) -> None:
        self.equations.release(also_designs=True)

    def approximations(self) -> dict[str, str]:
        reached = f"a relative residual of {self.errors[-1]:.1e}, in {len(self.errors) - 1:,} iterations"
        return {
            "solutions": f"conjugate gradients to {reached}",
            "reliabilities": "passed through the pedigree, not taken from an inverse",
        }

    def effects_so_far(self) -> list[Array]:
        """Where a block's effects do not determine its unknowns, those follow them as further rows."""
        if not self.matrices:
            return []
        saved = []
        for unknowns, part, lower in zip(
            self.equations.unknowns, self.equations.parts(self.x), self.roots, strict=True
        ):
            rows = [unknowns.effects(part)] if unknowns.are_effects else [unknowns.effects(part), part]
            saved.append(transform(lower, np.concatenate(rows))[:, :, 0])
        return saved

    def marker_effects(self, block: int) -> Array | None:
        part = self.equations.parts(self.x)[block]
        effects = self.equations.unknowns[block].marker_effects(part)
        return None if effects is None else effects[:, :, 0] @ self.roots[block].T

    def _watch(self, error: float) -> None:
        """Note an iteration of the solve for the response."""
        self.errors.append(error)
        show_iteration(self.errors, self.tolerance)
        self.after_iteration()

    def _move_to(self, effects: list[Array]) -> None:
        """Set `x` to what `start_from` was given."""
        equations = self.equations
        for k, part in enumerate(equations.parts(self.x)):
            levels = self.model.blocks[k].relationship.size
            values = (effects[k] @ left_inverse(self.roots[k]).T)[:, :, None]
            part[:] = values[levels:] if len(values) > levels else equations.unknowns[k].near(values)

    def go_on_from(self, effects: list[Array], errors: list[float]) -> None:
        """For `before_iterating`: take over a solve that reached these effects, through these relative residuals."""
        self._move_to(effects)
        self.errors = list(errors)

    def _confirms(self, response: Array) -> bool:
        """Whether a solve that was taken over has converged, and its residual is still small when found afresh."""
        equations = self.equations
        operators, sides = (equations.multiply, equations.precondition), equations.sides(response)
        error = conjugate_gradients(*operators, sides, self.x, self.tolerance, 0, lambda _: None, self.ranks)
        return self.errors[-1] < self.tolerance and error < RESIDUAL_DRIFT * self.tolerance

    def _deviance(self) -> float:
        """Solve for the response. The deviance itself is NaN, for want of a determinant."""
        equations, response = self.equations, self.response[:, :, None]
        equations.set_covariances(self.roots, self.residuals, self.noise)
        self._tightening = max(self._stiffness() / ORDINARY_STIFFNESS, 1.0)
        for unknowns in equations.unknowns:
            unknowns.allow_rounding(self.tolerance > SINGLE_PRECISION_TOLERANCE)
        self.x = np.zeros((equations.size, 1))
        self.errors = []
        self.failure = None
        if self._start is not None:
            self._move_to(self._start)
        self.controls.before_iterating(self)
        with measured() as cost:
            if not (self.errors and self._confirms(response)):
                del self.errors[-1:]  # of a solve that was taken over, the last is about to be found again
                self._iterate(equations.sides(response), self.x, self.controls.tolerance, self._watch, len(self.errors))
        cost.tell()
        self.solution = equations.solution(response, self.x)
        self._start = self.effects_so_far()
        return np.nan

    def solve(self, responses: Array) -> Solution:
        return self.solve_roughly(responses, self.controls.tolerance)

    def solve_roughly(self, responses: Array, tolerance: float) -> Solution:
        """In batches, so that any number of responses takes the working memory of one batch."""
        equations = self.equations
        solved = []
        for batch in self._batches(responses.shape[2]):
            sides = equations.sides(responses[:, :, batch])
            x = self._iterate(sides, np.zeros(sides.shape), tolerance)
            solved.append(equations.solution(responses[:, :, batch], x))
        return Solution(
            projected=np.concatenate([each.projected for each in solved], axis=2),
            fixed=np.concatenate([each.fixed for each in solved], axis=2),
            scores=[np.concatenate([each.scores[k] for each in solved], axis=2) for k in range(len(self.roots))],
        )

    def _roughly(self, key: _Batch, responses: Array) -> Array:
        """A rough solve that starts from the last one of the same name."""
        sides, guess = self.equations.sides(responses), self._guesses.get(key)
        x = self._from_effects(guess) if guess and guess[0].shape[2] == sides.shape[1] else np.zeros(sides.shape)
        tolerance = min(ROUGH_TOLERANCE, SHARE_OF_STANDARD_ERROR / np.sqrt(self.whole.observations))
        self._iterate(sides, x, tolerance)
        self._guesses[key] = [part.astype(np.float32) for part in self._as_effects(x)]
        return x

    def _batches(self, count: int) -> Iterator[slice]:
        """Split `count` right-hand sides into batches of nearly equal size."""
        pieces = math.ceil(count / batch_size(self.equations.size))
        return (slice(count * piece // pieces, count * (piece + 1) // pieces) for piece in range(pieces))

    def quadratic(self, responses: Array) -> Array:
        """As e'R^-1 e + x'P x, whose error is the square of the solver's."""
        equations = self.equations
        batches = self._batches(responses.shape[2])
        solved = [self._roughly(_Batch("working", batch.start), responses[:, :, batch]) for batch in batches]
        x = np.concatenate(solved, axis=1)
        del solved  # in large data, as big as `x`
        penalty = dense.multiply(x.T, equations.prior(x, np.empty(x.shape)))
        errors = equations.errors(responses, x)
        equations.release()
        return self.inner(errors, equations.fixed.weigh(errors)) + penalty

    def traces(self, solves_follow: bool = False) -> list[Array]:
        """The mean over the samples of (Z'Py)'K (Z'Py) for each block, and of (Py)'(Py) / weight for each residual."""
        model, samples = self.model, self.controls.samples
        totals = [np.zeros(matrix.shape) for matrix in self.matrices]
        for batch in self._batches(samples):
            progress("Monte Carlo samples", batch.start, samples)
            rng = np.random.default_rng([self.controls.seed, batch.start])
            responses = self.simulated(rng, batch.stop - batch.start)
            solution = self.equations.solution(responses, self._roughly(_Batch("sample", batch.start), responses))
            squares = squares_of(model, solution.projected, self.whole_scores(solution), len(self.residuals))
            totals = [total + each for total, each in zip(totals, squares, strict=True)]
        progress("Monte Carlo samples", samples, samples)
        return [self.ranks.total(total + total.T) / (2 * samples) for total in totals]

    def _spanned_columns(self) -> Array:
        """Mask of columns x traits: the fitted fixed columns, and combinations of them such as reference levels.

        Those are the columns that are orthogonal to what the fixed effects leave of an arbitrary response.
        """
        model, equations = self.whole, self.equations.all_fixed
        if self.equations.fixed_factor is None:
            return model.fitted
        response = np.random.default_rng(0).standard_normal((*model.response.shape, 1))
        weighted = equations.weigh(response)
        totals = transposed_times(model.fixed, weighted) * model.fitted[:, :, None]
        solution = self.equations.fixed_factor.solve(totals.reshape(-1, 1))
        left = equations.weigh(response - equations.predict(solution))
        typical = np.sqrt(transposed_times(squared(model.fixed), weighted[:, :, 0] ** 2))
        return model.fitted | (np.abs(transposed_times(model.fixed, left[:, :, 0])) < 1e-6 * typical)

    def prediction_errors(self, block: int) -> Array:
        self._guesses.clear()  # the rounds are over, and the memory is needed
        self.equations.release(also_designs=not self.model.has_noise)  # pseudo-records are solved for many times
        own = self._record_precisions() if self.model.has_noise else None
        return approximate_errors(self.whole, self.roots, self.residuals, self._spanned_columns(), block, own)

    def _record_precisions(self) -> Array:
        """R^-1 by record, for a model whose records each have their own."""
        return self.equations.all_fixed.residual_inverses * self.whole.weights[:, None, None]

    def approximate_record_projections(self) -> None:
        """Set `record_projections`, as an exact engine's `traces` does."""
        errors = [self.prediction_errors(block) for block in range(len(self.roots))]
        precisions = self._record_precisions()
        self.record_projections = approximate_projections(self.whole, precisions, errors, self._spanned_columns())

    def fixed_solve(self, sides: Array) -> Array:
        """With F = X'R^-1 X, it is F^-1 + F^-1 X'R^-1 Z C^-1 Z'R^-1 X F^-1."""
        equations, fixed = self.equations, self.equations.fixed
        if equations.fixed_factor is None:
            return sides
        placed = np.zeros((fixed.size, sides.shape[1]))
        fitted = np.flatnonzero(self.model.fitted)
        placed[fitted] = sides
        alone = equations.fixed_factor.solve(placed)
        through_random = equations.collect(fixed.weigh(fixed.predict(alone)), np.zeros((equations.size, len(sides.T))))
        x = self._iterate(through_random, np.zeros(through_random.shape), self.controls.tolerance)
        return (alone + equations.fixed_effects(equations.predict(x)))[fitted]

    def fixed_covariances(self, rows: Array, columns: Array) -> Array:
        """Not available: each would take a solve of its own."""
        return np.full(len(rows), np.nan)
