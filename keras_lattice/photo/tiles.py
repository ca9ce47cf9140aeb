"""Runs a local function of large pictures a tile at a time, with the same result."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import tensorflow as tf

CELLS_PER_TILE = 2**15


def tiled(
    function: Callable[..., Any],
    inputs: Sequence[Any],
    cells: tuple[int, int],
    reach: int,
    in_place: bool = False,
) -> Any:
    """Returns `function(*inputs)`.

    Args:
        function: Maps `(1, height, width, channels)` tensors to one or more.
        inputs: Their sides, and those of the outputs, are whole multiples of `cells`.
        cells: How many rows and columns of cells the picture has.
        reach: How many cells away an input can change an output.
        in_place: Whether the first output may overwrite the first input, if that is an array.
            Each of its cells must then depend on no other cell of that input.
    """
    if cells[0] * cells[1] <= CELLS_PER_TILE:
        return function(*inputs)
    height = min(cells[0], max(int(CELLS_PER_TILE**0.5), CELLS_PER_TILE // cells[1]))
    spans = (
        _spans(count, size, reach)
        for count, size in zip(cells, (height, CELLS_PER_TILE // height), strict=True)
    )
    wholes: list[np.ndarray] = []
    for (rows, wide_rows), (columns, wide_columns) in itertools.product(*spans):
        result = function(*(_cut(x, cells[0], wide_rows, wide_columns) for x in inputs))
        parts = [np.asarray(part) for part in tf.nest.flatten(result)]
        if not wholes:
            wholes = [_empty(part, len(wide_rows), cells) for part in parts]
            if in_place and isinstance(inputs[0], np.ndarray):
                wholes[0] = inputs[0]
        inner = _within(rows, wide_rows), _within(columns, wide_columns)
        for whole, part in zip(wholes, parts, strict=True):
            _cut(whole, cells[0], rows, columns)[...] = _cut(part, len(wide_rows), *inner)
    return tf.nest.pack_sequence_as(result, wholes)


def _spans(count: int, size: int, reach: int) -> list[tuple[range, range]]:
    """Returns each tile's own cells along an axis, and those that it needs."""
    every = range(count)
    return [
        (every[start : start + size], every[max(start - reach, 0) : start + size + reach])
        for start in range(0, count, size)
    ]


def _within(inner: range, outer: range) -> range:
    return range(inner.start - outer.start, inner.stop - outer.start)


def _cut(x: Any, all_rows: int, rows: range, columns: range) -> np.ndarray:
    k = x.shape[1] // all_rows
    return np.asarray(x)[:, k * rows.start : k * rows.stop, k * columns.start : k * columns.stop]


def _empty(part: np.ndarray, rows: int, cells: tuple[int, int]) -> np.ndarray:
    k = part.shape[1] // rows
    return np.empty((1, k * cells[0], k * cells[1], part.shape[3]), part.dtype)
