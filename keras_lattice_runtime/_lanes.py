"""Short rows of numbers, called lanes, that compiled code treats as one number.

Some inner loops are too short or too odd for Numba to vectorise, so they are written in these
terms. They become LLVM's generic vectors, which it maps to whatever the processor has. Each lane
is rounded as a scalar would be, so the results are the same everywhere. Only `look_up` names a
processor's own instructions.

Counts of lanes must be constants. Numba's cache does not notice an edit to this file, so delete
the cache after making one.
"""

import functools
import operator
import platform
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

TABLE_SIZE = 16
"""How many bytes a table of `look_up` holds."""
CACHE_LINE = 64
_INDEX = ir.IntType(32)


def _needs_the_compiler(*_: Any) -> None:
    raise RuntimeError("This codec runs only as compiled code. Unset NUMBA_DISABLE_JIT.")


def _operation(definition: Callable[..., Any], prefer_literal: bool = False) -> Any:
    """Decorates what takes Numba's types, and returns a signature and a writer of LLVM's code."""
    if numba.config.DISABLE_JIT:
        return _needs_the_compiler
    return intrinsic(prefer_literal=prefer_literal)(definition)


_with_constants = functools.partial(_operation, prefer_literal=True)


def _choose_shuffle() -> tuple[str | None, int]:
    """Returns LLVM's name for the byte shuffle of Numba's target, and its number of lanes."""
    if platform.machine().lower() in ("aarch64", "arm64"):
        return "llvm.aarch64.neon.tbl1.v16i8", 16
    features = numba.config.CPU_FEATURES
    if features is None and numba.config.ENABLE_AVX:
        try:
            features = binding.get_host_cpu_features().flatten()
        except RuntimeError:  # LLVM cannot ask every system.
            features = ""
    listed = (features or "").split(",")
    if "+avx512bw" in listed:
        return "llvm.x86.avx512.pshuf.b.512", 64
    return ("llvm.x86.avx2.pshuf.b", 32) if "+avx2" in listed else (None, 1)


SHUFFLE, SHUFFLE_LANES = _choose_shuffle()


def aligned(size: int, dtype: type) -> np.ndarray:
    """Returns room that starts on a cache line, so that no lanes straddle two."""
    room = np.empty(size * np.dtype(dtype).itemsize + CACHE_LINE, np.uint8)
    return room[-room.ctypes.data % CACHE_LINE :][: len(room) - CACHE_LINE].view(dtype)


class _Lanes(types.Type):
    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(f"keras_lattice.Lanes({dtype}, {count})")

    @property
    def is_float(self) -> bool:
        return isinstance(self.dtype, types.Float)


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Any) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, lanes.count))


def _address(context: Any, builder: Any, signature: Any, args: Any, lanes: _Lanes) -> Any:
    """Returns where lanes lie in a contiguous array. The arguments start with it and the index."""
    array = context.make_array(signature.args[0])(context, builder, args[0])
    if context.enable_boundscheck:
        for index in (args[1], builder.add(args[1], args[1].type(lanes.count - 1))):
            cgutils.do_boundscheck(context, builder, index, array.nitems)
    pointer = builder.gep(array.data, [args[1]])
    return builder.bitcast(pointer, context.get_value_type(lanes).as_pointer())


def _pick(builder: Any, first: Any, second: Any, places: Any) -> Any:
    """Returns the lanes at `places` of two vectors that are laid end to end."""
    places = list(places)
    return builder.shuffle_vector(first, second, ir.VectorType(_INDEX, len(places))(places))


def _repeat(builder: Any, value: Any, count: int) -> Any:
    one = builder.insert_element(ir.VectorType(value.type, 1)(None), value, _INDEX(0))
    return _pick(builder, one, one, [0] * count)


def _call(builder: Any, name: str, *args: Any) -> Any:
    kind = ir.FunctionType(args[0].type, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)


