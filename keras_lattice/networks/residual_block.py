"""The block of the convolutional networks."""

import keras

from keras_lattice._backend import Tensor, ops
from keras_lattice._base.layer import BaseLayer, Shape, serializable


@serializable
class ResidualBlock(BaseLayer):
    """Adds two 3x3 convolutions, each after a ReLU, to its input. It starts as the identity.

    Call arguments:
        inputs: `(batch, height, width, channels)`.

    Example:
        >>> kl.layers.ResidualBlock()(np.ones((1, 7, 7, 4))).shape
        TensorShape([1, 7, 7, 4])
    """

    def build(self, input_shape: Shape) -> None:
        common = {"padding": "same", "data_format": "channels_last", "dtype": self.dtype_policy}
        self.first = keras.layers.Conv2D(input_shape[-1], 3, activation="relu", **common)
        self.second = keras.layers.Conv2D(input_shape[-1], 3, kernel_initializer="zeros", **common)
        self.first.build(input_shape)
        self.second.build(input_shape)

    def call(self, inputs: Tensor) -> Tensor:
        return inputs + self.second(self.first(ops.relu(inputs)))

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        return input_shape
