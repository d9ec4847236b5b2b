"""The (co)variances of one record, and the shares and correlations that follow, each with its definition.

In a context, term s adds l_s' u to a record, where u holds the components of its block and l_s their loadings. So

    var(y) = sum over pairs of terms (s, t) of  w_st l_s' G l_t  +  R

with G the block's covariance matrix, and w_st the relationship between the record's levels of s and t. In a sum of
records along a curve, the loadings of a lasting term add up before they are squared. Those of a term that changes its
level are squared first, as the residual's are. Every such quantity is linear in the matrices, and a ratio is the
quotient of two. They are kept as functions of the matrices, which gives their standard errors and profiles.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from breedreml._model.analysis import Analysis
from breedreml._model.roles.term_roles import Role
from breedreml._results.parameters.contexts import Context
from breedreml._results.parameters.record_relationships import RecordWeights
from breedreml._results.parameters.social_totals import multiples_in_total, total_name
from breedreml._results.variances.functions import Function
from breedreml._runtime.arrays import Array
from breedreml._runtime.frozen import frozen

RATIO_OF_ROLE = {"direct": "h2", "sire": "h2", "maternal": "maternal_h2"}
SIRE_MULTIPLE = 4  # a sire's variance is a quarter of the additive variance


@frozen
class Parameter:
    name: str
    effect: str | None
    traits: tuple[str | None, str | None]
    function: Function
    definition: str
    context: Context | None = None


@frozen
class Linear:
    """A weighted sum of (co)variances. Each part is the index of a covariance matrix, and a weight for each element."""

    parts: tuple[tuple[int, Array], ...] = ()

    def __call__(self, matrices: list[Array]) -> Array:
        total = np.zeros(len(matrices[0]))
        for index, weights in self.parts:
            rows, columns = np.nonzero(weights)
            total = total + matrices[index][:, rows, columns] @ weights[rows, columns]
        return total

    def __add__(self, other: "Linear") -> "Linear":
        return Linear(self.parts + other.parts)

    def __mul__(self, scale: float) -> "Linear":
        return Linear(tuple((index, weights * scale) for index, weights in self.parts))

    def merged(self) -> "Linear":
        """The same sum with one part for each matrix, which is quicker to evaluate."""
        totals: dict[int, Array] = {}
        for index, weights in self.parts:
            totals[index] = totals.get(index, 0) + weights
        return Linear(tuple(totals.items()))


class Share(NamedTuple):
    """A part of the phenotypic variance that is reported as a ratio."""

    name: str
    effect: str
    numerator: Linear
    words: str


def _ratio(top: Linear, bottom: Linear) -> Function:
    return lambda matrices: top(matrices) / bottom(matrices)


def correlation(between: Function, first: Function, second: Function) -> Function:
    """From a covariance and two variances. It is NaN unless both variances are positive."""

    def function(matrices: list[Array]) -> Array:
        first_variance, second_variance = first(matrices), second(matrices)
        if first_variance[0].real > 0 and second_variance[0].real > 0:
            return between(matrices) / (np.sqrt(first_variance) * np.sqrt(second_variance))
        return np.full(len(matrices[0]), np.nan)

    return function


def _times(multiple: float, words: str) -> str:
    return words if multiple == 1 else f"{multiple:g} {words}"


class Phenotype:
    """The (co)variances of a record in one context. Traits are given by their indices."""

    def __init__(self, analysis: Analysis, context: Context, weights: RecordWeights) -> None:
        self.analysis = analysis
        self.context = context
        self.weights = weights
        self.roles = analysis.roles
        self.blocks = {effect.term: index for index, design in enumerate(analysis.random) for effect in design.effects}
        self.loadings = {
            (term, trait): context.loadings(analysis, analysis.random[block], term, trait)
            for term, block in self.blocks.items()
            for trait in context.traits
        }

    def terms(self, trait: int, *roles: Role) -> list[str]:
        """The terms that act on a trait here; only those of some roles, if any are given."""
        acting = [term for term in self.blocks if self.loadings[term, trait].any()]
        if not roles:
            return acting
        return [term for term in acting if self.roles[term] in roles]

    def between(self, first: str, first_trait: int, second: str, second_trait: int) -> Linear:
        """The covariance of two terms' parts, were they the effects of one level with a relationship of 1."""
        if self.blocks[first] != self.blocks[second]:
            return Linear()
        left, right = self.loadings[first, first_trait], self.loadings[second, second_trait]
        if {first, second} <= self.context.changing:
            weights = left.T @ right
        else:
            weights = np.outer(left.sum(axis=0), right.sum(axis=0))
        return Linear(((self.blocks[first], weights),))

    def weight(self, first: str, second: str) -> float:
        """How much of the covariance of two terms one record shows."""
        return self.weights.in_record.get(frozenset((first, second)), 0.0)

    def of_terms(self, terms: list[str], first_trait: int, second_trait: int) -> Linear:
        """The covariance that these terms together give two traits."""
        total = Linear()
        for first, second in itertools.product(terms, terms):
            total += self.between(first, first_trait, second, second_trait) * self.weight(first, second)
        return total

    def _residuals(self) -> dict[int, int]:
        """By the index of its covariance matrix, how many residuals of a class the record or sum has."""
        offset = len(self.analysis.random)
        return {offset + index: int(number) for index, number in enumerate(self.context.residual_counts) if number}

    def total(self, first_trait: int, second_trait: int) -> Linear:
        unit = np.eye(len(self.analysis.traits))
        element = np.outer(unit[first_trait], unit[second_trait])
        residual = Linear(tuple((matrix, number * element) for matrix, number in self._residuals().items()))
        return self.of_terms(list(self.blocks), first_trait, second_trait) + residual

    def in_words(self, terms: list[str]) -> str:
        words = []
        for first, second in itertools.combinations_with_replacement(terms, 2):
            weight = self.weight(first, second)
            if first == second:
                words.append(_times(weight, self._variance_in_words(first)))
            elif weight:
                words.append(_times(2 * weight, f"cov({first}, {second})"))
        return " + ".join(words)

    def _variance_in_words(self, term: str) -> str:
        if term in self.context.changing:
            return f"{term} at {self.context.residual_counts.sum()} independent levels"
        return term

    def total_in_words(self, trait: int) -> str:
        words = [_times(number, self.analysis.given[matrix].name) for matrix, number in self._residuals().items()]
        if terms := self.terms(trait):
            words.insert(0, self.in_words(terms))
        return " + ".join(words)

    def effect_name(self, term: str) -> str:
        by = self.analysis.parameters.model.random[term].by
        return f"{term}[{self.context.levels[by]}]" if by else term

    def _own_share(self, term: str, trait: int) -> Share:
        role = self.roles[term]
        multiple = self.weights.diagonal[term]
        if role == "sire":
            multiple *= SIRE_MULTIPLE
        if term in self.analysis.sets.pens:
            multiple = self.weight(term, term)
        name = RATIO_OF_ROLE.get(role, "proportion")
        if name == "h2" and self.terms(trait, "social"):
            name = "direct_h2"  # which does not predict the response to selection, as a heritability would
        numerator = self.between(term, trait, term, trait) * multiple
        words = _times(multiple, self._variance_in_words(term))
        return Share(name, self.effect_name(term), numerator, words)

    def _total_heritability(self, trait: int) -> Share | None:
        """The sum of the direct terms; with a maternal term, Willham's (1972) total."""
        direct, maternal = self.terms(trait, "direct"), self.terms(trait, "maternal")
        if not direct or len(direct + maternal) == 1 or self.terms(trait, "unknown", "social"):
            return None
        numerator = self.of_terms(direct, trait, trait)
        words = [self.in_words(direct)]
        for term in maternal:
            scale = self.weights.diagonal[term]
            numerator += self.between(term, trait, term, trait) * (0.5 * scale)
            words.append(_times(0.5 * scale, term))
            for own in direct:
                if self.blocks[own] == self.blocks[term]:
                    numerator += self.between(own, trait, term, trait) * (1.5 * scale)
                    words.append(_times(1.5 * scale, f"cov({own}, {term})"))
        return Share("total_h2", self.effect_name(direct[0]), numerator, f"({' + '.join(words)})")

    def _repeatability(self, trait: int) -> Share | None:
        if self.context.is_sum or not self.terms(trait, "permanent"):
            return None
        if self.terms(trait, "direct"):
            lasting = self.terms(trait, "direct", "permanent", "dominance")
        elif self.terms(trait, "unknown"):
            return None
        else:  # the parents' terms hold a part of the animal's own genes
            lasting = self.terms(trait, "sire", "grandsire", "maternal", "permanent", "dominance")
        numerator = self.of_terms(lasting, trait, trait)
        return Share("repeatability", self.effect_name(lasting[0]), numerator, f"({self.in_words(lasting)})")

    def _in_total(self, trait: int) -> dict[str, float]:
        return multiples_in_total(self.analysis, self.terms(trait))

    def heritable(self, first_trait: int, second_trait: int) -> Linear:
        """The covariance of two traits' total breeding values. In a sum, genes last though pens may change."""
        total = Linear()
        for first, first_multiple in self._in_total(first_trait).items():
            for second, second_multiple in self._in_total(second_trait).items():
                if self.blocks[first] == self.blocks[second]:
                    left, right = self.loadings[first, first_trait], self.loadings[second, second_trait]
                    scale = np.sqrt(self.weights.diagonal[first] * self.weights.diagonal[second])
                    weights = scale * first_multiple * second_multiple * np.outer(left.sum(axis=0), right.sum(axis=0))
                    total += Linear(((self.blocks[first], weights),))
        return total

    def _social_totals(self, trait: int) -> Iterator[Parameter]:
        if not (multiples := self._in_total(trait)):
            return
        names = self.analysis.traits[trait], self.analysis.traits[trait]
        effect = total_name(self.analysis, list(multiples), self.context.levels)
        words = f"var({' + '.join(_times(multiple, term) for term, multiple in multiples.items())})"
        words = _times(self.weights.diagonal[next(iter(multiples))], words)
        heritable = self.heritable(trait, trait)
        yield Parameter("total_heritable_variance", effect, names, heritable, words, self.context)
        ratio, definition = _ratio(heritable, self.total(trait, trait)), f"{words} / ({self.total_in_words(trait)})"
        yield Parameter("T2", effect, names, ratio, definition, self.context)

    def shares(self, trait: int) -> list[Share]:
        own = [self._own_share(term, trait) for term in self.terms(trait)]
        joint = [self._total_heritability(trait), self._repeatability(trait)]
        return own + [share for share in joint if share]

    def _of_trait(self, trait: int) -> Iterator[Parameter]:
        context = self.context
        names = self.analysis.traits[trait], self.analysis.traits[trait]
        total, total_words = self.total(trait, trait), self.total_in_words(trait)
        yield from self._social_totals(trait)
        for share in self.shares(trait):
            definition = f"{share.words} / ({total_words})"
            yield Parameter(share.name, share.effect, names, _ratio(share.numerator, total), definition, context)
        yield Parameter("variance", "phenotypic", names, total, total_words, context)
        if context.values:
            for term in self.terms(trait):
                variance = self.between(term, trait, term, trait)
                words = self._variance_in_words(term)
                yield Parameter("variance", self.effect_name(term), names, variance, words, context)

    def _of_pair(self, first: int, second: int) -> Iterator[Parameter]:
        context = self.context
        names = self.analysis.traits[first], self.analysis.traits[second]
        function = correlation(self.total(first, second), self.total(first, first), self.total(second, second))
        definition = "of the sums of all terms and the residual"
        yield Parameter("correlation", "phenotypic", names, function, definition, context)
        if (multiples := self._in_total(first)) and self._in_total(second):
            variances = self.heritable(first, first), self.heritable(second, second)
            effect = total_name(self.analysis, list(multiples), context.levels)
            function = correlation(self.heritable(first, second), *variances)
            yield Parameter("correlation", effect, names, function, "of the total breeding values", context)
        if not context.values:
            return  # a term's correlation is then the one within its matrix
        for term in self.terms(first):
            if term in self.terms(second):
                function = correlation(
                    self.between(term, first, term, second),
                    self.between(term, first, term, first),
                    self.between(term, second, term, second),
                )
                yield Parameter("correlation", self.effect_name(term), names, function, f"of {term}", context)

    def parameters(self) -> Iterator[Parameter]:
        for trait in self.context.traits:
            yield from self._of_trait(trait)
        for first, second in itertools.combinations(self.context.traits, 2):
            yield from self._of_pair(first, second)
