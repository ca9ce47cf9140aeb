"""What all of this library's layers share."""

from typing import Any

import keras
import numpy as np

from keras_lattice import _backend
from keras_lattice.networks.composite import Composite

Shape = tuple[int | None, ...]

serializable = keras.saving.register_keras_serializable("keras_lattice")


class FullPrecisionLayer(Composite):
    """Computes in float32 under a half-precision policy, whose rounding would merge codes."""

    _keeps_precision = True  # PyTorch's autocast is turned off inside the layer too.

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        if self.compute_dtype != "float64":
            self.dtype_policy = "float32"

    @property
    def dtype_policy(self) -> Any:
        """Keras's policy for the layer. Setting it to half precision sets it to float32."""
        return super().dtype_policy

    @dtype_policy.setter
    def dtype_policy(self, value: Any) -> None:
        is_half = keras.dtype_policies.get(value).compute_dtype in ("float16", "bfloat16")
        Composite.dtype_policy.fset(self, "float32" if is_half else value)

    def add_weight(self, *args: Any, **kwargs: Any) -> keras.Variable:
        """Adds a weight that keeps its precision inside a half-precision model."""
        return super().add_weight(*args, **{"autocast": False, **kwargs})

    def add_filled(self, name: str, values: Any, **kwargs: Any) -> keras.Variable:
        """Adds a weight that starts at `values`."""
        return self.add_weight(
            name=name,
            shape=np.shape(values),
            initializer=lambda shape, dtype: _backend.constant(values, dtype),
            **kwargs,
        )
