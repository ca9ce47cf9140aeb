"""Numbers that users may change after a step has been traced."""

from collections.abc import Callable
from typing import Any

import keras
import tensorflow as tf


class Setting:
    """An attribute that reads as a Python number, and that traced code reads from a variable.

    The variable is no weight, so `get_weights` and stored models do not list it.

    Args:
        check: Takes the attribute's name and a value, and returns the value or raises.
        dtype: The variable's type.
    """

    def __init__(self, check: Callable[[str, Any], Any], dtype: str) -> None:
        self._check, self._dtype = check, dtype

    def __set_name__(self, owner: type, name: str) -> None:
        self._name, self._variable = name, f"_{name}_variable"

    def __get__(self, layer: Any, owner: type | None = None) -> Any:
        if layer is None:
            return self
        if self._name not in vars(layer):
            raise AttributeError(self._name)
        return vars(layer)[self._name]

    def __set__(self, layer: Any, value: Any) -> None:
        if not _is_variable(value):
            value = self._check(self._name, value.numpy() if tf.is_tensor(value) else value)
            with tf.init_scope():
                if self._variable in vars(layer):
                    getattr(layer, self._variable).assign(value)
                else:
                    setattr(layer, self._variable, tf.Variable(value, False, dtype=self._dtype))
        vars(layer)[self._name] = value

    def read(self, layer: Any) -> tf.Tensor:
        """Returns the value as a tensor, which follows later changes even in a traced step."""
        value = vars(layer)[self._name]
        variable = value if _is_variable(value) else getattr(layer, self._variable)
        return tf.cast(tf.convert_to_tensor(variable), self._dtype)


def _is_variable(value: Any) -> bool:
    return isinstance(value, tf.Variable | keras.Variable)
