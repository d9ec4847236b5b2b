"""A model with fixed groups, written with the groups as levels of the pedigree (Quaas and Pollak 1981).

    y = X b + Z Q g + Z u + e        becomes        y = X b + Z u* + e,    u* = u + Q g

The groups leave X, and join their block as levels with a flat prior. The equations stay as sparse as without groups.

A group that the design leaves out for every component is no level. One that it leaves out for only some is held at zero
in those, by a made-up record of zero on the group itself. Nothing else bears on that direction, so the record is fitted
exactly, and adds nothing to the likelihood or to its derivatives. Its error does reach the fixed effects' covariances.

The engines' unknowns are a = L^-1 u*, so a group's coefficients are M L a, with M from `FixedGroups.mixing`. A flat
prior on a is not one on the coefficients, so each group adds 2 log|M L| to log|C|, and S^-1 to the traces. Both are
taken off.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from breedreml._estimation.engines.base import Solution
from breedreml._estimation.fixed_groups import FixedGroups, Shares
from breedreml._estimation.mixed_model import MixedModel, RandomBlock
from breedreml._estimation.relationship import Relationship
from breedreml._linalg.products import compact
from breedreml._runtime.arrays import Array, Sparse
from breedreml._runtime.frozen import frozen


@frozen
class BlockGroups:
    """The groups that are levels of one block."""

    relationship: Relationship  # with them
    shares: Shares
    kept: Array  # their indices among all the block's groups
    columns: Array  # groups x components: indices of fixed columns
    traits: Array  # by component: the index of its trait
    is_fitted: Array  # a mask, groups x components
    to_coefficients: Array  # M: components x components

    @property
    def count(self) -> int:
        return len(self.kept)

    def part(self, effects: Array) -> Array:
        """Q g, along the first axis."""
        return self.shares.times(effects.reshape(self.count, -1)).reshape(-1, *effects.shape[1:])

    def deviations(self, values: Array) -> Array:
        """u from (g, u*), along the first axis."""
        return values[self.count :] - self.part(values[: self.count])


def _block_groups(model: MixedModel, groups: FixedGroups) -> BlockGroups | None:
    """None if no group is fitted."""
    block = model.blocks[groups.block]
    columns = groups.columns[block.effect_of].T
    is_fitted = model.fitted[columns, block.trait_of]
    kept = np.flatnonzero(is_fitted.any(axis=1))
    if not len(kept):
        return None
    relationship, shares = groups.as_levels(block.relationship, kept)
    is_same_trait = block.trait_of[:, None] == block.trait_of
    mixing = np.where(is_same_trait, groups.mixing[np.ix_(block.effect_of, block.effect_of)], 0.0)
    return BlockGroups(relationship, shares, kept, columns[kept], block.trait_of, is_fitted[kept], mixing)


def _padded(design: Sparse, records: int, first_columns: int = 0) -> Sparse:
    """With empty rows below, up to this many records, and empty columns in front."""
    starts = np.pad(design.indptr, (0, records - design.shape[0]), mode="edge")
    indices = design.indices + first_columns if first_columns else design.indices
    return compact(sp.csr_array((design.data, indices, starts), shape=(records, design.shape[1] + first_columns)))


def _with_levels(block: RandomBlock, groups: BlockGroups, first_made_up: int, records: int) -> RandomBlock:
    """The block with its groups. Its made-up records begin at the index `first_made_up`, among `records` in all."""
    held, component = np.nonzero(~groups.is_fitted)
    effects = []
    for number, design in enumerate(block.effects):
        padded = _padded(design, records, groups.count)
        if len(held):
            values = groups.to_coefficients[component] @ (block.effect_of == number)
            places = first_made_up + np.arange(len(held)), held
            padded = compact(padded + sp.csr_array((values, places), shape=padded.shape))
        effects.append(padded)
    return replace(block, relationship=groups.relationship, effects=tuple(effects))


class QuaasPollak:
    """`original` has groups whose covariates are not stored, and `model` is the same with them as levels."""

    def __init__(self, original: MixedModel) -> None:
        self.original = original
        self.groups: dict[int, BlockGroups] = {}  # by the index of the block
        fitted = original.fitted.copy()
        for each in original.groups:
            fitted[each.columns] = False
            if found := _block_groups(original, each):
                self.groups[each.block] = found
        self.model = self._transformed(fitted)

    def _transformed(self, fitted: Array) -> MixedModel:
        original = self.original
        held_traits = {k: groups.traits[np.nonzero(~groups.is_fitted)[1]] for k, groups in self.groups.items()}
        added = sum(map(len, held_traits.values()))
        records = original.records + added
        blocks, observed = [], [original.observed]
        for k, block in enumerate(original.blocks):
            if k in self.groups:
                blocks.append(_with_levels(block, self.groups[k], sum(map(len, observed)), records))
                observed.append(held_traits[k][:, None] == np.arange(original.traits))
            else:
                blocks.append(replace(block, effects=tuple(_padded(design, records) for design in block.effects)))
        return replace(
            original,
            response=np.pad(original.response, ((0, added), (0, 0))),
            observed=np.concatenate(observed),
            weights=np.pad(original.weights, (0, added), constant_values=1.0),
            residual_class=np.pad(original.residual_class, (0, added)),
            fixed=_padded(original.fixed, records),
            fitted=fitted,
            blocks=tuple(blocks),
            groups=(),
        )

    def excess_deviance(self, roots: list[Array]) -> float:
        """How far the deviance of `model` is above that of the original."""
        excess = 0.0
        for k, groups in self.groups.items():
            excess += 2 * groups.count * np.linalg.slogdet(groups.to_coefficients @ roots[k]).logabsdet
        return excess

    def without_excess(self, traces: list[Array], roots: list[Array]) -> list[Array]:
        """The original's traces, from those that a factor of the equations of `model` gives."""
        traces = list(traces)
        for k, groups in self.groups.items():
            back = np.linalg.inv(roots[k])
            traces[k] = traces[k] - groups.count * back.T @ back
        return traces

    def solution(self, solution: Solution, roots: list[Array], records: int) -> Solution:
        """The original's solution, for the first `records` records."""
        fixed, scores = solution.fixed.copy(), list(solution.scores)
        for k, groups in self.groups.items():
            coefficients = groups.to_coefficients @ roots[k] @ roots[k].T @ scores[k][: groups.count]
            fixed[groups.columns, groups.traits] = coefficients * groups.is_fitted[:, :, None]
            scores[k] = groups.deviations(scores[k])
        return Solution(solution.projected[:records], fixed, scores)
