"""Which other runtime, if any, a model is being traced for.

The converters to ONNX and LiteRT lack some ops and mistranslate others without a word, so a layer
has to know: to keep to what they do well, or to refuse before a file is written.
"""

import inspect

import keras
import tensorflow as tf

_NATIVE = (None, "tf_saved_model")


def target() -> str | None:
    """Returns the `format` of the `Model.export` in progress, unless that is a SavedModel."""
    # Keras tells layers nothing of an export, so the call stack has to.
    frame = None if tf.executing_eagerly() else inspect.currentframe()
    export = inspect.unwrap(keras.Model.export).__code__
    while frame is not None and frame.f_code is not export:
        frame = frame.f_back
    name = frame.f_locals["format"] if frame else None
    return None if name in _NATIVE else str(name)


def widest_float() -> tf.DType:
    """Returns float64, except for LiteRT, which has none."""
    return tf.float32 if target() == "litert" else tf.float64


def refuse(what: str, only: str | None = None) -> None:
    """Raises during an export to another runtime, or to `only` that one."""
    name = target()
    if name is not None and only in (None, name):
        raise ValueError(
            f"{what} cannot be exported correctly in this format. Use 'tf_saved_model'. "
            f"Received: format={name!r}"
        )
