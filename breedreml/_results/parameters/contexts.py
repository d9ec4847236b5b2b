"""The settings in which a record's variance is defined: a class, a point on a curve, or a sum along it.

A heritability needs one phenotypic variance. With `by`, residual classes or a random regression there are many, so
the ratios are given once for each context.
"""

import itertools
from typing import NamedTuple

import numpy as np
import polars as pl

from breedreml._config.terms import Curve
from breedreml._model.analysis import Analysis
from breedreml._model.data.columns import Factor, basis
from breedreml._model.design.random_design import Effect, RandomDesign
from breedreml._runtime.arrays import Array
from breedreml._runtime.frozen import frozen
from breedreml._runtime.log import log

DEFAULT_POINTS = 7
MAX_SUMMED_BY_DEFAULT = 1_000
MAX_CONTEXTS = 500
LASTING_SPAN = 0.75  # the share of an animal's stretch of the curve that a level must cover to count as lasting


@frozen
class Context:
    levels: dict[str, str]  # of each `by` column
    values: dict[str, Array]  # of each curve's covariate: one point, or those that are summed
    residual_counts: Array  # by residual class: how many independent residuals the record or sum has
    traits: tuple[int, ...]  # the indices of those that have such a record or sum
    changing: frozenset[str] = frozenset()  # in a sum, the terms that have another level at each point

    @property
    def is_sum(self) -> bool:
        return any(len(values) > 1 for values in self.values.values())

    @property
    def point(self) -> float | None:
        """The covariate's value, if this is one point on the model's only curve."""
        if self.is_sum or len(self.values) != 1:
            return None
        (values,) = self.values.values()
        return float(values[0])

    @property
    def place(self) -> str:
        """Where on the curves, such as 'dim=5..305'."""
        parts = []
        for column, values in self.values.items():
            if len(values) > 1:
                parts.append(f"{column}={values[0]:g}..{values[-1]:g}")
            else:
                parts.append(f"{column}={values[0]:g}")
        return ", ".join(parts)

    @property
    def label(self) -> str:
        parts = [f"{column}={level}" for column, level in self.levels.items()]
        if self.values:
            parts.append(self.place)
        return ", ".join(parts)

    def _coefficients(self, effect: Effect, by: str | None) -> Array | float:
        """What an effect is multiplied by, at each point."""
        if by and effect.by_level != self.levels[by]:
            return 0.0
        if effect.curve:
            return basis(effect.curve, self.values[effect.curve.column])[:, effect.degree]
        return 1.0

    def loadings(self, analysis: Analysis, design: RandomDesign, term: str, trait: int) -> Array:
        """Points x components: how one term's part of a trait is made from the components of its block."""
        by = analysis.parameters.model.random[term].by
        points = int(self.residual_counts.sum())
        loadings = np.zeros((points, len(design.components)))
        for component, (effect, own_trait) in enumerate(design.components):
            if effect.term == term and own_trait == trait:
                loadings[:, component] = self._coefficients(effect, by)
        return loadings


class _Setting(NamedTuple):
    """A context without its classes."""

    values: dict[str, Array]
    traits: tuple[int, ...]
    changing: frozenset[str] = frozenset()


class _Stretches(NamedTuple):
    """Residual classes that are stretches of a covariate, such as stages of lactation."""

    values: Array  # the covariate's distinct values, ascending
    classes: Array  # the index of each one's class

    def classes_at(self, points: Array) -> Array:
        nearest = np.rint(np.interp(points, self.values, np.arange(len(self.values))))
        return self.classes[nearest.astype(int)]


def _curved_effects(analysis: Analysis) -> list[Effect]:
    return [effect for design in analysis.random for effect in design.effects if effect.curve]


def _mean_span(values: Array, *codes: Array) -> float:
    """The range of a covariate among the records that share all these codes, as a mean over the records."""
    keys = {f"code {index}": each for index, each in enumerate(codes)}
    groups = pl.DataFrame({"value": values, **keys}).group_by(list(keys))
    spans = groups.agg(span=pl.max("value") - pl.min("value"), records=pl.len())
    return float(np.average(spans["span"], weights=spans["records"]))


