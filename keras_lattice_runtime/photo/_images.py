"""Finding pictures in folders, and reading them as examples whose every value must be kept."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from keras_lattice_runtime import _checks as checks
from keras_lattice_runtime import _stderr as stderr
from keras_lattice_runtime.photo import _pictures as pictures
from keras_lattice_runtime.photo._formats import RAW_SUFFIXES, others
from keras_lattice_runtime.photo._formats.others import count_frames as count_frames

# Pictures that Pillow decodes only with a plugin, or not at all.
OTHER_SUFFIXES = {
    *(".avif", ".heic", ".heif", ".hif", ".jxl", ".exr", ".hdr", ".svg", ".eps", ".dcm"),
    *RAW_SUFFIXES,
}


def suffixes() -> set[str]:
    """Returns the suffixes of the pictures that can be read."""
    formats = {*others.formats(), "MPO"}
    return {suffix for suffix, name in Image.registered_extensions().items() if name in formats}


def __getattr__(name: str) -> Any:
    # These two are worked out on first use, because that imports all of Pillow's plugins.
    if name in ("FORMATS", "IMAGE_SUFFIXES"):
        return others.formats() if name == "FORMATS" else suffixes()
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def is_image(path: Path) -> bool:
    """Tells whether `path` is a file with an image's suffix."""
    return path.suffix.lower() in suffixes() and path.is_file()


def has_images(folder: Path) -> bool:
    """Tells whether there is an image in or below `folder`."""
    return folder.is_dir() and any(map(is_image, walk(folder)))


def list_images(folder: Path) -> list[Path]:
    """Lists the images in and below `folder` by name, but for hidden ones. Links are followed.

    An image file lists itself. Pictures that Pillow cannot read are named in a warning.
    """
    if is_image(folder):
        return [folder]
    if folder.is_file():
        raise checks.invalid("data", "an image, or a folder of images", str(folder))
    entries, unreadable = sorted(walk(folder)), OTHER_SUFFIXES - suffixes()
    left_out = [p for p in entries if p.suffix.lower() in unreadable or not os.path.exists(p)]
    if left_out:
        stderr.warn(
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
    """Reads an image as `(h, w)` if it has no colour, or else as `(h, w, 3)`.

    It is `pictures.read`, except that it refuses a file whose content these shapes cannot hold.
    """
    picture, frames, depth_note, notes = pictures.load(path)
    if frames > 1:
        raise ValueError(f"{path} must hold one image. Received: {frames} frames")
    if depth_note:
        raise ValueError(f"{path} must have 8 bits a channel. Received: a deeper image")
    colours = pictures.colours(picture.pixels)
    if (np.atleast_3d(picture.pixels)[..., colours.shape[2] :] != 255).any():
        raise ValueError(f"{path} must be opaque. Received: an image with transparent pixels")
    for note in notes:
        stderr.warn(f"{path} {note}", stacklevel=2)
    return colours[..., 0] if (colours == colours[..., :1]).all() else colours
