"""Approximate prediction error covariances, for the iterative engine.

Each record's precision is first reduced for the effects that must be estimated from it: the fixed
effects and the other random terms. What is left is summed by level, and the relationship then shares
it among relatives.
"""

import numpy as np

from breedreml._estimation.mixed_model import MixedModel, RandomBlock
from breedreml._linalg.products import compact, congruent, invert_each, times, transform
from breedreml._runtime.arrays import Array, Sparse


def _sandwich(matrices: Array, middle: Array) -> Array:
    index = np.arange(len(matrices))
    return transform(matrices, transform(middle, matrices, index), index)


def _loadings(block: RandomBlock, lower: Array, traits: int) -> list[Array]:
    return [block.selector(effect, traits) @ lower for effect in range(len(block.effects))]


def _by_level(left: list[tuple[Sparse, Array]], right: list[tuple[Sparse, Array]], precision: Array) -> Array:
    """For each level, the sum over its records of Z_left' precision Z_right. The lists hold (design, loading)."""
    total = np.zeros((left[0][0].shape[1], left[0][1].shape[1], right[0][1].shape[1]))
    for design, loading in left:
        for other, other_loading in right:
            summed = times(compact(design.multiply(other).T), precision)
            transform(loading.T, transform(other_loading.T, summed).transpose(0, 2, 1), out=total, add=True)
    return total


def _without_fixed(model: MixedModel, precision: Array) -> Array:
    """Each record's share of its groups' information goes into estimating those groups."""
    squares = compact(model.fixed.multiply(model.fixed))
    both = model.fitted[:, :, None] & model.fitted[:, None, :]
    totals = times(compact(squares.T), precision) * both + np.eye(model.traits) * ~model.fitted[:, :, None]
    lost = _sandwich(precision, times(squares, invert_each(totals) * both))
    # Crossed factors overlap, so in a small group their shares can add up to more than there is.
    share = np.einsum("rii->ri", lost) / np.maximum(np.einsum("rii->ri", precision), 1e-300)
    return (precision - lost) * (share.max(axis=1) < 1)[:, None, None]


def _renumbering(block: RandomBlock, other: RandomBlock) -> Sparse | None:
    """Other's levels x the block's, if each of the first goes with one of the second, as pe does with animal."""
    used: Sparse = sum(map(abs, other.effects))
    for effect in block.effects:
        together = compact(used.T @ abs(effect))
        if together.nnz and np.diff(together.indptr).max() == 1 and np.bincount(together.indices).max() == 1:
            together.data[:] = 1
            return together
    return None


def _noise(terms: list[tuple[Sparse, Array]], errors: Array) -> Array:
    """For each record, the covariance that the errors of some effects' levels add to it."""
    parts = (
        times(compact(design.multiply(other)), transform(loading, transform(other_loading, errors).transpose(0, 2, 1)))
        for design, loading in terms
        for other, other_loading in terms
    )
    return np.asarray(sum(parts))


def _by_source(terms: list[tuple[Sparse, Array]]) -> list[list[tuple[Sparse, Array]]]:
    """Sets of effects that give most records the same level: a curve's coefficients, but not direct and maternal."""
    sources: list[list[tuple[Sparse, Array]]] = []
    for design, loading in terms:
        same = (
            source for source in sources if 2 * source[0][0].multiply(design).nnz > min(source[0][0].nnz, design.nnz)
        )
        if (source := next(same, None)) is None:
            sources.append(source := [])
        source.append((design, loading))
    return sources


def approximate_errors(model: MixedModel, roots: list[Array], residuals: list[Array], index: int) -> Array:
    block, lower = model.blocks[index], roots[index]
    precision = model.patterns.inverses(residuals)[model.patterns.of_record] * model.weights[:, None, None]
    precision = _without_fixed(model, precision)
    partners = []
    width = 0
    for k, other in enumerate(model.blocks):
        terms = list(zip(other.effects, _loadings(other, roots[k], model.traits), strict=True))
        if k == index:
            sources = _by_source(terms)
        elif (renumbering := _renumbering(block, other)) is not None:
            partners += [(compact(design @ renumbering), loading, width) for design, loading in terms]
            width += other.width
        else:
            errors = invert_each(_by_level(terms, terms, precision) + np.eye(other.width))
            precision = precision - _sandwich(precision, _noise(terms, errors))
    joint = [
        (design, np.pad(loading, ((0, 0), (low, width - low - loading.shape[1])))) for design, loading, low in partners
    ]
    information = np.zeros((block.relationship.size, block.width, block.width))
    for own in sources:
        left = precision
        if rivals := [source for source in sources if source is not own]:
            unknown = np.broadcast_to(np.eye(block.width), information.shape)
            left = np.linalg.solve(
                np.eye(model.traits) + precision @ sum(_noise(source, unknown) for source in rivals), precision
            )
        information += _by_level(own, own, left)
        if joint:
            link = _by_level(own, joint, left)
            information -= link @ invert_each(_by_level(joint, joint, left) + np.eye(width)) @ link.transpose(0, 2, 1)
    return congruent(lower, block.relationship.approximate_errors(information))
