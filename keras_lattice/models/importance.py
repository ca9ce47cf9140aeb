"""The importance-weighted bound on the likelihood."""

import math
from collections.abc import Callable

import numpy as np
import tensorflow as tf

from keras_lattice.lattices import NoiseKey
from keras_lattice.models.trainer import Costs

# Maps examples, their encoder outputs and a key to their costs.
Score = Callable[[tf.Tensor, tf.Tensor, NoiseKey], Costs]


class ImportanceBound:
    """Computes `-log mean_k exp(-cost_k)` over the first `samples` streams of a key.

    Args:
        score: Gives the costs.
        samples: How many draws to average.
        batch_size: The most draws of one example to hold at once.
        jit_compile: Whether to use XLA, or `None` to run eagerly.
    """

    def __init__(
        self, score: Score, samples: int, batch_size: int, jit_compile: bool | None
    ) -> None:
        self._score, self._samples = score, samples
        self._streams = np.array_split(np.arange(samples), math.ceil(samples / batch_size))
        self._run = self._log_total_weight
        if jit_compile is not None:
            self._run = tf.function(self._run, autograph=False, jit_compile=jit_compile)

    def __call__(self, x: tf.Tensor, features: tf.Tensor, key: NoiseKey) -> tf.Tensor:
        parts = [self._run(x, features, key._replace(stream=tf.constant(s))) for s in self._streams]
        return math.log(self._samples) - tf.reduce_logsumexp(parts, 0)

    def _log_total_weight(self, x: tf.Tensor, features: tf.Tensor, key: NoiseKey) -> tf.Tensor:
        count = key.stream.shape[0]
        streams = tf.tile(key.stream, tf.shape(key.index))
        seeds = _repeat(key.seed, count) if key.seed.shape.rank else key.seed
        pairs = NoiseKey(seeds, _repeat(key.index, count), streams)
        costs = self._score(_repeat(x, count), _repeat(features, count), pairs)
        return tf.reduce_logsumexp(tf.reshape(-costs.rate - costs.reconstruction, [-1, count]), 1)


def _repeat(rows: tf.Tensor, count: int) -> tf.Tensor:
    return tf.gather(rows, tf.range(tf.shape(rows)[0] * count) // count)
