"""Training on TensorFlow. `__init__.py` says what each name means."""

import contextlib
import os
from collections.abc import Callable, Iterator
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_lattice._backend.training import steps

__all__ = [
    "Batches",
    "BuildsItself",
    "Counter",
    "Steps",
    "argmin",
    "as_dtype",
    "building",
    "can_compile",
    "count_gpus",
    "count_threads",
    "default_strategy",
    "gradient",
    "locate",
    "peek",
    "replica_loss",
    "share_gpu",
    "strategy_of",
    "take_rows",
    "total",
    "traced",
    "use_threads",
    "version",
]

as_dtype = tf.as_dtype
take_rows = tf.gather


class Steps(steps.Steps):
    @property
    def _default_save_signature(self: Any) -> Any:
        # Every export traces this, which calls the model with no condition.
        return None if self.condition_dim else super()._default_save_signature  # type: ignore[misc]

    def compute_metrics(self: Any, *args: Any, **kwargs: Any) -> dict[str, tf.Tensor]:
        logs: dict[str, tf.Tensor] = super().compute_metrics(*args, **kwargs)  # type: ignore[misc]
        if spans_workers(self.distribute_strategy):
            # Across workers Keras averages logs over their axis 0, which scalars lack.
            return {name: value[None] for name, value in logs.items()}
        return logs


class BuildsItself(keras.Model):
    """A model that is already built when Keras's `fit` or `evaluate` starts.

    Under a distribution strategy, Keras averages the first batch across the replicas, only to
    learn its shape. That fails for boolean data, for a short batch and across machines, and no
    public setting turns it off. This model needs no shape, so it builds only its optimiser.
    """

    def _maybe_symbolic_build(self, iterator: Any = None, data_batch: Any = None) -> None:
        if self.built and self.optimizer and not self.optimizer.built:
            with self.distribute_strategy.scope():
                if tf.distribute.has_strategy():
                    self.optimizer.build(self.trainable_variables)


class Counter:
    def __init__(self) -> None:
        first = tf.VariableAggregation.ONLY_FIRST_REPLICA
        self.holder = tf.Variable(0, False, dtype=tf.int64, aggregation=first)

    def assign(self, value: Any) -> None:
        self.holder.assign(value)

    def read(self) -> tf.Tensor:
        return tf.identity(self.holder)


class Batches:
    def __init__(self, x: np.ndarray) -> None:
        with tf.device("CPU"):
            self._x = tf.constant(x)
            self._order = tf.Variable(np.arange(len(x)), trainable=False)
            self._progress = tf.Variable(0.0, trainable=False)
        self._rows = tf.data.Dataset.range(len(x))

    def in_turn(self, size: int) -> tf.data.Dataset:
        return self._gather(self._rows.batch(size))

    def shuffled(self, size: int) -> tf.data.Dataset:
        return self._gather(self._rows.shuffle(len(self._x)).batch(size, drop_remainder=True))

    def arranged(self, size: int, augment: Any = None) -> tf.data.Dataset:
        rows = self._rows.batch(size, drop_remainder=True).map(self._order.sparse_read)
        batches = self._gather(rows)
        return batches.map(lambda x: augment(x, self._progress.value())) if augment else batches

    def arrange(self, order: np.ndarray, progress: float) -> None:
        self._order.assign(order)
        self._progress.assign(progress)

    def _gather(self, indices: tf.data.Dataset) -> tf.data.Dataset:
        # An epoch cannot end before the autotuner's next wake-up, which can double a short one.
        options = tf.data.Options()
        options.autotune.enabled = False
        return indices.map(lambda rows: tf.gather(self._x, rows)).with_options(options)


def default_strategy() -> tf.distribute.Strategy:
    if len(tf.config.list_logical_devices("GPU")) > 1:
        return tf.distribute.MirroredStrategy()
    return tf.distribute.get_strategy()


def strategy_of(model: keras.Model) -> tf.distribute.Strategy:
    return model.distribute_strategy


def is_distributed(strategy: tf.distribute.Strategy) -> bool:
    """Tells whether `strategy` is any but TensorFlow's default."""
    return tf.distribute.has_strategy() or strategy is not tf.distribute.get_strategy()


def spans_workers(strategy: tf.distribute.Strategy) -> bool:
    """Tells whether some replicas run in other processes."""
    return isinstance(strategy, tf.distribute.MultiWorkerMirroredStrategy) and (
        strategy.num_replicas_in_sync > len(strategy.extended.worker_devices)
    )


@contextlib.contextmanager
def building(model: keras.Model) -> Iterator[None]:
    with tf.init_scope(), contextlib.ExitStack() as stack:
        if not tf.distribute.has_strategy():
            stack.enter_context(model.distribute_strategy.scope())
        yield


def can_compile(model: keras.Model) -> bool:
    # XLA cannot compile the update of a mirrored counter. Keras turns it off for several
    # replicas, but not for a strategy with a single GPU.
    return not is_distributed(model.distribute_strategy)


def peek(variable: keras.Variable) -> np.ndarray:
    with tf.init_scope():
        return np.asarray(variable.numpy())


def locate(rows: Any) -> tuple[tf.Tensor, tf.Tensor]:
    context = tf.distribute.get_replica_context()
    count = context.num_replicas_in_sync if context else 1
    if count == 1:
        return tf.zeros([], tf.int64), tf.cast(rows, tf.int64)
    replica = context.replica_id_in_sync_group
    sizes = tf.cast(total(tf.one_hot(replica, count) * tf.cast(rows, tf.float32)), tf.int64)
    return tf.reduce_sum(sizes[:replica]), tf.reduce_sum(sizes)


def total(values: Any) -> Any:
    context = tf.distribute.get_replica_context()
    if context is None or context.num_replicas_in_sync == 1:
        return values
    return context.all_reduce("sum", values)


def replica_loss(summed: tf.Tensor, count: Any, regularizer: Any) -> tf.Tensor:
    # The replicas' gradients are summed.
    replicas = tf.distribute.get_strategy().num_replicas_in_sync
    return summed / tf.cast(count, summed.dtype) + regularizer / replicas


def gradient(function: Callable[[tf.Tensor], tf.Tensor], x: tf.Tensor) -> tf.Tensor:
    with tf.GradientTape(watch_accessed_variables=False) as tape:
        tape.watch(x)
        value = function(x)
    return tape.gradient(value, x)


def traced(function: Callable[..., Any], xla: bool) -> Any:
    return tf.function(function, autograph=False, jit_compile=xla)


def argmin(x: tf.Tensor) -> tf.Tensor:
    return tf.argmin(x, -1, tf.int32)


def use_threads(count: int) -> None:
    tf.config.threading.set_intra_op_parallelism_threads(count)
    tf.config.threading.set_inter_op_parallelism_threads(count)


def count_threads() -> int | str | None:
    chosen = tf.config.threading.get_intra_op_parallelism_threads()
    return chosen or os.environ.get("TF_NUM_INTRAOP_THREADS") or os.cpu_count()


def count_gpus() -> int:
    return len(tf.config.list_physical_devices("GPU"))


def share_gpu(worker: int) -> None:
    if gpus := tf.config.list_physical_devices("GPU"):
        gpu = gpus[worker % len(gpus)]
        tf.config.set_visible_devices(gpu, "GPU")
        tf.config.experimental.set_memory_growth(gpu, True)


def version() -> str:
    return f"TensorFlow {tf.__version__}"
