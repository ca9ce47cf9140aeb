"""What `keras.ops` lacks, written once for each back end.

No other module asks which back end is in use. `interface.py` says what each name means. Each
back end has one file here, whose definitions replace those of the interface.
"""

import importlib
import types
import warnings
from typing import Any

from keras_lattice._backend import support

support.require_supported()

import keras

from keras_lattice._backend import interface
from keras_lattice._backend.interface import *

NAME: str = keras.backend.backend()
# The packages that define tensors, and their back ends.
_FRAMEWORKS = {"tensorflow": "tensorflow", "jax": "jax", "jaxlib": "jax", "torch": "torch"}

_current = importlib.import_module(f"{__name__}.{NAME}")
globals().update({name: x for name, x in vars(_current).items() if name in interface.NAMES})

ops: Any = types.SimpleNamespace(**{**vars(keras.ops), **OPS})
"""`keras.ops`, with the ops in `interface.OPS` replaced by ones that keep 64-bit types."""

overwriting: Any = types.SimpleNamespace(**{**vars(ops), **OVERWRITING_OPS})
"""The same ops, for a first argument that nothing else holds. They may write their result in it."""


def name_of(dtype: Any) -> str:
    """Returns the name of one of NumPy's or the back end's types, such as `"float32"`."""
    return str(keras.backend.standardize_dtype(dtype))


def dtype_name(x: Tensor) -> str:
    """Returns the name of a tensor's type."""
    return name_of(x.dtype)


def is_tensor_or_variable(x: Any) -> bool:
    """Tells whether `x` is one of the back end's tensors, or one of Keras's variables."""
    return is_tensor(x) or isinstance(x, keras.Variable)


def to_numpy(x: Any) -> Any:
    """Returns a tensor's values as a NumPy array, whatever its device and its gradients."""
    try:
        return _current.as_numpy(x.value if isinstance(x, keras.Variable) else x)
    except Exception as error:
        if advice := _advice_on_foreign(x):
            raise TypeError(advice) from error
        raise


def keras_mask(x: Any) -> Tensor | None:
    """Returns the mask that Keras has attached to a tensor, if there is one."""
    return getattr(x, "_keras_mask", None)


def layers_in(layer: keras.Layer) -> list[keras.Layer]:
    """Returns a layer and all the layers inside it, at any depth."""
    return list(layer._flatten_layers())


def check_framework(*inputs: Any) -> None:
    """Refuses another framework's tensor, or warns if Keras can copy it as a plain array."""
    for x in inputs:
        if advice := _advice_on_foreign(x):
            to_numpy(x)
            warnings.warn(f"{advice} Until then it is copied, and gets no gradient.", stacklevel=3)


def _advice_on_foreign(x: Any) -> str | None:
    if x is None or is_tensor(x) or not hasattr(x, "shape"):
        return None
    # A subclass of a framework's tensor may come from any package.
    packages = [kind.__module__.partition(".")[0] for kind in type(x).__mro__]
    for theirs in (_FRAMEWORKS[name] for name in packages if name in _FRAMEWORKS):
        if theirs != NAME:
            return (
                f"Received a tensor of {theirs!r}, but Keras is set to {NAME!r}. Set the "
                f"environment variable KERAS_BACKEND={theirs} before Keras is imported."
            )
    return None
