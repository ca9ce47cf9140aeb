"""Batches of an array's rows, for a back end that has no pipeline of its own."""

import math
from collections.abc import Callable
from typing import Any

import keras
import numpy as np


class Batches:
    """Makes the streams that `fit` and `evaluate` take, from the rows of one array."""

    def __init__(self, x: np.ndarray) -> None:
        self._x = x
        self._order, self._progress = np.arange(len(x)), 0.0

    def in_turn(self, size: int) -> Any:
        """Returns every row, in order."""
        return _Stream(math.ceil(len(self._x) / size), lambda i: self._x[i * size : (i + 1) * size])

    def shuffled(self, size: int) -> Any:
        """Returns whole batches, in a new random order in each epoch."""

        def shuffle() -> None:
            self.arrange(np.random.permutation(len(self._x)), 0.0)

        stream = self.arranged(size)
        stream.on_epoch_end = shuffle
        shuffle()
        return stream

    def arranged(self, size: int, augment: Callable[[Any, Any], Any] | None = None) -> Any:
        """Returns whole batches in the order of `arrange`, each passed through `augment`."""

        def batch(index: int) -> Any:
            rows = self._x[self._order[index * size : (index + 1) * size]]
            return augment(rows, np.float32(self._progress)) if augment else rows

        return _Stream(len(self._x) // size, batch)

    def arrange(self, order: np.ndarray, progress: float) -> None:
        """Sets the order of the next epoch, and the share of training that `augment` is told."""
        self._order, self._progress = order, progress


class _Stream(keras.utils.PyDataset):
    def __init__(self, count: int, batch: Callable[[int], Any]) -> None:
        super().__init__()
        self._count, self._batch = count, batch

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: int) -> tuple[Any]:
        if index >= self._count:
            raise IndexError(index)
        return (self._batch(index),)
