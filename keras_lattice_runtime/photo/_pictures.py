"""Reading picture files as a viewer shows them, and writing them."""

import io
import struct
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

from keras_lattice_runtime import _checks as checks
from keras_lattice_runtime import _files as files
from keras_lattice_runtime import _stderr as stderr
from keras_lattice_runtime.photo import _depth as depth
from keras_lattice_runtime.photo import _formats as formats
from keras_lattice_runtime.photo import _profiles as profiles
from keras_lattice_runtime.photo._formats.raster import COLOUR_CHANNELS, Raster
from keras_lattice_runtime.photo._formats.raster import MAX_PIXELS as MAX_PIXELS
from keras_lattice_runtime.photo._formats.raster import check_size as check_size

# For each EXIF orientation: whether to transpose, then the steps along rows and along columns.
_TURNS = {
    **{1: (False, 1, 1), 2: (False, 1, -1), 3: (False, -1, -1), 4: (False, -1, 1)},
    **{5: (True, 1, 1), 6: (True, 1, -1), 7: (True, -1, -1), 8: (True, -1, 1)},
}
# The largest profile that each format holds. JPEG cuts one into at most 255 segments.
_PROFILE_LIMITS = {**dict.fromkeys(("PNG", "TIFF", "WEBP", "AVIF"), 2**31), "JPEG": 255 * 65519}
_WITH_ALPHA = ("PNG", "TIFF", "WEBP", "AVIF", "TGA", "JPEG2000", "QOI")
# The longest side of each format. That of AVIF is what its decoders accept.
_SIDE_LIMITS = {
    **dict.fromkeys(("GIF", "PCX", "SGI", "TGA"), 65535),
    **{"JPEG": 65500, "AVIF": 32768, "WEBP": 16383},
}
# Pillow writes these, but as icons of other sizes or as documents.
_NOT_FOR_PICTURES = ("ICO", "ICNS", "EPS", "PDF", "PALM", "BUFR", "GRIB", "HDF5", "WMF")
# Each format's settings that lose least.
_SAVING: dict[str, dict[str, Any]] = {
    "JPEG": {"quality": 95, "subsampling": 0},
    "WEBP": {"lossless": True, "exact": True},
    "AVIF": {"quality": 100, "subsampling": "4:4:4"},
}


class Picture(NamedTuple):
    """Uint8 pixels of grey or RGB, perhaps with alpha, and their ICC profile if they have one."""

    pixels: np.ndarray
    profile: bytes = b""


class Reading(NamedTuple):
    """A picture, and what its file holds beyond it. Each note lacks its subject, the file."""

    picture: Picture
    frames: int
    depth_note: str
    other_notes: list[str]


def read(path: files.PathLike) -> Picture:
    """Reads a picture upright, in 8 bits a channel. A warning names whatever is lost.

    The pixels are `(height, width)` for opaque grey, and otherwise have channels last.

    Raises:
        ValueError: If the file cannot be read rightly, or has more than 250 megapixels.
    """
    picture, frames, depth_note, notes = load(Path(path))
    if frames > 1:
        _warn(f"{path} has {frames} frames. Only the first is kept.")
    for note in filter(None, [depth_note, *notes]):
        _warn(f"{path} {note}")
    return picture


def load(path: Path) -> Reading:
    """Reads a picture, and leaves it to the caller to warn of a loss or to refuse it."""
    try:
        return _as_picture(formats.decode(path))
    except MemoryError:
        raise
    # Each of Pillow's decoders has its own errors for a damaged file.
    except Exception as error:
        cause = getattr(error, "strerror", None) or error
        if isinstance(error, struct.error | IndexError):
            cause = "its header is damaged or cut short"
        raise ValueError(f"Cannot read the picture {path}: {cause}") from error


def write(path: files.PathLike, picture: Picture) -> None:
    """Writes a picture atomically, in the format that the suffix names.

    Raises:
        ValueError: If that format cannot hold the picture's alpha or its size.
    """
    files.refuse_replacing_ours(path)
    files.write_bytes(path, as_file(picture, Path(path)))


