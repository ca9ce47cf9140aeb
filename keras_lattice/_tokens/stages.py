"""A code applied in stages, each to what the earlier ones left over."""

import abc
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from keras_lattice import _backend, checks
from keras_lattice._backend import Tensor, constant_like, exporting, ops, overwriting
from keras_lattice._tokens.box_code import BoxCode
from keras_lattice._tokens.voronoi_code import VoronoiCode
from keras_lattice.lattices.noise import NoiseKey

# Inputs are clipped to this many half-widths of the box, so that no sum overflows float32.
_FAR = 2.0**100


class Encoding(NamedTuple):
    """Vectors, `(n, dim)`, as each stage's digits and each stage's part of their sum.

    Attributes:
        digits: Whole floats.
        parts: In `Stages.units`.
        smooth: The inputs in those units, with the gradient that the sum should have.
        overloaded: `(n, 1)`, whether the last stage's input was out of range, if that is known.
        inputs: The same as `smooth`, in the inputs' own units.
    """

    digits: list[Tensor]
    parts: list[Tensor]
    smooth: Tensor
    overloaded: Any = None
    inputs: Any = None


class Stages(abc.ABC):
    """Each stage is finer than the last by the number of digits on each axis.

    Attributes:
        count: The number of stages.
        scale: The size of the code.
        radices: The bound on each digit.
        units: What the sum of the parts is multiplied by, on each axis.
    """

    count: int
    scale: float
    radices: np.ndarray
    units: np.ndarray

    @abc.abstractmethod
    def encode(self, x: Tensor) -> Encoding:
        """Quantises finite `(n, dim)` vectors."""

    @abc.abstractmethod
    def part(self, digits: Tensor, stage: int) -> Tensor:
        """Returns the part that `encode` gave with these digits."""

    def output(self, total: Tensor, dtype: Any) -> Tensor:
        """Converts a sum of parts to the inputs' units and type."""
        return ops.cast(total * constant_like(total, self.units), dtype)


class BoxStages(Stages):
    """All stages but the last take the plain grid, so that their cell is the next stage's box.

    `scale` is half the box's width. By default that of a uniform distribution of variance 1.
    """

    def __init__(self, code: BoxCode, count: int, scale: float | None = None) -> None:
        self.code, self.count, self.scale = code, count, scale or math.sqrt(3)
        self.radices, self.units = np.array(code.levels), np.full(code.dim, self.scale)

    def encode(self, x: Tensor) -> Encoding:
        x = _backend.with_gradient(x, self._held_in_box)
        smooth = x * (1 / self.scale)
        rest = ops.clip(ops.stop_gradient(smooth), -_FAR, _FAR)
        digits, parts = [], []
        for stage in range(self.count):
            is_last = stage == self.count - 1
            found, word = self.code.nearest(rest, plain=not is_last)
            digits.append(found)
            parts.append(self._shrink(word, stage))
            if not is_last:
                rest = ops.clip((rest - word) * constant_like(x, self.radices), -1, 1)
        return Encoding(digits, parts, smooth, inputs=x)

    def part(self, digits: Tensor, stage: int) -> Tensor:
        words = self.code.words(digits, plain=stage < self.count - 1)
        return self._shrink(words, stage)

    def output(self, total: Tensor, dtype: Any) -> Tensor:
        return ops.cast(total * self.scale, dtype)

    def _held_in_box(self, upstream: Tensor, x: Tensor) -> Tensor:
        """Returns a gradient that can draw a coordinate into the box, but not push it out."""
        x = ops.stop_gradient(x)
        beyond = x - ops.clip(x, -self.scale, self.scale)
        passes = overwriting.minimum(overwriting.sign(ops.stop_gradient(upstream) * beyond), 0)
        passes += 1
        return upstream * passes

    def _shrink(self, words: Tensor, stage: int) -> Tensor:
        return words * constant_like(words, self.radices ** -float(stage)) if stage else words


