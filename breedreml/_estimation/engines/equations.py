"""The mixed-model equations as an operator on the data: products with their pieces, with no matrix assembled.

With S = LL', the unknowns are a = L^-1 u, whose covariance is K (x) I. The equations are then

    (W'R^-1 W + K^-1 (x) I) x = W'R^-1 y,        W = [X, Z (I (x) L)],        x = [b, a]

where K^-1 enters only the rows of its own block. They hold no inverse of S, so they stay well conditioned when S is
singular. The sparse and the iterative engine both solve them.

Unknowns come in parts: part 0 is the fixed effects, and part k + 1 is block k. A part is nodes x width, where a node
is a fixed column or a level, and its width the traits or the columns of the block's L. An `x` is unknowns x sides,
part after part. A fixed column that a trait does not fit keeps its place in `x`, and holds zero.
"""

import math
from functools import cached_property

import numpy as np

from breedreml._estimation.covariances import left_inverse
from breedreml._estimation.engines.base import Solution
from breedreml._estimation.mixed_model import MixedModel
from breedreml._linalg import dense
from breedreml._linalg.products import compact, times, transform
from breedreml._linalg.sparse.supernodes import offsets
from breedreml._runtime.arrays import Array, Sparse
from breedreml._runtime.frozen import frozen


@frozen
class Incidence:
    """How records reach the nodes of a part: through the fixed design, or through one random effect."""

    part: int
    design: Sparse  # records x nodes
    selector: Array  # traits x components, of zeros and ones: which component acts on which trait

    @cached_property
    def transposed(self) -> Sparse:
        return compact(self.design.T)


