"""The usual unknowns of a random block: the effects of its levels, with K inverse as their prior."""

import numpy as np

from breedreml._estimation.relationship import Relationship
from breedreml._estimation.unknowns import Preconditioner, Unknowns
from breedreml._linalg import dense
from breedreml._linalg.pedigree_sweeps import PedigreeSweeps
from breedreml._linalg.products import invert_each, times, transform
from breedreml._linalg.stacks import storage_for_inverses
from breedreml._runtime.arrays import Array
from breedreml._runtime.ranks import Ranks


def _along_rows(matrix: Array, values: Array) -> Array:
    """A dense matrix times `values`, along their first axis."""
    return dense.multiply(matrix, values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])


class LevelUnknowns(Unknowns):
    """Where K is singular, only the levels of its core are unknowns."""

    are_effects = True

    def __init__(self, relationship: Relationship) -> None:
        self.precision = relationship.precision()
        self.descent = relationship.descent()
        self.span = self.precision.span
        self.levels = relationship.size
        self.nodes = self.precision.size

    def effects(self, x: Array) -> Array:
        if self.span is None:
            return x
        whole = np.empty((self.levels, *x.shape[1:]))
        whole[self.span.core] = x
        whole[self.span.dependent] = _along_rows(self.span.weights, x)
        return whole

    def gathered(self, values: Array) -> Array:
        if self.span is None:
            return values
        return values[self.span.core] + _along_rows(self.span.weights.T, values[self.span.dependent])

    def prior(self, x: Array, out: Array) -> None:
        self.precision.add_block(x, times(self.precision.sparse, x, out))

    def preconditioner(self, information: Array) -> Preconditioner:
        """Passes over the pedigree if there is one, and otherwise a block for each level."""
        precision = self.precision
        diagonal = np.arange(information.shape[1])
        if self.descent is not None:
            genomic_gain = np.maximum(precision.block_diagonal(), 0)
            information[precision.dense_levels[:, None], diagonal, diagonal] += genomic_gain[:, None]
            return PedigreeSweeps(self.descent, information).solve
        if span := self.span:
            information = information[span.core] + _along_rows(span.weights.T**2, information[span.dependent])
        information[:, diagonal, diagonal] += precision.diagonal()[:, None]
        storage = storage_for_inverses(information) if precision.diagonal().min() >= 1 else np.float64
        inverses: Array = invert_each(information).astype(storage, copy=False)
        each = np.arange(self.nodes)

        def solve(sides: Array, out: Array) -> None:
            transform(inverses, sides, each, out=out, is_symmetric=True)

        return solve

    def own_variances(self) -> Array:
        variances = 1 / self.precision.diagonal()
        if self.span is None:
            return variances
        whole = np.empty(self.levels)
        whole[self.span.core] = variances
        whole[self.span.dependent] = self.span.weights**2 @ variances
        return whole

    def near(self, effects: Array) -> Array:
        return effects if self.span is None else effects[self.span.core]


def unknowns_of(relationship: Relationship, ranks: Ranks) -> Unknowns:
    return relationship.unknowns(ranks) or LevelUnknowns(relationship)
