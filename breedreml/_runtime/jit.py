"""Kernels: functions that numba compiles once for each machine, and that later runs load without it.

Importing numba and restoring its own cache would take a third of a small run. So `kernel_compiler.py` alone imports it,
and leaves plain machine code in `kernel_cache.py`. To load that takes only LLVM's linker.

A kernel takes arrays, numbers and tuples of them, and returns a number or nothing. It releases the GIL. It may make
views but no new arrays, so its caller gives it any room that it needs.
"""

import functools
import hashlib
import threading
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np

from breedreml._runtime import kernel_cache
from breedreml._runtime.log import log
from breedreml._runtime.machine_code import Helper, Instruction, load

Function = TypeVar("Function", bound=Callable[..., Any])

_C_ORDER, _FORTRAN_ORDER, _WRITEABLE = 0x1, 0x2, 0x400  # numpy's flags
_loading = threading.Lock()
kernel_cache.cache_folder()  # named now, as the sources are imported: they may be upgraded while a job reads its files


@functools.cache
def _announce_compilation() -> None:
    log.info("Compiling numerical kernels for this machine. Later runs reuse them and start at once.")


def _kind(value: Any) -> object:
    """All that the machine code depends on in an argument."""
    own_type = type(value)
    if isinstance(value, np.ndarray):
        flags = value.flags.num
        return value.dtype, value.ndim, flags & _C_ORDER or flags & _FORTRAN_ORDER, flags & _WRITEABLE
    if isinstance(value, tuple):
        return own_type, *map(_kind, value)
    return int if isinstance(value, np.integer) else own_type


class Kernel(Helper):
    """It has machine code for each combination of kinds of arguments that it has met."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._entries: dict[object, Callable[[tuple[Any, ...]], Any]] = {}

    def __call__(self, *arguments: Any) -> Any:
        kinds = tuple(map(_kind, arguments))
        if kinds not in self._entries:
            with _loading:
                if kinds not in self._entries:
                    self._entries[kinds] = self._entry(kinds, arguments)
        return self._entries[kinds](arguments)

    def _entry(self, kinds: object, arguments: tuple[Any, ...]) -> Callable[[tuple[Any, ...]], Any]:
        function = self.function
        identity = hashlib.sha256(f"{function.__module__} {function.__qualname__} {kinds}".encode()).hexdigest()
        name = f"{function.__name__}_{identity[:16]}"
        code = kernel_cache.read(name)
        if code is None:
            _announce_compilation()
            from breedreml._runtime.kernel_compiler import compiled

            code = compiled(self, arguments, name)
            kernel_cache.write(name, code)
        return load(code, name)


def kernel(function: Function) -> Function:
    """Compile a function that Python calls."""
    return cast(Function, Kernel(function))


def helper(function: Function) -> Function:
    """Compile a function that only kernels call."""
    return cast(Function, Helper(function))


def instruction(module: str, name: str, *arguments: Any) -> Any:
    """A numba intrinsic that kernels call. Its module is imported only when one of them is compiled.

    With `arguments`, `name` is a function that makes the intrinsic from them.
    """
    return Instruction(module, name, arguments)
