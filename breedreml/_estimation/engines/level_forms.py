"""The forms k'Z_c'V^-1 Z_d k, from which the dense engine gets prediction errors.

c and d are components of a block, and k is one level's column of K. From the factor of V, each component takes half a
solve with all the observations. From V^-1, a component meets only the levels that have a record of it, so all the
components together cost about what one would.

`columns` has, for each component, the rows of K for its `Reach.levels` and a column for each level in hand. Results are
those levels x components x components.
"""

from typing import NamedTuple

import numpy as np

from breedreml._linalg import dense
from breedreml._linalg.products import compact, times
from breedreml._runtime.arrays import Array, Sparse

STRIP = 256  # rows of Z'V^-1 Z at a time


class Reach(NamedTuple):
    """The recorded levels on which one component has an observation."""

    levels: Array  # indices
    design: Sparse  # Z_c': those levels x observations

    @classmethod
    def of(cls, by_level: Sparse) -> "Reach":
        levels = np.flatnonzero(np.diff(by_level.indptr))
        return cls(levels, compact(by_level[levels]))


def inner_products(parts: list[Array]) -> Array:
    """For each level, those among its columns. `parts` has a matrix of rows x levels for each component."""
    by_components = np.array([[np.einsum("ol,ol->l", one, other) for other in parts] for one in parts])
    return by_components.transpose(2, 0, 1)


def forms_by_factor(factored: Array, reaches: list[Reach], columns: list[Array]) -> Array:
    sides = (times(compact(reach.design.T), own) for reach, own in zip(reaches, columns, strict=True))
    return inner_products([dense.substitute(factored, side) for side in sides])


def forms_by_inverse(inverse: Array, reaches: list[Reach], columns: list[Array]) -> Array:
    """Only the upper triangle of Z'V^-1 Z is used, with its diagonal blocks halved, and the mirror image is added."""
    half = np.zeros((columns[0].shape[1], len(reaches), len(reaches)))
    for own, reach in enumerate(reaches):
        for low in range(0, len(reach.levels), STRIP):
            strip = slice(low, low + STRIP)
            weighted = np.ascontiguousarray(times(reach.design[strip], inverse).T)  # observations x the strip
            for other in range(own, len(reaches)):
                later = slice(low if other == own else 0, None)
                block = times(reaches[other].design[later], weighted)
                if other == own:
                    block[:STRIP] /= 2  # the strip against itself
                products = dense.multiply(block.T, columns[other][later])
                half[:, own, other] += np.einsum("ol,ol->l", columns[own][strip], products)
    return half + half.transpose(0, 2, 1)
