"""The parameter space and its starting point, from the user's values and the data."""

import numpy as np

from breedreml._config.consistency import LIKELIHOOD_METHODS
from breedreml._estimation.covariances import Covariance, ParameterSpace, floored
from breedreml._estimation.loadings import FactorStructure
from breedreml._estimation.loop import starting_values
from breedreml._model.variances.given_variances import Given
from breedreml._runtime.arrays import Array
from breedreml._runtime.frozen import frozen
from breedreml._runtime.log import log


@frozen
class MatrixSetting:
    """What the design says about one covariance matrix S."""

    transform: Array  # T: the user's matrix is T S T'
    automatic: Array  # the automatic starting values
    levels: int
    is_residual: bool
    is_genetic: bool
    basis: Array | None  # for nearly dependent traits


def trait_correlations(response: Array, observed: Array) -> Array:
    """For starting values: those of the records that each pair shares, shrunk and made clearly positive definite."""
    squares = (response**2).T @ observed
    correlations = response.T @ response / np.sqrt(np.maximum(squares * squares.T, 1e-300))
    together = observed.T.astype(float) @ observed
    correlations *= together / (together + 5)  # a few shared records say little
    np.fill_diagonal(correlations, 1)
    return floored(correlations, 0.02)


def _standardized(given: Given, setting: MatrixSetting) -> Array:
    """What the user gave, completed by the automatic starting values, in the search's units."""
    is_typed = ~np.isnan(given.values)
    automatic = setting.automatic
    transform = setting.transform
    if setting.basis is not None:
        # The combination that nearly vanishes is independent of the other traits, by its construction.
        is_replaced = np.any(~np.isclose(np.linalg.inv(setting.basis), np.eye(len(automatic))), axis=1)
        automatic = np.where(is_replaced[:, None] | is_replaced, np.diag(automatic.diagonal()), automatic)
        transform = transform @ setting.basis
        if not is_typed.any():
            return automatic
    user = transform @ automatic @ transform.T
    # Covariances that were not typed keep their automatic correlations.
    typed_variances = np.maximum(np.nan_to_num(given.values.diagonal()), 0)
    stretch = np.sqrt(np.where(is_typed.diagonal(), typed_variances / user.diagonal(), 1))
    completed = np.where(is_typed, given.values, user * np.outer(stretch, stretch))
    back = np.linalg.inv(transform)
    values = back @ completed @ back.T
    return (values + values.T) / 2


def _covariance(given: Given, setting: MatrixSetting) -> Covariance:
    has_several_traits = len({trait for _, trait in given.rows}) > 1
    labels = tuple(f"'{effect}' for {trait}" if has_several_traits else f"'{effect}'" for effect, trait in given.rows)
    # A change of basis mixes the elements, so it is made only where they are all known or all free.
    free = ~given.held
    values = _standardized(given, setting)
    is_at_full_rank = given.structure == FactorStructure(len(given.rows), has_specific=False)
    return Covariance(
        given.name,
        labels,
        values,
        free,
        setting.levels,
        setting.is_residual,
        setting.is_genetic,
        setting.basis,
        structure=None if is_at_full_rank else given.structure,
    )


def parameter_space(given: list[Given], settings: list[MatrixSetting], method: str, finest: float) -> ParameterSpace:
    """`finest` scales the floors, as in `MixedModel`."""
    covariances = [_covariance(each, setting) for each, setting in zip(given, settings, strict=True)]
    for covariance in covariances:
        is_known_residual = covariance.is_residual and not covariance.free.any()
        floor = covariance.floor * finest
        if is_known_residual and np.linalg.eigvalsh(covariance.values)[0] < floor:
            log.warning(
                f"The matrix given for '{covariance.name}' is singular, or nearly. "
                f"Its least eigenvalue is raised to {floor:.1g} of the variance."
            )
    if method not in (*LIKELIHOOD_METHODS, "iterated-minque"):
        return ParameterSpace(tuple(covariances))
    typed = [covariance for covariance, each in zip(covariances, given, strict=True) if not each.is_earlier]
    if any(map(starting_values.is_wild, typed)):
        log.warning("The starting values are far from the data's own variances, so automatic ones are used instead.")
        covariances = [_covariance(each.held_only(), setting) for each, setting in zip(given, settings, strict=True)]
    return ParameterSpace(tuple(map(starting_values.made_definite, covariances)))
