"""The photo codec that people use: pixels to the bytes of a `.klp` file, and back."""

import functools
import hashlib
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from keras_lattice_runtime import _checks as checks
from keras_lattice_runtime import _files as files
from keras_lattice_runtime._errors import FormatError
from keras_lattice_runtime.entropy import EntropyCoder
from keras_lattice_runtime.photo import _container as container
from keras_lattice_runtime.photo import _keras_file as keras_file
from keras_lattice_runtime.photo import _pictures as pictures
from keras_lattice_runtime.photo import _pyramid as pyramid
from keras_lattice_runtime.photo import _quality as qualities
from keras_lattice_runtime.photo import _shipped as shipped
from keras_lattice_runtime.photo._container import STEP_UNITS, Content
from keras_lattice_runtime.photo._layout import RUN_LENGTH
from keras_lattice_runtime.photo._network import Network


class PhotoCodec:
    """A lossy codec for photographs, which needs no framework.

    `pretrained` gives one with the weights that come with the package, and `load` one with weights
    of your own. A picture gives the same bytes, and a file the same pixels, on every machine and
    with any number of threads. Several threads may use one codec at once.

    Args:
        weights: The network's arrays, as `kl.PhotoCodec().network.get_weights()` lists them.
        quantizer: `"trellis"`, `"E8"`, `"Z"` or `"round"`, as for `EntropyCoder`.
        states: Of the trellis.
        tables: The entropy coder's. By default they are those of a Laplace distribution.

    Example:
        >>> import keras_lattice_runtime as rt
        >>> codec = rt.PhotoCodec.pretrained()
        >>> pixels = np.uint8(np.indices((3, 40, 60)).sum(0).transpose(1, 2, 0))
        >>> codec.decompress(codec.compress(pixels, quality=80)).shape
        (40, 60, 3)
    """

    def __init__(
        self,
        weights: Sequence[np.ndarray],
        quantizer: str = "trellis",
        states: int = 32,
        tables: Sequence[np.ndarray] | None = None,
    ) -> None:
        weights = [checks.real_array("weights", array) for array in weights]
        self._network = Network(weights)
        self._digest = _sha256(array.astype("<f4").tobytes() for array in weights)
        self._coder = EntropyCoder(
            quantizer, states, "laplace", run_length=RUN_LENGTH, tables=tables
        )

    @classmethod
    def pretrained(cls, name: str = shipped.LATEST, quantizer: str = "trellis") -> "PhotoCodec":
        """Returns a codec with weights from the package, and tables fitted for that quantiser."""
        arguments, weights, tables = shipped.load(name, quantizer)
        return cls(weights, quantizer, arguments["states"], tables)

    @classmethod
    def load(cls, path: files.PathLike) -> "PhotoCodec":
        """Reads the `.keras` file of a `kl.PhotoCodec`, such as `keras-lattice photo train` writes.

        Raises:
            FormatError: If the file is damaged, or holds something else.
        """
        stored = keras_file.read(path)
        try:
            return cls(*stored)
        except ValueError as error:
            raise FormatError(f"{path} holds a PhotoCodec that cannot be used: {error}") from None

    @property
    def fingerprint(self) -> bytes:
        """Four bytes that name the weights, the quantiser and its tables. Each file holds them."""
        coder = self._coder
        kind = f"trellis{coder.states}" if coder.quantizer == "trellis" else coder.quantizer
        tables = (np.asarray(table, "<i4").tobytes() for table in coder.tables)
        return _sha256([self._digest, kind.encode(), *tables])[:4]

    @property
    def tables(self) -> Sequence[np.ndarray]:
        """The entropy coder's tables."""
        return self._coder.tables

    def compress(
        self,
        pixels: Any,
        quality: float | None = None,
        bpp: float | None = None,
        profile: bytes = b"",
    ) -> bytes:
        """Returns the content of a `.klp` file.

        Args:
            pixels: Uint8, `(height, width)` or with channels last: grey or RGB, and then perhaps
                alpha, which is kept exactly. There may be up to 250 million.
            quality: From 0 to 100. The default is 50.
            bpp: In place of `quality`: the size of the whole file, in bits a pixel. The file is
                within 3% of it and never larger. Finding it takes about three encodings.
            profile: An ICC colour profile to keep in the file.

        Raises:
            SizeError: If no quality meets `bpp`.
        """
        if not isinstance(profile, bytes) or len(profile) > container.MAX_PROFILE_BYTES:
            raise checks.invalid("profile", "bytes, at most 16 MB", type(profile).__name__)
        if bpp is not None and quality is not None:
            raise checks.invalid("quality", "left out when `bpp` is given", quality)
        quality = qualities.checked(qualities.DEFAULT_QUALITY if quality is None else quality)
        bpp = None if bpp is None else checks.positive("bpp", bpp)
        pixels = as_pixels(pixels)
        alpha = container.pack_alpha(pixels[..., -1]) if _has_alpha(pixels.shape) else b""
        pack = Content(self.fingerprint, pixels.shape, 0, b"", alpha, profile).packer()

        def encode(quality: float) -> bytes:
            writer = self._coder.writer()
            step = self._quantize(pixels, quality, writer.write)
            return pack(step, writer.finish())

        if bpp is None:
            return encode(quality)
        return qualities.meet_size(encode, bpp, math.prod(pixels.shape[:2]))

    def decompress(self, data: bytes) -> np.ndarray:
        """Returns the uint8 pixels, in the shape that `compress` was given.

        A file of any weights that have ever come with the package decodes too, with those weights.

        Raises:
            FormatError: If the file is damaged, or needs other weights.
        """
        content = Content.unpack(data)
        if content.weights == self.fingerprint:
            return self._decode(content)
        if found := shipped.find(content.weights):
            return _shipped(*found)._decode(content)
        raise FormatError(
            f"The file needs the weights {content.weights.hex()}, and this codec has "
            f"{self.fingerprint.hex()}. Load the model that wrote it, or upgrade keras_lattice."
        )

    def adapt(self, pictures: Iterable[Any]) -> None:
        """Fits the entropy coder's tables to pictures, which should have a few million pixels.

        This changes the `fingerprint`, so files from before need the codec from before.
        """
        samples = [as_pixels(pixels) for pixels in pictures]
        checks.integer("len(pictures)", len(samples))
        found: list[tuple[np.ndarray, np.ndarray]] = []

        def record(y: np.ndarray, loc: np.ndarray, scale: np.ndarray) -> np.ndarray:
            found.append((y - loc, scale))
            return self._coder.quantize(y, loc, scale)[0]

        for number, pixels in enumerate(samples):
            # Low qualities get more pictures, as each of theirs has fewer bits to learn from.
            self._quantize(pixels, 100 * ((number + 0.5) / len(samples)) ** 1.5, record)
        residuals, scales = map(np.concatenate, zip(*found, strict=True))
        self._coder.adapt(residuals, 0.0, scales)

    def _quantize(self, pixels: np.ndarray, quality: float, write: pyramid.Write) -> int:
        """Hands `write` the picture's latents, and returns the step in `STEP_UNITS`."""
        step: int = round(STEP_UNITS * qualities.to_step(quality))
        pyramid.encode(self._network, write, pictures.colours(pixels), step / STEP_UNITS)
        return step

    def _decode(self, content: Content) -> np.ndarray:
        reader, (height, width, *rest) = self._coder.reader(content.latents), content.shape
        step, channels = content.step / STEP_UNITS, math.prod(rest)
        pixels = pyramid.decode(self._network, reader.read, (height, width), step, channels)
        reader.finish()
        if _has_alpha(content.shape):
            pixels[..., -1] = content.unpack_alpha()
        return pixels.reshape(content.shape)


def as_pixels(pixels: Any) -> np.ndarray:
    """Returns one picture as a uint8 array, or raises."""
    mode = getattr(pixels, "mode", None)
    # A PyTorch tensor has a `mode` too, but that one is a method.
    if isinstance(mode, str) and mode not in ("L", "LA", "RGB", "RGBA"):
        expected = "an array or a grey or RGB image: `photo.read` converts any file"
        raise checks.invalid("pixels", expected, f"an image of mode {mode}")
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


@functools.cache
def _shipped(name: str, quantizer: str) -> PhotoCodec:
    return PhotoCodec.pretrained(name, quantizer)


def _has_alpha(shape: tuple[int, ...]) -> bool:
    return shape[2:] in ((2,), (4,))


def _sha256(parts: Iterable[bytes]) -> bytes:
    return hashlib.sha256(b"".join(parts)).digest()
