"""Fitting any encoder and decoder to the data and the bottleneck."""

import math
from typing import Any

import keras
import numpy as np

from keras_lattice import _backend, checks
from keras_lattice._backend import Tensor, ops
from keras_lattice.lattices.base import reshape_last
from keras_lattice.models import _conditions


def apply(network: keras.Model, inputs: Tensor, training: bool, condition: Any = None) -> Tensor:
    """Calls `network`, on one row of zeros if there is none: oneDNN mishandles empty batches."""
    joined = _conditions.joined(network, inputs, condition)
    if inputs.shape[0]:
        return network(joined, training=training)
    count = ops.shape(inputs)[0]
    missing = 1 if inputs.shape[0] == 0 else ops.maximum(1 - count, 0)
    padded = keras.tree.map_structure(
        lambda x: ops.pad(x, [[0, missing], *[[0, 0]] * (len(x.shape) - 1)]), joined
    )
    return network(padded, training=training)[:count]


def same_example_shape(first: tuple[Any, ...], second: tuple[Any, ...]) -> bool:
    """Tells whether two shapes differ only by flattening or by axes of length 1."""
    if not first or None in first or None in second or math.prod(first) != math.prod(second):
        return False
    squeezed = [tuple(size for size in shape if size != 1) for shape in (first, second)]
    return squeezed[0] == squeezed[1] or min(map(len, squeezed)) == 1


def input_shape(
    encoder: keras.Model,
    data_shape: tuple[int, ...],
    classes: int | None = None,
    condition_dim: int | None = None,
) -> tuple[int, ...]:
    """Returns the shape in which `encoder` takes examples of `data_shape`, less any condition.

    With `classes` it may be so many times as large, for an encoder that takes one-hot vectors.
    """
    inputs = getattr(encoder, "inputs", None)
    if not inputs:
        return data_shape
    declared, appended = tuple(inputs[0].shape[1:]), _conditions.appended(encoder, condition_dim)
    if appended and declared[-1]:
        declared = (*declared[:-1], declared[-1] - appended)
    if None in declared:
        *positions, last = (*data_shape, 1)[: len(declared)]
        return *positions, last * classes if classes and declared[-1] == last * classes else last
    is_one_hot = classes and math.prod(declared) == classes * math.prod(data_shape)
    if is_one_hot or same_example_shape(data_shape, declared):
        return declared
    if appended:
        expected = f"[{data_shape}, ({appended},)], or one input with {appended} more channels"
        raise checks.invalid("encoder.input_shape", expected, tuple(inputs[0].shape[1:]))
    raise checks.invalid("x.shape[1:]", f"the encoder's input shape, {declared}", data_shape)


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
        tensors = [
            t for side in ("inputs", "outputs") for t in (getattr(network, side, None) or ())[:1]
        ]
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


def example_shape(batch: Tensor) -> Any:
    """Returns the shape of one example. A size that is not yet known is a tensor."""
    return tuple(ops.shape(batch)[1:])


def reshape_examples(batch: Any, kept_axes: int, rest: tuple[int, ...]) -> Any:
    """Reshapes what follows the first `kept_axes` axes of each example, in an array or a tensor."""
    if isinstance(batch, np.ndarray):
        return batch.reshape(*batch.shape[: kept_axes + 1], *rest)
    return reshape_last(batch, len(batch.shape) - kept_axes - 1, list(rest))


def flatten(batch: Tensor) -> Tensor:
    """Reshapes to `(n, size)`."""
    return ops.reshape(batch, [-1, math.prod(example_shape(batch))])


def by_parameter(outputs: Tensor, count: int) -> Tensor:
    """Cuts the last axis of a decoder's outputs into `count` parts, as `(n, count, size)`."""
    if count > 1:
        parts = reshape_last(outputs, 1, [count, outputs.shape[-1] // count])
        last = len(parts.shape) - 1
        outputs = ops.transpose(parts, [0, last - 1, *range(1, last - 1), last])
    return ops.reshape(outputs, [-1, count, math.prod(example_shape(outputs)) // count])


def gives_probabilities(
    decoder: keras.Model, latent_shape: tuple[int, ...], condition_dim: int | None = None
) -> bool:
    """Tells whether even wild latents leave every output in [0, 1], as a last sigmoid does."""
    draw = np.random.default_rng(0).standard_normal
    latents = 100 * draw((16, *latent_shape), np.float32)
    condition = 100 * draw((16, condition_dim), np.float32) if condition_dim else None
    with _backend.eagerly():
        outputs = decoder(_conditions.joined(decoder, latents, condition), training=False)
        outputs = _backend.to_numpy(ops.cast(outputs, "float32"))
    return bool(outputs.min() >= 0 and 0 < outputs.max() <= 1)
