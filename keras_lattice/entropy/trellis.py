"""Entropy-coded trellis-coded quantisation (Marcellin and Fischer 1990, Fischer and Wang 1991)."""

from typing import Any

import numpy as np
import tensorflow as tf

from keras_lattice.entropy.coset_code import CosetCode
from keras_lattice.entropy.frequencies import CATEGORICAL, as_table
from keras_lattice.entropy.tables import EVEN_STATE, ODD_STATE, TOTAL

# Ungerboeck's parity checks for amplitude modulation, by number of states.
PARITY_CHECKS = {
    4: (0o5, 0o2),
    8: (0o13, 0o4),
    16: (0o23, 0o4),
    32: (0o45, 0o10),
    64: (0o103, 0o24),
    128: (0o235, 0o126),
    256: (0o515, 0o362),
}
# Above any real path's cost, and far enough below 2^31 for the few steps that it survives.
_UNREACHED = 2**30 + 2**28
_RUNS_SIDE_BY_SIDE = 128
_NONE, _ALL = as_table(np.array([0, TOTAL])).tolist()


class Trellis(CosetCode):
    """A convolutional code. A run starts in state 0, and each symbol's parity moves it on.

    Attributes:
        successors: `(states, 2)`, the next state after an even and after an odd symbol.
    """

    kinds = (EVEN_STATE, ODD_STATE)

    def __init__(self, states: int, run_length: int = CosetCode.run_length) -> None:
        super().__init__(f"trellis{states}")
        if run_length != self.run_length:
            self.run_length, self.label = run_length, f"{self.name}/{run_length}"
        self.tile_size = _RUNS_SIDE_BY_SIDE * run_length
        feedback, forward = PARITY_CHECKS[states]
        state, bit = np.arange(states, dtype=np.int32)[:, None], np.arange(2, dtype=np.int32)
        self.successors = (state ^ (state & 1) * feedback ^ bit * forward) >> 1
        # The two branches into each state: where they come from, and their cosets.
        branches = np.argsort(self.successors.ravel(), kind="stable").astype(np.int32)
        self._sources = (branches >> 1).reshape(states, 2)
        self._cosets = (branches & 3).reshape(states, 2)

    def best_path(self, costs: tf.Tensor, present: tf.Tensor) -> tf.Tensor:
        """Viterbi's algorithm, on all runs side by side."""
        length, runs, states = tf.shape(costs)[0], tf.shape(costs)[2], len(self.successors)
        numbers = tf.range(states)[:, None]

        def advance(t: tf.Tensor, totals: tf.Tensor, choices: Any) -> tuple[Any, ...]:
            step = tf.gather(costs, t)
            first, second = (
                tf.gather(totals, self._sources[:, i]) + tf.gather(step, self._cosets[:, i])
                for i in range(2)
            )
            updated = tf.where(tf.gather(present, t), tf.minimum(first, second), totals)
            return t + 1, tf.ensure_shape(updated, totals.shape), choices.write(t, second < first)

        start = tf.where(numbers == 0, tf.zeros_like(costs[0, :1]), _UNREACHED)
        loop = (0, start, tf.TensorArray(tf.bool, length))
        _, totals, choices = tf.while_loop(lambda t, *_: t < length, advance, loop)

        def retreat(t: tf.Tensor, state: tf.Tensor, path: Any) -> tuple[Any, ...]:
            choice = tf.gather(tf.reshape(choices.read(t), [-1]), state * runs + tf.range(runs))
            branch = 2 * state + tf.cast(choice, tf.int32)
            source = tf.where(
                tf.gather(present, t), tf.gather(self._sources.ravel(), branch), state
            )
            coset = tf.gather(self._cosets.ravel(), branch)
            return t - 1, tf.ensure_shape(source, state.shape), path.write(t, coset)

        # Ties go to the first state, which `tf.argmin` does not promise.
        end = tf.reduce_min(tf.where(totals == tf.reduce_min(totals, 0), numbers, states), 0)
        loop = (length - 1, end, tf.TensorArray(tf.int32, length))
        return tf.while_loop(lambda t, *_: t >= 0, retreat, loop)[2].stack()

    def write(self, stack: Any, cosets: np.ndarray, odds: np.ndarray, counts: np.ndarray) -> None:
        order, _ = self._side_by_side(counts)
        # One gather, of both, because its long strides miss the cache.
        both = (2 * np.where(cosets < 2, odds[:, 0], odds[:, 1]) + (cosets & 1)).take(order)
        stack.encode_reverse(both & 1, CATEGORICAL, _bit_table(both >> 1))

    def read(self, stack: Any, odds: np.ndarray, counts: np.ndarray) -> np.ndarray:
        order, widths = self._side_by_side(counts)
        odds, successors = odds.take(order, 0).ravel(), self.successors.ravel()
        found, cosets = np.empty((2, len(order)), np.int32)
        states, start = np.zeros(widths[:1].sum(), np.int32), 0
        pairs = 2 * np.arange(len(states))
        for width in widths.tolist():
            states = states[:width]
            table = _bit_table(odds[2 * start :].take(pairs[:width] + (states & 1)))
            branches = 2 * states + stack.decode(CATEGORICAL, table)
            found[start : start + width] = branches & 3
            states, start = successors.take(branches), start + width
        cosets[order] = found
        return cosets

    def _side_by_side(self, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Orders values by their place in a run, longer runs first. Also counts each place."""
        runs = -(-counts // self.run_length)
        lengths = np.full(runs.sum(), self.run_length)
        lengths[np.cumsum(runs)[runs > 0] - 1] = (counts[runs > 0] - 1) % self.run_length + 1
        longest_first = np.argsort(-lengths, kind="stable")
        starts = (np.cumsum(lengths) - lengths)[longest_first]
        places = np.arange(lengths.max(initial=0))[:, None]
        present = places < lengths[longest_first]
        return (starts + places)[present], present.sum(1)


def _bit_table(odd: np.ndarray) -> np.ndarray:
    table = np.empty((len(odd), 2))
    table[:, 0], table[:, 1] = _ALL - odd, _NONE + odd
    return table
