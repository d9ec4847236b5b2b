"""Earlier solutions as the iterative solver's start."""

import logging
from pathlib import Path

import numpy as np
import polars as pl

from breedreml._io.earlier_results import read_record, read_result_table
from breedreml._io.ids import positions
from breedreml._model.analysis import Analysis
from breedreml._runtime.arrays import Array
from breedreml._runtime.log import log

FILES = {
    "ebv.csv": ("effect", "id", "ebv"),
    "random_effects.csv": ("term", "level", "estimate"),
    "fixed_effects.csv": ("term", "level", "estimate"),
}


def _solutions(folder: Path) -> pl.DataFrame:
    read_record(folder)
    parts = [pl.DataFrame(schema={"effect": pl.String, "level": pl.String, "trait": pl.String, "value": pl.Float64})]
    for name, (effect, level, value) in FILES.items():
        if table := read_result_table(folder / name):
            parts.append(
                pl.DataFrame(
                    {
                        "effect": table.raw(effect),
                        "level": table.raw(level),
                        "trait": table.raw("trait"),
                        "value": table.numbers(value),
                    }
                )
            )
    return pl.concat(parts)


def earlier_effects(analysis: Analysis, folder: Path) -> list[Array]:
    """Standardized effects for each block; zero for the levels that are new."""
    earlier = _solutions(folder.parent if folder.is_file() else folder)
    result = []
    found = 0

    def look_up(effect: str, trait: int, labels: pl.Series) -> Array:
        own = earlier.filter(effect=effect, trait=analysis.traits[trait])
        return np.append(own["value"].to_numpy(), np.nan)[positions(labels, own["level"])]

    for design, transform in zip(analysis.random, analysis.transforms, strict=False):
        values = np.column_stack(
            [look_up(effect.name, trait, design.levels.ids) for effect, trait in design.components]
        )
        if groups := design.levels.groups:
            values -= groups.fractions @ np.nan_to_num(
                np.column_stack([look_up(f"group({e.name})", t, groups.labels) for e, t in design.components])
            )
        found += int(np.isfinite(values).sum())
        result.append(np.nan_to_num(values) @ np.linalg.inv(transform).T)
    log.log(
        logging.INFO if found else logging.WARNING,
        f"Warm start: {found:,} of {sum(values.size for values in result):,} solutions are in {folder}.",
    )
    return result
