"""JPEG. Pillow is given only the segments that hold pixels."""

import dataclasses
import io
import re
import struct
from typing import IO

import numpy as np
from PIL import JpegImagePlugin

from keras_lattice_runtime.photo._formats import raster, tags
from keras_lattice_runtime.photo._formats.raster import Raster

SIGNATURE = re.compile(rb"\xff\xd8\xff")

# A marker is 0xFF and a code. These codes leave out escapes, padding and restart markers.
_MARKER = re.compile(rb"\xff[^\x00\xd0-\xd7\xff]")
_START, _END, _SCAN, _COMMENT = 0xD8, 0xD9, 0xDA, 0xFE
_APPLICATION = range(0xE0, 0xF0)
_FRAMES = set(range(0xC0, 0xD0)) - {0xC4, 0xC8, 0xCC}
_HUFFMAN_FRAMES = (0xC0, 0xC1, 0xC2)
_PROGRESSIVE_FRAMES = (0xC2, 0xCA)
# Huffman codes spend at least one bit on each block of 8 x 8 pixels.
_MAX_PIXELS_PER_BYTE = 8 * 64
# These two say how the colours are coded. libjpeg ignores them unless they are this long.
_COLOUR_SEGMENTS = {b"JFIF\0": 14, b"Adobe": 12}
_EXIF, _XMP, _PROFILE = b"Exif\0", b"http://ns.adobe.com/xap/1.0/\0", b"ICC_PROFILE\0"
# Arbitrary coded data, between each of the eight restart markers.
_FILLER = b"".join(bytes(range(90, 250)) + bytes([0xFF, 0xD0 + n]) for n in range(8)) * 2
_MISSING_GREY = 128


@dataclasses.dataclass
class _Parts:
    """A file's pixel segments up to its end marker, and the bodies of its metadata segments."""

    pixels: bytes
    metadata: list[bytes]
    has_end: bool

    def find(self, prefix: bytes) -> list[bytes]:
        return [body[len(prefix) :] for body in self.metadata if body.startswith(prefix)]


def decode(file: IO[bytes]) -> Raster:
    """Decodes a JPEG. Previews and depth maps after its end are ignored."""
    parts = _split(file.read())
    result = _decode(parts.pixels)
    # libjpeg makes up for missing data with grey. If nothing is missing, more data changes nothing.
    is_doubtful = not parts.has_end or (result.samples[-1, -1] == _MISSING_GREY).all()
    if is_doubtful and not np.array_equal(result.samples, _decode(parts.pixels + _FILLER).samples):
        raise raster.too_little_data(*result.samples.shape[:2])
    if not parts.has_end:
        result.notes.append("lacks its end marker, but has data for every pixel.")

    exif, xmp = (b"".join(parts.find(prefix)[:1]) for prefix in (_EXIF, _XMP))
    result.orientation = tags.orientation(exif[1:], xmp)
    # Each piece of a profile starts with its number, from 1, and the count of the pieces.
    pieces = sorted(set(parts.find(_PROFILE)))
    if all(tuple(piece[:2]) == (n, len(pieces)) for n, piece in enumerate(pieces, 1)):
        result.profile = b"".join(piece[2:] for piece in pieces)
    else:
        result.notes.append("has a damaged record of its colour profile, which is lost.")
    return result


def _decode(segments: bytes) -> Raster:
    file = io.BytesIO(segments + bytes([0xFF, _END]))
    try:
        return raster.from_pillow(JpegImagePlugin.JpegImageFile(file))
    except OSError as error:
        raise ValueError(f"it is damaged or cut short ({error})") from error


def _split(data: bytes) -> _Parts:
    kept, metadata, position = [data[:2]], [], 2
    # The (channel, frequency) pairs that no scan has yet given in full.
    missing: set[tuple[int, int]] | None = None
    frame, has_end = 0, False
    while found := _MARKER.search(data, position):
        start, code = found.start(), found[0][1]
        has_end = code == _END
        if has_end or missing == set():
            break
        length = int.from_bytes(data[start + 2 : start + 4], "big")
        position = start + 2 + (0 if code == _START else length)
        body = data[start + 4 : position]
        if code in _FRAMES:
            frame, missing = code, _read_frame(code, body, len(data))
        elif code == _SCAN and missing is not None:
            missing -= _finished_by_scan(body, frame in _PROGRESSIVE_FRAMES)
            following = _MARKER.search(data, position)
            position = following.start() if following else _length_without_padding(data)
        if code not in (*_APPLICATION, _COMMENT, _START) or _says_how_colour_is_coded(body):
            kept.append(data[start:position])
        else:
            metadata.append(body)
    if missing is None or (missing and not has_end):
        raise ValueError("it is damaged or cut short, and lacks some of its pixels")
    return _Parts(b"".join(kept), metadata, has_end)


def _length_without_padding(data: bytes) -> int:
    """An unfinished download may end in a run of zeros, which would pass for coded data."""
    stripped = data.rstrip(b"\0")
    # In coded data, one zero follows each 0xFF.
    return len(stripped) + stripped.endswith(b"\xff") if data.endswith(bytes(3)) else len(data)


def _says_how_colour_is_coded(body: bytes) -> bool:
    return any(body.startswith(name) and len(body) >= n for name, n in _COLOUR_SEGMENTS.items())


def _read_frame(code: int, body: bytes, file_size: int) -> set[tuple[int, int]]:
    """Checks a frame's header, and returns all of its (channel, frequency) pairs."""
    bits, height, width = struct.unpack_from(">BHH", body)
    if bits != 8:
        raise ValueError(f"it is a JPEG of {bits} bits a channel, which Pillow cannot decode")
    raster.check_size(height, width)
    if code in _HUFFMAN_FRAMES and height * width > _MAX_PIXELS_PER_BYTE * file_size:
        raise raster.too_little_data(height, width)
    return {(channel, frequency) for channel in body[6::3] for frequency in range(64)}


def _finished_by_scan(header: bytes, is_progressive: bool) -> set[tuple[int, int]]:
    first, last, precision = struct.unpack("BBB", header[-3:]) if is_progressive else (0, 63, 0)
    has_lowest_bit = precision % 16 == 0
    frequencies = range(first, last + 1) if has_lowest_bit else ()
    return {(channel, frequency) for channel in header[1:-3:2] for frequency in frequencies}
