"""The network's weights: their order, their shapes, and how they are rounded to integers."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from keras_lattice_runtime import _checks as checks
from keras_lattice_runtime.photo._layout import (
    CELL,
    COARSE_FEATURES,
    GRID,
    LEVEL_KINDS,
    LIMIT,
    PASSES,
)

MAX_WIDTH, MAX_DEPTH = 256, 32
_LARGEST_WEIGHT = 2**10
_FINEST_UNIT = 2.0**-16
# Float32 holds every integer below this, so the exported graph's sums are exact too.
_LARGEST_SUM = 2**24


class Shape(NamedTuple):
    """A convolution reads `size` by `size` cells of `channels` values, and gives `filters`."""

    size: int
    channels: int
    filters: int

    @property
    def arrays(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """The shapes of its kernel, which is stored as a matrix, and of its bias."""
        return (self.size**2 * self.channels, self.filters), (self.filters,)


class Integers(NamedTuple):
    """A rounded convolution. In multiples of `1 / GRID`, it is `(x @ taps + offsets) * units`."""

    taps: np.ndarray
    offsets: np.ndarray
    units: np.ndarray


def shapes(width: int, depth: int) -> dict[str, Shape]:
    """Returns the convolutions in the order of their weights, by their paths in a `.keras` file."""

    def block(path: str, size: int) -> dict[str, Shape]:
        hidden = width if size > 1 else 2 * width
        return {
            f"{path}/first": Shape(size, width, hidden),
            f"{path}/second": Shape(1, hidden, width),
        }

    result = {
        "coarse_input": Shape(3, COARSE_FEATURES, width),
        "condition_input": Shape(1, LEVEL_KINDS + 1, width),
        **block("coarse_block", 3),
    }
    for number in range(len(PASSES)):
        result |= block(numbered("pass_blocks/block", number), 1)
    for number, details in enumerate(PASSES):
        result[numbered("pass_outputs/convolution", number)] = Shape(1, width, 2 * len(details))
    for number, details in enumerate(PASSES):
        result[numbered("pass_inputs/convolution", number)] = Shape(3, 2 * len(details), width)
    result["picture_input"] = Shape(1, 3 * CELL**2, width)
    for number in range(depth):
        result |= block(numbered("picture_blocks/block", number), 3)
    return result | {"picture_output": Shape(1, width, 3 * CELL**2)}


def numbered(path: str, number: int) -> str:
    """Returns the path that Keras gives to that item of a list of layers."""
    return f"{path}_{number}" if number else path


def width_and_depth(weights: Sequence[np.ndarray]) -> tuple[int, int]:
    """Returns the size of the network that has these kernels and biases, or raises."""
    found = [np.shape(array) for array in weights]
    width = found[0][-1] if found and found[0] else 0
    # Each block has two convolutions, and each of those has two arrays.
    depth = (len(found) - 2 * len(shapes(width, 0))) // 4
    expected = [array for shape in shapes(width, depth).values() for array in shape.arrays]
    if not width or found != expected:
        raise checks.invalid("weights", "the arrays of a `kl.PhotoCodec`'s network", found)
    return width, depth


def as_integers(kernel: np.ndarray, bias: np.ndarray) -> Integers:
    """Rounds each filter to the finest power of two at which none of its sums can be inexact."""
    if not all((np.abs(weights) < _LARGEST_WEIGHT).all() for weights in (kernel, bias)):
        raise checks.invalid("weights", "finite and below 1,024", "those of a diverged training")
    kernel, bias = kernel.astype(np.float64), bias.astype(np.float64)
    units = np.full(len(bias), _FINEST_UNIT)
    while True:
        taps, offsets = np.rint(kernel / units), np.rint(bias * GRID / units)
        magnitudes = np.abs(taps)
        largest_sums = magnitudes.sum(0) * LIMIT * GRID + np.abs(offsets)
        too_fine = (largest_sums >= _LARGEST_SUM) | (magnitudes.max(0) > LIMIT * GRID)
        if not too_fine.any():
            return Integers(
                taps.astype(np.int16), offsets.astype(np.int32), units.astype(np.float32)
            )
        units[too_fine] *= 2
