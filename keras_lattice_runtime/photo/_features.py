"""Between pictures and the network: what it is shown of each cell, and what its outputs mean.

Pictures are as in `_wavelet`. The network's arrays are int16 of `(rows, columns, channels)`. Both
count in multiples of `1 / GRID`. `keras_lattice.photo.network` has the same steps for training.
"""

import numpy as np

from keras_lattice_runtime._compiling import compiled
from keras_lattice_runtime.photo import _wavelet as wavelet
from keras_lattice_runtime.photo._layout import (
    BITS_OF_ONE,
    CELL,
    GRID,
    LEVEL_KINDS,
    LOG_GAIN,
    LOG_RANGE,
    MEAN_FLOOR,
    OCTAVE,
    SLOPE_GAIN,
    SMALLEST_SCALE,
    TEXTURE_GAIN,
    TYPICAL_LOG_STEP,
)


def of_conditions(level: int, step: float) -> np.ndarray:
    """Returns a flag for each kind of level, and the logarithm of the step."""
    flags = GRID * (np.arange(LEVEL_KINDS) == min(level, LEVEL_KINDS - 1))
    bits = np.float32(step).view(np.int32) - BITS_OF_ONE
    return np.append(flags, np.rint(np.float32(bits) * (GRID / OCTAVE)) - TYPICAL_LOG_STEP * GRID)


def of_coarse(coarse: np.ndarray) -> np.ndarray:
    """Returns the slopes of the half-size picture, and its own details."""
    slopes = np.zeros((6, *coarse.shape[1:]), np.float32)
    np.subtract(coarse[:, 1:], coarse[:, :-1], out=slopes[:3, :-1])
    np.subtract(coarse[..., 1:], coarse[..., :-1], out=slopes[3:, :, :-1])
    details = to_cells(wavelet.split(coarse)[3:], 1)
    return np.concatenate([_companded(to_cells(slopes, 2), SLOPE_GAIN), of_details(details)], -1)


def of_details(details: np.ndarray) -> np.ndarray:
    """Returns each detail on a scale that tames the large ones, with its sign and then without."""
    signed = _companded(details, 1.0)
    pairs = np.empty((*signed.shape[:-1], 2 * signed.shape[-1]), np.int16)
    _pair_with_sizes(signed.ravel(), pairs.ravel())
    return pairs


def input_order(channels: int, details: int) -> np.ndarray:
    """Returns which input of the trained network each of ours is, where the last are of details.

    Training puts all the signed details before all their sizes. Pairs are much faster to write.
    """
    first = channels - 2 * details
    return np.r_[:first, first + np.arange(2 * details).reshape(2, -1).T.ravel()]


def of_texture(picture: np.ndarray) -> np.ndarray:
    """Returns how each cell's pixels differ from those of a blurred picture."""
    width = picture.shape[2]
    blurred = _blurred(_blurred(picture.reshape(3, -1), width).reshape(-1, width), 1)
    texture = blurred.reshape(picture.shape)
    np.subtract(picture, texture, out=texture)
    return _companded(to_cells(texture, CELL), TEXTURE_GAIN)


def fill_moments(outputs: np.ndarray, result: np.ndarray) -> None:
    """Writes the `loc` and the `scale`, in steps, to a `result` of `(2, cells, details)`."""
    loc, scale = result
    cells = outputs.reshape(len(loc), outputs.shape[-1])
    _moments(cells, np.uintp(loc.shape[1]), loc.reshape(-1), scale.reshape(-1))


