"""`fit`, `evaluate` and `predict` for models whose loss is a rate plus a reconstruction."""

import abc
from typing import Any, NamedTuple

import keras
import numpy as np
import tensorflow as tf

from keras_lattice import checks
from keras_lattice.lattices import NoiseKey
from keras_lattice.layers.base import resolve_seed
from keras_lattice.models import replicas


class Costs(NamedTuple):
    """Nats for each example, `(n,)`. The penalty is trained on but never reported."""

    rate: tf.Tensor
    reconstruction: tf.Tensor
    penalty: Any = 0.0


class Trainer(keras.Model, abc.ABC):
    """The training and evaluation steps of `Autoencoder`.

    Noise is a function of the step and of an example's place in the global batch, and the loss
    a mean over that batch. So any number of replicas computes what one would.
    """

    def __init__(
        self, beta: float = 1.0, warmup_steps: int = 0, seed: int | None = None, **kwargs: Any
    ) -> None:
        super().__init__(**{**kwargs, "autocast": False})
        self.beta = checks.positive("beta", beta)
        self.warmup_steps = checks.integer("warmup_steps", warmup_steps, 0)
        self.seed = resolve_seed(seed)
        self.loss_mean = keras.metrics.Mean("loss", "float32")
        self.rate_mean = keras.metrics.Mean("rate", "float32")
        self.reconstruction_mean = keras.metrics.Mean("reconstruction", "float32")
        # No weight: it only numbers the examples of one pass of `evaluate` or `predict`.
        self._examples_seen = tf.Variable(
            0, False, dtype=tf.int64, aggregation=tf.VariableAggregation.ONLY_FIRST_REPLICA
        )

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

    def call(self, x: tf.Tensor, training: bool | None = False) -> tf.Tensor:
        key = self._training_key(x)[0] if training else NoiseKey.for_batch(0, tf.shape(x)[0])
        return self.reconstruct(x, key, bool(training))

    @property
    def metrics(self) -> list[keras.Metric]:
        # Keras's own tracker of the loss would be a second "loss", never updated.
        return [m for m in super().metrics if m.name != "loss" or m is self.loss_mean]

    def reset_metrics(self) -> None:
        super().reset_metrics()
        self._examples_seen.assign(0)

    def train_step(self, data: Any) -> dict[str, tf.Tensor]:
        x, weights = self._unpack(data)
        key, count = self._training_key(x)
        progress = tf.cast(key.stream, tf.float32) / max(self.warmup_steps, 1)
        with tf.GradientTape() as tape:
            costs = Costs(
                *(tf.cast(c, tf.float32) for c in self.costs(x, key, training=True, observe=True))
            )
            rate_weight = self.beta * tf.minimum(progress, 1.0)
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
        return self._report(self.costs(x, self._evaluation_key(x), observe=True), weights)

    def predict_step(self, data: Any) -> tf.Tensor:
        x, _ = self._unpack(data)
        return self.reconstruct(x, self._evaluation_key(x))

    def fit(self, x: Any = None, *args: Any, **kwargs: Any) -> keras.callbacks.History:
        """Trains on arrays or a batched `tf.data.Dataset`. Labels, if any, are ignored."""
        self._refuse_compiled_losses()
        x = self._admit(x)
        if (validation := kwargs.get("validation_data")) is not None:
            first, *rest = validation if isinstance(validation, tuple) else (validation,)
            kwargs["validation_data"] = (self._admit(first), *rest)
        return super().fit(x, *args, **kwargs)

    def evaluate(self, x: Any = None, *args: Any, **kwargs: Any) -> Any:
        """Returns the loss, rate and reconstruction cost of `encode(x, seed=0)`."""
        if not kwargs.get("_use_cached_eval_dataset"):
            self._refuse_compiled_losses()
            x = self._admit(x)
        return super().evaluate(x, *args, **kwargs)

    def predict(self, x: Any, *args: Any, **kwargs: Any) -> np.ndarray:
        """Returns `decode(encode(x))`, shaped like `x`."""
        x = self._admit(x, allow_empty=True)
        if isinstance(x, np.ndarray) and not len(x):
            return np.zeros(x.shape, np.float32)
        self._examples_seen.assign(0)
        return np.asarray(super().predict(x, *args, **kwargs))

    def predict_on_batch(self, x: Any) -> np.ndarray:
        self._examples_seen.assign(0)
        return np.asarray(super().predict_on_batch(x))

    def _refuse_compiled_losses(self) -> None:
        # Not checked in `compile`: Keras does not restore the optimiser where that is overridden.
        config = self.get_compile_config()
        for name in ("loss", "metrics", "weighted_metrics"):
            if value := config.get(name):
                raise checks.invalid(name, "left out of `compile`: the model has its own", value)

    def _admit(self, x: Any, allow_empty: bool = False) -> Any:
        """Builds the model, and checks the data where errors can be raised: outside XLA."""
        if isinstance(x, tf.data.Dataset):
            self._build_for(_inputs(x.element_spec).shape)

            def checked(*element: Any) -> Any:
                data = element if len(element) > 1 else element[0]
                self.check(_inputs(data))
                return data

            return x.map(checked)
        if isinstance(x, list) or hasattr(x, "__array__"):
            x = self._checked_array(x)
            if not len(x) and not allow_empty:
                raise checks.invalid("len(x)", "at least 1", 0)
        return x

    def _checked_array(self, x: Any) -> np.ndarray:
        x = np.asarray(x)
        x = x.astype(x.dtype.newbyteorder("="), copy=False)
        self._build_for(x.shape)
        for start in range(0, max(len(x), 1), 4096):
            self.check(x[start : start + 4096])
        return x

    def _build_for(self, shape: Any) -> None:
        if not self.built:
            with tf.init_scope():
                if tf.distribute.has_strategy():
                    self.build(tuple(shape))
                else:
                    with self.distribute_strategy.scope():
                        self.build(tuple(shape))

    def _maybe_symbolic_build(self, iterator: Any = None, data_batch: Any = None) -> None:
        # Keras averages a batch across the replicas here, only to learn its shape. That
        # fails for integer data, for a short batch and across workers.
        if not self.built and data_batch is None:
            _, _, batches = next(iter(iterator))
            data_batch = self.distribute_strategy.experimental_local_results(next(batches))[0]
        if not self.built:
            self._build_for(_inputs(data_batch).shape)
        if getattr(self, "optimizer", None) is not None and not self.optimizer.built:
            with self.distribute_strategy.scope():
                self.optimizer.build(self.trainable_variables)

    def _unpack(self, data: Any) -> tuple[tf.Tensor, tf.Tensor]:
        x = checks.as_tensor("x", _inputs(data))
        self._build_for(x.shape)
        weights = keras.utils.unpack_x_y_sample_weight(data)[2]
        ones = tf.ones(tf.shape(x)[:1])
        return x, ones if weights is None else ones * tf.cast(tf.reshape(weights, [-1]), tf.float32)

    def _training_key(self, x: tf.Tensor) -> tuple[NoiseKey, tf.Tensor]:
        """Counts a step, and returns its key and the size of its global batch."""
        start, count = replicas.locate(tf.shape(x)[0])
        step = self.steps_trained + 1
        self.steps_trained.assign(step)
        return NoiseKey.for_batch(self.seed, tf.shape(x)[0], start, step).fork(), count

    def _evaluation_key(self, x: tf.Tensor) -> NoiseKey:
        start, count = replicas.locate(tf.shape(x)[0])
        seen = tf.identity(self._examples_seen)
        self._examples_seen.assign(seen + count)
        return NoiseKey.for_batch(0, tf.shape(x)[0], seen + start)

    def _report(self, costs: Costs, weights: tf.Tensor) -> dict[str, tf.Tensor]:
        self.loss_mean.update_state(costs.reconstruction + self.beta * costs.rate, weights)
        self.rate_mean.update_state(costs.rate, weights)
        self.reconstruction_mean.update_state(costs.reconstruction, weights)
        logs: dict[str, tf.Tensor] = self.get_metrics_result()
        if self.distribute_strategy.extended._in_multi_worker_mode():
            # Across workers Keras averages logs over their axis 0, which scalars lack.
            return {name: value[None] for name, value in logs.items()}
        return logs

    def get_config(self) -> dict[str, Any]:
        config = {"beta": self.beta, "warmup_steps": self.warmup_steps, "seed": self.seed}
        return {**keras.layers.Layer.get_config(self), **config}


def _inputs(data: Any) -> Any:
    """Finds the examples in a batch, which may come with labels or as a TFDS record."""
    x = data[0] if isinstance(data, tuple) else data
    if isinstance(x, dict):
        if "image" not in x:
            raise checks.invalid("x", "an array, or a record with an 'image'", list(x))
        return x["image"]
    return x
