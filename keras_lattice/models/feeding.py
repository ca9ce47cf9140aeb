"""Checks data on its way to `fit`, `evaluate` and `predict`.

That happens on the host, before a batch reaches a device: XLA cannot raise, and a GPU would have
to stop and report after every step.
"""

import inspect
import types
from collections.abc import Callable, Iterable
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_lattice import checks, streams

# Returns a batch of examples in the model's own shape, or raises.
Conform = Callable[[Any], Any]


def arguments(
    method: str, args: Any, kwargs: dict[str, Any], admit: Callable[[Any], Any]
) -> dict[str, Any]:
    """Returns the arguments of a method of `keras.Model` by name, with `admit` applied to `x`."""
    signature = inspect.signature(getattr(keras.Model, method))
    _, *named = signature.bind(None, *args, **kwargs).arguments.items()
    options = dict(named)
    options |= options.pop("kwargs", {})
    x = options["x"] = admit(options.get("x"))
    if isinstance(x, np.ndarray):
        checks.integer("len(x)", len(x))
        # Keras drops the weights of examples that have no labels.
        if options.get("y") is None and options.get("sample_weight") is not None:
            options["y"] = np.zeros(len(x), np.float32)
    return options


def admit(x: Any, conform: Conform, model: Any) -> Any:
    """Returns data of the same kind as `x`, whose every batch has passed through `conform`.

    The first batch passes at once, which builds `model`, a `Trainer`. Of iterables that only Keras
    can read, such as a distributed data set, it is the only one to be checked.
    """
    if isinstance(x, tf.data.Dataset):
        return _dataset(x, conform, model)
    if isinstance(x, keras.utils.PyDataset):
        return _CheckedBatches(x, conform)
    if isinstance(x, types.GeneratorType):
        return _generator(x, conform)
    if isinstance(x, dict | tuple):
        return conform(np.asarray(streams.examples(x)))
    if isinstance(x, list) or hasattr(x, "__array__"):
        return conform(np.asarray(x))
    if not isinstance(x, Iterable) or isinstance(x, str):
        raise checks.invalid("x", "an array, a Dataset or a generator of batches", x)
    first = _first(x)
    batch = streams.examples(tuple(first) if isinstance(first, list) else first)
    conform(np.asarray(model.distribute_strategy.experimental_local_results(batch)[0]))
    return x


def _first(batches: Iterable[Any]) -> Any:
    for batch in batches:
        return batch
    raise checks.invalid("x", "data with at least one batch", "none")


def _replace_examples(batch: Any, conform: Conform) -> tuple[Any, ...]:
    return conform(streams.examples(batch)), *(batch[1:] if isinstance(batch, tuple) else ())


def _dataset(x: tf.data.Dataset, conform: Conform, model: Any) -> tf.data.Dataset:
    shape = streams.examples(x.element_spec).shape
    if shape.rank is not None and shape[1:].is_fully_defined():
        conform(np.zeros([0, *shape[1:]] if shape.rank else [], np.float32))
    else:
        first = streams.examples(_first(x)).numpy()
        conform(first)
        shape = [None] * first.ndim if model.takes_any_size else [None, *first.shape[1:]]

    def checked(*element: Any) -> tuple[Any, ...]:
        batch = element if len(element) > 1 else element[0]
        return _replace_examples(batch, lambda x: conform(tf.ensure_shape(x, shape)))

    return x.map(tf.autograph.experimental.do_not_convert(checked))


def _generator(x: Any, conform: Conform) -> Any:
    def checked(batch: Any) -> tuple[Any, ...]:
        return _replace_examples(batch, lambda x: conform(np.asarray(x)))

    first = checked(_first(x))
    return (batch for part in ([first], map(checked, x)) for batch in part)


class _CheckedBatches(keras.utils.PyDataset):
    def __init__(self, batches: keras.utils.PyDataset, conform: Conform) -> None:
        super().__init__(batches.workers, batches.use_multiprocessing, batches.max_queue_size)
        self._batches, self._conform = batches, conform
        self[0]

    @property
    def num_batches(self) -> int | None:
        return self._batches.num_batches

    def __getitem__(self, index: int) -> tuple[Any, ...]:
        batch = self._batches[index]
        batch = tuple(batch) if isinstance(batch, list) else batch
        return _replace_examples(batch, lambda x: self._conform(np.asarray(x)))

    def on_epoch_begin(self) -> None:
        self._batches.on_epoch_begin()

    def on_epoch_end(self) -> None:
        self._batches.on_epoch_end()
