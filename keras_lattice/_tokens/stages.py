"""A code applied in stages, each to what the earlier ones left over."""

import abc
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from keras_lattice import checks, exporting
from keras_lattice._tokens.box_code import BoxCode
from keras_lattice._tokens.voronoi_code import VoronoiCode
from keras_lattice.lattices.base import constant_like
from keras_lattice.lattices.noise import NoiseKey

# Beyond this many half-widths of the box, float32 could no longer tell words apart.
_FAR = 2.0**12


class Encoding(NamedTuple):
    """Vectors, `(n, dim)`, as each stage's digits and each stage's part of their sum.

    Attributes:
        digits: Whole floats.
        parts: In `Stages.units`.
        smooth: The inputs in those units, with the gradient that the sum should have.
        overloaded: `(n, 1)`, whether the last stage's input was out of range, if that is known.
    """

    digits: list[tf.Tensor]
    parts: list[tf.Tensor]
    smooth: tf.Tensor
    overloaded: Any = None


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
    def encode(self, x: tf.Tensor) -> Encoding:
        """Quantises finite `(n, dim)` vectors."""

    @abc.abstractmethod
    def part(self, digits: tf.Tensor, stage: int) -> tf.Tensor:
        """Returns the part that `encode` gave with these digits."""

    def output(self, total: tf.Tensor, dtype: Any) -> tf.Tensor:
        """Converts a sum of parts to the inputs' units and type."""
        return tf.cast(total * constant_like(total, self.units), dtype)


class BoxStages(Stages):
    """All stages but the last take the plain grid, so that their cell is the next stage's box.

    `scale` is half the box's width. By default that of a uniform distribution of variance 1.
    """

    def __init__(self, code: BoxCode, count: int, scale: float | None = None) -> None:
        self.code, self.count, self.scale = code, count, scale or math.sqrt(3)
        self.radices, self.units = np.array(code.levels), np.full(code.dim, self.scale)

    def encode(self, x: tf.Tensor) -> Encoding:
        smooth = x * (1 / self.scale)
        rest = tf.clip_by_value(tf.stop_gradient(smooth), -_FAR, _FAR)
        digits, parts = [], []
        for stage in range(self.count):
            found, word = self.code.nearest(rest, plain=stage < self.count - 1)
            digits.append(found)
            parts.append(self._shrink(word, stage))
            rest = tf.clip_by_value((rest - word) * constant_like(x, self.radices), -1, 1)
        return Encoding(digits, parts, _held_in_box(smooth))

    def part(self, digits: tf.Tensor, stage: int) -> tf.Tensor:
        words = self.code.words(digits, plain=stage < self.count - 1)
        return self._shrink(words, stage)

    def _shrink(self, words: tf.Tensor, stage: int) -> tf.Tensor:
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

    def encode(self, x: tf.Tensor) -> Encoding:
        x = tf.cast(x, self._dtype())
        units = constant_like(x, self.units)
        digits, parts, overloads, total = [], [], [], tf.zeros_like(x)
        for gain in (constant_like(x, gain) for gain in self._gains):
            found, codewords, overloaded = self.code.search((x / units - total) * gain)
            digits.append(found)
            parts.append(codewords / gain)
            overloads.append(overloaded)
            total += parts[-1]
        return Encoding(
            digits, parts, _held_in_cell(x, total * units, overloads[0]) / units, overloads[-1]
        )

    def part(self, digits: tf.Tensor, stage: int) -> tf.Tensor:
        codewords = self.code.codewords(tf.cast(digits, self._dtype()))
        return codewords / constant_like(codewords, self._gains[stage])

    def dithered(self, encoding: Encoding, fractions: tf.Tensor) -> tf.Tensor:
        """Returns the inputs, or where overloaded their codewords, less a finest cell's noise."""
        noise = self.code.lattice.fold(fractions) / self._gains[-1]
        return tf.where(encoding.overloaded, sum(encoding.parts), encoding.smooth) - noise

    def _dtype(self) -> tf.DType:
        if self.radices.max() > 256 or self._gains.max() * self.radices.max() > 4096:
            exporting.refuse("A code finer than float32 can search", only="litert")
        return exporting.widest_float()


def gaussian_scale(create: Callable[[float | None], Stages]) -> float:
    """Returns the scale, in eighths of an octave from the default, that suits a unit Gaussian."""
    default = create(None)
    dim = len(default.radices)

    def error(scale: float) -> float:
        stages = create(scale)
        found = stages.output(sum(stages.encode(x).parts), x.dtype)
        return float(tf.reduce_mean(tf.square(found - x)))

    with tf.init_scope():
        x = NoiseKey.for_batch(0, max(2**16 // dim, 1)).normal([dim], tf.float64)
        scales: Sequence[float] = [default.scale * 2 ** (k / 8) for k in range(-4, 17)]
        # The error falls, and then rises.
        while len(scales) > 1:
            middle = len(scales) // 2
            rising = error(scales[middle - 1]) < error(scales[middle])
            scales = scales[:middle] if rising else scales[middle:]
    return scales[0]


@tf.custom_gradient
def _held_in_box(x: tf.Tensor) -> tuple[tf.Tensor, Any]:
    """Returns `x`, with a gradient that can draw a coordinate into the box but not push it out."""

    def gradient(upstream: tf.Tensor) -> tf.Tensor:
        return tf.where((tf.abs(x) > 1) & (upstream * x < 0), tf.zeros_like(upstream), upstream)

    return tf.identity(x), gradient


@tf.custom_gradient
def _held_in_cell(
    x: tf.Tensor, codewords: tf.Tensor, overloaded: tf.Tensor
) -> tuple[tf.Tensor, Any]:
    """Returns `x`, with a gradient that can draw an overloaded input in but not push it out.

    Moving outward changes nothing. But steps along the boundary drift outward too, so without
    the inward part every input would end up there, and the inner codewords go unused.
    """

    def gradient(upstream: tf.Tensor) -> tuple[tf.Tensor, None, None]:
        length, reach = (tf.norm(v, axis=-1, keepdims=True) + 1e-12 for v in (x, codewords))
        direction = x / length
        outward = tf.minimum(tf.reduce_sum(upstream * direction, -1, keepdims=True), 0)
        damped = tf.minimum(reach / length, 1) * (upstream - outward * direction)
        return tf.where(overloaded, damped, upstream), None, None

    return tf.identity(x), gradient
