"""Argument checks whose errors name the argument, the expectation and the value."""

import contextlib
import contextvars
import math
import numbers
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
import tensorflow as tf

from keras_lattice import exporting
from keras_lattice.internals import in_xla

_MARKING_ONLY = contextvars.ContextVar("marking_only", default=False)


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


def fraction(name: str, value: Any) -> float:
    """Returns `value` if it is a number from 0 to 1."""
    if positive(name, value, or_zero=True) > 1:
        raise invalid(name, "from 0 to 1", value)
    return float(value)


def one_of(name: str, value: Any, options: Collection[str]) -> str:
    """Returns `value` if it is among `options`."""
    if isinstance(value, str) and value in options:
        return value
    raise invalid(name, f"one of {', '.join(map(repr, options))}", value)


def seed(value: Any) -> Any:
    """Returns `value` if it can seed a dither. Tensors pass as they are."""
    return value if tf.is_tensor(value) else seed_setting("seed", value)


def seed_setting(name: str, value: Any) -> int:
    """Returns `value` if it is an integer that can seed a dither."""
    return integer(name, value, 0, 2**63 - 1)


def as_bytes(name: str, value: Any) -> bytes:
    """Returns `value` as bytes, if it is those or a buffer of them."""
    if not isinstance(value, bytes | bytearray | memoryview):
        raise invalid(name, "bytes", type(value).__name__)
    return bytes(value)


def real_array(name: str, values: Any) -> np.ndarray:
    """Converts to an array of real numbers, in this machine's byte order."""
    if isinstance(values, tf.data.Dataset):
        raise invalid(name, "an array or a tensor: `map` over a Dataset", values)
    array = np.asarray(values)
    if array.dtype.kind in "OSUcmM":
        raise ValueError(f"`{name}` must hold real numbers. Received: dtype {array.dtype}")
    return array.astype(array.dtype.newbyteorder("="), copy=False)


def as_tensor(name: str, values: Any) -> tf.Tensor:
    """Converts to a real tensor. Python floats keep their 64 bits."""
    if not tf.is_tensor(values) and not hasattr(values, "__tf_tensor__"):
        values = real_array(name, values)
    return tf.convert_to_tensor(values)


def as_float(name: str, values: Any) -> tf.Tensor:
    """Converts to float32 or wider: half floats go to float32, integers to float64."""
    values = as_tensor(name, values)
    narrow = values.dtype.is_floating and values.dtype != tf.float64
    return tf.cast(values, tf.float32 if narrow else tf.float64)


@contextlib.contextmanager
def marking_only() -> Iterator[None]:
    """Makes `require` do nothing in the graphs that this thread traces, as under XLA."""
    token = _MARKING_ONLY.set(True)
    try:
        yield
    finally:
        _MARKING_ONLY.reset(token)


def require(valid: Any, values: Any, name: str, expected: str) -> None:
    """Raises unless `valid` holds everywhere, quoting the first offending value.

    The error is a `ValueError` in eager mode and an `InvalidArgumentError` in a graph. XLA and
    other runtimes cannot raise, and a replica would wait for the host at every step, so those do
    not check: callers also mark the invalid entries of their result.
    """
    message = f"`{name}` must be {expected}. Received:"
    if isinstance(valid, np.ndarray) or (tf.executing_eagerly() and not in_xla()):
        valid = np.asarray(valid)
        if not valid.all():
            raise ValueError(f"{message} {np.asarray(values)[~valid][0]}")
    elif not (in_xla() or _MARKING_ONLY.get() or _in_replica() or exporting.target()):
        tf.debugging.Assert(tf.reduce_all(valid), [message, values[~valid][:1]])


def _in_replica() -> bool:
    return tf.distribute.has_strategy() and not tf.distribute.in_cross_replica_context()