def _choose(builder: Any, lanes: _Lanes, comparison: str, a: Any, b: Any) -> Any:
    if lanes.is_float:
        return builder.select(builder.fcmp_ordered(comparison, a, b), a, b)
    compare = builder.icmp_signed if lanes.dtype.signed else builder.icmp_unsigned
    return builder.select(compare(comparison, a, b), a, b)


@_with_constants
def load(_: Any, array: Any, start: Any, count: Any) -> Any:
    """Returns `array.flat[start : start + count]`."""
    lanes = _Lanes(array.dtype, count.literal_value)

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args, lanes), align=1)

    return lanes(array, types.intp, count), build


@_operation
def store(_: Any, array: Any, start: Any, lanes: Any) -> Any:
    """Writes lanes to `array.flat`, from `start` on."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, signature, args, lanes), align=1)

    return (types.void(array, types.intp, lanes), build) if array.dtype == lanes.dtype else None


@_operation
def prefetch(_: Any, array: Any, start: Any) -> Any:
    """Asks for `array.flat[start]` to be brought into the cache. Any `start` is harmless."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        data = context.make_array(array)(context, builder, args[0]).data
        address = builder.bitcast(builder.gep(data, [args[1]]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INDEX, _INDEX, _INDEX])
        function = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        # These mean: for reading, into every level of the cache, and as data.
        builder.call(function, [address, _INDEX(0), _INDEX(3), _INDEX(1)])

    return types.void(array, types.intp), build


@_with_constants
def spread(_: Any, value: Any, count: Any) -> Any:
    """Returns `value` in each of `count` lanes."""
    lanes = _Lanes(value, count.literal_value)
    return lanes(value, count), lambda _, builder, __, args: _repeat(builder, args[0], lanes.count)


@_operation
def convert(_: Any, lanes: Any, dtype: Any) -> Any:
    """Returns `lanes.astype(dtype)`: integers widened, or between integers and floats."""
    result = _Lanes(dtype.instance_type, lanes.count)

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = context.get_value_type(result)
        if lanes.is_float:
            return (builder.fptosi if result.dtype.signed else builder.fptoui)(args[0], kind)
        if result.is_float:
            return (builder.sitofp if lanes.dtype.signed else builder.uitofp)(args[0], kind)
        return (builder.sext if lanes.dtype.signed else builder.zext)(args[0], kind)

    return result(lanes, dtype), build


