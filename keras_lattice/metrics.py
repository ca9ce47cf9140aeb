"""How much of a vocabulary is in use."""

from typing import Any

import keras
import tensorflow as tf


class CodeUsage(keras.Metric):
    """Reports `usage`, the share of tokens seen, and the `perplexity` of their frequencies.

    Args:
        shape: `(vocabularies, tokens in each)`. The figures are means over the vocabularies.
        prefix: Goes before both names in the logs.
    """

    def __init__(self, shape: tuple[int, int], prefix: str = "", **kwargs: Any) -> None:
        super().__init__(**{"name": "code_usage", "dtype": "float32", **kwargs})
        self.prefix = prefix
        self.counts = self.add_variable(shape, "zeros", "float64", name="counts")

    def update_state(self, tokens: tf.Tensor, sample_weight: Any = None) -> None:
        """Counts `(..., vocabularies)` tokens. Negative ones are skipped."""
        vocabularies, size = self.counts.shape
        tokens = tf.cast(tokens, tf.int32)
        bins = tf.reshape(tf.where(tokens < 0, -1, tokens + size * tf.range(vocabularies)), [-1])
        ones = tf.ones_like(bins, tf.float64)
        counts = tf.math.unsorted_segment_sum(ones, bins, vocabularies * size)
        self.counts.assign_add(tf.reshape(counts, [vocabularies, size]))

    def result(self) -> dict[str, tf.Tensor]:
        counts = tf.cast(self.counts, tf.float32)
        shares = tf.math.divide_no_nan(counts, tf.reduce_sum(counts, 1, keepdims=True))
        entropies = -tf.reduce_sum(tf.math.xlogy(shares, shares), 1)
        return {
            f"{self.prefix}usage": tf.reduce_mean(tf.sign(counts)),
            f"{self.prefix}perplexity": tf.reduce_mean(tf.exp(entropies)),
        }
