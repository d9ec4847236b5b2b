"""The (co)variances of one record, and the shares and correlations that follow, each with its definition."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from breedreml._model.analysis import Analysis
from breedreml._model.roles import ADDITIVE_KINDS, level_source, roles
from breedreml._results.contexts import Context
from breedreml._results.estimates import Function
from breedreml._runtime.arrays import Array

SHARE_OF_ROLE = {"direct": ("h2", 1), "sire": ("h2", 4), "maternal": ("maternal_h2", 1)}  # its name and multiple
# The additive relationship between the animals that two roles point to, for one record.
KINSHIP = {
    frozenset(pair): value
    for *pair, value in [
        ("direct", "maternal", 0.5),
        ("direct", "sire", 0.5),
        ("direct", "grandsire", 0.25),
        ("maternal", "grandsire", 0.5),
    ]
}


@dataclass(frozen=True)
class Parameter:
    name: str
    effect: str | None
    traits: tuple[str | None, str | None]
    function: Function
    definition: str
    context: Context | None = None


@dataclass(frozen=True)
class Linear:
    """A weighted sum of (co)variances: for some covariance matrices, a matrix of weights."""

    parts: tuple[tuple[int, Array], ...] = ()

    def __call__(self, matrices: list[Array]) -> Array:
        return sum((np.tensordot(matrices[k], weights, 2) for k, weights in self.parts), np.zeros(len(matrices[0])))

    def __add__(self, other: "Linear") -> "Linear":
        return Linear(self.parts + other.parts)

    def __mul__(self, scale: float) -> "Linear":
        return Linear(tuple((k, weights * scale) for k, weights in self.parts))


def _ratio(top: Linear, bottom: Linear) -> Function:
    return lambda matrices: top(matrices) / bottom(matrices)


def correlation(between: Function, first: Function, second: Function) -> Function:
    def function(matrices: list[Array]) -> Array:
        variances = first(matrices), second(matrices)
        defined = variances[0][0].real > 0 and variances[1][0].real > 0
        return (
            between(matrices) / np.sqrt(variances[0] * variances[1]) if defined else np.full(len(matrices[0]), np.nan)
        )

    return function


class Phenotype:
    """The (co)variances of a record in one context."""

    def __init__(self, analysis: Analysis, context: Context) -> None:
        self.analysis = analysis
        self.context = context
        self.model = analysis.parameters.model
        self.roles = roles(analysis.parameters)
        self.blocks = {effect.term: k for k, design in enumerate(analysis.random) for effect in design.effects}
        self.loadings = {
            (term, trait): context.loadings(analysis, analysis.random[k], term, trait)
            for term, k in self.blocks.items()
            for trait in range(len(analysis.traits))
        }

    def terms(self, trait: int, *roles: str) -> list[str]:
        return [
            term
            for term in self.blocks
            if self.loadings[term, trait].any() and (not roles or self.roles[term] in roles)
        ]

    def between(self, first: str, a: int, second: str, b: int) -> Linear:
        if self.blocks[first] != self.blocks[second]:
            return Linear()
        return Linear(((self.blocks[first], np.outer(self.loadings[first, a], self.loadings[second, b])),))

    def weight(self, first: str, second: str) -> float:
        """How much of the covariance of two terms one record shows."""
        if first == second:
            return 1 + sum(share**2 for share in self.model.random[first].also.values())
        if self.blocks[first] != self.blocks[second]:
            return 0.0
        if level_source(self.model, first) == level_source(self.model, second):
            return 1.0
        related = self.analysis.random[self.blocks[first]].levels.kind in ADDITIVE_KINDS
        return related * KINSHIP.get(frozenset((self.roles[first], self.roles[second])), 0.0)

    def of_terms(self, terms: list[str], a: int, b: int) -> Linear:
        return sum(
            (self.between(first, a, second, b) * self.weight(first, second) for first in terms for second in terms),
            Linear(),
        )

    def total(self, a: int, b: int) -> Linear:
        unit = np.eye(len(self.analysis.traits))
        counts = self.context.residual_counts
        residual = tuple(
            (len(self.analysis.random) + int(k), counts[k] * np.outer(unit[a], unit[b])) for k in np.flatnonzero(counts)
        )
        return self.of_terms(list(self.blocks), a, b) + Linear(residual)

    def in_words(self, terms: list[str], residual: bool = False) -> str:
        words = []
        for first, second in itertools.combinations_with_replacement(terms, 2):
            if weight := self.weight(first, second) * (1 + (first != second)):
                words.append(f"{weight:g} " * (weight != 1) + (first if first == second else f"cov({first}, {second})"))
        counts = self.context.residual_counts
        given = self.analysis.given[len(self.analysis.random) :]
        words += [f"{counts[k]} " * int(counts[k] > 1) + given[k].name for k in np.flatnonzero(counts * residual)]
        return " + ".join(words)

    def effect_name(self, term: str) -> str:
        by = self.model.random[term].by
        return f"{term}[{self.context.levels[by]}]" if by else term

    def shares(self, t: int) -> Iterator[tuple[str, str, Linear, str]]:
        """Name, effect, numerator and its words."""
        for term in self.terms(t):
            name, scale = SHARE_OF_ROLE.get(self.roles[term], ("proportion", 1))
            yield (
                name,
                self.effect_name(term),
                self.between(term, t, term, t) * scale,
                f"{scale} " * (scale > 1) + term,
            )
        direct, maternal = self.terms(t, "direct"), self.terms(t, "maternal")
        if direct and (maternal or len(direct) > 1):  # with a maternal term, Willham's (1972) total
            top = self.of_terms(direct, t, t)
            words = self.in_words(direct)
            for term in maternal:
                top = top + self.between(term, t, term, t) * 0.5
                words = f"{words} + 0.5 {term}"
                for other in (other for other in direct if self.blocks[other] == self.blocks[term]):
                    top = top + self.between(other, t, term, t) * 1.5
                    words = f"{words} + 1.5 cov({other}, {term})"
            yield "total_h2", self.effect_name(direct[0]), top, f"({words})"
        if self.terms(t, "permanent") and not self.context.is_sum:
            lasting = self.terms(t, "direct", "permanent", "dominance")
            yield (
                "repeatability",
                self.effect_name(lasting[0]),
                self.of_terms(lasting, t, t),
                f"({self.in_words(lasting)})",
            )

    def parameters(self) -> Iterator[Parameter]:
        traits, context = self.analysis.traits, self.context
        for t, trait in enumerate(traits):
            total = self.total(t, t)
            words = self.in_words(self.terms(t), residual=True)
            for name, effect, top, top_words in self.shares(t):
                yield Parameter(name, effect, (trait, trait), _ratio(top, total), f"{top_words} / ({words})", context)
            yield Parameter("variance", "phenotypic", (trait, trait), total, words, context)
            for term in (term for term in self.terms(t) if context.values):
                yield Parameter(
                    "variance", self.effect_name(term), (trait, trait), self.between(term, t, term, t), term, context
                )
        for a, b in itertools.combinations(range(len(traits)), 2):
            function = correlation(self.total(a, b), self.total(a, a), self.total(b, b))
            yield Parameter(
                "correlation",
                "phenotypic",
                (traits[a], traits[b]),
                function,
                "of the sums of all terms and the residual",
                context,
            )
            for term in (term for term in self.terms(a) if context.values and term in self.terms(b)):
                function = correlation(*(self.between(term, i, term, j) for i, j in ((a, b), (a, a), (b, b))))
                yield Parameter(
                    "correlation", self.effect_name(term), (traits[a], traits[b]), function, f"of {term}", context
                )
