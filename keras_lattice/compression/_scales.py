"""Scales from indexes or logarithms, with the same bits on every machine.

The last bits of `exp` and of a power differ between processors, between back ends, and between
eager and compiled code. So a scale is the product of two entries of tables instead. The tables are
made in exact arithmetic, and IEEE 754 fixes the result of one multiplication.
"""

import functools
from typing import Any

import keras
import numpy as np
from keras import ops

from keras_lattice import checks
from keras_lattice._backend import Tensor
from keras_lattice._base.layer import serializable
from keras_lattice.compression._exact import functions
from keras_lattice.layers._bounds import bounded

# An argument is rounded to 1 / (64 * 1024). One table has an entry for each 1/64, and the other for
# what is left. Both are powers of two, so that finding the entries rounds nothing else.
_COARSE_STEPS, _FINE_STEPS = 64, 1024
_LARGEST_LOG = 32
_MAX_COUNT = 1024


def scale_from_index(
    indexes: Any, smallest: float = 0.11, largest: float = 256.0, count: int = 64
) -> Tensor:
    """Returns `smallest * (largest / smallest) ** (indexes / (count - 1))`, reproducibly.

    Equal indexes give equal bits on every machine and back end, in eager and in compiled code. The
    defaults are those of tensorflow-compression's models and of CompressAI's table of scales.

    Args:
        indexes: Real numbers, which are clipped to the range from 0 to `count - 1`. A clipped one
            still gets the gradients that would move it towards the range.
        smallest: The scale at index 0.
        largest: The scale at the last index.
        count: The number of whole indexes, from 2 to 1,024.

    Returns:
        A float32 tensor, right to about five digits.

    Example:
        >>> np.asarray(kl.compression.scale_from_index([0, 1.5, 9], 1, 64, count=4)).round(3)
        array([ 1.,  8., 64.], dtype=float32)
    """
    last = checks.integer("count", count, 2, _MAX_COUNT) - 1
    if not checks.positive("smallest", smallest) < checks.positive("largest", largest):
        raise checks.invalid("largest", f"above smallest={smallest}", largest)
    start, stop = (float(functions.log(np.float64(scale))) for scale in (smallest, largest))
    return GeometricScale(0, last, start, (stop - start) / last)(_as_input("indexes", indexes))


def scale_from_log(log_scales: Any) -> Tensor:
    """Returns `exp(log_scales)`, with the same bits on every machine.

    It is like `scale_from_index`, for a network that predicts the natural logarithms of its scales.
    They are clipped to the range from -32 to 32.

    Example:
        >>> np.asarray(kl.compression.scale_from_log([0.0, 1.0])).round(3)
        array([1.   , 2.718], dtype=float32)
    """
    scale = GeometricScale(-_LARGEST_LOG, _LARGEST_LOG, 0.0, 1.0)
    return scale(_as_input("log_scales", log_scales))


def _as_input(name: str, values: Any) -> Any:
    return values if keras.backend.is_keras_tensor(values) else checks.as_tensor(name, values)


@serializable
class GeometricScale(keras.Operation):
    """Computes `exp(intercept + slope * x)` for `x` clipped to whole bounds.

    Being an op, it can be a step of a Functional model.
    """

    def __init__(
        self, low: int, high: int, intercept: float, slope: float, name: str | None = None
    ) -> None:
        super().__init__(name=name)
        self.low, self.high, self.intercept, self.slope = low, high, intercept, slope

    def call(self, x: Any) -> Tensor:
        x = ops.cast(x, "float32")
        is_nan = ops.isnan(x)
        x = bounded(ops.where(is_nan, 0.0, x), self.low, self.high)
        fixed = ops.stop_gradient(x)
        position = ops.round(fixed * (_COARSE_STEPS * _FINE_STEPS))
        row = ops.floor(position * (1 / _FINE_STEPS))
        coarse, fine = _tables(self.low, self.high, self.intercept, self.slope)
        scale = ops.take(coarse, ops.cast(row, "int32") - self.low * _COARSE_STEPS, axis=0)
        scale *= ops.take(fine, ops.cast(position - row * _FINE_STEPS, "int32"), axis=0)
        # The second term is exactly 0, and carries the gradient.
        return ops.where(is_nan, np.nan, scale + scale * ((x - fixed) * self.slope))

    def compute_output_spec(self, x: keras.KerasTensor) -> keras.KerasTensor:
        return keras.KerasTensor(x.shape, "float32")


@functools.lru_cache(16)
def _tables(low: int, high: int, intercept: float, slope: float) -> tuple[np.ndarray, np.ndarray]:
    coarse = np.arange(low * _COARSE_STEPS, high * _COARSE_STEPS + 1) / _COARSE_STEPS
    fine = np.arange(_FINE_STEPS) / (_COARSE_STEPS * _FINE_STEPS)
    return (
        functions.exp(intercept + slope * coarse).astype(np.float32),
        functions.exp(slope * fine).astype(np.float32),
    )
