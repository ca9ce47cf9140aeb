"""What Keras does for a Functional model's layers, done for sublayers that code creates."""

from collections.abc import Iterator
from typing import Any

import keras

from keras_lattice import _backend


class Composite(_backend.LayerMixin, keras.layers.Layer):
    """A layer whose sublayers start frozen if it is, and load as frozen or quantised as saved."""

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
