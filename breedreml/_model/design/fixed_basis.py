"""A well-conditioned basis of one trait's fixed columns.

Dependent columns are left out. A covariate x that the other columns X nearly explain is replaced by what they leave,
    x* = (x - X c) / s,        with c from least squares, and s such that x* has mean square 1.
That spans the same space, so variances and EBVs are unchanged. But the equations square a design's condition, and
with x in them their rounding error can exceed the last gains in the likelihood. Effects b* of the basis become those
of the columns as b = T b*, and log|T| corrects the restricted likelihood.
"""

import numpy as np
import scipy.sparse as sp

from breedreml._linalg.least_squares import LeastSquares
from breedreml._linalg.products import compact, cross, scaled_rows
from breedreml._linalg.rank import COVARIATE_TOLERANCE, own_shares
from breedreml._model.data.columns import orthonormalizer
from breedreml._model.design.fixed_parts import FixedPart, by_column, column_ranges
from breedreml._runtime.arrays import Array, Sparse
from breedreml._runtime.frozen import frozen

NEARLY_DEPENDENT = 1e-4  # a covariate is replaced if less than this share of its sum of squares is its own
# A replacement is dense. Beyond this many values in all, slopes within small classes are left as they are.
MAX_DENSE_VALUES = 200_000
SMALL_CLASS = 0.05  # of the records


@frozen
class TraitBasis:
    """The masks are of the columns."""

    seen: Array  # a mask of the records
    present: Array  # the trait has the term, and a factor's level has an observation
    is_reference: Array
    kept: Array  # a largest independent set
    replaced: Array  # the indices of the kept columns that are nearly dependent
    recipes: Array  # columns x replaced: each replacement as a combination of the columns
    gram: Sparse  # X'X of the columns, over the records seen; of unstored groups, only the diagonal
    null_directions: Array | None = None  # columns x directions, with X N = 0: one for each unstored group not kept

    def transform(self) -> Sparse:
        """T, columns x columns. It is zero in the columns that are not kept."""
        size = len(self.kept)
        unchanged = self.kept.astype(float)
        unchanged[self.replaced] = 0
        in_place = sp.eye_array(size, format="csr")[self.replaced]
        return sp.csr_array(sp.diags_array(unchanged) + sp.csr_array(self.recipes) @ in_place)


def _reference_levels(parts: list[FixedPart], has_records: Array, seen: Array) -> Array:
    """A mask of the first level of each factor, as in R. With no intercept, the first factor keeps all its levels."""
    is_reference = np.zeros(len(has_records), np.bool_)
    complete = [
        columns
        for part, columns in zip(parts, column_ranges(parts), strict=True)
        if has_records[columns].any() and part.covers(seen)
    ]
    for columns in complete[1:]:
        is_reference[columns.start + has_records[columns].argmax()] = True
    return is_reference


def _worth_replacing(columns: Sparse, seen: Array, nearly_dependent: Array) -> Array:
    """Of these indices of columns, those whose dense replacements cost little."""
    if len(nearly_dependent) * len(seen) <= MAX_DENSE_VALUES:
        return nearly_dependent
    records = np.bincount(columns[:, nearly_dependent][seen].indices, minlength=len(nearly_dependent))
    return nearly_dependent[records >= SMALL_CLASS * seen.sum()]


def _recipes(columns: Sparse, gram: Sparse, seen: Array, kept: Array, replaced: Array) -> Array:
    """Columns x replaced: combinations that are orthogonal to the other kept columns, and orthonormal.

    A combination is zero if the records show its column to be dependent after all, which X'X had blurred.
    """
    if not len(replaced):
        return np.zeros((len(kept), 0))
    others = kept.copy()
    others[replaced] = False
    values = columns[:, replaced].toarray()
    recipes = -LeastSquares(columns, seen.astype(float), others, gram).coefficients(values)
    recipes[replaced, np.arange(len(replaced))] = 1
    floors = np.sqrt(COVARIATE_TOLERANCE * gram.diagonal()[replaced] / seen.sum())
    return recipes @ orthonormalizer((columns @ recipes)[seen], floors)


def trait_basis(parts: list[FixedPart], columns: Sparse, trait: int, seen: Array) -> TraitBasis:
    """`seen` is a mask of the records that have the trait."""
    # Whether a column depends on others does not depend on the weights, which would only blur it.
    gram = cross(scaled_rows(seen, columns), columns)
    applies = by_column(parts, [part.traits[trait] for part in parts])
    is_covariate = by_column(parts, [part.is_covariate for part in parts])
    has_records = applies & (gram.diagonal() > 0)
    present = has_records | (applies & is_covariate)
    is_reference = _reference_levels(parts, has_records, seen)

    candidates = np.flatnonzero(has_records & ~is_reference)
    shares = np.zeros(len(present))
    shares[candidates] = own_shares(gram[candidates][:, candidates], is_covariate[candidates])
    kept = shares > 0

    nearly_dependent = np.flatnonzero(kept & is_covariate & (shares < NEARLY_DEPENDENT))
    replaced = _worth_replacing(columns, seen, nearly_dependent)
    recipes = _recipes(columns, gram, seen, kept, replaced)
    is_independent = recipes.any(axis=0)
    kept[replaced] = is_independent
    return TraitBasis(seen, present, is_reference, kept, replaced[is_independent], recipes[:, is_independent], gram)


@frozen
class SharedBasis:
    """The traits' bases as one matrix, from which each trait fits its own columns."""

    matrix: Sparse  # records x basis columns
    fitted: Array  # a mask, basis columns x traits
    transforms: list[Sparse]  # by trait: T, columns x basis columns


def shared_basis(columns: Sparse, bases: list[TraitBasis]) -> SharedBasis:
    """A replacement takes its column's place, or a new one at the end if another trait needs that place.

    `bases` is by trait. Traits with the same records and terms have one object, and share its replacements.
    """
    size = columns.shape[1]
    candidates = [columns]  # the columns, and then every replacement
    chosen = list(range(size))  # for each basis column, its index among the candidates
    places: dict[int, Array] = {}  # for each distinct basis: where each of its columns is among the basis columns
    for basis in bases:
        if id(basis) in places:
            continue
        place = places[id(basis)] = np.arange(size)
        first = sum(block.shape[1] for block in candidates)
        for candidate, column in enumerate(basis.replaced, start=first):
            if any(other.kept[column] for other in bases if other is not basis):
                place[column] = len(chosen)
                chosen.append(candidate)
            else:
                chosen[column] = candidate
        if len(basis.replaced):
            candidates.append(sp.csr_array(columns @ basis.recipes * basis.seen[:, None]))

    matrix = columns
    if len(candidates) > 1:
        matrix = compact(sp.hstack(candidates, format="csr")[:, chosen])
    fitted = np.zeros((len(chosen), len(bases)), np.bool_)
    transforms = []
    for trait, basis in enumerate(bases):
        place = places[id(basis)]
        fitted[place, trait] = basis.kept
        transforms.append(basis.transform() @ sp.eye_array(len(chosen), format="csr")[place])
    return SharedBasis(matrix, fitted, transforms)


@frozen
class TraitFit:
    """Least squares on one trait's basis, for asking what its columns depend on."""

    columns: Sparse  # records x columns
    basis: TraitBasis
    transform: Sparse  # columns x basis columns
    solver: LeastSquares

    def dependencies(self, combinations: Array) -> Array:
        """For combinations of the dependent columns, columns x sides, the same values from the kept columns."""
        return self.transform @ self.solver.coefficients(self.columns @ combinations)
