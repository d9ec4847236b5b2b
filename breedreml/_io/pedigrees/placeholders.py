"""Find codes for an unknown parent that stand in a pedigree as if they were animals.

Such a code is a founder, and makes all its offspring half sibs. It shows by its look, or by doing what no animal
does. Each sign is set so that real herd books and studbooks do not show it. None is proof, so the outcome is a warning.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import polars as pl

from breedreml._config.yaml_writer import quoted
from breedreml._io.pedigrees.pedigree_data import PedigreeData
from breedreml._io.tables.numbers import UNKNOWN_WORDS
from breedreml._relationships.ancestry.descendants import MAX_ANCESTORS, descent_bits
from breedreml._runtime.arrays import Array
from breedreml._runtime.errors import count
from breedreml._runtime.log import log

SAYS_UNKNOWN = rf"(?i)^\P{{L}}*(\p{{L}}+[\W_]*)?({UNKNOWN_WORDS})|^(n[./]?[an]\.?|x{{3,}}|[\W_]+|-9+)$"
UNKNOWN_AS_WORD = re.compile(rf"(?i)(?<![^\W_])(?:{UNKNOWN_WORDS})(?![^\W_])|unknown|unbekannt")
ONE_DIGIT_REPEATED = r"^\D*(0{3,}|9{3,})\D*$|(0{9,}|9{9,})$"
MANY = 10  # offspring
DOZENS = 24  # offspring of one dam
TIMES_THE_OTHERS = 4
LONGEST_CAREER = {"sire": 50, "dam": 30}  # years between the first and the last offspring; semen keeps
RIVALS = 4  # the parents with most offspring, which may all be codes
MAX_NAMED = 10


class _Family(NamedTuple):
    """A founder's offspring in one role."""

    founder: int
    role: str
    offspring: Array  # indices
    mates: Array  # for each offspring, the index of its other parent, or UNKNOWN


