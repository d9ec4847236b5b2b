"""What each random term means for heritability: direct, maternal, sire, permanent and so on.

The key `role` decides. Without it, the records, the pedigree and the other terms decide, and names come last.
Where they disagree or say nothing the role is "unknown", and no ratio is made that needs it.
"""

from typing import Literal

from breedreml._config.consistency import kind_of, leader
from breedreml._model.data.records import level_columns
from breedreml._model.roles.role_evidence import Evidence, Parent
from breedreml._model.roles.role_names import Suggestion, says_maternal, says_non_additive, says_permanent, suggested_by
from breedreml._runtime.frozen import frozen

# "sire" stands in for the animal's own genes. "paternal" is an effect of the sire beside them.
# "social" is the genes of the pen mates. What else those bring is "other".
Role = Literal[
    "direct", "sire", "paternal", "maternal", "grandsire", "permanent", "dominance", "social", "other", "unknown"
]

ADDITIVE_KINDS = ("pedigree", "genomic", "single-step", "file")
ROLE_OF_PARENT: dict[str, Role] = {"sire": "sire", "grandsire": "grandsire", "dam": "maternal"}
ABOUT_ONE_RECORD = 1.1  # for each level
TOO_FEW_FOR_A_SIRE = 1.5  # records for each level


@frozen
class Meaning:
    role: Role
    doubt: str | None = None  # why the role is unknown


def _unknown(doubt: str) -> Meaning:
    return Meaning("unknown", doubt)


OWN_OR_PROGENY = _unknown("nothing shows whether its levels have these records themselves, or are their parents")


