"""Calls to the BLAS and LAPACK routines that `blas.py` binds."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_BYTE, _INT, _LONG = ir.IntType(8), ir.IntType(32), ir.IntType(64)


def routine(name: str, kinds: str) -> Any:
    """See `blas._bind` for `kinds`."""
    pointer = _BYTE.as_pointer()

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        """Emit the call. Fortran takes every argument by reference, so each number gets a slot on the stack."""
        array_type, argument_types = signature.args
        _, arguments = values
        real = array_type.dtype
        references = []
        last_integer = None
        for kind, value, given in zip(kinds, cgutils.unpack_tuple(builder, arguments), argument_types, strict=True):
            value = context.cast(builder, value, given, real if kind == "d" else types.int64)
            if kind == "a":
                references.append(builder.inttoptr(value, pointer))
                continue
            if kind != "d":
                value = builder.trunc(value, _BYTE if kind == "c" else _INT)
            slot = cgutils.alloca_once_value(builder, value)
            if kind == "i":
                last_integer = slot
            references.append(builder.bitcast(slot, pointer))
        precision = "s" if real == types.float32 else "d"
        symbol = f"breedreml_{precision}{name}"
        prototype = ir.FunctionType(ir.VoidType(), [pointer] * len(kinds))
        builder.call(cgutils.get_or_insert_function(builder.module, prototype, symbol), references)
        return builder.sext(builder.load(last_integer), _LONG)

    def typed(typing_context: Any, like: Any, arguments: Any) -> Any:
        return types.int64(like, arguments), generate

    return intrinsic(typed)
