"""Find the parameters that the data cannot estimate, and say so in plain words."""

import numpy as np

from breedreml._estimation.covariances import ParameterSpace
from breedreml._estimation.engines.base import Engine
from breedreml._estimation.likelihood import Likelihood
from breedreml._estimation.starting_values import made_definite
from breedreml._runtime.arrays import Array
from breedreml._runtime.errors import InputError, some
from breedreml._runtime.log import log

TOLERANCE, SAMPLED_TOLERANCE = 1e-9, 1e-6


def _dependency(information: Array, scale: Array, order: list[int], tolerance: float) -> list[int]:
    """The first parameter in `order` that those before it account for, and then those; or nothing."""
    if len(uninformed := np.flatnonzero(information.diagonal()[order] < tolerance**2 * scale[order])):
        return [order[uninformed[0]]]
    unit = information.diagonal() ** -0.5
    original = (information * np.outer(unit, unit))[np.ix_(order, order)]
    left = original.copy()
    for index in range(len(order)):
        if left[index, index] < tolerance:
            shares = np.abs(np.linalg.solve(original[:index, :index], original[:index, index]))
            return [order[index], *(order[other] for other in np.flatnonzero(shares > 1e-3 * shares.max()))]
        left[index + 1 :, index + 1 :] -= np.outer(
            left[index + 1 :, index], left[index, index + 1 :] / left[index, index]
        )
    return []


def _priority(space: ParameterSpace) -> list[int]:
    """Variances before covariances; the residual, then genetic terms, then the others as listed."""

    def rank(parameter: int) -> tuple[bool, ...]:
        k, row, column = space.parameters[parameter]
        return row != column, not space.covariances[k].is_residual, not space.covariances[k].is_genetic

    return sorted(range(space.size), key=rank)


def _expected_information(likelihood: Likelihood) -> Array:
    """The average information over random responses. It is singular only if the design makes it so."""
    engine, rng = likelihood.engine, np.random.default_rng(0)
    draws = 2 * max(len(covariance.free) for covariance in likelihood.space.covariances)
    shape = (*engine.model.response.shape, 1)
    total = sum(likelihood.average_information(engine.solve(rng.standard_normal(shape))) for _ in range(draws))
    return np.asarray(total) / draws


def _explain(space: ParameterSpace, parameter: int, others: list[int]) -> None:
    _, row, column = space.parameters[parameter]
    subject = space.describe(parameter)
    if not others:
        cause = "the two are never observed together or on relatives"
        if row == column:
            cause = "it has no records, or the fixed effects already account for its levels"
        log.warning(f"No data inform {subject}: {cause}. It is held at zero.")
        return
    rivals = some([space.describe(other) for other in others])
    problem = f"The data cannot identify {subject}: it is confounded with {rivals}"
    covariances = [space.covariances[space.parameters[other][0]] for other in (parameter, *others)]
    if row == column and (covariances[0].is_residual or any(covariance.is_genetic for covariance in covariances)):
        raise InputError(
            f"{problem}, so any split between them fits equally well. This happens when the recorded animals "
            "are unrelated, when two terms are the same, or when there are too few records. "
            "Check the pedigree, remove a term, or hold one variance at a known value."
        )
    hint = ", as when each level has one record" if row == column and covariances[-1].is_residual else ""
    log.warning(
        f"{problem}{hint}. It is held at zero, so the other's estimate includes it. Consider removing the term."
    )


def _levels(space: ParameterSpace) -> Array:
    return np.array([space.covariances[k].levels for k, _, _ in space.parameters])


def _tolerance(engine: Engine) -> float:
    return TOLERANCE if engine.exact else SAMPLED_TOLERANCE


def is_in_doubt(engine: Engine, space: ParameterSpace, information: Array) -> bool:
    """Whether the average information is singular, which the data alone may make it."""
    return bool(_dependency(information, _levels(space), _priority(space), _tolerance(engine)))


def identifiable(engine: Engine, space: ParameterSpace) -> ParameterSpace:
    """The space with what cannot be estimated held at zero. The engine must stand at its start."""
    scale, tolerance = _levels(space), _tolerance(engine)
    expected = _expected_information(Likelihood(engine, space))
    first = space
    while space.size:
        kept = [first.parameters.index(parameter) for parameter in space.parameters]
        found = _dependency(expected[np.ix_(kept, kept)], scale[kept], _priority(space), tolerance)
        if not found:
            break
        _explain(space, found[0], found[1:])
        k, row, column = space.parameters[found[0]]
        covariances = list(space.covariances)
        covariances[k] = made_definite(covariances[k].held_at_zero(row, column))
        space = ParameterSpace(tuple(covariances))
    return space