def as_file(picture: Picture, path: Path) -> bytes:
    """Returns the content of the file that `write` would put at `path`."""
    name, image = writable_format(path), _as_image(picture.pixels)
    check_fits(path, np.shape(picture.pixels))
    profile = picture.profile
    # WebP has no grey, and AVIF has none in older versions of Pillow.
    if profile and name in ("WEBP", "AVIF") and image.mode.startswith("L"):
        image = image.convert(image.mode.replace("L", "RGB"))
    misfits = COLOUR_CHANNELS.keys() - {"GRAY" if image.mode.startswith("L") else "RGB"}
    if len(profile) > _PROFILE_LIMITS.get(name, 0) or profiles.space_of(profile) in misfits:
        _warn(f"{path} cannot hold the picture's colour profile.")
        profile = b""
    if name == "GIF" and image.getcolors() is None:
        _warn(f"{path} can hold only 256 of the picture's colours.")
    options = {**_SAVING.get(name, {}), **({"icc_profile": profile} if profile else {})}
    return save_to_memory(image, path, **options)


def save_to_memory(image: Image.Image, path: Path, **options: Any) -> bytes:
    """Encodes an image as `path`'s suffix says. On a full disk, Pillow would leave a cut file."""
    name, buffer = writable_format(path), io.BytesIO()
    # Pillow tells a bare JPEG 2000 stream from a JP2 file by the name.
    buffer.name = path.name.lower()
    try:
        image.save(buffer, name, **options)
    except (OSError, ValueError, RuntimeError, struct.error) as error:
        raise ValueError(f"Cannot write {path} as {name}: {error}") from error
    return buffer.getvalue()


def writable_format(path: Path) -> str:
    """Returns Pillow's name for the format of that suffix, or raises."""
    suffix = path.suffix.lower()
    # The common formats need only a few of Pillow's plugins.
    Image.preinit()
    name = Image.EXTENSION.get(suffix) or Image.registered_extensions().get(suffix, "")
    if name not in Image.SAVE or name in _NOT_FOR_PICTURES:
        raise checks.invalid("output", "named with a picture's suffix, such as .png", str(path))
    return name


def check_fits(path: Path, shape: tuple[int, ...]) -> None:
    """Raises unless the format of that suffix holds pixels of that shape."""
    name = writable_format(path)
    if shape[2:] in ((2,), (4,)) and name not in _WITH_ALPHA:
        raise checks.invalid("output", "of a format with alpha, such as .png", str(path))
    if max(shape[:2]) > (limit := _SIDE_LIMITS.get(name, MAX_PIXELS)):
        raise ValueError(
            f"Cannot write {path}: {name} holds at most {limit:,} pixels a side, and the picture "
            f"is {shape[1]:,} x {shape[0]:,}. Use .png."
        )


def colours(pixels: np.ndarray) -> np.ndarray:
    """Returns the one or three planes that are not alpha."""
    planes = np.atleast_3d(pixels)
    return planes[..., : 1 if planes.shape[2] < 3 else 3]


def as_rgb(pixels: np.ndarray) -> np.ndarray:
    """Drops alpha, and repeats grey three times."""
    planes = colours(pixels)
    return planes if planes.shape[2] == 3 else planes.repeat(3, 2)


def _as_picture(stored: Raster) -> Reading:
    samples, depth_note = depth.to_eight_bits(stored)
    samples, profile, notes = profiles.as_grey_or_rgb(samples, stored)
    is_transposed, down, across = _TURNS[stored.orientation]
    upright = (samples.swapaxes(0, 1) if is_transposed else samples)[::down, ::across]
    pixels = np.ascontiguousarray(upright[..., 0] if upright.shape[2] == 1 else upright)
    return Reading(Picture(pixels, profile), stored.frames, depth_note, stored.notes + notes)


def _as_image(pixels: np.ndarray) -> Image.Image:
    pixels = np.asarray(pixels)
    if pixels.dtype != np.uint8:
        raise checks.invalid("pixels.dtype", "uint8", str(pixels.dtype))
    if pixels.ndim < 2 or pixels.shape[2:] not in ((), (1,), (2,), (3,), (4,)) or not pixels.size:
        expected = "(height, width), or that with 1 to 4 channels"
        raise checks.invalid("pixels.shape", expected, pixels.shape)
    return Image.fromarray(pixels[..., 0] if pixels.shape[2:] == (1,) else pixels)


def _warn(message: str) -> None:
    stderr.warn(message, stacklevel=3)
