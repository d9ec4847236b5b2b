"""The fixed design: which of its columns each trait can estimate, and a least-squares fit."""

from dataclasses import dataclass

import numpy as np
import polars as pl
import scipy.sparse as sp

from breedreml._config.schema import Model
from breedreml._linalg.cholesky import SparseCholesky
from breedreml._linalg.products import compact, cross
from breedreml._linalg.rank import independent_columns
from breedreml._model.fixed_parts import FixedPart, back_transform, fixed_parts
from breedreml._model.random_design import RandomDesign
from breedreml._model.records import Records
from breedreml._runtime.arrays import Array, Sparse
from breedreml._runtime.errors import InputError, count, some
from breedreml._runtime.log import log


@dataclass(frozen=True)
class FixedDesign:
    parts: list[FixedPart]
    matrix: Sparse
    back: Sparse  # the user's effects are this times the computed ones
    present: Array  # columns x traits: the trait has the term, and an observation in the column
    fitted: Array
    least_squares: Array  # columns x traits; taken out of the response before the analysis

    def columns_of(self, part: FixedPart) -> slice:
        start = sum(len(other.levels) for other in self.parts[: [id(each) for each in self.parts].index(id(part))])
        return slice(start, start + len(part.levels))

    def labels(self) -> pl.DataFrame:
        empty = pl.DataFrame(schema={"term": pl.String, "level": pl.String})
        return pl.concat([empty, *(pl.DataFrame({"term": part.name, "level": part.levels}) for part in self.parts)])


def _fit_trait(
    parts: list[FixedPart], matrix: Sparse, trait: int, response: Array, weights: Array, has_intercept: bool
) -> tuple[Array, ...]:
    """Which columns are present and fitted, and their least-squares solutions.

    `weights` is zero where the trait is missing.
    """
    sizes = [len(part.levels) for part in parts]
    weighted = compact(sp.diags_array(weights) @ matrix)
    # Whether a column depends on others does not depend on the weights, which would only blur it.
    gram = cross(compact(sp.diags_array((weights > 0) * 1.0) @ matrix), matrix)
    applies = np.repeat([part.traits[trait] for part in parts], sizes)
    is_covariate = np.repeat([part.is_covariate for part in parts], sizes)
    candidate = applies & (gram.diagonal() > 0)
    present = candidate | (applies & is_covariate)
    for part, start in zip(parts, np.cumsum([0, *sizes]), strict=False):
        covers = (
            has_intercept
            and part.term
            and not part.is_covariate
            and (np.diff(part.design.indptr) > 0)[weights > 0].all()
        )
        if covers and part.traits[trait]:  # the first level is the reference, as in R
            candidate[start + candidate[start:].argmax()] = False
    fitted = np.zeros(len(candidate), np.bool_)
    chosen = np.flatnonzero(candidate)
    solution = np.zeros(len(candidate))
    fitted[chosen] = independent_columns(gram[chosen][:, chosen], is_covariate[chosen])
    if fitted.any():
        normal = SparseCholesky.filled(
            (gram if np.isin(weights, (0, 1)).all() else cross(weighted, matrix))[fitted][:, fitted]
        )
        if not normal.factor():
            raise InputError(
                "The fixed effects are too nearly collinear to be estimated. Centre the covariates, or remove one."
            )
        for _ in range(2):  # the second pass recovers the digits that a large mean costs the first
            totals = weighted.T @ (response - matrix @ solution)
            solution[fitted] += normal.solve_unordered(totals[fitted, None])[:, 0]
    return present, fitted, solution


def _report_dependent(design: FixedDesign, traits: list[str]) -> None:
    for part in design.parts:
        columns = design.columns_of(part)
        by_levels: dict[tuple[int, ...], list[str]] = {}
        for trait, zeroed in zip(traits, (design.present[columns] & ~design.fitted[columns]).T, strict=True):
            if zeroed.any():
                by_levels.setdefault(tuple(np.flatnonzero(zeroed)), []).append(trait)
        for levels, affected in by_levels.items():
            names = some(
                [f"{part.name}[{label}]" if label else part.name for label in part.levels.gather(list(levels[:5]))],
                total=len(levels),
            )
            scope = f" for {some(affected)}" if len(affected) < len(traits) else ""
            message = f"{count(len(levels), 'dependent fixed effect')} set to zero{scope}: {names}"
            if part.term and part.is_covariate and len(levels) == len(part.levels):
                log.warning(message)
            else:
                log.info(f"  {message}")


def fixed_design(
    model: Model, records: Records, random: list[RandomDesign], response: Array, weights: Array
) -> FixedDesign:
    parts = fixed_parts(model, records, random)
    if not sum(len(part.levels) for part in parts):
        nothing = np.zeros((0, len(model.traits)), np.bool_)
        return FixedDesign(
            [], compact(sp.csr_array((len(records), 0))), sp.csr_array((0, 0)), nothing, nothing, nothing * 0.0
        )
    matrix = compact(sp.hstack([part.design for part in parts], format="csr"))
    fits = [
        _fit_trait(parts, matrix, t, response[:, t], weights * records.observed[:, t], model.intercept)
        for t in range(len(model.traits))
    ]
    design = FixedDesign(
        parts, matrix, back_transform(parts), *(np.column_stack(by_trait) for by_trait in zip(*fits, strict=True))
    )
    _report_dependent(design, model.traits)
    return design
