"""One training run: a fixed budget with cosine decay, or the paper's open-ended schedule."""

import dataclasses
import math
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import keras
import numpy as np

from keras_lattice import _backend, checks
from keras_lattice._backend import support
from keras_lattice._backend import training as engine
from keras_lattice.data import Splits
from keras_lattice.experiments._callbacks import EpochInputs, Patience
from keras_lattice.experiments.resuming import Resume
from keras_lattice.models import Autoencoder
from keras_lattice_runtime import _files as files

# Keras runs this many steps in one call, which spreads Python's cost over them.
_STEPS_PER_EXECUTION = 50


@dataclasses.dataclass(frozen=True)
class Schedule:
    """How a model is trained.

    Attributes:
        epochs: The budget. With `patience` it is a cap, and may be `None`.
        learning_rate: Adam's highest learning rate.
        weight_decay: Decoupled weight decay, applied to the kernels alone.
        batch_size: Examples in a step, over all devices together.
        rate_warmup: The share of the budget over which the weight of the rate, which is the code
            length in the loss, rises from 0 to its full value.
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
        for epochs in self.patience or ():
            checks.integer("patience", epochs, 0)


def use_threads(count: int) -> None:
    """Limits the back end to `count` threads. Call it before the first op."""
    engine.use_threads(checks.integer("threads", count))


def default_strategy() -> Any:
    """Mirrors over the GPUs if TensorFlow has several. A single device is faster alone, under XLA.

    On the other back ends the result has one replica, and a `scope` that does nothing.
    """
    return engine.default_strategy()


def batches(x: np.ndarray, batch_size: int = 1000, shuffle: bool = False) -> Any:
    """Returns `x` in batches: a `tf.data.Dataset` on TensorFlow, and elsewhere a `PyDataset`.

    Shuffled ones are all of one size, so XLA compiles once.
    """
    rows, size = engine.Batches(checks.real_array("x", x)), min(batch_size, len(x))
    return rows.shuffled(size) if shuffle else rows.in_turn(size)


def train(
    model: Autoencoder,
    data: Splits,
    schedule: Schedule,
    verbose: int = 0,
    validate: bool = True,
    callbacks: Sequence[keras.callbacks.Callback] = (),
    *,
    make_optimizer: Callable[..., keras.Optimizer] = keras.optimizers.Adam,
    augment: Callable[[Any, Any], Any] | None = None,
    checkpoint: files.PathLike | None = None,
    settings: Mapping[str, Any] | None = None,
    overwrite: bool | None = None,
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
            It gets tensors inside tf.data on TensorFlow, and NumPy's arrays elsewhere.
            For a run to resume exactly, its random numbers must depend on those two alone.
        checkpoint: A folder in which a checkpoint is written after each epoch. The same call goes
            on from there, and ends with the weights that an uninterrupted one would have.
        settings: Whatever else decides the result, such as the seed. A checkpoint records it.
        overwrite: Whether to start afresh if the checkpoint is damaged or of another run.

    Raises:
        FileExistsError: If the checkpoint cannot be resumed, and `overwrite` is not set.
    """
    rows = engine.Batches(checks.real_array("x", data.train))
    training_batches = rows.arranged(min(schedule.batch_size, len(data.train)), augment)
    steps = len(training_batches) * (schedule.epochs or 0)
    model.warmup_steps = int(schedule.rate_warmup * steps)
    model.adapt(data.train)
    for split in (data.validation, data.test):
        model.conform(split)  # Now, not after hours of training.
    optimizer = _compile(model, schedule, len(training_batches), make_optimizer)

    epochs, initial_epoch = schedule.epochs or 2**31, 0
    recorder, best_weights = keras.callbacks.History(), []
    if checkpoint:
        run = {
            **_describe(model),
            **dataclasses.asdict(schedule),
            **(settings or {}),
            "data": data.digest(),
            "optimizer": type(optimizer).__name__,
            "augment": getattr(augment, "__name__", type(augment).__name__) if augment else None,
        }
        recorder = Resume(checkpoint, run, overwrite)
        initial_epoch, best_weights = recorder.restore(model, epochs), recorder.extras
    callbacks = [EpochInputs(rows, len(data.train)), EpochMonitor(), *callbacks]
    if schedule.patience:
        losses = recorder.history.get("val_loss", [])
        callbacks.append(Patience(*schedule.patience, losses, best_weights))
    model.fit(
        training_batches,
        validation_data=batches(data.validation) if validate or schedule.patience else None,
        shuffle=False,
        epochs=epochs,
        initial_epoch=initial_epoch,
        callbacks=[*callbacks, recorder],
        verbose=verbose,
    )
    return {name: [float(v) for v in values] for name, values in recorder.history.items()}


