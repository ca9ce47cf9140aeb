"""The paper's gated layer."""

from typing import Any

import keras

from keras_lattice import checks
from keras_lattice._backend import Tensor, ops
from keras_lattice._base.layer import BaseLayer, Shape, serializable


@serializable
class GatedDense(BaseLayer):
    """Computes `relu(sigmoid(x G + g) * (x A + a))`.

    Args:
        units: The size of the output's last axis.

    Call arguments:
        inputs: `(..., features)`.

    Example:
        >>> kl.layers.GatedDense(5)(np.ones((2, 3))).shape
        TensorShape([2, 5])
    """

    def __init__(self, units: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.units = checks.integer("units", units)
        self.dense = keras.layers.Dense(2 * units, dtype=self.dtype_policy, name="dense")
        self.supports_masking = True

    def build(self, input_shape: Shape) -> None:
        self.dense.build(input_shape)

    def call(self, inputs: Tensor) -> Tensor:
        gates, values = ops.split(self.dense(inputs), 2, -1)
        return ops.sigmoid(gates) * ops.relu(values)

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        return (*input_shape[:-1], self.units)

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "units": self.units}
