"""The photo codec as a Keras model."""

import math
from collections.abc import Iterable
from typing import Any

import keras
import numpy as np

from keras_lattice import checks
from keras_lattice._backend import exporting
from keras_lattice._backend.tensorflow_only import tf
from keras_lattice._backend.training import BuildsItself
from keras_lattice._base.layer import BaseLayer, Shape, serializable
from keras_lattice.entropy import LatticeEntropyModel
from keras_lattice.models import feeding
from keras_lattice.photo import _inputs as inputs
from keras_lattice.photo import network, objective, pyramid, serving
from keras_lattice_runtime import _files as files
from keras_lattice_runtime import photo
from keras_lattice_runtime.photo import _quality as qualities
from keras_lattice_runtime.photo import _shipped as shipped
from keras_lattice_runtime.photo._layout import RUN_LENGTH
from keras_lattice_runtime.photo._weights import MAX_DEPTH, MAX_WIDTH

# Training stops at these levels. The network treats coarser ones as the last of them, and a crop
# holds too little of those to learn from.
_TRAINING_LEVELS = network.LEVEL_KINDS


@serializable
class PhotoCodec(BuildsItself, BaseLayer, keras.Model):
    """A lossy codec for photographs, with one set of weights for every quality.

    A picture becomes a wavelet pyramid, which is coded from coarse to fine. A small network
    predicts each detail's mean and scale from all that went before, a `LatticeEntropyModel`
    quantises and codes it, and the network then restores some of what was lost.

    `pretrained` gives a codec to use, and the constructor an untrained one for `fit`. A program
    that only compresses and decompresses starts far sooner with `keras_lattice_runtime.PhotoCodec`,
    which this class calls for its bytes.

    Args:
        width: How many channels the network has.
        depth: How many residual blocks restore each level's picture.
        quantizer: `"trellis"`, `"E8"`, `"Z"` or `"round"`, as for `LatticeEntropyModel`.
        states: Of the trellis.
        seed: Seeds the qualities that training draws.

    Call arguments:
        pixels: `(batch, height, width, 3)`, from 0 to 255.
        quality: A number, or one for each picture. By default it is 50, or random in training.
        training: Whether to stop at four levels, which is as far as a crop can teach.

    Returns:
        A dict of the decoded `pixels` in float32, and of each picture's `bpp` (bits a pixel) and
        training `cost`. The network runs in floating point here, so a file's differ a little.

    Example:
        >>> codec = kl.PhotoCodec.pretrained()
        >>> pixels = np.uint8(np.indices((3, 40, 60)).sum(0).transpose(1, 2, 0))
        >>> codec.decompress(codec.compress(pixels, quality=80)).shape
        (40, 60, 3)
    """

    def __init__(
        self,
        width: int = 48,
        depth: int = 3,
        quantizer: str = "trellis",
        states: int = 32,
        seed: int | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        # Pixels keep their precision under any policy.
        self.autocast = False
        self.width = checks.integer("width", width, 1, MAX_WIDTH)
        self.depth = checks.integer("depth", depth, 0, MAX_DEPTH)
        self.network = network.LevelWeights(width, depth, dtype=self.dtype_policy)
        self.entropy_model = LatticeEntropyModel(
            quantizer, states, "laplace", False, seed, RUN_LENGTH, dtype="float32"
        )
        self.entropy_model.build((None, None))
        self.seed_generator = keras.random.SeedGenerator(self.entropy_model.seed % 2**31)
        self.bpp_tracker = keras.metrics.Mean(name="bpp")
        self.psnr_tracker = keras.metrics.Mean(name="psnr")
        self.search = True
        self.built = True

    @classmethod
    def pretrained(cls, name: str = shipped.LATEST, quantizer: str = "trellis") -> "PhotoCodec":
        """Returns a codec with weights from the package, and tables fitted for that quantiser."""
        arguments, weights, tables = shipped.load(name, quantizer)
        codec = cls(**arguments, seed=0)
        codec.network.set_weights(weights)
        codec.entropy_model.tables = tables
        return codec

    def runtime(self) -> photo.PhotoCodec:
        """Returns a codec that needs no framework, with a copy of the weights as they are now."""
        layer, weights = self.entropy_model, self.network.get_weights()
        return photo.PhotoCodec(weights, layer.quantizer, layer.states, layer.tables)

    def compress(
        self,
        pixels: Any,
        quality: float | None = None,
        bpp: float | None = None,
        profile: bytes = b"",
    ) -> bytes:
        """Returns a `.klp` file's content, as `keras_lattice_runtime.PhotoCodec.compress` does."""
        return self.runtime().compress(pixels, quality, bpp, profile)

    def decompress(self, data: bytes) -> np.ndarray:
        """Returns the uint8 pixels, in the shape that `compress` was given.

        A file of any weights that have ever shipped decodes too, with those weights.

        Raises:
            FormatError: If the file is damaged, or is of other weights.
        """
        return self.runtime().decompress(data)

    def adapt(self, pictures: Iterable[Any]) -> None:
        """Fits the entropy model's tables to a few million pixels, as is due after `fit`.

        Like `fit`, it changes the `fingerprint`: files from before need the codec from before.
        """
        codec = self.runtime()
        codec.adapt(pictures)
        self.entropy_model.tables = codec.tables

    @property
    def fingerprint(self) -> bytes:
        """Four bytes that name the weights, the quantiser and its tables. A file holds them."""
        return self.runtime().fingerprint

    def call(
        self, pixels: tf.Tensor, quality: Any = None, training: bool | None = False
    ) -> dict[str, tf.Tensor]:
        exporting.refuse("PhotoCodec")
        pixels = inputs.as_batch(pixels)
        given = count = pixels.shape[0] or tf.shape(pixels)[0]
        if tf.is_tensor(given) and tf.distribute.has_strategy():
            # A replica may get no picture, and oneDNN's convolutions then give a wrong shape.
            count = tf.maximum(given, 1)
            padded = tf.pad(pixels, [[0, count - given], [0, 0], [0, 0], [0, 0]])
            pixels = tf.ensure_shape(padded, (None, *pixels.shape[1:]))
        if quality is None and training:
            offsets = keras.random.uniform([count], dtype="float32", seed=self.seed_generator)
            shares = (tf.cast(tf.range(count), tf.float32) + offsets) / tf.cast(count, tf.float32)
            # A little past both ends, so that those are not the edge of what it has seen.
            quality = 102.7 * shares - 0.8
        elif not tf.is_tensor(quality):
            quality = qualities.checked(qualities.DEFAULT_QUALITY if quality is None else quality)
        steps = qualities.to_step(tf.cast(quality, tf.float32)) * tf.ones([count])
        quantize: objective.Quantize = objective.dead_zone
        if self.search or not training:
            quantize = objective.searching(self.entropy_model, pooled=bool(training))
        level = network.Level(self.network, exact=False)
        levels = _TRAINING_LEVELS if training else pyramid.LEVELS
        outcome = objective.simulate(level, quantize, pixels, steps[:, None, None, None], levels)
        area = tf.cast(math.prod(pyramid.size_of(pixels)), tf.float32)
        outputs = {
            "pixels": outcome.pixels,
            "bpp": outcome.nats / (area * math.log(2)),
            # Sizes are compared as ratios, so the nats of a small file weigh more.
            "cost": outcome.cost / area * (steps / 20) ** 0.7,
        }
        return {name: values[:given] for name, values in outputs.items()}

    def compile(self, optimizer: Any = "adam", search: bool = True, **kwargs: Any) -> None:
        """Prepares `fit`, which takes batches of pixels alone and needs no loss.

        With `search=False`, training rounds with a dead zone in place of the real quantiser. That
        is faster, and good for all but the end of a run.
        """
        self.search = search
        super().compile(optimizer, **kwargs)

    def fit(self, x: Any = None, y: Any = None, *args: Any, **kwargs: Any) -> Any:
        """As in Keras, with pixels from 0 to 255, alone or with `sample_weight`."""
        return super().fit(**feeding.arguments("fit", (x, y, *args), kwargs, inputs.admit))

    def evaluate(self, x: Any = None, y: Any = None, *args: Any, **kwargs: Any) -> Any:
        """Returns the cost, `bpp` and `psnr` at quality 50."""
        options = feeding.arguments("evaluate", (x, y, *args), kwargs, inputs.admit)
        return super().evaluate(**options)

    def predict(self, x: Any, *args: Any, **kwargs: Any) -> Any:
        return super().predict(inputs.admit(x), *args, **kwargs)

    def train_on_batch(self, x: Any, *args: Any, **kwargs: Any) -> Any:
        return super().train_on_batch(inputs.admit(x), *args, **kwargs)

    def test_on_batch(self, x: Any, *args: Any, **kwargs: Any) -> Any:
        return super().test_on_batch(inputs.admit(x), *args, **kwargs)

    def predict_on_batch(self, x: Any) -> Any:
        return super().predict_on_batch(inputs.admit(x))

    def compute_loss(
        self,
        x: Any = None,
        y: Any = None,
        y_pred: Any = None,
        sample_weight: Any = None,
        training: bool = True,
    ) -> tf.Tensor:
        errors = tf.reduce_mean(tf.square(y_pred["pixels"] - tf.cast(x, tf.float32)), [1, 2, 3])
        # Rounding to whole pixel values adds the twelfth.
        psnr = 10 * keras.ops.log10(255**2 / (errors + 1 / 12))
        self.bpp_tracker.update_state(y_pred["bpp"], sample_weight)
        self.psnr_tracker.update_state(psnr, sample_weight)
        return tf.nn.compute_average_loss(y_pred["cost"], sample_weight)

    def export(
        self, filepath: files.PathLike, format: str = "tf_saved_model", verbose: bool | None = None
    ) -> None:
        """Writes a SavedModel with the signatures `analysis` and `synthesis`."""
        checks.one_of("format", format, ["tf_saved_model"])
        serving.write_saved_model(self.network, filepath)
        if verbose:
            print(f"Saved {filepath} with the signatures analysis, synthesis.")

    def compute_output_spec(self, pixels: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        batch: Shape = pixels.shape[:1]
        shapes = {"pixels": (*pixels.shape[:3], 3), "bpp": batch, "cost": batch}
        return {name: keras.KerasTensor(shape, "float32") for name, shape in shapes.items()}

    def get_config(self) -> dict[str, Any]:
        config = {
            name: getattr(self.entropy_model, name) for name in ("quantizer", "states", "seed")
        }
        return {**super().get_config(), "width": self.width, "depth": self.depth, **config}

    def get_compile_config(self) -> dict[str, Any] | None:
        config = super().get_compile_config()
        return config and {**config, "search": self.search}

    def compile_from_config(self, config: dict[str, Any]) -> None:
        self.compile(**keras.saving.deserialize_keras_object(config))
        if self.optimizer is not None:
            self.optimizer.build(self.trainable_variables)
