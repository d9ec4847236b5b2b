"""The little language of model terms: `herd:year`, `sex:linear(age)`, `legendre(dim, 3, 5, 305)`."""

import math
import re
from dataclasses import dataclass

from breedreml._config.limits import MAX_DEGREE
from breedreml._runtime.errors import suggestion

USAGE = {
    "linear": "linear(x)",
    "poly": "poly(x, degree)",
    "legendre": "legendre(x, degree) or legendre(x, degree, low, high)",
}
ARGUMENT_COUNTS = {"linear": (0,), "poly": (1,), "legendre": (1, 3)}


@dataclass(frozen=True)
class Curve:
    kind: str
    column: str
    degree: int = 1
    bounds: tuple[float, float] | None = None

    def __str__(self) -> str:
        """As it is typed, with every digit of the bounds."""
        numbers = {"linear": [], "poly": [self.degree], "legendre": [self.degree, *(self.bounds or ())]}[self.kind]
        return f"{self.kind}({', '.join([self.column, *(repr(number).removesuffix('.0') for number in numbers)])})"


@dataclass(frozen=True)
class Term:
    text: str
    factors: tuple[str, ...]
    curves: tuple[Curve, ...]

    @property
    def columns(self) -> tuple[str, ...]:
        return (*self.factors, *(curve.column for curve in self.curves))


def _curve(kind: str, inside: str) -> Curve:
    if kind not in USAGE:
        raise ValueError(f"'{kind}(...)' is not a known function. {suggestion(kind, USAGE)}")
    column, *arguments = (
        [inside] if kind == "linear" and "," not in inside else (part.strip() for part in inside.split(","))
    )
    try:
        numbers = [float(argument) for argument in arguments]
    except ValueError:
        numbers = [math.nan]
    if not column or len(numbers) not in ARGUMENT_COUNTS[kind] or not all(map(math.isfinite, numbers)):
        raise ValueError(f"write '{kind}({inside})' as {USAGE[kind]}.")
    degree = numbers[0] if numbers else 1
    if degree != int(degree) or not (kind == "poly") <= degree <= MAX_DEGREE:
        raise ValueError(f"the degree in '{kind}({inside})' must be a whole number, at most the limit of {MAX_DEGREE}.")
    if len(numbers) == 3 and numbers[1] >= numbers[2]:
        raise ValueError(f"in '{kind}({inside})', low must be below high.")
    return Curve(kind, column.strip(), int(degree), (numbers[1], numbers[2]) if len(numbers) == 3 else None)


def parse_term(text: str) -> Term:
    """Raises ValueError, with the cause in words."""
    if text.count("(") != text.count(")"):
        raise ValueError(
            f"'{text}' has an unmatched bracket. Inside [...] or {{...}}, a term with commas needs quotes."
        )
    factors, curves = [], []
    for part in (part.strip() for part in text.split(":")):
        if not part:
            raise ValueError(f"'{text}' has an empty name.")
        # A column may itself be named like "weight (kg)".
        if (call := re.fullmatch(r"(\w+)\((.*)\)", part)) and suggestion(call[1], USAGE).startswith("Did"):
            curves.append(_curve(call[1], call[2]))
        else:
            factors.append(part)
    return Term(text.strip(), tuple(factors), tuple(curves))
