"""Picture files in and out, as a viewer shows them."""

import contextlib
import io
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import Image, ImageCms, ImageOps

from keras_lattice_runtime import _checks as checks
from keras_lattice_runtime import _files as files
from keras_lattice_runtime.photo import _depth as depth
from keras_lattice_runtime.photo import _images as images

MAX_PIXELS = 250_000_000
_GREY_MODES = ("1", "L", "LA", "La")
_PROFILE_SPACE = slice(16, 20)
_WITH_PROFILES = ("PNG", "JPEG", "TIFF", "WEBP", "AVIF")
_WITH_ALPHA = ("PNG", "TIFF", "WEBP", "AVIF", "TGA", "JPEG2000")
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


def read(path: files.PathLike) -> Picture:
    """Reads a picture upright. A warning names whatever of its pixels is lost.

    Raises:
        ValueError: If Pillow cannot read it, or it has more than `MAX_PIXELS`.
    """
    path = Path(path)
    try:
        with _any_size(), Image.open(path, formats=images.FORMATS) as image:
            check_size(image.height, image.width)
            frames = images.count_frames(image)
            if frames > 1:
                _notice(f"{path} has {frames} frames. Only the first is kept.")
            if depth.loses_bits(path, image):
                _notice(f"{path} has more than 8 bits a channel, and is scaled to 8.")
            # Pillow opens deep grey with alpha as RGBA.
            is_grey = any(tile.args == "LA;16B" for tile in image.tile)
            ImageOps.exif_transpose(image, in_place=True)
            return _as_picture(image.convert("LA") if is_grey else image, path)
    # Each of Pillow's decoders has its own errors for a damaged file.
    except Exception as error:
        raise ValueError(f"Cannot read the picture {path}: {error}") from error


def write(path: files.PathLike, picture: Picture) -> None:
    """Writes the format that the suffix names, atomically, or raises if it would drop alpha."""
    name = writable_format(Path(path))
    pixels = picture.pixels
    image = Image.fromarray(pixels[..., 0] if pixels.shape[2:] == (1,) else pixels)
    if "A" in image.mode and name not in _WITH_ALPHA:
        raise checks.invalid("output", "of a format with alpha, such as .png", str(path))
    if picture.profile and name not in _WITH_PROFILES:
        _notice(f"{path} cannot hold the picture's colour profile.")
    profile = {"icc_profile": picture.profile} if picture.profile else {}
    with files.atomic(path) as scratch:
        image.save(scratch, name, **profile, **_SAVING.get(name, {}))


def writable_format(path: Path) -> str:
    """Returns Pillow's name for the format of that suffix, or raises."""
    name = Image.registered_extensions().get(path.suffix.lower(), "")
    if name not in Image.SAVE or name not in images.FORMATS or name in ("ICO", "ICNS"):
        raise checks.invalid("output", "named with a picture's suffix, such as .png", str(path))
    return name


def check_size(height: int, width: int) -> None:
    """Raises unless a picture has from one pixel to `MAX_PIXELS`."""
    if not 0 < height * width <= MAX_PIXELS:
        raise checks.invalid("size", "from 1 pixel to 250 megapixels", (height, width))


def colours(pixels: np.ndarray) -> np.ndarray:
    """Returns the one or three planes that are not alpha."""
    planes = np.atleast_3d(pixels)
    return planes[..., : 1 if planes.shape[2] < 3 else 3]


def as_rgb(pixels: np.ndarray) -> np.ndarray:
    """Drops alpha, and repeats grey three times."""
    planes = colours(pixels)
    return planes if planes.shape[2] == 3 else planes.repeat(3, 2)


def _as_picture(image: Image.Image, path: Path) -> Picture:
    profile = image.info.get("icc_profile") or b""
    if image.mode.startswith(("I", "F")):
        pixels = _scaled_to_eight_bits(image, path)
    else:
        if image.mode == "LAB":
            image = _to_srgb(image, ImageCms.createProfile("LAB"))
        elif image.mode == "CMYK" and profile[_PROFILE_SPACE] == b"CMYK":
            image = _to_srgb(image, io.BytesIO(profile))
        mode = ("L" if image.mode in _GREY_MODES else "RGB") + "A" * image.has_transparency_data
        pixels = np.asarray(image if image.mode == mode else image.convert(mode))
    # The profile of CMYK or Lab values does not describe the converted ones.
    return Picture(pixels, b"" if profile[_PROFILE_SPACE] in (b"CMYK", b"Lab ") else profile)


def _to_srgb(image: Image.Image, profile: io.BytesIO | ImageCms.core.CmsProfile) -> Image.Image:
    srgb = ImageCms.createProfile("sRGB")
    return ImageCms.buildTransform(profile, srgb, image.mode, "RGB").apply(image)


def _scaled_to_eight_bits(image: Image.Image, path: Path) -> np.ndarray:
    """Scales the narrowest usual range that holds the values. Pillow would clip them at 255."""
    values = np.asarray(image)
    if not np.isfinite(values).all():
        raise checks.invalid("pixels", "finite", "NaN or infinity")
    low, high = min(float(values.min()), 0), float(values.max())
    is_sixteen = image.mode.startswith("I;16") or image.format in ("PNG", "PPM")
    usual = [65535] if is_sixteen else [1, 255, 65535] if image.mode == "F" else [255, 65535]
    high = next((top for top in usual if high <= top and low == 0), max(high, low + 1e-30))
    _notice(f"{path} has more than 8 bits a pixel. {low:g} to {high:g} is scaled to 0 to 255.")
    grey = np.rint((values.astype(np.float32) - low) * (255 / (high - low))).astype(np.uint8)
    if "transparency" not in image.info:
        return grey
    return np.dstack([grey, np.uint8(255) * (values != image.info["transparency"])])


@contextlib.contextmanager
def _any_size() -> Iterator[None]:
    """Moves Pillow's own limit, which is lower, up to ours."""
    previous, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, MAX_PIXELS
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", Image.DecompressionBombWarning)
            yield
    except Image.DecompressionBombError as error:
        raise checks.invalid("size", "from 1 pixel to 250 megapixels", "far more") from error
    finally:
        Image.MAX_IMAGE_PIXELS = previous


def _notice(message: str) -> None:
    warnings.warn(message, stacklevel=3)
