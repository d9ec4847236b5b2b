"""Likelihood-ratio tests of random terms, and profile-likelihood intervals."""

from collections.abc import Callable

import numpy as np
import polars as pl

from breedreml._estimation.covariances import ParameterSpace
from breedreml._estimation.likelihood import Likelihood
from breedreml._estimation.maximize import Maximum, Search, Settings, maximize
from breedreml._estimation.profile import profile
from breedreml._estimation.starting_values import made_definite
from breedreml._model.analysis import Analysis
from breedreml._results.derived import Parameter
from breedreml._results.estimates import Estimates, Function, differentiate, element, normal_quantile, stepped
from breedreml._runtime.arrays import Array
from breedreml._runtime.errors import InputError, suggestion
from breedreml._runtime.log import log, progress


def ratio_test(statistic: float, parameters: int, variances: int) -> tuple[float, str]:
    """The p-value for setting some parameters to zero, and its distribution in words.

    One variance on the boundary gives an even mixture (Self and Liang 1987; Stram and Lee 1994).
    For several, the same mixture is an upper bound.
    """
    from scipy.special import chdtrc

    if statistic < 1e-8 or not parameters:
        return 1.0, "no evidence"
    if not variances:
        return float(chdtrc(parameters, statistic)), f"chi2({parameters})"
    fewer = chdtrc(parameters - 1, statistic) if parameters > 1 else 0.0
    return float(
        fewer + chdtrc(parameters, statistic)
    ) / 2, f"0.5 chi2({parameters - 1}) + 0.5 chi2({parameters})" + ", conservative" * (variances > 1)


def term_tests(analysis: Analysis, likelihood: Likelihood, best: Maximum, shift: float) -> pl.DataFrame:
    asked, rows = analysis.parameters.inference.likelihood_ratio, []
    for name in asked if isinstance(asked, list) else analysis.parameters.model.random:
        covariances = list(best.space.covariances)
        own = [
            (k, row)
            for k, design in enumerate(analysis.random)
            for row, (effect, _) in enumerate(design.components)
            if effect.term == name
        ]
        variances = sum(int(covariances[k].free[row, row]) for k, row in own)
        for k, row in own:
            covariances[k] = covariances[k].held_at_zero(row, row)
        space = ParameterSpace(tuple(map(made_definite, covariances)))
        reduced = maximize(likelihood, Search(space, space.start), Settings(), check=False)
        statistic = max(2 * (best.loglik - reduced.loglik), 0)
        dropped = best.space.size - space.size
        p_value, distribution = ratio_test(statistic, dropped, variances)
        if reduced.failure or not variances:
            log.warning(f"No likelihood-ratio test of '{name}': {reduced.failure or 'its variance is held.'}")
            p_value, distribution = np.nan, ""
        rows.append(
            {
                "term": name,
                "loglik_without": reduced.loglik + shift,
                "statistic": statistic,
                "df": dropped,
                "p_value": p_value,
                "distribution": distribution,
            }
        )
    return pl.DataFrame(rows)


def to_profile(analysis: Analysis, derived: list[Parameter]) -> list[Parameter]:
    variances = [
        Parameter("variance", effect, (trait, trait), element(k, row, row), "")
        for k, given in enumerate(analysis.given)
        for row, (effect, trait) in enumerate(given.rows)
    ]
    candidates = variances + [
        each for each in derived if each.name != "variance" and not (each.context and each.context.point is not None)
    ]
    asked = analysis.parameters.inference.profile
    kinds = asked if isinstance(asked, list) else ["variance", "h2", "correlation"] * asked
    for kind in kinds if isinstance(asked, list) else ():
        if kind not in (known := [each.name for each in candidates]):
            raise InputError(
                f"{analysis.inputs.origin.where('inference', 'profile')}: the model has no '{kind}'. "
                f"{suggestion(kind, known)}"
            )
    return [each for each in candidates if each.name in kinds]


def profile_tables(
    estimates: Estimates, likelihood: Likelihood, wanted: list[Parameter], shift: float
) -> dict[str, pl.DataFrame]:
    analysis, best, curves, limits = estimates.analysis, estimates.maximum, [], []
    assert best is not None

    def of_vector(function: Function) -> Callable[[Array], tuple[float, Array]]:
        return lambda vector: differentiate(function, stepped(analysis, best.space, best.space.matrices(vector)))

    for index, each in enumerate(wanted):
        progress("Profile likelihoods", index, len(wanted))
        function = of_vector(each.function)
        estimate = estimates.of(each.function)[0]
        if not np.isfinite(estimate) or not function(best.vector)[1].any():
            continue  # it is held, or is the correlation of something that does not vary
        found = profile(likelihood, best, function, normal_quantile(analysis.parameters.inference.level))
        labels = {
            "name": each.name,
            "effect": each.effect,
            "trait1": each.traits[0],
            "trait2": each.traits[1],
            "at": each.context and (each.context.label or None),
        }
        texts = dict.fromkeys(labels, pl.String)
        curves.append(
            pl.DataFrame({**labels, "value": found.values, "loglik": found.logliks + shift}, schema_overrides=texts)
        )
        # A limit that rests on the floor is at zero.
        lower = (
            0.0 if each.name != "correlation" and 0 < found.lower < 1e-5 * np.abs(found.values).max() else found.lower
        )
        limits.append(
            pl.DataFrame({**labels, "estimate": estimate, "lower": lower, "upper": found.upper}, schema_overrides=texts)
        )
        if np.isnan([lower, found.upper]).any():
            log.warning(
                f"The profile of {each.name} ({each.effect}) could not be followed to both limits; "
                "a limit is left empty."
            )
    return {"profiles": pl.concat(curves), "profile_intervals": pl.concat(limits)} if curves else {}
