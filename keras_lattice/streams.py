"""Lets a stream of batches stand wherever an array is taken."""

import sys
import types
from collections.abc import Iterator, Sequence
from typing import Any

import keras
import numpy as np

from keras_lattice import _backend, checks


def examples(batch: Any) -> Any:
    """Finds the examples in a batch, which may come with labels or as a TFDS record."""
    x = batch[0] if isinstance(batch, tuple) else batch
    if isinstance(x, dict):
        if "image" not in x:
            raise checks.invalid("x", "an array, or a record with an 'image'", list(x))
        return x["image"]
    return x


def _labels(batch: Any) -> Any:
    """Finds what follows the examples in a batch, or the label of a TFDS record."""
    if isinstance(batch, tuple) and len(batch) > 1:
        return batch[1]
    record = batch[0] if isinstance(batch, tuple) else batch
    return record.get("label") if isinstance(record, dict) else None


def is_stream(x: Any) -> bool:
    """Tells whether `x` is a `tf.data.Dataset`, a `PyDataset`, a `DataLoader` or a generator."""
    is_plain = isinstance(x, keras.utils.PyDataset | types.GeneratorType)
    return is_plain or checks.is_dataset(x) or _is_data_loader(x)


def arrays(x: Any) -> Iterator[np.ndarray]:
    """Yields the examples of each batch of a finite stream. An array is one batch."""
    for batch in _batches(x) if is_stream(x) else [(x,)]:
        yield _backend.to_numpy(examples(batch))


def _batches(stream: Any) -> Iterator[Any]:
    if _is_endless(stream):
        raise checks.invalid("x", "an array or a finite Dataset", "an endless one")
    is_indexed = isinstance(stream, keras.utils.PyDataset)
    count = 0
    for batch in (stream[i] for i in range(stream.num_batches)) if is_indexed else stream:
        count += 1
        # A DataLoader gives the examples and their labels as a list.
        yield tuple(batch) if isinstance(batch, list) and _is_data_loader(stream) else batch
    if not count:
        raise checks.invalid("x", "an array, or a Dataset with at least one batch", "an empty one")


def as_array(x: Any) -> np.ndarray:
    """Returns all the examples of an array or a finite stream."""
    return _joined(list(arrays(x)))


def _with_labels(stream: Any) -> tuple[np.ndarray, np.ndarray | None]:
    """Returns all the examples of a finite stream, and their labels if every batch has them."""
    pairs = [(_backend.to_numpy(examples(batch)), _labels(batch)) for batch in _batches(stream)]
    x, labels = zip(*pairs, strict=True)
    if any(part is None for part in labels):
        return _joined(x), None
    return _joined(x), _joined([_backend.to_numpy(part) for part in labels])


def _joined(parts: Sequence[np.ndarray]) -> np.ndarray:
    shapes = sorted({part.shape[1:] for part in parts})
    if len(shapes) > 1:
        raise checks.invalid("x.shape[1:]", "the same in every batch of the Dataset", shapes)
    return np.concatenate(parts) if len(parts) > 1 else parts[0]


def gather(x: Any) -> Any:
    """`as_array` for a stream. Anything else, a symbolic tensor too, is returned as it is."""
    return as_array(x) if is_stream(x) else x


def _is_data_loader(x: Any) -> bool:
    loading = sys.modules.get("torch.utils.data")
    return loading is not None and isinstance(x, loading.DataLoader)


def _is_endless(x: Any) -> bool:
    if checks.is_dataset(x):
        return bool(x.cardinality() == sys.modules["tensorflow"].data.INFINITE_CARDINALITY)
    return isinstance(x, keras.utils.PyDataset) and x.num_batches is None
