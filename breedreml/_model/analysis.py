"""Assemble the standardized numerical model, with what is needed to report it in the user's terms."""

from dataclasses import dataclass

import numpy as np

from breedreml._config.consistency import LIKELIHOOD_METHODS
from breedreml._config.limits import MAX_PARAMETERS, MAX_RESIDUAL_CLASSES
from breedreml._config.schema import Parameters
from breedreml._estimation import starting_values
from breedreml._estimation.covariances import Covariance, ParameterSpace, floored
from breedreml._estimation.mixed_model import MixedModel
from breedreml._model.columns import Factor
from breedreml._model.fixed_design import FixedDesign, fixed_design
from breedreml._model.given_variances import Given, given_for_residuals, given_for_term
from breedreml._model.inputs import Inputs
from breedreml._model.levels import LevelSets
from breedreml._model.random_design import RandomDesign, random_design
from breedreml._model.records import Records
from breedreml._runtime.arrays import Array
from breedreml._runtime.errors import InputError, Problems, count
from breedreml._runtime.log import log

SMALL_CLASS = 10  # observations


@dataclass(frozen=True)
class Analysis:
    sets: LevelSets
    records: Records
    model: MixedModel
    fixed: FixedDesign
    random: list[RandomDesign]
    classes: Factor  # of the residual
    scales: Array  # by trait: the response was divided by these
    given: list[Given]  # by covariance matrix
    transforms: list[Array]  # by covariance matrix: the user's is T S T'
    space: ParameterSpace

    @property
    def inputs(self) -> Inputs:
        return self.sets.inputs

    @property
    def parameters(self) -> Parameters:
        return self.sets.inputs.parameters

    @property
    def traits(self) -> list[str]:
        return self.parameters.model.traits

    def in_user_units(self, matrices: list[Array]) -> list[Array]:
        """Also for stacks of matrices."""
        return [transform @ matrix @ transform.T for transform, matrix in zip(self.transforms, matrices, strict=True)]

    def loglik_shift(self, restricted: bool) -> float:
        """What the traits' and covariates' own units add to the standardized log-likelihood."""
        degrees = self.model.observed.sum(axis=0) - restricted * self.model.fitted.sum(axis=0)
        covariates = np.log(np.abs(self.fixed.back.diagonal()[np.nonzero(self.model.fitted)[0]])).sum()
        return float(restricted * covariates - degrees @ np.log(self.scales))


def _scales(errors: Array, response: Array, records: Records, fixed: FixedDesign, traits: list[str]) -> Array:
    """The traits' standard deviations about the fixed effects."""
    degrees = records.observed.sum(axis=0) - fixed.fitted.sum(axis=0)
    scales = np.sqrt((errors**2).sum(axis=0) / np.maximum(degrees, 1))
    for trait, left, scale, size in zip(traits, degrees, scales, np.abs(response).max(axis=0), strict=True):
        if left < 1:
            raise InputError(
                f"{records.name}: the fixed effects of '{trait}' take up all its observations, "
                "so no variance can be estimated. Is a covariate or an ID listed as a factor?"
            )
        if scale <= max(1e-12 * size, 1e-100):
            raise InputError(
                f"{records.name}: '{trait}' does not vary once the fixed effects are fitted, "
                "so no variance can be estimated."
            )
    return scales


def _correlations(response: Array, observed: Array, traits: list[str]) -> Array:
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


def _parameter_space(given: list[Given], settings: list[tuple[Array, Array, int, str]], method: str) -> ParameterSpace:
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


def _known_scales(given: list[Given], traits: list[str]) -> tuple[Array, Array]:
    """The traits' and the residual classes' scales. For known variances the data's spread is beside the point."""
    variances = np.array([each.values.diagonal() for each in given])
    least = np.where(variances > 0, variances, np.inf).min(axis=0)
    if np.isinf(least).any():
        raise InputError(
            f"The residual variance of '{traits[least.argmax()]}' is 0, which the equations cannot take. "
            "Give a small positive value."
        )
    return np.sqrt(least), np.exp(np.log(np.maximum(variances / least, 1)).mean(axis=1))


def _class_variances(errors: Array, observed: Array, classes: Factor) -> Array:
    """Each residual class's mean square. A small class says too little, and takes the overall one."""
    counts, squares = (np.bincount(classes.codes, values.sum(axis=1)) for values in (observed, errors**2))
    variances = np.where((counts >= SMALL_CLASS) & (squares > 1e-12 * counts), squares / counts, 1.0)
    return variances if len(variances) > 1 else np.ones(1)


def build_analysis(sets: LevelSets, records: Records) -> Analysis:
    inputs, spec, problems = sets.inputs, sets.model, Problems()
    method = inputs.parameters.estimation.method
    random = [random_design(name, sets, records) for name, term in spec.random.items() if not term.with_]
    classes = Factor.crossed([records.labels[spec.residual.by]] if spec.residual.by else [], len(records))
    if len(classes.labels) > MAX_RESIDUAL_CLASSES:
        raise InputError(
            f"'{spec.residual.by}' gives {len(classes.labels):,} residual classes, "
            f"and the limit is {MAX_RESIDUAL_CLASSES:,}."
        )
    given = []
    for design in random:
        with problems.collect():
            rows = [(effect.name, spec.traits[trait]) for effect, trait in design.components]
            given.append(given_for_term(design.name, rows, [effect.term for effect, _ in design.components], inputs))
    with problems.collect():
        given += given_for_residuals(classes.labels.to_list(), inputs)
    problems.raise_if_any()

    weights = records.numbers[spec.weights] if spec.weights else np.ones(len(records))
    typical_weight = float(np.exp(np.log(weights).mean()))
    weights = weights / typical_weight
    response = np.where(records.observed, np.column_stack([records.numbers[trait] for trait in spec.traits]), 0)
    fixed = fixed_design(spec, records, random, response, weights)
    errors = (response - fixed.matrix @ fixed.least_squares) * records.observed
    if method == "blup":
        scales, by_class = _known_scales(given[len(random) :], spec.traits)
        scales /= np.sqrt(typical_weight)
    else:
        scales = _scales(errors * np.sqrt(weights)[:, None], response, records, fixed, spec.traits)
        by_class = _class_variances(errors * np.sqrt(weights)[:, None] / scales, records.observed, classes)
    weights = weights / by_class[classes.codes]  # so that every class's standardized residual variance is near 1
    model = MixedModel(
        errors / scales,
        records.observed,
        weights,
        classes.codes,
        fixed.matrix,
        fixed.fitted,
        tuple(design.block for design in random),
    )

    transforms = [design.transform * scales[design.block.trait_of] for design in random]
    transforms += [np.diag(scales) * np.sqrt(typical_weight * own) for own in by_class]
    automatic = starting_values.automatic(model, _correlations(model.response, model.observed, spec.traits))
    sizes = [*(design.levels.relationship.size for design in random), *map(int, model.class_sizes)]
    kinds = [design.levels.kind for design in random] + ["residual"] * len(classes.labels)
    space = _parameter_space(given, list(zip(transforms, automatic, sizes, kinds, strict=True)), method)
    if space.size > MAX_PARAMETERS:
        raise InputError(
            f"The model has {space.size:,} (co)variances to estimate, and the limit is {MAX_PARAMETERS:,}."
        )
    log.info(
        f"Model: {count(model.observations, 'observation')}, {count(model.equations, 'equation')} "
        f"({model.fixed_rank:,} fixed), {count(space.size, '(co)variance')} to estimate"
    )
    return Analysis(sets, records, model, fixed, random, classes, scales, given, transforms, space)
