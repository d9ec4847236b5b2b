"""Exact reliabilities and prediction error covariances of listed animals, at a solve for each animal and component."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from breedreml._io.tables.ids import read_ids, require_known
from breedreml._model.analysis import Analysis
from breedreml._results.accuracy.error_products import ErrorProducts, units
from breedreml._results.solutions.effects import Prediction
from breedreml._runtime.arrays import Array
from breedreml._runtime.errors import InputError

MAX_COVARIANCE_ROWS = 5_000  # animals x components, whose table has half the square of this many rows


class Listed(NamedTuple):
    """The listed animals that one block has."""

    ids: pl.Series
    levels: Array  # by ID, the index of its level, which the members of a clone share


def related_blocks(analysis: Analysis) -> list[int]:
    """The indices of the blocks that have EBVs."""
    return [k for k, design in enumerate(analysis.random) if design.levels.kind != "identity"]


def listed_levels(analysis: Analysis, listed: list[str] | Path, where: str) -> dict[int, Listed]:
    """By block, the listed animals that it has. Each must be in some block."""
    ids = read_ids(listed) if isinstance(listed, Path) else pl.Series(listed, dtype=pl.String)
    known = {k: analysis.random[k].levels for k in related_blocks(analysis)}
    everyone = pl.concat(levels.members[0] for levels in known.values()).drop_nulls().unique(maintain_order=True)
    require_known(ids, everyone, listed if isinstance(listed, Path) else where, "the animals that have EBVs")
    found = {k: levels.find(ids) for k, levels in known.items()}
    return {k: Listed(ids.filter(levels >= 0), levels[levels >= 0]) for k, levels in found.items()}


def require_few(analysis: Analysis, listed: dict[int, Listed], where: str) -> None:
    for k, chosen in listed.items():
        rows = len(chosen.ids) * analysis.random[k].block.width
        if rows > MAX_COVARIANCE_ROWS:
            raise InputError(f"{where}: these animals have {rows:,} EBVs, and the limit is {MAX_COVARIANCE_ROWS:,}.")


def with_exact_errors(products: ErrorProducts, block: int, prediction: Prediction, levels: Array) -> Prediction:
    """With exact errors at the levels that have these indices, and on their exact prior variances."""
    size = len(prediction.values)
    if products.engine.exact:
        return replace(prediction, is_exact=np.ones(size, np.bool_))
    assert prediction.errors is not None and prediction.diagonal is not None
    errors, diagonal = prediction.errors.astype(np.float64, copy=False), prediction.diagonal.copy()
    for found in products.columns(block, units(levels, size), "Exact reliabilities"):
        sides = np.arange(len(found.components))
        errors[levels[found.combinations], :, found.components] = found.errors[found.combinations, :, sides]
        diagonal[levels[found.combinations]] = found.relationships[found.combinations, sides]
    return replace(prediction, errors=errors, diagonal=diagonal, is_exact=np.isin(np.arange(size), levels))


def covariance_table(products: ErrorProducts, block: int, listed: Listed) -> pl.DataFrame:
    """The lower triangle of C among these animals, with the component varying fastest."""
    ids, levels = listed
    analysis = products.analysis
    design = analysis.random[block]
    width = design.block.width
    matrix = np.empty((len(levels) * width,) * 2)
    for found in products.columns(block, units(levels, len(design.levels.ids)), "Prediction error covariances"):
        matrix[:, found.combinations * width + found.components] = found.errors.reshape(len(matrix), -1)
    effects = pl.Series([effect.name for effect, _ in design.components])
    traits = pl.Series([analysis.traits[trait] for _, trait in design.components])
    rows, columns = np.tril_indices(len(matrix))
    table = {}
    for number, places in enumerate((rows, columns), start=1):
        animal, component = np.divmod(places, width)
        table[f"id{number}"] = ids.gather(animal)
        table[f"effect{number}"] = effects.gather(component)
        table[f"trait{number}"] = traits.gather(component)
    return pl.DataFrame(table).with_columns(covariance=(matrix[rows, columns] + matrix[columns, rows]) / 2)
