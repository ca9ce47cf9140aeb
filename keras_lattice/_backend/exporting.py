"""Tells the layers which format, if any, a model is being exported to.

The converters to ONNX and LiteRT lack some ops, and mistranslate others without an error. So a
layer must keep to what they translate well, or refuse before a file is written. One graph cannot
serve every format, because LiteRT has no float64 and TensorFlow's results depend on it.

Keras has no hook that tells a layer about an export. So `install` wraps the public
`keras.Model.export`, to note its documented arguments for as long as it runs. Importing the library
does not do that: its first layer or search does.
"""

import functools
import threading
from typing import Any

import keras

from keras_lattice import _backend
from keras_lattice._backend import support

_SAVED_MODEL = "tf_saved_model"
_REFUSAL = "cannot be exported correctly"


class _Export(threading.local):
    """The export that this thread is running."""

    format: str = _SAVED_MODEL
    has_integer_activations = False


_CURRENT = _Export()


@functools.cache
def install() -> None:
    """Wraps `keras.Model.export`. A model with none of this library's layers exports as before."""
    export = keras.Model.export

    @functools.wraps(export)
    def noting_export(
        self: keras.Model, filepath: Any, format: str = _SAVED_MODEL, *args: Any, **kwargs: Any
    ) -> Any:
        if any(isinstance(layer, _backend.LayerMixin) for layer in _backend.layers_in(self)):
            support.require_tensorflow("Exporting the layers of keras_lattice")
        previous = _CURRENT.format, _CURRENT.has_integer_activations
        _CURRENT.format = format
        _CURRENT.has_integer_activations = kwargs.get("representative_dataset") is not None
        try:
            return export(self, filepath, format, *args, **kwargs)
        except RuntimeError as error:
            # Keras 3.14 wraps every error of a conversion to LiteRT, and so our refusals too.
            if isinstance(error.__cause__, ValueError) and _REFUSAL in str(error.__cause__):
                raise error.__cause__ from None
            raise
        finally:
            _CURRENT.format, _CURRENT.has_integer_activations = previous

    keras.Model.export = noting_export


def target() -> str | None:
    """Returns the `format` of the `Model.export` in progress, unless that is a SavedModel."""
    install()  # A user's own layer may be searching a lattice, and will be exported later.
    return None if _CURRENT.format == _SAVED_MODEL else _CURRENT.format


def widest_float() -> str:
    """Returns the back end's widest float, or float32 for LiteRT, which has no float64."""
    return "float32" if target() == "litert" else _backend.widest_float()


def refuse(what: str, only: str | None = None) -> None:
    """Raises during an export to ONNX or LiteRT, or to `only` one of them."""
    name = target()
    if name is not None and only in (None, name):
        raise ValueError(
            f"{what} {_REFUSAL} in this format. Use 'tf_saved_model'. Received: format={name!r}"
        )


def refuse_integer_activations(what: str) -> None:
    """Raises during an export to LiteRT that would round the activations to 8 or 16 bits."""
    if _CURRENT.has_integer_activations:
        raise ValueError(
            f"{what} {_REFUSAL} with integer activations, whose rounding moves "
            "values to other lattice points. Leave out `representative_dataset`. "
            f"Received: format={target()!r}"
        )