class VoronoiStages(Stages):
    """Greedy stages, in float64.

    `scale` is the lattice's step. By default the codewords have about unit variance. With a
    `ratio`, each stage is that much finer than the last, in place of the modulus.
    """

    def __init__(
        self, code: VoronoiCode, count: int, scale: float | None = None, ratio: Any = None
    ) -> None:
        moduli = code.quotient.moduli.astype(np.float64)
        unit_variance = 1 / (float(moduli.max()) * math.sqrt(code.lattice.second_moment))
        self.code, self.count, self.scale = code, count, scale or unit_variance
        self.radices, self.units = code.quotient.radices, self.scale * (moduli.max() / moduli)
        ratios = [
            checks.positive("stage_ratio", r)
            for r in np.ravel(moduli if ratio is None else ratio).tolist()
        ]
        if len(ratios) not in (1, len(moduli)):
            raise checks.invalid("stage_ratio", f"a number, or {len(moduli)} of them", ratio)
        self._gains = np.array(ratios) ** np.arange(count)[:, None]

    def encode(self, x: Tensor) -> Encoding:
        wide = ops.cast(ops.stop_gradient(x), self._dtype())
        units = constant_like(wide, self.units)
        digits, parts, overloads, total = [], [], [], ops.zeros_like(wide)
        for gain in (constant_like(wide, gain) for gain in self._gains):
            found, codewords, overloaded = self.code.search((wide / units - total) * gain)
            digits.append(found)
            parts.append(codewords / gain)
            overloads.append(overloaded)
            total = total + parts[-1]
        # The gradient keeps the inputs' type, since JAX has no float64 in the backward pass.
        context = self.output(total, x.dtype), ops.cast(overloads[0], x.dtype)
        x = _backend.with_gradient(x, _held_in_cell, *context)
        return Encoding(digits, parts, x / constant_like(x, self.units), overloads[-1], x)

    def part(self, digits: Tensor, stage: int) -> Tensor:
        codewords = self.code.codewords(ops.cast(digits, self._dtype()))
        return codewords / constant_like(codewords, self._gains[stage])

    def dithered(self, encoding: Encoding, fractions: Tensor) -> Tensor:
        """Returns the inputs, or where overloaded their codewords, less a finest cell's noise."""
        noise = self.code.lattice.fold(fractions) / constant_like(fractions, self._gains[-1])
        inputs = ops.cast(ops.stop_gradient(encoding.smooth), noise.dtype)
        return ops.where(encoding.overloaded, sum(encoding.parts), inputs) - noise

    def _dtype(self) -> str:
        if self.radices.max() > 256 or self._gains.max() * self.radices.max() > 4096:
            exporting.refuse("A code finer than float32 can search", only="litert")
        return exporting.widest_float()


@_backend.wide
def gaussian_scale(create: Callable[[float | None], Stages]) -> float:
    """Returns the scale, in eighths of an octave from the default, that suits a unit Gaussian."""
    default = create(None)
    dim = len(default.radices)

    @functools.cache
    def error(scale: float) -> float:
        stages = create(scale)
        found = stages.output(sum(stages.encode(x).parts), x.dtype)
        return float(np.mean(np.square(_backend.to_numpy(found - x))))

    with _backend.eagerly():
        x = NoiseKey.for_batch(0, max(2**16 // dim, 1)).normal([dim], _backend.widest_float())
        scales: Sequence[float] = [default.scale * 2 ** (k / 8) for k in range(-4, 17)]
        # The error falls, and then rises.
        while len(scales) > 1:
            middle = len(scales) // 2
            rising = error(scales[middle - 1]) < error(scales[middle])
            scales = scales[:middle] if rising else scales[middle:]
    return scales[0]


def _held_in_cell(upstream: Tensor, x: Tensor, codewords: Tensor, overloaded: Tensor) -> Tensor:
    """Returns a gradient that can draw an overloaded input in, but not push it further out.

    Moving outward changes nothing. But steps along the boundary drift outward too, so without
    the inward part every input would end up there, and the inner codewords would go unused.
    """
    length, reach = (
        ops.sqrt(ops.sum(ops.square(v), -1, keepdims=True)) + 1e-12 for v in (x, codewords)
    )
    direction = x / length
    outward = ops.minimum(ops.sum(upstream * direction, -1, keepdims=True), 0)
    damped = ops.minimum(reach / length, 1) * (upstream - outward * direction)
    return ops.where(overloaded > 0, damped, upstream)
