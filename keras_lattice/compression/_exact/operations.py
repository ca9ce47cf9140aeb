"""The twins of `keras.ops`.

A model's graph holds each op as an object. Keras exports the classes of those objects under no
name, so they are found here by their names, which `.keras` files also store. A twin gets the
arguments of the op's call, and then those of its constructor by keyword.
"""

import inspect
import math
import string
from typing import Any

import keras
import numpy as np

from keras_lattice.compression._exact import activations, functions, windows
from keras_lattice.compression._exact.functions import Axes, Function, NotReproducibleError, as_axes
from keras_lattice.compression._scales import GeometricScale


def find(op: keras.Operation) -> tuple[Function, bool]:
    """Returns an op's twin, and whether it works on each value by itself."""
    if type(op) is GeometricScale:
        return lambda x: functions.as_array(op.call(x)), True
    name = type(op).__name__
    twin = _ELEMENTWISE.get(name) or _ALONG_AXES.get(name)
    if twin is None or not type(op).__module__.startswith("keras."):
        raise NotReproducibleError(f"op {name}")
    parameters = inspect.signature(type(op)).parameters.values()
    names = [p.name for p in parameters if p.kind == p.POSITIONAL_OR_KEYWORD and p.name != "name"]
    try:
        settings = {key: getattr(op, key) for key in names}
        inspect.signature(twin).bind_partial(**settings)
    except (AttributeError, TypeError):
        raise NotReproducibleError(f"op {name} (with this version's settings)") from None
    if any(keras.backend.is_keras_tensor(v) or keras.ops.is_tensor(v) for v in _leaves(settings)):
        raise NotReproducibleError(f"op {name} (with a tensor as a setting)")
    if name == "DepthToSpace" and settings["data_format"] == "channels_first":
        raise NotReproducibleError(f"op {name} (whose order of channels first varies by back end)")
    if name == "Pad" and settings["mode"] not in ("constant", "edge", "reflect", "symmetric"):
        raise NotReproducibleError(f"op Pad (with the mode {settings['mode']!r})")
    return lambda *args, **kwargs: twin(*args, **kwargs, **settings), name in _ELEMENTWISE


def _leaves(settings: dict[str, Any]) -> list[Any]:
    return [v.value if isinstance(v, keras.Variable) else v for v in keras.tree.flatten(settings)]


def _unary(function: Function) -> Function:
    return lambda x: function(x)


def _binary(function: Function) -> Function:
    return lambda x1, x2: function(x1, x2)


def _cast(x: Any, dtype: Any = None, sparse: Any = None, ragged: Any = None) -> Any:
    kind = "" if dtype is None else keras.backend.standardize_dtype(dtype)
    if kind == "bool":
        return np.not_equal(x, 0)
    x = np.asarray(x, np.float64 if kind else None)
    return np.trunc(x) if "int" in kind else x


def _full_like(x: np.ndarray, fill_value: Any, dtype: Any = None) -> Any:
    return _cast(np.full(x.shape, fill_value, x.dtype), dtype)


def _as_indices(key: Any) -> Any:
    return key.astype(np.intp) if isinstance(key, np.ndarray) and key.dtype != bool else key


def _slice(x: np.ndarray, start_indices: Any, shape: Any) -> np.ndarray:
    starts = [int(start) for start in start_indices]
    sizes = zip(starts, shape, strict=True)
    return x[*(slice(start, None if size == -1 else start + size) for start, size in sizes)]


def _pad(x: np.ndarray, constant_values: Any = None, *, pad_width: Any, mode: Any) -> Any:
    fill = {} if constant_values is None else {"constant_values": constant_values}
    return np.pad(x, pad_width, mode, **fill)


def _extreme(reduce: Function) -> Function:
    return lambda x, axis, keepdims, initial: reduce(
        x, as_axes(axis, x), keepdims=keepdims, initial=initial
    )


def _moments(x: np.ndarray, axes: Axes, keepdims: bool, synchronized: bool) -> tuple[Any, Any]:
    return functions.mean(x, axes, keepdims), functions.variance(x, axes, keepdims)


def _einsum(*operands: np.ndarray, subscripts: str) -> Any:
    inputs, arrow, output = subscripts.replace(" ", "").partition("->")
    if len(operands) != 2 or not arrow or ("..." in inputs and "..." not in output):
        raise NotReproducibleError(f"op Einsum {subscripts!r} (it needs two operands and '->')")
    sizes: dict[str, int] = {}
    for letters, operand in zip(inputs.split(","), operands, strict=True):
        letters = letters.replace("...", "." * (operand.ndim - len(letters) + 3))
        for letter, size in zip(letters, operand.shape, strict=True):
            sizes[letter] = max(size, sizes.get(letter, 1))
    terms = math.prod(n for c, n in sizes.items() if c in string.ascii_letters and c not in output)
    left, right = operands
    return functions.product(
        lambda a, b: np.einsum(subscripts, a, b, optimize=True), left, right, terms
    )


def _convolution(create: Function) -> Function:
    def convolve(
        x: np.ndarray,
        *kernels: np.ndarray,
        strides: Any,
        padding: str,
        data_format: str | None,
        dilation_rate: Any,
        output_padding: Any = None,
    ) -> Any:
        extra = [output_padding] if create is windows.transposed else []
        function = create(*kernels, strides, dilation_rate, padding, *extra)
        return windows.with_channels_last(function, data_format)(x)

    return convolve


