"""The instructions of `lanes.py` and `bit_planes.py`. This module is imported only to compile.

Only LLVM's generic vector operations are used. It compiles them to AVX-512, AVX2 or NEON, as the processor has them.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model

from breedreml._linalg.instructions.vectors import request_line
from breedreml._relationships.markers.lanes import LANES, SLOTS

LINES_AHEAD = 4  # the processor cannot foresee reads from many rows at once, so it is told of them
CHAINS = 4  # independent sums, so that no addition waits for the one before it

_WORD = ir.IntType(32)
_WORDS = ir.VectorType(_WORD, LANES)


class Line(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Line({dtype})")


@register_model(Line)
class _LineModel(models.PrimitiveModel):
    def __init__(self, manager: Any, line: Line) -> None:
        vector = ir.VectorType(manager.lookup(line.dtype).get_value_type(), LANES)
        super().__init__(manager, line, ir.ArrayType(vector, SLOTS))


def _pointer(context: Any, builder: Any, array_type: Any, array: Any, index: Any, vector: Any) -> Any:
    """To a vector at a flat index of a contiguous array."""
    data = context.make_array(array_type)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), vector.as_pointer())


def _load_calls(context: Any, builder: Any, packed_type: Any, packed: Any, byte: Any) -> Any:
    """The line from this byte. A later one is asked for too, which is harmless even beyond the array."""
    pointer = _pointer(context, builder, packed_type, packed, byte, _WORDS)
    request_line(builder, builder.gep(pointer, [_WORD(LINES_AHEAD)]))
    return builder.load(pointer, align=1)


def _in_every_lane(builder: Any, value: Any) -> Any:
    empty = ir.Constant(ir.VectorType(value.type, LANES), None)
    return builder.shuffle_vector(builder.insert_element(empty, value, _WORD(0)), empty, ir.Constant(_WORDS, None))


def _words(value: int) -> Any:
    return ir.Constant(_WORDS, [value] * LANES)


def _multiply_add(builder: Any, left: Any, right: Any, total: Any) -> Any:
    return builder.fadd(builder.fmul(left, right, flags=("contract",)), total, flags=("contract",))


def _slots(builder: Any, calls: Any, counted: Any, vector: Any) -> list[Any]:
    """For each slot of the words `calls`, its counts as a vector of floats. See `add_scaled` for `counted`."""
    missing, heterozygous, homozygous = (
        _in_every_lane(builder, builder.trunc(builder.extract_value(counted, k), _WORD)) for k in range(3)
    )
    low, high = calls, builder.lshr(calls, _words(1))
    only_low = builder.and_(builder.and_(low, builder.not_(high)), missing)
    only_high = builder.and_(builder.and_(high, builder.not_(low)), heterozygous)
    both = builder.and_(builder.and_(high, low), homozygous)
    counts = builder.or_(builder.or_(only_low, only_high), builder.shl(both, _words(1)))
    masked = [builder.and_(counts, _words(3 << 2 * slot)) for slot in range(SLOTS - 1)]
    masked.append(builder.lshr(counts, _words(30)))
    return [builder.sitofp(each, vector) for each in masked]


@intrinsic
def load_line(typing_context: Any, array: Any, index: Any) -> Any:
    """The 256 numbers from a flat index of a contiguous array."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        line = ir.Constant(context.get_value_type(signature.return_type), None)
        first = _pointer(context, builder, array, values[0], values[1], line.type.element)
        for slot in range(SLOTS):
            line = builder.insert_value(line, builder.load(builder.gep(first, [_WORD(slot)]), align=4), slot)
        return line

    return Line(array.dtype)(array, types.intp), emit


@intrinsic
def store_line(typing_context: Any, array: Any, index: Any, line: Any) -> Any:
    """The reverse of `load_line`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        first = _pointer(context, builder, array, values[0], values[1], values[2].type.element)
        for slot in range(SLOTS):
            builder.store(builder.extract_value(values[2], slot), builder.gep(first, [_WORD(slot)]), align=4)

    return types.none(array, types.intp, line), emit


@intrinsic
def add_scaled(typing_context: Any, line: Any, packed: Any, byte: Any, counted: Any, scale: Any) -> Any:
    """`line` plus `scale` times the counts of the 64 bytes from `byte`.

    `counted` has LOW_BITS or zero for each of the codes 1, 2 and 3: whether they count as 1, 1 and 2, or as nothing.
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        result = values[0]
        calls = _load_calls(context, builder, packed, values[1], values[2])
        scales = _in_every_lane(builder, values[4])
        for slot, counts in enumerate(_slots(builder, calls, values[3], result.type.element)):
            total = _multiply_add(builder, counts, scales, builder.extract_value(result, slot))
            result = builder.insert_value(result, total, slot)
        return result

    return line(line, packed, types.intp, counted, line.dtype), emit


@intrinsic
def add_products(typing_context: Any, line: Any, packed: Any, byte: Any, counted: Any, sums: Any, index: Any) -> Any:
    """Add `line` times the counts of the 64 bytes from `byte`, lane by lane, to the 16 `sums` from a flat index."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        vector = values[0].type.element
        calls = _load_calls(context, builder, packed, values[1], values[2])
        place = _pointer(context, builder, sums, values[4], values[5], vector)
        chains = []
        for slot, counts in enumerate(_slots(builder, calls, values[3], vector)):
            factors = builder.extract_value(values[0], slot)
            if slot < CHAINS:
                chains.append(builder.fmul(counts, factors))
            else:
                chains[slot % CHAINS] = _multiply_add(builder, counts, factors, chains[slot % CHAINS])
        total = builder.fadd(builder.fadd(chains[0], chains[1]), builder.fadd(chains[2], chains[3]))
        builder.store(builder.fadd(builder.load(place, align=4), total), place, align=4)

    return types.none(line, packed, types.intp, counted, sums, types.intp), emit


@intrinsic
def count_bits(typing_context: Any, word: Any) -> Any:
    """The number of set bits in a word, by the processor's own instruction."""
    return types.int64(types.uint64), lambda context, builder, signature, values: builder.ctpop(values[0])
