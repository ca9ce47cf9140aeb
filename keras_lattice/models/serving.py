"""Export as a SavedModel of stock ops. This needs TensorFlow."""

from collections.abc import Callable
from typing import Any

import keras

from keras_lattice._backend.tensorflow_only import tf, write_signatures
from keras_lattice.lattices import NoiseKey
from keras_lattice.models.trainer import Trainer, _if_given
from keras_lattice_runtime import _files as files

# A function of a batch, its seed and perhaps its condition, and the batch's specification.
Endpoint = tuple[Callable[..., dict[str, tf.Tensor]], tf.TensorSpec]
# A function of a batch, its key and perhaps its `condition`.
Step = Callable[..., tf.Tensor]


def endpoints(
    model: Trainer, encode: Step, decode: Step, data: tf.TensorSpec, codes: tf.TensorSpec
) -> dict[str, Endpoint]:
    """Returns the signatures of an autoencoder, the default first."""

    def code_length(x: tf.Tensor, key: NoiseKey, **condition: Any) -> dict[str, tf.Tensor]:
        rate, reconstruction, _ = model.costs(x, key, **condition)
        return {"rate": rate, "reconstruction": reconstruction, "total": rate + reconstruction}

    def served(step: Step, output: str | None) -> Callable[..., dict[str, tf.Tensor]]:
        def run(batch: tf.Tensor, seed: tf.Tensor, condition: Any) -> Any:
            result = step(batch, _key_of_request(batch, seed), **_if_given(condition))
            return {output: result} if output else result

        # A loaded function takes its arguments by these names.
        if step is decode and model.condition_dim:
            return lambda codes, seed, condition: run(codes, seed, condition)
        if step is decode:
            return lambda codes, seed: run(codes, seed, None)
        if model.condition_dim:
            return lambda x, seed, condition: run(x, seed, condition)
        return lambda x, seed: run(x, seed, None)

    return {
        "reconstruct": (served(model.reconstruct, "means"), data),
        "encode": (served(encode, "codes"), data),
        "decode": (served(decode, "means"), codes),
        "code_length": (served(code_length, None), data),
    }


def _export(model: Any, path: files.PathLike, verbose: bool) -> None:
    """Writes an `Autoencoder` with its `endpoints`."""
    free = [None] * model._free_axes
    data = tf.TensorSpec([None, *free, *model.data_shape[len(free) :]], tf.float32, "x")
    codes = tf.TensorSpec([None, *free, *model.code_shape[len(free) :]], model.code_dtype, "codes")
    signatures = endpoints(model, model._encode, model._decode, data, codes)
    write_saved_model(model, signatures, path, verbose)


def _key_of_request(batch: tf.Tensor, seed: tf.Tensor) -> NoiseKey:
    """Returns the key of a served batch, whose kind of seed is known only when it arrives."""
    size = tf.shape(batch, tf.int64)[:1]
    places = tf.range(size[0]) * tf.cast(tf.equal(tf.rank(seed), 0), tf.int64)
    return NoiseKey(tf.broadcast_to(seed, size), places)


def write_saved_model(
    model: keras.Model, endpoints: dict[str, Endpoint], path: files.PathLike, verbose: bool
) -> None:
    """Writes each endpoint as a signature that takes its tensor, and one seed or one a row."""
    shared = [tf.TensorSpec(None, tf.int64, "seed")]
    if size := getattr(model, "condition_dim", None):
        shared.append(tf.TensorSpec([None, size], tf.float32, "condition"))
    signatures = {name: (function, [spec, *shared]) for name, (function, spec) in endpoints.items()}
    write_signatures(model, signatures, path)
    if verbose:
        print(f"Saved {path} with the signatures {', '.join(endpoints)}.")
