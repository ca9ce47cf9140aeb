"""Uniform draws from a shell, which is the set of a lattice's points with one squared norm."""

import math

import numpy as np
import tensorflow as tf

from keras_lattice.lattices import Lattice
from keras_lattice.lattices.frame import get_frame


def sample_shells(lattice: Lattice, norms: tf.Tensor, max_norm: int, seed: tf.Tensor) -> tf.Tensor:
    """Draws a uniform point from the shell of each of the `(n,)` squared norms, in float64.

    A discrete Gaussian is uniform on every shell. This draws from one by rejection, a
    coordinate at a time, and keeps the draws that have the norm asked for. No shell may be
    empty, or beyond `max_norm`.
    """
    norms = tf.cast(norms, tf.float64)

    def attempt(round_: tf.Tensor, points: tf.Tensor, pending: tf.Tensor) -> tuple[tf.Tensor, ...]:
        # The fewer rows are left, the more tries each gets.
        rows = tf.tile(
            tf.where(pending), [1 + 2048 // tf.reduce_sum(tf.cast(pending, tf.int32)), 1]
        )
        wanted = tf.gather_nd(norms, rows)
        drawn, accepted = _propose(lattice, wanted, max_norm, tf.random.fold_in(seed, round_))
        tries = tf.where(accepted, tf.range(tf.size(accepted)), -1)
        winner = tf.math.unsorted_segment_max(tries, rows[:, 0], tf.size(norms))
        found = tf.where(winner[:, None] >= 0, tf.gather(drawn, tf.maximum(winner, 0)), points)
        left = pending & (winner < 0)
        return (
            round_ + 1,
            tf.ensure_shape(found, points.shape),
            tf.ensure_shape(left, pending.shape),
        )

    origins = tf.zeros_like(norms)[:, None] + tf.zeros([lattice.dim], tf.float64)
    return tf.while_loop(
        lambda _, __, pending: tf.reduce_any(pending), attempt, (0, origins, norms > 0)
    )[1]


def _propose(
    lattice: Lattice, norms: tf.Tensor, max_norm: int, seed: tf.Tensor
) -> tuple[tf.Tensor, tf.Tensor]:
    frame = get_frame(lattice)
    decay = (lattice.dim / (2 * norms))[:, None]
    draws = tf.random.stateless_uniform([lattice.dim + 1, tf.size(norms)], seed, dtype=tf.float64)
    rotated = tf.zeros([tf.size(norms), lattice.dim], tf.float64)
    log_acceptance = tf.zeros_like(norms)
    for k, (row, step) in enumerate(zip(frame.triangle, frame.steps, strict=True)):
        reach = math.ceil(math.sqrt(max_norm * max(1, 36 / lattice.dim)) / step)  # 6 deviations
        window = np.arange(-reach, reach + 1.0)
        centre = tf.round(-rotated[:, k] / step)
        offset = rotated[:, k] + centre * step
        logits = -decay * tf.square(offset[:, None] + window * step)
        # Rejection cancels the normaliser, which varies with the offset and peaks at none.
        bound = tf.reduce_logsumexp(-decay * np.square(window * step), 1)
        log_acceptance += tf.reduce_logsumexp(logits, 1) - bound
        below = tf.cumsum(tf.nn.softmax(logits), 1) < draws[k][:, None]
        symbol = centre - reach + tf.reduce_sum(tf.cast(below, tf.float64), 1)
        rotated += symbol[:, None] * row
    on_shell = tf.abs(tf.reduce_sum(tf.square(rotated), 1) - norms) < 0.5
    accepted = on_shell & (tf.math.log(draws[-1]) < log_acceptance)
    return tf.matmul(rotated, tf.constant(frame.rotation.T)), accepted
