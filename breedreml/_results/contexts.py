"""The settings in which a record's variance is defined: a class, a point on a curve, or a sum along it."""

import itertools
from dataclasses import dataclass

import numpy as np

from breedreml._model.analysis import Analysis
from breedreml._model.columns import Factor, basis
from breedreml._model.random_design import Effect, RandomDesign
from breedreml._runtime.arrays import Array
from breedreml._runtime.log import log

DEFAULT_POINTS = 7
MAX_SUMMED_BY_DEFAULT = 1_000
MAX_CONTEXTS = 500


@dataclass(frozen=True)
class Context:
    levels: dict[str, str]  # of each `by` column
    values: dict[str, Array]  # of each curve's covariate: one point, or those that are summed
    residual_counts: Array  # how many independent residuals of each class the record or sum has

    @property
    def is_sum(self) -> bool:
        return any(len(values) > 1 for values in self.values.values())

    @property
    def point(self) -> float | None:
        return None if self.is_sum or len(self.values) != 1 else float(next(iter(self.values.values()))[0])

    @property
    def label(self) -> str:
        spans = [
            f"{column}={values[0]:g}" + f"..{values[-1]:g}" * (len(values) > 1)
            for column, values in self.values.items()
        ]
        return ", ".join([*(f"{column}={level}" for column, level in self.levels.items()), *spans])

    def coefficient(self, effect: Effect, by: str | None) -> float:
        if by and effect.by_level != self.levels[by]:
            return 0.0
        if effect.curve:
            return float(basis(effect.curve, self.values[effect.curve.column])[:, effect.degree].sum())
        return float(self.residual_counts.sum())

    def loadings(self, analysis: Analysis, design: RandomDesign, term: str, trait: int) -> Array:
        """How one term's part of a trait is made from the components of its block."""
        by = analysis.parameters.model.random[term].by
        return np.array(
            [
                self.coefficient(effect, by) if (effect.term, own) == (term, trait) else 0.0
                for effect, own in design.components
            ]
        )


def _warn_unless_repeated(analysis: Analysis, column: str, span: tuple[int, int]) -> None:
    blocks = [design.block for design in analysis.random if any(effect.curve for effect in design.effects)]
    if all(analysis.model.records < 1.5 * len(block.recorded_levels) for block in blocks):
        log.warning(
            f"The heritability and the index are those of a sum of records, one at each {column} from {span[0]} to "
            f"{span[1]}, though animals have about one record each. For a reaction norm, give trajectory.sum: false."
        )


def _curve_settings(analysis: Analysis) -> list[dict[str, Array]]:
    curves = {
        effect.curve.column: effect.curve for design in analysis.random for effect in design.effects if effect.curve
    }
    if not curves:
        return [{}]
    # Along the first curve; any others stay at their means.
    column, curve = next(iter(curves.items()))
    spec = analysis.parameters.trajectory
    others = {name: np.array([np.nanmean(analysis.records.numbers[name])]) for name in curves if name != column}
    (low, high), observed = curve.bounds or (0, 1), analysis.records.numbers[column]
    whole = bool((np.nan_to_num(observed) % 1 == 0).all()) and low % 1 == high % 1 == 0
    points = spec.points or np.unique(np.linspace(low, high, DEFAULT_POINTS).round(0 if whole else 12))
    summed = spec.sum
    if summed is None and whole and high - low <= MAX_SUMMED_BY_DEFAULT:
        summed = int(low), int(high)
        _warn_unless_repeated(analysis, column, summed)
    settings = [{column: np.array([point]), **others} for point in points]
    if summed and summed[1] > summed[0]:
        days = np.arange(summed[0], summed[1] + 1, dtype=float)
        settings.append({column: days, **{name: values.repeat(len(days)) for name, values in others.items()}})
    return settings


def _classes_along(analysis: Analysis, column: str) -> tuple[Array, Array] | None:
    """A covariate's values and the residual class of each, if the classes are stretches of it."""
    values = analysis.records.numbers[column]
    known = ~np.isnan(values)
    distinct, first, which = np.unique(values[known], return_index=True, return_inverse=True)
    classes = analysis.classes.codes[known]
    in_stretches = (classes[first][which] == classes).all() and np.count_nonzero(np.diff(classes[first])) < len(
        analysis.classes.labels
    )
    return (distinct, classes[first]) if in_stretches else None


def contexts(analysis: Analysis) -> list[Context]:
    """Empty if the variance depends on covariates that we cannot place, or on too many classes."""
    model = analysis.parameters.model
    settings = _curve_settings(analysis)
    classes = analysis.classes.labels.to_list()
    if listed := [name for name, term in model.random.items() if isinstance(term.regression, list)]:
        log.info(
            f"Heritability depends on the covariates of '{listed[0]}', so none is given; model.derived can define one."
        )
        return []
    along = _classes_along(analysis, next(iter(settings[0]))) if settings[0] and model.residual.by else None
    columns = list(
        dict.fromkeys(
            filter(None, [*(term.by for term in model.random.values()), None if along else model.residual.by])
        )
    )
    cells = Factor.crossed([analysis.records.labels[column] for column in columns], len(analysis.records))
    examples = np.unique(cells.codes, return_index=True)[1][int((cells.codes < 0).any()) :]
    if len(examples) * len(settings) > MAX_CONTEXTS:
        log.info(
            f"Heritability differs between more than {MAX_CONTEXTS} classes, so none is given; "
            "model.derived can define some."
        )
        return []
    result = []
    for record, values in itertools.product(examples, settings):
        own = next(iter(values.values()), np.zeros(1))
        which = np.full(len(own), analysis.classes.codes[record])
        if along:
            which = along[1][np.rint(np.interp(own, along[0], np.arange(len(along[0])))).astype(int)]
        levels = {column: analysis.records.labels[column][int(record)] for column in columns}
        result.append(Context(levels, values, np.bincount(which, minlength=len(classes))))
    return result