def to_cells(planes: np.ndarray, side: int, channels: np.ndarray | None = None) -> np.ndarray:
    """Regroups `(planes, height, width)` into cells of `side` by `side` samples.

    A cell's channels are numbered by row, column and plane. By default all are returned.
    """
    channels = np.arange(side**2 * len(planes)) if channels is None else channels
    cells = np.empty((planes.shape[1] // side, planes.shape[2] // side, len(channels)), np.float32)
    _exchange(planes.reshape(-1), cells, _offsets(planes, side, channels), np.uintp(side), True)
    return cells


def from_cells(cells: np.ndarray, planes: np.ndarray, channels: np.ndarray | None = None) -> None:
    """Undoes `to_cells`, into the contiguous `planes`."""
    side = planes.shape[1] // len(cells)
    channels = np.arange(side**2 * len(planes)) if channels is None else channels
    cells = np.ascontiguousarray(cells, np.float32)
    # Compiled code checks no bounds.
    assert cells.shape == (planes.shape[1] / side, planes.shape[2] / side, len(channels))
    _exchange(planes.reshape(-1), cells, _offsets(planes, side, channels), np.uintp(side), False)


def _offsets(planes: np.ndarray, side: int, channels: np.ndarray) -> np.ndarray:
    """Returns where in the flat planes those channels of the first cell are."""
    row, column, plane = np.unravel_index(channels, (side, side, len(planes)))
    return np.asarray(np.ravel_multi_index((plane, row, column), planes.shape), np.uintp)


def _companded(x: np.ndarray, gain: float) -> np.ndarray:
    """Returns `sign(x) * log2(1 + |gain * x| / 2)`: linear for small values, and slow for large."""
    x, result = np.ascontiguousarray(x, np.float32), np.empty(x.shape, np.int16)
    _compand(x.ravel(), np.float32(gain / 2 / GRID), result.ravel())
    return result


@compiled
def _compand(x: np.ndarray, factor: float, result: np.ndarray) -> None:
    for i in range(np.uintp(len(x))):
        bits = np.float32(np.float32(1) + abs(x[i]) * factor).view(np.int32)
        size = np.rint(np.float32(np.int32(bits - BITS_OF_ONE)) * np.float32(GRID / OCTAVE))
        result[i] = np.int16(-size if x[i] < 0 else size)


@compiled
def _pair_with_sizes(x: np.ndarray, pairs: np.ndarray) -> None:
    for i in range(np.uintp(len(x))):
        pairs[i + i], pairs[i + i + np.uintp(1)] = x[i], abs(x[i])


@compiled
def _moments(outputs: np.ndarray, count: int, loc: np.ndarray, scale: np.ndarray) -> None:
    lowest, highest = GRID * LOG_RANGE[0], GRID * LOG_RANGE[1]
    for cell in range(np.uintp(len(outputs))):
        for i in range(count):
            log = min(max(LOG_GAIN * outputs[cell, count + i] - GRID, lowest), highest)
            power = np.int32(log * (OCTAVE // GRID) + BITS_OF_ONE).view(np.float32)
            mean = np.float32(outputs[cell, i]) * (power + np.float32(MEAN_FLOOR))
            loc[cell * count + i] = np.rint(mean) * np.float32(1 / GRID)
            scale[cell * count + i] = power + np.float32(SMALLEST_SCALE)


@compiled
def _exchange(
    planes: np.ndarray, cells: np.ndarray, offsets: np.ndarray, side: int, fills_cells: bool
) -> None:
    columns, channels = np.uintp(cells.shape[1]), np.uintp(cells.shape[2])
    for row in range(np.uintp(len(cells))):
        for column in range(columns):
            start = (row * columns * side + column) * side
            for channel in range(channels):
                if fills_cells:
                    cells[row, column, channel] = planes[start + offsets[channel]]
                else:
                    planes[start + offsets[channel]] = cells[row, column, channel]


def _blurred(lines: np.ndarray, shift: int) -> np.ndarray:
    result = np.empty_like(lines)
    _blur(lines, np.uintp(shift), result)
    return result


@compiled
def _blur(x: np.ndarray, shift: int, result: np.ndarray) -> None:
    """Weighs each sample by a half, and those `shift` places to either side by a quarter.

    A sample at the edge stands in for its missing neighbour.
    """
    last, quarter, half = np.uintp(x.shape[1]) - shift, np.float32(0.25), np.float32(0.5)
    for line in range(len(x)):
        for i in range(last - shift):
            sides = x[line, i] + x[line, i + shift + shift]
            result[line, i + shift] = np.rint(sides * quarter + x[line, i + shift] * half)
        for i in range(shift):
            for edge, inward in ((i, i + shift), (last + i, last + i - shift)):
                sides = x[line, edge] + x[line, inward]
                result[line, edge] = np.rint(sides * quarter + x[line, edge] * half)
