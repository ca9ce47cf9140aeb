"""Export as a SavedModel of stock ops."""

from collections.abc import Callable

import keras
import tensorflow as tf

from keras_lattice import files

Endpoint = tuple[Callable[[tf.Tensor, tf.Tensor], dict[str, tf.Tensor]], tf.TensorSpec]


def write_saved_model(
    model: keras.Model, endpoints: dict[str, Endpoint], path: files.PathLike, verbose: bool
) -> None:
    """Writes each endpoint as a signature that takes its tensor and a seed."""
    archive = keras.export.ExportArchive()
    archive.track(model)
    for name, (function, spec) in endpoints.items():
        # `fit` runs without AutoGraph too, and converting would double the time taken.
        plain = tf.autograph.experimental.do_not_convert(function)
        archive.add_endpoint(name, plain, [spec, tf.TensorSpec([], tf.int64, "seed")])
    with files.local_atomic(path) as scratch:
        archive.write_out(scratch, verbose=False)
    if verbose:
        print(f"Saved {path} with the signatures {', '.join(endpoints)}.")
