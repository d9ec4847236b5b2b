"""scipy's BLAS and LAPACK for compiled kernels, on addresses within column-major storage.

Working on addresses lets a kernel update a block of a large array in place. A call such as

    potrf(values, (LOWER, width, at(values, offset), stride, 0))

passes an array, whose type picks the precision, and then the Fortran routine's own arguments in their usual order.
Routines are bound by symbol name, because their addresses change from run to run.
"""

import ctypes
from types import ModuleType
from typing import Any

import llvmlite.binding
import numpy as np
from scipy.linalg import cython_blas, cython_lapack

from breedreml._runtime.arrays import Array
from breedreml._runtime.errors import InputError
from breedreml._runtime.jit import helper, instruction

PLAIN, TRANSPOSED, LEFT, RIGHT, LOWER, NON_UNIT = (ord(letter) for letter in "NTLRLN")

_capsule_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
_capsule_address = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


def _address(library: ModuleType, name: str) -> int:
    """Of a routine that scipy exports to compiled code."""
    capsule = library.__pyx_capi__[name]
    return int(_capsule_address(capsule, _capsule_name(capsule)))


def require_32_bit_integers(dasum_address: int) -> None:
    """The kernels pass 32-bit integers. A BLAS that reads 64 bits would crash, or give wrong numbers.

    Its declarations need not tell, as MKL can be switched when it loads. So it is asked for the sum of n ones,
    where n is 1 in its low 32 bits, and negative, which means none, in all 64.
    """
    integer, real = ctypes.POINTER(ctypes.c_int64), ctypes.POINTER(ctypes.c_double)
    dasum = ctypes.CFUNCTYPE(ctypes.c_double, integer, real, integer)(dasum_address)
    if dasum(ctypes.c_int64(1 - 2**32), ctypes.c_double(1), ctypes.c_int64(1)) != 1:
        raise InputError(
            "scipy's BLAS uses 64-bit integers (ILP64), and breedreml needs 32-bit ones. Unset MKL_INTERFACE_LAYER "
            "if it is set, or install scipy's own wheel: pip install --force-reinstall --only-binary scipy scipy"
        )


require_32_bit_integers(_address(cython_blas, "dasum"))


def _bind(library: ModuleType, name: str, kinds: str) -> Any:
    """A Fortran routine, called with an array and a tuple. It returns its last integer (LAPACK's `info`).

    The array's type chooses single or double precision. `kinds` has a letter for each of the tuple's
    items: c for a character, i an integer, d a real number, and a an address.
    """
    for prefix in "sd":
        llvmlite.binding.add_symbol(f"breedreml_{prefix}{name}", _address(library, prefix + name))
    return instruction("breedreml._linalg.instructions.fortran_calls", "routine", name, kinds)


gemm = _bind(cython_blas, "gemm", "cciiidaiaidai")  # C = alpha A B + beta C
gemv = _bind(cython_blas, "gemv", "ciidaiaidai")  # y = alpha A x + beta y
syrk = _bind(cython_blas, "syrk", "cciidaidai")  # C = alpha A A' + beta C, in one triangle
trsm = _bind(cython_blas, "trsm", "cccciidaiai")  # solve with a triangular matrix
trmm = _bind(cython_blas, "trmm", "cccciidaiai")  # multiply by a triangular matrix
potrf = _bind(cython_lapack, "potrf", "ciaii")  # the Cholesky factor
trtri = _bind(cython_lapack, "trtri", "cciaii")  # the inverse of a triangular matrix
lauum = _bind(cython_lapack, "lauum", "ciaii")  # L'L, for a lower triangular L


@helper
def at(array: Array, offset: int) -> int:
    """The address of an element. The caller must keep the array alive, as an argument does."""
    return np.int64(array.ctypes.data) + array.itemsize * offset  # type: ignore[return-value]
