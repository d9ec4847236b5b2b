"""The little language of model terms: `herd:year`, `sex:linear(age)`, `legendre(dim, 3, 5, 305)`."""

import itertools
import math
import re
from typing import Literal, cast

from breedreml._runtime.errors import nearest, suggestion
from breedreml._runtime.frozen import frozen
from breedreml._runtime.limits import MAX_DEGREE, MAX_KNOTS

CurveKind = Literal["linear", "poly", "legendre", "spline"]
USAGE = {
    "linear": "linear(x)",
    "poly": "poly(x, degree)",
    "legendre": "legendre(x, degree) or legendre(x, degree, low, high)",
    "spline": "spline(x, knot, knot, ...)",
}
ARGUMENT_COUNTS = {"linear": (0,), "poly": (1,), "legendre": (1, 3), "spline": range(2, 10**6)}  # after the column


@frozen
class Curve:
    """A regression on a numeric column, whose coefficients are numbered from 0 to `degree`.

    `bounds` are the values that a Legendre polynomial maps to -1 and 1, or a spline's outer knots.
    """

    kind: CurveKind
    column: str
    degree: int = 1
    bounds: tuple[float, float] | None = None
    knots: tuple[float, ...] = ()

    @property
    def is_in_powers(self) -> bool:
        """Whether its basis is 1, x, x^2, ..., which needs no range."""
        return self.kind in ("linear", "poly")

    def __str__(self) -> str:
        """The curve as it is typed in a parameter file, with every digit of the bounds or knots."""
        arguments = [self.column]
        if self.kind in ("poly", "legendre"):
            arguments.append(str(self.degree))
        if not self.is_in_powers:
            arguments += [repr(value).removesuffix(".0") for value in self.knots or self.bounds or ()]
        return f"{self.kind}({', '.join(arguments)})"


@frozen
class Term:
    """The product of some factors and some curves, as in `sex:linear(age)`."""

    text: str
    factors: tuple[str, ...]
    curves: tuple[Curve, ...]

    @property
    def columns(self) -> tuple[str, ...]:
        return (*self.factors, *(curve.column for curve in self.curves))


def _spline(column: str, knots: list[float], typed: str) -> Curve:
    if len(knots) > MAX_KNOTS:
        raise ValueError(f"'{typed}' has more than the limit of {MAX_KNOTS} knots.")
    if any(low >= high for low, high in itertools.pairwise(knots)):
        raise ValueError(f"in '{typed}', each knot must be above the one before.")
    return Curve("spline", column, len(knots) - 1, (knots[0], knots[-1]), tuple(knots))


def _curve(kind: str, inside: str) -> Curve:
    """Parse `kind(inside)`."""
    if kind not in USAGE:
        raise ValueError(f"'{kind}(...)' is not a known function. {suggestion(kind, USAGE)}")
    if kind == "linear" and "," not in inside:
        column, arguments = inside, []
    else:
        column, *arguments = (part.strip() for part in inside.split(","))
    try:
        numbers = [float(argument) for argument in arguments]
    except ValueError:
        numbers = [math.nan]
    if not column or len(numbers) not in ARGUMENT_COUNTS[kind] or not all(map(math.isfinite, numbers)):
        raise ValueError(f"write '{kind}({inside})' as {USAGE[kind]}.")
    if kind == "spline":
        return _spline(column, numbers, f"{kind}({inside})")
    degree = numbers[0] if numbers else 1
    lowest_degree = 1 if kind == "poly" else 0
    if degree != int(degree) or not lowest_degree <= degree <= MAX_DEGREE:
        raise ValueError(f"the degree in '{kind}({inside})' must be a whole number, at most the limit of {MAX_DEGREE}.")
    bounds = None
    if len(numbers) == 3:
        _, low, high = numbers
        if low >= high:
            raise ValueError(f"in '{kind}({inside})', low must be below high.")
        bounds = low, high
    return Curve(cast(CurveKind, kind), column.strip(), int(degree), bounds)


def _is_like_function(name: str, inside: str) -> bool:
    """Whether the name is a function's, or a near miss. A column may itself be named like "weight(kg)"."""
    meant = nearest(name, USAGE)
    if meant == "spline" and name != meant:
        return "," in inside  # and "spine(cm)" is a column
    return meant is not None


def parse_term(text: str) -> Term:
    """Split a term at its colons into factors and curves. A bad one raises ValueError, with the cause in words."""
    if text.count("(") != text.count(")"):
        raise ValueError(
            f"'{text}' has an unmatched bracket. Inside [...] or {{...}}, a term with commas needs quotes."
        )
    factors, curves = [], []
    for part in (part.strip() for part in text.split(":")):
        if not part:
            raise ValueError(f"'{text}' has an empty name.")
        call = re.fullmatch(r"(?P<name>\w+)\((?P<inside>.*)\)", part)
        if call and _is_like_function(call["name"], call["inside"]):
            curves.append(_curve(call["name"], call["inside"]))
        else:
            factors.append(part)
    return Term(text.strip(), tuple(factors), tuple(curves))
