"""A condition: what the encoder and the decoder both know of an example, besides the example.

Users give `(n, size)` numbers, or `n` class numbers. The networks get vectors, one-hot for a class.
"""

import math
from typing import Any

import keras
import numpy as np

from keras_lattice import checks, streams
from keras_lattice._backend import Tensor, ops


def checked(condition: Any, size: int | None, rows: int) -> np.ndarray | None:
    """Returns the condition of `rows` examples as float32, `(n,)` or `(n, size)`, or raises."""
    _require_match(condition, size)
    if size is None:
        return None
    values = checks.real_array("condition", streams.gather(condition))
    is_classes = _is_classes(values.shape, size)
    if len(values) != rows:
        raise checks.invalid("len(condition)", f"{rows}, one for each example", len(values))
    with np.errstate(over="ignore", invalid="ignore"):
        floats = values.astype(np.float32)
        valid = _is_class(floats, size) if is_classes else np.isfinite(floats)
    checks.require(valid, values, "condition", _expected(is_classes, size))
    return floats.reshape(rows) if is_classes else floats.reshape(rows, size)


def as_array(condition: np.ndarray, size: int) -> np.ndarray:
    """Returns the vectors of what `checked` returned."""
    vectors = condition[:, None] == np.arange(size) if condition.ndim == 1 else condition
    return vectors + np.float32(0)  # This also turns -0 into 0, for a file's checksum.


def as_tensor(condition: Any, size: int | None) -> Tensor | None:
    """Returns the vectors of a batch. Invalid values raise, or in a compiled step become NaN."""
    _require_match(condition, size)
    if size is None:
        return None
    values = ops.cast(checks.as_tensor("condition", condition), "float32")
    is_classes = _is_classes(tuple(values.shape), size)
    values = ops.reshape(values, [-1, 1 if is_classes else size])
    valid = _is_class(values, size) if is_classes else ops.isfinite(values)
    checks.require(valid, values, "condition", _expected(is_classes, size))
    if is_classes:
        values = ops.cast(values == ops.arange(size, dtype="float32"), "float32")
    return ops.where(valid, values, np.nan)


def takes_pair(network: keras.Layer) -> bool:
    """Tells whether a network takes `[inputs, condition]`, and not the two joined."""
    inputs = getattr(network, "inputs", None) or ()
    return not isinstance(network, keras.Sequential) and len(inputs) != 1


def appended(network: keras.Layer, size: int | None) -> int:
    """Returns how many numbers a condition adds to the last axis of a network's one input."""
    return 0 if size is None or takes_pair(network) else size


def joined(network: keras.Layer, inputs: Any, condition: Any) -> Any:
    """Returns what to call `network` with, from two arrays or two tensors."""
    if condition is None:
        return inputs
    if takes_pair(network):
        return [inputs, condition]
    xp = np if isinstance(inputs, np.ndarray) else ops
    if xp is ops:
        if not keras.backend.is_float_dtype(inputs.dtype):
            inputs = ops.cast(inputs, "float32")
        condition = ops.cast(condition, inputs.dtype)
    at_each_position = condition[(slice(None), *[None] * (len(inputs.shape) - 2))]
    return xp.concatenate([inputs, at_each_position + xp.zeros_like(inputs[..., :1])], -1)


def symbolic(name: str, network: keras.Layer, shape: tuple[int, ...], size: int | None) -> Any:
    """`joined` for symbolic inputs of that shape. It raises if the network declares others."""
    declared = [tuple(x.shape[1:]) for x in getattr(network, "inputs", None) or ()]
    if size is None:
        return keras.KerasTensor((None, *shape))
    pair, single = [shape, (size,)], [(*shape[:-1], shape[-1] + size)]
    shapes = pair if takes_pair(network) else single
    if declared and not (
        len(declared) == len(shapes) and declared[-1][-1:] in ((None,), shapes[-1][-1:])
    ):
        raise checks.invalid(f"{name}.input_shape", f"{pair} or {single[0]}", declared)
    tensors = [keras.KerasTensor((None, *each)) for each in shapes]
    return tensors if takes_pair(network) else tensors[0]


def _require_match(condition: Any, size: int | None) -> None:
    if size is None and condition is not None:
        expected = "left out of a model that has no `condition_dim`"
        raise checks.invalid("condition", expected, type(condition).__name__)
    if size is not None and condition is None:
        raise checks.invalid("condition", f"given to a model with condition_dim={size}", None)


def _is_classes(shape: tuple[Any, ...], size: int) -> bool:
    values = math.prod(shape[1:]) if shape and None not in shape[1:] else None
    if values not in (1, size):
        raise checks.invalid("condition.shape", f"(n, {size}), or (n,) for class numbers", shape)
    return values != size


def _is_class(values: Any, size: int) -> Any:
    return (values >= 0) & (values < size) & (values == values // 1)


def _expected(is_classes: bool, size: int) -> str:
    return f"class numbers from 0 to {size - 1}" if is_classes else "finite in float32"
