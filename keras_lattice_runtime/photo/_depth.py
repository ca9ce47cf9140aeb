"""Finds the bits that Pillow drops when it opens a deep colour image as an 8-bit one."""

import re
import sys
from pathlib import Path

import numpy as np
from PIL import Image, ImageFile

_BITS_PER_SAMPLE = 258
_HEADER_BYTES = 2**16
_OTHER_BYTE = {"B": "L", "L": "B", "N": "B" if sys.byteorder == "little" else "L"}


def loses_bits(path: Path, image: ImageFile.ImageFile) -> bool:
    """Tells whether an opened, but not yet loaded, image holds more than its 8-bit form will."""
    if image.mode.startswith(("I", "F")) or not _is_deep(path, image):
        return False
    # An 8-bit value that was widened has the same high and low byte.
    try:
        with Image.open(path) as high, Image.open(path) as low:
            low.tile = [tile._replace(args=_other_byte(tile.args)) for tile in image.tile]
            return low.tile == image.tile or not np.array_equal(np.asarray(high), np.asarray(low))
    except (OSError, ValueError):
        return True


def _is_deep(path: Path, image: ImageFile.ImageFile) -> bool:
    if image.format == "TIFF":
        return bool(np.max(image.getexif().get(_BITS_PER_SAMPLE, 8)) > 8)
    if image.format == "PPM":
        return any(isinstance(t.args, tuple) and np.max(t.args[1:]) > 255 for t in image.tile)
    if image.format not in ("AVIF", "JPEG2000", "SGI"):
        return any(re.search(";16[BLN]", str(tile.args)) for tile in image.tile)
    with path.open("rb") as file:
        header = file.read(_HEADER_BYTES)
    if image.format == "SGI":
        return header[3] > 1
    if image.format == "AVIF":
        return any(flags[0] & 0x40 for flags in re.findall(rb"av1C\x81.(.)", header, re.S))
    sizes = re.search(rb"\xff\x4f\xff\x51.{38}(.)", header, re.S)
    return sizes is not None and sizes[1][0] & 0x7F > 7


def _other_byte(args: tuple[object, ...] | str | None) -> tuple[object, ...] | str | None:
    if isinstance(args, str):
        return re.sub(r"(?<=;16)[BLN]", lambda order: _OTHER_BYTE[order[0]], args)
    return (_other_byte(args[0]), *args[1:]) if args and isinstance(args[0], str) else args
