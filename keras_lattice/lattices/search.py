"""Steps that the nearest-point searches share. Vectors are the columns of `(dim, n)`."""

from collections.abc import Callable

import numpy as np
import tensorflow as tf


def first_minimum(values: tf.Tensor) -> tf.Tensor:
    """`argmin` over axis 0 with ties to the first, which `tf.argmin` does not promise."""
    count = values.shape[0]
    rows = tf.constant(np.arange(count)[:, None], values.dtype)
    is_minimum = values <= tf.reduce_min(values, 0)
    return tf.cast(tf.reduce_min(tf.where(is_minimum, rows, count - 1.0), 0), tf.int32)


def closer(columns: tf.Tensor, first: tf.Tensor, second: tf.Tensor) -> tf.Tensor:
    """Picks, for each column, the closer of two candidates."""
    excess = tf.square(columns - first) - tf.square(columns - second)
    return tf.where(tf.reduce_sum(excess, 0) <= 0, first, second)


def nearest_even_sum(columns: tf.Tensor) -> tf.Tensor:
    """Returns the nearest integer vectors with an even sum: the points of Dn.

    Where rounding gives an odd sum, the coordinate that it moved most goes the other way.
    """
    rounded = tf.round(columns)
    error = columns - rounded
    # Parities are summed, not values: a sum of large floats would lose its last bit.
    odd = _parity(tf.reduce_sum(_parity(rounded), 0))
    is_worst = tf.range(columns.shape[0])[:, None] == first_minimum(-tf.abs(error))
    return rounded + tf.where(is_worst, tf.where(error < 0, -odd, odd), tf.zeros_like(odd))


def in_chunks(search: Callable[[tf.Tensor], tf.Tensor], columns: tf.Tensor, size: int) -> tf.Tensor:
    """Runs `search` on `size` columns at a time, to keep its tables small and in cache."""
    dim, count = columns.shape[0], tf.shape(columns)[1]
    chunk_count = tf.maximum((count + size - 1) // size, 1)
    rows = tf.pad(tf.transpose(columns), [[0, chunk_count * size - count], [0, 0]])
    found = tf.map_fn(
        lambda chunk: tf.transpose(search(tf.transpose(chunk))),
        tf.reshape(rows, [chunk_count, size, dim]),
        parallel_iterations=2,
    )
    return tf.transpose(tf.reshape(found, [-1, dim])[:count])


def _parity(integers: tf.Tensor) -> tf.Tensor:
    return integers - 2 * tf.floor(integers * 0.5)
