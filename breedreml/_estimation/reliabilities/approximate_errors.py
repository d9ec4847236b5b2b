"""Approximate prediction error covariances, for the iterative engine.

The exact ones are the diagonal blocks of (Z'M Z + K^-1 (x) I)^-1, where M is R^-1 with every other effect absorbed.
That inverse is out of reach where this engine is needed, so Z'M Z is replaced by a small matrix for each level:

1. Each record's precision is reduced for its fixed effects, and for the other random terms.
2. What is left is summed by level. Terms with the same levels, as pe has with animal, are absorbed exactly there.
   A record that measures an animal and its dam stays one record of both (`maternal.py`).
3. A level whose records share contemporary groups loses what those groups absorb of it, and so does a parent whose
   offspring share them.
4. The relationship spreads the information among relatives.

As in the equations, the effects are a = L^-1 u for S = L L', so their covariance is K (x) I.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg

from breedreml._estimation.covariances import left_inverse
from breedreml._estimation.family_records import FamilyRecords, MaternalRecords
from breedreml._estimation.mixed_model import MixedModel, RandomBlock
from breedreml._estimation.relationship import Relationship
from breedreml._estimation.reliabilities.contemporaries import Contemporaries, sandwich
from breedreml._estimation.reliabilities.level_information import (
    Effect,
    added_noise,
    effects_of,
    own_information,
    summed_by_level,
    widened,
)
from breedreml._estimation.reliabilities.maternal import maternal_records
from breedreml._linalg.products import compact, congruent, squared, transposed_times
from breedreml._linalg.stacks import inverted, pieces, product, storage_type
from breedreml._runtime.allocation import trim_heap
from breedreml._runtime.arrays import Array, Sparse
from breedreml._runtime.threads import in_parallel

LARGEST_SINGLE_PRECISION = 1e3  # of a record, in the standardized units


class _Term(NamedTuple):
    """A block, or several with the same levels side by side."""

    effects: list[Effect]
    effect_of: Array  # by component: an index into `effects`
    trait_of: Array  # by component: the index of its trait
    lower: Array  # L

    @classmethod
    def of(cls, block: RandomBlock, lower: Array, traits: int) -> "_Term":
        return cls(effects_of(block, lower, traits), block.effect_of, block.trait_of, lower)

    def joined(self, other: "_Term") -> "_Term":
        effects = widened(self.effects, 0, other.lower.shape[1]) + widened(other.effects, self.lower.shape[1], 0)
        effect_of = np.concatenate([self.effect_of, len(self.effects) + other.effect_of])
        trait_of = np.concatenate([self.trait_of, other.trait_of])
        return _Term(effects, effect_of, trait_of, scipy.linalg.block_diag(self.lower, other.lower))

    def by_component(self, weights: Callable[[Sparse, Array], Array]) -> Array:
        """Rows x components, from a function of an effect's design and traits that gives rows x those traits."""
        owners = [np.flatnonzero(self.effect_of == number) for number in range(len(self.effects))]
        found = [weights(effect.design, self.trait_of[own]) for effect, own in zip(self.effects, owners, strict=True)]
        return np.hstack(found).take(np.argsort(np.concatenate(owners)), axis=1)

    def parts(self) -> Array:
        """Components x width x width. Weighted by the diagonal of any D, they sum to L^-1 D L."""
        return np.einsum("ic,cj->cij", left_inverse(self.lower), self.lower)


def _renumbering(block: RandomBlock, other: RandomBlock) -> Sparse | None:
    """Other's levels x the block's, if each of the first goes with one of the second, as pe does with animal.

    A clone goes with all its members. Their effects act on it as their mean does, whose variance is smaller.
    """
    used: Sparse = sum(map(abs, other.effects))
    for effect in block.effects:
        together = compact(used.T @ abs(effect))
        if not together.nnz:
            continue
        lies_within, fills = np.diff(together.indptr).max() == 1, np.bincount(together.indices).max() == 1
        if fills and (lies_within or block.splits_clones):
            together.data[:] = 1
            return together
        if lies_within and other.splits_clones:
            shares = together.data / together.sum(axis=0)[together.indices]
            together.data[:] = np.sqrt(np.bincount(together.indices, shares**2))[together.indices]
            return together
    return None


def _absorb_others(model: MixedModel, roots: list[Array], index: int, precision: Array) -> tuple[Array, _Term | None]:
    """The records' precision less what the other blocks take, and the partners: those that share this one's levels.

    The partners are left to be absorbed level by level.
    """
    partners = None
    for k, other in enumerate(model.blocks):
        if k == index:
            continue
        renumbering = _renumbering(model.blocks[index], other)
        if renumbering is None:
            effects = effects_of(other, roots[k], model.traits)
            errors = inverted(summed_by_level(effects, effects, precision) + np.eye(roots[k].shape[1]))
            precision = precision - sandwich(precision, added_noise(effects, errors))
            continue
        designs = tuple(compact(design @ renumbering) for design in other.effects)
        partner = _Term.of(replace(other, effects=designs), roots[k], model.traits)
        partners = partner if partners is None else partners.joined(partner)
    return precision, partners


