"""The network's convolution, in 16-bit integers.

Activations and taps are at most 2^11, and no sum reaches 2^24 (see `_weights.as_integers`). So
32-bit sums are exact in any order, on any processor.

A processor multiplies 16-bit integers twice as fast as floats, but only in vector instructions that
Numba does not find in a plain loop. The three intrinsics here therefore spell the innermost steps
out as LLVM's vector operations. Those are portable: LLVM picks each processor's own instructions.
"""

import functools
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from keras_lattice_runtime._compiling import compiled, uint64
from keras_lattice_runtime.photo._layout import GRID, LIMIT
from keras_lattice_runtime.photo._tiles import Window
from keras_lattice_runtime.photo._weights import Integers, Shape

LANES = 16
"""How many filters are computed side by side. Outputs are padded with zeros to a multiple."""
# The inputs of this many cells, and the taps of `LANES` filters, fit in a 32 kB cache together.
_CELLS_PER_RUN = 48


def padded(channels: int) -> int:
    """Returns how many channels a convolution with that many filters really gives."""
    return channels + -channels % LANES


class Convolution:
    """Maps int16 arrays of `(rows, columns, channels)`, which count in multiples of `1 / GRID`.

    Args:
        integers: The rounded weights.
        shape: Of the weights.
        channels: How many the inputs have, an even number. Those beyond `shape` are ignored.
    """

    def __init__(self, integers: Integers, shape: Shape, channels: int) -> None:
        self._size, self._channels, self._filters = shape.size, channels, padded(shape.filters)
        taps = np.zeros((shape.size**2, channels, self._filters), np.int16)
        taps[:, : shape.channels, : shape.filters] = integers.taps.reshape(-1, *shape[1:])
        # Each filter's taps for two neighbouring inputs lie together, as the instructions want.
        pairs = taps.reshape(-1, 2, self._filters // LANES, LANES).transpose(2, 0, 3, 1)
        self._taps = np.ascontiguousarray(pairs).reshape(-1, 2 * LANES)
        self._offsets = self._in_lanes(integers.offsets)
        self._units = self._in_lanes(integers.units)
        self._no_shifts = np.zeros_like(self._units)

    def __call__(
        self,
        x: np.ndarray,
        onto: np.ndarray | None = None,
        window: Window = np.s_[:, :],
        shifts: np.ndarray | None = None,
        bounds: tuple[int, int] = (-LIMIT, LIMIT),
    ) -> np.ndarray:
        """Returns the rounded convolution of `x`, with zeros around it, clipped to `bounds`.

        Args:
            x: The input.
            onto: A contiguous array that is added before clipping, and that receives the result.
            window: The cells to compute.
            shifts: A float32 number for each filter, which is also added before clipping.
            bounds: In whole units, not in multiples of `1 / GRID`.
        """
        rows, columns = (range(side)[part] for side, part in zip(x.shape, window, strict=False))
        margin = self._size // 2
        x, top, left = _with_margin(x, rows, columns, margin)
        cell_stride = self._channels // 2
        row_stride = x.shape[1] * cell_stride
        first = (top - margin) * row_stride + (left - margin) * cell_stride
        shape = (len(rows), len(columns), self._filters)
        result = np.empty(shape, np.int16) if onto is None else onto
        # Compiled code checks no bounds.
        assert x.shape[2] == self._channels
        assert result.shape == shape
        assert result.flags.c_contiguous
        _convolve(
            np.ascontiguousarray(x, np.int16).reshape(-1).view(np.int32)[first:],
            _starts(len(rows), len(columns), row_stride, cell_stride),
            (uint64(self._size), uint64(row_stride), uint64(self._size * cell_stride)),
            self._taps,
            self._offsets,
            self._units,
            self._no_shifts if shifts is None else self._in_lanes(shifts),
            (onto is not None, np.float32(bounds[0] * GRID), np.float32(bounds[1] * GRID)),
            result.reshape(-1, LANES),
        )
        return result

    def _in_lanes(self, values: np.ndarray) -> np.ndarray:
        result = np.zeros(self._filters, values.dtype)
        result[: len(values)] = values
        return result.reshape(-1, LANES)


def _with_margin(
    x: np.ndarray, rows: range, columns: range, margin: int
) -> tuple[np.ndarray, int, int]:
    """Returns an array in which those cells have a margin, and the row and column of the first."""
    height, width, channels = x.shape
    if min(rows.start, columns.start, height - rows.stop, width - columns.stop) >= margin:
        return x, rows.start, columns.start
    larger = np.zeros((height + 2 * margin, width + 2 * margin, channels), np.int16)
    larger[margin:-margin, margin:-margin] = x
    return larger, rows.start + margin, columns.start + margin


@functools.lru_cache(128)
def _starts(rows: int, columns: int, row_stride: int, cell_stride: int) -> np.ndarray:
    """Returns where each cell's inputs begin. Most tiles are alike, so the answers are kept."""
    down, across = np.arange(rows, dtype=np.uint32), np.arange(columns, dtype=np.uint32)
    return np.add.outer(row_stride * down, cell_stride * across).reshape(-1)


@compiled
def _convolve(
    pairs: np.ndarray,
    starts: np.ndarray,
    reading: tuple[int, int, int],
    taps: np.ndarray,
    offsets: np.ndarray,
    units: np.ndarray,
    shifts: np.ndarray,
    ending: tuple[bool, float, float],
    result: np.ndarray,
) -> None:
    """Computes each cell from `size` rows of `span` pairs of inputs, beginning at its start."""
    size, row_stride, span = reading
    cells, last, groups = len(starts), len(starts) - 1, len(offsets)
    for run in range(0, cells, _CELLS_PER_RUN):
        for group in range(groups):
            # Four cells share each load of the taps. At the end, the last cell fills the gaps.
            for cell in range(run, min(run + _CELLS_PER_RUN, cells), 4):
                a, b = starts[uint64(cell)], starts[uint64(min(cell + 1, last))]
                c, d = starts[uint64(min(cell + 2, last))], starts[uint64(min(cell + 3, last))]
                sums_a = sums_b = sums_c = sums_d = _load(offsets, group)
                tap = uint64(group) * size * span
                for row in range(size):
                    place = row * row_stride
                    end = place + span
                    while place != end:
                        sums_a = _multiply_add(sums_a, pairs[a + place], taps, tap)
                        sums_b = _multiply_add(sums_b, pairs[b + place], taps, tap)
                        sums_c = _multiply_add(sums_c, pairs[c + place], taps, tap)
                        sums_d = _multiply_add(sums_d, pairs[d + place], taps, tap)
                        place, tap = place + uint64(1), tap + uint64(1)
                target = cell * groups + group
                _store(sums_a, units, shifts, group, ending, result, target)
                if cell + 1 < cells:
                    _store(sums_b, units, shifts, group, ending, result, target + groups)
                if cell + 2 < cells:
                    _store(sums_c, units, shifts, group, ending, result, target + 2 * groups)
                if cell + 3 < cells:
                    _store(sums_d, units, shifts, group, ending, result, target + 3 * groups)


class _SumsType(types.Type):
    """Numba's type for `LANES` 32-bit sums that stay in registers."""


_SUMS = _SumsType("PhotoSums")
_INT16, _INT32, _FLOAT = (
    ir.VectorType(element, LANES) for element in (ir.IntType(16), ir.IntType(32), ir.FloatType())
)


@register_model(_SumsType)
class _SumsModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _INT32)


