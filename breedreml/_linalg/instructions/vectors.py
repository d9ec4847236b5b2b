"""The vectors of `short_vectors.py`. Only LLVM's generic operations are used, so this compiles for any processor."""

import operator
from collections.abc import Iterator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from breedreml._linalg.short_vectors import LANES

_WORD = ir.IntType(32)
_NUMBERS = ir.VectorType(ir.DoubleType(), LANES)
_ALIGNMENT = 4  # bytes


class _Vector(types.Type):
    def __init__(self) -> None:
        super().__init__("ShortVector")


_VECTOR = _Vector()


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _Vector) -> None:
        super().__init__(manager, vector, _NUMBERS)


def _in_every_lane(builder: Any, value: Any) -> Any:
    empty = ir.Constant(ir.VectorType(value.type, LANES), None)
    first_lane = ir.Constant(ir.VectorType(_WORD, LANES), None)
    return builder.shuffle_vector(builder.insert_element(empty, value, _WORD(0)), empty, first_lane)


def _is_flat(array: Any) -> bool:
    return bool(array.layout == "C" and isinstance(array.dtype, types.Float))


def _resized(builder: Any, vector: Any, lanes: int) -> Any:
    """Cut short, or filled with zeros."""
    chosen = [min(lane, vector.type.count) for lane in range(lanes)]
    return builder.shuffle_vector(vector, ir.Constant(vector.type, None), ir.VectorType(_WORD, lanes)(chosen))


def _for_each_count(context: Any, builder: Any, array_type: Any, values: Any) -> Iterator[Any]:
    """Branch on the count, and in each branch yield a pointer to just that many numbers.

    Masked instructions need no branch, but a load then waits for any earlier store to the neighbouring row.
    """
    array, index, count = values[:3]
    first = builder.gep(context.make_array(array_type)(context, builder, array).data, [index])
    end = builder.append_basic_block()
    for lanes in range(LANES, 0, -1):
        with builder.if_then(builder.icmp_signed(">=", count, count.type(lanes)), likely=True):
            yield builder.bitcast(first, ir.VectorType(context.get_data_type(array_type.dtype), lanes).as_pointer())
            builder.branch(end)
    builder.unreachable()
    builder.position_at_end(end)


@intrinsic
def zeros(typing_context: Any) -> Any:
    return _VECTOR(), lambda context, builder, signature, values: ir.Constant(_NUMBERS, None)


@intrinsic
def load(typing_context: Any, array: Any, index: Any, count: Any) -> Any:
    """Up to `count` numbers, at least one, from a flat index of a contiguous array. Zeros follow them."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        result = cgutils.alloca_once(builder, _NUMBERS)
        for pointer in _for_each_count(context, builder, array, values):
            numbers = _resized(builder, builder.load(pointer, align=_ALIGNMENT), LANES)
            builder.store(numbers if array.dtype == types.float64 else builder.fpext(numbers, _NUMBERS), result)
        return builder.load(result)

    return (_VECTOR(array, types.int64, types.int64), emit) if _is_flat(array) else None


@intrinsic
def store(typing_context: Any, array: Any, index: Any, count: Any, vector: Any) -> Any:
    """The reverse of `load`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        for pointer in _for_each_count(context, builder, array, values):
            stored = pointer.type.pointee
            numbers = _resized(builder, values[3], stored.count)
            if array.dtype != types.float64:
                numbers = builder.fptrunc(numbers, stored)
            builder.store(numbers, pointer, align=_ALIGNMENT)

    return (types.none(array, types.int64, types.int64, _VECTOR), emit) if _is_flat(array) else None


@intrinsic
def prefetch(typing_context: Any, array: Any, index: Any) -> Any:
    """Ask for the cache line at a flat index of a contiguous array, which is harmless even beyond its end."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        place = builder.gep(context.make_array(array)(context, builder, values[0]).data, [values[1]])
        request_line(builder, place)

    return types.none(array, types.int64), emit


def request_line(builder: Any, pointer: Any) -> None:
    prototype = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _WORD, _WORD, _WORD])
    request = builder.module.declare_intrinsic("llvm.prefetch", [cgutils.voidptr_t], prototype)
    for_reading, into_nearest_cache, as_data = _WORD(0), _WORD(3), _WORD(1)
    builder.call(request, [builder.bitcast(pointer, cgutils.voidptr_t), for_reading, into_nearest_cache, as_data])


def _define(operation: Any, instruction: str) -> None:
    """Give vectors an operator."""

    def result_type(left: Any, right: Any) -> Any:
        return _VECTOR if right == _VECTOR and left in (_VECTOR, types.float64, types.float32) else None

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        left, right = values
        if signature.args[0] != _VECTOR:
            left = _in_every_lane(builder, context.cast(builder, left, signature.args[0], types.float64))
        return getattr(builder, instruction)(left, right, flags=("contract",))

    type_callable(operation)(lambda context: result_type)
    lower_builtin(operation, _Vector, _Vector)(emit)
    lower_builtin(operation, types.Float, _Vector)(emit)


_define(operator.add, "fadd")
_define(operator.iadd, "fadd")
_define(operator.sub, "fsub")
_define(operator.isub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