def _scales(kept: Array, before: Array) -> Array:
    """What scales each effect so that its weight falls from `before` to `kept`. All are levels x components."""
    return np.sqrt(np.divide(kept, before, out=np.ones(kept.shape), where=kept < before))


def _shrink(information: Array, parts: Array, row_scales: Array, column_scales: Array) -> None:
    """In place: the information between two sets of effects, if records show only these scales of their components."""

    def shrink(levels: slice) -> None:
        half = product(information[levels].astype(np.float64), np.tensordot(column_scales[levels], parts, axes=1))
        information[levels] = product(np.tensordot(row_scales[levels], parts, axes=1), half, is_transposed=True)

    in_parallel(shrink, pieces(information))


def _own_scales(term: _Term, groups: Contemporaries, kept: Array) -> Array | None:
    """Levels x components: the part of a level's effect that its own records show, or None if none has several.

    `kept` is the weight that each keeps.
    """
    if all(np.bincount(effect.design.indices).max(initial=0) <= 1 for effect in term.effects):
        return None
    return _scales(kept, term.by_component(groups.kept_by_records))


@dataclass
class _Records:
    """What the records tell of one block, in the two forms that a relationship may ask for."""

    term: _Term
    partners: _Term | None
    groups: Contemporaries
    precision: Array  # by record, with all but the block and its partners absorbed
    dtype: type  # of the stacks by level

    @cached_property
    def _kept(self) -> Array:
        return self.term.by_component(self.groups.kept_by_levels)

    @cached_property
    def information(self) -> Array:
        term = self.term
        partners = self.partners.effects if self.partners else []
        information = own_information(term.effects, partners, self.precision, self.dtype)
        if (scales := _own_scales(term, self.groups, self._kept)) is not None:
            _shrink(information, term.parts(), scales, scales)
        trim_heap()
        return information

    def _maternal(self, parentage: Sparse) -> MaternalRecords | None:
        """By animal, for the block joined with its partners."""
        term = self.term.joined(self.partners) if self.partners else self.term
        found = maternal_records(term.effects, self.precision, parentage, self.dtype)
        if found is None:
            return None
        kept = self._kept
        if self.partners:
            kept = np.hstack([kept, self.partners.by_component(self.groups.kept_by_levels)])
        animals = slice(-parentage.shape[1], None)
        records = MaternalRecords(*(values[animals] for values in found))
        if (scales := _own_scales(term, self.groups, kept)) is not None:
            own, of_dams = scales[animals], scales[animals][records.dams]
            _shrink(records.own, term.parts(), own, own)
            _shrink(records.link, term.parts(), own, of_dams)
            _shrink(records.of_dam, term.parts(), of_dams, of_dams)
        return records

    def _by_family(self, parentage: Sparse) -> FamilyRecords:
        parentage = compact(parentage)
        together = self.term.by_component(lambda design, traits: self.groups.kept_by_levels(design @ parentage, traits))
        shown = _scales(together, transposed_times(squared(parentage), self._kept))
        del together
        trim_heap()
        maternal = self._maternal(parentage)
        trim_heap()
        return FamilyRecords(shown, self.term.parts(), maternal)

    def errors(self, relationship: Relationship) -> Array:
        return relationship.errors_within_groups(lambda: self.information, self._by_family)


def _storage_type(block: RandomBlock, precision: Array) -> type:
    """Single precision needs information that does not swamp the prior, and would not serve the genomic steps."""
    relationship = block.relationship
    is_genomic = relationship.dense_size or relationship.genotypes or relationship.approximation
    if is_genomic or precision.max() > LARGEST_SINGLE_PRECISION:
        return np.float64
    return storage_type(relationship.size, block.rank)


def approximate_errors(
    model: MixedModel,
    roots: list[Array],
    residuals: list[Array],
    spanned: Array,
    index: int,
    precision: Array | None = None,
) -> Array:
    """Levels x components x components, for the block `index`. Many levels may have them in single precision.

    `spanned` is a mask of columns x traits: the fitted fixed columns, and those that are combinations of them.
    `precision` is R^-1 by record, if each has its own.
    """
    block = model.blocks[index]
    term = _Term.of(block, roots[index], model.traits)
    if precision is None:
        precision = model.patterns.inverses(residuals)[model.patterns.of_record]
        precision *= model.weights[:, None, None]
    groups = Contemporaries(model, np.einsum("rtt->tr", precision).copy(), spanned)
    precision = groups.record_precision(precision)
    precision, partners = _absorb_others(model, roots, index, precision)
    trim_heap()
    errors = _Records(term, partners, groups, precision, _storage_type(block, precision)).errors(block.relationship)
    return congruent(term.lower, errors, may_overwrite=True)
