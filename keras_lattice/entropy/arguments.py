"""Checks and broadcasts the arguments of the entropy model."""

from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from keras_lattice import checks
from keras_lattice.entropy import arrays
from keras_lattice.entropy.arrays import Array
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

    loc: Array
    scale: Array
    step: Array
    active: Array
    valid: Array

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, like: Array, loc: Any, scale: Any, mask: Any, step: Any) -> "Conditions":
        """Fits the arguments to the shape, type and library of `like`, or raises."""
        active = arrays.ones_like(like, "bool") if mask is None else _mask(mask, like)
        loc, scale = (
            arrays.where(active, arrays.cast(_broadcastable(name, value, like), like.dtype), 0.0)
            for name, value in (("loc", loc), ("scale", scale))
        )
        step = arrays.cast(_broadcastable("step", 1.0 if step is None else step, like), "float32")
        rules = (
            ("loc", loc, "finite", arrays.is_finite(loc)),
            ("scale", scale, "finite and non-negative", arrays.is_finite(scale) & (scale >= 0)),
            ("step", step, "from 1e-30 to 1e30", (step >= 1e-30) & (step <= 1e30)),
        )
        for name, values, expected, valid in rules:
            _require(valid, values, name, expected)
        valid = rules[0][3] & rules[1][3] & rules[2][3]
        scale = arrays.where(valid, scale * _reciprocal(step, like.dtype), 0.0)
        return cls(loc, scale, step, active, valid)

    @np.errstate(all="ignore")
    def residuals(self, y: Array) -> tuple[Array, Array]:
        """Returns `(y - loc) / step`, and where it is valid."""
        residuals = (arrays.where(self.active, y, 0.0) - self.loc) * _reciprocal(self.step, y.dtype)
        within = arrays.absolute(residuals) < MAX_RESIDUAL
        _require(within, y, "y", f"finite, and within {MAX_RESIDUAL:,} steps of `loc`")
        return arrays.where(within & self.valid, residuals, 0.0), within & self.valid

    def values(self, units: Array) -> tf.Tensor:
        """Returns `loc` plus that many `UNIT`s of a step."""
        # In float64 the product is exact, so a fused multiply-add cannot change the last bit.
        moves = arrays.cast(arrays.reshape(units, arrays.shape(self.loc)), "float64")
        moves *= arrays.cast(self.step, "float64") * (1 / UNIT)
        # TensorFlow rounds either way, because unlike NumPy it flushes subnormal numbers to 0.
        return tf.cast(arrays.cast(self.loc, "float64") + moves, self.loc.dtype)


def on_host(name: str, values: Any) -> np.ndarray:
    """Converts whatever the layer takes to a NumPy array."""
    if hasattr(values, "__tf_tensor__"):
        return np.asarray(checks.as_tensor(name, values))
    return checks.real_array(name, values)


def common_shape(loc: Any, scale: Any) -> tuple[int, ...]:
    """Returns the shape that `loc` and `scale` broadcast to, or raises."""
    shapes = [on_host(name, value).shape for name, value in (("loc", loc), ("scale", scale))]
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError:
        raise checks.invalid(
            "scale.shape", f"able to broadcast with {shapes[0]}", shapes[1]
        ) from None


def _require(valid: Array, values: Array, name: str, expected: str) -> None:
    checks.require(arrays.reshape(valid, [-1]), arrays.reshape(values, [-1]), name, expected)


def _reciprocal(step: Array, dtype: Any) -> Array:
    # A GPU's float32 division is not correctly rounded.
    return arrays.cast(1 / arrays.cast(step, "float64"), dtype)


def _fits(shape: tuple[Any, ...], target: tuple[Any, ...]) -> bool:
    pairs = zip(shape, target, strict=False)
    return len(shape) <= len(target) and all(a in (1, None, b) or b is None for a, b in pairs)


def _broadcastable(name: str, values: Any, like: Array) -> Array:
    values = (on_host if isinstance(like, np.ndarray) else checks.as_tensor)(name, values)
    shape, target = tuple(values.shape), tuple(like.shape)
    if not _fits(shape[::-1], target[::-1]):
        raise checks.invalid(f"{name}.shape", f"able to broadcast to {target}", shape)
    return values


def _mask(mask: Any, like: Array) -> Array:
    """A mask of fewer axes covers the last, as in NumPy, or else the first, as in Keras."""
    if isinstance(like, np.ndarray):
        return np.asarray(_mask(mask, tf.constant(like)))
    mask = checks.as_tensor("mask", mask)
    shape, target = tuple(mask.shape), tuple(like.shape)
    if len(shape) >= len(target) or shape[:1] == (None,) or not _fits(shape[::-1], target[::-1]):
        return broadcast_mask(mask, like)
    if _fits(shape, target) and target[0] is not None and set(shape) - {1}:
        expected = f"of {len(target)} axes: it fits both the first and the last of {target}"
        raise checks.invalid("mask.shape", expected, shape)
    return tf.broadcast_to(tf.cast(mask, tf.bool), tf.shape(like))
