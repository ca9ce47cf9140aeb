"""Fitting any encoder and decoder to the data and the bottleneck."""

import math
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_lattice import checks
from keras_lattice.lattices.base import reshape_last


def apply(network: keras.Model, inputs: tf.Tensor, training: bool) -> tf.Tensor:
    """Calls `network`, on one row of zeros if there is none: oneDNN mishandles empty batches."""
    if inputs.shape[0]:
        return network(inputs, training=training)
    count = tf.shape(inputs)[0]
    padding = [[0, tf.maximum(1 - count, 0)], *[[0, 0]] * (inputs.shape.rank - 1)]
    padded = tf.ensure_shape(tf.pad(inputs, padding), [None, *inputs.shape[1:]])
    return network(padded, training=training)[:count]


def same_example_shape(first: tuple[Any, ...], second: tuple[Any, ...]) -> bool:
    """Tells whether two shapes differ only by flattening or by axes of length 1."""
    if not first or None in first or None in second or math.prod(first) != math.prod(second):
        return False
    squeezed = [tuple(size for size in shape if size != 1) for shape in (first, second)]
    return squeezed[0] == squeezed[1] or min(map(len, squeezed)) == 1


def input_shape(encoder: keras.Model, data_shape: tuple[int, ...]) -> tuple[int, ...]:
    """Returns the shape in which `encoder` takes examples of `data_shape`."""
    inputs = getattr(encoder, "inputs", None)
    if not inputs:
        return data_shape
    declared = tuple(inputs[0].shape[1:])
    if None in declared:
        return (*data_shape, 1)[: len(declared)]
    if not same_example_shape(data_shape, declared):
        raise checks.invalid("x.shape[1:]", f"the encoder's input shape, {declared}", data_shape)
    return declared


def latent_shape(outputs: Any, features_per_latent: int, latent_dim: int | None) -> tuple[int, ...]:
    """Returns the shape of one example's latents, given the encoder's symbolic outputs."""
    shapes = [tuple(output.shape[1:]) for output in keras.tree.flatten(outputs)]
    features = shapes[0][-1] if len(shapes) == 1 and shapes[0] else None
    if (
        not features
        or features % features_per_latent
        or latent_dim not in (None, features // features_per_latent)
    ):
        size = (
            latent_dim * features_per_latent
            if latent_dim
            else f"{features_per_latent} * latent_dim"
        )
        raise checks.invalid(
            "encoder.output_shape", f"one tensor with a last axis of {size}", shapes
        )
    return (*shapes[0][:-1], features // features_per_latent)


def count_parameters(outputs: Any, data_size: int, most: int) -> int:
    """Returns how many parameters the decoder's symbolic outputs give each data value."""
    shape = tuple(outputs.shape[1:])
    sizes = [data_size * count for count in range(1, most + 1)]
    if None in shape or math.prod(shape) not in sizes or shape[-1] * data_size % math.prod(shape):
        expected = f"of size {' or '.join(map(str, sizes))}, to match the data"
        raise checks.invalid("decoder.output_shape", expected, shape)
    return sizes.index(math.prod(shape)) + 1


def count_free_axes(encoder: keras.Model, decoder: keras.Model, data_shape: tuple[int, ...]) -> int:
    """Returns how many leading axes of an example both networks declare to be of any size."""
    counts = set()
    for network in (encoder, decoder):
        tensors = [t for side in ("inputs", "outputs") for t in getattr(network, side, None) or ()]
        if not tensors or any(len(tensor.shape) < 3 for tensor in tensors):
            return 0
        for _, *positions, channels in (tensor.shape for tensor in tensors):
            counts.add(len(positions) if channels and not any(positions) else 0)
    count = counts.pop()
    return 0 if counts or count > len(data_shape) else count


def has_channels(shape: tuple[Any, ...], free_axes: int, channels: tuple[int, ...]) -> bool:
    """Tells whether a shape is some free axes and then `channels`, a single one optional."""
    rest = shape[free_axes:]
    if not free_axes or len(shape) < free_axes or len(rest) > 1 or 0 in shape:
        return False
    return rest == (None,) or math.prod(rest) == math.prod(channels)


def example_shape(batch: tf.Tensor) -> Any:
    """Returns the shape of one example: a tuple where it is known, and else a tensor."""
    shape = batch.shape[1:]
    return tuple(shape) if shape.is_fully_defined() else tf.shape(batch)[1:]


def reshape_examples(batch: Any, kept_axes: int, rest: tuple[int, ...]) -> Any:
    """Reshapes what follows the first `kept_axes` axes of each example, in an array or a tensor."""
    if isinstance(batch, np.ndarray):
        return batch.reshape(*batch.shape[: kept_axes + 1], *rest)
    return reshape_last(batch, batch.shape.rank - kept_axes - 1, list(rest))


def flatten(batch: tf.Tensor) -> tf.Tensor:
    """Reshapes to `(n, size)`."""
    size = batch.shape[1:].num_elements() or tf.reduce_prod(tf.shape(batch)[1:])
    return tf.reshape(batch, [-1, size])


def gives_probabilities(decoder: keras.Model, latent_shape: tuple[int, ...]) -> bool:
    """Tells whether even wild latents leave every output in [0, 1], as a last sigmoid does."""
    latents = 100 * np.random.default_rng(0).standard_normal((16, *latent_shape), np.float32)
    with tf.init_scope():
        outputs = np.asarray(tf.cast(decoder(latents, training=False), tf.float32))
    return bool(outputs.min() >= 0 and 0 < outputs.max() <= 1)