@_operation
def view(_: Any, lanes: Any, dtype: Any) -> Any:
    """Returns the same bits as lanes of another type."""
    element = dtype.instance_type
    result = _Lanes(element, lanes.count * lanes.dtype.bitwidth // element.bitwidth)

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.bitcast(args[0], context.get_value_type(result))

    return result(lanes, dtype), build


@_with_constants
def part(_: Any, lanes: Any, start: Any, stop: Any, step: Any) -> Any:
    """Returns `lanes[start:stop:step]`."""
    places = range(start.literal_value, stop.literal_value, step.literal_value)
    signature = _Lanes(lanes.dtype, len(places))(lanes, start, stop, step)
    return signature, lambda _, builder, __, args: _pick(builder, args[0], args[0], places)


@_operation
def interleave(_: Any, a: Any, b: Any) -> Any:
    """Returns `a[0], b[0], a[1], b[1]` and so on."""
    places = [lane + side for lane in range(a.count) for side in (0, a.count)]
    signature = _Lanes(a.dtype, len(places))(a, a)
    return signature, lambda _, builder, __, args: _pick(builder, args[0], args[1], places)


@_operation
def look_up(_: Any, table: Any, indices: Any) -> Any:
    """Returns `table[indices]`, for a table of 16 bytes and bytes below 16."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        entries, wanted = args
        if SHUFFLE is None:
            found = wanted
            for lane in map(_INDEX, range(indices.count)):
                entry = builder.extract_element(entries, builder.extract_element(wanted, lane))
                found = builder.insert_element(found, entry, lane)
            return found
        # The wider shuffles read a copy of the table in each 16 lanes.
        copies = _pick(builder, entries, entries, (n % TABLE_SIZE for n in range(SHUFFLE_LANES)))
        pieces = [
            _call(
                builder,
                SHUFFLE,
                copies,
                _pick(builder, wanted, wanted, range(n, n + SHUFFLE_LANES)),
            )
            for n in range(0, indices.count, SHUFFLE_LANES)
        ]
        while len(pieces) > 1:
            pairs = zip(pieces[::2], pieces[1::2], strict=True)
            pieces = [_pick(builder, a, b, range(2 * a.type.count)) for a, b in pairs]
        return pieces[0]

    return indices(_Lanes(types.uint8, TABLE_SIZE), indices), build


@_operation
def least(_: Any, a: Any, b: Any) -> Any:
    """Returns the smaller value in each lane."""
    return a(a, a), lambda _, builder, __, args: _choose(builder, a, "<", *args)


@_operation
def greatest(_: Any, a: Any, b: Any) -> Any:
    """Returns the larger value in each lane."""
    return a(a, a), lambda _, builder, __, args: _choose(builder, a, ">", *args)


@_operation
def rint(_: Any, lanes: Any) -> Any:
    """Rounds floats to the nearest whole number, and ties to an even one."""
    name = f"llvm.rint.v{lanes.count}f{lanes.dtype.bitwidth}"
    return lanes(lanes), lambda _, builder, __, args: _call(builder, name, args[0])


def _fold(lanes: _Lanes, combine: Callable[..., Any]) -> Any:
    """Makes an intrinsic that combines the two halves of some lanes until one lane is left."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        left = args[0]
        while (half := left.type.count // 2) > 0:
            halves = (_pick(builder, left, left, range(n, n + half)) for n in (0, half))
            left = combine(builder, *halves)
        return builder.extract_element(left, _INDEX(0))

    return lanes.dtype(lanes), build


@_operation
def total(_: Any, lanes: Any) -> Any:
    """Returns the sum of the lanes, added in the same order on every processor."""
    return _fold(lanes, ir.IRBuilder.fadd if lanes.is_float else ir.IRBuilder.add)


@_operation
def smallest(_: Any, lanes: Any) -> Any:
    """Returns the smallest lane."""
    return _fold(lanes, lambda builder, a, b: _choose(builder, lanes, "<", a, b))


@_operation
def largest(_: Any, lanes: Any) -> Any:
    """Returns the largest lane."""
    return _fold(lanes, lambda builder, a, b: _choose(builder, lanes, ">", a, b))


@_operation
def reaching(_: Any, values: Any, bars: Any) -> Any:
    """Returns a number with a bit set for each lane in which `values` is at least `bars`."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered(">=", *args), ir.IntType(values.count))
        return builder.zext(bits, ir.IntType(64))

    return types.uint64(values, values), build


@_operation
def lowest_bit(_: Any, number: Any) -> Any:
    """Returns the place of the lowest bit that is set."""
    signature = types.int64(types.uint64)
    return signature, lambda _, builder, __, args: builder.cttz(args[0], cgutils.false_bit)


def _define(operation: Callable[..., Any], for_integers: str, for_floats: str = "") -> None:
    """Makes an operator work on two sets of lanes, or on lanes and then a number."""

    def result_type(a: Any, b: Any) -> Any:
        return a if isinstance(a, _Lanes) and (a == b or isinstance(b, types.Number)) else None

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        (lanes, other), (a, b) = signature.args, args
        if other != lanes:
            b = _repeat(builder, context.cast(builder, b, other, lanes.dtype), lanes.count)
        return getattr(builder, for_floats if lanes.is_float else for_integers)(a, b)

    type_callable(operation)(lambda _: result_type)
    for other in (_Lanes, types.Number):
        lower_builtin(operation, _Lanes, other)(build)


_define(operator.add, "add", "fadd")
_define(operator.sub, "sub", "fsub")
_define(operator.mul, "mul", "fmul")
_define(operator.and_, "and_")
_define(operator.lshift, "shl")
_define(operator.rshift, "lshr")  # Shifts zeros in, whatever the sign.
