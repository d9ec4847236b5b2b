"""Assemble the standardized numerical model, with what is needed to report it in the user's terms."""

from functools import cached_property

import numpy as np

from breedreml._config.consistency import LIKELIHOOD_METHODS
from breedreml._config.schema import Parameters
from breedreml._estimation.covariances import ParameterSpace
from breedreml._estimation.families.latent_model import LatentModel
from breedreml._estimation.loop import starting_values
from breedreml._estimation.mixed_model import MixedModel
from breedreml._model.animals.levels import LevelSets
from breedreml._model.data.columns import Factor
from breedreml._model.data.records import Records
from breedreml._model.design.fixed_design import FixedDesign, fixed_design
from breedreml._model.design.random_design import RandomDesign, random_design
from breedreml._model.families.latent import Families
from breedreml._model.inputs import Inputs
from breedreml._model.roles.role_evidence import Evidence
from breedreml._model.roles.term_roles import Meaning, Role, term_meanings
from breedreml._model.variances.dependent_traits import (
    DependentTrait,
    dependent_traits,
    diagonal_basis,
    finest_known,
    search_basis,
    to_scale,
    warn_of,
)
from breedreml._model.variances.given_variances import Given, given_for_residuals, given_for_term
from breedreml._model.variances.scales import class_variances, known_scales, trait_scales
from breedreml._model.variances.starting_space import MatrixSetting, parameter_space, trait_correlations
from breedreml._runtime.arrays import Array
from breedreml._runtime.errors import InputError, Problems, count
from breedreml._runtime.frozen import frozen
from breedreml._runtime.limits import MAX_PARAMETERS, MAX_RESIDUAL_CLASSES
from breedreml._runtime.log import log


@frozen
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
    families: Families
    latent: LatentModel | None  # None if every trait is Gaussian

    @property
    def inputs(self) -> Inputs:
        return self.sets.inputs

    @property
    def parameters(self) -> Parameters:
        return self.sets.inputs.parameters

    @property
    def traits(self) -> list[str]:
        return self.parameters.model.traits

    @cached_property
    def evidence(self) -> Evidence:
        return Evidence(self.sets, self.records)

    @cached_property
    def meanings(self) -> dict[str, Meaning]:
        return term_meanings(self.evidence)

    @property
    def roles(self) -> dict[str, Role]:
        return {term: meaning.role for term, meaning in self.meanings.items()}

    def in_user_units(self, matrices: list[Array]) -> list[Array]:
        """Also for stacks of matrices."""
        return [transform @ matrix @ transform.T for transform, matrix in zip(self.transforms, matrices, strict=True)]

    def loglik_shift(self, restricted: bool) -> float:
        """What the traits' and covariates' own units add to the standardized log-likelihood."""
        degrees = self.model.observed.sum(axis=0) - restricted * self.model.fitted.sum(axis=0)
        for trait in self.latent.traits if self.latent else ():
            degrees[trait.trait] -= len(trait.records)  # a probability has no units
        return float(restricted * self.fixed.log_scale - degrees @ np.log(self.scales))


def _residual_classes(by: str | None, records: Records) -> Factor:
    classes = Factor.crossed([records.labels[by]] if by else [], len(records))
    if len(classes.labels) > MAX_RESIDUAL_CLASSES:
        raise InputError(
            f"'{by}' gives {len(classes.labels):,} residual classes, and the limit is {MAX_RESIDUAL_CLASSES:,}."
        )
    return classes


def _given(inputs: Inputs, random: list[RandomDesign], classes: Factor) -> list[Given]:
    given, problems = [], Problems()
    for design in random:
        with problems.collect():
            rows = [(effect.name, inputs.parameters.model.traits[trait]) for effect, trait in design.components]
            given.append(given_for_term(design.name, rows, [effect.term for effect, _ in design.components], inputs))
    with problems.collect():
        given += given_for_residuals(classes.labels.to_list(), inputs)
    problems.raise_if_any()
    return given


