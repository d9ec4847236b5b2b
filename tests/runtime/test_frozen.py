import pickle
from dataclasses import FrozenInstanceError, field, replace
from functools import cached_property

import pytest

from breedreml._runtime.frozen import frozen


@frozen
class Calf:
    name: str
    weight: float = 40.0
    notes: list = field(default_factory=list, compare=False, repr=False)

    @cached_property
    def doubled(self):
        return 2 * self.weight


def test_it_compares_hashes_prints_and_copies_as_a_frozen_dataclass_does():
    calf = Calf("a", notes=["lame"])
    assert calf == Calf("a") != replace(calf, weight=41.0)
    assert calf != ("a", 40.0)
    assert len({calf, Calf("a"), Calf("b")}) == 2
    assert repr(calf) == "Calf(name='a', weight=40.0)"
    assert calf.doubled == 80
    assert pickle.loads(pickle.dumps(calf)).notes == ["lame"]


@pytest.mark.parametrize("name", ["name", "weight", "unknown"])
def test_nothing_can_be_set_or_deleted(name):
    with pytest.raises(FrozenInstanceError):
        setattr(Calf("a"), name, 1)
    with pytest.raises(FrozenInstanceError):
        delattr(Calf("a"), name)
