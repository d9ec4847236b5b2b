"""Frozen dataclasses that are quick to define.

`dataclass(frozen=True)` writes and compiles six methods for each class. Over the package's classes that took a tenth
of a small run. Here only `__init__` is compiled, and all the classes share the others.
"""

import dataclasses
from typing import Any, NoReturn, TypeVar, dataclass_transform

Class = TypeVar("Class", bound=type)


def _compared(self: Any) -> tuple[Any, ...]:
    return tuple(getattr(self, field.name) for field in dataclasses.fields(self) if field.compare)


def _equals(self: Any, other: Any) -> Any:
    return _compared(self) == _compared(other) if type(other) is type(self) else NotImplemented


def _hash(self: Any) -> int:
    return hash(_compared(self))


def _described(self: Any) -> str:
    fields = (f"{field.name}={getattr(self, field.name)!r}" for field in dataclasses.fields(self) if field.repr)
    return f"{type(self).__qualname__}({', '.join(fields)})"


def _refuse(self: Any, name: str) -> NoReturn:
    raise dataclasses.FrozenInstanceError(f"cannot change the field {name!r}")


def _set_once(self: Any, name: str, value: Any) -> None:
    if name in self.__dict__ or name not in self.__dataclass_fields__:
        _refuse(self, name)
    self.__dict__[name] = value


_SHARED = {
    "__eq__": _equals,
    "__hash__": _hash,
    "__repr__": _described,
    "__setattr__": _set_once,
    "__delattr__": _refuse,
}


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
def frozen(cls: Class) -> Class:
    """As `dataclass(frozen=True)`."""
    cls.__doc__ = cls.__doc__ or cls.__name__  # or one would be made from the signature
    for name, method in _SHARED.items():
        if name not in vars(cls):
            setattr(cls, name, method)
    dataclasses.dataclass(cls, repr=False, eq=False)
    return cls
