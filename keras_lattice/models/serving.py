"""Export as a SavedModel of stock ops."""

from collections.abc import Callable

import keras
import tensorflow as tf

from keras_lattice.lattices import NoiseKey
from keras_lattice.models import _seeds
from keras_lattice.models.trainer import Trainer
from keras_lattice_runtime import _files as files

Endpoint = tuple[Callable[[tf.Tensor, tf.Tensor], dict[str, tf.Tensor]], tf.TensorSpec]
Step = Callable[[tf.Tensor, NoiseKey], tf.Tensor]


def endpoints(
    model: Trainer, encode: Step, decode: Step, data: tf.TensorSpec, codes: tf.TensorSpec
) -> dict[str, Endpoint]:
    """Returns the signatures of an autoencoder, the default first."""
    key = _seeds.key_of_request

    def code_length(x: tf.Tensor, seed: tf.Tensor) -> dict[str, tf.Tensor]:
        rate, reconstruction, _ = model.costs(x, key(x, seed))
        return {"rate": rate, "reconstruction": reconstruction, "total": rate + reconstruction}

    return {
        "reconstruct": (lambda x, seed: {"means": model.reconstruct(x, key(x, seed))}, data),
        "encode": (lambda x, seed: {"codes": encode(x, key(x, seed))}, data),
        "decode": (lambda codes, seed: {"means": decode(codes, key(codes, seed))}, codes),
        "code_length": (code_length, data),
    }


def write_saved_model(
    model: keras.Model, endpoints: dict[str, Endpoint], path: files.PathLike, verbose: bool
) -> None:
    """Writes each endpoint as a signature that takes its tensor, and one seed or one a row."""
    archive = keras.export.ExportArchive()
    archive.track(model)
    for name, (function, spec) in endpoints.items():
        # `fit` runs without AutoGraph too, and converting would double the time taken.
        plain = tf.autograph.experimental.do_not_convert(function)
        archive.add_endpoint(name, plain, [spec, tf.TensorSpec(None, tf.int64, "seed")])
    with files.local_atomic(path) as scratch:
        archive.write_out(scratch, verbose=False)
    if verbose:
        print(f"Saved {path} with the signatures {', '.join(endpoints)}.")
