"""The parameter space and its starting point, from the user's values and the data."""

import numpy as np

from breedreml._config.consistency import LIKELIHOOD_METHODS
from breedreml._estimation import starting_values
from breedreml._estimation.covariances import Covariance, ParameterSpace, floored
from breedreml._model.given_variances import Given
from breedreml._runtime.arrays import Array
from breedreml._runtime.log import log


def trait_correlations(response: Array, observed: Array, traits: list[str]) -> Array:
    squares = (response**2).T @ observed
    correlations = response.T @ response / np.sqrt(np.maximum(squares * squares.T, 1e-300))
    together = observed.T.astype(float) @ observed
    if len(copies := np.argwhere(np.tril((np.abs(correlations) > 1 - 1e-10) & (together > 20), -1))):
        log.warning(
            f"The traits '{traits[copies[0, 1]]}' and '{traits[copies[0, 0]]}' are copies of each other, "
            "but for scale and fixed effects."
        )
    correlations *= together / (together + 5)  # a few shared records say little
    np.fill_diagonal(correlations, 1)
    return floored(correlations, 0.02)


def _covariance(given: Given, transform: Array, automatic: Array, levels: int, kind: str) -> Covariance:
    """The standardized matrix: what the user gave, completed by the automatic starting values."""
    typed = ~np.isnan(given.values)
    user = transform @ automatic @ transform.T
    ratio = np.sqrt(
        np.where(typed.diagonal(), np.maximum(np.nan_to_num(given.values.diagonal()), 0) / user.diagonal(), 1)
    )
    back = np.linalg.inv(transform)
    values = back @ np.where(typed, given.values, user * np.outer(ratio, ratio)) @ back.T
    several = len({trait for _, trait in given.rows}) > 1
    labels = tuple(f"'{effect}'" + f" for {trait}" * several for effect, trait in given.rows)
    is_genetic = kind not in ("residual", "identity")
    # Whitening mixes a curve's coefficients, but it is done only where they are all known or all free.
    return Covariance(given.name, labels, (values + values.T) / 2, ~given.held, levels, kind == "residual", is_genetic)


def parameter_space(given: list[Given], settings: list[tuple[Array, Array, int, str]], method: str) -> ParameterSpace:
    covariances = [_covariance(each, *setting) for each, setting in zip(given, settings, strict=True)]
    for c in covariances:
        if c.is_residual and not c.free.any() and np.linalg.eigvalsh(c.values)[0] < c.floor:
            log.warning(
                f"The matrix given for '{c.name}' is singular, or nearly. "
                f"Its least eigenvalue is raised to {c.floor:g} of the variance."
            )
    if method not in (*LIKELIHOOD_METHODS, "iterated-minque"):
        return ParameterSpace(tuple(covariances))
    if any(starting_values.is_wild(c) and not each.is_earlier for c, each in zip(covariances, given, strict=True)):
        log.warning("The starting values are far from the data's own variances, so automatic ones are used instead.")
        covariances = [_covariance(each.held_only(), *setting) for each, setting in zip(given, settings, strict=True)]
    return ParameterSpace(tuple(map(starting_values.made_definite, covariances)))