class _Reader:
    """Settles the genetic terms first, since the others take their meaning from the animal's own term."""

    def __init__(self, evidence: Evidence) -> None:
        self.evidence = evidence
        self.model = evidence.model
        self.terms = {name: term for name, term in evidence.model.random.items() if not term.pen}
        self.genetic = [name for name in self.terms if self._kind(name) in ADDITIVE_KINDS]
        self.found = {name: Meaning(term.role) for name, term in self.terms.items() if term.role}

    def read(self) -> dict[str, Meaning]:
        for name in self._open(self.genetic):
            if meaning := self._shown_as_parent(name):
                self.found[name] = meaning
        self.found |= {name: self._as_own(name) for name in self._open(self.genetic) if self._has_best_claim(name)}
        for name in self._open(self.genetic):
            self.found[name] = self._remaining_genetic(name)
        for name in self.genetic:
            if self.found[name].role == "sire" and not self.terms[name].role and self._beside(name, "direct"):
                self.found[name] = Meaning("paternal")
        # Sires come first, because the individuals of a sire model lie within them.
        for name in sorted(self._open(list(self.terms)), key=self._may_be_sire, reverse=True):
            self.found[name] = self._non_additive(name)
        for name in self._open(list(self.model.random)):
            self.found[name] = Meaning("social" if self._kind(name) in ADDITIVE_KINDS else "other")
        return {name: self.found[name] for name in self.model.random}

    def _open(self, names: list[str]) -> list[str]:
        return [name for name in names if name not in self.found]

    def _kind(self, name: str) -> str:
        return kind_of(self.model.random[leader(self.model, name)])

    def _column(self, name: str) -> str:
        return self.terms[name].column or name

    def _share_a_trait(self, first: str, second: str) -> bool:
        ours, theirs = (set(self.terms[name].traits or self.model.traits) for name in (first, second))
        return bool(ours & theirs)

    def _beside(self, name: str, role: Role) -> list[str]:
        """The terms known so far to have a role, on any of this term's traits."""
        return [
            other for other, meaning in self.found.items() if meaning.role == role and self._share_a_trait(name, other)
        ]

    def _rivals(self, name: str) -> list[str]:
        """The genetic terms on the same traits that take their levels from elsewhere."""
        return [
            other
            for other in self.genetic
            if self._share_a_trait(name, other) and not self.evidence.has_same_source(name, other)
        ]

    def _column_suggests(self, name: str) -> Suggestion | None:
        """A column that the pedigree's keys name as a parent's counts as named so."""
        column, spec = self._column(name), self.evidence.sets.inputs.parameters.pedigree
        if spec:
            declared: dict[Parent, str | None] = {
                "sire": spec.sire,
                "dam": spec.dam,
                "grandsire": spec.maternal_grandsire,
            }
            for parent, own in declared.items():
                if own == column:
                    return parent
        return suggested_by(column)

    def _names_suggest(self, name: str) -> set[Suggestion | None]:
        return {suggested_by(name), self._column_suggests(name)}

    def _may_be_sire(self, name: str) -> bool:
        return bool(self._names_suggest(name) & {"male", "sire"})

    def _named_parent(self, name: str) -> Role | None:
        """The parent that the term or its column is named after, unless the term is named after the individual."""
        if suggested_by(name) == "individual":
            return None
        suggested = self._names_suggest(name)
        return next((role for parent, role in ROLE_OF_PARENT.items() if parent in suggested), None)

    def _has_companion(self, name: str) -> bool:
        """Whether a permanent or dominance term has the same levels, as it does on an animal's own records."""
        others = (other for other in self.terms if other not in self.genetic)
        return any(self.evidence.groups_alike(name, other) for other in others)

    def _shown_as_parent(self, name: str) -> Meaning | None:
        """From the pedigree: the term's levels are parents of the animals in another column."""
        if parent := self.terms[name].parent:
            return Meaning(ROLE_OF_PARENT[parent])
        rivals = self._rivals(name)
        if not rivals and self.evidence.records_per_level(name) <= ABOUT_ONE_RECORD:
            return None
        named = self._named_parent(name)
        shown: set[Role] = set()
        for parentage in self.evidence.parentages(name):
            role = ROLE_OF_PARENT[parentage.parent]
            if role == "sire" and suggested_by(parentage.offspring_column) == "dam":
                role = "grandsire"
            shown.add(role)
        if named and named in shown:
            return Meaning(named)
        if "grandsire" in shown or (named == "grandsire" and "sire" in shown):
            return Meaning("grandsire")  # who is also the sire of the dam
        if "sire" in shown:
            return Meaning("sire")
        if "maternal" not in shown:
            return None
        if any(self.evidence.parentage(name, rival) for rival in rivals):
            return Meaning("maternal")
        if "individual" in self._names_suggest(name):
            return None  # a cow's own records may name her calf
        return _unknown("its levels are the dams of the animals in another column, and the records may be of either")

    def _claim(self, name: str) -> int:
        """The strength of the signs that a term's levels are the recorded individuals."""
        if self.terms[name].role == "direct":
            return 100
        if name in self.found or self._named_parent(name):
            return 0
        strength = 0
        if any(self.evidence.parentage(rival, name) for rival in self._rivals(name)):
            strength += 7
        if self.evidence.records_per_level(name) <= ABOUT_ONE_RECORD:
            strength += 3
        if "individual" in self._names_suggest(name):
            strength += 1 if self._crosses_an_individual(name) else 2
        if self._has_companion(name):
            strength += 1
        return strength

    def _crosses_an_individual(self, name: str) -> bool:
        """Whether the term's level changes between the records of a rival with a permanent term, as a mate's does."""
        is_within = self.evidence.is_constant_within
        crossed = (rival for rival in self._rivals(name) if not is_within(name, rival) and not is_within(rival, name))
        return any(self._has_companion(rival) for rival in crossed)

    def _has_direct_twin(self, name: str) -> bool:
        """Whether the key `role` makes another term on the same column direct."""
        stated = (other for other, term in self.terms.items() if term.role == "direct")
        return any(self.evidence.has_same_source(name, other) for other in stated)

    def _has_best_claim(self, name: str) -> bool:
        """Only one column can hold the individual that a record belongs to."""
        if self._named_parent(name):
            return False
        rivals = self._rivals(name)
        if not rivals or self._has_direct_twin(name):
            return True
        claim = self._claim(name)
        return claim > 0 and all(claim > self._claim(rival) for rival in rivals)

    def _as_own(self, name: str) -> Meaning:
        """For a term that no other rivals: are its levels the recorded individuals, or their sires?"""
        if says_non_additive(name) and self._kind(name) == "file":
            return Meaning("dominance")
        if self._rivals(name) or self._has_direct_twin(name):
            return Meaning("direct")
        evidence = self.evidence
        term_is_own = suggested_by(name) == "individual"
        column = self._column_suggests(name)
        may_be_sire = self._may_be_sire(name)
        if evidence.records_per_level(name) < TOO_FEW_FOR_A_SIRE:
            may_be_progeny_means = may_be_sire and bool(self.model.weights) and not term_is_own
            return OWN_OR_PROGENY if may_be_progeny_means else Meaning("direct")
        if column == "individual" or self._has_companion(name):
            return Meaning("direct")
        if evidence.has_individuals_within(name):
            if column == "sire" or (may_be_sire and not term_is_own):
                return Meaning("sire")
            return OWN_OR_PROGENY
        if column in ROLE_OF_PARENT:
            return _unknown("it is named after the animal, and its column after a parent")
        if term_is_own or evidence.has_females(name):
            return Meaning("direct")
        if list(self.terms[name].also.values()) in ([0.5], [1]):  # with a grandsire, or with a dam
            return Meaning("sire")
        if not may_be_sire and evidence.is_replicated(name):
            return Meaning("direct")
        return OWN_OR_PROGENY

    def _remaining_genetic(self, name: str) -> Meaning:
        """For a term that the pedigree does not show as a parent, and that is not the individual's own."""
        if direct := self._beside(name, "direct"):
            return self._beside_direct(name, direct[0])
        named = self._named_parent(name)
        if named is None:
            if "male" in self._names_suggest(name) and self.evidence.has_individuals_within(name):
                return Meaning("sire")
            return _unknown("several genetic terms have different columns, and nothing shows what this one holds")
        if says_maternal(name) or self._rivals(name) or self.evidence.has_individuals_within(name):
            return Meaning(named)
        if self._has_companion(name):
            return _unknown("it is named after a parent, but shares its levels with another term, as an animal does")
        has_one_record = self.evidence.records_per_level(name) <= ABOUT_ONE_RECORD
        if named == "sire" and has_one_record and not self.model.weights:
            return _unknown("it is named after a sire, but its levels have one record each")
        return Meaning(named)

    def _beside_direct(self, name: str, direct: str) -> Meaning:
        if self.evidence.has_same_source(name, direct):
            return _unknown(f"it is named after a parent, but has the column of '{direct}'")
        if says_maternal(name):
            return Meaning("maternal")
        if not self.evidence.is_constant_within(name, direct):
            return Meaning("other")  # a mate, say, who changes between an animal's records
        named = self._named_parent(name)
        if named and not self.evidence.knows_parents(direct, "sire" if named == "sire" else "dam"):
            return Meaning(named)
        return _unknown(f"its levels are neither the animals of '{direct}' nor, by a pedigree, their parents")

    def _non_additive(self, name: str) -> Meaning:
        """For a term with independent levels, or with dominance relationships."""
        is_independent = self._kind(name) == "identity"
        direct = self._beside(name, "direct")
        if any(self.evidence.groups_alike(name, own) for own in direct):
            return Meaning("permanent" if is_independent else "dominance")
        if not is_independent:
            return Meaning("other")
        if self._is_repeated_individual(name, direct):
            return Meaning("permanent")
        if direct or self._beside(name, "sire") or self._beside(name, "unknown"):
            return Meaning("other")
        if self.terms[name].parent == "sire" or self._named_parent(name) == "sire":
            return Meaning("sire")
        if "male" in self._names_suggest(name):
            is_sire = self._shown_as_parent(name) == Meaning("sire") or self.evidence.has_individuals_within(name)
            return Meaning("sire") if is_sire else OWN_OR_PROGENY
        return Meaning("other")

    def _is_repeated_individual(self, name: str, direct: list[str]) -> bool:
        """Whether the levels are individuals with several records: a clone's trees, or the cows of a sire model."""
        term = self.terms[name]
        if term.parent or len(level_columns(name, term)) > 1 or self._named_parent(name):
            return False
        if not (says_permanent(name) or "individual" in self._names_suggest(name)):
            return False
        if self.evidence.records_per_level(name) <= ABOUT_ONE_RECORD:
            return False
        genetic = direct or self._beside(name, "sire")
        if not genetic:
            return not any(self._share_a_trait(name, other) for other in self.genetic)
        if not direct and self._column_suggests(name) != "individual":
            return False  # it may be the dam's
        return all(self.evidence.is_constant_within(other, name) for other in genetic)


def term_meanings(evidence: Evidence) -> dict[str, Meaning]:
    return _Reader(evidence).read()
