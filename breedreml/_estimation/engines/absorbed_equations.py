"""The mixed-model equations with the fixed effects absorbed, as an operator on the data.

With S = LL', a block's effects are (T (x) L) x for its unknowns x, whose prior precision is P (x) I (`unknowns.py`).
With Z standing for the whole map from the unknowns to the records,

    (Z'W Z + P (x) I) x = Z'W y        W = R^-1 - R^-1 X (X'R^-1 X)^-1 X'R^-1

X'R^-1 X is sparse and is factored, so W is exact. That costs no more than iterating on the fixed effects too, and
about halves the iterations.

An `x` is unknowns x sides, block after block. Under MPI each rank has a share of the records, and all the unknowns.
The sums over records are in `fixed_effects`, `collect` and `_information`.
"""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from breedreml._estimation.covariances import left_inverse
from breedreml._estimation.engines.base import Solution
from breedreml._estimation.engines.equations import Equations
from breedreml._estimation.engines.fixed_equations import FixedEquations, FixedFactor
from breedreml._estimation.engines.level_unknowns import unknowns_of
from breedreml._estimation.mixed_model import MixedModel
from breedreml._linalg.level_sums import LevelEffects, LevelSums, RecordMatrices, interleaved
from breedreml._linalg.products import compact, times, transform, transposed_times
from breedreml._linalg.sparse.supernodes import offsets
from breedreml._runtime.allocation import trim_heap
from breedreml._runtime.arrays import Array, Sparse
from breedreml._runtime.ranks import Ranks


