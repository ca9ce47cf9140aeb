"""What every decoder returns, and how it gets samples from Pillow."""

import dataclasses
from collections.abc import Iterator

import numpy as np
from PIL import Image

from keras_lattice_runtime import _checks as checks

MAX_PIXELS = 250_000_000
# The most that a .klp file holds.
MAX_PROFILE_BYTES = 2**24
COLOUR_CHANNELS = {"GRAY": 1, "RGB": 3, "Lab": 3, "CMYK": 4}
RAW_REFUSAL = "it is a camera's raw file. Export it as a TIFF, a PNG or a JPEG first"
# Deflate, the compression of PNG and of many TIFFs, shrinks nothing by more than this.
DEFLATE_RATIO = 1032

_SAMPLES_PER_BAND = 2**20
_SPACE_OF_MODE = {"CMYK": "CMYK", "LAB": "Lab"}
_GREY_MODES = ("1", "L", "LA", "La")


@dataclasses.dataclass
class Raster:
    """A picture as its file stores it.

    Attributes:
        samples: `(height, width, channels)`, of any real type. Alpha, if any, comes last.
        space: A key of `COLOUR_CHANNELS`. These are the names that ICC profiles use.
        white: The value of full intensity, or `None` if the file does not say.
        is_inverted: Whether 0 is white.
        is_premultiplied: Whether the colours have been multiplied by alpha.
        is_narrowed: Whether Pillow has already cut deeper samples to 8 bits.
        profile: An ICC profile, which says what colours the samples stand for.
        code_points: The same, as the primaries and the transfer curve that ITU-T H.273 numbers.
        orientation: How to turn the samples upright, from 1 to 8 as in EXIF.
        frames: How many frames or pages the file has.
        notes: What the user should be told. Each is a sentence that lacks its subject, the file.
    """

    samples: np.ndarray
    space: str
    white: int | None = 255
    is_inverted: bool = False
    is_premultiplied: bool = False
    is_narrowed: bool = False
    profile: bytes = b""
    code_points: tuple[int, int] | None = None
    orientation: int = 1
    frames: int = 1
    notes: list[str] = dataclasses.field(default_factory=list)


def check_size(height: int, width: int) -> None:
    """Raises unless a picture has from one pixel to `MAX_PIXELS`."""
    if not 0 < height * width <= MAX_PIXELS:
        raise checks.invalid("size", "from 1 pixel to 250 megapixels", (height, width))


def too_little_data(height: int, width: int) -> ValueError:
    """Returns the error for a file that cannot hold the picture that its header describes."""
    return ValueError(
        f"it is damaged or cut short, with too little data for its {width} x {height} pixels"
    )


def bands(height: int, samples_per_row: int) -> Iterator[slice]:
    """Splits rows into bands, so that working on a large picture takes little more memory."""
    step = max(_SAMPLES_PER_BAND // samples_per_row, 1)
    return (slice(top, min(top + step, height)) for top in range(0, height, step))


def from_pillow(image: Image.Image) -> Raster:
    """Decodes an opened image. A palette becomes colours, and a transparent colour alpha."""
    check_size(image.height, image.width)
    if image.mode.startswith(("I", "F")):
        return Raster(as_array(image), "GRAY", 65535 if image.mode.startswith("I;16") else None)
    if image.mode in _SPACE_OF_MODE:
        return Raster(as_array(image), _SPACE_OF_MODE[image.mode])
    is_grey = image.mode in _GREY_MODES
    mode = ("L" if is_grey else "RGB") + "A" * image.has_transparency_data
    samples = as_array(image if image.mode == mode else image.convert(mode))
    return Raster(samples, "GRAY" if is_grey else "RGB")


def as_array(image: Image.Image) -> np.ndarray:
    """Returns `(height, width, channels)`. `np.asarray` would hold a second copy meanwhile."""
    image.load()
    pixel = np.atleast_3d(np.asarray(Image.new(image.mode, (1, 1))))
    samples = np.empty((image.height, image.width, pixel.shape[2]), pixel.dtype.newbyteorder("="))
    for rows in bands(image.height, samples[0].size):
        # Unlike `crop`, `paste` is not subject to Pillow's process-wide limit on sizes.
        band = Image.new(image.mode, (image.width, rows.stop - rows.start))
        band.paste(image, (0, -rows.start))
        samples[rows] = np.atleast_3d(np.asarray(band))
    return samples
