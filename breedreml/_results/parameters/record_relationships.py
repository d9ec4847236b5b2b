"""How much of each (co)variance of the random terms a single record shows.

A record with level i of one term and level j of another has K[i, j] times their covariance, where K is the
relationship matrix. By convention, ratios take K[i, i] as 1, and an animal's relationship to its dam as 1/2, as in a
base population that is not inbred. Where the mean of K over the records is far from such a value, it is used
instead, or there is a warning.

A social term adds up m pen mates, each with a coefficient c. With r the mean relationship of an animal to its mates, a
record shows c^2 m (1 + (m - 1) r) of its variance, and c m r of its covariance with the direct effect
(Bijma et al. 2007).
"""

import itertools
from functools import cached_property

import numpy as np
import polars as pl

from breedreml._estimation.relationship import Relationship
from breedreml._io.tables.ids import positions
from breedreml._model.analysis import Analysis
from breedreml._model.data.columns import incidence
from breedreml._model.design.random_design import RandomDesign
from breedreml._model.roles.term_roles import ADDITIVE_KINDS
from breedreml._runtime.arrays import Array, Sparse
from breedreml._runtime.frozen import frozen
from breedreml._runtime.log import log

# The additive relationship between the animals that two roles point to, for one record.
KINSHIP = {
    frozenset(("direct", "maternal")): 0.5,
    frozenset(("direct", "sire")): 0.5,
    frozenset(("direct", "paternal")): 0.5,
    frozenset(("direct", "grandsire")): 0.25,
    frozenset(("maternal", "grandsire")): 0.5,
}
KINSHIP_TOLERANCE = 0.15
CONFIRMED = 0.9  # the share of the records on which the pedigree agrees
LOWEST_DIAGONAL = 0.8
HIGHEST_DIAGONAL = 1.25
HIGHEST_INBRED_DIAGONAL = 2.2  # 1 + F is at most 2, and markers scatter around that
MAX_ELEMENTS = 20_000_000  # of K, worked out for one mean
COLUMNS_AT_ONCE = 16
LEAST_SAMPLED_RECORDS = 128


@frozen
class RecordWeights:
    in_record: dict[frozenset[str], float]  # of one term's variance, or of the covariance of two joined terms
    diagonal: dict[str, float]  # by term: the variance of one level's effect, as a multiple of the term's variance


