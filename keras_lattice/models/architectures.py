"""The built-in encoders and decoders."""

import math
from typing import Any

import keras
from keras import layers

from keras_lattice import checks
from keras_lattice.networks import GatedDense, PixelShuffle, ResidualBlock

# The default width and depth of each architecture.
ARCHITECTURES = {"linear": (0, 0), "gated": (300, 1), "convolutional": (64, 1)}


def create(
    architecture: str,
    width: int,
    depth: int,
    data_shape: tuple[int, ...],
    sizes: tuple[int, int, int],
    dtype: keras.DTypePolicy,
    classes: int | None = None,
    condition_dim: int | None = None,
) -> tuple[keras.Model, keras.Model]:
    """Returns an encoder and a decoder.

    Args:
        architecture: A key of `ARCHITECTURES`.
        width: Units of a gated layer, or channels at a quarter of the image's size.
        depth: Gated layers, or residual blocks, in each network.
        data_shape: The shape of one example.
        sizes: The encoder's outputs, the decoder's inputs, and its outputs for each value.
        dtype: The policy of the layers.
        classes: The length of the one-hot vector that the encoder gets for each value, if any.
        condition_dim: The size of the condition, if any. It enters at the first dense layer.
    """
    features, latents, parameters = sizes
    # A layer with no `get_config` of its own can be cloned only if its arguments are plain values.
    dtype = keras.dtype_policies.serialize(dtype)
    if architecture == "convolutional":
        shape = _image_shape(data_shape)
        down = _downsampling(width, depth, dtype)
        up = _upsampling(width, depth, shape, parameters, dtype)
    else:
        shape = (math.prod(data_shape),)
        down, up = ([GatedDense(width, dtype=dtype) for _ in range(depth)] for _ in range(2))
        up.append(layers.Dense(parameters * shape[0], dtype=dtype))
    down.append(layers.Dense(features, dtype=dtype))
    channels, extra = shape[-1] * (classes or 1), condition_dim or 0
    if extra and architecture == "convolutional":
        encoder = _conditioned_late((*shape[:-1], channels), down, extra, dtype)
    else:
        inputs = keras.Input((*shape[:-1], channels + extra))
        encoder = keras.Sequential([inputs, *down], name="encoder")
    return encoder, keras.Sequential([keras.Input((latents + extra,)), *up], name="decoder")


def _conditioned_late(
    shape: tuple[int, ...], stack: list[layers.Layer], condition_dim: int, dtype: keras.DTypePolicy
) -> keras.Model:
    """Chains the layers of an encoder, and joins the condition to the flattened image."""
    inputs = [keras.Input(shape), keras.Input((condition_dim,))]
    x = inputs[0]
    for layer in stack:
        x = layer(x)
        if isinstance(layer, layers.Flatten):
            x = layers.Concatenate(dtype=dtype)([x, inputs[1]])
    return keras.Model(inputs, x, name="encoder")


def _image_shape(data_shape: tuple[int, ...]) -> tuple[int, ...]:
    side = math.isqrt(data_shape[0])
    shape = (side, side) if data_shape == (side * side,) else data_shape
    if len(shape) not in (2, 3) or shape[0] % 4 or shape[1] % 4:
        raise ValueError(
            "The convolutional architecture needs images whose sides are multiples of 4. "
            f"Received: examples of shape {data_shape}"
        )
    return (*shape, 1)[:3]


def _convolution(
    filters: int,
    size: int,
    dtype: keras.DTypePolicy,
    strides: int = 1,
    activation: str | None = None,
) -> layers.Layer:
    return layers.Conv2D(
        filters, size, strides, "same", "channels_last", activation=activation, dtype=dtype
    )


def _downsampling(width: int, depth: int, dtype: keras.DTypePolicy) -> list[layers.Layer]:
    return [
        _convolution(max(width // 2, 1), 4, dtype, strides=2, activation="relu"),
        _convolution(width, 4, dtype, strides=2),
        *(ResidualBlock(dtype=dtype) for _ in range(depth)),
        layers.ReLU(dtype=dtype),
        _convolution(width, 3, dtype, strides=2, activation="relu"),
        layers.Flatten("channels_last", dtype=dtype),
        GatedDense(6 * width, dtype=dtype),
    ]


def _upsampling(
    width: int, depth: int, shape: tuple[int, ...], parameters: int, dtype: keras.DTypePolicy
) -> list[layers.Layer]:
    half = max(width // 2, 1)
    start = (shape[0] // 4, shape[1] // 4, half)
    return [
        GatedDense(6 * width, dtype=dtype),
        layers.Dense(math.prod(start), activation="relu", dtype=dtype),
        layers.Reshape(start, dtype=dtype),
        _convolution(width, 3, dtype),
        *(ResidualBlock(dtype=dtype) for _ in range(depth)),
        layers.ReLU(dtype=dtype),
        _convolution(4 * half, 3, dtype, activation="relu"),
        PixelShuffle(dtype=dtype),
        _convolution(4 * parameters * shape[2], 3, dtype),
        PixelShuffle(dtype=dtype),
    ]


def resolve(
    architecture: str | None, width: int | None, depth: int | None, encoder: Any, decoder: Any
) -> tuple[str | None, Any, Any]:
    """Checks the choice of networks, and fills in the architecture, width and depth."""
    if encoder is not None or decoder is not None:
        for name, network in (("encoder", encoder), ("decoder", decoder)):
            if not isinstance(network, layers.Layer):
                raise checks.invalid(name, "a Keras model: give both networks or neither", network)
        for name, value in (("architecture", architecture), ("width", width), ("depth", depth)):
            if value is not None:
                raise checks.invalid(name, "left out when `encoder` and `decoder` are given", value)
        return None, None, None
    architecture = checks.one_of(
        "architecture", "gated" if architecture is None else architecture, ARCHITECTURES
    )
    default_width, default_depth = ARCHITECTURES[architecture]
    if architecture == "linear":
        for name, value in (("width", width), ("depth", depth)):
            if value:
                raise checks.invalid(name, "left out for the linear architecture", value)
        return architecture, default_width, default_depth
    return (
        architecture,
        default_width if width is None else checks.integer("width", width),
        default_depth if depth is None else checks.integer("depth", depth),
    )
