"""Upsampling by moving channels into space."""

import keras

from keras_lattice._backend import Tensor, ops
from keras_lattice._base.layer import Shape, serializable


@serializable
class PixelShuffle(keras.layers.Layer):
    """Doubles the height and the width, and keeps a quarter of the channels.

    Call arguments:
        inputs: `(batch, height, width, 4 * channels)`.

    Example:
        >>> kl.layers.PixelShuffle()(np.ones((1, 7, 7, 8))).shape
        TensorShape([1, 14, 14, 2])
    """

    def call(self, inputs: Tensor) -> Tensor:
        # TensorFlow's `depth_to_space` computes the same, several times slower on a CPU.
        _, height, width, channels = ops.shape(inputs)
        rows = ops.reshape(inputs, [-1, width, 2, channels // 2])
        return ops.reshape(
            ops.transpose(rows, [0, 2, 1, 3]), [-1, 2 * height, 2 * width, channels // 4]
        )

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        batch, height, width, channels = input_shape
        return batch, height and 2 * height, width and 2 * width, channels and channels // 4
