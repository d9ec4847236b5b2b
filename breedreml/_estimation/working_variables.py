"""The working variables of the average information, F_a = V_a P y, held without their zeros and repeats.

For element (i, j) of a block, F_a is component j's scores K Z'Py spread by component i's design, on component i's
trait, plus the reverse. For a residual covariance it is trait j's part of Py on trait i, plus the reverse. So each F_a
touches at most two traits, and all are made of a few *sources*, which are columns with a value for each record:

    F_a on trait t = the sum over sources s of source s times mixing[(t, s), a]

Twenty traits have 420 parameters but only 40 sources, where F whole has 8,400 values for each record.
"""

import numpy as np
import scipy.sparse as sp

from breedreml._estimation.covariances import ParameterSpace
from breedreml._estimation.mixed_model import MixedModel
from breedreml._linalg import dense
from breedreml._linalg.products import compact, times
from breedreml._linalg.sparse.supernodes import offsets
from breedreml._runtime.arrays import Array, Sparse
from breedreml._runtime.frozen import frozen

BATCH_ELEMENTS = 2**20  # of the sources' cross-products that are held at once


@frozen
class WorkingVariables:
    sources: Array  # values, records x sources
    mixing: Sparse  # (traits x sources) x parameters, with the source varying fastest

    @property
    def count(self) -> int:
        return int(self.mixing.shape[1])

    def mixing_by_trait(self) -> Array:
        """Traits x sources x parameters."""
        return self.mixing.toarray().reshape(-1, self.sources.shape[1], self.count)

    def whole(self) -> Array:
        """F, as records x traits x parameters."""
        by_source = self.mixing_by_trait().transpose(1, 0, 2)
        flat = dense.multiply(self.sources, by_source.reshape(len(by_source), -1))
        return flat.reshape(len(flat), *by_source.shape[1:])

    def combined(self, weights: Array) -> Array:
        """F times one weight for each parameter: records x traits."""
        by_trait = (self.mixing @ weights).reshape(-1, self.sources.shape[1])
        return dense.multiply(self.sources, by_trait.T)

    def products_with(self, values: Array) -> Array:
        """F' times values of records x traits: one product for each parameter."""
        return self.mixing.T @ dense.multiply(values.T, self.sources).ravel()

    def weighted_squares(self, model: MixedModel, residual_inverses: Array) -> Array:
        """F'R^-1 F, from R^-1 by pattern. Records of a pattern share that, so their sources are multiplied first."""
        traits, sources = model.traits, self.sources.shape[1]
        patterns = model.patterns.of_record
        in_order = np.argsort(patterns, kind="stable")
        starts = offsets(np.bincount(patterns))
        step = max(BATCH_ELEMENTS // sources**2, 1)
        squares = np.zeros((traits**2, sources**2))
        for low in range(0, len(residual_inverses), step):
            inverses = residual_inverses[low : low + step]
            products = np.empty((len(inverses), sources, sources))
            for pattern, product in enumerate(products, start=low):
                records = in_order[starts[pattern] : starts[pattern + 1]]
                rows = self.sources[records]
                rows *= np.sqrt(model.weights[records, None])
                np.matmul(rows.T, rows, out=product)
            dense.add_product(squares, inverses.reshape(len(inverses), -1).T, products.reshape(len(inverses), -1))
        by_pair = squares.reshape(traits, traits, sources, sources).transpose(0, 2, 1, 3)
        return self.mixing.T @ by_pair.reshape(traits * sources, -1) @ self.mixing


def working_variables(
    model: MixedModel, space: ParameterSpace, scores: list[Array], projected: Array
) -> WorkingVariables:
    """From each block's `scores` K Z'Py, as levels x components, and from Py, as records x traits."""
    blocks = len(model.blocks)
    # Sources come in groups, for a matrix and an effect. A group has a column for each row of its matrix.
    groups: dict[tuple[int, int], Array] = {}
    for k in space.estimated:
        if k < blocks:
            for effect, design in enumerate(model.blocks[k].effects):
                groups[k, effect] = times(design, scores[k])
        else:
            in_class = model.residual_class == k - blocks
            groups[k, 0] = np.where(in_class[:, None], projected / model.weights[:, None], 0.0)
    sources = np.concatenate(list(groups.values()), axis=1)
    starts = offsets(np.array([group.shape[1] for group in groups.values()]))
    first_source = dict(zip(groups, starts[:-1], strict=True))

    rows, parameters = [], []
    for parameter, (k, row, column) in enumerate(space.parameters):
        for own, other in sorted({(row, column), (column, row)}):
            trait, effect = own, 0
            if k < blocks:
                trait, effect = model.blocks[k].trait_of[own], model.blocks[k].effect_of[own]
            rows.append(trait * sources.shape[1] + first_source[k, effect] + other)
            parameters.append(parameter)
    shape = (model.traits * sources.shape[1], space.size)
    return WorkingVariables(sources, compact(sp.csr_array((np.ones(len(rows)), (rows, parameters)), shape=shape)))
