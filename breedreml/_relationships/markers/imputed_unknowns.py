"""Single-step without G inverse: the genomic unknowns, carried to the relatives by the pedigree.

    u = e + E u_2        E = A_.2 A22^-1

u_2 comes from the genotyped animals' unknowns (`marker_matrix.py`). E imputes it to all the others (`imputation.py`).
What it misses, e, is independent of u_2 and zero for the genotyped animals. Its precision is A^11, the part of A
inverse among the others.

The alternative is to iterate on V, with pedigree BLUP as the preconditioner. That takes fewer iterations where each
chromosome segment has little information, but many more where a few sires dominate, and each holds an inner solve.
"""

import numpy as np

from breedreml._estimation.unknowns import Preconditioner, Unknowns
from breedreml._linalg.pedigree_sweeps import PedigreeSweeps
from breedreml._linalg.products import times
from breedreml._relationships.ancestry.additive import Additive
from breedreml._relationships.given_matrices import clipped
from breedreml._relationships.markers.imputation import Imputation
from breedreml._relationships.markers.marker_matrix import flat
from breedreml._runtime.arrays import Array


class ImputedUnknowns(Unknowns):
    """The nodes are e for every animal, and then those of `genomic`. The e of the `genotyped` (indices) stay zero."""

    def __init__(self, additive: Additive, imputation: Imputation, genomic: Unknowns) -> None:
        self.additive, self.imputation, self.genomic = additive, imputation, genomic
        self.genotyped = imputation.genotyped.rows
        self.animals = additive.size
        self.nodes = self.animals + genomic.nodes

    def allow_rounding(self, is_allowed: bool) -> None:
        self.genomic.allow_rounding(is_allowed)

    def marker_effects(self, x: Array) -> Array | None:
        return self.genomic.marker_effects(x[self.animals :])

    def effects(self, x: Array) -> Array:
        values = self.imputation.times(flat(self.genomic.effects(x[self.animals :]))).reshape(-1, *x.shape[1:])
        values += x[: self.animals]
        return values

    def gathered(self, values: Array) -> Array:
        on_genotyped = self.imputation.transposed_times(flat(values)).reshape(-1, *values.shape[1:])
        out = np.concatenate([values, self.genomic.gathered(on_genotyped)])
        out[self.genotyped] = 0
        return out

    def prior(self, x: Array, out: Array) -> None:
        times(self.additive.inverse, x[: self.animals], out[: self.animals])
        out[self.genotyped] = 0
        self.genomic.prior(x[self.animals :], out[self.animals :])

    def preconditioner(self, information: Array) -> Preconditioner:
        """For the genomic unknowns, the row sums of E'D E stand in for the information on each genotyped animal."""
        shares = self.imputation.times(np.ones((self.imputation.genotyped.total, 1)))
        rows = [self.imputation.transposed_times(shares * information[:, i]) for i in range(information.shape[1])]
        descent = self.additive.descent()
        ranks = descent.shared.ranks  # each has a part of the sum, and passes on a part
        solve_genomic = self.genomic.preconditioner(clipped(ranks.total(np.stack(rows, axis=1))) / ranks.size)
        is_genotyped = np.zeros(self.animals, np.bool_)
        is_genotyped[self.genotyped] = True
        sweeps = PedigreeSweeps(descent, information, is_held=is_genotyped)

        def solve(sides: Array, out: Array) -> None:
            sweeps.solve(sides[: self.animals], out[: self.animals])
            solve_genomic(sides[self.animals :], out[self.animals :])

        return solve

    def own_variances(self) -> Array:
        return 1 / self.additive.inverse.diagonal()

    def near(self, effects: Array) -> Array:
        missed = effects - self.imputation.times(flat(effects[self.genotyped])).reshape(effects.shape)
        missed[self.genotyped] = 0
        return np.concatenate([missed, self.genomic.near(effects[self.genotyped])])
