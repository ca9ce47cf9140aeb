"""E8, as the integer vectors whose parities are a word of the (8, 4) Hamming code."""

import functools
from typing import Any

import numpy as np
import tensorflow as tf

from keras_lattice.entropy.coset_code import CosetCode
from keras_lattice.entropy.frequencies import CATEGORICAL, apportion, as_table
from keras_lattice.entropy.tables import EVEN_STATE, TOTAL
from keras_lattice.lattices.octets import span

WORDS = (
    span(
        [
            [1, 1, 1, 1, 0, 0, 0, 0],
            [0, 0, 1, 1, 1, 1, 0, 0],
            [0, 0, 0, 0, 1, 1, 1, 1],
            [0, 1, 0, 1, 0, 1, 0, 1],
        ]
    ).astype(np.int32)
    % 2
)
_BIT_VALUES = 2 ** np.arange(8)
_NUMBERS = np.zeros(256, np.int32)
_NUMBERS[WORDS @ _BIT_VALUES] = range(16)


class Hamming(CosetCode):
    """A point's probability is the product of its symbols', divided by that of all E8."""

    kinds = (EVEN_STATE,)
    run_length = 8
    whole_runs = True

    def __init__(self) -> None:
        super().__init__("E8")

    def best_path(self, costs: tf.Tensor, present: tf.Tensor) -> tf.Tensor:
        # The word's number rides in the low bits, so that ties go to the first.
        totals = (
            16 * sum(costs[k, bit] for k, bit in enumerate(word)) + number
            for number, word in enumerate(WORDS.tolist())
        )
        best = tf.bitwise.bitwise_and(functools.reduce(tf.minimum, totals), 15)
        return tf.gather(WORDS.T, best, axis=1)

    def log_normalizer(self, odd_shares: tf.Tensor) -> tf.Tensor:
        words = tf.constant(WORDS.T, odd_shares.dtype)
        logs = tf.math.log(odd_shares) @ words + tf.math.log1p(-odd_shares) @ (1 - words)
        return tf.reduce_logsumexp(logs, 1)

    def write(self, stack: Any, cosets: np.ndarray, odds: np.ndarray, counts: np.ndarray) -> None:
        numbers = _NUMBERS[cosets.reshape(-1, 8) @ _BIT_VALUES]
        stack.encode_reverse(numbers, CATEGORICAL, _word_table(odds))

    def read(self, stack: Any, odds: np.ndarray, counts: np.ndarray) -> np.ndarray:
        return np.asarray(WORDS[stack.decode(CATEGORICAL, _word_table(odds))].ravel())


def _word_table(odds: np.ndarray) -> np.ndarray:
    odd = np.ascontiguousarray(odds[:, 0].reshape(-1, 8).T, np.float64)
    shares = TOTAL - odd, odd
    weights = [
        functools.reduce(np.multiply, (shares[bit][k] for k, bit in enumerate(word)))
        for word in WORDS
    ]
    return as_table(apportion(np.stack(weights, 1)))
