"""What records tell of families, beyond what they tell of each level alone. It serves approximate reliabilities."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from breedreml._runtime.arrays import Array, Sparse


class MaternalRecords(NamedTuple):
    """The information in records that measure an animal and one of its parents together.

    Each matrix is animals x wide x wide. The first columns are the block's effects. Any others are effects of the
    same animals that are not inherited, such as a dam's permanent environment.
    """

    dams: Array  # by animal: the index of that parent, or -1
    own: Array  # on the animal's effects, from all its records
    link: Array  # between the animal's effects and its dam's
    of_dam: Array  # on its dam's effects


class FamilyRecords(NamedTuple):
    """Offspring that share contemporary groups show only `scales[parent] @ parts` of a parent's effect."""

    scales: Array  # animals x components
    parts: Array  # components x width x width: the projection on each component
    maternal: MaternalRecords | None = None


# Levels x components x components, from each level's own records. It is costly, and is made only if it is asked for.
OwnInformation: TypeAlias = Callable[[], Array]
# It is given the parents' shares in their offspring, as levels x animals. The animals are the last of the levels.
ByFamily: TypeAlias = Callable[[Sparse], FamilyRecords]
