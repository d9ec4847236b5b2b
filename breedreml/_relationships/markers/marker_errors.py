"""Prediction error variances under G, for independent information d on each animal, without G inverse.

With fewer markers than animals, the work is done on the markers (Gao et al. 2023). Let n_i be an animal's row of
N = [M sqrt(B), sqrt(c)], r_i its polygenic variance, which is taken as independent, and k_i = 1 / (1 + r_i d_i). Then

    PEV_i = k_i (r_i + k_i n_i' (I + N' diag(k d) N)^-1 n_i)

A negative c is left out: it bears only on the common mean, which the information all but fixes.

With more markers than animals, it is the diagonal of G - G D^1/2 (I + D^1/2 G D^1/2)^-1 D^1/2 G, with G made in strips.
Either way one matrix of the smaller order is factored, in single precision if it is large. Ranks share the animals.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from breedreml._linalg import dense
from breedreml._relationships.markers.marker_information import add_classes, weight_classes
from breedreml._runtime.allocation import require_memory
from breedreml._runtime.arrays import Array
from breedreml._runtime.log import progress

if TYPE_CHECKING:
    from breedreml._relationships.markers.marker_matrix import MarkerMatrix

STRIP = 1536  # animals at a time
LARGEST_IN_DOUBLE = 2_000  # order


def require_room_for_errors(animals: int, markers: int, item_size: int = 4) -> None:
    order = min(animals, markers)
    require_memory(
        float(item_size) * order * (order + 6 * min(STRIP, animals)),
        f"Reliabilities, for {animals:,} genotyped animals and {markers:,} markers,",
        "give 'estimation.reliabilities: false', or use fewer markers",
    )


def _own_strips(matrix: "MarkerMatrix", animals: Array) -> list[Array]:
    """This rank's share of some indices, in strips."""
    own = animals[matrix.ranks.share(len(animals))]
    return [own[low : low + STRIP] for low in range(0, len(own), STRIP)]


def _factored(matrix: "MarkerMatrix", order: int, fill: Callable[[Array], None]) -> Array:
    """The factor of I plus what the ranks' `fill` add to the upper triangle."""
    precisions = [np.float32, np.float64] if order > LARGEST_IN_DOUBLE else [np.float64]
    for dtype in precisions:
        if dtype is np.float64:
            require_room_for_errors(matrix.size, len(matrix.marker_variances), item_size=8)
        system = np.zeros((order, order), dtype)
        fill(system)
        system = matrix.ranks.total(system)
        system[np.diag_indices(order)] += 1
        if dense.factor(system):
            return system
        del system  # rounding hid the identity beside huge information
    raise ArithmeticError("the equations for genomic reliabilities are not positive definite")


def _squared_solutions(factor: Array, columns: Array) -> Array:
    """x' (U'U)^-1 x for each column x."""
    solved = dense.substitute(factor, columns)
    return np.einsum("ij,ij->j", solved, solved, dtype=np.float64)


def _on_markers(matrix: "MarkerMatrix", information: Array) -> Array:
    polygenic = matrix.polygenic_variances()
    kept = 1 / (1 + polygenic * information)
    scales = np.sqrt(np.append(matrix.marker_variances, max(matrix.blend.constant, 0)))[:, None]

    def codes(animals: Array, dtype: np.dtype) -> Array:
        """(M, 1)' for some animals."""
        out = np.ones((len(scales), len(animals)), dtype)
        out[:-1] = matrix.markers.codes(slice(None), animals, dtype.type)
        return out

    def fill(system: Array) -> None:
        weights = kept * information
        classes = weight_classes(matrix.markers, weights) if len(system) > LARGEST_IN_DOUBLE else []
        if classes:
            own = [animals[matrix.ranks.share(len(animals))] for animals in classes]
            add_classes(system, matrix.markers, own, [float(weights[animals].mean()) for animals in classes])
            weights[np.concatenate(classes)] = 0
        for animals in _own_strips(matrix, np.flatnonzero(weights > 0)):
            progress("Genomic reliabilities", int(animals[0]), 2 * matrix.size)
            weighted = codes(animals, system.dtype)
            weighted *= np.sqrt(weights[animals]).astype(system.dtype)
            dense.add_gram(system, weighted.T)
        system *= scales.astype(system.dtype)
        system *= scales.T.astype(system.dtype)

    factor = _factored(matrix, len(scales), fill)
    through_markers = np.zeros(matrix.size)
    for animals in _own_strips(matrix, np.arange(matrix.size)):
        progress("Genomic reliabilities", matrix.size + int(animals[0]), 2 * matrix.size)
        loadings = codes(animals, factor.dtype)
        loadings *= scales.astype(factor.dtype)
        through_markers[animals] = _squared_solutions(factor, loadings)
    return kept * (polygenic + kept * matrix.ranks.total(through_markers))


def _on_animals(matrix: "MarkerMatrix", information: Array) -> Array:
    informed = np.flatnonzero(information > 0)
    if not len(informed):
        return matrix.diagonal()
    scales = np.sqrt(information[informed])[:, None]

    def fill(system: Array) -> None:
        for strip in _own_strips(matrix, np.arange(len(informed))):
            progress("Genomic reliabilities", int(strip[0]), 2 * matrix.size)
            later = slice(strip[0], None)
            g = matrix.submatrix(informed[strip], informed[later])
            g *= scales[strip]
            g *= scales[later].T
            system[strip, later] = g

    factor = _factored(matrix, len(informed), fill)
    explained = np.zeros(matrix.size)
    for animals in _own_strips(matrix, np.arange(matrix.size)):
        progress("Genomic reliabilities", matrix.size + int(animals[0]), 2 * matrix.size)
        g = matrix.submatrix(informed, animals)
        g *= scales
        explained[animals] = _squared_solutions(factor, g)
    diagonal = matrix.diagonal()
    return np.maximum(diagonal - matrix.ranks.total(explained), 1e-12 * diagonal)  # rounding may overshoot


def error_variances(matrix: "MarkerMatrix", information: Array) -> Array:
    """By genotyped animal, as is `information`."""
    if len(matrix.marker_variances) < matrix.size:
        return _on_markers(matrix, information)
    return _on_animals(matrix, information)
