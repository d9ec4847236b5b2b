"""The mixed-model equations as an operator on the data.

With S = LL', the unknowns are a = L^-1 u, whose covariance is K (x) I. The equations are then
    (W'R^-1 W + K^-1 (x) I) x = W'R^-1 y,        W = [X, Z (I (x) L)]
and hold no inverse of S, so they stay well conditioned when S is singular.

Unknowns come in parts: the fixed effects, and then each block. A part is nodes x width, where a node
is a fixed column or a level, and its width the traits or the block's components.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from breedreml._estimation.engines.base import Solution
from breedreml._estimation.mixed_model import MixedModel
from breedreml._linalg import dense
from breedreml._linalg.products import compact, times, transform
from breedreml._linalg.supernodes import offsets
from breedreml._runtime.arrays import Array, Sparse


@dataclass(frozen=True)
class Incidence:
    """How records reach the nodes of a part: through the fixed design, or through one random effect."""

    part: int
    design: Sparse  # records x nodes
    selector: Array  # traits x width

    @cached_property
    def transposed(self) -> Sparse:
        return compact(self.design.T)


class Equations:
    def __init__(self, model: MixedModel) -> None:
        self.model = model
        self.precisions = [block.relationship.precision() for block in model.blocks]
        self.incidences = [Incidence(0, model.fixed, np.eye(model.traits))]
        for part, (block, precision) in enumerate(zip(model.blocks, self.precisions, strict=True), start=1):
            for effect, design in enumerate(block.effects):
                on_core = compact(design @ precision.span.as_matrix()) if precision.span else design
                self.incidences.append(Incidence(part, on_core, block.selector(effect, model.traits)))
        self.nodes = np.array([len(model.fitted), *(precision.size for precision in self.precisions)])
        self.widths = np.array([model.traits, *(block.width for block in model.blocks)])
        self.first_node = offsets(self.nodes)
        self.first_unknown = offsets(self.nodes * self.widths)
        self.size = int(self.first_unknown[-1])
        self._storage = np.empty(0)

    def set_covariances(self, roots: list[Array], residuals: list[Array]) -> None:
        self.roots, self.residuals = roots, residuals
        self.whiteners, self._log_determinants = self.model.patterns.whiteners(residuals)
        self.residual_inverses = self.model.patterns.inverses(residuals)
        factors = [np.eye(self.model.traits), *roots]
        self.loadings = [incidence.selector @ factors[incidence.part] for incidence in self.incidences]

    def parts(self, x: Array) -> list[Array]:
        """Views of unknowns x sides, each nodes x width x sides."""
        pieces = np.split(x, self.first_unknown[1:-1])
        return [
            piece.reshape(n, width, x.shape[1]) for piece, n, width in zip(pieces, self.nodes, self.widths, strict=True)
        ]

    def weigh(self, values: Array, out: Array | None = None) -> Array:
        """R^-1 times records x traits x sides."""
        return transform(self.residual_inverses, values, self.model.patterns.of_record, self.model.weights, out)

    def predict(self, x: Array, out: Array | None = None) -> Array:
        """W x."""
        parts = self.parts(x)
        out = times(self.model.fixed, parts[0], out)
        for incidence, loading in zip(self.incidences[1:], self.loadings[1:], strict=True):
            times(
                incidence.design,
                transform(loading, parts[incidence.part], out=self._scratch(incidence, x)),
                out,
                add=True,
            )
        return out

    def collect(self, values: Array, out: Array | None = None) -> Array:
        """W' times records x traits x sides. With `out`, the random parts are added to what it holds."""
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
        fixed, *random = self.parts(x)
        scores = [
            self.on_all_levels(k, transform(np.linalg.inv(self.roots[k]).T, part)) for k, part in enumerate(random)
        ]
        return Solution(self.weigh(responses - self.predict(x)), fixed, scores)

    def on_all_levels(self, block: int, values: Array) -> Array:
        span = self.precisions[block].span
        if span is None:
            return values
        whole = np.empty((len(span.core) + len(span.dependent), *values.shape[1:]))
        whole[span.core] = values
        whole[span.dependent] = dense.multiply(span.weights, values.reshape(len(values), -1)).reshape(
            -1, *values.shape[1:]
        )
        return whole

    def penalized_squares(self, response: Array, x: Array) -> float:
        """y'Py as e'R^-1 e + a'K^-1 a, which does not cancel however large the fixed effects are."""
        errors = response - self.predict(x)
        priors = zip(self.precisions, self.parts(x)[1:], strict=True)
        return float(
            np.vdot(errors, self.weigh(errors)) + sum(np.vdot(a, precision.apply(a)) for precision, a in priors)
        )

    def prior_log_determinant(self) -> float:
        """log|R| + log|K (x) I|."""
        model = self.model
        total = np.bincount(model.patterns.of_record) @ self._log_determinants
        total -= np.log(model.weights) @ model.observed.sum(axis=1)
        return float(total + np.dot(self.widths[1:], [precision.log_determinant for precision in self.precisions]))
