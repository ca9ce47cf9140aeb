"""Clipping that does not strand a parameter outside its bounds."""

import math

from keras_lattice import _backend
from keras_lattice._backend import Tensor, ops


def bounded(x: Tensor, low: float, high: float = math.inf) -> Tensor:
    """Clips `x`. A clipped value keeps only a gradient that leads back towards the bounds."""

    def gradient(upstream: Tensor, x: Tensor) -> Tensor:
        leads_away = ops.where(upstream > 0, x < low, x > high)
        return ops.where(leads_away, ops.zeros_like(upstream), upstream)

    x = _backend.convert(x)
    return _backend.substitute(_backend.with_gradient(x, gradient), ops.clip(x, low, high))
