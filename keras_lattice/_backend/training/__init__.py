"""What the autoencoders need of a back end: its steps, replicas, devices and data pipeline.

The definitions here suit one device that runs eagerly. Each back end's file replaces those that
its `__all__` lists.
"""

import contextlib
import importlib
import os
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any

import keras
import numpy as np

from keras_lattice import _backend
from keras_lattice._backend import Tensor
from keras_lattice._backend.interface import Function
from keras_lattice._backend.training.batches import Batches as Batches
from keras_lattice._backend.training.steps import Steps as Steps


class BuildsItself(keras.Model):
    """A model that is already built when Keras's `fit` or `evaluate` starts."""


class Counter:
    """A whole number that a step may change, and that is not among a model's weights."""

    holder: Any = None
    """What the model must keep as an attribute for Keras to track the number."""

    def __init__(self) -> None:
        self._value = 0

    def assign(self, value: Any) -> None:
        self._value = value

    def read(self) -> Any:
        return self._value


class _OneReplica:
    """Stands in for a strategy of TensorFlow's."""

    num_replicas_in_sync = 1
    scope = contextlib.nullcontext

    def experimental_local_results(self, value: Any) -> tuple[Any]:
        return (value,)


def default_strategy() -> Any:
    """Returns the strategy that suits this machine's devices."""
    return _OneReplica()


def strategy_of(model: keras.Model) -> Any:
    """Returns the strategy that a model was made under."""
    return _OneReplica()


def building(model: keras.Model) -> AbstractContextManager[Any]:
    """Returns the context in which to make a model's variables."""
    return contextlib.nullcontext()


def build_optimizer(model: keras.Model) -> None:
    """Gives the optimiser of a compiled model its variables, unless it has them."""
    if getattr(model, "optimizer", None) and not model.optimizer.built:
        with strategy_of(model).scope():
            model.optimizer.build(model.trainable_variables)


def can_compile(model: keras.Model) -> bool:
    """Tells whether `jit_compile=True` can compile the steps of an autoencoder."""
    return True


def keeping_variables(model: keras.Model) -> AbstractContextManager[Any]:
    """Returns a context after which a model has its variables, even if `fit` or its kin raised."""
    return contextlib.nullcontext()


def start_fit_at(model: keras.Model, epoch: int) -> None:
    """Moves the start of a `fit` that has begun, as Keras's own `BackupAndRestore` does."""
    model._initial_epoch = epoch


def peek(variable: keras.Variable) -> np.ndarray | None:
    """Returns a variable's values, or `None` while a compiled step holds them."""
    return np.asarray(_backend.to_numpy(variable))


def locate(rows: Any) -> tuple[Any, Any]:
    """Returns where this replica's rows start in the global batch, and that batch's size."""
    return 0, rows


def total(values: Any) -> Any:
    """Sums a list of tensors over the replicas."""
    return values


def replica_loss(summed: Tensor, count: Any, regularizer: Any) -> Tensor:
    """Returns this replica's loss, from the sum over its rows and the global batch's size."""
    return summed / count + regularizer


def inference() -> AbstractContextManager[Any]:
    """Returns a context that records nothing for gradients."""
    return contextlib.nullcontext()


def gradient(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """Returns the gradient of a scalar function at `x`."""
    raise NotImplementedError


def traced(function: Function, xla: bool) -> Function:
    """Traces a function that may read variables, which must not change while it is in use."""
    return function


def take_rows(x: Any, rows: Tensor) -> Any:
    """Returns those rows of a tensor, or of `Words`."""
    return x[rows]


def argmin(x: Tensor) -> Tensor:
    """Returns the int32 place of the least value along the last axis, at the precision of `x`."""
    return _backend.ops.cast(x.argmin(-1), "int32")


def as_dtype(name: str) -> Any:
    """Returns the name of a type, or on TensorFlow the `DType`, which equals its name."""
    return name


def use_threads(count: int) -> None:
    """Limits the back end's threads. It must come before the first op."""
    raise NotImplementedError


def count_threads() -> int | str | None:
    """Returns how many threads the back end may use."""
    return os.cpu_count()


def count_gpus() -> int:
    """Returns how many GPUs the back end sees."""
    raise NotImplementedError


def share_gpu(worker: int) -> None:
    """Gives each process the next GPU in turn, without claiming all of its memory."""
    raise NotImplementedError


def version() -> str:
    """Returns the framework's name and version."""
    raise NotImplementedError


if not TYPE_CHECKING:
    _current = importlib.import_module(f"{__name__}.{_backend.NAME}")
    globals().update({name: getattr(_current, name) for name in _current.__all__})
