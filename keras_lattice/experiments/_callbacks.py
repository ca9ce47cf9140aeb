"""Callbacks whose state follows from the epoch and the history, so that a run resumes exactly."""

import math
from typing import Any

import keras
import numpy as np

from keras_lattice import _backend
from keras_lattice._backend import training as engine


class EpochInputs(keras.callbacks.Callback):
    """Shuffles the batches by the model's seed and the epoch alone, and tells them the progress."""

    def __init__(self, batches: engine.Batches, examples: int) -> None:
        super().__init__()
        self._batches, self._examples = batches, examples

    def on_epoch_begin(self, epoch: int, logs: Any = None) -> None:
        order = np.random.default_rng([self.model.seed, epoch]).permutation(self._examples)
        self._batches.arrange(order, epoch / self.params["epochs"])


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
        logs["learning_rate"] = float(_backend.to_numpy(optimizer.learning_rate))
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
