"""Compile a kernel to an object file that needs nothing of numba when it runs.

numba compiles the function itself. In place of numba's wrapper, which calls into its runtime, the object has an entry
of our own. That reads the arguments through Python's stable C interface, and calls the function without the GIL.
"""

import functools
import importlib
from types import FunctionType
from typing import Any

import llvmlite.binding as llvm
import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from breedreml._runtime.errors import InputError
from breedreml._runtime.machine_code import Helper, Instruction, target_machine

_POINTER, _INT, _SIZE = cgutils.voidptr_t, cgutils.int32_t, cgutils.intp_t
_SIZES = _SIZE.as_pointer()
# Python's Py_buffer, and the places of the fields that are read.
_BUFFER = ir.LiteralStructType(
    [_POINTER, _POINTER, _SIZE, _SIZE, _INT, _INT, _POINTER, _SIZES, _SIZES, _SIZES, _POINTER]
)
_DATA, _ITEM_SIZE, _SHAPE, _STRIDES = 0, 3, 7, 8
_WITH_STRIDES = 0x18  # PyBUF_STRIDES
_NUMBAS_RUNTIME = ("NRT_", "numba_")  # its symbols begin so


@functools.cache
def _for_numba(callee: Helper | Instruction) -> Any:
    """What numba must see in its place. A function is rebuilt from its code and globals, so it has no defaults."""
    if isinstance(callee, Instruction):
        found = getattr(importlib.import_module(callee.module), callee.name)
        return found(*callee.arguments) if callee.arguments else found
    function = callee.function
    names = dict(function.__globals__)
    for name in function.__code__.co_names:
        if isinstance(names.get(name), Helper | Instruction):
            names[name] = _for_numba(names[name])
    # Reordering sums lets loops vectorize; NaN and infinity keep their meaning.
    return numba.njit(
        FunctionType(function.__code__, names),
        error_model="numpy",
        fastmath={"contract", "reassoc"},
        no_cpython_wrapper=True,
        no_cfunc_wrapper=True,
        _nrt=False,
    )


def _plain(value: Any) -> Any:
    """With Python's integers for numpy's, since they share their machine code."""
    if isinstance(value, tuple):
        return tuple.__new__(type(value), map(_plain, value))
    return int(value) if isinstance(value, np.integer) else value


def _call(builder: ir.IRBuilder, name: str, result: ir.Type, *arguments: ir.Value) -> ir.Value:
    prototype = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, prototype, name), arguments)


def _read_array(context: Any, builder: ir.IRBuilder, kind: types.Array, source: ir.Value) -> ir.Value:
    """The tuple of arguments keeps the array alive, so its buffer is released at once."""
    buffer = cgutils.alloca_once(builder, _BUFFER)
    _call(builder, "PyObject_GetBuffer", _INT, source, buffer, _INT(_WITH_STRIDES))
    fields = cgutils.unpack_tuple(builder, builder.load(buffer))
    shape, strides = (
        [builder.load(builder.gep(fields[place], [_INT(axis)])) for axis in range(kind.ndim)]
        for place in (_SHAPE, _STRIDES)
    )
    _call(builder, "PyBuffer_Release", ir.VoidType(), buffer)
    array = context.make_array(kind)(context, builder)
    data = builder.bitcast(fields[_DATA], array.data.type)
    context.populate_array(array, data=data, shape=shape, strides=strides, itemsize=fields[_ITEM_SIZE], meminfo=None)
    return array._getvalue()


def _read(context: Any, builder: ir.IRBuilder, kind: types.Type, source: ir.Value) -> ir.Value:
    """From a Python object to numba's value."""
    python = context.get_python_api(builder)
    if isinstance(kind, types.Array):
        return _read_array(context, builder, kind, source)
    if isinstance(kind, types.BaseTuple):
        items = [_read(context, builder, item, python.tuple_getitem(source, k)) for k, item in enumerate(kind)]
        return context.make_tuple(builder, kind, items)
    if isinstance(kind, types.Number | types.Boolean):
        return python.to_native_value(kind, source).value
    raise TypeError(f"a kernel cannot take {kind}")


def _entry(function: Any, name: str) -> ir.Module:
    """For one of numba's compiled functions."""
    context, signature = function.target_context, function.signature
    module = context.create_module(name)
    entry = ir.Function(module, ir.FunctionType(_POINTER, [_POINTER]), name)
    builder = ir.IRBuilder(entry.append_basic_block())
    python = context.get_python_api(builder)
    arguments = [
        _read(context, builder, kind, python.tuple_getitem(entry.args[0], k)) for k, kind in enumerate(signature.args)
    ]
    thread = python.save_thread()
    callee = context.declare_function(module, function.fndesc)
    status, result = context.call_conv.call_function(builder, callee, signature.return_type, signature.args, arguments)
    python.restore_thread(thread)
    with builder.if_then(status.is_error, likely=False):
        python.err_set_string("PyExc_RuntimeError", f"the kernel {function.fndesc.qualname} raised an exception")
        builder.ret(python.get_null_object())
    if not isinstance(signature.return_type, types.Number | types.Boolean | types.NoneType):
        raise TypeError(f"a kernel cannot return {signature.return_type}")
    builder.ret(python.from_native_value(signature.return_type, result))
    return module


def _defined(module: llvm.ModuleRef) -> list[llvm.ValueRef]:
    return [value for value in (*module.functions, *module.global_variables) if not value.is_declaration]


def compiled(kernel: Helper, arguments: tuple[Any, ...], name: str) -> bytes:
    """An object file for arguments like these. Its only public symbol is the entry, `name`."""
    if numba.config.DISABLE_JIT:
        raise InputError("NUMBA_DISABLE_JIT is set, but breedreml's kernels run only when compiled. Unset it.")
    dispatcher = _for_numba(kernel)
    signature = tuple(numba.typeof(argument) for argument in _plain(arguments))
    dispatcher.compile(signature)
    body = llvm.parse_assembly(dispatcher.inspect_llvm(signature))
    for value in _defined(body):
        if value.linkage == llvm.Linkage.external:
            value.linkage = "linkonce_odr"  # linked only if it is called
    module = llvm.parse_assembly(str(_entry(dispatcher.overloads[signature], name)))
    module.link_in(body)
    for value in _defined(module):
        if value.name != name and not value.name.startswith("llvm."):
            value.linkage = "internal"
    # A symbol that the linker lacks would end the process without a word of why.
    outside = [each.name for each in module.functions if each.is_declaration]
    if needed := [symbol for symbol in outside if symbol.startswith(_NUMBAS_RUNTIME)]:
        raise TypeError(f"the kernel {kernel.function.__name__} needs numba's runtime: {', '.join(needed)}")
    return bytes(target_machine().emit_object(module))
