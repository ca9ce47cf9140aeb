"""Twins of Keras's activations and normalisations, with the arguments of Keras's functions."""

import math
from typing import Any

import keras
import numpy as np

from keras_lattice.compression._exact import functions
from keras_lattice.compression._exact.functions import Axes, Function, along, as_axes, tanh
from keras_lattice_runtime._klt.arithmetic import exp, sigmoid, softplus

# The constants in the definitions of SELU, and of GELU's approximation by tanh.
_SELU_SCALE, _SELU_ALPHA = 1.0507009873554805, 1.6732632423543772
_GELU_CUBIC = 0.044715


def relu(x: Any, negative_slope: float = 0, max_value: Any = None, threshold: float = 0) -> Any:
    """`keras.activations.relu`."""
    if max_value is None and not threshold:
        return leaky_relu(x, negative_slope)
    above = np.where(x <= threshold, 0.0, x)
    above = above if max_value is None else np.clip(above, 0, max_value)
    return above + negative_slope * np.minimum(x - threshold, 0)


def leaky_relu(x: Any, negative_slope: Any = 0.2) -> Any:
    """`keras.activations.leaky_relu`."""
    return np.where(x < 0, negative_slope * x, x)


def elu(x: Any, alpha: float = 1.0) -> Any:
    """`keras.activations.elu`."""
    return np.where(x < 0, alpha * (exp(x) - 1), x)


def softmax(x: np.ndarray, axis: Axes = -1) -> Any:
    """`keras.activations.softmax`."""
    weights = exp(x - x.max(as_axes(axis, x), keepdims=True))
    return weights / functions.total(weights, axis, True)


def _log_softmax(x: np.ndarray, axis: Axes = -1) -> Any:
    x = x - x.max(as_axes(axis, x), keepdims=True)
    return x - functions.log(functions.total(exp(x), axis, True))


def _gelu(x: Any, approximate: bool = False) -> Any:
    if approximate:
        return x / 2 * (1 + tanh(math.sqrt(2 / math.pi) * (x + _GELU_CUBIC * x * x * x)))
    return x / 2 * (1 + functions.erf(x * math.sqrt(0.5)))


def _glu(x: np.ndarray, axis: int = -1) -> Any:
    values, gates = np.split(x, 2, axis)
    return values * sigmoid(gates)


def _hard_sigmoid(x: Any) -> Any:
    return np.clip(x + 3, 0, 6) / 6


ELEMENTWISE: dict[str, Function] = {
    "celu": lambda x, alpha=1.0: alpha * elu(x / alpha),
    "elu": elu,
    "exponential": exp,
    "gelu": _gelu,
    "hard_shrink": lambda x, threshold=0.5: np.where(np.abs(x) <= threshold, 0.0, x),
    "hard_sigmoid": _hard_sigmoid,
    "hard_silu": lambda x: x * _hard_sigmoid(x),
    "hard_tanh": lambda x: np.clip(x, -1, 1),
    "leaky_relu": leaky_relu,
    "linear": lambda x: x,
    "log_sigmoid": lambda x: -softplus(-x),
    "mish": lambda x: x * tanh(softplus(x)),
    "relu": lambda x: np.maximum(x, 0),
    "relu6": lambda x: np.clip(x, 0, 6),
    "selu": lambda x: _SELU_SCALE * elu(x, _SELU_ALPHA),
    "sigmoid": sigmoid,
    "silu": lambda x: x * sigmoid(x),
    "soft_shrink": lambda x, threshold=0.5: x - np.clip(x, -threshold, threshold),
    "softplus": softplus,
    "softsign": lambda x: x / (1 + np.abs(x)),
    "sparse_plus": lambda x: np.where(x < 1, np.square(np.maximum(x + 1, 0)) / 4, x),
    "sparse_sigmoid": lambda x: np.clip((x + 1) / 2, 0, 1),
    "squareplus": lambda x, b=4: (x + np.sqrt(x * x + b)) / 2,
    "tanh": tanh,
    "tanh_shrink": lambda x: x - tanh(x),
    "threshold": lambda x, threshold, default_value: np.where(x <= threshold, default_value, x),
}
"""The activations of single values, by their names in `keras.activations`."""

ALONG_AN_AXIS: dict[str, Function] = {"glu": _glu, "log_softmax": _log_softmax, "softmax": softmax}


def batch_normalization(
    x: np.ndarray,
    mean: Any,
    variance: Any,
    offset: Any = None,
    scale: Any = None,
    *,
    axis: int,
    epsilon: float,
) -> Any:
    """`keras.ops.batch_normalization`."""
    gain = (1.0 if scale is None else scale) / np.sqrt(variance + epsilon)
    shift = 0.0 if offset is None else offset
    return (x - along(axis, x, mean)) * along(axis, x, gain) + along(axis, x, shift)


def layer_normalization(
    x: np.ndarray,
    gamma: Any = None,
    beta: Any = None,
    *,
    axis: Axes,
    epsilon: float | None,
    rms_scaling: bool = False,
) -> Any:
    """`keras.ops.layer_normalization`."""
    epsilon = keras.config.epsilon() if epsilon is None else epsilon
    centred = x - functions.mean(x, axis, True)
    deviation = np.sqrt(functions.mean(np.square(centred), axis, True) + epsilon)
    result = (x if rms_scaling else centred) / deviation
    result = result if gamma is None else result * along(axis, x, gamma)
    return result if beta is None or rms_scaling else result + along(axis, x, beta)


def rms_normalization(
    x: np.ndarray, scale: Any = None, *, axis: Axes, epsilon: float | None
) -> Any:
    """`keras.ops.rms_normalization`."""
    epsilon = keras.config.epsilon() if epsilon is None else epsilon
    result = x / np.sqrt(functions.mean(np.square(x), axis, True) + epsilon)
    return result if scale is None else result * scale
