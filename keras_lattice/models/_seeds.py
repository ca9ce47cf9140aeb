"""The two ways to seed a batch: one seed for all of its rows, or a seed for each.

With one seed, each row's noise depends on its place, so that the rows differ. With a seed for
each row, a row gets the noise that it would get alone with that seed, wherever it stands.
"""

from typing import Any

import numpy as np
import tensorflow as tf

from keras_lattice import checks
from keras_lattice.lattices import NoiseKey


def checked(seed: Any, rows: int) -> Any:
    """Returns one seed as it is, or a seed for each of `rows` rows as an int64 array."""
    if np.ndim(seed) == 0:
        return seed
    seeds = np.asarray(seed)
    if seeds.shape != (rows,):
        raise checks.invalid("seed.shape", f"() or ({rows},), a seed for each row", seeds.shape)
    for extreme in (seeds.min(), seeds.max()) if rows and seeds.dtype.kind in "iu" else seeds:
        checks.seed_setting("seed", extreme)
    return seeds.astype(np.int64)


def key_of_rows(seed: Any, start: int, size: int, first_index: int) -> NoiseKey:
    """Returns the key of `size` rows from `start` on, given what `checked` returned."""
    if np.ndim(seed) == 0:
        return NoiseKey.for_batch(seed, size, first_index + start)
    places = tf.fill([size], tf.constant(first_index, tf.int64))
    return NoiseKey(tf.constant(seed[start : start + size]), places)


def key_of_request(batch: tf.Tensor, seed: tf.Tensor) -> NoiseKey:
    """Returns the key of a served batch, whose kind of seed is known only when it arrives."""
    size = tf.shape(batch, tf.int64)[:1]
    places = tf.range(size[0]) * tf.cast(tf.equal(tf.rank(seed), 0), tf.int64)
    return NoiseKey(tf.broadcast_to(seed, size), places)
