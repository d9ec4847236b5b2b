"""The fixed design: what the engines solve for, and the way back to the user's effects.

There are three sets of effects, each a linear function of the next:
    the user's,           one for each level or covariate, in the data's units;
    the columns',         where each term's covariates are centred and orthonormal (`fixed_parts`);
    the basis columns',   which are independent and well conditioned for each trait (`fixed_basis`).
Engines see only the last. Where the data leave unknown-parent groups open, `group_solution` settles them on the way.
Many groups have empty columns in place of their covariates, and `unstored_groups` finds which of them are kept.
"""

import numpy as np
import polars as pl
import scipy.sparse as sp

from breedreml._config.schema import Model
from breedreml._estimation.fixed_groups import FixedGroups
from breedreml._linalg.least_squares import LeastSquares
from breedreml._linalg.products import compact, cross, scaled_rows
from breedreml._model.data.records import Records
from breedreml._model.design.fixed_basis import SharedBasis, TraitBasis, TraitFit, shared_basis, trait_basis
from breedreml._model.design.fixed_messages import Message, log_messages, trait_messages
from breedreml._model.design.fixed_parts import (
    FixedPart,
    back_transform,
    by_column,
    column_ranges,
    fixed_parts,
    with_stored_groups,
)
from breedreml._model.design.group_solution import GroupSolution, group_solution
from breedreml._model.design.random_design import RandomDesign
from breedreml._model.design.unstored_groups import NearlyDependentGroups, with_unstored_groups
from breedreml._relationships.with_groups import PedigreeGroups
from breedreml._runtime.arrays import Array, Sparse
from breedreml._runtime.frozen import frozen
from breedreml._runtime.log import log
from breedreml._runtime.threads import in_parallel


@frozen
class FixedDesign:
    parts: list[FixedPart]
    columns: Sparse  # records x columns
    back: Sparse  # the user's effects are this times the columns'
    present: Array  # a mask, columns x traits: the trait has the term, and a factor's level has an observation
    kept: Array  # a mask, columns x traits: a largest independent set
    matrix: Sparse  # records x basis columns
    fitted: Array  # a mask, basis columns x traits
    transforms: list[Sparse]  # by trait, columns x basis columns: the columns' effects are this times the basis's
    group_solutions: list[GroupSolution | None]  # by trait
    least_squares: Array  # basis columns x traits; taken out of the response before the analysis
    log_scale: float  # the restricted log-likelihood with the user's columns, less that with the basis
    messages: list[list[Message]]  # by trait

    def columns_of(self, part: FixedPart) -> slice:
        ranges = zip(self.parts, column_ranges(self.parts), strict=True)
        return next(columns for other, columns in ranges if other is part)

    def labels(self) -> pl.DataFrame:
        """The term and level of each column."""
        empty = pl.DataFrame(schema={"term": pl.String, "level": pl.String})
        return pl.concat([empty, *(pl.DataFrame({"term": part.name, "level": part.levels}) for part in self.parts)])

    def column_effects(self, solved: Array) -> Array:
        """Columns x traits x sides, from an engine's basis columns x traits x sides."""
        by_trait = []
        for trait, (transform, groups) in enumerate(zip(self.transforms, self.group_solutions, strict=True)):
            effects = transform @ solved[:, trait]
            by_trait.append(groups.apply(effects) if groups else effects)
        return np.stack(by_trait, axis=1)

    def totals(self, values: Array) -> Array:
        """X' times values by record, with X the columns."""
        totals: Array = self.columns.T @ values
        for part in self.parts:
            if part.ancestry and part.is_unstored:
                by_animal = part.ancestry.incidence.T @ values[:, None]
                totals[self.columns_of(part)] = part.ancestry.groups.shares.totals(by_animal)[:, 0]
        return totals

    def unstored_groups(self, random: list[RandomDesign]) -> tuple[FixedGroups, ...]:
        """For the engines: the groups whose columns are empty."""
        everything = np.arange(len(self.kept))
        columns = {part.effect: everything[self.columns_of(part)] for part in self.parts if part.is_unstored}
        found = []
        for block, design in enumerate(random):
            if columns and design.levels.groups:
                own = np.array([columns[effect.name] for effect in design.effects])
                found.append(PedigreeGroups(block, design.levels.groups.ancestry, own, design.mixing))
        return tuple(found)

    def for_observations(self, observed: Array) -> "FixedDesign":
        """The design for fewer observations, given as a mask of records x traits, and a response of zero."""
        return _design(self.parts, observed, np.zeros(observed.shape), np.ones(len(observed)))


