"""What the compiler of kernels and their loader share: the things to compile, the processor, and the linker."""

import ctypes
import functools
import os
from collections.abc import Callable
from typing import Any, NamedTuple

import llvmlite.binding as llvm

# A kernel's entry takes the tuple of its arguments, and is called with the GIL held.
_ENTRY = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.py_object)


class Helper:
    """A function that is compiled into the kernels that call it."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function


class Instruction(NamedTuple):
    """Where to find a numba intrinsic: see `jit.instruction`."""

    module: str
    name: str
    arguments: tuple[Any, ...]


class Processor(NamedTuple):
    """As LLVM names it."""

    triple: str
    name: str
    features: str


@functools.cache
def processor() -> Processor:
    """This machine's, unless numba's variables name another."""
    name = os.environ.get("NUMBA_CPU_NAME")
    features = os.environ.get("NUMBA_CPU_FEATURES", "" if name == "generic" else None)
    if features is None:
        try:
            features = llvm.get_host_cpu_features().flatten()
        except RuntimeError:  # LLVM cannot tell on every system, and the name then implies them
            features = ""
    return Processor(llvm.get_process_triple(), name or llvm.get_host_cpu_name(), features)


def target_machine() -> llvm.TargetMachine:
    """It makes code that can be loaded at any address."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    triple, name, features = processor()
    target = llvm.Target.from_triple(triple)
    relocation = {"x86": "static", "ppc": "pic"}.get(target.name[:3], "default")
    return target.create_target_machine(name, features, opt=3, reloc=relocation, codemodel="jitdefault", jit=True)


@functools.cache
def _linker() -> llvm.ExecutionEngine:
    return llvm.create_mcjit_compiler(llvm.parse_assembly(""), target_machine())


def load(code: bytes, name: str) -> Callable[[tuple[Any, ...]], Any]:
    """The entry of this name in an object file."""
    linker = _linker()
    linker.add_object_file(llvm.ObjectFileRef.from_data(code))
    linker.finalize_object()
    return _ENTRY(linker.get_function_address(name))
