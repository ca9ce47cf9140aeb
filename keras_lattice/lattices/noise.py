"""Counter-based random numbers: the source of every dither."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from keras_lattice import checks, exporting


class NoiseKey(NamedTuple):
    """Names the random numbers of a batch, one row an example.

    Each number is a function of `(seed, stream, index, position)` in 64-bit integer
    arithmetic, so it depends on neither batching, device, XLA nor any global state. With
    `step(s, k)` the output number `k`, from 0, of SplitMix64 started at state `s`:

        word = step(step(step(step(seed, 0), stream), index), position)
        fraction = (word >> 11) / 2**53

    Attributes:
        seed: A non-negative integer.
        index: `(n,)` integers, each example's place in its data set.
        stream: An integer or `(n,)` integers that select among independent draws.
    """

    seed: Any
    index: Any
    stream: Any = 0

    @classmethod
    def for_batch(cls, seed: Any, size: Any, first_index: Any = 0, stream: Any = 0) -> "NoiseKey":
        """Returns the key of `size` consecutive examples."""
        if not tf.is_tensor(first_index):
            first_index = checks.integer("first_index", first_index, 0, 2**62)
        index = _as_int64(first_index) + tf.cast(tf.range(size), tf.int64)
        return cls(_as_int64(checks.seed(seed)), index, _as_int64(stream))

    def uniform(self, shape: Sequence[int] | tf.Tensor, dtype: Any = tf.float32) -> tf.Tensor:
        """Returns `(n, *shape)` fractions in [0, 1). Positions count in row-major order."""
        exporting.refuse("A dither or other noise, whose generator needs 64-bit integers,")
        rows = _splitmix(_splitmix(_splitmix(self.seed, 0), self.stream), self.index)
        size = tf.reduce_prod(shape) if tf.is_tensor(shape) else math.prod(shape)
        words = _splitmix(rows[:, None], tf.range(size))
        bits = np.finfo(tf.as_dtype(dtype).as_numpy_dtype).nmant + 1
        top = tf.cast(tf.bitwise.right_shift(words, _word(64 - bits)), tf.int64)
        fractions = tf.cast(top, dtype) * 2.0**-bits
        return tf.reshape(fractions, tf.concat([tf.shape(rows), shape], 0))

    def normal(self, shape: Sequence[int], dtype: Any = tf.float32) -> tf.Tensor:
        """Returns `(n, *shape)` standard normal numbers."""
        return tf.math.ndtri(self._open_uniform(shape, dtype))

    def logistic(self, shape: Sequence[int], dtype: Any = tf.float32) -> tf.Tensor:
        """Returns `(n, *shape)` standard logistic numbers."""
        fractions = self._open_uniform(shape, dtype)
        return tf.math.log(fractions) - tf.math.log1p(-fractions)

    def fork(self) -> "NoiseKey":
        """Returns a key for the same examples whose numbers are independent of these."""
        return self._replace(seed=tf.bitcast(_splitmix(self.seed, 1), tf.int64))

    def stateless_seed(self) -> tf.Tensor:
        """Returns a seed for TensorFlow's stateless samplers, one for the whole batch."""
        first = tf.reduce_sum(_as_int64(self.index)[:1])
        word = _splitmix(_splitmix(self.seed, 2), first)
        return tf.bitcast(word, tf.int32)

    def _open_uniform(self, shape: Sequence[int], dtype: Any) -> tf.Tensor:
        return tf.maximum(self.uniform(shape, dtype), 2.0**-25)


def _splitmix(state: Any, counter: Any) -> tf.Tensor:
    word = _as_words(state) + (_as_words(counter) + _word(1)) * _word(0x9E3779B97F4A7C15)
    word = _xor_shift(word, 30) * _word(0xBF58476D1CE4E5B9)
    word = _xor_shift(word, 27) * _word(0x94D049BB133111EB)
    return _xor_shift(word, 31)


def _xor_shift(word: tf.Tensor, bits: int) -> tf.Tensor:
    return tf.bitwise.bitwise_xor(word, tf.bitwise.right_shift(word, _word(bits)))


def _word(value: int) -> tf.Tensor:
    return tf.constant(value, tf.uint64)


def _as_words(values: Any) -> tf.Tensor:
    if tf.is_tensor(values) and values.dtype == tf.uint64:
        return values
    return tf.bitcast(_as_int64(values), tf.uint64)


def _as_int64(values: Any) -> tf.Tensor:
    return tf.cast(tf.convert_to_tensor(values, dtype_hint=tf.int64), tf.int64)
