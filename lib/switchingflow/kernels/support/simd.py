"""Eight or sixteen float32 lanes as one numba value.

Rows of 32 environments are too short for LLVM's loop vectoriser, whose set-up and remainder code would cost more
than the arithmetic. These are plain LLVM vector operations, so they compile for any processor.
"""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, overload, register_model

from switchingflow.kernels.support.jit import inline

# An intrinsic is called without its first argument, the typing context, which its declared type does not show.
intrinsic: Callable[..., Any] = extending.intrinsic

LANES, WIDE, BYTES = 8, 16, 32
_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_I32 = ir.IntType(32)


def padded(width: int) -> int:
    return -(-width // LANES) * LANES


def aligned_zeros(shape: tuple[int, ...]) -> np.ndarray:
    """float32, from the start of a cache line: a wide load that straddles two costs twice as much."""
    size = math.prod(shape)
    spare = np.zeros(size + WIDE, np.float32)
    return spare[-spare.ctypes.data // 4 % WIDE :][:size].reshape(shape)


def in_strips(table: np.ndarray, strip: int) -> np.ndarray:
    """[strip, row, column in the strip], aligned and padded with zeros."""
    out = aligned_zeros((-(-table.shape[1] // strip), len(table), strip))
    for own, first in zip(out, range(0, table.shape[1], strip)):
        own[:, : table.shape[1] - first] = table[:, first : first + strip]
    return out


class _Lanes(types.Type):
    def __init__(self, count: int) -> None:
        self.count = count
        super().__init__(name=f"Lanes{count}")


_lanes, _wide = _Lanes(LANES), _Lanes(WIDE)


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, ir.VectorType(ir.FloatType(), kind.count))


def _address(context: Any, builder: Any, signature: Any, arguments: Any, pointee: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), pointee.as_pointer())


def _shuffled(builder: Any, vector: Any, order: Sequence[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_I32, len(order)), list(order)))


def _load(kind: _Lanes) -> Any:
    @intrinsic
    def loaded(_: Any, array: Any, index: Any) -> Any:
        """From a flat index of a contiguous array of float32 or signed integers."""

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            vector = context.get_value_type(kind)
            if array.dtype == types.float32:
                return builder.load(_address(context, builder, signature, arguments, vector), align=4)
            integers = ir.VectorType(ir.IntType(array.dtype.bitwidth), kind.count)
            address = _address(context, builder, signature, arguments, integers)
            return builder.sitofp(builder.load(address, align=1), vector)

        return kind(array, types.intp), generate

    return loaded


# Sixteen elements are one register where the processor has such, else two.
load, load_wide = _load(_lanes), _load(_wide)


@intrinsic
def load_half(_: Any, array: Any, index: Any) -> Any:
    """Eight finite float16 elements, which numba knows only as uint16."""
    shorts, words = (ir.VectorType(ir.IntType(bits), LANES) for bits in (16, 32))

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits = builder.sext(builder.load(_address(context, builder, signature, arguments, shorts), align=2), words)
        is_tiny = builder.icmp_unsigned("==", builder.and_(bits, words([0x7C00] * LANES)), words(None))
        # The sign stays, the rest moves into place, and a product mends the exponent. Subnormals become zero.
        moved = builder.and_(builder.shl(bits, words([13] * LANES)), words([0x8FFFE000] * LANES))
        return builder.fmul(
            builder.bitcast(builder.select(is_tiny, words(None), moved), _VECTOR), _VECTOR([2.0**112] * LANES)
        )

    return _lanes(array, types.intp), generate


@intrinsic
def byte_dot(_: Any, left: Any, left_index: Any, right: Any, right_index: Any, n_blocks: Any) -> Any:
    """The exact product of two runs of n_blocks * BYTES int8 elements, from flat indices."""
    whole, wide, half = (ir.VectorType(ir.IntType(bits), n) for bits, n in ((8, BYTES), (32, BYTES), (32, BYTES // 2)))

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        starts = [
            builder.bitcast(
                builder.gep(
                    context.make_array(signature.args[i])(context, builder, arguments[i]).data, [arguments[i + 1]]
                ),
                whole.as_pointer(),
            )
            for i in (0, 2)
        ]
        total = cgutils.alloca_once(builder, half)
        builder.store(half(None), total)
        with cgutils.for_range(builder, arguments[4]) as loop:
            a, b = (builder.sext(builder.load(builder.gep(start, [loop.index]), align=1), wide) for start in starts)
            products = builder.mul(a, b)  # adding neighbours next lets processors do both in one instruction
            pairs = builder.add(*(_shuffled(builder, products, range(first, BYTES, 2)) for first in (0, 1)))
            builder.store(builder.add(builder.load(total), pairs), total)
        vector = builder.load(total)
        while (n := vector.type.count) > 1:
            vector = builder.add(
                _shuffled(builder, vector, range(n // 2)), _shuffled(builder, vector, range(n // 2, n))
            )
        return builder.extract_element(vector, _I32(0))

    return types.int32(left, types.intp, right, types.intp, types.intp), generate


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments, arguments[2].type), align=4)

    return types.void(array, types.intp, value), generate


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, signature, arguments, ir.IntType(8))
        kind = ir.FunctionType(ir.VoidType(), [address.type, _I32, _I32, _I32])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, _I32(0), _I32(3), _I32(1)])

    return types.void(array, types.intp), generate


@inline
def prefetch_row(table: np.ndarray, row: int) -> None:
    """Of 4-byte elements. A row need not start where a cache line does."""
    width = table.shape[1]
    for column in range(0, width, WIDE):
        prefetch(table, row * width + column)
    prefetch(table, row * width + width - 1)


def _splat(kind: _Lanes) -> Any:
    @intrinsic
    def repeated(_: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            first = builder.insert_element(context.get_value_type(kind)(ir.Undefined), arguments[0], _I32(0))
            return _shuffled(builder, first, [0] * kind.count)

        return kind(types.float32), generate

    return repeated


splat, splat_wide = _splat(_lanes), _splat(_wide)


@intrinsic
def halves_of(_: Any, value: Any) -> Any:
    """The first and the last eight of sixteen lanes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        parts = [_shuffled(builder, arguments[0], range(first, first + LANES)) for first in (0, LANES)]
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(_lanes, 2)(_wide), generate


@intrinsic
def lane_sum(_: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = arguments[0]
        for half in (4, 2, 1):
            vector = builder.fadd(vector, _shuffled(builder, vector, [lane ^ half for lane in range(LANES)]))
        return builder.extract_element(vector, _I32(0))

    return types.float32(_lanes), generate


def _binary(emit: Callable[[Any, Any, Any], Any]) -> Any:
    @intrinsic
    def operation(_: Any, left: Any, right: Any) -> Any:
        return left(left, left), lambda context, builder, signature, arguments: emit(builder, *arguments)

    return operation


def _define(symbol: Any, instruction: str) -> None:
    operation = _binary(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=["contract"]))

    @overload(symbol, jit_options={"forceinline": True})
    def _(left, right):  # type: ignore[no-untyped-def]  # numba compares this signature with the lambda's
        return (lambda left, right: operation(left, right)) if isinstance(left, _Lanes) and left == right else None


maximum = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
_define(operator.add, "fadd")
_define(operator.iadd, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