def changing_terms(analysis: Analysis, column: str) -> frozenset[str]:
    """The terms whose level changes as an animal goes along the curve.

    A herd-test-day covers none of an animal's curve, and a season a part of it. A herd covers it all, and so does a
    lactation, although a cow may have several.
    """
    evidence, values = analysis.evidence, analysis.records.numbers[column]
    curved = [effect.term for effect in _curved_effects(analysis) if effect.curve and effect.curve.column == column]
    own = [term for term, role in analysis.roles.items() if role in ("direct", "permanent")]
    # A trait that is recorded once shows nothing of what changes, so the records of every trait are asked.
    animal_term = max(own or curved, key=lambda term: evidence.codes_on_all_traits(term).max())
    animals = evidence.codes_on_all_traits(animal_term)
    changing = set()
    for term in analysis.roles:
        pens = analysis.sets.pens.get(term)
        if evidence.has_same_source(term, animal_term) and not pens:
            continue
        levels = pens.pen_of_record if pens else evidence.codes_on_all_traits(term)
        known = (animals >= 0) & (levels >= 0) & ~np.isnan(values)
        if not known.any():
            continue
        of_animal = _mean_span(values[known], animals[known])
        of_level = _mean_span(values[known], animals[known], levels[known])
        if of_level < LASTING_SPAN * of_animal:
            changing.add(term)
            log.info(f"  '{term}' changes between an animal's records, so along {column} it counts as the residual")
    return frozenset(changing)


def _warn_unless_repeated(analysis: Analysis, column: str, first: int, last: int) -> None:
    blocks = [design.block for design in analysis.random if any(effect.curve for effect in design.effects)]
    if all(analysis.model.records < 1.5 * len(block.recorded_levels) for block in blocks):
        log.warning(
            f"The heritability and the index are those of a sum of records, one at each {column} from {first} to "
            f"{last}, though animals have about one record each. For a reaction norm, give trajectory.sum: false."
        )


def _points_and_summed(analysis: Analysis, curve: Curve) -> tuple[Array, Array]:
    """The covariate's values at which to report, and those to sum over, which may be none."""
    spec = analysis.parameters.trajectory
    low, high = curve.bounds or (0, 1)
    observed = np.nan_to_num(analysis.records.numbers[curve.column])
    is_whole = bool((np.append(observed, [low, high]) % 1 == 0).all())
    if spec.points:
        points = np.array(spec.points)
    else:
        evenly_spaced = np.linspace(low, high, DEFAULT_POINTS).round(0 if is_whole else 12)
        curves = (effect.curve for effect in _curved_effects(analysis))
        knots = [knot for each in curves if each and each.column == curve.column for knot in each.knots]
        points = np.union1d(evenly_spaced, knots)
    first, last = spec.sum or (0, -1)
    if spec.sum is None and is_whole and high - low <= MAX_SUMMED_BY_DEFAULT:
        first, last = int(low), int(high)
        _warn_unless_repeated(analysis, curve.column, first, last)
    return points, np.arange(first, last + 1, dtype=float)


def _settings(analysis: Analysis) -> list[_Setting]:
    """Points and a sum along the first curve, with any other curves at their means."""
    all_traits = tuple(range(len(analysis.traits)))
    effects = _curved_effects(analysis)
    curves = {effect.curve.column: effect.curve for effect in effects if effect.curve}
    if not curves:
        return [_Setting({}, all_traits)]
    column, *other_columns = curves
    means = {name: np.array([np.nanmean(analysis.records.numbers[name])]) for name in other_columns}
    points, summed = _points_and_summed(analysis, curves[column])
    settings = [_Setting({column: np.array([point]), **means}, all_traits) for point in points]
    if len(summed) > 1:
        along = [effect for effect in effects if effect.curve and effect.curve.column == column]
        traits = tuple(trait for trait in all_traits if any(trait in effect.traits for effect in along))
        repeated_means = {name: mean.repeat(len(summed)) for name, mean in means.items()}
        settings.append(_Setting({column: summed, **repeated_means}, traits, changing_terms(analysis, column)))
    without_curve = tuple(trait for trait in all_traits if not any(trait in effect.traits for effect in effects))
    if without_curve:
        settings.append(_Setting({}, without_curve))
    return settings


