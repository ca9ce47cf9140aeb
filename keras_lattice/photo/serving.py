"""The codec's analysis and synthesis as a SavedModel of stock ops."""

from keras_lattice._backend.tensorflow_only import tf, write_signatures
from keras_lattice.photo import network, pyramid, wavelet
from keras_lattice.photo.fixed_point import on_grid
from keras_lattice_runtime import _files as files
from keras_lattice_runtime.photo import _quality as qualities
from keras_lattice_runtime.photo._container import STEP_UNITS


def write_saved_model(weights: network.LevelWeights, path: files.PathLike) -> None:
    """Writes the signatures `analysis` and `synthesis`, for batches of RGB pictures of any size."""
    level, levels = network.Level(weights, exact=True), pyramid.LEVELS

    def analysis(pixels: tf.Tensor, quality: tf.Tensor) -> dict[str, tf.Tensor]:
        picture = wavelet.from_pixels(pixels, _steps(quality, pixels))
        latents, count = pyramid.ascend(network.analyse, picture, levels)[0], tf.shape(pixels)[0]
        rows = [tf.reshape(part, [count, -1]) for part in latents]
        return {"latents": tf.concat(rows, 1), "size": tf.shape(pixels)[1:3]}

    def synthesis(latents: tf.Tensor, size: tf.Tensor, quality: tf.Tensor) -> dict[str, tf.Tensor]:
        steps, ends = _steps(quality, latents), [0]

        def take(loc: tf.Tensor, scale: tf.Tensor) -> tf.Tensor:
            ends.append(ends[-1] + tf.reduce_prod(tf.shape(loc)[1:]))
            values = tf.reshape(latents[:, ends[-2] : ends[-1]], tf.shape(loc))
            return on_grid(tf.ensure_shape(values, loc.shape))

        *_, picture = pyramid.descend(level, take, (size[0], size[1]), steps, levels)
        return {"pixels": tf.cast(tf.math.rint(wavelet.to_pixels(picture, steps)), tf.uint8)}

    quality = tf.TensorSpec([], tf.float32, "quality")
    pixels = tf.TensorSpec([None, None, None, 3], tf.uint8, "pixels")
    latents = tf.TensorSpec([None, None], tf.float32, "latents")
    signatures = {
        "analysis": (analysis, [pixels, quality]),
        "synthesis": (synthesis, [latents, tf.TensorSpec([2], tf.int32, "size"), quality]),
    }
    write_signatures(weights, signatures, path)


def _steps(quality: tf.Tensor, batch: tf.Tensor) -> tf.Tensor:
    """Returns the step that a file of that quality has, for each picture."""
    units = tf.round(STEP_UNITS * qualities.to_step(tf.cast(quality, tf.float64)))
    return tf.fill([tf.shape(batch)[0], 1, 1, 1], tf.cast(units / STEP_UNITS, tf.float32))
