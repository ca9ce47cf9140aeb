"""TensorFlow, for the modules that work on no other back end. There, importing this raises."""

from typing import Any

import keras

from keras_lattice._backend import support
from keras_lattice_runtime import _files as files

support.require_tensorflow()

import tensorflow as tf
import tensorflow_probability as tfp

__all__ = ["tf", "tfp", "write_signatures"]


def write_signatures(layer: keras.Layer, signatures: dict[str, Any], path: files.PathLike) -> None:
    """Writes a SavedModel whole or not at all. A signature is a function and its inputs' specs."""
    archive = keras.export.ExportArchive()
    archive.track(layer)
    for name, (function, specs) in signatures.items():
        # `fit` runs without AutoGraph too, and converting would double the time taken.
        archive.add_endpoint(name, tf.autograph.experimental.do_not_convert(function), specs)
    with files.local_atomic(path) as scratch:
        archive.write_out(scratch, verbose=False)
