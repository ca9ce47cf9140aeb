"""Steps that the nearest-point searches share, on vectors shaped `(n, dim)`.

Some go through the coordinates one at a time, where a reduction op would be shorter. XLA fuses
the former into a single pass, which makes E8 ten times faster on a CPU.
"""

from collections.abc import Callable

import numpy as np
import tensorflow as tf

from keras_lattice import checks

Search = Callable[[tf.Tensor], tf.Tensor]


def closer(x: tf.Tensor, first: tf.Tensor, second: tf.Tensor) -> tf.Tensor:
    """Picks, for each vector, the closer of two candidates."""
    excess = tf.reduce_sum(tf.square(x - first) - tf.square(x - second), -1, keepdims=True)
    return tf.where(excess <= 0, first, second)


def even_sum_plan(columns: list[tf.Tensor]) -> tuple[tf.Tensor, tf.Tensor]:
    """Returns the squared distance to Dn, and which coordinate to round the wrong way, or -1.

    Where rounding gives an odd sum, the coordinate that it moved most goes the other way.
    """
    distance = odd = largest = worst = tf.zeros([], columns[0].dtype)
    for index, column in enumerate(columns):
        rounded = tf.round(column)
        error = tf.abs(column - rounded)
        distance += tf.square(error)
        # Parities are summed, not values: a sum of large floats would lose its last bit.
        odd += parity(rounded)
        worst, largest = tf.where(error <= largest, worst, float(index)), tf.maximum(largest, error)
    odd = parity(odd)
    return distance + odd * (1 - 2 * largest), tf.where(odd > 0, worst, -1.0)


def round_all_but(x: tf.Tensor, wrong: tf.Tensor) -> tf.Tensor:
    """Rounds to the nearest integers, but the coordinate `wrong`, `(n, 1)`, the other way."""
    rounded, one = tf.round(x), tf.ones([], x.dtype)
    is_wrong = wrong == tf.range(x.shape[-1], dtype=x.dtype)
    return rounded + tf.where(is_wrong, tf.where(x < rounded, -one, one), 0.0)


def computed_once(values: tf.Tensor) -> tf.Tensor:
    """Returns finite `values`. XLA repeats cheap ops in each consumer, but never a division."""
    return values / (1 + 0 * values) if checks.in_xla() else values


def first_minimum(values: tf.Tensor) -> tf.Tensor:
    """`argmin` over axis 0 with ties to the first, which `tf.argmin` does not promise."""
    count = values.shape[0]
    rows = tf.constant(np.arange(count)[:, None], values.dtype)
    is_minimum = values <= tf.reduce_min(values, 0)
    return tf.cast(tf.reduce_min(tf.where(is_minimum, rows, count - 1.0), 0), tf.int32)


def in_chunks(search: Search, x: tf.Tensor, compiled_size: int) -> tf.Tensor:
    """Runs `search` on a few vectors at a time, so that its tables stay small."""
    # Compiled code is fastest within the cache; separate ops need more work to pay for each.
    size = compiled_size if checks.in_xla() else 256
    count, dim = tf.shape(x)[0], x.shape[1]
    chunk_count = tf.maximum((count + size - 1) // size, 1)
    padded = tf.pad(x, [[0, chunk_count * size - count], [0, 0]])
    found = tf.map_fn(search, tf.reshape(padded, [chunk_count, size, dim]), parallel_iterations=2)
    return tf.reshape(found, [-1, dim])[:count]


def parity(integers: tf.Tensor) -> tf.Tensor:
    """Returns 0 or 1 for whole floats."""
    return integers - 2 * tf.floor(integers * 0.5)