@intrinsic
def _load(_: Any, offsets: Any, row: Any) -> Any:
    """Returns `offsets[row]`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(
            _row(context, builder, offsets, arguments[0], arguments[1], _INT32), align=4
        )

    return _SUMS(offsets, row), generate


@intrinsic
def _multiply_add(_: Any, sums: Any, pair: Any, taps: Any, row: Any) -> Any:
    """Returns `sums + taps[row].reshape(LANES, 2) @ pair`, where `pair` holds two int16."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        narrow, wide = (ir.VectorType(ir.IntType(bits), 2 * LANES) for bits in (16, 32))
        inputs = builder.bitcast(_repeated(builder, arguments[1], _INT32), narrow)
        source = _row(context, builder, taps, arguments[2], arguments[3], narrow)
        factors = builder.load(source, align=2)
        products = builder.mul(builder.sext(inputs, wide), builder.sext(factors, wide))
        first, second = (
            builder.shuffle_vector(products, products, _INT32(list(range(start, 2 * LANES, 2))))
            for start in (0, 1)
        )
        return builder.add(arguments[0], builder.add(first, second))

    return _SUMS(sums, pair, taps, row), generate


@intrinsic
def _store(
    _: Any, sums: Any, units: Any, shifts: Any, group: Any, ending: Any, result: Any, row: Any
) -> Any:
    """Writes `rint(sums * units[group]) + shifts[group]` to `result[row]`.

    `ending` says whether to add what is there already, and then the two bounds to clip to.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        unit, shift = (
            builder.load(_row(context, builder, units, array, arguments[3], _FLOAT), align=4)
            for array in arguments[1:3]
        )
        is_added, low, high = cgutils.unpack_tuple(builder, arguments[4])
        target = _row(context, builder, result, arguments[5], arguments[6], _INT16)
        rint = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(_FLOAT, [_FLOAT]), f"llvm.rint.v{LANES}f32"
        )
        values = builder.call(rint, [builder.fmul(builder.sitofp(arguments[0], _FLOAT), unit)])
        before = builder.select(is_added, builder.load(target, align=2), _INT16(None))
        values = builder.fadd(builder.fadd(values, shift), builder.sitofp(before, _FLOAT))
        for within, bound in ((">", low), ("<", high)):
            bound = _repeated(builder, bound, _FLOAT)
            values = builder.select(builder.fcmp_ordered(within, values, bound), values, bound)
        builder.store(builder.fptosi(values, _INT16), target, align=2)

    return types.none(sums, units, shifts, group, ending, result, row), generate


def _row(context: Any, builder: Any, array_type: Any, array: Any, row: Any, vector: Any) -> Any:
    """Returns the address of a matrix's row, which is checked where Numba checks bounds."""
    array = context.make_array(array_type)(context, builder, array)
    if context.enable_boundscheck:
        cgutils.do_boundscheck(context, builder, row, builder.extract_value(array.shape, 0))
    return builder.gep(builder.bitcast(array.data, vector.as_pointer()), [row])


def _repeated(builder: Any, value: Any, vector: Any) -> Any:
    """Returns a vector with `value` in every lane."""
    first = builder.insert_element(vector(None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _INT32(None))
