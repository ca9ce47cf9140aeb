"""Arithmetic that gives the same bits on every machine, at the speed of float32.

Values are whole multiples of `1 / GRID`, and small enough that float32 holds every sum of products
exactly. Then neither the order of the additions can matter, nor whether a multiplication is fused
with one. The exported graph uses this to match the runtime, which computes the same in integers.
"""

import math
from typing import Any

import keras
import numpy as np

from keras_lattice._backend.tensorflow_only import tf
from keras_lattice._base.layer import Shape
from keras_lattice_runtime.photo._layout import BITS_OF_ONE, OCTAVE
from keras_lattice_runtime.photo._layout import GRID as GRID
from keras_lattice_runtime.photo._layout import LIMIT as LIMIT
from keras_lattice_runtime.photo._weights import as_integers


def on_grid(x: tf.Tensor) -> tf.Tensor:
    """Rounds to a multiple of `1 / GRID`, ties to even."""
    return (np.rint if isinstance(x, np.ndarray) else tf.math.rint)(x * GRID) * (1 / GRID)


def log2(x: tf.Tensor) -> tf.Tensor:
    """A logarithm that is straight between the powers of two. It has no gradient."""
    return on_grid(tf.cast(tf.bitcast(x, tf.int32) - BITS_OF_ONE, tf.float32) * (1 / OCTAVE))


def exp2(x: tf.Tensor) -> tf.Tensor:
    """The inverse of `log2`, for `|x| < 127`. It has no gradient."""
    return tf.bitcast(tf.cast(x * OCTAVE, tf.int32) + BITS_OF_ONE, tf.float32)


def magnitude(x: tf.Tensor) -> tf.Tensor:
    """Returns `|x|` on a scale that is linear up to 2 and logarithmic beyond."""
    return log2(1 + tf.abs(x) * 0.5)


def compand(x: tf.Tensor) -> tf.Tensor:
    """`magnitude`, with the sign."""
    return tf.sign(x) * magnitude(x)


class Convolution(keras.layers.Layer):
    """A convolution with zero padding, which `exactly` runs in fixed point.

    Its kernel is stored as a matrix, the only kind of weight that `keras.optimizers.Muon` takes.
    """

    def __init__(self, filters: int, size: int = 1, gain: float = 1.0, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.filters, self.size, self.gain = filters, size, gain

    def build(self, input_shape: Shape) -> None:
        self.kernel = self.add_weight(
            name="kernel",
            shape=(self.size**2 * (input_shape[-1] or 0), self.filters),
            initializer=keras.initializers.VarianceScaling(self.gain**2),
        )
        self.bias = self.add_weight(name="bias", shape=(self.filters,), initializer="zeros")

    def call(self, x: tf.Tensor) -> tf.Tensor:
        return self._convolve(x, self.kernel, self.bias)

    def exactly(self, x: tf.Tensor) -> tf.Tensor:
        """Maps activations within `LIMIT` to the grid, with the weights as they are right now."""
        with tf.init_scope():
            kernel, bias = round_weights(self.kernel.numpy(), self.bias.numpy())
        sums = self._convolve(x, tf.constant(kernel * GRID), tf.constant(bias * GRID))
        return tf.math.rint(sums) * (1 / GRID)

    def _convolve(self, x: tf.Tensor, kernel: tf.Tensor, bias: tf.Tensor) -> tf.Tensor:
        kernel = tf.reshape(kernel, [self.size, self.size, -1, self.filters])
        return tf.nn.bias_add(tf.nn.conv2d(x, kernel, 1, "SAME"), bias)


def limited(x: tf.Tensor) -> tf.Tensor:
    """Clips activations to `LIMIT`."""
    return tf.clip_by_value(x, -LIMIT, LIMIT)


def round_weights(kernel: np.ndarray, bias: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns the float32 weights that the runtime's integers stand for."""
    taps, offsets, units = as_integers(kernel, bias)
    return taps * units, offsets.astype(np.float32) * units / GRID


def smooth_exp2(x: tf.Tensor) -> tf.Tensor:
    """`exp2`, with the gradient of the true exponential."""
    return tf.stop_gradient(exp2(x)) * (1 + math.log(2) * (x - tf.stop_gradient(x)))
