"""Pixels to a `.klp` file's content and back, through the engine and the entropy model."""

import hashlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from keras_lattice import checks
from keras_lattice.entropy import LatticeEntropyModel
from keras_lattice.photo.engine import Engine, pieces
from keras_lattice.photo.network import LevelWeights
from keras_lattice_runtime.photo import _container as container
from keras_lattice_runtime.photo import _pictures as pictures
from keras_lattice_runtime.photo import _quality as qualities
from keras_lattice_runtime.photo._container import STEP_UNITS, Content


class Coder:
    """A codec's weights as they were at one moment.

    Attributes:
        fingerprint: Four bytes that name those weights in a file.
    """

    def __init__(self, weights: LevelWeights, layer: LatticeEntropyModel) -> None:
        self._weights, self._layer = weights, layer
        self._digest = _sha256(w.numpy().astype("<f4").tobytes() for w in weights.weights)
        kind = f"trellis{layer.states}" if layer.quantizer == "trellis" else layer.quantizer
        tables = (np.asarray(table, "<i4").tobytes() for table in layer.tables)
        self.fingerprint = _sha256([self._digest, kind.encode(), *tables])[:4]

    @property
    def _engine(self) -> Engine:
        return Engine.of(self._weights, self._digest)

    def encode(self, pixels: np.ndarray, quality: float, profile: bytes = b"") -> bytes:
        """Returns the file of pixels from `as_pixels`."""
        planes, writer = np.atleast_3d(pixels), self._layer.writer()
        step = self._quantize(pixels, quality, writer.write)
        alpha = container.pack_alpha(planes[..., -1]) if planes.shape[2] in (2, 4) else b""
        return Content(self.fingerprint, pixels.shape, step, writer.finish(), alpha, profile).pack()

    def decode(self, content: Content) -> np.ndarray:
        """Returns the pixels of a file that these weights wrote."""
        reader, channels = self._layer.reader(content.latents), sum(content.shape[2:])
        size, step = (content.shape[0], content.shape[1]), content.step / STEP_UNITS
        pixels = self._engine.synthesise(reader.read, size, step, grey=channels < 3)
        reader.finish()
        if channels in (2, 4):
            pixels = np.dstack([pixels, content.unpack_alpha()])
        return np.require(pixels.reshape(content.shape), requirements="W")

    def adapt(self, samples: Sequence[np.ndarray]) -> None:
        """Fits the entropy model's tables to pictures, each at a quality of its own."""
        found: list[tuple[np.ndarray, np.ndarray]] = []
        writer = self._layer.writer()

        def record(y: Any, loc: Any, scale: Any) -> tf.Tensor:
            found.append((y - loc, scale))
            return writer.write(y, loc, scale)

        for number, pixels in enumerate(samples):
            # Low qualities get more pictures, as each of theirs has fewer bits to learn from.
            quality = 100 * ((number + 0.5) / len(samples)) ** 1.5
            self._quantize(pixels, quality, record)
        residuals, scales = map(np.concatenate, zip(*found, strict=True))
        self._layer.adapt(residuals, 0.0, scales)

    def _quantize(self, pixels: np.ndarray, quality: float, write: Callable[..., Any]) -> int:
        units = round(STEP_UNITS * qualities.to_step(quality))
        step = units / STEP_UNITS
        latents = _in_turn(self._engine.analyse(pictures.colours(pixels), step))
        self._engine.replay(
            lambda loc, scale: write(next(latents), loc, scale), pixels.shape[:2], step
        )
        return int(units)


def as_pixels(pixels: Any) -> np.ndarray:
    """Returns one picture as a uint8 array, or raises."""
    if getattr(pixels, "mode", "L") not in ("L", "LA", "RGB", "RGBA"):
        expected = "an array or a grey or RGB image: `kl.photo.read` converts any file"
        raise checks.invalid("pixels", expected, f"an image of mode {pixels.mode}")
    array = checks.real_array("pixels", pixels)
    if array.ndim not in (2, 3) or not 1 <= np.atleast_3d(array).shape[2] <= 4:
        expected = "(height, width), or with 1 to 4 channels last"
        raise checks.invalid("pixels.shape", expected, array.shape)
    pictures.check_size(*array.shape[:2])
    is_narrow = array.dtype.kind in "iu" and array.min() >= 0 and array.max() <= 255
    # Floats may be in 0..1 and uint16 in 0..65535, however small their values happen to be.
    if not is_narrow or array.dtype == np.uint16:
        raise checks.invalid("pixels", "uint8, from 0 to 255", f"{array.dtype} values")
    return array.astype(np.uint8, copy=False)


def _sha256(parts: Iterable[bytes]) -> bytes:
    return hashlib.sha256(b"".join(parts)).digest()


def _in_turn(latents: list[Any]) -> Iterator[np.ndarray]:
    """Yields the latents as the engine asks for them, and lets go of each once it is coded."""
    while latents:
        yield from pieces(latents.pop(0))
