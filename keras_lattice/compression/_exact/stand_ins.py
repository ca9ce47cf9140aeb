"""Copies of layers on which a user's own `call` can be recorded.

Given symbolic inputs, `keras.ops` records each op and computes nothing. But an op on weights alone,
such as `ops.exp(self.log_gain)`, would be computed at once, in the back end's own arithmetic. So
`call` runs on a stand-in: a copy of the layer in which the weights are symbolic too.
"""

from collections.abc import Callable
from typing import Any

import keras
import numpy as np

from keras_lattice.compression._exact.functions import as_array
from keras_lattice.compression._exact.graph import placeholder


def is_concrete(value: Any) -> bool:
    """Tells whether `value` is a weight or a tensor of the back end."""
    return isinstance(value, keras.Variable) or bool(keras.ops.is_tensor(value))


class StandIns:
    """Makes one stand-in for each layer, weight and tensor that it meets.

    Args:
        recorder: Maps a layer to the function that records a call to it.

    Attributes:
        known: Each symbolic weight, with the values that the real one had.
    """

    def __init__(self, recorder: Callable[[keras.Layer], Callable[..., Any]]) -> None:
        self.known: list[tuple[keras.KerasTensor, np.ndarray]] = []
        self._recorder = recorder
        # Each original is kept beside its stand-in, so that no other object can take its `id`.
        self._made: dict[int, tuple[Any, Any]] = {}

    def of(self, value: Any) -> Any:
        """Returns `value`, with stand-ins for the layers, weights and tensors that it holds."""
        if id(value) in self._made:
            return self._made[id(value)][1]
        if isinstance(value, keras.Layer):
            return self._of_layer(value)
        if is_concrete(value):
            tensor = placeholder(value.shape, keras.backend.standardize_dtype(value.dtype))
            self.known.append((tensor, as_constant(value)))
            self._made[id(value)] = value, tensor
            return tensor
        if not isinstance(value, dict | list | tuple):
            return value
        originals = list(value.values() if isinstance(value, dict) else value)
        items = [self.of(item) for item in originals]
        if all(item is original for item, original in zip(items, originals, strict=True)):
            return value
        if isinstance(value, dict):
            return dict(zip(value, items, strict=True))
        return items if isinstance(value, list) else getattr(value, "_make", tuple)(items)

    def _of_layer(self, layer: keras.Layer) -> Any:
        # A subclass keeps `super()`, `isinstance`, methods and properties working.
        methods = {
            "__call__": lambda _, *args, **kwargs: record(*args, **kwargs),
            "__setattr__": object.__setattr__,
            "add_loss": lambda _, loss: None,
        }
        stand_in: Any = object.__new__(type(type(layer).__name__, (type(layer),), methods))
        self._made[id(layer)] = layer, stand_in
        vars(stand_in).update({name: self.of(value) for name, value in vars(layer).items()})
        record: Any = self._recorder(layer)
        return stand_in


def as_constant(value: Any) -> np.ndarray:
    """Returns the values of a weight, a tensor or an array: as float64, unless they are bools."""
    values = as_array(value)
    return values != 0 if "bool" in str(value.dtype) else values
