"""Gradient steps on the encoder's outputs, for the very examples that are being compressed."""

import math
from collections.abc import Callable

import tensorflow as tf

# Chosen on MNIST's validation split. The rate is in standard deviations of the dither.
_RATE, _MOMENTUM = 0.3, 0.5


def descend(
    cost: Callable[[tf.Tensor, int], tf.Tensor], features: tf.Tensor, stddev: tf.Tensor, steps: int
) -> tf.Tensor:
    """Returns `features` after `steps` steps down `cost`, at a rate that falls to nothing.

    Args:
        cost: Maps features and the step's number to the examples' total cost.
        features: Where to start.
        stddev: The dither's standard deviation along the last axis.
        steps: How many gradients to take.
    """
    velocity = tf.zeros_like(features)
    for step in range(steps):
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(features)
            total = cost(features, step)
        # Training makes the dither's variance about the inverse of the cost's curvature. Scaling
        # the gradient by that variance therefore gives roughly a Newton step.
        pull = tf.clip_by_value(stddev * tape.gradient(total, features), -3, 3)
        velocity = _MOMENTUM * velocity + tf.where(tf.math.is_nan(pull), tf.zeros_like(pull), pull)
        features -= _RATE * math.cos(math.pi / 2 * step / steps) ** 2 * stddev * velocity
    return features
