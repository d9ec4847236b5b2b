"""The analysis of variance behind a moment estimator, with Searle's (1971, section 10) tests and intervals."""

from collections.abc import Iterator

import numpy as np
import polars as pl
from scipy import special

from breedreml._estimation.quadratic_forms import MomentFit
from breedreml._runtime.arrays import Array

Interval = tuple[object, ...]  # name, effect, estimate, lower, upper, kind


def _satterthwaite(weights: Array, squares: Array, degrees: Array) -> tuple[float, float]:
    """A combination of mean squares, and its degrees of freedom."""
    terms = weights * squares
    spread = (terms**2 / degrees).sum()
    return float(terms.sum()), float(terms.sum() ** 2 / spread) if spread else np.nan


def _f_test(index: int, weights: Array, squares: Array, degrees: Array) -> tuple[float, float, float, float, str]:
    """Mean squares that enter a variance's estimate with a plus sign, over those with a minus sign."""
    weights = np.where(np.abs(weights) < 1e-9 * np.abs(weights).max(), 0, weights / weights[index])
    (top, above), (bottom, below) = (
        _satterthwaite(np.maximum(sign * weights, 0), squares, degrees) for sign in (1, -1)
    )
    ratio = top / bottom if bottom else np.nan
    return (
        ratio,
        above,
        below,
        special.fdtrc(above, below, ratio),
        "exact" if np.count_nonzero(weights) == 2 else "Satterthwaite",
    )


def _intervals(names: list[str], weights: Array, squares: Array, degrees: Array, level: float) -> Iterator[Interval]:
    tails = np.array([1 - level, 1 + level]) / 2
    for name, own in zip(names, weights, strict=True):
        value, df = _satterthwaite(own, squares, degrees)
        if value > 0:
            lower, upper = df * value / np.maximum(special.chdtri(df, tails), 1e-300)
            yield "variance", name, value, lower, upper, "exact" if name == "residual" else "Satterthwaite"
    if len(names) == 2 and squares[1] > 0:  # the one-way classification: his equations 28, 29 and 31
        ratio = squares[0] / squares[1]
        size = 1 / weights[0, 0]
        limits = special.fdtri(*degrees, tails[::-1])
        excess = np.array([ratio, *(ratio / limits)]) - 1
        yield "variance_ratio", names[0], *(excess / size), "exact"
        yield "intraclass_correlation", names[0], *(excess / (size + excess)), "exact"
        williams = degrees[0] * (squares[0] - limits * squares[1]) / (size * special.chdtri(degrees[0], tails))
        yield ("variance", names[0], float(weights[0] @ squares), *williams, f"Williams, at least {2 * level - 1:.0%}")


def anova_tables(fit: MomentFit, names: list[str], scale: float, units: Array, level: float) -> dict[str, pl.DataFrame]:
    """`scale` is the trait's variance unit, and `units` turn the standardized components into the user's."""
    degrees = np.array([source.degrees for source in fit.sources], float)
    divisor = np.where(degrees > 0, degrees, np.nan)
    used = np.array([source.is_used for source in fit.sources])
    squares = fit.squares * scale / divisor
    expectations = fit.expectations * scale / units / divisor[:, None]
    columns = {
        "source": [source.name for source in fit.sources],
        "df": degrees,
        "sum_of_squares": fit.squares * scale,
        "mean_square": squares,
    }
    table = pl.DataFrame(
        columns | {f"expected_{name}": expectations[:, k] for k, name in enumerate(names)} | {"used": used}
    )
    if not fit.is_balanced:
        return {"anova": table}
    weights = np.linalg.inv(expectations[used])
    tests = [(name, *_f_test(k, weights[k], squares[used], degrees[used])) for k, name in enumerate(names[:-1])]
    schema = {
        "source": pl.String,
        **dict.fromkeys(["f", "numerator_df", "denominator_df", "p_value"], pl.Float64),
        "test": pl.String,
    }
    intervals = list(_intervals(names, weights, squares[used], degrees[used], level))
    return {
        "anova": table.join(
            pl.DataFrame(tests, schema=schema, orient="row"), on="source", how="left", maintain_order="left"
        ),
        "anova_intervals": pl.DataFrame(
            intervals, schema=["name", "effect", "estimate", "lower", "upper", "kind"], orient="row"
        ),
    }
