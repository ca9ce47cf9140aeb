"""Argument checks whose errors name the argument, the expected value and the received one."""

import contextlib
import sys
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np

from keras_lattice import _backend
from keras_lattice._backend import Tensor, exporting, ops
from keras_lattice_runtime import _checks
from keras_lattice_runtime._checks import fraction as fraction
from keras_lattice_runtime._checks import integer as integer
from keras_lattice_runtime._checks import invalid as invalid
from keras_lattice_runtime._checks import one_of as one_of
from keras_lattice_runtime._checks import positive as positive
from keras_lattice_runtime._checks import seed_setting as seed_setting


class _Mode(threading.local):
    marking_only = False


_MODE = _Mode()


def seed(value: Any) -> Any:
    """Returns `value` if it can seed a dither. Tensors pass as they are."""
    return value if _backend.is_tensor(value) else seed_setting("seed", value)


def is_dataset(x: Any) -> bool:
    """Tells whether `x` is a `tf.data.Dataset`, without importing TensorFlow to find out."""
    tensorflow = sys.modules.get("tensorflow")
    return tensorflow is not None and isinstance(x, tensorflow.data.Dataset)


def real_array(name: str, values: Any) -> np.ndarray:
    """Converts an array or a tensor to a NumPy array of real numbers, in native byte order."""
    if is_dataset(values):
        raise invalid(name, "an array or a tensor: `map` over a Dataset", values)
    return _checks.real_array(name, _backend.to_numpy(values))


def as_tensor(name: str, values: Any) -> Tensor:
    """Converts to a real tensor. Python floats keep their 64 bits where the back end has them."""
    if not _backend.is_tensor_or_variable(values):
        values = real_array(name, values)
        if values.dtype.kind in "iu" and _backend.widest_int() == "int32":
            # JAX would wrap a larger integer around without a word.
            fits = (values >= -(2**31)) & (values < 2**31)
            require(fits, values, name, "within int32, the widest integer that JAX has by default")
    return _backend.convert(values)


def as_float(name: str, values: Any) -> Tensor:
    """Converts to float32 or wider. Half floats become float32, and integers the widest float."""
    values = as_tensor(name, values)
    is_narrow = _backend.dtype_name(values) in ("float16", "bfloat16", "float32")
    return ops.cast(values, "float32" if is_narrow else _backend.widest_float())


@contextlib.contextmanager
def marking_only() -> Iterator[None]:
    """Makes `require` do nothing in this thread, as under XLA."""
    previous, _MODE.marking_only = _MODE.marking_only, True
    try:
        yield
    finally:
        _MODE.marking_only = previous


def require(valid: Any, values: Any, name: str, expected: str) -> None:
    """Raises unless `valid` holds everywhere, and quotes the first of the `values` where it fails.

    The error is a `ValueError` in eager mode, and an `InvalidArgumentError` in a TensorFlow graph.
    Compiled code cannot raise, so callers must also mark the invalid entries of their result.
    """
    if _MODE.marking_only:
        return
    message = f"`{name}` must be {expected}. Received:"
    if isinstance(valid, np.ndarray | np.bool_) or _backend.is_concrete(valid):
        valid = _backend.to_numpy(valid)
        if not valid.all():
            raise ValueError(f"{message} {_backend.to_numpy(values)[~valid][0]}")
    elif not exporting.target():
        _backend.assert_in_graph(valid, values, message)
