"""The network's convolution, in 16-bit integers.

Activations and taps are at most 2^11, and no sum reaches 2^24 (see `_weights.as_integers`). So
32-bit sums are exact in any order, on any processor.

A processor multiplies 16-bit integers twice as fast as floats, but only in vector instructions that
Numba does not find in a plain loop. The innermost steps are therefore written in lanes.
"""

import functools
from typing import Any

import numpy as np

from keras_lattice_runtime._compiling import compiled, inlined, uint64
from keras_lattice_runtime._lanes import (
    convert,
    greatest,
    least,
    load,
    part,
    rint,
    spread,
    store,
    view,
)
from keras_lattice_runtime.photo._layout import GRID, LIMIT
from keras_lattice_runtime.photo._tiles import Window
from keras_lattice_runtime.photo._weights import Integers, Shape

LANES = 16
"""How many filters are computed side by side. Outputs are padded with zeros to a multiple."""
_PAIRED = 2 * LANES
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
                sums_a = sums_b = sums_c = sums_d = load(offsets, group * LANES, LANES)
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


@inlined
def _multiply_add(sums: Any, pair: int, taps: np.ndarray, row: int) -> Any:
    """Returns `sums + taps[row].reshape(LANES, 2) @ pair`, where `pair` holds two int16."""
    inputs, factors = (
        view(spread(pair, LANES), np.int16),
        load(taps, row * uint64(_PAIRED), _PAIRED),
    )
    products = convert(inputs, np.int32) * convert(factors, np.int32)
    return sums + (part(products, 0, _PAIRED, 2) + part(products, 1, _PAIRED, 2))


@inlined
def _store(
    sums: Any,
    units: np.ndarray,
    shifts: np.ndarray,
    group: int,
    ending: tuple[bool, float, float],
    result: np.ndarray,
    row: int,
) -> None:
    """Writes `rint(sums * units[group]) + shifts[group]` to `result[row]`.

    `ending` says whether to add what is there already, and then the two bounds to clip to.
    """
    is_added, low, high = ending
    values = rint(convert(sums, np.float32) * load(units, group * LANES, LANES))
    values = values + load(shifts, group * LANES, LANES)
    if is_added:
        values = values + convert(load(result, row * LANES, LANES), np.float32)
    values = least(greatest(values, spread(low, LANES)), spread(high, LANES))
    store(result, row * LANES, convert(values, np.int16))
