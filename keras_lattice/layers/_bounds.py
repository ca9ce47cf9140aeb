"""Clipping that does not strand a parameter outside its bounds."""

import math
from typing import Any

import keras
from keras import ops

from keras_lattice._backend import Tensor


def bounded(x: Tensor, low: float, high: float = math.inf) -> Tensor:
    """Clips `x`. A clipped value keeps only a gradient that leads back towards the bounds."""
    if keras.backend.is_keras_tensor(x):
        return ops.clip(x, low, high)

    @ops.custom_gradient
    def clip(x: Tensor) -> tuple[Tensor, Any]:
        def gradient(*args: Tensor, upstream: Tensor = None) -> Tensor:
            # PyTorch passes the gradient by keyword, and the other back ends by position.
            upstream = args[0] if upstream is None else upstream
            leads_away = ops.where(upstream > 0, x < low, x > high)
            return ops.where(leads_away, ops.zeros_like(upstream), upstream)

        return ops.clip(x, low, high), gradient

    # The product reads a variable into a plain tensor, which TensorFlow needs here.
    return clip(x * 1.0)