def _empty_design(records: int, traits: int) -> FixedDesign:
    no_columns = compact(sp.csr_array((records, 0)))
    no_transform = sp.csr_array((0, 0))
    no_mask = np.zeros((0, traits), np.bool_)
    return FixedDesign(
        parts=[],
        columns=no_columns,
        back=no_transform,
        present=no_mask,
        kept=no_mask,
        matrix=no_columns,
        fitted=no_mask,
        transforms=[no_transform] * traits,
        group_solutions=[None] * traits,
        least_squares=np.zeros((0, traits)),
        log_scale=0.0,
        messages=[[] for _ in range(traits)],
    )


def _trait_bases(parts: list[FixedPart], columns: Sparse, observed: Array) -> list[TraitBasis]:
    """By trait. Traits with the same records and terms get the same object."""
    keys = [(seen.tobytes(), *(part.traits[trait] for part in parts)) for trait, seen in enumerate(observed.T)]
    first_alike = [keys.index(key) for key in keys]
    distinct = sorted(set(first_alike))

    def basis_of(trait: int) -> TraitBasis:
        return with_unstored_groups(parts, columns, trait, trait_basis(parts, columns, trait, observed[:, trait]))

    bases = dict(zip(distinct, in_parallel(basis_of, distinct), strict=True))
    return [bases[trait] for trait in first_alike]


def _trait_fit(
    columns: Sparse, basis: TraitBasis, shared: SharedBasis, trait: int, weights: Array, unstored: Array
) -> TraitFit:
    """`unstored` holds the indices of the empty columns, which least squares leaves out."""
    used = shared.fitted[:, trait].copy()
    used[unstored] = False
    own_weights = weights * basis.seen
    if shared.matrix is columns and (weights == 1).all():
        gram = basis.gram
    else:
        gram = cross(scaled_rows(own_weights, shared.matrix), shared.matrix)
    solver = LeastSquares(shared.matrix, own_weights, used, gram)
    return TraitFit(columns, basis, shared.transforms[trait], solver)


def _design(parts: list[FixedPart], observed: Array, response: Array, weights: Array) -> FixedDesign:
    if not sum(len(part.levels) for part in parts):
        return _empty_design(*observed.shape)
    columns = compact(sp.hstack([part.design for part in parts], format="csr"))
    back = back_transform(parts)
    try:
        bases = _trait_bases(parts, columns, observed)
    except NearlyDependentGroups:
        log.info("  Some groups nearly depend on other fixed effects, so all are fitted as covariates")
        return _design(with_stored_groups(parts), observed, response, weights)
    unstored = np.flatnonzero(by_column(parts, [part.is_unstored for part in parts]))
    shared = shared_basis(columns, bases)

    least_squares = np.zeros(shared.fitted.shape)
    group_solutions: list[GroupSolution | None] = [None] * len(bases)
    messages: list[list[Message]] = [[] for _ in bases]

    def fit_traits(traits: list[int]) -> None:
        """These share a basis."""
        fit = _trait_fit(columns, bases[traits[0]], shared, traits[0], weights, unstored)
        least_squares[:, traits] = fit.solver.coefficients(response[:, traits])
        for trait in traits:
            group_solutions[trait] = groups = group_solution(parts, trait, fit)
            messages[trait] = trait_messages(parts, fit, groups)

    sharing: dict[int, list[int]] = {}
    for trait, basis in enumerate(bases):
        sharing.setdefault(id(basis), []).append(trait)
    in_parallel(fit_traits, sharing.values())
    log_scale = 0.0
    for basis, groups in zip(bases, group_solutions, strict=True):
        # Both transforms are triangular, so their determinants are the products of their diagonals.
        diagonal = back.diagonal() * basis.transform().diagonal()
        log_scale += float(np.log(np.abs(diagonal[basis.kept])).sum())
        if groups:
            log_scale += groups.log_scale
    return FixedDesign(
        parts=parts,
        columns=columns,
        back=back,
        present=np.column_stack([basis.present for basis in bases]),
        kept=np.column_stack([basis.kept for basis in bases]),
        matrix=shared.matrix,
        fitted=shared.fitted,
        transforms=shared.transforms,
        group_solutions=group_solutions,
        least_squares=least_squares,
        log_scale=log_scale,
        messages=messages,
    )


def fixed_design(
    model: Model,
    records: Records,
    random: list[RandomDesign],
    response: Array,
    weights: Array,
    needs_covariates: bool = False,
) -> FixedDesign:
    """`response` is records x traits, and zero where missing. `weights` is by record.

    With `needs_covariates`, those of the groups are stored however many they are.
    """
    design = _design(fixed_parts(model, records, random, needs_covariates), records.observed, response, weights)
    log_messages(dict(zip(model.traits, design.messages, strict=True)))
    return design