def _stretches(analysis: Analysis, setting: _Setting) -> _Stretches | None:
    """None unless the residual classes are stretches of the setting's first covariate."""
    if not setting.values or not analysis.parameters.model.residual.by:
        return None
    values = analysis.records.numbers[next(iter(setting.values))]
    known = ~np.isnan(values)
    distinct, first_record, value_of_record = np.unique(values[known], return_index=True, return_inverse=True)
    classes = analysis.classes.codes[known]
    class_of_value = classes[first_record]
    has_one_class_a_value = (class_of_value[value_of_record] == classes).all()
    has_one_stretch_a_class = np.count_nonzero(np.diff(class_of_value)) < len(analysis.classes.labels)
    if has_one_class_a_value and has_one_stretch_a_class:
        return _Stretches(distinct, class_of_value)
    return None


class _Classes:
    """The combinations of `by` levels that occur in the records, and the traits that are recorded in them."""

    def __init__(self, analysis: Analysis, stretches: _Stretches | None) -> None:
        self.analysis = analysis
        self.stretches = stretches
        model, records = analysis.parameters.model, analysis.records
        columns = [term.by for term in model.random.values() if term.by]
        if model.residual.by and not stretches:
            columns.append(model.residual.by)
        self.factors = {column: Factor.of(records.labels[column]) for column in columns}
        cells = Factor.crossed([records.labels[column] for column in self.factors], len(records))
        codes, first_records = np.unique(cells.codes, return_index=True)
        self.examples = first_records[codes >= 0]  # the index of one record in each combination
        self.traits_by_class = self._traits_by_level(analysis.classes)
        self.traits_by_level = {column: self._traits_by_level(factor) for column, factor in self.factors.items()}

    def _traits_by_level(self, factor: Factor) -> Array:
        """A mask of levels x traits: which have an observation."""
        recorded = np.zeros((len(factor.labels), len(self.analysis.traits)), np.bool_)
        for trait, observed in enumerate(self.analysis.records.observed.T):
            recorded[factor.codes[observed & (factor.codes >= 0)], trait] = True
        return recorded

    def _recorded_traits(self, example: int, residual_counts: Array) -> Array:
        """A mask by trait: whether all the variances of such a record have observations behind them."""
        analysis = self.analysis
        recorded = np.asarray(self.traits_by_class[residual_counts > 0].all(axis=0))
        for term in analysis.parameters.model.random.values():
            if term.by:
                applies = np.isin(analysis.traits, term.traits or analysis.traits)
                level = self.factors[term.by].codes[example]
                recorded &= self.traits_by_level[term.by][level] | ~applies
        return recorded

    def context(self, example: int, setting: _Setting) -> Context:
        classes = self.analysis.classes
        points = next(iter(setting.values.values()), np.zeros(1))
        if self.stretches:
            class_of_point = self.stretches.classes_at(points)
        else:
            class_of_point = np.full(len(points), classes.codes[example])
        counts = np.bincount(class_of_point, minlength=len(classes.labels))
        recorded = self._recorded_traits(example, counts)
        traits = tuple(trait for trait in setting.traits if recorded[trait])
        levels = {column: self.analysis.records.labels[column][example] for column in self.factors}
        return Context(levels, setting.values, counts, traits, setting.changing)


def contexts(analysis: Analysis) -> list[Context]:
    """Empty if the variance depends on covariates that we cannot place, or on too many classes."""
    settings = _settings(analysis)
    for name, term in analysis.parameters.model.random.items():
        if isinstance(term.regression, list):
            log.info(
                f"Heritability depends on the covariates of '{name}', so none is given; model.derived can define one."
            )
            return []
    found: list[Context] = []
    for _, group in itertools.groupby(settings, key=lambda setting: bool(setting.values)):
        alike = list(group)  # all on the curve, or all off it
        classes = _Classes(analysis, _stretches(analysis, alike[0]))
        if len(classes.examples) * len(alike) > MAX_CONTEXTS:
            log.info(
                f"Heritability differs between more than {MAX_CONTEXTS} classes, so none is given; "
                "model.derived can define some."
            )
            return []
        found += [classes.context(int(example), setting) for example in classes.examples for setting in alike]
    return found
