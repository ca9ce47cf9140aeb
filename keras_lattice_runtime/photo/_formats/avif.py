"""AVIF. Pillow ignores its crop and its colour code points, so they are read here."""

import io
import re
import struct
from typing import IO

import numpy as np

from keras_lattice_runtime.photo._formats import raster, tags
from keras_lattice_runtime.photo._formats.boxes import boxes, find
from keras_lattice_runtime.photo._formats.raster import Raster

SIGNATURE = re.compile(rb"....ftyp(....)*?avi[fs]", re.DOTALL)

# Some boxes start with a version and flags, in this many bytes.
_VERSION_BYTES = 4
_HIGH_BIT_DEPTH = 0x40


def decode(file: IO[bytes]) -> Raster:
    """Decodes an AVIF, or the first frame of an animated one."""
    from PIL import AvifImagePlugin

    data = bytearray(file.read())
    meta = find(memoryview(data), b"meta")[_VERSION_BYTES:]
    _hide_exif_and_xmp(find(meta, b"iinf"))
    image = AvifImagePlugin.AvifImageFile(io.BytesIO(data))
    result = raster.from_pillow(image)
    result.profile, result.frames = image.info.get("icc_profile", b""), image.n_frames
    # Pillow reports the file's rotation and mirroring in the form of EXIF.
    result.orientation = tags.orientation(image.info.get("exif", b""))
    for kind, body in _primary_properties(meta):
        if kind == b"clap":
            _crop(result, body)
        elif kind == b"colr" and body[:4] == b"nclx":
            result.code_points = struct.unpack_from(">HH", body, 4)
        elif (kind == b"av1C" and body[2] & _HIGH_BIT_DEPTH) or (kind == b"pixi" and body[5] > 8):
            result.is_narrowed = True
    return result


def _hide_exif_and_xmp(items: memoryview) -> None:
    """Gives those items an unknown type. AVIF takes nothing from them, and they may be damaged."""
    count_bytes = 2 if items[:1] == b"\0" else 4
    for _, item in boxes(items[_VERSION_BYTES + count_bytes :]):
        start = 8 if item[:1] == b"\2" else 10
        if item[start : start + 4] in (b"Exif", b"mime"):
            item[start : start + 4] = b"skip"


def _primary_properties(meta: memoryview) -> list[tuple[bytes, memoryview]]:
    """Returns the properties of the main picture, and not those of its alpha or its preview."""
    primary = int.from_bytes(find(meta, b"pitm")[_VERSION_BYTES:], "big")
    properties = list(boxes(find(meta, b"iprp", b"ipco")))
    links = find(meta, b"iprp", b"ipma")
    position = _VERSION_BYTES + 4
    while position < len(links):
        item_format, index_format = ">I" if links[0] else ">H", ">u2" if links[3] & 1 else "u1"
        item, count = struct.unpack_from(f"{item_format}B", links, position)
        position += struct.calcsize(f"{item_format}B")
        indices = np.frombuffer(links, index_format, count, position)
        if item == primary:
            # Indices count from 1, and their highest bit only marks a property as essential.
            indices = indices & (np.iinfo(indices.dtype).max >> 1)
            return [properties[i - 1] for i in indices if 0 < i <= len(properties)]
        position += indices.nbytes
    return []


def _crop(result: Raster, aperture: memoryview) -> None:
    """Applies a crop, which is four fractions: its size, and its centre's offset from ours."""
    numbers = struct.unpack_from(">8i", aperture)
    full_height, full_width = result.samples.shape[:2]
    if all(numbers[1::2]):
        width, height, right, down = np.divide(numbers[::2], numbers[1::2])
        left, top = right + (full_width - width) / 2, down + (full_height - height) / 2
        left, top, width, height = (int(np.floor(x)) for x in (left, top, width, height))
        if 0 <= left < left + width <= full_width and 0 <= top < top + height <= full_height:
            result.samples = result.samples[top : top + height, left : left + width]
            return
    result.notes.append("has a crop that does not lie within it, so all of it is kept.")
