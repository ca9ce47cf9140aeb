"""One training run: a fixed budget with cosine decay, or the paper's open-ended schedule."""

import dataclasses
import math
import time
from collections.abc import Callable, Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_lattice import checks
from keras_lattice.data import Splits
from keras_lattice.experiments.resuming import Resume
from keras_lattice.models import Autoencoder
from keras_lattice_runtime import _files as files


@dataclasses.dataclass(frozen=True)
class Schedule:
    """How a model is trained.

    Attributes:
        epochs: The budget. With `patience` it is a cap, and may be `None`.
        learning_rate: Adam's peak rate.
        weight_decay: Decoupled decay of the kernels.
        batch_size: The global batch.
        rate_warmup: The share of the budget over which the rate's weight rises from 0.
        patience: If `None`, the learning rate warms up and then decays to nothing, and the last
            weights are kept. Otherwise `(a, b)`: it halves after `a` epochs with no better
            validation loss, training stops after `b`, and the best weights are kept.
    """

    epochs: int | None = 40
    learning_rate: float = 3e-3
    weight_decay: float = 0.1
    batch_size: int = 200
    rate_warmup: float = 0.2
    patience: tuple[int, int] | None = None

    def __post_init__(self) -> None:
        if self.epochs is not None or self.patience is None:
            checks.integer("epochs", self.epochs)
        checks.integer("batch_size", self.batch_size)
        checks.positive("learning_rate", self.learning_rate)
        checks.positive("weight_decay", self.weight_decay, or_zero=True)
        checks.positive("rate_warmup", self.rate_warmup, or_zero=True)


def use_threads(count: int) -> None:
    """Limits TensorFlow to `count` threads. Call it before the first op."""
    tf.config.threading.set_intra_op_parallelism_threads(checks.integer("threads", count))
    tf.config.threading.set_inter_op_parallelism_threads(count)


def default_strategy() -> tf.distribute.Strategy:
    """Mirrors over the GPUs if there are several. A single device is faster alone, under XLA."""
    if len(tf.config.list_logical_devices("GPU")) > 1:
        return tf.distribute.MirroredStrategy()
    return tf.distribute.get_strategy()


def batches(x: np.ndarray, batch_size: int = 1000, shuffle: bool = False) -> tf.data.Dataset:
    """Returns `x` in batches. Shuffled ones are all of one size, so XLA compiles once."""
    with tf.device("CPU"):
        rows, values = tf.data.Dataset.range(len(x)), tf.constant(checks.real_array("x", x))
    if shuffle:
        rows = rows.shuffle(len(x))
    rows = rows.batch(min(batch_size, len(x)), drop_remainder=shuffle)
    # An epoch cannot end before the autotuner's next wake-up, which can double a short one.
    options = tf.data.Options()
    options.autotune.enabled = False
    return rows.map(lambda indices: tf.gather(values, indices)).with_options(options)


