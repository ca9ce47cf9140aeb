"""`fit`, `evaluate` and `predict` for models whose loss is a rate plus a reconstruction."""

import abc
import functools
import threading
from typing import Any, NamedTuple

import keras
import numpy as np
import tensorflow as tf

from keras_lattice import checks, streams
from keras_lattice.internals import BuildsItself
from keras_lattice.lattices import NoiseKey
from keras_lattice.layers.base import resolve_seed
from keras_lattice.models import feeding, replicas
from keras_lattice.networks.composite import Composite
from keras_lattice.networks.setting import Setting


class Costs(NamedTuple):
    """Nats for each example, `(n,)`. The penalty is trained on but never reported."""

    rate: tf.Tensor
    reconstruction: tf.Tensor
    penalty: Any = 0.0


class Trainer(BuildsItself, Composite, keras.Model, abc.ABC):
    """The training and evaluation steps of `Autoencoder`.

    The noise depends only on the step and on an example's place in the global batch, and the
    loss is a mean over that batch. So any number of replicas computes what one would.

    The work is done in Keras's three hooks: `train_step`, `test_step` and `predict_step`. A
    compiled step cannot raise an error, so `fit` and its kin first check the data on the host,
    and then leave the rest to Keras.
    """

    beta = Setting(functools.partial(checks.positive, or_zero=True), "float32")
    warmup_steps = Setting(functools.partial(checks.integer, minimum=0), "int64")
    seed = Setting(checks.seed_setting, "int64")

    def __init__(
        self, beta: float = 1.0, warmup_steps: int = 0, seed: int | None = None, **kwargs: Any
    ) -> None:
        super().__init__(**{**kwargs, "autocast": False})
        # XLA cannot compile the update of a mirrored counter. Keras turns it off for several
        # replicas, but not for a strategy with a single GPU.
        self.supports_jit = not replicas.is_distributed(self.distribute_strategy)
        self.beta = beta
        self.warmup_steps = warmup_steps
        self.seed = resolve_seed(seed)
        self.loss_mean = keras.metrics.Mean("loss", "float32")
        self.rate_mean = keras.metrics.Mean("rate", "float32")
        self.reconstruction_mean = keras.metrics.Mean("reconstruction", "float32")
        # These are not weights. They number the examples in one call of `evaluate` or `predict`.
        self._examples_evaluated, self._examples_predicted = (
            tf.Variable(
                0, False, dtype=tf.int64, aggregation=tf.VariableAggregation.ONLY_FIRST_REPLICA
            )
            for _ in range(2)
        )
        self._evaluating, self._predicting = threading.RLock(), threading.RLock()
        self._validation_id: int | None = None

    def build(self, input_shape: Any) -> None:
        self.steps_trained = self.add_weight(
            (),
            "zeros",
            "int64",
            trainable=False,
            aggregation="only_first_replica",
            name="steps_trained",
        )

    @abc.abstractmethod
    def check(self, x: Any) -> tf.Tensor:
        """Returns a batch as flat floats, or raises if the model cannot take it."""

    @abc.abstractmethod
    def costs(
        self, x: tf.Tensor, key: NoiseKey, training: bool = False, observe: bool = False
    ) -> Costs:
        """Returns the costs of a batch: relaxed in training, and else of real codes.

        With `observe` it also updates the metrics that only a subclass knows.
        """

    @abc.abstractmethod
    def reconstruct(self, x: tf.Tensor, key: NoiseKey, training: bool = False) -> tf.Tensor:
        """Returns the likelihood's means, shaped like `x`."""

    @property
    def takes_any_size(self) -> bool:
        """Whether examples may differ in size from the first that the model saw."""
        return False

    def conform(self, x: Any) -> Any:
        """Checks an array or a tensor, and returns it in the shape that the steps take."""
        self.check(x)
        return x

    def call(self, x: tf.Tensor, training: bool | None = False) -> tf.Tensor:
        key = self._training_key(x)[0] if training else NoiseKey.for_batch(0, tf.shape(x)[0])
        return self.reconstruct(x, key, bool(training))

    @property
    def metrics(self) -> list[keras.Metric]:
        # Keras's own tracker of the loss would be a second "loss", never updated.
        return [m for m in super().metrics if m.name != "loss" or m is self.loss_mean]

    def reset_metrics(self) -> None:
        super().reset_metrics()
        self._examples_evaluated.assign(0)

    def train_step(self, data: Any) -> dict[str, tf.Tensor]:
        x, weights = self._unpack(data)
        key, count = self._training_key(x)
        progress = tf.cast(key.stream / tf.maximum(Trainer.warmup_steps.read(self), 1), tf.float32)
        with tf.GradientTape() as tape, checks.marking_only():
            costs = Costs(
                *(tf.cast(c, tf.float32) for c in self.costs(x, key, training=True, observe=True))
            )
            rate_weight = Trainer.beta.read(self) * tf.minimum(progress, 1.0)
            objective = costs.reconstruction + rate_weight * costs.rate + costs.penalty
            loss = tf.reduce_sum(weights * objective) / tf.cast(count, tf.float32)
            for extra in self.losses:
                loss += tf.nn.scale_regularization_loss(tf.cast(extra, tf.float32))
            loss = self.optimizer.scale_loss(loss)
        variables = self.trainable_weights
        self.optimizer.apply_gradients(zip(tape.gradient(loss, variables), variables, strict=True))
        return self._report(costs, weights)

    def test_step(self, data: Any) -> dict[str, tf.Tensor]:
        x, weights = self._unpack(data)
        with checks.marking_only():
            costs = self.costs(x, _next_key(self._examples_evaluated, x), observe=True)
        return self._report(costs, weights)

    def predict_step(self, data: Any) -> tf.Tensor:
        x, _ = self._unpack(data)
        with checks.marking_only():
            return self.reconstruct(x, _next_key(self._examples_predicted, x))

    def fit(self, x: Any = None, *args: Any, **kwargs: Any) -> keras.callbacks.History:
        """Trains on an array or a stream of batches. Labels, if any, are ignored."""
        self._refuse_compiled_losses()
        options = self._admit_arguments("fit", (x, *args), kwargs)
        self._build_optimizer()
        if (validation := options.get("validation_data")) is not None:
            is_packed = isinstance(validation, tuple) or _is_packed_list(validation)
            checked = self._admit_arguments(
                "test_on_batch", validation if is_packed else [validation], {}
            )
            options["validation_data"] = tuple(map(checked.get, ("x", "y", "sample_weight")))
            self._validation_id = id(checked["x"])
        try:
            return super().fit(**options)
        finally:
            self._validation_id = None

    def evaluate(self, x: Any = None, *args: Any, **kwargs: Any) -> Any:
        """Returns the loss, rate and reconstruction cost of `encode(x, seed=0)`."""
        with self._evaluating:
            # `fit` has checked its validation data once, and a generator cannot be read again.
            if id(x) == self._validation_id:
                return super().evaluate(x, *args, **kwargs)
            self._refuse_compiled_losses()
            return super().evaluate(**self._admit_arguments("evaluate", (x, *args), kwargs))

    def predict(self, x: Any, *args: Any, **kwargs: Any) -> np.ndarray:
        """Returns `decode(encode(x))`, shaped like `x`. Calls from several threads take turns."""
        return self._predict(lambda data: super(Trainer, self).predict(data, *args, **kwargs), x)

    def train_on_batch(self, *args: Any, **kwargs: Any) -> Any:
        options = self._admit_arguments("train_on_batch", args, kwargs)
        self._build_optimizer()
        return super().train_on_batch(**options)

    def test_on_batch(self, *args: Any, **kwargs: Any) -> Any:
        with self._evaluating:
            return super().test_on_batch(**self._admit_arguments("test_on_batch", args, kwargs))

    def predict_on_batch(self, x: Any) -> np.ndarray:
        return self._predict(super().predict_on_batch, x)

    def _predict(self, run: Any, x: Any) -> np.ndarray:
        shapes = []

        def conform(batch: Any) -> Any:
            shapes.append(tuple(batch.shape[1:]))
            return self._conform(batch)

        with self._predicting:
            x = feeding.admit(x, conform, self)
            if isinstance(x, np.ndarray) and not len(x):
                return np.zeros((0, *shapes[0]), np.float32)
            self._examples_predicted.assign(0)
            means = run(x)
        # Examples of several sizes come back as a ragged tensor.
        return means.reshape(-1, *shapes[0]) if isinstance(means, np.ndarray) else means

    def _refuse_compiled_losses(self) -> None:
        # `compile` is not the place: Keras does not restore the optimiser if that is overridden.
        config = self.get_compile_config()
        for name in ("loss", "metrics", "weighted_metrics"):
            if value := config.get(name):
                raise checks.invalid(name, "left out of `compile`: the model has its own", value)

    def _admit_arguments(self, method: str, args: Any, kwargs: dict[str, Any]) -> dict[str, Any]:
        """Returns the arguments of one of Keras's methods by name, with the data checked."""
        return feeding.arguments(
            method, args, kwargs, lambda x: feeding.admit(x, self._conform, self)
        )

    def _conform(self, x: Any) -> Any:
        self._build_for(x.shape)
        return self.conform(x)

    def _build_for(self, shape: Any) -> None:
        if not self.built:
            with tf.init_scope():
                if tf.distribute.has_strategy():
                    self.build(tuple(shape))
                else:
                    with self.distribute_strategy.scope():
                        self.build(tuple(shape))

    def _build_optimizer(self) -> None:
        # A step that creates the optimiser's variables would be traced twice.
        if getattr(self, "optimizer", None) and not self.optimizer.built:
            with self.distribute_strategy.scope():
                self.optimizer.build(self.trainable_variables)

    def _unpack(self, data: Any) -> tuple[tf.Tensor, tf.Tensor]:
        x = checks.as_tensor("x", streams.examples(data))
        self._build_for(x.shape)
        weights = keras.utils.unpack_x_y_sample_weight(data)[2]
        ones = tf.ones(tf.shape(x)[:1])
        return x, ones if weights is None else ones * tf.cast(tf.reshape(weights, [-1]), tf.float32)

    def _training_key(self, x: tf.Tensor) -> tuple[NoiseKey, tf.Tensor]:
        """Counts a step, and returns its key and the size of its global batch."""
        start, count = replicas.locate(tf.shape(x)[0])
        step = self.steps_trained + 1
        self.steps_trained.assign(step)
        key = NoiseKey.for_batch(Trainer.seed.read(self), tf.shape(x)[0], start, step)
        return key.fork(), count

    def _report(self, costs: Costs, weights: tf.Tensor) -> dict[str, tf.Tensor]:
        beta = tf.cast(Trainer.beta.read(self), costs.rate.dtype)
        self.loss_mean.update_state(costs.reconstruction + beta * costs.rate, weights)
        self.rate_mean.update_state(costs.rate, weights)
        self.reconstruction_mean.update_state(costs.reconstruction, weights)
        logs: dict[str, tf.Tensor] = self.get_metrics_result()
        if replicas.spans_workers(self.distribute_strategy):
            # Across workers Keras averages logs over their axis 0, which scalars lack.
            return {name: value[None] for name, value in logs.items()}
        return logs

    def get_config(self) -> dict[str, Any]:
        config = {name: getattr(self, name) for name in ("beta", "warmup_steps", "seed")}
        return {**keras.layers.Layer.get_config(self), **config}


def _next_key(counter: tf.Variable, x: tf.Tensor) -> NoiseKey:
    """Counts a global batch, and returns the key of this replica's part."""
    start, count = replicas.locate(tf.shape(x)[0])
    seen = tf.identity(counter)
    counter.assign(seen + count)
    return NoiseKey.for_batch(0, tf.shape(x)[0], seen + start)


def _is_packed_list(data: Any) -> bool:
    """Tells `[x]`, `[x, y]` and `[x, y, weights]` from a plain list of examples."""
    return isinstance(data, list) and 0 < len(data) <= 3 and not isinstance(data[0], list)
