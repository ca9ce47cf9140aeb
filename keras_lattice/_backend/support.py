"""Which of Keras's back ends the library runs on, and which parts need TensorFlow."""

import importlib
import os
import sys
from collections.abc import Callable, Collection
from typing import Any

from keras_lattice_runtime import _installing

_SUPPORTED = ("tensorflow", "jax", "torch")
_HOW_TO_SWITCH = "Set the environment variable KERAS_BACKEND={} before Keras is imported."


def require_supported() -> None:
    """Imports Keras, or raises an `ImportError` that says how to choose a back end."""
    try:
        name = _name()
    except ModuleNotFoundError as error:
        if error.name == "keras":
            advice = _installing.advice("jax")
            message = f"keras_lattice needs Keras; keras_lattice_runtime does not. {advice}"
            raise ModuleNotFoundError(message, name="keras") from None
        if (error.name or "").partition(".")[0] not in _SUPPORTED:
            raise
        raise ImportError(
            f"Keras needs the package {error.name!r}, which is not installed. Install it, or "
            f"choose another back end. {_HOW_TO_SWITCH.format('tensorflow, jax or torch')}"
        ) from error
    if name not in _SUPPORTED:
        raise ImportError(
            f"keras_lattice runs on TensorFlow, JAX and PyTorch, but Keras is set to {name!r}. "
            + _HOW_TO_SWITCH.format("tensorflow, jax or torch")
        )


def is_tensorflow() -> bool:
    """Tells whether Keras runs on TensorFlow."""
    return _name() == "tensorflow"


def require_tensorflow(what: str = "This part of keras_lattice") -> None:
    """Raises an `ImportError` that says what to do if Keras has another back end."""
    if not is_tensorflow():
        raise _needs_tensorflow(what)


def refuse(package: str, names: Collection[str]) -> Callable[[str], Any]:
    """Returns a package's `__getattr__`, for which these names need TensorFlow."""

    def find_attribute(name: str) -> Any:
        if name in names:
            raise _needs_tensorflow(f"{package}.{name}")
        raise AttributeError(f"module {package!r} has no attribute {name!r}")

    return find_attribute


def refuse_loading(name: str) -> type:
    """Returns a class to register in place of one that needs TensorFlow. Loading it raises."""

    def fail(*args: Any, **kwargs: Any) -> None:
        raise _needs_tensorflow(f"A saved {name}")

    return type(name, (), {"from_config": fail, "get_config": fail})


def _needs_tensorflow(what: str) -> ImportError:
    return ImportError(
        f"{what} needs Keras's TensorFlow back end, but Keras is set to {_name()!r}. "
        + _HOW_TO_SWITCH.format("tensorflow")
    )


def _name() -> str:
    # Importing Keras fails obscurely if it is set to a back end that it does not know.
    asked = None if "keras" in sys.modules else os.environ.get("KERAS_BACKEND")
    if asked and asked not in _SUPPORTED:
        return asked
    return str(importlib.import_module("keras").backend.backend())
