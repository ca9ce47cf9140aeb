"""The model that people use."""

import functools
import math
from collections.abc import Iterable
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_lattice import checks, exporting
from keras_lattice.entropy import LatticeEntropyModel
from keras_lattice.internals import BuildsItself
from keras_lattice.networks.base import Shape, serializable
from keras_lattice.networks.composite import Composite
from keras_lattice.photo import network, objective, pyramid, serving
from keras_lattice.photo.coding import Coder, as_pixels
from keras_lattice_runtime import _files as files
from keras_lattice_runtime._errors import FormatError
from keras_lattice_runtime.photo import _quality as qualities
from keras_lattice_runtime.photo import _shipped as shipped
from keras_lattice_runtime.photo._container import MAX_PROFILE_BYTES, Content

_RUN_LENGTH = 256
# Coarser levels share the settings of the last of these, and a crop holds too little of them.
_TRAINING_LEVELS = network.LEVEL_KINDS


@serializable
class PhotoCodec(BuildsItself, Composite, keras.Model):
    """A lossy codec for photographs, with one set of weights for every quality.

    A picture becomes a wavelet pyramid, which is coded from coarse to fine. A small network
    predicts each detail's mean and scale from all that went before, a `LatticeEntropyModel`
    quantises and codes it, and the network then restores some of what was lost.

    `pretrained` gives a codec to use. The constructor gives an untrained one, for `fit`.

    Args:
        width: The network's channels.
        depth: The residual blocks that restore each level's picture.
        quantizer: As for `LatticeEntropyModel`.
        states: Likewise.
        seed: Seeds the qualities that training draws.

    Call arguments:
        pixels: `(batch, height, width, 3)`, from 0 to 255.
        quality: A number, or one for each picture. By default 50, or in training a random one.
        training: Whether to stop at four levels, which is as far as a crop can teach.

    Returns:
        A dict of the decoded `pixels` in float32, and each picture's `bpp` and training `cost`.
        They come from the float network, and so differ a little from those of a file.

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
        self.width = checks.integer("width", width, 1, 256)
        self.depth = checks.integer("depth", depth, 0, 32)
        self.network = network.LevelWeights(width, depth, dtype=self.dtype_policy)
        self.entropy_model = LatticeEntropyModel(
            quantizer, states, "laplace", False, seed, _RUN_LENGTH, dtype="float32"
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

    def compress(
        self,
        pixels: Any,
        quality: float | None = None,
        bpp: float | None = None,
        profile: bytes = b"",
    ) -> bytes:
        """Returns the content of a `.klp` file.

        Args:
            pixels: Uint8, `(height, width)` or with channels last: grey or RGB, then perhaps
                alpha, which is kept exactly. At most 250 megapixels.
            quality: From 0 to 100. The default is 50.
            bpp: In place of `quality`: the whole file's bits a pixel, which it meets to within 3%
                and never exceeds. That takes about three encodings.
            profile: An ICC profile to keep in the file.

        Raises:
            SizeError: If no quality meets `bpp`.
        """
        if not isinstance(profile, bytes) or len(profile) > MAX_PROFILE_BYTES:
            raise checks.invalid("profile", "bytes, at most 16 MB", type(profile).__name__)
        if bpp is not None and quality is not None:
            raise checks.invalid("quality", "left out when `bpp` is given", quality)
        quality = qualities.checked(qualities.DEFAULT_QUALITY if quality is None else quality)
        pixels = as_pixels(pixels)
        encode = functools.partial(self._coder().encode, pixels, profile=profile)
        if bpp is None:
            return encode(quality)
        return qualities.meet_size(encode, checks.positive("bpp", bpp), math.prod(pixels.shape[:2]))

    def decompress(self, data: bytes) -> np.ndarray:
        """Returns the uint8 pixels, in the shape that `compress` was given.

        A file of any weights that have ever shipped decodes too, with those weights.

        Raises:
            FormatError: If the file is damaged, or is of other weights.
        """
        content, coder = Content.unpack(data), self._coder()
        if content.weights == coder.fingerprint:
            return coder.decode(content)
        if found := shipped.find(content.weights):
            return _shipped(*found)._coder().decode(content)
        raise FormatError(
            f"The file needs the weights {content.weights.hex()}, and this codec has "
            f"{coder.fingerprint.hex()}. Load the model that wrote it, or upgrade keras_lattice."
        )

    def adapt(self, pictures: Iterable[Any]) -> None:
        """Fits the entropy model's tables to a few million pixels, as is due after `fit`.

        Like `fit`, it changes the `fingerprint`: files from before need the codec from before.
        """
        samples = [as_pixels(pixels) for pixels in pictures]
        checks.integer("len(pictures)", len(samples))
        self._coder().adapt(samples)

    @property
    def fingerprint(self) -> bytes:
        """Four bytes that name the weights, the quantiser and its tables. A file holds them."""
        return self._coder().fingerprint

    def _coder(self) -> Coder:
        return Coder(self.network, self.entropy_model)

    def call(
        self, pixels: tf.Tensor, quality: Any = None, training: bool | None = False
    ) -> dict[str, tf.Tensor]:
        exporting.refuse("PhotoCodec")
        pixels = _as_batch(pixels)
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
        """As in Keras, with pixels alone or with `sample_weight`."""
        return super().fit(x, _targets(x, y, kwargs), *args, **kwargs)

    def evaluate(self, x: Any = None, y: Any = None, *args: Any, **kwargs: Any) -> Any:
        """Returns the cost, `bpp` and `psnr` at quality 50."""
        return super().evaluate(x, _targets(x, y, kwargs), *args, **kwargs)

    def compute_loss(
        self,
        x: Any = None,
        y: Any = None,
        y_pred: Any = None,
        sample_weight: Any = None,
        training: bool = True,
    ) -> tf.Tensor:
        errors = tf.reduce_mean(tf.square(y_pred["pixels"] - _as_batch(x)), [1, 2, 3])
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


@functools.cache
def _shipped(name: str, quantizer: str) -> PhotoCodec:
    return PhotoCodec.pretrained(name, quantizer)


def _targets(x: Any, y: Any, options: dict[str, Any]) -> Any:
    """Keras drops the `sample_weight` of arrays that come without targets."""
    return x if y is None and options.get("sample_weight") is not None else y


def _as_batch(pixels: tf.Tensor) -> tf.Tensor:
    if pixels.shape.rank != 4 or pixels.shape[3] not in (1, 3):
        expected = "(batch, height, width, 3), or with one channel"
        raise checks.invalid("pixels.shape", expected, tuple(pixels.shape))
    return tf.cast(pixels, tf.float32)
