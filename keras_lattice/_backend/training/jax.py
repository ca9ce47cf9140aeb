"""Training on JAX. `__init__.py` says what each name means.

JAX shards one whole batch over its devices, so a step is written as if there were one.
"""

import contextlib
import os
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import keras
import numpy as np

__all__ = [
    "Counter",
    "Steps",
    "argmin",
    "count_gpus",
    "count_threads",
    "gradient",
    "keeping_variables",
    "peek",
    "share_gpu",
    "traced",
    "use_threads",
    "version",
]

# XLA reads the size of its pool of threads from this variable of the environment.
_THREADS = "PJRT_NPROC"


class Steps:
    """The same as `steps.Steps`, but JAX's steps also take the variables, and return them."""

    def train_step(self: Any, state: Any, data: Any) -> Any:
        return super().train_step(state, self._prepare(data, False))  # type: ignore[misc]

    def test_step(self: Any, state: Any, data: Any) -> Any:
        return super().test_step(state, self._prepare(data, False))  # type: ignore[misc]

    def predict_step(self: Any, state: Any, data: Any) -> Any:
        with _holding(self, *state) as scope:
            outputs = self(self._prepare(data, True)[0])
        return outputs, list(map(scope.get_current_value, self.non_trainable_variables))

    def compute_loss_and_updates(
        self: Any,
        trainable_variables: Any,
        non_trainable_variables: Any,
        metrics_variables: Any,
        x: Any,
        y: Any,
        sample_weight: Any,
        training: bool = False,
        optimizer_variables: Any = None,
    ) -> Any:
        """As Keras's own, but the forward pass may update metrics, as on the other back ends."""
        state = trainable_variables, non_trainable_variables, metrics_variables, optimizer_variables
        with _holding(self, *state) as scope:
            y_pred = self(x, training=training)
            loss = self.compute_loss(x, y, y_pred, sample_weight, training)
            scaled = self.optimizer.scale_loss(loss) if training else loss
        changing = self.non_trainable_variables, self.metrics_variables
        return scaled, (loss, y_pred, *(list(map(scope.get_current_value, v)) for v in changing))


def _holding(model: keras.Model, *state: Any) -> keras.StatelessScope:
    """Returns a scope in which a model's variables have the values that a step was given."""
    optimizer = getattr(getattr(model, "optimizer", None), "variables", [])
    groups = model.trainable_variables, model.non_trainable_variables, model.metrics_variables
    given = (group for group in zip((*groups, optimizer), state, strict=False) if group[1])
    pairs = [pair for group in given for pair in zip(*group, strict=True)]
    return keras.StatelessScope(pairs, collect_losses=True)


class Counter:
    """Keeps the number as the state of a seed generator, which a step gets and a file does not."""

    def __init__(self) -> None:
        self.holder = keras.random.SeedGenerator(0)

    def assign(self, value: Any) -> None:
        self.holder.state.assign(jnp.full(2, value, jnp.uint32))

    def read(self) -> jax.Array:
        return self.holder.state.value[0]


@contextlib.contextmanager
def keeping_variables(model: keras.Model) -> Iterator[None]:
    # Keras takes the values out of the variables while it runs, and may not put them back.
    variables = [*model.variables, *model.metrics_variables]
    variables += getattr(getattr(model, "optimizer", None), "variables", [])
    before = list(map(_value, variables))
    try:
        yield
    except BaseException:
        model.jax_state_sync()
        for variable, value in zip(variables, before, strict=True):
            if _value(variable) is None and value is not None:
                variable.assign(value)
        raise


def peek(variable: keras.Variable) -> np.ndarray | None:
    value = _value(variable)
    return None if value is None or isinstance(value, jax.core.Tracer) else np.asarray(value)


def _value(variable: keras.Variable) -> Any:
    try:
        return variable.value
    except TypeError:  # It has neither a value nor an initialiser.
        return None


def gradient(function: Callable[[jax.Array], jax.Array], x: jax.Array) -> Any:
    return jax.grad(function)(x)


def traced(function: Callable[..., Any], xla: bool) -> Any:
    # JAX would know a bound method again, and reuse the trace that holds the older weights.
    return jax.jit(lambda *args: function(*args))


def argmin(x: jax.Array) -> Any:
    # JAX lowers an argmin only once `wide` has ended, and then fails on float64.
    is_larger = (x > x.min(-1, keepdims=True)).astype(jnp.float32)
    return jax.lax.argmin(is_larger, x.ndim - 1, jnp.int32)


def use_threads(count: int) -> None:
    os.environ[_THREADS] = str(count)


def count_threads() -> int | str | None:
    return os.environ.get(_THREADS) or os.cpu_count()


def count_gpus() -> int:
    return sum(device.platform == "gpu" for device in jax.local_devices())


def share_gpu(worker: int) -> None:
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    devices = jax.local_devices()
    jax.config.update("jax_default_device", devices[worker % len(devices)])


def version() -> str:
    return f"JAX {jax.__version__}"
