"""Keras networks run in reproducible arithmetic."""

import functools
from collections.abc import Callable
from typing import Any

import keras
import numpy as np
from keras import layers

from keras_lattice import checks, streams
from keras_lattice.networks import GatedDense, PixelShuffle, ResidualBlock
from keras_lattice_runtime._klt import arithmetic
from keras_lattice_runtime._klt.arithmetic import as_array

Function = Callable[..., np.ndarray]
_VALUES_PER_BATCH = 2**14


class NotReproducibleError(Exception):
    """A layer, or a setting of one, that has no reproducible twin. The message names it."""


def exact_network(layer: Any) -> Function:
    """Returns a NumPy function of float64 batches that computes `layer` at inference.

    It differs from the layer by rounding, about one part in a million at each product.
    """
    # A subclass may compute anything, so types must match exactly.
    convert = _CONVERTERS.get(type(layer))
    if convert is None and type(layer).__name__ == "Functional":
        convert = _graph
    unusual = getattr(layer, "data_format", "channels_last") != "channels_last" or getattr(
        layer, "quantization_mode", None
    )
    if convert is None or unusual:
        raise NotReproducibleError(_describe(layer))
    return convert(layer)


def reproducible(network: keras.Model) -> Callable[[Any], np.ndarray]:
    """Returns a snapshot of `network` whose float32 outputs are the same on every machine.

    They depend on neither processor, threads nor batch size, and agree with the network's own to
    about four digits. Compute `loc` and `scale` with it, for `compress` and for `decompress`.

    Raises:
        ValueError: If a layer has no reproducible twin. docs/compression.md lists those that do.
    """
    try:
        run = exact_network(network)
    except NotReproducibleError as error:
        raise checks.invalid("network", "made of reproducible layers", str(error)) from None

    def in_batches(inputs: Any) -> np.ndarray:
        inputs = checks.real_array("inputs", streams.gather(inputs))
        step = max(_VALUES_PER_BATCH // max(inputs[:1].size, 1), 1)
        parts = (
            as_array(inputs[i : i + step])
            for i in range(0, checks.integer("len(inputs)", len(inputs)), step)
        )
        return np.concatenate([run(part).astype(np.float32) for part in parts])

    return in_batches


def _describe(layer: Any) -> str:
    return f"{type(layer).__name__} {layer.name!r}"


def _require(supported: Any, layer: Any) -> None:
    if not supported:
        raise NotReproducibleError(f"{_describe(layer)} with these settings")


def _sequence(layer: keras.Sequential) -> Function:
    steps = [exact_network(step) for step in layer.layers]
    return lambda x: functools.reduce(lambda value, step: step(value), steps, x)


def _graph(model: keras.Model) -> Function:
    _require(len(model.inputs) == len(model.outputs) == 1, model)
    inputs = keras.Input(batch_shape=model.inputs[0].shape)
    steps: dict[int, tuple[Function, list[int]]] = {}

    def record(layer: Any, *args: Any, **kwargs: Any) -> keras.KerasTensor:
        function = exact_network(layer)
        # A stand-in gives the output, so that the user's layer gains no node.
        shape = layer.compute_output_spec(*args, **kwargs).shape[1:]
        output = layers.Lambda(lambda x: x, shape)(inputs)
        steps[id(output)] = function, [id(tensor) for tensor in keras.tree.flatten(args)]
        return output

    # Cloning is the public way to visit a model's calls in order.
    input_tensors = keras.tree.map_structure(lambda _: inputs, model.input)
    clone = keras.models.clone_model(model, input_tensors, lambda layer: layer, record)
    source, result = id(inputs), id(clone.outputs[0])

    def run(x: np.ndarray) -> np.ndarray:
        values = {source: x}
        for name, (function, arguments) in steps.items():
            values[name] = function(*(values[i] for i in arguments))
        return values[result]

    return run


def _relu(x: np.ndarray) -> np.ndarray:
    return np.asarray(np.maximum(x, 0))


_ACTIVATIONS: dict[Any, Function] = {
    keras.activations.linear: lambda x: x,
    keras.activations.relu: _relu,
    keras.activations.leaky_relu: lambda x: np.where(x < 0, 0.2 * x, x),
    keras.activations.elu: lambda x: np.where(x < 0, arithmetic.exp(x) - 1, x),
    keras.activations.exponential: arithmetic.exp,
    keras.activations.softplus: arithmetic.softplus,
    keras.activations.sigmoid: arithmetic.sigmoid,
    keras.activations.silu: lambda x: x * arithmetic.sigmoid(x),
    keras.activations.tanh: lambda x: 2 * arithmetic.sigmoid(2 * x) - 1,
}


def _activation(layer: Any) -> Function:
    _require(layer.activation in _ACTIVATIONS, layer)
    return _ACTIVATIONS[layer.activation]


def _rectifier(layer: Any) -> Function:
    _require(
        getattr(layer, "max_value", None) is None and not getattr(layer, "threshold", 0), layer
    )
    return lambda x: np.where(x < 0, layer.negative_slope * x, x)


def _with_bias(layer: Any, linear: Function) -> Function:
    bias, activation = as_array(layer.bias if layer.use_bias else 0), _activation(layer)
    return lambda x: activation(linear(x) + bias)


def _dense(layer: layers.Dense) -> Function:
    kernel, unit = arithmetic.round_kernel(layer.kernel)
    return _with_bias(layer, lambda x: arithmetic.exact_matmul(x, kernel, unit))


def _gated(layer: GatedDense) -> Function:
    dense = exact_network(layer.dense)

    def run(x: np.ndarray) -> np.ndarray:
        gates, values = np.split(dense(x), 2, -1)
        return np.asarray(arithmetic.tabulated_sigmoid(gates) * _relu(values))

    return run


def _convolution(layer: Any) -> Function:
    transposed = isinstance(layer, layers.Conv2DTranspose)
    plain = set(layer.dilation_rate) == {1} and getattr(layer, "groups", 1) == 1
    _require(plain and getattr(layer, "output_padding", None) is None, layer)
    weights = as_array(layer.kernel)
    kernel, kernel_unit = arithmetic.round_kernel(weights.swapaxes(2, 3) if transposed else weights)

    def linear(x: np.ndarray) -> np.ndarray:
        integers, unit = arithmetic.round_inputs(x)
        shape = (len(x), *layer.compute_output_shape((None, *x.shape[1:]))[1:])
        apply = _scatter if transposed else _gather
        return np.asarray(apply(integers, kernel, shape, layer) * (unit * kernel_unit))

    return _with_bias(layer, linear)


def _taps(layer: Any, coarse: tuple[int, ...], fine: tuple[int, ...]) -> tuple[Any, Any]:
    """Returns the padding of the finer grid, and the part of it under each kernel position."""
    padding, windows = [], []
    for size, stride, few, many in zip(layer.kernel_size, layer.strides, coarse, fine, strict=True):
        total = max((few - 1) * stride + size - many, 0)
        padding.append((total // 2, total - total // 2))
        windows.append([slice(i, i + (few - 1) * stride + 1, stride) for i in range(size)])
    taps = {
        (i, j): np.s_[:, rows, columns]
        for i, rows in enumerate(windows[0])
        for j, columns in enumerate(windows[1])
    }
    return [(0, 0), *padding, (0, 0)], taps


def _gather(x: np.ndarray, kernel: np.ndarray, shape: tuple[int, ...], layer: Any) -> np.ndarray:
    padding, taps = _taps(layer, shape[1:3], x.shape[1:3])
    padded = np.pad(x, padding)
    patches = np.stack([padded[window] for window in taps.values()], -2)
    return np.tensordot(patches, kernel.reshape(-1, *kernel.shape[2:]), 2)


def _scatter(x: np.ndarray, kernel: np.ndarray, shape: tuple[int, ...], layer: Any) -> np.ndarray:
    padding, taps = _taps(layer, x.shape[1:3], shape[1:3])
    padded = np.pad(np.zeros(shape), padding)
    for position, window in taps.items():
        padded[window] += np.tensordot(x, kernel[position], 1)
    (top, _), (left, _) = padding[1:3]
    return padded[:, top : top + shape[1], left : left + shape[2]]


def _residual(layer: ResidualBlock) -> Function:
    first, second = _convolution(layer.first), _convolution(layer.second)
    return lambda x: x + second(first(_relu(x)))


def _pixel_shuffle(x: np.ndarray) -> np.ndarray:
    n, height, width, channels = x.shape
    rows = x.reshape(n, height, width, 2, channels // 2).swapaxes(2, 3)
    return rows.reshape(n, 2 * height, 2 * width, channels // 4)


def _upsampling(layer: layers.UpSampling2D) -> Function:
    _require(layer.interpolation == "nearest", layer)
    return lambda x: x.repeat(layer.size[0], 1).repeat(layer.size[1], 2)


def _batch_normalization(layer: layers.BatchNormalization) -> Function:
    _require(layer.axis == -1, layer)
    gain = as_array(layer.gamma if layer.scale else 1) / np.sqrt(
        as_array(layer.moving_variance) + layer.epsilon
    )
    mean, shift = as_array(layer.moving_mean), as_array(layer.beta if layer.center else 0)
    return lambda x: (x - mean) * gain + shift


def _add(layer: layers.Add) -> Function:
    _require(len({len(tensor.shape) for tensor in layer.input}) == 1, layer)
    return lambda *terms: arithmetic.ordered_sum(terms)


_CONVERTERS: dict[type, Callable[[Any], Function]] = {
    keras.Sequential: _sequence,
    layers.Activation: _activation,
    layers.Add: _add,
    layers.BatchNormalization: _batch_normalization,
    layers.Concatenate: lambda layer: lambda *parts: np.concatenate(parts, layer.axis),
    layers.Conv2D: _convolution,
    layers.Conv2DTranspose: _convolution,
    layers.Dense: _dense,
    layers.Dropout: lambda layer: lambda x: x,
    layers.Flatten: lambda layer: lambda x: x.reshape(len(x), -1),
    layers.LeakyReLU: _rectifier,
    layers.ReLU: _rectifier,
    layers.Reshape: lambda layer: lambda x: x.reshape(len(x), *layer.target_shape),
    layers.UpSampling2D: _upsampling,
    GatedDense: _gated,
    PixelShuffle: lambda layer: _pixel_shuffle,
    ResidualBlock: _residual,
}
