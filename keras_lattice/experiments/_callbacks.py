"""Callbacks whose state follows from the epoch and the history, so that a run resumes exactly."""

import math
from typing import Any

import keras
import numpy as np
import tensorflow as tf


class EpochInputs(keras.callbacks.Callback):
    """Keeps what changes with the epoch in variables, which an input pipeline can read.

    Attributes:
        order: The examples' indices, shuffled by the model's seed and the epoch alone.
        progress: The share of the epochs that is done.
    """

    def __init__(self, examples: int) -> None:
        super().__init__()
        with tf.device("CPU"):
            self.order = tf.Variable(np.arange(examples), trainable=False)
            self.progress = tf.Variable(0.0, trainable=False)

    def on_epoch_begin(self, epoch: int, logs: Any = None) -> None:
        rng = np.random.default_rng([self.model.seed, epoch])
        self.order.assign(rng.permutation(self.order.shape[0]))
        self.progress.assign(epoch / self.params["epochs"])


class Patience(keras.callbacks.Callback):
    """Halves the learning rate while the validation loss does not improve, and then stops.

    It does the work of Keras's `ReduceLROnPlateau` and `EarlyStopping`, which both forget their
    counts when a run is resumed.

    Args:
        halve_after: Epochs without improvement between halvings.
        stop_after: Epochs without improvement after which training ends.
        losses: The validation losses of the epochs before an interruption.
        best_weights: The weights of the best epoch so far. The list is changed in place, and the
            model gets these weights in the end.
    """

    def __init__(
        self, halve_after: int, stop_after: int, losses: list[float], best_weights: list[np.ndarray]
    ) -> None:
        super().__init__()
        self._halve_after, self._stop_after = max(halve_after, 1), max(stop_after, 1)
        self._losses, self._best_weights = list(losses), best_weights

    def on_epoch_end(self, epoch: int, logs: Any = None) -> None:
        optimizer = self.model.optimizer
        logs["learning_rate"] = float(optimizer.learning_rate)
        self._losses.append(float(logs["val_loss"]))
        best = np.argmin(np.nan_to_num(self._losses, nan=math.inf))
        waited = len(self._losses) - 1 - best
        if not waited:
            self._best_weights[:] = self.model.get_weights()
        elif waited % self._halve_after == 0:
            optimizer.learning_rate = logs["learning_rate"] / 2
        if waited >= self._stop_after:
            self.model.stop_training = True

    def on_train_end(self, logs: Any = None) -> None:
        if self._best_weights:
            self.model.set_weights(self._best_weights)
