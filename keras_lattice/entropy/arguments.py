"""Checks and broadcasts the arguments of the entropy model."""

from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from keras_lattice import checks
from keras_lattice.entropy.quantizer import MAX_RESIDUAL
from keras_lattice.entropy.tables import UNIT
from keras_lattice.layers.base import broadcast_mask


class Conditions(NamedTuple):
    """All but the values themselves. Invalid and masked entries are replaced by harmless ones.

    Attributes:
        loc: Shaped like the values.
        scale: Shaped like the values, in steps.
        step: Broadcasts against the values.
        active: Shaped like the values, false where they are masked.
        valid: Shaped like the values, false where XLA could not raise.
    """

    loc: tf.Tensor
    scale: tf.Tensor
    step: tf.Tensor
    active: tf.Tensor
    valid: tf.Tensor

    @classmethod
    def of(cls, like: tf.Tensor, loc: Any, scale: Any, mask: Any, step: Any) -> "Conditions":
        """Fits the arguments to values of the shape and type of `like`, or raises."""
        active = tf.ones_like(like, tf.bool) if mask is None else _mask(mask, like)
        loc, scale = (
            tf.where(active, tf.cast(_broadcastable(name, value, like), like.dtype), 0.0)
            for name, value in (("loc", loc), ("scale", scale))
        )
        step = tf.cast(_broadcastable("step", 1.0 if step is None else step, like), tf.float32)
        rules = (
            ("loc", loc, "finite", tf.math.is_finite(loc)),
            ("scale", scale, "finite and non-negative", tf.math.is_finite(scale) & (scale >= 0)),
            ("step", step, "from 1e-30 to 1e30", (step >= 1e-30) & (step <= 1e30)),
        )
        for name, values, expected, valid in rules:
            checks.require(tf.reshape(valid, [-1]), tf.reshape(values, [-1]), name, expected)
        valid = rules[0][3] & rules[1][3] & rules[2][3]
        scale = tf.where(valid, scale * _reciprocal(step, like.dtype), 0.0)
        return cls(loc, scale, step, active, valid)

    def residuals(self, y: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Returns `(y - loc) / step`, and where it is valid."""
        residuals = (tf.where(self.active, y, 0.0) - self.loc) * _reciprocal(self.step, y.dtype)
        within = tf.abs(residuals) < MAX_RESIDUAL
        expected = f"finite, and within {MAX_RESIDUAL:,} steps of `loc`"
        checks.require(tf.reshape(within, [-1]), tf.reshape(y, [-1]), "y", expected)
        return tf.where(within & self.valid, residuals, 0.0), within & self.valid

    def values(self, units: tf.Tensor) -> tf.Tensor:
        """Returns `loc` plus that many `UNIT`s of a step."""
        # In float64 the product is exact, so a fused multiply-add cannot change the last bit.
        moves = tf.cast(tf.reshape(units, tf.shape(self.loc)), tf.float64)
        moves *= tf.cast(self.step, tf.float64) * (1 / UNIT)
        return tf.cast(tf.cast(self.loc, tf.float64) + moves, self.loc.dtype)


def as_rows(values: tf.Tensor) -> tf.Tensor:
    """Reshapes to `(examples, size)`. With fewer than two axes, all is one row."""
    if values.shape.rank < 2:
        return tf.reshape(values, [1, tf.size(values)])
    shape = tf.shape(values)
    return tf.reshape(values, [shape[0], tf.reduce_prod(shape[1:])])


def common_shape(loc: Any, scale: Any) -> tuple[int, ...]:
    """Returns the shape that `loc` and `scale` broadcast to, or raises."""
    shapes = [tuple(checks.as_tensor(n, v).shape) for n, v in (("loc", loc), ("scale", scale))]
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError:
        raise checks.invalid(
            "scale.shape", f"able to broadcast with {shapes[0]}", shapes[1]
        ) from None


def _reciprocal(step: tf.Tensor, dtype: tf.DType) -> tf.Tensor:
    # A GPU's float32 division is not correctly rounded.
    return tf.cast(1 / tf.cast(step, tf.float64), dtype)


def _fits(shape: tuple[Any, ...], target: tuple[Any, ...]) -> bool:
    pairs = zip(shape, target, strict=False)
    return len(shape) <= len(target) and all(a in (1, None, b) or b is None for a, b in pairs)


def _broadcastable(name: str, values: Any, like: tf.Tensor) -> tf.Tensor:
    values = checks.as_tensor(name, values)
    shape, target = tuple(values.shape), tuple(like.shape)
    if not _fits(shape[::-1], target[::-1]):
        raise checks.invalid(f"{name}.shape", f"able to broadcast to {target}", shape)
    return values


def _mask(mask: Any, like: tf.Tensor) -> tf.Tensor:
    """A mask of fewer axes covers the last, as in NumPy, or else the first, as in Keras."""
    mask = checks.as_tensor("mask", mask)
    shape, target = tuple(mask.shape), tuple(like.shape)
    if len(shape) >= len(target) or shape[:1] == (None,) or not _fits(shape[::-1], target[::-1]):
        return broadcast_mask(mask, like)
    if _fits(shape, target) and target[0] is not None and set(shape) - {1}:
        expected = f"of {len(target)} axes: it fits both the first and the last of {target}"
        raise checks.invalid("mask.shape", expected, shape)
    return tf.broadcast_to(tf.cast(mask, tf.bool), tf.shape(like))
