"""Images as they are displayed, from files and folders."""

import os
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

from keras_lattice_runtime import _checks as checks
from keras_lattice_runtime.photo import _depth as depth

# Pillow knows these by name, but cannot decode them by itself.
_STUBS = {"BUFR", "EPS", "GRIB", "HDF5", "MPEG", "WMF"}
_EXTENSIONS = Image.registered_extensions()
FORMATS = [name for name in Image.ID if name not in _STUBS]
IMAGE_SUFFIXES = {".mpo"} | {suffix for suffix, name in _EXTENSIONS.items() if name in FORMATS}
_OTHER_PICTURES = {
    *(".avif", ".heic", ".heif", ".jxl", ".exr", ".hdr", ".svg", ".eps", ".dcm"),
    *(".arw", ".cr2", ".cr3", ".dng", ".nef", ".orf", ".raf", ".rw2"),
} - IMAGE_SUFFIXES


def is_image(path: Path) -> bool:
    """Tells whether `path` is a file with an image's suffix."""
    return path.suffix.lower() in IMAGE_SUFFIXES and path.is_file()


def has_images(folder: Path) -> bool:
    """Tells whether there is an image in or below `folder`."""
    return folder.is_dir() and any(map(is_image, walk(folder)))


def list_images(folder: Path) -> list[Path]:
    """Lists the images in and below `folder` by name, but for hidden ones. Links are followed.

    An image file lists itself. Pictures that Pillow cannot read are named in a warning.
    """
    if is_image(folder):
        return [folder]
    entries = sorted(walk(folder))
    left_out = [p for p in entries if p.suffix.lower() in _OTHER_PICTURES or not p.exists()]
    if left_out:
        warnings.warn(
            f"Left out {len(left_out)} broken link(s) or picture(s) in a format that Pillow "
            f"cannot read, such as {left_out[0]}",
            stacklevel=2,
        )
    paths = list(filter(is_image, entries))
    if not paths:
        raise checks.invalid("data", "a folder with images in it", str(folder))
    return paths


def walk(folder: Path, above: tuple[Path, ...] = ()) -> Iterator[Path]:
    """Yields the files in and below `folder`, but for hidden ones. Links are followed."""
    above = (*above, folder.resolve())
    for entry in folder.iterdir():
        if entry.name.startswith(".") or entry.name == "__MACOSX":
            continue
        if not os.path.isdir(entry):
            yield entry
        # A link to a folder that encloses this one would never end.
        elif not any(seen.is_relative_to(entry.resolve()) for seen in above):
            yield from walk(entry, above)


def count_frames(image: Image.Image) -> int:
    """Counts frames or pages. A camera's further ones are previews, and Photoshop's are layers."""
    return 1 if image.format in ("MPO", "PSD") else getattr(image, "n_frames", 1)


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
        with Image.open(path, formats=FORMATS) as stored:
            is_deep = depth.loses_bits(path, stored)
            frames = count_frames(stored)
            image = ImageOps.exif_transpose(stored)
    except (OSError, SyntaxError, ValueError, Image.DecompressionBombError) as error:
        raise ValueError(f"Cannot read the image {path}: {error}") from error
    if frames > 1:
        raise ValueError(f"{path} must hold one image. Received: {frames} frames")
    if is_deep:
        raise ValueError(f"{path} must have 8 bits a channel. Received: a deeper {stored.format}")
    if image.mode.startswith(("I", "F")):
        # Pillow would clip these at 255.
        deep = np.asarray(image)
        if image.mode == "F" or (deep % 257).any() or deep.min() < 0 or deep.max() > 65535:
            raise ValueError(f"{path} must have 8 bits a channel. Received: mode {image.mode}")
        return (deep // 257).astype(np.uint8)
    pixels = np.asarray(image.convert("RGBA"))
    if (pixels[..., 3] != 255).any():
        raise ValueError(f"{path} must be opaque. Received: an image with transparent pixels")
    return pixels[..., 0] if (pixels[..., :3] == pixels[..., :1]).all() else pixels[..., :3]
