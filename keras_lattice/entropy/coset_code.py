"""The one thing in which the quantisers differ: which sequences of parities they allow."""

from typing import Any

import numpy as np
import tensorflow as tf

from keras_lattice.entropy.tables import EVEN_STATE, SCALAR


class CosetCode:
    """A binary code on the parities of a *run* of symbols. This base class allows them all.

    Attributes:
        name: Names the code among the default tables.
        label: Names it in checksums.
        kinds: The kind of quantiser in each parity of the state.
        run_length: The most values in a run.
        whole_runs: Whether a shorter run is impossible, so that leftover values are scalar.
        tile_size: How many values an eager search takes at a time.
    """

    kinds: tuple[int, ...] = (SCALAR,)
    run_length = 1024
    whole_runs = False
    tile_size = 2**15

    def __init__(self, name: str) -> None:
        self.name = self.label = name

    def best_path(self, costs: tf.Tensor, present: tf.Tensor) -> tf.Tensor:
        """Returns the cheapest allowed cosets, `(length, runs)`, as `2 * state parity + parity`.

        Args:
            costs: `(length, cosets, runs)`, int32 from 0 to 2^20.
            present: `(length, runs)`, false past the end of each run.
        """
        return tf.cast(costs[:, 1] < costs[:, 0], tf.int32)

    def log_normalizer(self, odd_shares: tf.Tensor) -> tf.Tensor:
        """Returns the log of the probability that the tables give to all that a run may be.

        Args:
            odd_shares: `(runs, length)`, the tables' probability that each symbol is odd.
        """
        return tf.zeros_like(odd_shares[:, 0])

    def write(self, stack: Any, cosets: np.ndarray, odds: np.ndarray, counts: np.ndarray) -> None:
        """Pushes the parities of the coded values.

        Args:
            stack: An ANS coder.
            cosets: `(values,)`, as from `best_path`.
            odds: `(values, 2)`, the frequency of odd symbols in each parity of the state.
            counts: How many of the values each example has.
        """

    def read(self, stack: Any, odds: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """Pops what `write` pushed, and returns the cosets."""
        return np.zeros(len(odds), np.int32)


def kinds_of(cosets: Any) -> Any:
    """Returns the kind of quantiser that each coded value's coset belongs to."""
    return EVEN_STATE + (cosets >> 1)