def _mean_element(relationship: Relationship, rows: Array, columns: Array) -> float:
    """The mean of K[rows[r], columns[r]] over the records r that have both levels (indices; -1 for none)."""
    known = (rows >= 0) & (columns >= 0)
    rows, columns = rows[known], columns[known]
    distinct = np.unique(columns)
    if not len(distinct):
        return 0.0
    most = max(MAX_ELEMENTS // relationship.size, COLUMNS_AT_ONCE)
    if len(distinct) > most:
        log.info(f"  The mean relationship between two terms is approximate: from {most:,} of {len(distinct):,} levels")
        distinct = distinct[np.linspace(0, len(distinct) - 1, most).astype(int)]
    elements = []
    for start in range(0, len(distinct), COLUMNS_AT_ONCE):
        chosen = distinct[start : start + COLUMNS_AT_ONCE]
        records = np.flatnonzero(np.isin(columns, chosen))
        block = relationship.submatrix(rows[records], chosen)
        elements.append(block[np.arange(len(records)), np.searchsorted(chosen, columns[records])])
    return float(np.concatenate(elements).mean())


def _mean_product(relationship: Relationship, left: Sparse, right: Sparse) -> float:
    """The mean of left[r] K right[r]' over the records r that have both, for designs of records x levels."""
    records = np.flatnonzero((np.diff(left.indptr) > 0) & (np.diff(right.indptr) > 0))
    most = max(MAX_ELEMENTS // relationship.size, LEAST_SAMPLED_RECORDS)
    if len(records) > most:
        log.info(f"  The mean relationship of pen mates is approximate: from {most:,} of {len(records):,} records")
        records = records[np.linspace(0, len(records) - 1, most).astype(int)]
    total = 0.0
    for start in range(0, len(records), COLUMNS_AT_ONCE):
        chosen = records[start : start + COLUMNS_AT_ONCE]
        related = relationship.multiply(right[chosen].T.toarray(order="C"))
        total += np.trace(left[chosen] @ related)
    return total / max(len(records), 1)


class _Block:
    """The terms that share one relationship matrix and one covariance matrix."""

    def __init__(self, analysis: Analysis, design: RandomDesign) -> None:
        self.analysis = analysis
        self.design = design
        self.terms = list(dict.fromkeys(effect.term for effect in design.effects))
        self.relationship = design.levels.relationship
        self.ids = design.levels.ids
        self.scale = 1.0  # from the term's variances to those among unrelated founders
        population = analysis.sets.population
        if design.levels.kind in ("pedigree", "single-step") and population:
            # Ratios are within the base population. H is on the scale of A, which costs far less.
            self.relationship, self.ids = population.additive, population.data.ids
            if metafounders := analysis.sets.metafounders:
                self.scale = metafounders.usual_scale

    def _levels(self, term: str) -> list[tuple[Array, float]]:
        """For the term's column and each `also` column: the records' levels as indices, and the coefficient."""
        columns = self.analysis.sets.cells(term, self.analysis.records)
        return [(self._find(cells), share) for cells, share in columns]

    def _mean_diagonal(self, levels: Array) -> float:
        known = levels[levels >= 0]
        return float(self.relationship.diagonal()[known].mean()) if len(known) else 1.0

    @cached_property
    def diagonals(self) -> dict[str, float]:
        """By term, the mean of K's diagonal over the records."""
        found = {}
        for term in self.terms:
            levels, _ = self._levels(term)[0]
            found[term] = self._mean_diagonal(levels)
        return found

    def _find(self, ids: pl.Series) -> Array:
        return positions(self.design.levels.clones.original_of(ids), self.ids)

    def _own_design(self, term: str) -> Sparse:
        return sum(share * incidence(levels, len(self.ids)) for levels, share in self._levels(term))

    def _mean_mate(self, term: str) -> Sparse:
        """Records x levels: the mean of each record's pen mates."""
        pens = self.analysis.sets.pens[term]
        return pens.mates(self._find(pens.members), len(self.ids), 1 / np.maximum(pens.mate_counts, 1))

    def _social(self, first: str, second: str, diagonal: float) -> float:
        """For a pair with a social term. `diagonal` stands for that of K."""
        all_pens, terms = self.analysis.sets.pens, self.analysis.parameters.model.random
        if second not in all_pens:
            first, second = second, first
        pens, mates = all_pens[second], self._mean_mate(second)
        if first not in all_pens:
            return pens.reach * _mean_product(self.relationship, self._own_design(first), mates)
        both_reaches = all_pens[first].reach * pens.reach
        if terms[first].pen != terms[second].pen or not self.analysis.evidence.has_same_source(first, second):
            return both_reaches * _mean_product(self.relationship, self._mean_mate(first), mates)
        related = _mean_product(self.relationship, self._own_design(second), mates)
        if first == second and self.design.levels.kind != "identity":
            log.info(f"  The mean relationship between pen mates is {related:.3g} for '{first}'")
        number = max(all_pens[first].typical_mates, pens.typical_mates)
        return both_reaches * (diagonal + (number - 1) * related) / number

    def _measured(self, first: str, second: str) -> float:
        if {first, second} & set(self.analysis.sets.pens):
            return self._social(first, second, self.diagonals[first])
        total = 0.0
        for (rows, row_share), (columns, column_share) in itertools.product(self._levels(first), self._levels(second)):
            if np.array_equal(rows, columns):
                mean = self._mean_diagonal(rows)
            else:
                mean = _mean_element(self.relationship, rows, columns)
            total += row_share * column_share * mean
        return total

    def _conventional(self, first: str, second: str) -> float:
        evidence = self.analysis.evidence
        if {first, second} & set(self.analysis.sets.pens):
            return self._social(first, second, diagonal=1.0)
        if first == second:
            return 1 + sum(share**2 for share in evidence.model.random[first].also.values())
        if evidence.has_same_source(first, second):
            return 1.0
        if self.design.levels.kind not in ADDITIVE_KINDS:
            return 0.0
        roles = self.analysis.roles
        usual = KINSHIP.get(frozenset((roles[first], roles[second])), 0.0)
        parentage = evidence.parentage(second, first) or evidence.parentage(first, second)
        if usual and parentage and parentage.agreement >= CONFIRMED:
            return usual
        measured = self._measured(first, second)
        return usual if abs(measured - usual) <= KINSHIP_TOLERANCE else measured

    def _has_own_scale(self) -> bool:
        """Whether a user's matrix has a diagonal that no inbreeding explains. Warns of any other that is far from 1."""
        if self.design.levels.kind == "identity":
            return False
        diagonals = self.diagonals
        lowest, highest = min(diagonals.values()), max(diagonals.values())
        if self.design.levels.kind == "file" and (lowest < LOWEST_DIAGONAL or highest > HIGHEST_INBRED_DIAGONAL):
            for term, mean in diagonals.items():
                log.info(f"  Ratios allow for the mean diagonal of {mean:.4g} among the recorded levels of '{term}'")
            return True
        for term, mean in diagonals.items():
            if not LOWEST_DIAGONAL <= mean <= HIGHEST_DIAGONAL:
                log.warning(
                    f"The relationship matrix of '{term}' has a mean diagonal of {mean:.3g} among the recorded levels. "
                    "The ratios take it as 1, as in a base population that is not inbred. For ratios among the "
                    f"recorded levels, multiply that variance by {mean:.3g} under model.derived."
                )
        return False

    def record_weights(self) -> RecordWeights:
        pairs = list(itertools.combinations_with_replacement(self.terms, 2))
        if self._has_own_scale():
            in_record = {frozenset(pair): self._measured(*pair) for pair in pairs}
            return RecordWeights(in_record, self.diagonals)
        in_record = {frozenset(pair): self.scale * self._conventional(*pair) for pair in pairs}
        return RecordWeights(in_record, dict.fromkeys(self.terms, self.scale))


def record_weights(analysis: Analysis) -> RecordWeights:
    weights = RecordWeights({}, {})
    for design in analysis.random:
        own = _Block(analysis, design).record_weights()
        weights.in_record.update(own.in_record)
        weights.diagonal.update(own.diagonal)
    return weights