def _compile(
    model: Autoencoder,
    schedule: Schedule,
    steps_per_epoch: int,
    make_optimizer: Callable[..., keras.Optimizer],
) -> keras.Optimizer:
    learning_rate: Any = schedule.learning_rate
    if schedule.patience is None:
        steps = steps_per_epoch * (schedule.epochs or 0)
        ramp = _ramp_steps(model, steps)
        learning_rate = keras.optimizers.schedules.CosineDecay(
            0.0, max(steps - ramp, 1), warmup_target=learning_rate, warmup_steps=ramp
        )
    strategy = engine.strategy_of(model)
    with strategy.scope():
        optimizer = make_optimizer(learning_rate, weight_decay=schedule.weight_decay or None)
        optimizer.exclude_from_weight_decay(
            [w for w in model.trainable_weights if "kernel" not in w.name]
        )
        alone = strategy.num_replicas_in_sync == 1
        model.compile(
            optimizer,
            jit_compile=alone and model.supports_jit and _gains_from_xla(model),
            steps_per_execution=min(_STEPS_PER_EXECUTION, steps_per_epoch) if alone else 1,
        )
    return optimizer


def _describe(model: Autoencoder) -> dict[str, Any]:
    """Returns a model's settings, without those that Keras makes up anew in each process."""
    config = {
        # A part's own config holds such names too, so its class stands for it.
        name: value.get("class_name", value) if isinstance(value, dict) else value
        for name, value in model.get_config().items()
        if name not in ("name", "seed")
    }
    return {
        **config,
        "model": type(model).__name__,
        "weights": model.count_params(),
        "dtype": model.dtype_policy.name,
    }


def _ramp_steps(model: Autoencoder, steps: int) -> int:
    """Counts the steps over which the learning rate rises to its peak."""
    # A convolutional encoder collapses to one output for every input if it rises in only 20.
    least = min(100, steps // 2) if model.architecture == "convolutional" else 0
    return max(steps // 50, least, 1)


def _gains_from_xla(model: Autoencoder) -> bool:
    # On a CPU, XLA's convolutions are several times slower than TensorFlow's own.
    is_dense = model.architecture in ("linear", "gated")
    # JAX without XLA runs one op at a time.
    return is_dense or engine.count_gpus() > 0 or not support.is_tensorflow()


class EpochMonitor(keras.callbacks.Callback):
    """Times each epoch's training steps, and stops a diverged run."""

    def on_epoch_begin(self, epoch: int, logs: Any = None) -> None:
        self._start, self._end = time.perf_counter(), 0.0

    def on_test_begin(self, logs: Any = None) -> None:
        self._end = self._now()

    def on_epoch_end(self, epoch: int, logs: Any = None) -> None:
        logs["seconds"] = (self._end or self._now()) - self._start
        if not math.isfinite(logs["loss"]):
            self.model.stop_training = True

    def _now(self) -> float:
        # JAX and a GPU may still be working on the steps. Reading a weight waits for them.
        _backend.to_numpy(min(self.model.weights, key=lambda weight: math.prod(weight.shape)))
        return time.perf_counter()
