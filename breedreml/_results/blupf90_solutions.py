"""Solutions in BLUPF90's layout."""

import numpy as np
import polars as pl

from breedreml._model.analysis import Analysis
from breedreml._runtime.arrays import Array
from breedreml._runtime.errors import InputError, suggestion


def solution_order(analysis: Analysis) -> list[str]:
    """The terms, in the order that gives them their effect numbers. 'a|b' gives two terms one number."""
    terms = [
        *(part.name for part in analysis.fixed.parts if not part.effect),
        *(effect.name for design in analysis.random for effect in design.effects),
    ]
    asked = analysis.parameters.save.blupf90_solutions
    if not isinstance(asked, list):
        return terms
    for name in "|".join(asked).split("|"):
        if name not in terms:
            raise InputError(
                f"{analysis.inputs.origin.where('save', 'blupf90_solutions')}: '{name}' is not a term. "
                f"{suggestion(name, terms)}"
            )
    return asked


def _numbered(levels: pl.Series) -> Array:
    """Levels that are whole numbers from 1 keep them, as in a renumbered job. Others are counted in order."""
    numbers = levels.cast(pl.Int64, strict=False)
    is_renumbered = (
        not numbers.has_nulls()
        and numbers.n_unique() == len(numbers)
        and bool((numbers > 0).all() and (numbers < 10**9).all())
    )
    return numbers.to_numpy() if is_renumbered else np.arange(len(levels)) + 1


def blupf90_solutions(analysis: Analysis, tables: dict[str, pl.DataFrame]) -> dict[str, pl.Series]:
    """The lines of `solutions`, and of `solutions.orig`, which adds the original labels."""
    columns = ["term", "level", "trait", "estimate"]
    effects = pl.concat(
        [
            tables["fixed_effects"].select(columns),
            tables["random_effects"].select(columns),
            tables["ebv"].select(term="effect", level="id", trait="trait", estimate="ebv"),
        ]
    )
    traits = pl.DataFrame({"trait": analysis.traits}).with_row_index("trait_number", offset=1)
    parts = []
    for number, term in enumerate(solution_order(analysis), start=1):
        own = effects.filter(pl.col("term").is_in([*term.split("|"), f"group({term})"])).sort(
            pl.col("term") == f"group({term})", maintain_order=True
        )
        levels = own["level"].unique(maintain_order=True).to_frame()
        grid = (
            levels.with_columns(level_number=_numbered(levels["level"]))
            .join(traits, how="cross")
            .with_columns(effect=number)
        )
        parts.append(grid.join(own, on=["level", "trait"], how="left").sort("level_number", "trait_number"))
    rows = pl.concat(parts)

    def wide(name: str, width: int) -> pl.Expr:
        return pl.col(name).cast(pl.String).str.pad_start(width)

    front = [wide("trait_number", 4), wide("effect", 4), wide("level_number", 10)]
    value = pl.lit(" ") + wide("estimate", 19)
    rows = rows.with_columns(
        pl.col("estimate").fill_null(0).round(8).cast(pl.Decimal(38, 8)), pl.col("level").replace("", "1")
    )
    return {
        "solutions": pl.Series(["trait/effect level  solution"]).append(
            rows.select(pl.concat_str(*front, value)).to_series()
        ),
        "solutions.orig": pl.Series(["trait effect level original_id solution"]).append(
            rows.select(pl.concat_str(*front, pl.lit(" "), wide("level", 20), value)).to_series()
        ),
    }
