"""Fitting any encoder and decoder to the data and the bottleneck."""

import math
from typing import Any

import keras
import tensorflow as tf

from keras_lattice import checks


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
