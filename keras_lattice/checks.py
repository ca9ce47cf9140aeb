"""Argument checks whose errors name the argument, the expectation and the value."""

import math
import numbers
from collections.abc import Collection
from typing import Any

import numpy as np
import tensorflow as tf


def invalid(name: str, expected: str, received: object) -> ValueError:
    """Returns the error to raise for a bad argument."""
    return ValueError(f"`{name}` must be {expected}. Received: {name}={received!r}")


def integer(name: str, value: Any, minimum: int = 1, maximum: int | None = None) -> int:
    """Returns `value` if it is an integer within the bounds."""
    is_integer = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if is_integer and value >= minimum and (maximum is None or value <= maximum):
        return int(value)
    bounds = f"of at least {minimum}" if maximum is None else f"from {minimum} to {maximum}"
    raise invalid(name, f"an integer {bounds}", value)


def positive(name: str, value: Any, or_zero: bool = False) -> float:
    """Returns `value` if it is a finite number above zero, or zero where allowed."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if is_number and math.isfinite(value) and (value > 0 or (or_zero and value == 0)):
        return float(value)
    raise invalid(name, f"a finite, {'non-negative' if or_zero else 'positive'} number", value)


def one_of(name: str, value: Any, options: Collection[str]) -> str:
    """Returns `value` if it is among `options`."""
    if isinstance(value, str) and value in options:
        return value
    raise invalid(name, f"one of {', '.join(map(repr, options))}", value)


def seed(value: Any) -> Any:
    """Returns `value` if it can seed a dither. Tensors pass as they are."""
    return value if tf.is_tensor(value) else integer("seed", value, 0, 2**63 - 1)


def as_tensor(name: str, values: Any) -> tf.Tensor:
    """Converts to a real tensor. Python floats keep their 64 bits."""
    if not tf.is_tensor(values) and not hasattr(values, "__tf_tensor__"):
        values = np.asarray(values)
        if values.dtype.kind in "OSUcmM":
            raise ValueError(f"`{name}` must hold real numbers. Received: dtype {values.dtype}")
        values = values.astype(values.dtype.newbyteorder("="), copy=False)
    return tf.convert_to_tensor(values)


def as_float(name: str, values: Any) -> tf.Tensor:
    """Converts to float32 or wider: half floats go to float32, integers to float64."""
    values = as_tensor(name, values)
    narrow = values.dtype.is_floating and values.dtype != tf.float64
    return tf.cast(values, tf.float32 if narrow else tf.float64)


def in_xla() -> bool:
    """Tells whether ops are being traced for XLA."""
    return tf.__internal__.get_enclosing_xla_context() is not None


def require(valid: tf.Tensor, values: tf.Tensor, name: str, expected: str) -> None:
    """Raises unless `valid` holds everywhere, quoting the first offending value.

    The error is a `ValueError` in eager mode and an `InvalidArgumentError` in a graph.
    XLA cannot raise, so callers also mark the invalid entries of their result.
    """
    if in_xla():
        return
    message = f"`{name}` must be {expected}. Received:"
    if tf.executing_eagerly():
        if not tf.reduce_all(valid):
            raise ValueError(f"{message} {values[~valid][0].numpy()}")
    else:
        tf.debugging.Assert(tf.reduce_all(valid), [message, values[~valid][:1]])