class AbsorbedEquations:
    """`whole` has all the records, and `model` this rank's. Call `set_covariances` before any product."""

    def __init__(
        self, whole: MixedModel, model: MixedModel, ranks: Ranks, fixed_factor: FixedFactor | None = None
    ) -> None:
        """A `fixed_factor` that is given must be at the only variances that will be set."""
        self.model, self.ranks = model, ranks
        self.all_fixed = Equations(replace(whole, blocks=()))
        self.fixed = self.all_fixed if model is whole else Equations(replace(model, blocks=()))
        self.fixed_factor = fixed_factor
        self._fixed_equations = FixedEquations(self.all_fixed) if whole.fixed_rank and not fixed_factor else None
        self.unknowns = [unknowns_of(block.relationship, ranks) for block in model.blocks]
        sizes = [unknowns.nodes * block.rank for unknowns, block in zip(self.unknowns, model.blocks, strict=True)]
        self.first_unknown = offsets(np.array(sizes, np.int64))
        self.size = int(self.first_unknown[-1])
        self._storage: dict[str, Array] = {}

    @cached_property
    def designs(self) -> list[Sparse]:
        """A block's effects share one, so that a curve takes one pass over the records and not one a coefficient."""
        return [interleaved(block.effects) for block in self.model.blocks]

    @cached_property
    def by_level(self) -> list[Sparse]:
        return [compact(design.T) for design in self.designs]

    def set_covariances(self, roots: list[Array], residuals: list[Array], noise: Array | None = None) -> None:
        """Move to the root L of each block's S, and the R of each residual class. `noise` needs a single rank."""
        self.roots = roots
        self.all_fixed.set_covariances([], residuals, noise)
        self.fixed.set_covariances([], residuals, noise)
        if self._fixed_equations:
            self.fixed_factor = self._fixed_equations.factor()
        # By block, (effects x traits) x width: from a level's unknowns to what each effect adds to each trait.
        self.loadings = [
            np.vstack([block.selector(effect, self.model.traits) for effect in range(len(block.effects))]) @ lower
            for block, lower in zip(self.model.blocks, roots, strict=True)
        ]
        self.preconditioners = []  # frees the old ones first
        for k, unknowns in enumerate(self.unknowns):
            self.preconditioners.append(unknowns.preconditioner(self._information(k)))
        trim_heap()

    def _information(self, k: int) -> Array:
        """Levels x width x width: the blocks on the diagonal of Z'R^-1 Z, for the effects of one random block."""
        effects = LevelEffects(self.by_level[k], self.loadings[k])
        precisions = RecordMatrices(self.fixed.residual_inverses, self.model.patterns.of_record, self.model.weights)
        return self.ranks.total(LevelSums(effects, effects, precisions).whole())

    def _scratch(self, name: str, *shape: int) -> Array:
        """An array in storage that is reused: fresh pages cost more than the arithmetic."""
        size = math.prod(shape)
        if name not in self._storage or self._storage[name].size < size:
            self._storage[name] = np.empty(size)
        return self._storage[name][:size].reshape(shape)

    def release(self, also_designs: bool = False) -> None:
        """Give back the storage that products reuse. It is taken again by the next."""
        self._storage.clear()
        if also_designs:
            vars(self).pop("designs", None)
            vars(self).pop("by_level", None)
            trim_heap()

    def parts(self, x: Array) -> list[Array]:
        """A view of `x` for each block: nodes x width x sides."""
        bounds = self.first_unknown
        return [
            x[bounds[k] : bounds[k + 1]].reshape(-1, block.rank, x.shape[1])
            for k, block in enumerate(self.model.blocks)
        ]

    def on_levels(self, x: Array) -> list[Array]:
        """T x for each block, as levels x width x sides. Times L, they are the effects."""
        return [unknowns.effects(part) for unknowns, part in zip(self.unknowns, self.parts(x), strict=True)]

    def _on_records(self, on_levels: list[Array], out: Array) -> Array:
        """Write what the blocks' T x give the records to `out`, which is records x traits x sides."""
        if not on_levels:
            out.fill(0.0)
        for k, values in enumerate(on_levels):
            design, loading = self.designs[k], self.loadings[k]
            by_effect = self._scratch("levels", design.shape[1], *out.shape[1:])
            transform(loading, values, out=by_effect.reshape(len(values), len(loading), out.shape[2]))
            times(design, by_effect, out, add=k > 0)
        return out

    def collect(self, values: Array, out: Array) -> Array:
        """Add Z' times records x traits x sides to `out`, which is unknowns x sides."""
        for k, (unknowns, part) in enumerate(zip(self.unknowns, self.parts(out), strict=True)):
            levels = self.model.blocks[k].relationship.size
            is_direct = unknowns.are_effects and unknowns.nodes == levels and self.ranks.size == 1
            totals = part if is_direct else np.zeros((levels, *part.shape[1:]))
            by_level, loading = self.by_level[k], self.loadings[k]
            by_effect = times(by_level, values, self._scratch("levels", by_level.shape[0], *values.shape[1:]))
            transform(loading.T, by_effect.reshape(levels, len(loading), values.shape[2]), out=totals, add=True)
            if not is_direct:
                part += unknowns.gathered(self.ranks.total(totals))
        return out

    def fixed_effects(self, values: Array) -> Array:
        """(X'R^-1 X)^-1 X'R^-1 times records x traits x sides, as (columns x traits) x sides."""
        if self.fixed_factor is None:
            return np.zeros((self.fixed.size, values.shape[2]))
        weighted = self._scratch("weighted", *values.shape)
        if self.fixed_factor.residual is None:
            self.fixed.weigh(values, weighted)
        else:  # R cancels. Where it is nearly singular, it would not do so in floating point.
            weighted = transform(np.eye(self.model.traits), values, scales=self.model.weights, out=weighted)
        totals = transposed_times(self.model.fixed, weighted)
        totals *= self.model.fitted[:, :, None]
        sides = self.ranks.total(totals.reshape(self.fixed.size, values.shape[2]))
        return self.fixed_factor.solve_as_factored(sides)

    def _remove_fixed(self, values: Array) -> Array:
        """Take from records x traits x sides, in place, what the fixed effects explain. Returns those effects."""
        fixed = self.fixed.parts(self.fixed_effects(values))[0]
        times(self.model.fixed, -fixed, values, add=True)
        return fixed

    def _add_absorbed(self, values: Array, out: Array) -> Array:
        """Add Z'W times records x traits x sides to `out`. `values` is overwritten."""
        self._remove_fixed(values)
        return self.collect(self.fixed.weigh(values, self._scratch("weighted", *values.shape)), out)

    def sides(self, responses: Array) -> Array:
        """The right-hand sides Z'W y."""
        return self._add_absorbed(np.array(responses, order="C"), np.zeros((self.size, responses.shape[2])))

    def prior(self, x: Array, out: Array) -> Array:
        """Write (P (x) I) x to `out`."""
        for unknowns, source, target in zip(self.unknowns, self.parts(x), self.parts(out), strict=True):
            unknowns.prior(source, target)
        return out

    def predict(self, x: Array) -> Array:
        """Z x, as records x traits x sides, in storage that the next call reuses."""
        predicted = self._scratch("predicted", *self.model.response.shape, x.shape[1])
        return self._on_records(self.on_levels(x), predicted)

    def multiply(self, x: Array, out: Array) -> None:
        """Write the coefficient matrix times `x` to `out`."""
        self._add_absorbed(self.predict(x), self.prior(x, out))

    def precondition(self, residual: Array, out: Array) -> None:
        """Write a rough solution for `residual` to `out`, block by block."""
        for solve, source, target in zip(self.preconditioners, self.parts(residual), self.parts(out), strict=True):
            solve(source, target)

    def errors(self, responses: Array, x: Array) -> Array:
        """What `x` and the best fixed effects beside it leave of the responses."""
        errors = np.ascontiguousarray(responses - self.predict(x))
        self._remove_fixed(errors)
        return errors

    def solution(self, responses: Array, x: Array) -> Solution:
        """The `Solution` for responses whose equations `x` solves. The scores are S^-1 u, which is L'^-1 T x."""
        on_levels = self.on_levels(x)
        errors = responses - self._on_records(on_levels, np.empty(responses.shape))
        errors = np.ascontiguousarray(errors)
        fixed = self._remove_fixed(errors)
        scores = [transform(left_inverse(lower).T, each) for lower, each in zip(self.roots, on_levels, strict=True)]
        return Solution(self.fixed.weigh(errors), fixed, scores)
