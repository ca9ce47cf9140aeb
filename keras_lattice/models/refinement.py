"""Gradient steps on the encoder's outputs, for the very examples that are being compressed."""

import functools
import math
from collections.abc import Callable

from keras_lattice._backend import Tensor, ops
from keras_lattice._backend import training as engine

# Chosen on MNIST's validation split. The rate is in standard deviations of the dither.
_RATE, _MOMENTUM = 0.3, 0.5


def descend(
    cost: Callable[[Tensor, int], Tensor], features: Tensor, stddev: Tensor, steps: int
) -> Tensor:
    """Returns `features` after `steps` steps down `cost`, at a rate that falls to nothing.

    Args:
        cost: Maps features and the step's number to the examples' total cost.
        features: Where to start.
        stddev: The dither's standard deviation along the last axis.
        steps: How many gradients to take.
    """

    def cost_at(step: int, point: Tensor) -> Tensor:
        return cost(point, step)

    velocity = ops.zeros_like(features)
    for step in range(steps):
        gradient = engine.gradient(functools.partial(cost_at, step), features)
        # Training makes the dither's variance about the inverse of the cost's curvature. Scaling
        # the gradient by that variance therefore gives roughly a Newton step.
        pull = ops.clip(stddev * gradient, -3, 3)
        velocity = _MOMENTUM * velocity + ops.where(ops.isnan(pull), 0.0, pull)
        features = features - _RATE * math.cos(math.pi / 2 * step / steps) ** 2 * stddev * velocity
    return features
