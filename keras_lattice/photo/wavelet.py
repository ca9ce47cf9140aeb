"""The fixed part of the transform: opponent colours, and one level of the CDF 9/7 wavelet.

Both are orthonormal or nearly so. A squared error in any coefficient therefore becomes the same
squared error in the pixels. All tensors are `(batch, height, width, channels)`.

This version, in TensorFlow, serves training and export. The runtime has its own for files.
"""

import numpy as np

from keras_lattice._backend.tensorflow_only import tf
from keras_lattice.photo.fixed_point import on_grid
from keras_lattice_runtime.photo._layout import COLOURS, GAIN, LIFTS, MID_GREY


def from_pixels(pixels: tf.Tensor, step: tf.Tensor) -> tf.Tensor:
    """Maps RGB or grey in 0..255 to brightness and two colour differences, in steps."""
    return _mix(tf.cast(pixels, tf.float32) - MID_GREY, COLOURS) / step


def to_pixels(picture: tf.Tensor, step: tf.Tensor) -> tf.Tensor:
    """The inverse of `from_pixels`, clipped to 0..255."""
    return tf.clip_by_value(_mix(picture * step, COLOURS.T) + MID_GREY, 0, 255)


def split(picture: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Returns an even-sized picture at half its size, and three bands of details beside it."""
    low, high = _split_axis(picture, 1)
    (coarse, across), (down, diagonal) = _split_axis(low, 2), _split_axis(high, 2)
    return coarse, tf.concat([across, down, diagonal], -1)


def merge(coarse: tf.Tensor, details: tf.Tensor) -> tf.Tensor:
    """The inverse of `split`."""
    across, down, diagonal = tf.split(details, 3, -1)
    return _merge_axis(_merge_axis(coarse, across, 2), _merge_axis(down, diagonal, 2), 1)


def following(x: tf.Tensor, axis: int) -> tf.Tensor:
    """Returns each sample's next neighbour. The last is its own."""
    return tf.concat([_cut(x, axis, 1, None), _cut(x, axis, -1, None)], axis)


def preceding(x: tf.Tensor, axis: int) -> tf.Tensor:
    """Returns each sample's previous neighbour. The first is its own."""
    return tf.concat([_cut(x, axis, 0, 1), _cut(x, axis, 0, -1)], axis)


def _mix(x: tf.Tensor, matrix: np.ndarray) -> tf.Tensor:
    # No matrix product, which a GPU would round to TF32.
    planes = tf.unstack(x, axis=-1) * (3 // x.shape[-1])
    return tf.stack([sum(map(tf.multiply, planes, row)) for row in matrix], -1)


def _split_axis(x: tf.Tensor, axis: int) -> tuple[tf.Tensor, tf.Tensor]:
    sizes = _sizes(x)
    sizes[axis : axis + 1] = sizes[axis] // 2, 2
    low, high = tf.unstack(tf.reshape(x, sizes), axis=axis + 1)
    for predict, update in LIFTS:
        high += on_grid(predict * (low + following(low, axis)))
        low += on_grid(update * (high + preceding(high, axis)))
    return on_grid(low * GAIN), on_grid(high * (1 / GAIN))


def _merge_axis(low: tf.Tensor, high: tf.Tensor, axis: int) -> tf.Tensor:
    even, odd = on_grid(low * (1 / GAIN)), on_grid(high * GAIN)
    for predict, update in reversed(LIFTS):
        even -= on_grid(update * (odd + preceding(odd, axis)))
        odd -= on_grid(predict * (even + following(even, axis)))
    sizes = _sizes(low)
    sizes[axis] *= 2
    return tf.reshape(tf.stack([even, odd], axis + 1), sizes)


def _cut(x: tf.Tensor, axis: int, start: int, stop: int | None) -> tf.Tensor:
    return x[(*[slice(None)] * axis, slice(start, stop))]


def _sizes(x: tf.Tensor) -> list[tf.Tensor]:
    return [tf.shape(x)[axis] if size is None else size for axis, size in enumerate(x.shape)]
