"""The residuals' assumed distributions, each with a faint heavy tail for outliers."""

import math
from collections.abc import Callable

import tensorflow as tf

TAIL_SHARE = 0.002
# Past this scale two values of the distribution function are too close to subtract in float32.
_NARROW = 64.0
_SMALLEST_SCALE = 0.11

# Each maps z >= 0 to P(Z > z) at a scale of 1.
Survival = Callable[[tf.Tensor], tf.Tensor]
SURVIVALS: dict[str, Survival] = {
    "normal": lambda z: tf.math.erfc(z * math.sqrt(0.5)) / 2,
    "laplace": lambda z: tf.exp(-z) / 2,
}


def tail_survival(z: tf.Tensor) -> tf.Tensor:
    """A Lomax tail of shape 2, which falls as the square."""
    return 0.5 / tf.square(1 + z / 2)


def interval_mass(survival: Survival, low: tf.Tensor, high: tf.Tensor) -> tf.Tensor:
    """Returns `P(low < Z < high)`, for a positive `high`."""
    beyond_low = tf.where(
        low < 0, 1 - survival(tf.where(low < 0, -low, 0.0)), survival(tf.where(low < 0, 0.0, low))
    )
    return beyond_low - survival(high)


def noisy_nats(distribution: str, residuals: tf.Tensor, scales: tf.Tensor) -> tf.Tensor:
    """Returns `-log P(|R - residual| < 1/2)`: rounding's code length, made smooth by noise."""
    scales = _at_least(scales, tf.constant(_SMALLEST_SCALE, scales.dtype))
    centres, radii = tf.abs(residuals) / scales, 0.5 / tf.minimum(scales, _NARROW)
    body = interval_mass(SURVIVALS[distribution], centres - radii, centres + radii)
    # Far out, the tail's density times the width is as good as its mass, and never rounds to 0.
    far = radii / (1 + centres / 2) ** 3
    tail = tf.where(
        centres > 8 * radii, far, interval_mass(tail_survival, centres - radii, centres + radii)
    )
    mass = (1 - TAIL_SHARE) * body + TAIL_SHARE * tail
    return tf.math.log(tf.maximum(scales / _NARROW, 1)) - tf.math.log(mass)


def _at_least(scales: tf.Tensor, bound: tf.Tensor) -> tf.Tensor:
    """`maximum`, with a gradient that can still lift a scale back over the bound."""

    @tf.custom_gradient
    def bounded(values: tf.Tensor) -> tuple[tf.Tensor, Callable[[tf.Tensor], tf.Tensor]]:
        def gradient(upstream: tf.Tensor) -> tf.Tensor:
            return tf.where((values >= bound) | (upstream < 0), upstream, tf.zeros_like(upstream))

        return tf.maximum(values, bound), gradient

    return bounded(scales)
