"""Relationship matrices and their inverses, as triplets for other programs."""

from collections.abc import Iterator

import numpy as np
import polars as pl
import scipy.sparse as sp

from breedreml._estimation.relationship import Identity
from breedreml._io.matrices import SAVED_COLUMN
from breedreml._model.analysis import Analysis
from breedreml._model.levels import Levels
from breedreml._runtime.errors import InputError

MAX_SAVED_ORDER = 50_000  # of a matrix that is not sparse: over a billion lines


def matrices_to_save(analysis: Analysis) -> dict[str, Iterator[pl.DataFrame]]:
    """By file name, the pieces of each matrix. What cannot be saved is refused now, before any estimation."""
    save, found = analysis.parameters.save, {}
    by_term = {effect.term: design.levels for design in analysis.random for effect in design.effects}
    for is_inverse, names in ((False, save.matrices), (True, save.inverses)):
        for name, levels in ((name, by_term[name]) for name in names):
            where = analysis.inputs.origin.where("save")
            relationship = levels.relationship
            if (
                isinstance(relationship, Identity)
                or relationship.approximation
                or (is_inverse and levels.ids.has_nulls())
            ):
                raise InputError(
                    f"{where}: '{name}' has no such matrix to save: it is the identity, uses APY, or has unnamed dams."
                )
            if is_inverse and relationship.precision().span:
                raise InputError(
                    f"{where}: the matrix of '{name}' is singular, so it has no inverse. Save the matrix itself, "
                    "or give genotypes.blend."
                )
            if not is_inverse and relationship.size > MAX_SAVED_ORDER:
                raise InputError(
                    f"{where}: the matrix of '{name}' has order {relationship.size:,}, "
                    f"and the limit is {MAX_SAVED_ORDER:,}. Save its inverse."
                )
            found[f"{SAVED_COLUMN[is_inverse]}_{name}.csv"] = _triplets(levels, is_inverse)
    return found


def _triplets(levels: Levels, is_inverse: bool) -> Iterator[pl.DataFrame]:
    """The nonzeros of the lower triangle, by rows."""
    size = levels.relationship.size
    step = max(2**22 // (max(levels.relationship.dense_size, 10) if is_inverse else size), 1)
    for rows in (np.arange(low, min(low + step, size)) for low in range(0, size, step)):
        if is_inverse:
            precision = levels.relationship.precision()
            own = np.flatnonzero(np.isin(precision.dense_levels, rows))
            block = sp.coo_array(precision.dense_block[own])
            places = precision.dense_levels[own][block.row] - rows[0], precision.dense_levels[block.col]
            strip = precision.sparse[rows] + sp.csr_array((block.data, places), shape=(len(rows), size))
        else:
            strip = sp.csr_array(levels.relationship.submatrix(np.arange(rows[-1] + 1), rows).T)
        lower = sp.tril(strip, rows[0], format="csr").tocoo()
        yield pl.DataFrame(
            {
                "id1": levels.ids.gather(rows[lower.row]),
                "id2": levels.ids.gather(lower.col),
                SAVED_COLUMN[is_inverse]: lower.data,
            }
        ).drop_nulls()
