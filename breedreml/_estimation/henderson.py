"""Henderson's (1953) Methods 1, 2 and 3, after Searle (1971, sections 12 to 14)."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from breedreml._estimation.mixed_model import MixedModel
from breedreml._estimation.quadratic_forms import Algebra, Form, MomentFit, Source
from breedreml._runtime.arrays import Array, Sparse
from breedreml._runtime.errors import InputError


def classifications(model: MixedModel) -> list[Array]:
    """Each record's class in each random term."""
    designs = list(map(model.block_by_observation, model.blocks))
    if any((np.diff(design.indptr) != 1).any() or np.ptp(design.data) > 1e-12 for design in designs):
        raise InputError("it needs every record to have one level of each random term, without a regression")
    return [design.indices.astype(np.int64) for design in designs]


def combined(classes: list[Array], records: int) -> Array:
    """The cells of some classifications."""
    cells = np.zeros(records, np.int64)
    for own in classes:
        cells = np.unique(cells * (own.max() + 1) + own, return_inverse=True)[1]
    return cells


def indicators(cells: Array) -> Sparse:
    return sp.csr_array((np.ones(len(cells)), (np.arange(len(cells)), cells)))


def is_within(fine: Array, coarse: Array) -> bool:
    return bool(combined([fine, coarse], len(fine)).max() == fine.max())


def analysis_of_variance(names: list[str], classes: list[Array], uncorrected: list[Form], mean: Form) -> list[Source]:
    """Each term's sum of squares, less the mean's and those of the terms that it lies within."""
    sources: dict[int, Source] = {}
    for k in sorted(range(len(classes)), key=lambda k: classes[k].max()):
        coarser = [source for other, source in sources.items() if is_within(classes[k], classes[other])]
        form = uncorrected[k] - sum((source.form for source in coarser), mean)
        sources[k] = Source(names[k], form, classes[k].max() - sum(source.degrees for source in coarser))
    return [sources[k] for k in range(len(classes))]


def require_mean_only(model: MixedModel, instead: str) -> None:
    if model.fixed_rank != 1 or np.ptp(model.fixed_by_observation().toarray()) > 1e-12:
        raise InputError(f"it is biased unless the mean is the only fixed effect; {instead}")


def _method_1_sources(algebra: Algebra, model: MixedModel, names: list[str]) -> list[Source]:
    mean = algebra.projection(algebra.constant)
    sources = analysis_of_variance(names, classifications(model), list(map(algebra.projection, algebra.terms)), mean)
    rest = algebra.unit - sum((source.form for source in sources), mean)
    return [*sources, Source("residual", rest, model.records - 1 - sum(source.degrees for source in sources))]


def method_1(model: MixedModel, response: Array, names: list[str]) -> MomentFit:
    require_mean_only(model, "use henderson2 or henderson3")
    algebra = Algebra(model, response)
    return algebra.solve(_method_1_sources(algebra, model, names))


def method_2(model: MixedModel, response: Array, names: list[str]) -> MomentFit:
    """Method 1, on data adjusted by the fixed effects of a fit in which the random effects are fixed too."""
    algebra = Algebra(model, response)
    if len(algebra.independent(np.concatenate([algebra.fixed, algebra.constant]))) > model.fixed_rank:
        raise InputError("it needs an intercept")
    sources = _method_1_sources(algebra, model, names)
    random = algebra.independent(np.concatenate([algebra.constant, *algebra.terms]))
    # The fixed columns, with the random ones absorbed.
    link = algebra.gram[random][:, algebra.fixed].toarray()
    absorbed = algebra.inverse_gram(random) @ link
    own = algebra.gram[algebra.fixed][:, algebra.fixed].toarray()
    scale = own.diagonal() ** -0.5
    values, vectors = np.linalg.eigh((own - link.T @ absorbed) * np.outer(scale, scale))
    kept = values > 1e-9
    if kept.sum() < model.fixed_rank - 1:
        raise InputError("it allows no random term that is nested in a fixed one or interacts with it; use henderson3")
    directions = vectors[:, kept] * scale[:, None]
    inverse = (directions / values[kept]) @ directions.T
    inner = np.zeros((algebra.size, algebra.size))
    inner[np.ix_(algebra.fixed, algebra.fixed)] = -inverse
    inner[np.ix_(algebra.fixed, random)] = inverse @ absorbed.T
    adjust = Form(1.0, inner)
    sources = [replace(s, form=algebra.product(Form(1.0, inner.T), algebra.product(s.form, adjust))) for s in sources]
    sources[-1] = replace(sources[-1], degrees=sources[-1].degrees - kept.sum())
    return algebra.solve(sources)


def method_3(model: MixedModel, response: Array, names: list[str]) -> MomentFit:
    """Reductions in sums of squares from fitting constants: the fixed effects, and then each term as listed."""
    algebra = Algebra(model, response)
    before, sources = algebra.projection(algebra.fixed), []
    for k, name in enumerate([*names, "residual"]):
        after = (
            algebra.projection(np.concatenate([algebra.fixed, *algebra.terms[: k + 1]]))
            if k < len(names)
            else algebra.unit
        )
        sources.append(Source(name, after - before, round(algebra.trace(after - before))))
        before = after
    return algebra.solve(sources)
