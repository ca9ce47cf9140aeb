"""What all of this library's layers share."""

from collections.abc import Iterator
from typing import Any

import keras
import numpy as np

from keras_lattice import _backend
from keras_lattice._backend import exporting

Shape = tuple[int | None, ...]

serializable = keras.saving.register_keras_serializable("keras_lattice")


class BaseLayer(_backend.LayerMixin, keras.layers.Layer):
    """A layer whose sublayers start frozen if it is, and load as frozen or quantised as saved.

    A subclass that sets `_keeps_precision` computes in float32 under a half-precision policy and
    under PyTorch's autocast, whose rounding would merge codes.
    """

    _keeps_precision = False

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        exporting.install()
        if self._keeps_precision and self.compute_dtype != "float64":
            self.dtype_policy = "float32"

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        _backend.check_framework(*args, *kwargs.values())
        return super().__call__(*args, **kwargs)

    @keras.layers.Layer.dtype_policy.setter
    def dtype_policy(self, value: Any) -> None:
        is_half = keras.dtype_policies.get(value).compute_dtype in ("float16", "bfloat16")
        policy = "float32" if is_half and self._keeps_precision else value
        keras.layers.Layer.dtype_policy.fset(self, policy)

    def add_weight(self, *args: Any, **kwargs: Any) -> keras.Variable:
        """Adds a weight, which keeps its precision in a half-precision model if the layer does."""
        return super().add_weight(*args, **{"autocast": not self._keeps_precision, **kwargs})

    def add_filled(self, name: str, values: Any, **kwargs: Any) -> keras.Variable:
        """Adds a weight that starts at `values`."""
        return self.add_weight(
            name=name,
            shape=np.shape(values),
            initializer=lambda shape, dtype: _backend.constant(values, dtype),
            **kwargs,
        )

    def __setattr__(self, name: str, value: Any) -> None:
        if isinstance(value, keras.layers.Layer) and not self.trainable:
            value.trainable = False
        super().__setattr__(name, value)

    def get_build_config(self) -> dict[str, Any] | None:
        config = super().get_build_config()
        states = {path: state for path, layer in _sublayers(self) if (state := _state(layer))}
        return {**config, "sublayers": states} if config and states else config

    def build_from_config(self, config: dict[str, Any]) -> None:
        super().build_from_config({k: v for k, v in config.items() if k != "sublayers"})
        if "sublayers" not in config:
            return
        for path, layer in _sublayers(self):
            state = config["sublayers"].get(path, {})
            layer.trainable = not state.get("frozen")
            if "quantized" in state and not layer.quantization_mode:
                options = keras.saving.deserialize_keras_object(state["quantization_config"])
                layer.quantize(state["quantized"], config=options)


def _sublayers(layer: keras.layers.Layer, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yields parents before their children, each with a path that does not depend on names."""
    is_graph = isinstance(layer, keras.Sequential | keras.Function)
    children = enumerate(layer.layers) if is_graph else _backend.attributes(layer).items()
    for name, child in children:
        if isinstance(child, keras.layers.Layer):
            yield f"{prefix}{name}", child
            yield from _sublayers(child, f"{prefix}{name}/")


def _state(layer: keras.layers.Layer) -> dict[str, Any]:
    state: dict[str, Any] = {} if layer.trainable else {"frozen": True}
    if layer.quantization_mode:
        state["quantized"] = layer.quantization_mode
        state["quantization_config"] = keras.saving.serialize_keras_object(
            layer.quantization_config
        )
    return state