def train(
    model: Autoencoder,
    data: Splits,
    schedule: Schedule,
    verbose: int = 0,
    validate: bool = True,
    callbacks: Sequence[keras.callbacks.Callback] = (),
    *,
    make_optimizer: Callable[..., keras.Optimizer] = keras.optimizers.Adam,
    augment: Callable[[tf.Tensor, tf.Tensor], tf.Tensor] | None = None,
    checkpoint: files.PathLike | None = None,
) -> dict[str, list[float]]:
    """Compiles and fits a new model, and returns its history with each epoch's `seconds`.

    A run whose loss stops being finite ends there.

    Args:
        model: An untrained model.
        data: Its data.
        schedule: The budget and the optimiser's settings.
        verbose: As in `fit`.
        validate: Whether to validate after each epoch even where the schedule does not need it.
        callbacks: Further callbacks of `fit`.
        make_optimizer: Takes the learning rate, and `weight_decay` by name.
        augment: Takes a training batch and the share of the epochs done, and changes the batch.
        checkpoint: A folder that is written after each epoch. The same call goes on from there.
    """
    training_batches = batches(data.train, schedule.batch_size, shuffle=True)
    steps = len(training_batches) * (schedule.epochs or 0)
    if schedule.patience and (augment or checkpoint):
        expected = "None when `augment` or `checkpoint` is given"
        raise checks.invalid("schedule.patience", expected, schedule.patience)
    model.warmup_steps = int(schedule.rate_warmup * steps)
    model.adapt(data.train)
    for split in (data.validation, data.test):
        model.conform(split)  # Now, not after hours of training.
    callbacks = [EpochMonitor(), *callbacks]
    if augment:
        progress = _Progress()
        training_batches = training_batches.map(lambda x: augment(x, progress.share.value()))
        callbacks.append(progress)
    learning_rate: Any = schedule.learning_rate
    if schedule.patience is None:
        ramp = _ramp_steps(model, steps)
        learning_rate = keras.optimizers.schedules.CosineDecay(
            0.0, max(steps - ramp, 1), warmup_target=learning_rate, warmup_steps=ramp
        )
    else:
        halve_after, stop_after = schedule.patience
        callbacks += [
            keras.callbacks.ReduceLROnPlateau(factor=0.5, patience=halve_after, min_delta=0),
            keras.callbacks.EarlyStopping(patience=stop_after, restore_best_weights=True),
        ]
    with model.distribute_strategy.scope():
        optimizer = make_optimizer(learning_rate, weight_decay=schedule.weight_decay or None)
        optimizer.exclude_from_weight_decay(
            [w for w in model.trainable_weights if "kernel" not in w.name]
        )
        alone = model.distribute_strategy.num_replicas_in_sync == 1
        model.compile(
            optimizer,
            jit_compile=alone and _gains_from_xla(model),
            steps_per_execution=min(50, len(training_batches)) if alone else 1,
        )
    run = (
        f"{type(model).__name__} of {model.count_params()} weights on {data.name}, "
        f"{type(optimizer).__name__}, {schedule}"
    )
    recorder = Resume(checkpoint, run) if checkpoint else keras.callbacks.History()
    model.fit(
        training_batches,
        validation_data=batches(data.validation) if validate or schedule.patience else None,
        shuffle=False,
        epochs=schedule.epochs or 2**31,
        callbacks=[*callbacks, recorder],
        verbose=verbose,
    )
    return {name: [float(v) for v in values] for name, values in recorder.history.items()}


def _ramp_steps(model: Autoencoder, steps: int) -> int:
    # After a ramp of 20 steps, the convolutional encoder gives one output for every input.
    least = min(100, steps // 2) if model.architecture == "convolutional" else 0
    return max(steps // 50, least, 1)


def _gains_from_xla(model: Autoencoder) -> bool:
    # On a CPU, XLA's convolutions are several times slower than TensorFlow's own.
    return model.architecture in ("linear", "gated") or bool(tf.config.list_physical_devices("GPU"))


class _Progress(keras.callbacks.Callback):
    """Holds the share of the epochs done where an input pipeline can read it."""

    def __init__(self) -> None:
        super().__init__()
        with tf.device("CPU"):
            self.share = tf.Variable(0.0, trainable=False)

    def on_epoch_begin(self, epoch: int, logs: Any = None) -> None:
        self.share.assign(epoch / self.params["epochs"])


class EpochMonitor(keras.callbacks.Callback):
    """Times each epoch's training steps, and stops a diverged run."""

    def on_epoch_begin(self, epoch: int, logs: Any = None) -> None:
        self._start, self._end = time.perf_counter(), 0.0

    def on_test_begin(self, logs: Any = None) -> None:
        self._end = time.perf_counter()

    def on_epoch_end(self, epoch: int, logs: Any = None) -> None:
        logs["seconds"] = (self._end or time.perf_counter()) - self._start
        if not math.isfinite(logs["loss"]):
            self.model.stop_training = True
