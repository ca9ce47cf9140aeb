"""Numbers that users may change after a step has been traced."""

from collections.abc import Callable
from typing import Any

import keras

from keras_lattice import _backend
from keras_lattice._backend import Tensor, ops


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
        self._name, self._cell = name, f"_{name}_cell"

    def __get__(self, layer: Any, owner: type | None = None) -> Any:
        if layer is None:
            return self
        if self._name not in vars(layer):
            raise AttributeError(self._name)
        value = vars(layer)[self._name]
        return value if _is_variable(value) else vars(layer)[self._cell].value

    def __set__(self, layer: Any, value: Any) -> None:
        if not _is_variable(value):
            number = _backend.to_numpy(value)[()] if _backend.is_tensor(value) else value
            value = self._check(self._name, number)
            if self._cell in vars(layer):
                vars(layer)[self._cell].assign(value)
            else:
                cell = vars(layer)[self._cell] = _backend.Cell(value, self._dtype)
                setattr(layer, f"_{self._name}_variable", cell.holder)
        vars(layer)[self._name] = value

    def read(self, layer: Any) -> Tensor:
        """Returns the value as a tensor, which follows later changes even in a traced step."""
        value = vars(layer)[self._name]
        if _is_variable(value):
            return ops.cast(_backend.convert(value), self._dtype)
        return vars(layer)[self._cell].read()


def _is_variable(value: Any) -> bool:
    return isinstance(value, keras.Variable) or (
        _backend.is_tensor(value) and hasattr(value, "assign")
    )
