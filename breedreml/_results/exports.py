"""Files for other programs: relationship matrices, and BLUPF90's solutions."""

from collections.abc import Iterator

import numpy as np
import polars as pl
import scipy.sparse as sp

from breedreml._estimation.relationship import Identity
from breedreml._io.matrices import SAVED_COLUMN
from breedreml._model.analysis import Analysis
from breedreml._model.levels import Levels
from breedreml._runtime.arrays import Array
from breedreml._runtime.errors import InputError, suggestion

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


def solution_order(analysis: Analysis) -> list[str]:
    """The terms, in the order that gives them their effect numbers. 'a|b' gives two terms one number."""
    terms = [
        *(part.name for part in analysis.fixed.parts if not part.effect),
        *(effect.name for design in analysis.random for effect in design.effects),
    ]
    asked = analysis.parameters.save.blupf90_solutions
    for name in "|".join(asked).split("|") if isinstance(asked, list) else ():
        if name not in terms:
            raise InputError(
                f"{analysis.inputs.origin.where('save', 'blupf90_solutions')}: '{name}' is not a term. "
                f"{suggestion(name, terms)}"
            )
    return asked if isinstance(asked, list) else terms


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
