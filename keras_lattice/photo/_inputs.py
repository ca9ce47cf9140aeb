"""Checks that the pixels which the Keras model is given run from 0 to 255.

Pixels from 0 to 1 would look like a nearly black picture, and training would learn nothing, with
fine figures and no error. Only the first batch of a stream is judged, so that one dark batch cannot
end a long run.
"""

import types
from collections.abc import Iterable, Iterator
from typing import Any

import keras
import numpy as np

from keras_lattice import checks, streams
from keras_lattice._backend.tensorflow_only import tf

# Resizing overshoots 255 a little. Values beyond twice that are of a deeper picture.
_LARGEST = 2 * 255


def admit(x: Any) -> Any:
    """Returns an array or a stream of batches, or raises if its pixels are in another range."""
    if isinstance(x, types.GeneratorType):
        return _checking_first(x)
    if isinstance(x, tf.data.Dataset):
        if streams.examples(x.element_spec).dtype != tf.uint8:
            next(_checking_first(x), None)
    elif isinstance(x, keras.utils.PyDataset):
        check_range(streams.examples(x[0]))
    elif hasattr(x, "__array__"):
        check_range(x)
    return x


def check_range(pixels: Any) -> None:
    """Raises if the pixels cannot be meant to run from 0 to 255."""
    pixels = np.asarray(pixels)
    if pixels.dtype == np.uint8 or not pixels.size:
        return
    low, high = float(pixels.min()), float(pixels.max())
    is_scaled_down = pixels.dtype.kind not in "iu" and high <= 1 and (low, high) != (0, 0)
    if is_scaled_down or not -_LARGEST <= low <= high <= _LARGEST:
        expected = "from 0 to 255: multiply by 255 if they run from 0 to 1"
        raise checks.invalid("pixels", expected, f"values from {low:g} to {high:g}")


def as_batch(pixels: tf.Tensor) -> tf.Tensor:
    """Returns a batch of RGB or grey pictures in float32, or raises."""
    if pixels.shape.rank != 4 or pixels.shape[3] not in (1, 3):
        expected = "(batch, height, width, 3), or with one channel"
        raise checks.invalid("pixels.shape", expected, tuple(pixels.shape))
    if not tf.is_symbolic_tensor(pixels):
        check_range(pixels)
    return tf.cast(pixels, tf.float32)


def _checking_first(batches: Iterable[Any]) -> Iterator[Any]:
    for number, batch in enumerate(batches):
        if number == 0:
            check_range(streams.examples(batch))
        yield batch
