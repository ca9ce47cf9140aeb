"""What the long recipe of mnist_leech.py adds: its optimiser, and shifted digits."""

import math
from collections.abc import Sequence
from typing import Any

import keras
import tensorflow as tf

from keras_lattice._backend import support

support.require_tensorflow("The long recipe")


class ConvolutionMuon(keras.optimizers.Adam):
    """Muon (Jordan et al., 2024) for the inner convolutions, and Adam for the other weights.

    Muon evens out the singular values of each update. Keras's own Muon does that for the dense
    kernels instead, which are so large here that it would take longer than the rest of the step.
    """

    def build(self, variables: Sequence[keras.Variable]) -> None:
        if not self.built:
            super().build(variables)
            self.velocities = {
                self._get_variable_index(kernel): self.add_variable_from_reference(kernel, "muon")
                for kernel in variables
                if kernel.ndim == 4 and min(kernel.shape[2:]) >= 8
            }

    def update_step(self, gradient: tf.Tensor, variable: Any, learning_rate: tf.Tensor) -> None:
        velocity = self.velocities.get(self._get_variable_index(variable))
        if velocity is None:
            super().update_step(gradient, variable, learning_rate)
            return
        self.assign(velocity, 0.95 * velocity + gradient)
        step = orthogonalize(tf.reshape(gradient + 0.95 * velocity, [-1, variable.shape[-1]]))
        # With this factor a typical weight moves as far as under Adam, so one rate suits both.
        step *= 0.2 * math.sqrt(max(step.shape))
        self.assign_sub(variable, learning_rate * tf.reshape(step, variable.shape))


def orthogonalize(matrix: tf.Tensor) -> tf.Tensor:
    """Brings the singular values near 1, by Muon's five Newton-Schulz steps."""
    matrix /= tf.norm(matrix) + 1e-7
    for _ in range(5):
        gram = tf.matmul(matrix, matrix, transpose_a=True)
        matrix = 3.4445 * matrix + matrix @ (2.0315 * gram @ gram - 4.775 * gram)
    return matrix


def shift_some(digits: tf.Tensor, progress: tf.Tensor) -> tf.Tensor:
    """Moves half of the digits by up to a pixel each way, and none near the end of training.

    Real digits are centred, and a prior that expects shifts wastes up to two nats on them.
    """
    count, (height, width) = tf.shape(digits)[0], digits.shape[1:3]
    chance = 0.5 * tf.clip_by_value((0.85 - progress) / 0.35, 0.0, 1.0)
    # The batch itself is the seed, so a resumed run draws the same shifts as an unbroken one.
    content = tf.bitcast(tf.fingerprint(digits[None])[0], tf.int64)
    seed = tf.stack([content, tf.cast(1e6 * progress, tf.int64)])
    draws = tf.random.stateless_uniform([count, 3], seed)
    corners = tf.where(draws[:, 2:] < chance, tf.cast(3 * draws[:, :2], tf.int32), 1)
    padded = tf.pad(digits, [(0, 0), (1, 1), (1, 1), *[(0, 0)] * (digits.shape.rank - 3)])
    rows = tf.gather(padded, corners[:, :1] + tf.range(height), axis=1, batch_dims=1)
    return tf.gather(rows, corners[:, 1:] + tf.range(width), axis=2, batch_dims=1)
