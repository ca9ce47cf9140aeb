"""Argument checks whose errors name the argument, the expectation and the value."""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import Any

import numpy as np
import tensorflow as tf

from keras_lattice import exporting
from keras_lattice.internals import in_xla
from keras_lattice_runtime import _checks
from keras_lattice_runtime._checks import as_bytes as as_bytes
from keras_lattice_runtime._checks import fraction as fraction
from keras_lattice_runtime._checks import integer as integer
from keras_lattice_runtime._checks import invalid as invalid
from keras_lattice_runtime._checks import one_of as one_of
from keras_lattice_runtime._checks import positive as positive
from keras_lattice_runtime._checks import seed_setting as seed_setting

_MARKING_ONLY = contextvars.ContextVar("marking_only", default=False)


def seed(value: Any) -> Any:
    """Returns `value` if it can seed a dither. Tensors pass as they are."""
    return value if tf.is_tensor(value) else seed_setting("seed", value)


def real_array(name: str, values: Any) -> np.ndarray:
    """Converts to an array of real numbers, in this machine's byte order."""
    if isinstance(values, tf.data.Dataset):
        raise invalid(name, "an array or a tensor: `map` over a Dataset", values)
    return _checks.real_array(name, values)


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