class Equations:
    """The equations of one model. Call `set_covariances` before any product."""

    def __init__(self, model: MixedModel) -> None:
        self.model = model
        self.precisions = [block.relationship.precision() for block in model.blocks]
        self.incidences = [Incidence(0, model.fixed, np.eye(model.traits))]
        for part, (block, precision) in enumerate(zip(model.blocks, self.precisions, strict=True), start=1):
            for effect, design in enumerate(block.effects):
                on_core = compact(design @ precision.span.as_matrix()) if precision.span else design
                self.incidences.append(Incidence(part, on_core, block.selector(effect, model.traits)))
        # By part: how many nodes, how many unknowns to a node, and where the part begins (with the total at the end).
        self.nodes = np.array([len(model.fitted), *(precision.size for precision in self.precisions)])
        self.widths = np.array([model.traits, *(block.rank for block in model.blocks)])
        self.first_node = offsets(self.nodes)
        self.first_unknown = offsets(self.nodes * self.widths)
        self.size = int(self.first_unknown[-1])
        self._storage = np.empty(0)

    def set_covariances(self, roots: list[Array], residuals: list[Array], noise: Array | None = None) -> None:
        """Move to the root L of each block's S, and the R of each residual class. For `noise`, see `Engine`."""
        self.roots, self.residuals = roots, residuals
        # By pattern of records; the matrices are traits x traits.
        patterns = self.model.patterns
        if noise is None:
            self.whiteners, self._log_determinants = patterns.whiteners(residuals)
        else:
            at_unit_weight = noise * self.model.weights[:, None]
            self.whiteners, self._log_determinants = patterns.whiteners_with_noise(residuals, at_unit_weight)
        self.residual_inverses = self.whiteners.transpose(0, 2, 1) @ self.whiteners
        # By incidence, traits x width: its share of W is design (x) loading.
        factors = [np.eye(self.model.traits), *roots]
        self.loadings = [incidence.selector @ factors[incidence.part] for incidence in self.incidences]

    def parts(self, x: Array) -> list[Array]:
        """Split unknowns x sides into a view for each part, nodes x width x sides. Writing to a view changes `x`."""
        pieces = np.split(x, self.first_unknown[1:-1])
        sides = x.shape[1]
        return [
            piece.reshape(nodes, width, sides)
            for piece, nodes, width in zip(pieces, self.nodes, self.widths, strict=True)
        ]

    def weigh(self, values: Array, out: Array | None = None) -> Array:
        """R^-1 times records x traits x sides."""
        patterns, weights = self.model.patterns.of_record, self.model.weights
        return transform(self.residual_inverses, values, patterns, weights, out, is_symmetric=True)

    def predict(self, x: Array, out: Array | None = None) -> Array:
        """W x, the fitted values: records x traits x sides."""
        parts = self.parts(x)
        out = times(self.model.fixed, parts[0], out)
        for incidence, loading in zip(self.incidences[1:], self.loadings[1:], strict=True):
            effects = transform(loading, parts[incidence.part], out=self._scratch(incidence, x))
            times(incidence.design, effects, out, add=True)
        return out

    def collect(self, values: Array, out: Array | None = None) -> Array:
        """W' times records x traits x sides, which gives unknowns x sides.

        With `out`, the fixed part is overwritten and the random parts are added to what it holds.
        """
        out = np.zeros((self.size, values.shape[2])) if out is None else out
        parts = self.parts(out)
        times(self.incidences[0].transposed, values, parts[0])
        parts[0] *= self.model.fitted[:, :, None]
        for incidence, loading in zip(self.incidences[1:], self.loadings[1:], strict=True):
            totals = times(incidence.transposed, values, self._scratch(incidence, out))
            transform(loading.T, totals, out=parts[incidence.part], add=True)
        return out

    def _scratch(self, incidence: Incidence, x: Array) -> Array:
        """Nodes x traits x sides, in storage that is reused: fresh pages cost more than the arithmetic."""
        shape = incidence.design.shape[1], self.model.traits, x.shape[1]
        if self._storage.size < math.prod(shape):
            self._storage = np.empty(math.prod(shape))
        return self._storage[: math.prod(shape)].reshape(shape)

    def solution(self, responses: Array, x: Array) -> Solution:
        """The `Solution` for responses whose equations `x` solves. The scores are S^-1 u, which is L'^-1 a."""
        fixed, *random = self.parts(x)
        scores = []
        for block, unknowns in enumerate(random):
            on_core = transform(left_inverse(self.roots[block]).T, unknowns)
            scores.append(self.on_all_levels(block, on_core))
        return Solution(self.weigh(responses - self.predict(x)), fixed, scores)

    def on_all_levels(self, block: int, values: Array) -> Array:
        """Extend values with a row for each node of a block to all its levels. They differ only if K is singular."""
        span = self.precisions[block].span
        if span is None:
            return values
        whole = np.empty((len(span.core) + len(span.dependent), *values.shape[1:]))
        whole[span.core] = values
        dependent = dense.multiply(span.weights, values.reshape(len(values), -1))
        whole[span.dependent] = dependent.reshape(-1, *values.shape[1:])
        return whole

    def shortfall(self, responses: Array, x: Array) -> Array:
        """The right-hand sides of these responses, less C x: unknowns x sides."""
        out = self.collect(self.weigh(responses - self.predict(x)))
        for precision, own, unknowns in zip(self.precisions, self.parts(out)[1:], self.parts(x)[1:], strict=True):
            own -= precision.apply(unknowns)
        return out

    def penalized_squares(self, response: Array, x: Array) -> float:
        """y'Py as e'R^-1 e + a'K^-1 a, which does not cancel however large the fixed effects are."""
        errors = response - self.predict(x)
        priors = zip(self.precisions, self.parts(x)[1:], strict=True)
        penalty = sum(np.vdot(unknowns, precision.apply(unknowns)) for precision, unknowns in priors)
        return float(np.vdot(errors, self.weigh(errors)) + penalty)

    def prior_log_determinant(self) -> float:
        """log|R| + log|K (x) I|. Adding the coefficient matrix's log-determinant gives log|V| + log|X'V^-1 X|."""
        model = self.model
        total = np.bincount(model.patterns.of_record) @ self._log_determinants
        total -= np.log(model.weights) @ model.observed.sum(axis=1)
        return float(total + np.dot(self.widths[1:], [precision.log_determinant for precision in self.precisions]))
