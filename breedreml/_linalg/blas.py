"""scipy's BLAS and LAPACK for compiled kernels, on addresses within column-major storage.

Routines are bound by symbol name, because a kernel that holds a ctypes pointer cannot be cached.
"""

from typing import Any

import llvmlite.binding
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

from breedreml._runtime.arrays import Array
from breedreml._runtime.jit import helper

PLAIN, TRANSPOSED, LEFT, RIGHT, LOWER, NON_UNIT = (ord(letter) for letter in "NTLRLN")

_BYTE, _INT, _LONG, _DOUBLE = ir.IntType(8), ir.IntType(32), ir.IntType(64), ir.DoubleType()


def _bind(library: str, name: str, kinds: str) -> Any:
    """A Fortran routine that takes one tuple, and returns its last integer argument (LAPACK's `info`).

    `kinds` has a letter an argument: c for a character, i an integer, d a double, and a an address.
    """
    symbol = f"breedreml_{name}"
    llvmlite.binding.add_symbol(symbol, get_cython_function_address(f"scipy.linalg.cython_{library}", name))
    pointer = _BYTE.as_pointer()

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        references, last_integer = [], None
        for kind, value, given in zip(kinds, cgutils.unpack_tuple(builder, values[0]), signature.args[0], strict=True):
            value = context.cast(builder, value, given, types.float64 if kind == "d" else types.int64)
            if kind == "a":
                references.append(builder.inttoptr(value, pointer))
                continue
            if kind != "d":
                value = builder.trunc(value, _BYTE if kind == "c" else _INT)
            slot = cgutils.alloca_once_value(builder, value)
            last_integer = slot if kind == "i" else last_integer
            references.append(builder.bitcast(slot, pointer))
        prototype = ir.FunctionType(ir.VoidType(), [pointer] * len(kinds))
        builder.call(cgutils.get_or_insert_function(builder.module, prototype, symbol), references)
        return builder.sext(builder.load(last_integer), _LONG)

    def routine(typing_context: Any, arguments: Any) -> Any:
        return types.int64(arguments), generate

    return intrinsic(routine)


gemm = _bind("blas", "dgemm", "cciiidaiaidai")
syrk = _bind("blas", "dsyrk", "cciidaidai")
trsm = _bind("blas", "dtrsm", "cccciidaiai")
trmm = _bind("blas", "dtrmm", "cccciidaiai")
potrf = _bind("lapack", "dpotrf", "ciaii")
trtri = _bind("lapack", "dtrtri", "cciaii")
lauum = _bind("lapack", "dlauum", "ciaii")


@helper
def at(array: Array, offset: int) -> int:
    """The address of a float64 element. The caller must keep the array alive, as an argument does."""
    return int(array.ctypes.data) + 8 * offset
