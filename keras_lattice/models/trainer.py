"""`fit`, `evaluate` and `predict` for models whose loss is a rate plus a reconstruction."""

import abc
import functools
import threading
from typing import Any, NamedTuple

import keras
import numpy as np

from keras_lattice import _backend, checks, streams
from keras_lattice._backend import Tensor, ops
from keras_lattice._backend import training as engine
from keras_lattice._base.layer import BaseLayer
from keras_lattice._base.setting import Setting
from keras_lattice.lattices import NoiseKey
from keras_lattice.layers.base import resolve_seed
from keras_lattice.models import _conditions, feeding


class Costs(NamedTuple):
    """Nats for each example, `(n,)`. The penalty is trained on but never reported."""

    rate: Tensor
    reconstruction: Tensor
    penalty: Any = 0.0


class _ToScore(NamedTuple):
    """A batch of `fit` or `evaluate`. Called with it, the model returns `_Scored`."""

    examples: Tensor
    condition: Any


class _ToPredict(_ToScore):
    """A batch of `predict`, whose noise goes on from the batch before."""


class _Scored(NamedTuple):
    costs: Costs
    global_batch_size: Any


class Trainer(engine.Steps, BaseLayer, engine.BuildsItself, abc.ABC):
    """The loss and the metrics of `Autoencoder`. The steps are Keras's own.

    The noise depends only on the step and on an example's place in the global batch, and the
    loss is a mean over that batch. So any number of replicas computes what one would.

    A compiled step cannot raise an error, so `fit` and its kin first check the data on the host.
    """

    beta = Setting(functools.partial(checks.positive, or_zero=True), "float32")
    warmup_steps = Setting(functools.partial(checks.integer, minimum=0), "float32")
    seed = Setting(checks.seed_setting, "int64")
    condition_dim: int | None = None

    def __init__(
        self, beta: float = 1.0, warmup_steps: int = 0, seed: int | None = None, **kwargs: Any
    ) -> None:
        super().__init__(**{**kwargs, "autocast": False})
        self.supports_jit = engine.can_compile(self)
        self.beta = beta
        self.warmup_steps = warmup_steps
        self.seed = resolve_seed(seed)
        self.loss_mean = keras.metrics.Mean("loss", "float32")
        self.rate_mean = keras.metrics.Mean("rate", "float32")
        self.reconstruction_mean = keras.metrics.Mean("reconstruction", "float32")
        # These number the examples in one call of `evaluate` or `predict`.
        self._evaluated, self._predicted = engine.Counter(), engine.Counter()
        self._examples_evaluated = self._evaluated.holder
        self._examples_predicted = self._predicted.holder
        self._evaluating, self._predicting = _Turns(), _Turns()
        self._validation_id: int | None = None

    def build(self, input_shape: Any) -> None:
        self.steps_trained = self.add_weight(
            (),
            "zeros",
            _backend.widest_int(),
            trainable=False,
            aggregation="only_first_replica",
            name="steps_trained",
        )

    @abc.abstractmethod
    def check(self, x: Any) -> Tensor:
        """Returns a batch as flat floats, or raises if the model cannot take it."""

    @abc.abstractmethod
    def costs(
        self,
        x: Tensor,
        key: NoiseKey,
        training: bool = False,
        observe: bool = False,
        condition: Any = None,
    ) -> Costs:
        """Returns the costs of a batch: relaxed in training, and else of real codes.

        With `observe` it also updates the metrics that only a subclass knows.
        """

    @abc.abstractmethod
    def reconstruct(
        self, x: Tensor, key: NoiseKey, training: bool = False, condition: Any = None
    ) -> Tensor:
        """Returns the likelihood's means, shaped like `x`."""

    @property
    def takes_any_size(self) -> bool:
        """Whether examples may differ in size from the first that the model saw."""
        return False

    def conform(self, x: Any) -> Any:
        """Checks an array or a tensor, and returns it in the shape that the steps take."""
        self.check(x)
        return x

    def call(self, x: Tensor, training: bool | None = False, condition: Any = None) -> Tensor:
        key = self._training_key(x)[0] if training else NoiseKey.for_batch(0, ops.shape(x)[0])
        return self.reconstruct(x, key, bool(training), **_if_given(condition))

    # What Keras's steps call.

    def _prepare(self, data: Any, predicting: bool) -> tuple[Any, ...]:
        data = tuple(data) if isinstance(data, list) else data
        first, _, weights = keras.utils.unpack_x_y_sample_weight(data)
        # `predict` has no labels, so it gets a condition in one tuple with the examples.
        batch = first if isinstance(first, tuple) else data
        x = checks.as_tensor("x", streams.examples(batch))
        self._build_for(x.shape)
        condition = streams._labels(batch) if self.condition_dim else None
        return (_ToPredict if predicting else _ToScore)(x, condition), None, weights

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if not (args and isinstance(args[0], _ToScore)):
            return super().__call__(*args, **kwargs)
        x, given = args[0].examples, _if_given(args[0].condition)
        is_training = bool(kwargs.get("training"))
        with checks.marking_only():
            if isinstance(args[0], _ToPredict):
                return self.reconstruct(x, _next_key(self._predicted, x)[0], **given)
            key, size = self._training_key(x) if is_training else _next_key(self._evaluated, x)
            costs = self.costs(x, key, training=is_training, observe=True, **given)
        return _Scored(Costs(*(ops.cast(cost, "float32") for cost in costs)), size)

    def compute_loss(
        self,
        x: Any = None,
        y: Any = None,
        y_pred: Any = None,
        sample_weight: Any = None,
        training: bool = True,
    ) -> Tensor:
        """Returns the objective of a step, and counts its costs into the metrics."""
        if not isinstance(y_pred, _Scored):
            return super().compute_loss(x, y, y_pred, sample_weight, training)
        (rate, reconstruction, penalty), beta = y_pred.costs, Trainer.beta.read(self)
        weights = ops.ones_like(rate)
        if sample_weight is not None:
            weights = weights * ops.reshape(ops.cast(sample_weight, "float32"), [-1])
        self.loss_mean.update_state(ops.stop_gradient(reconstruction + beta * rate), weights)
        self.rate_mean.update_state(ops.stop_gradient(rate), weights)
        self.reconstruction_mean.update_state(ops.stop_gradient(reconstruction), weights)

        steps = ops.cast(self.steps_trained.value, "float32")
        warmth = ops.minimum(steps / ops.maximum(Trainer.warmup_steps.read(self), 1.0), 1.0)
        objective = ops.sum(weights * (reconstruction + beta * warmth * rate + penalty))
        regularizer = sum(ops.sum(ops.cast(loss, "float32")) for loss in self.losses)
        return engine.replica_loss(objective, y_pred.global_batch_size, regularizer)

    @property
    def metrics(self) -> list[keras.Metric]:
        # Keras's own tracker would be a second "loss", with the warm-up and the penalty in it.
        return [m for m in super().metrics if m.name != "loss" or m is self.loss_mean]

    def reset_metrics(self) -> None:
        super().reset_metrics()
        self._evaluated.assign(0)

    def _training_key(self, x: Tensor) -> tuple[NoiseKey, Any]:
        """Counts a step, and returns its key and the size of its global batch."""
        start, size = engine.locate(ops.shape(x)[0])
        step = self.steps_trained.value + 1
        self.steps_trained.assign(step)
        key = NoiseKey.for_batch(Trainer.seed.read(self), ops.shape(x)[0], start, step)
        return key.fork(), size

    # What users call.

    def fit(self, x: Any = None, *args: Any, **kwargs: Any) -> keras.callbacks.History:
        """Trains on an array or a stream of batches.

        A model with a `condition_dim` takes the labels as its condition. Others ignore them.
        """
        self._refuse_compiled_losses()
        options = self._admit_arguments("fit", (x, *args), kwargs)
        # A step that creates the optimiser's variables would be traced twice.
        engine.build_optimizer(self)
        if (validation := options.get("validation_data")) is not None:
            is_packed = isinstance(validation, tuple) or _is_packed_list(validation)
            checked = self._admit_arguments(
                "test_on_batch", validation if is_packed else [validation], {}
            )
            options["validation_data"] = tuple(map(checked.get, ("x", "y", "sample_weight")))
            self._validation_id = id(checked["x"])
        try:
            with engine.keeping_variables(self):
                return super().fit(**options)
        finally:
            self._validation_id = None

    def evaluate(self, x: Any = None, *args: Any, **kwargs: Any) -> Any:
        """Returns the loss, rate and reconstruction cost of `encode(x, seed=0)`."""
        with self._evaluating.lock, engine.keeping_variables(self):
            # `fit` has checked its validation data once, and a generator cannot be read again.
            if id(x) == self._validation_id:
                return super().evaluate(x, *args, **kwargs)
            self._refuse_compiled_losses()
            return super().evaluate(**self._admit_arguments("evaluate", (x, *args), kwargs))

    def predict(self, x: Any, *args: Any, condition: Any = None, **kwargs: Any) -> np.ndarray:
        """Returns `decode(encode(x))`, shaped like `x`. Calls from several threads take turns."""
        run = super().predict
        return self._predict(lambda data: run(data, *args, **kwargs), x, condition)

    def train_on_batch(self, *args: Any, **kwargs: Any) -> Any:
        options = self._admit_arguments("train_on_batch", args, kwargs)
        engine.build_optimizer(self)
        return super().train_on_batch(**options)

    def test_on_batch(self, *args: Any, **kwargs: Any) -> Any:
        with self._evaluating.lock:
            return super().test_on_batch(**self._admit_arguments("test_on_batch", args, kwargs))

    def predict_on_batch(self, x: Any, condition: Any = None) -> np.ndarray:
        return self._predict(super().predict_on_batch, x, condition)

    def _predict(self, run: Any, x: Any, condition: Any) -> np.ndarray:
        shapes = []

        def conform(batch: Any) -> Any:
            shapes.append(tuple(batch.shape[1:]))
            return self._conform(batch)

        with self._predicting.lock, engine.keeping_variables(self):
            x = feeding.admit(x if condition is None else streams.gather(x), conform, self)
            if isinstance(x, np.ndarray):
                condition = _conditions.checked(condition, self.condition_dim, len(x))
                if not len(x):
                    return np.zeros((0, *shapes[0]), np.float32)
            self._predicted.assign(0)
            means = run(x if condition is None else (x, condition))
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
        if self.condition_dim and "y" not in kwargs:
            kwargs = {"y" if name == "condition" else name: v for name, v in kwargs.items()}
        admit = functools.partial(feeding.admit, conform=self._conform, model=self)
        return feeding.arguments(method, args, kwargs, admit, self.condition_dim)

    def _conform(self, x: Any) -> Any:
        self._build_for(x.shape)
        return self.conform(x)

    def _build_for(self, shape: Any) -> None:
        if not self.built:
            with engine.building(self):
                self.build(tuple(shape))

    def get_config(self) -> dict[str, Any]:
        config = {name: getattr(self, name) for name in ("beta", "warmup_steps", "seed")}
        return {**keras.layers.Layer.get_config(self), **config}


class _Turns:
    """A lock that lets its model be copied. The copy gets a new one."""

    def __init__(self) -> None:
        self.lock = threading.RLock()

    def __reduce__(self) -> tuple[Any, ...]:
        return _Turns, ()


def _next_key(counter: engine.Counter, x: Tensor) -> tuple[NoiseKey, Any]:
    """Counts a global batch, and returns the key of this replica's part and the batch's size."""
    start, size = engine.locate(ops.shape(x)[0])
    seen = counter.read()
    counter.assign(seen + size)
    return NoiseKey.for_batch(0, ops.shape(x)[0], seen + start), size


def _if_given(condition: Any) -> dict[str, Any]:
    """Returns the keyword only if it is needed, since a subclass's methods may not know it."""
    return {} if condition is None else {"condition": condition}


def _is_packed_list(data: Any) -> bool:
    """Tells `[x]`, `[x, y]` and `[x, y, weights]` from a plain list of examples."""
    return isinstance(data, list) and 0 < len(data) <= 3 and not isinstance(data[0], list)
