"""The fixed part of the transform: opponent colours, and one level of the CDF 9/7 wavelet.

A picture here is a float32 array of `(3, height, width)`. It counts in multiples of `1 / GRID` of
the quantiser's step, so rounding to the grid is rounding to an integer. Every operation is a single
float32 operation, in the order that the format fixes, and so gives the same bits everywhere.
"""

from collections.abc import Sequence

import numpy as np

from keras_lattice_runtime._compiling import compiled
from keras_lattice_runtime.photo._layout import COLOURS, GAIN, GRID, LIFTS, MID_GREY

# In which order red, green and blue add up their three terms. The format fixes it, because another
# order would round about one value in a million the other way.
_ORDER_OF_TERMS = ((0, 1, 2), (0, 1, 2), (1, 2, 0))


def from_pixels(pixels: np.ndarray, step: float) -> np.ndarray:
    """Maps `(1 or 3, height, width)` uint8 pixels to brightness and two colour differences."""
    planes = np.subtract(pixels, MID_GREY, dtype=np.float32, order="C")
    planes = np.broadcast_to(planes, (3, *planes.shape[1:]))
    picture = np.stack([_mixed(planes, row, range(3)) for row in COLOURS])
    picture /= step / GRID
    return picture


def to_pixels(picture: np.ndarray, step: float, pixels: np.ndarray) -> None:
    """Undoes `from_pixels`, into `pixels`, whose channels are last. Grey needs only brightness."""
    channels = pixels.shape[2]
    planes = picture[:channels] * (step / GRID)
    for channel in range(channels):
        values = _mixed(planes, COLOURS[:, channel], _ORDER_OF_TERMS[channel][:channels])
        values += MID_GREY
        pixels[..., channel] = np.rint(values.clip(0, 255, out=values), out=values)


def split(picture: np.ndarray) -> np.ndarray:
    """Returns an even-sized picture's four bands, as `(12, height / 2, width / 2)`.

    They are the half-size picture, and then its details across, down and along the diagonal.
    """
    bands = np.empty((2, 2, 3, picture.shape[1] // 2, picture.shape[2] // 2), np.float32)
    for row, column in np.ndindex(2, 2):
        bands[row, column] = picture[:, row::2, column::2]
    for low, high, shift in _pairs(bands):
        for predict, update in LIFTS:
            _lift(high, low, np.float32(predict), shift, True)
            _lift(low, high, np.float32(update), shift, False)
        _scale(low, GAIN)
        _scale(high, 1 / GAIN)
    return bands.reshape(12, *bands.shape[3:])


def merge(bands: np.ndarray) -> np.ndarray:
    """Undoes `split`. It overwrites the bands."""
    bands = bands.reshape(2, 2, 3, *bands.shape[1:])
    for low, high, shift in reversed(_pairs(bands)):
        _scale(low, 1 / GAIN)
        _scale(high, GAIN)
        for predict, update in reversed(LIFTS):
            _lift(low, high, np.float32(-update), shift, False)
            _lift(high, low, np.float32(-predict), shift, True)
    picture = np.empty((3, 2 * bands.shape[3], 2 * bands.shape[4]), np.float32)
    for row, column in np.ndindex(2, 2):
        picture[:, row::2, column::2] = bands[row, column]
    return picture


def _mixed(planes: np.ndarray, factors: np.ndarray, order: Sequence[int]) -> np.ndarray:
    # A matrix product would leave the order of the additions to the BLAS library.
    total: np.ndarray = planes[order[0]] * factors[order[0]]
    for term in order[1:]:
        total += planes[term] * factors[term]
    return total


def _pairs(bands: np.ndarray) -> list[tuple[np.ndarray, np.ndarray, int]]:
    """Returns the even and the odd samples as lines, and how far apart neighbours are in a line.

    The first pair is for filtering down the columns, and the others for along the rows.
    """
    height, width = bands.shape[3:]
    even, odd = bands.reshape(2, -1, height * width)
    along_rows = [(left, right, 1) for left, right in bands.reshape(2, 2, -1, width)]
    return [(even, odd, width), *along_rows]


def _scale(x: np.ndarray, factor: float) -> None:
    np.rint(np.multiply(x, factor, out=x), out=x)


@compiled
def _lift(target: np.ndarray, source: np.ndarray, factor: float, shift: int, ahead: bool) -> None:
    """Adds to each sample a rounded multiple of its two neighbours in `source`.

    One is at the same place, and the other `shift` places ahead or behind. At the picture's edge
    the first counts twice, which mirrors the picture there.
    """
    inner, distance = np.uintp(source.shape[1] - shift), np.uintp(shift)
    first, edge = (np.uintp(0), inner) if ahead else (distance, np.uintp(0))
    for line in range(len(source)):
        for i in range(inner):
            total = source[line, i] + source[line, i + distance]
            target[line, first + i] += np.rint(factor * total)
        for i in range(edge, edge + distance):
            target[line, i] += np.rint(factor * (source[line, i] + source[line, i]))
