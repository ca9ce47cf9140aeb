"""Checks data on its way to `fit`, `evaluate` and `predict`.

That happens on the host, before a batch reaches a device: XLA cannot raise, and a GPU would have
to stop and report after every step.
"""

import inspect
import types
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import keras
import numpy as np

from keras_lattice import _backend, checks, streams
from keras_lattice._backend import support, training
from keras_lattice.models import _conditions

# Returns a batch of examples in the model's own shape, or raises.
Conform = Callable[[Any], Any]
# Does the same for a whole batch of a stream, with its labels and weights.
_CheckBatch = Callable[[Any], tuple[Any, ...]]


def arguments(
    method: str,
    args: Any,
    kwargs: dict[str, Any],
    admit: Callable[[Any], Any],
    condition_dim: int | None = None,
) -> dict[str, Any]:
    """Returns the arguments of a method of `keras.Model` by name, with `admit` applied to `x`."""
    signature = inspect.signature(getattr(keras.Model, method))
    _, *named = signature.bind(None, *args, **kwargs).arguments.items()
    options = dict(named)
    options |= options.pop("kwargs", {})
    x = options["x"] = admit(options.get("x"))
    if isinstance(x, np.ndarray):
        checks.integer("len(x)", len(x))
        if condition_dim:
            options["y"] = _conditions.checked(options.get("y"), condition_dim, len(x))
        # Keras drops the weights of examples that have no labels.
        if options.get("y") is None and options.get("sample_weight") is not None:
            options["y"] = np.zeros(len(x), np.float32)
    return options


def admit(x: Any, conform: Conform, model: Any) -> Any:
    """Returns data of the same kind as `x`, whose every batch has passed through `conform`.

    The first batch passes at once, which builds `model`, a `Trainer`. Of iterables that only Keras
    can read, such as a distributed data set, it is the only one to be checked.
    """

    def check(batch: Any) -> tuple[Any, ...]:
        # A generator's list holds examples. Anywhere else it holds them, labels and weights.
        is_packed = isinstance(batch, list) and not isinstance(x, types.GeneratorType)
        batch = tuple(batch) if is_packed else batch
        examples = conform(_backend.to_numpy(streams.examples(batch)))
        rest = batch[1:] if isinstance(batch, tuple) else ()
        if size := model.condition_dim:
            rest = (_conditions.checked(streams._labels(batch), size, len(examples)), *rest[1:])
        return examples, *rest

    if checks.is_dataset(x):
        return _dataset(x, conform, check, model)
    if isinstance(x, keras.utils.PyDataset):
        return _CheckedBatches(x, check)
    if isinstance(x, types.GeneratorType):
        first = check(_first(x))
        return (batch for part in ([first], map(check, x)) for batch in part)
    if streams._is_data_loader(x):
        return _data_loader(x, check)
    if isinstance(x, dict | tuple | list) or hasattr(x, "__array__"):
        return conform(_backend.to_numpy(streams.examples(x)))
    if not isinstance(x, Iterable) or isinstance(x, str):
        raise checks.invalid("x", "an array, a Dataset or a generator of batches", x)
    local = training.strategy_of(model).experimental_local_results
    check(keras.tree.map_structure(lambda part: local(part)[0], _first(x)))
    return x


def _first(batches: Iterable[Any]) -> Any:
    for batch in batches:
        return batch
    raise checks.invalid("x", "data with at least one batch", "none")


def _dataset(x: Any, conform: Conform, check: _CheckBatch, model: Any) -> Any:
    import tensorflow as tf

    size = model.condition_dim

    def read(batch: Any) -> list[Any]:
        """Returns the parts of a batch that the model reads."""
        return [streams.examples(batch), streams._labels(batch)][: 2 if size else 1]

    shapes = [getattr(spec, "shape", tf.TensorShape(None)) for spec in read(x.element_spec)]
    if all(shape.rank is not None and shape[1:].is_fully_defined() for shape in shapes):
        check([np.zeros([0, *shape[1:]] if shape.rank else [], np.float32) for shape in shapes])
    else:
        check(first := _first(x))
        shapes = [[None, *part.shape[1:]] for part in read(first)]
        shapes[0] = [None] * len(shapes[0]) if model.takes_any_size else shapes[0]

    def checked(*element: Any) -> tuple[Any, ...]:
        batch = element if len(element) > 1 else element[0]
        parts = list(map(tf.ensure_shape, read(batch), shapes))
        if support.is_tensorflow():
            parts = [conform(parts[0]), *(_conditions.as_tensor(part, size) for part in parts[1:])]
        else:
            # Another back end's ops cannot run in TensorFlow's pipeline.
            passed = tf.numpy_function(lambda *arrays: bool(check(arrays)), parts, tf.bool)
            with tf.control_dependencies([passed]):
                parts = list(map(tf.identity, parts))
        return *parts, *element[len(parts) :]

    return x.map(tf.autograph.experimental.do_not_convert(checked))


def _data_loader(loader: Any, check: _CheckBatch) -> Any:
    """Returns a twin of one of PyTorch's loaders, since Keras knows those by their class."""
    check(_first(loader))

    class Checked(type(loader)):  # type: ignore[misc]
        def __iter__(self) -> Iterator[Any]:
            for batch in super().__iter__():
                check(batch)
                yield batch if isinstance(batch, list | tuple) else (batch,)

    twin: Any = object.__new__(Checked)
    vars(twin).update(vars(loader))
    return twin


class _CheckedBatches(keras.utils.PyDataset):
    def __init__(self, batches: keras.utils.PyDataset, check: _CheckBatch) -> None:
        super().__init__(batches.workers, batches.use_multiprocessing, batches.max_queue_size)
        self._batches, self._check = batches, check
        self[0]

    @property
    def num_batches(self) -> int | None:
        return self._batches.num_batches

    def __getitem__(self, index: int) -> tuple[Any, ...]:
        return self._check(self._batches[index])

    def on_epoch_begin(self) -> None:
        self._batches.on_epoch_begin()

    def on_epoch_end(self) -> None:
        self._batches.on_epoch_end()