def _settings(
    model: MixedModel,
    random: list[RandomDesign],
    given: list[Given],
    transforms: list[Array],
    dependents: list[DependentTrait],
    families: Families,
) -> list[MatrixSetting]:
    """One for each covariance matrix: the blocks', and then the residual classes'."""
    automatic = starting_values.automatic(model, trait_correlations(model.response, model.observed))
    settings = []
    for k, transform in enumerate(transforms):
        is_residual = k >= len(random)
        if is_residual:
            levels = int(model.class_sizes[k - len(random)])
            effect_of, trait_of = np.zeros(model.traits), np.arange(model.traits)
        else:
            levels = random[k].levels.relationship.size
            automatic[k] = families.lowered(automatic[k], random[k].block.trait_of)
            effect_of, trait_of = random[k].block.effect_of, random[k].block.trait_of
        basis = None
        if given[k].is_unstructured:
            basis = search_basis(dependents, effect_of, trait_of)
        elif given[k].is_diagonal:
            basis = diagonal_basis(dependents, trait_of)
        is_genetic = not is_residual and random[k].levels.kind != "identity"
        settings.append(MatrixSetting(transform, automatic[k], levels, is_residual, is_genetic, basis))
    return settings


def _needs_covariates(parameters: Parameters) -> bool:
    """Whether the job asks for something that works on the whole of X, with a stored covariate for every group."""
    estimation, inference = parameters.estimation, parameters.inference
    if estimation.method not in ("reml", "blup") or estimation.engine not in ("auto", "sparse"):
        return True
    if parameters.model.families:
        return True
    if estimation.algorithm in ("fisher", "newton") or estimation.information != "average":
        return True
    return bool(inference.wald or inference.means or inference.contrasts)


def build_analysis(sets: LevelSets, records: Records) -> Analysis:
    spec, method = sets.model, sets.inputs.parameters.estimation.method
    random = [random_design(name, sets, records) for name, term in spec.random.items() if not term.with_]
    classes = _residual_classes(spec.residual.by, records)
    given = _given(sets.inputs, random, classes)

    weights = records.numbers[spec.weights] if spec.weights else np.ones(len(records))
    typical_weight = float(np.exp(np.log(weights).mean()))
    weights = weights / typical_weight
    response = np.where(records.observed, np.column_stack([records.numbers[trait] for trait in spec.traits]), 0)
    families = Families.of(spec, records, is_estimating=method != "blup")
    families.put_stand_ins(response)
    # A group has an effect on every trait, which a level with fewer equations could not stand for.
    needs_covariates = _needs_covariates(sets.inputs.parameters) or any(each.block.reduced_rank for each in random)
    fixed = fixed_design(families.flat_part(spec), records, random, response, weights, needs_covariates)
    families.check(records.name, fixed, random, [each.held for each in given])
    errors = (response - fixed.matrix @ fixed.least_squares) * records.observed
    if method == "blup":
        scales, by_class = known_scales(given[len(random) :], spec.traits)
        scales /= np.sqrt(typical_weight)
    else:
        scales = trait_scales(errors * np.sqrt(weights)[:, None], response, records, fixed, spec.traits)
        by_class = class_variances(errors * np.sqrt(weights)[:, None] / scales, records.observed, classes)
    scales = families.scales(scales)
    weights = weights / by_class[classes.codes]  # so that every class's standardized residual variance is near 1
    dependents = []
    if method in LIKELIHOOD_METHODS and len(spec.traits) > 1:
        dependents = dependent_traits(response / scales, errors / scales, records.observed)
        warn_of(dependents, spec.traits)
        if dependents and spec.families:
            log.warning(
                "With model.families, traits so nearly dependent may keep the fit from converging. Leave one out."
            )
            dependents = []
        dependents = to_scale(dependents, given, random, spec.traits)
    finest = min((each.variance for each in dependents), default=1.0)
    if method == "blup":
        finest = finest_known(given, random, scales)
    model = MixedModel(
        errors / scales,
        records.observed,
        weights,
        classes.codes,
        fixed.matrix,
        fixed.fitted,
        tuple(design.block for design in random),
        finest=finest,
        groups=fixed.unstored_groups(random),
    )

    transforms = [design.transform * scales[design.block.trait_of] for design in random]
    transforms += [np.diag(scales) * np.sqrt(typical_weight * own) for own in by_class]
    space = parameter_space(given, _settings(model, random, given, transforms, dependents, families), method, finest)
    if space.size > MAX_PARAMETERS:
        raise InputError(
            f"The model has {space.size:,} (co)variances to estimate, and the limit is {MAX_PARAMETERS:,}."
        )
    model = families.for_engines(model)
    latent = families.latent_model(random, fixed, scales)
    log.info(
        f"Model: {count(model.observations, 'observation')}, {count(model.equations, 'equation')} "
        f"({model.fixed_rank:,} fixed), {count(space.size, '(co)variance')} to estimate"
        + (f", by {count(space.dimension, 'parameter')}" if space.structures else "")
    )
    return Analysis(sets, records, model, fixed, random, classes, scales, given, transforms, space, families, latent)
