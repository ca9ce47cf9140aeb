"""Sixteen float32 values that compiled code treats as one number, and a load of four bytes.

The trellis's inner loop is too short for Numba to vectorise, so it is written in these terms.
They become LLVM's generic vectors, which it maps to whatever the processor has: SSE, AVX or NEON.
Each lane is rounded as a scalar would be, so the results are the same everywhere.

Numba's cache does not notice an edit to this file. Delete the cache after making one.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 16
_VECTOR = ir.VectorType(ir.FloatType(), LANES)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__("keras_lattice.Lanes")


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


_lanes = _Lanes()


def _pointer(context: Any, builder: Any, signature: Any, args: Any, count: int, to: Any) -> Any:
    """Returns the address of `count` items of a flat array, the first argument."""
    array = context.make_array(signature.args[0])(context, builder, args[0])
    if context.enable_boundscheck:
        for index in (args[1], builder.add(args[1], args[1].type(count - 1))):
            cgutils.do_boundscheck(context, builder, index, array.nitems)
    return builder.bitcast(builder.gep(array.data, [args[1]]), to.as_pointer())


@intrinsic
def load(_: Any, array: Any, start: Any) -> Any:
    """Returns `array[start : start + LANES]`."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_pointer(context, builder, signature, args, LANES, _VECTOR), align=4)

    return _lanes(array, types.intp), build


@intrinsic
def store(_: Any, array: Any, start: Any, value: Any) -> Any:
    """Sets `array[start : start + LANES]`."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _pointer(context, builder, signature, args, LANES, _VECTOR), align=4)

    return types.void(array, types.intp, _lanes), build


@intrinsic
def word(_: Any, array: Any, start: Any) -> Any:
    """Returns four bytes as a little-endian number."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = _pointer(context, builder, signature, args, 4, ir.IntType(32))
        return builder.zext(builder.load(pointer, align=1), ir.IntType(64))

    return types.uint64(array, types.intp), build


@intrinsic
def spread(_: Any, value: Any) -> Any:
    """Returns `value` in every lane."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first = builder.insert_element(_VECTOR(None), args[0], ir.IntType(32)(0))
        return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))

    return _lanes(types.float32), build


@intrinsic
def reaching(_: Any, values: Any, bars: Any) -> Any:
    """Returns a number with a bit set for each lane in which `values` is at least `bars`."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered(">=", *args), ir.IntType(LANES))
        return builder.zext(bits, ir.IntType(64))

    return types.int64(_lanes, _lanes), build


@intrinsic
def lowest_bit(_: Any, number: Any) -> Any:
    """Returns the place of the lowest bit that is set."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.cttz(args[0], cgutils.false_bit)

    return types.int64(types.int64), build


@intrinsic
def least(_: Any, a: Any, b: Any) -> Any:
    """Returns the smaller value in each lane."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", *args), *args)

    return _lanes(_lanes, _lanes), build


def _define(operation: Callable[..., Any], instruction: Callable[..., Any]) -> None:
    """Makes an operator work on two sets of lanes."""
    type_callable(operation)(lambda _: lambda a, b: _lanes if a == b == _lanes else None)
    lower_builtin(operation, _Lanes, _Lanes)(
        lambda context, builder, signature, args: instruction(builder, *args)
    )


_define(operator.add, ir.IRBuilder.fadd)
_define(operator.sub, ir.IRBuilder.fsub)
_define(operator.mul, ir.IRBuilder.fmul)
