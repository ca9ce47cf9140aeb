"""The twins of Keras's layers and of this library's.

Each converter reads a layer's weights and settings at once, and returns a function of its input.
A layer's `activation` is left to the caller.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import keras
import numpy as np
from keras import layers

from keras_lattice.compression._exact import activations, functions, windows
from keras_lattice.compression._exact.functions import Function, NotReproducibleError, as_array
from keras_lattice.compression._exact.windows import with_channels_last
from keras_lattice.layers.gdn import GDN
from keras_lattice.networks import PixelShuffle
from keras_lattice_runtime._klt import arithmetic

Converter = Callable[[Any], Function]


def describe(layer: Any) -> str:
    """Names a layer for an error message."""
    return f"{type(layer).__name__} {layer.name!r}"


def _unchanged(layer: Any) -> Function:
    return lambda x: x


def _weight(layer: Any, name: str) -> np.ndarray | None:
    weight = getattr(layer, name, None)
    return None if weight is None else as_array(weight)


def _spatial(convert: Converter) -> Converter:
    """Extends a converter for channels last to layers with their channels first."""
    return lambda layer: with_channels_last(
        convert(layer), getattr(layer, "data_format", "channels_last")
    )


def _with_bias(layer: Any, linear: Function) -> Function:
    bias = as_array(layer.bias) if layer.use_bias else 0.0
    return lambda x: linear(x) + bias


def _dense(layer: layers.Dense) -> Function:
    kernel, unit = arithmetic.round_kernel(as_array(layer.kernel))
    return _with_bias(layer, lambda x: arithmetic.exact_matmul(x, kernel, unit))


def _convolution(create: Function, *kernels: str) -> Converter:
    def convert(layer: Any) -> Function:
        weights = [as_array(getattr(layer, name)) for name in kernels]
        extra = [layer.output_padding] if create is windows.transposed else []
        geometry = layer.strides, layer.dilation_rate, layer.padding, *extra
        return _with_bias(layer, create(*weights, *geometry))

    return _spatial(convert)


def _embedding(layer: layers.Embedding) -> Function:
    if layer.mask_zero:
        raise NotReproducibleError(f"{describe(layer)} (it makes a mask)")
    table = as_array(layer.embeddings)
    return lambda x: table[x.astype(np.intp)]


def _with_settings(function: Function, *names: str) -> Converter:
    """For a layer that calls `function` with its attributes of these names."""
    return lambda layer: functools.partial(function, **{key: getattr(layer, key) for key in names})


def _batch_normalization(layer: layers.BatchNormalization) -> Function:
    weights = [_weight(layer, name) for name in ("moving_mean", "moving_variance", "beta", "gamma")]
    normalize = _with_settings(activations.batch_normalization, "axis", "epsilon")(layer)
    return lambda x: normalize(x, *weights)


def _layer_normalization(layer: layers.LayerNormalization) -> Function:
    weights = [_weight(layer, name) for name in ("gamma", "beta")]
    settings = "axis", "epsilon", "rms_scaling"
    normalize = _with_settings(activations.layer_normalization, *settings)(layer)
    return lambda x: normalize(x, *weights)


def _gdn(layer: GDN) -> Function:
    (beta, gamma), inverse, is_squared = layer.get_parameters(), layer.inverse, layer.power == 2

    def normalize(x: np.ndarray) -> Any:
        sizes = np.square(x) if is_squared else np.abs(x)
        pool = beta + functions.product(
            lambda a, b: np.tensordot(a, b, 1), sizes, gamma, len(beta), tuple(range(1, x.ndim))
        )
        norm = np.sqrt(pool) if is_squared else pool
        return x * norm if inverse else x / norm

    return normalize


def _merge(combine: Function) -> Converter:
    def merge(parts: Sequence[np.ndarray]) -> Any:
        # Keras gives a part with fewer axes the missing ones after the batch's.
        rank = max(part.ndim for part in parts)
        return combine([np.expand_dims(x, tuple(range(1, 1 + rank - x.ndim))) for x in parts])

    return lambda layer: merge


def _folding(ufunc: Function) -> Converter:
    return _merge(functools.partial(functools.reduce, ufunc))


def _rescaling(layer: layers.Rescaling) -> Function:
    scale, offset = as_array(layer.scale), as_array(layer.offset)
    if scale.ndim and keras.config.image_data_format() == "channels_first":
        scale = scale.reshape(scale.shape + (1,) * (3 - scale.ndim))
    return lambda x: x * scale + offset


def _upsampling(layer: Any) -> Function:
    interpolation, sizes = getattr(layer, "interpolation", "nearest"), np.ravel(layer.size).tolist()
    if interpolation not in ("nearest", "bilinear"):
        raise NotReproducibleError(f"{describe(layer)} (with {interpolation} interpolation)")
    stretch: Function = np.repeat if interpolation == "nearest" else _interpolate

    def upsample(x: np.ndarray) -> np.ndarray:
        for axis, size in enumerate(sizes, 1):
            x = stretch(x, size, axis)
        return x

    return upsample


def _interpolate(x: np.ndarray, factor: int, axis: int) -> Any:
    last = x.shape[axis] - 1
    centres = np.clip((np.arange(factor * (last + 1)) + 0.5) / factor - 0.5, 0, last)
    below = centres.astype(np.intp)
    low, high = x.take(below, axis), x.take(np.minimum(below + 1, last), axis)
    return low + (high - low) * functions.along(axis, low, centres - below)


def _padding(layer: Any) -> Function:
    margins = [(0, 0), *np.reshape(layer.padding, (-1, 2)).tolist(), (0, 0)]
    return lambda x: np.pad(x, margins)


def _cropping(layer: Any) -> Function:
    inside = [slice(start, -end or None) for start, end in np.reshape(layer.cropping, (-1, 2))]
    return lambda x: x[:, *inside]


def _pooling(pool: Function) -> Converter:
    return _spatial(
        lambda layer: functools.partial(
            pool, size=layer.pool_size, strides=layer.strides, padding=layer.padding
        )
    )


def _global_pooling(reduce: Function) -> Converter:
    return _spatial(
        lambda layer: lambda x: reduce(x, tuple(range(1, x.ndim - 1)), keepdims=layer.keepdims)
    )


def _in_each_rank(converters: dict[str, Converter]) -> dict[type, Converter]:
    classes = {
        getattr(layers, pattern.format(rank), None): convert
        for pattern, convert in converters.items()
        for rank in (1, 2, 3)
    }
    return {kind: convert for kind, convert in classes.items() if kind}


WITH_WEIGHTS: dict[type, Converter] = {
    **_in_each_rank(
        {
            "Conv{}D": _convolution(windows.convolution, "kernel"),
            "Conv{}DTranspose": _convolution(windows.transposed, "kernel"),
            "DepthwiseConv{}D": _convolution(windows.depthwise, "kernel"),
            "SeparableConv{}D": _convolution(
                windows.separable, "depthwise_kernel", "pointwise_kernel"
            ),
        }
    ),
    GDN: _spatial(_gdn),
    layers.BatchNormalization: _batch_normalization,
    layers.Dense: _dense,
    layers.Embedding: _embedding,
    layers.LayerNormalization: _layer_normalization,
    layers.PReLU: lambda layer: functools.partial(
        activations.leaky_relu, negative_slope=as_array(layer.alpha)
    ),
}

WITHOUT_WEIGHTS: dict[type, Converter] = {
    **_in_each_rank(
        {
            "AveragePooling{}D": _pooling(windows.average_pool),
            "Cropping{}D": _spatial(_cropping),
            "GlobalAveragePooling{}D": _global_pooling(functions.mean),
            "GlobalMaxPooling{}D": _global_pooling(np.max),
            "MaxPooling{}D": _pooling(windows.max_pool),
            "SpatialDropout{}D": _unchanged,
            "UpSampling{}D": _spatial(_upsampling),
            "ZeroPadding{}D": _spatial(_padding),
        }
    ),
    PixelShuffle: lambda layer: functools.partial(windows.depth_to_space, size=2),
    layers.Activation: _unchanged,
    layers.Add: _folding(np.add),
    layers.Average: _merge(lambda parts: arithmetic.ordered_sum(parts) / len(parts)),
    layers.Concatenate: _with_settings(np.concatenate, "axis"),
    layers.Dropout: _unchanged,
    layers.ELU: _with_settings(activations.elu, "alpha"),
    layers.Flatten: _spatial(lambda layer: lambda x: x.reshape(len(x), -1)),
    layers.GaussianDropout: _unchanged,
    layers.GaussianNoise: _unchanged,
    layers.Identity: _unchanged,
    layers.LeakyReLU: _with_settings(activations.leaky_relu, "negative_slope"),
    layers.Maximum: _folding(np.maximum),
    layers.Minimum: _folding(np.minimum),
    layers.Multiply: _folding(np.multiply),
    layers.Permute: lambda layer: functools.partial(np.transpose, axes=(0, *layer.dims)),
    layers.ReLU: _with_settings(activations.relu, "negative_slope", "max_value", "threshold"),
    layers.RepeatVector: lambda layer: lambda x: x[:, None].repeat(layer.n, 1),
    layers.Rescaling: _rescaling,
    layers.Reshape: lambda layer: lambda x: x.reshape(len(x), *layer.target_shape),
    layers.Softmax: _with_settings(activations.softmax, "axis"),
    layers.Subtract: _folding(np.subtract),
}