class _Pedigree:
    """The counts that several signs need."""

    def __init__(self, data: PedigreeData) -> None:
        self.data = data
        sires, dams = data.parents.T
        size = len(sires)
        # Shifted by one, so that UNKNOWN is counted in a place of its own.
        self.offspring = {
            "sire": np.bincount(sires + 1, minlength=size + 1)[1:],
            "dam": np.bincount(dams + 1, minlength=size + 1)[1:],
        }
        self.total = self.offspring["sire"] + self.offspring["dam"]
        self.is_founder = (sires < 0) & (dams < 0)
        # The animals whose parent in this role is unknown, though the other is known.
        self.lone_unknowns = {
            "sire": np.count_nonzero((sires < 0) & (dams >= 0)),
            "dam": np.count_nonzero((dams < 0) & (sires >= 0)),
        }
        self.founders = np.flatnonzero(self.is_founder & (self.total > 0))  # those that are parents
        self.years = data.animals["year"].cast(pl.Float64).to_numpy()  # NaN if unknown
        self.lacks_row = data.animals["line"].is_null().to_numpy() & self.is_founder
        self.rows_are_usual = self.lacks_row.sum() <= min(RIVALS, len(self.founders), (self.total > 0).sum() / 5)
        self.rival = {role: self._most_but_for_rivals(counts) for role, counts in self.offspring.items()}

    @staticmethod
    def _most_but_for_rivals(offspring: Array) -> float:
        """The largest family once the very largest are set aside; infinite if there are too few to compare."""
        sizes = offspring[offspring > 0]
        if len(sizes) <= RIVALS:
            return np.inf
        return float(np.partition(sizes, -RIVALS - 1)[-RIVALS - 1])

    def largest_families(self) -> list[_Family]:
        large = self.founders[self.total[self.founders] >= MANY // 2]
        largest = large[np.argsort(-self.total[large], kind="stable")[:MAX_ANCESTORS]]
        is_chosen = np.zeros(len(self.total) + 1, np.bool_)  # UNKNOWN reads the spare last element
        is_chosen[largest] = True
        families = []
        for side, role in enumerate(("sire", "dam")):
            rows = np.flatnonzero(is_chosen[self.data.parents[:, side]])
            parents = self.data.parents[rows, side]
            for founder in np.unique(parents).tolist():
                offspring = rows[parents == founder]
                families.append(_Family(founder, role, offspring, self.data.parents[offspring, 1 - side]))
        return families


def _is_filler(pedigree: _Pedigree, founder: int, name: str) -> bool:
    """Whether an ID of zeros or nines is more than the first or the 999th of a numbered series."""
    if pedigree.total[founder] < 2:
        return False
    digits = re.sub(r"\D", "", name)
    if digits.endswith("9"):
        if len(digits) < 5 and pedigree.total[founder] < MANY and not pedigree.lacks_row[founder]:
            return False  # a pruned pedigree may well have animal 999 without 998
        one_before = re.sub(r"9(\D*)$", r"8\1", name)
        return not (pedigree.data.ids == one_before).any()
    return len(digits) >= 9 or bool(pedigree.lacks_row[founder] and pedigree.rows_are_usual) or digits == name


def _by_look(pedigree: _Pedigree) -> Iterator[tuple[int, str]]:
    ids = pedigree.data.ids
    founders = pl.DataFrame({"index": pedigree.founders, "id": ids.gather(pedigree.founders)})
    for founder, name in founders.filter(pl.col("id").str.contains(SAYS_UNKNOWN)).head(100).iter_rows():
        if UNKNOWN_AS_WORD.search(name) or not re.search(r"[^\W_xX]{3}", name.removeprefix("-9")):
            yield founder, "reads like 'unknown'"
    for founder, name in founders.filter(pl.col("id").str.contains(ONE_DIGIT_REPEATED)).head(20).iter_rows():
        if _is_filler(pedigree, founder, name):
            yield founder, "is filled with zeros or nines"
    words = founders.filter(~pl.col("id").str.contains(r"\d"))
    if 0 < len(words) <= RIVALS:
        sample = ids.drop_nulls().tail(1_000)
        if sample.str.contains(r"\d").sum() >= max(len(sample) - RIVALS, 2 * MANY):
            for founder in words["index"]:
                if pedigree.total[founder] >= MANY // 2:
                    yield founder, "is a word, where the other IDs have numbers"


def _breeds_with_descendants(pedigree: _Pedigree, family: _Family, is_descendant: Array) -> bool:
    """`is_descendant` masks the family's mates. A real sire may be left with his daughters, but not for generations."""
    if not pedigree.lacks_row[family.founder] and pedigree.lone_unknowns[family.role] >= MANY:
        return False  # the file has its own way to say that this parent is unknown, and uses it
    mates = np.unique(family.mates[family.mates >= 0])
    descendants = np.unique(family.mates[is_descendant])
    are_own_offspring = (pedigree.data.parents[descendants] == family.founder).any(axis=1)
    is_common = len(descendants) >= MANY // 2 and len(descendants) >= len(mates) / 2
    return is_common and (~are_own_offspring).sum() >= 2


def _sign_in(pedigree: _Pedigree, family: _Family, is_descendant: Array) -> str | None:
    """What the founder does that an animal does not."""
    size = len(family.offspring)
    if (family.mates == family.founder).sum() >= 2:
        return "is both the sire and the dam of some"
    if _breeds_with_descendants(pedigree, family, is_descendant):
        return f"has {int(is_descendant.sum()):,} of them with its own descendants"
    years = pedigree.years[family.offspring]
    years = years[~np.isnan(years)].astype(np.int64)
    if len(years) >= MANY and np.ptp(years) > LONGEST_CAREER[family.role]:
        first, last = np.percentile(years, [10, 90], method="nearest")  # a mistyped year is no sign
        if last - first > LONGEST_CAREER[family.role]:
            return f"has them from {first} to {last}"
    times_the_others = size / pedigree.rival[family.role]
    if family.role == "dam" and size >= DOZENS and times_the_others >= TIMES_THE_OTHERS:
        return "has far more than other dams"
    if size >= MANY and times_the_others >= 2 and pedigree.lacks_row[family.founder] and pedigree.rows_are_usual:
        return "has far more than other parents, and unlike them has no row"
    if size >= MANY and _stands_behind_the_founders(pedigree, family):
        return "stands behind nearly all the animals that would otherwise be founders"
    return None


def _stands_behind_the_founders(pedigree: _Pedigree, family: _Family) -> bool:
    """Whether its offspring, with one other parent or none between them, take the place of the pedigree's founders."""
    _, offspring_by_mate = np.unique(family.mates, return_counts=True)
    if offspring_by_mate.max() < max(MANY, TIMES_THE_OTHERS * pedigree.is_founder.sum()):
        return False
    sires, dams = pedigree.data.parents.T
    has_both = (sires >= 0) & (dams >= 0) & (sires != family.founder) & (dams != family.founder)
    mate = np.unique(family.mates)[offspring_by_mate.argmax()]
    is_one_cross = mate >= 0 and not pedigree.lacks_row[[family.founder, mate]].all()  # as in an F2 design
    return bool(has_both.sum() >= MANY and not is_one_cross)


def _by_behaviour(pedigree: _Pedigree) -> Iterator[tuple[int, str]]:
    families = pedigree.largest_families()
    if not families:
        return
    founders = sorted({family.founder for family in families})
    bits = descent_bits(pedigree.data.parents, np.array(founders))
    for family in families:
        has_bit = (bits[family.mates] >> founders.index(family.founder)) & 1 == 1
        is_descendant = has_bit & (family.mates >= 0) & (family.mates != family.founder)
        if sign := _sign_in(pedigree, family, is_descendant):
            yield family.founder, sign


def find_placeholders(data: PedigreeData, selfing: bool) -> dict[int, str]:
    """The index of each founder that seems to be a code, with the sign of it. `data` has parents first."""
    pedigree = _Pedigree(data)
    signs = dict(_by_look(pedigree))
    if not selfing:  # a plant may be crossed with its descendants for decades
        for founder, sign in _by_behaviour(pedigree):
            signs.setdefault(founder, sign)
    return {founder: f"has {int(pedigree.total[founder]):,} offspring and {sign}" for founder, sign in signs.items()}


def report_placeholders(data: PedigreeData, selfing: bool) -> None:
    signs = find_placeholders(data, selfing)
    if not signs:
        return
    named = {data.ids[founder]: sign for founder, sign in list(signs.items())[:MAX_NAMED]}
    reasons = "; ".join(f"'{name}' {sign}" for name, sign in named.items())
    log.warning(
        f"{data.name}: {count(len(signs), 'parent')} may be a code for unknown and not an animal: {reasons}. "
        "As an animal, a code makes its offspring related and raises inbreeding. "
        f"If it means unknown, give pedigree.missing: {quoted(list(named))}; for a group, use pedigree.groups."
    )