def _pooling(pool: Function) -> Function:
    return lambda x, pool_size, strides, padding, data_format: windows.with_channels_last(
        lambda x: pool(x, pool_size, strides, padding), data_format
    )(x)


def _by_class_name(twins: dict[str, Function]) -> dict[str, Function]:
    return {name.title().replace("_", ""): twin for name, twin in twins.items()}


# NumPy's own function serves wherever its result is exact, or is one operation of IEEE 754.
_UNARY = "abs absolute ceil copy floor isfinite isnan logical_not negative sign sqrt square trunc"
_BINARY = (
    "add divide equal floor_divide greater greater_equal less less_equal logical_and logical_or "
    "logical_xor maximum minimum mod multiply not_equal subtract true_divide"
)

_ELEMENTWISE: dict[str, Function] = {
    **_by_class_name(activations.ELEMENTWISE),
    **_by_class_name({name: _unary(getattr(np, name)) for name in _UNARY.split()}),
    **_by_class_name({name: _binary(getattr(np, name)) for name in _BINARY.split()}),
    "Cast": _cast,
    "Clip": lambda x, x_min, x_max: np.clip(x, x_min, x_max),
    "ConvertToTensor": _cast,
    "Erf": functions.erf,
    "Exp": functions.exp,
    "Exp2": lambda x: functions.exp(x * functions.LOG_2),
    "Expm1": lambda x: functions.exp(x) - 1,
    "FullLike": _full_like,
    "Log": functions.log,
    "Log1p": lambda x: functions.log(1 + x),
    "Log2": lambda x: functions.log(x) / functions.LOG_2,
    "Log10": lambda x: functions.log(x) / functions.log(10.0),
    "OnesLike": lambda x, dtype=None: _full_like(x, 1, dtype),
    "Power": functions.power,
    "ReLU": activations.relu,
    "Reciprocal": lambda x: 1 / x,
    "Round": lambda x, decimals: np.round(x, decimals),
    "Rsqrt": lambda x: 1 / np.sqrt(x),
    "StopGradient": lambda x: x,
    "Where": lambda condition, x1, x2: np.asarray(np.where(condition, x1, x2), np.float64),
    "ZerosLike": lambda x, dtype=None: _full_like(x, 0, dtype),
}

_ALONG_AXES: dict[str, Function] = {
    **_by_class_name(activations.ALONG_AN_AXIS),
    "Amax": lambda x, axis, keepdims: x.max(as_axes(axis, x), keepdims=keepdims),
    "Amin": lambda x, axis, keepdims: x.min(as_axes(axis, x), keepdims=keepdims),
    "AveragePool": _pooling(windows.average_pool),
    "BatchNorm": activations.batch_normalization,
    "BroadcastTo": lambda x, shape: np.broadcast_to(x, shape),
    "Concatenate": lambda xs, axis: np.concatenate(xs, axis),
    "Conv": _convolution(windows.convolution),
    "ConvTranspose": _convolution(windows.transposed),
    "Cumsum": lambda x, axis, dtype: np.cumsum(_cast(x, dtype), axis, np.float64),
    "DepthToSpace": lambda x, block_size, data_format: windows.depth_to_space(x, block_size),
    "DepthwiseConv": _convolution(windows.depthwise),
    "Einsum": _einsum,
    "ExpandDims": lambda x, axis: np.expand_dims(x, axis),
    "Flip": lambda x, axis: np.flip(x, axis),
    "GetItem": lambda x, key: x[keras.tree.map_structure(_as_indices, key)],
    "LayerNorm": activations.layer_normalization,
    "Matmul": lambda x1, x2: functions.product(np.matmul, x1, x2, np.shape(x1)[-1]),
    "Max": _extreme(np.maximum.reduce),
    "MaxPool": _pooling(windows.max_pool),
    "Mean": functions.mean,
    "Min": _extreme(np.minimum.reduce),
    "Moments": _moments,
    "Moveaxis": lambda x, source, destination: np.moveaxis(x, source, destination),
    "Pad": _pad,
    "RMSNorm": activations.rms_normalization,
    "Repeat": lambda x, repeats, axis: np.repeat(x, repeats, axis),
    "Reshape": lambda x, newshape: np.reshape(x, newshape),
    "Roll": lambda x, shift, axis: np.roll(x, shift, axis),
    "SeparableConv": _convolution(windows.separable),
    "Slice": _slice,
    "Split": lambda x, indices_or_sections, axis: np.split(x, indices_or_sections, axis),
    "Squeeze": lambda x, axis: np.squeeze(x, None if axis is None else as_axes(axis, x)),
    "Stack": lambda x, axis: np.stack(x, axis),
    "Std": lambda x, axis, keepdims: np.sqrt(functions.variance(x, axis, keepdims)),
    "Sum": functions.total,
    "Swapaxes": lambda x, axis1, axis2: np.swapaxes(x, axis1, axis2),
    "Take": lambda x, indices, axis: np.take(x, np.asarray(indices).astype(np.intp), axis),
    "Tile": lambda x, repeats: np.tile(x, repeats),
    "Transpose": lambda x, axes: np.transpose(x, axes),
    "Tril": lambda x, k: np.tril(x, k),
    "Triu": lambda x, k: np.triu(x, k),
    "Unstack": lambda x, num, axis: list(np.moveaxis(x, axis, 0)),
    "Var": functions.variance,
}
