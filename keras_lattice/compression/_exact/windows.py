"""Convolutions, pooling and the like, over any number of spatial axes."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import keras
import numpy as np

from keras_lattice.compression._exact.functions import Function
from keras_lattice_runtime._klt import arithmetic

Sizes = int | Sequence[int]
_PATCH_VALUES = 2**20  # A convolution copies its patches in bands of about this many values.


@dataclasses.dataclass(frozen=True)
class Window:
    """How a kernel slides over a fine grid, with one place for each point of a coarse grid.

    The fine grid is the input of a convolution, and the output of a transposed one.
    """

    sizes: tuple[int, ...]
    strides: tuple[int, ...]
    dilations: tuple[int, ...]
    padding: str

    @classmethod
    def of(cls, sizes: Sequence[int], strides: Sizes, dilations: Sizes, padding: str) -> "Window":
        """Takes one stride or dilation for each axis, or one for all."""
        return cls(tuple(sizes), _each(strides, len(sizes)), _each(dilations, len(sizes)), padding)

    @property
    def spans(self) -> list[int]:
        """The distance from the kernel's first tap to its last, plus 1, along each axis."""
        return [(size - 1) * gap + 1 for size, gap in zip(self.sizes, self.dilations, strict=True)]

    def coarse_grid(self, fine: Sequence[int]) -> list[int]:
        """Returns the size of a convolution's output."""
        spans = self.spans if self.padding == "valid" else [1] * len(fine)
        axes = zip(fine, spans, self.strides, strict=True)
        return [(many - span) // stride + 1 for many, span, stride in axes]

    def fine_grid(self, coarse: Sequence[int], output_padding: Sizes | None) -> list[int]:
        """Returns the size of a transposed convolution's output."""
        ends = np.array(self.spans)
        if output_padding is None:
            ends = np.maximum(ends * (self.padding == "valid"), self.strides)
        else:
            ends = (ends if self.padding == "valid" else ends % 2) + output_padding
        return list((np.subtract(coarse, 1) * self.strides + ends).tolist())

    def margins(self, coarse: Sequence[int], fine: Sequence[int]) -> list[tuple[int, int]]:
        """Returns what `np.pad` must add to a batch on the fine grid, with its channels last."""
        if self.padding == "causal":
            return [(0, 0), (self.spans[0] - 1, 0), (0, 0)]
        reach = np.subtract(coarse, 1) * self.strides + self.spans
        totals = np.maximum(reach - fine, 0).tolist()
        return [(0, 0), *((total // 2, total - total // 2) for total in totals), (0, 0)]

    def taps(self, padded: np.ndarray, coarse: Sequence[int]) -> list[np.ndarray]:
        """Returns the view of the padded fine grid under each tap, in the kernel's order."""
        axes = zip(self.sizes, self.dilations, self.strides, coarse, strict=True)
        slices = [
            [slice(i * gap, i * gap + (few - 1) * stride + 1, stride) for i in range(size)]
            for size, gap, stride, few in axes
        ]
        return [padded[:, *tap] for tap in itertools.product(*slices)]

    def slide(self, x: np.ndarray, fill: float = 0.0) -> list[np.ndarray]:
        """Pads `x` with `fill`, and returns what lies under each tap."""
        fine = x.shape[1:-1]
        if len(fine) != len(self.sizes) or min(coarse := self.coarse_grid(fine)) < 1:
            raise ValueError(f"A window of {self.sizes} does not fit the shape {x.shape}.")
        return self.taps(np.pad(x, self.margins(coarse, fine), constant_values=fill), coarse)


def _each(sizes: Sizes, rank: int) -> tuple[int, ...]:
    return tuple(np.broadcast_to(sizes, rank).tolist())


def with_channels_last(function: Function, data_format: str | None) -> Function:
    """Lets a function of batches with their channels last take them in `data_format`."""
    if (data_format or keras.config.image_data_format()) == "channels_last":
        return function
    return lambda x: np.moveaxis(function(np.moveaxis(x, 1, -1)), -1, 1)


def convolution(kernel: np.ndarray, strides: Sizes, dilations: Sizes, padding: str) -> Function:
    """Returns the convolution with a kernel shaped `(*sizes, channels // groups, filters)`."""
    window = Window.of(kernel.shape[:-2], strides, dilations, padding)
    integers, kernel_unit = arithmetic.round_kernel(kernel)
    integers = integers.reshape(-1, *kernel.shape[-2:])
    width, filters = kernel.shape[-2:]

    def convolve(x: np.ndarray) -> Any:
        groups, extra = divmod(x.shape[-1], width)
        if extra or filters % groups:
            raise ValueError(f"A kernel of {kernel.shape} does not fit the shape {x.shape}.")
        x, unit = arithmetic.round_inputs(x)
        taps = window.slide(x)
        if groups == 1:
            sums = _sum_patches(taps, integers)
        elif width == 1:
            weights = integers.reshape(len(taps), groups, -1)
            sums = sum(tap[..., None] * w for tap, w in zip(taps, weights, strict=True))
        else:
            parts = [
                _sum_patches([tap[..., i * width : (i + 1) * width] for tap in taps], part)
                for i, part in enumerate(np.split(integers, groups, -1))
            ]
            sums = np.concatenate(parts, -1)
        return np.reshape(sums, (*taps[0].shape[:-1], filters)) * (unit * kernel_unit)

    return convolve


def _sum_patches(taps: list[np.ndarray], kernel: np.ndarray) -> Any:
    rows = max(_PATCH_VALUES // (len(taps) * taps[0][:, 0].size), 1)
    bands = [
        np.tensordot(np.stack([tap[:, i : i + rows] for tap in taps], -2), kernel, 2)
        for i in range(0, taps[0].shape[1], rows)
    ]
    return np.concatenate(bands, 1)


def depthwise(kernel: np.ndarray, strides: Sizes, dilations: Sizes, padding: str) -> Function:
    """Returns the convolution with a kernel shaped `(*sizes, channels, multiplier)`."""
    return convolution(kernel.reshape(*kernel.shape[:-2], 1, -1), strides, dilations, padding)


def separable(kernel: np.ndarray, pointwise: np.ndarray, *geometry: Any) -> Function:
    """Returns `depthwise`, followed by a convolution of size 1."""
    first, second = depthwise(kernel, *geometry), convolution(pointwise, 1, 1, "valid")
    return lambda x: second(first(x))


def transposed(
    kernel: np.ndarray, strides: Sizes, dilations: Sizes, padding: str, output_padding: Sizes | None
) -> Function:
    """Returns the transposed convolution with a kernel shaped `(*sizes, filters, channels)`."""
    window = Window.of(kernel.shape[:-2], strides, dilations, padding)
    integers, kernel_unit = arithmetic.round_kernel(kernel.swapaxes(-1, -2))
    integers = integers.reshape(-1, *integers.shape[-2:])

    def convolve(x: np.ndarray) -> Any:
        x, unit = arithmetic.round_inputs(np.ascontiguousarray(x))
        coarse = x.shape[1:-1]
        fine = window.fine_grid(coarse, output_padding)
        margins, shape = window.margins(coarse, fine), (len(x), *fine, integers.shape[-1])
        padded = np.zeros(np.sum(margins, 1) + shape)
        for tap, weights in zip(window.taps(padded, coarse), integers, strict=True):
            tap += np.tensordot(x, weights, 1)
        inside = (slice(at, at + size) for (at, _), size in zip(margins, shape, strict=True))
        return padded[*inside] * (unit * kernel_unit)

    return convolve


def depth_to_space(x: np.ndarray, size: int) -> np.ndarray:
    """Spreads each position's channels over a square of `size` by `size` positions."""
    n, height, width, _ = x.shape
    blocks = x.reshape(n, height, width, size, -1).swapaxes(2, 3)
    return blocks.reshape(n, height * size, width * size, -1)


def max_pool(x: np.ndarray, size: Sizes, strides: Sizes | None, padding: str) -> Any:
    """The largest value in each window."""
    return functools.reduce(np.maximum, _pool(x, size, strides, padding).slide(x, -math.inf))


def average_pool(x: np.ndarray, size: Sizes, strides: Sizes | None, padding: str) -> Any:
    """The mean of the values in each window, without the padding."""
    window = _pool(x, size, strides, padding)
    counts = arithmetic.ordered_sum(window.slide(np.ones_like(x[:1, ..., :1])))
    return arithmetic.ordered_sum(window.slide(x)) / counts


def _pool(x: np.ndarray, size: Sizes, strides: Sizes | None, padding: str) -> Window:
    return Window.of(_each(size, x.ndim - 2), size if strides is None else strides, 1, padding)
