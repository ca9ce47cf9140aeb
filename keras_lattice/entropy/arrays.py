"""Operations that take tensors or NumPy arrays, and give the same bits on either.

The layer works on tensors. Bytes are made on the CPU, often in many small passes, and there a
call to NumPy costs a tenth as much.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

Array = Any
"""A tensor or a NumPy array. A result is a tensor if any argument is."""


def _either(on_tensors: Callable[..., Any], on_arrays: Callable[..., Any]) -> Callable[..., Array]:
    def operation(*arguments: Any) -> Array:
        has_tensor = any(isinstance(argument, tf.Tensor) for argument in arguments)
        return (on_tensors if has_tensor else on_arrays)(*arguments)

    return operation


def _tensor_rows(x: tf.Tensor) -> tf.Tensor:
    if x.shape.rank < 2:
        return tf.reshape(x, [1, tf.size(x)])
    shape = tf.shape(x)
    return tf.reshape(x, [shape[0], tf.reduce_prod(shape[1:])])


def _array_rows(x: np.ndarray) -> np.ndarray:
    return x.reshape((1, x.size) if x.ndim < 2 else (len(x), math.prod(x.shape[1:])))


absolute = _either(tf.abs, np.abs)
bitcast = _either(tf.bitcast, lambda x, dtype: x.view(dtype))
bitwise_and = _either(tf.bitwise.bitwise_and, np.bitwise_and)
cast = _either(tf.cast, lambda x, dtype: np.asarray(x, tf.as_dtype(dtype).as_numpy_dtype))
clip = _either(tf.clip_by_value, np.clip)
concatenate = _either(lambda *parts: tf.concat(parts, 0), lambda *parts: np.concatenate(parts))
cumsum = _either(tf.cumsum, np.cumsum)
is_finite = _either(tf.math.is_finite, np.isfinite)
left_shift = _either(tf.bitwise.left_shift, np.left_shift)
log = _either(tf.math.log, np.log)
maximum = _either(tf.maximum, np.maximum)
minimum = _either(tf.minimum, np.minimum)
ones_like = _either(tf.ones_like, np.ones_like)
reduce_max = _either(tf.reduce_max, np.max)
reduce_sum = _either(tf.reduce_sum, lambda x, axis: x.sum(axis, x.dtype))
reshape = _either(tf.reshape, np.reshape)
right_shift = _either(tf.bitwise.right_shift, np.right_shift)
rint = _either(tf.round, np.rint)
shape = _either(tf.shape, np.shape)
sign = _either(tf.sign, np.sign)
take = _either(lambda table, places: tf.gather(tf.reshape(table, [-1]), places), np.take)
"""Looks places up in a flattened table."""
where = _either(tf.where, np.where)
as_rows = _either(_tensor_rows, _array_rows)
"""Reshapes to `(examples, size)`. With fewer than two axes, all is one row."""
