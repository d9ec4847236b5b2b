"""Unweighted and weighted analyses of means (Searle 1971, section 15), and Koch's symmetric sums (section 16)."""

import numpy as np

from breedreml._estimation.henderson import (
    analysis_of_variance,
    classifications,
    combined,
    indicators,
    is_within,
    require_mean_only,
)
from breedreml._estimation.mixed_model import MixedModel
from breedreml._estimation.quadratic_forms import Algebra, Form, MomentFit, Source
from breedreml._runtime.arrays import Array
from breedreml._runtime.errors import InputError


def _require_filled(classes: list[Array], records: int) -> None:
    """With the cell means as data, the design must be balanced."""
    uneven = any(np.ptp(np.bincount(own)) for own in classes)
    for k, first in enumerate(classes):
        for second in classes[:k]:
            shared = max([1, *(own.max() + 1 for own in classes if is_within(first, own) and is_within(second, own))])
            cells = combined([first, second], records).max() + 1
            uneven |= cells * shared != (first.max() + 1) * (second.max() + 1)
    if uneven:
        raise InputError(
            "it needs an observation in every cell of the classification, and equal numbers of nested classes"
        )


def analysis_of_means(
    model: MixedModel, response: Array, names: list[str], fixed: dict[str, Array], weighted: bool
) -> MomentFit:
    """`fixed` gives each record's class in each fixed factor."""
    if np.ptp(model.weights) > 0:
        raise InputError("it takes no weights")
    classes = [*fixed.values(), *classifications(model)]
    cells = combined(classes, model.records)
    first = np.unique(cells, return_index=True)[1]
    sizes = np.bincount(cells)
    classes = [own[first] for own in classes]
    _require_filled(classes, len(sizes))
    algebra = Algebra(model, response, indicators(cells))

    def of_means(matrix: Array) -> Form:
        return algebra.on(algebra.extra, matrix / np.outer(sizes, sizes))

    def between(own: Array) -> Form:
        return of_means((own[:, None] == own) / np.bincount(own)[own])

    mean = between(0 * sizes)
    sources = analysis_of_variance([*fixed, *names], classes, list(map(between, classes)), mean)
    within = algebra.unit - algebra.projection(algebra.extra)
    degrees = model.records - len(sizes)
    if not degrees:  # with one observation a cell, the error is what the terms leave
        within = algebra.unit - sum((source.form for source in sources), mean)
        degrees = model.records - 1 - int(sum(source.degrees for source in sources))
    for k, own in enumerate(classes):
        is_main = not any(is_within(own, other) for other in classes if other is not own)
        if weighted and is_main:  # Yates's weights: the inverse variances of the marginal means
            averaging = indicators(own).toarray() / np.bincount(own)
            weights = 1 / (averaging**2 / sizes[:, None]).sum(axis=0)
            centred = np.diag(weights) - np.outer(weights, weights) / weights.sum()
            sources[k] = Source(sources[k].name, of_means(averaging @ centred @ averaging.T), sources[k].degrees)
    sources[: len(fixed)] = [
        Source(source.name, source.form, source.degrees, is_used=False) for source in sources[: len(fixed)]
    ]
    return algebra.solve([*sources, Source("residual", within, degrees)])


def symmetric_sums(model: MixedModel, response: Array, names: list[str]) -> MomentFit:
    """Koch's (1968) sums of squared differences, over the pairs of records that share the same terms.

    Differences make the estimates independent of the mean.
    """
    require_mean_only(model, "use henderson3")
    if np.ptp(model.weights) > 0:
        raise InputError("it takes no weights")
    classes, records = classifications(model), model.records
    cells = combined(classes, records)
    first = np.unique(cells, return_index=True)[1]
    sizes = np.bincount(cells)
    shared = np.array([own[first][:, None] == own[first] for own in classes]).reshape(
        len(classes), len(sizes), len(sizes)
    )
    # A pair's squared difference has expectation 2 (residual + the variances of the terms that it does not share).
    patterns = [
        np.zeros(len(classes), np.bool_),
        *(np.array([is_within(own, other) for other in classes]) for own in classes),
    ]
    algebra = Algebra(model, response, indicators(cells))
    sources = []
    for name, pattern in zip(["no term", *names], patterns, strict=True):
        pairs = (shared == pattern[:, None, None]).all(axis=0)
        partners = pairs @ sizes
        count = (sizes @ partners - sizes @ pairs.diagonal()) / 2
        form = algebra.by_record(partners[cells]) - algebra.on(algebra.extra, pairs * 1.0)
        sources.append(Source(f"pairs that share {name}", form, count))
    return algebra.solve(sources)
