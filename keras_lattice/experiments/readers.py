"""Arrays from the files that people keep them in. Nothing is ever unpickled."""

import contextlib
import gzip
import math
import struct
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

from keras_lattice import checks

IMAGE_SUFFIXES = {
    ".bmp",
    ".gif",
    ".jpeg",
    ".jpg",
    ".pbm",
    ".pgm",
    ".png",
    ".ppm",
    ".tif",
    ".tiff",
    ".webp",
}
_IDX_DTYPES = {8: "u1", 9: "i1", 11: ">i2", 12: ">i4", 13: ">f4", 14: ">f8"}
_DAMAGE = (EOFError, gzip.BadGzipFile, struct.error, zipfile.BadZipFile, zlib.error)


@contextlib.contextmanager
def reporting_damage(path: Path) -> Iterator[None]:
    """Turns whatever a damaged file raises into a `ValueError` that names it."""
    try:
        yield
    except (*_DAMAGE, ValueError) as error:
        raise ValueError(f"Cannot read {path}: {error}") from error


def list_entries(path: Path) -> list[str]:
    """Names the arrays of an `.npz` or the entries of a folder. Other files have none."""
    if path.is_dir():
        return sorted(entry.name for entry in path.iterdir())
    if not zipfile.is_zipfile(path):
        return []
    with zipfile.ZipFile(path) as archive:
        return [name.removesuffix(".npy") for name in archive.namelist()]


def read_array(path: Path, key: str | None = None) -> np.ndarray:
    """Reads an `.npy`, one array of an `.npz`, an IDX file (gzipped or not) or a folder of images.

    Files are told apart by their content. An `.npy` is mapped, not loaded.
    """
    if path.is_dir():
        return read_images(list_images(path))
    with path.open("rb") as file:
        magic = file.read(6)
    with reporting_damage(path):
        if magic.startswith(b"PK"):
            with np.load(path) as archive:
                array = archive[choose_key(path, key)]
        elif magic == b"\x93NUMPY":
            array = np.load(path, mmap_mode="r")
        else:
            array = _read_idx(path, compressed=magic.startswith(b"\x1f\x8b"))
    if not isinstance(array, np.ndarray) or array.dtype.kind not in "biuf":
        raise ValueError(f"{path} must hold numbers. Received: {getattr(array, 'dtype', 'a file')}")
    return array


def choose_key(path: Path, key: str | None) -> str:
    """Returns the name of the array to read from an `.npz`: `key`, or its only one."""
    keys = list_entries(path)
    return keys[0] if key is None and len(keys) == 1 else checks.one_of("key", key, keys)


def is_image(path: Path) -> bool:
    """Tells whether `path` is a file with an image's suffix."""
    return path.suffix.lower() in IMAGE_SUFFIXES and path.is_file()


def list_images(folder: Path) -> list[Path]:
    """Lists the images in and below `folder` by name, but for hidden ones."""
    paths = [
        path
        for path in sorted(folder.rglob("*"))
        if is_image(path)
        and not any(part.startswith(".") for part in path.relative_to(folder).parts)
    ]
    if not paths:
        raise checks.invalid("data", "a folder with images in it", str(folder))
    return paths


def read_images(paths: list[Path]) -> np.ndarray:
    """Reads images of one size as uint8: `(n, h, w)` if all are grey, else `(n, h, w, 3)`."""
    images = [read_image(path) for path in paths]
    for path, image in zip(paths, images, strict=True):
        if image.shape[:2] != images[0].shape[:2]:
            raise ValueError(
                f"Images must all be of one size. Received: {images[0].shape[:2]} in {paths[0]} "
                f"and {image.shape[:2]} in {path}"
            )
    if any(image.ndim == 3 for image in images):
        images = [np.dstack([image] * 3) if image.ndim == 2 else image for image in images]
    return np.stack(images)


def read_image(path: Path) -> np.ndarray:
    """Reads an image as it is displayed: `(h, w)` if it has no colour, else `(h, w, 3)`."""
    try:
        with Image.open(path) as stored:
            frames = getattr(stored, "n_frames", 1)
            image = ImageOps.exif_transpose(stored)
    except (OSError, SyntaxError, Image.DecompressionBombError) as error:
        raise ValueError(f"Cannot read the image {path}: {error}") from error
    if frames > 1:
        raise ValueError(f"{path} must hold one image. Received: {frames} frames")
    if image.mode.startswith(("I", "F")):
        # Pillow would clip these at 255.
        deep = np.asarray(image)
        if image.mode == "F" or (deep % 257).any():
            raise ValueError(f"{path} must have 8 bits a channel. Received: mode {image.mode}")
        return (deep // 257).astype(np.uint8)
    pixels = np.asarray(image.convert("RGBA"))
    if (pixels[..., 3] != 255).any():
        raise ValueError(f"{path} must be opaque. Received: an image with transparent pixels")
    return pixels[..., 0] if (pixels[..., :3] == pixels[..., :1]).all() else pixels[..., :3]


def _read_idx(path: Path, compressed: bool) -> np.ndarray:
    with gzip.open(path) if compressed else path.open("rb") as file:
        zero, kind, rank = struct.unpack(">HBB", file.read(4))
        if zero or kind not in _IDX_DTYPES:
            raise ValueError("it is not an .npy, .npz or IDX file")
        shape = struct.unpack(f">{rank}I", file.read(4 * rank))
        values = np.frombuffer(file.read(), _IDX_DTYPES[kind])
    if len(values) != math.prod(shape):
        raise ValueError(f"its header gives the shape {shape}, but it holds {len(values)} values")
    return values.reshape(shape)
