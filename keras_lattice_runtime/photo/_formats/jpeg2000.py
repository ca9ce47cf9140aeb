"""JPEG 2000. Pillow misreads its samples unless they have 8 bits, which is put right here."""

import io
import re
import struct
from typing import IO

import numpy as np

from keras_lattice_runtime.photo._formats import raster
from keras_lattice_runtime.photo._formats.boxes import find
from keras_lattice_runtime.photo._formats.raster import Raster

SIGNATURE = re.compile(rb"\xff\x4f\xff\x51|\0\0\0\x0cjP  \r\n\x87\n")

# In the stream's header: the count of channels, then for each its depth and its two subsamplings.
_CHANNELS_OFFSET = 40
_SIGNED = 0x80
_HAS_PROFILE, _YCC = (b"\2", b"\3"), (18).to_bytes(4, "big")


def decode(file: IO[bytes]) -> Raster:
    """Decodes a JP2 file, or a bare JPEG 2000 stream."""
    data = memoryview(bytearray(file.read()))
    is_bare = data[0] == 0xFF
    stream = data if is_bare else find(data, b"jp2c")
    header = data[:0] if is_bare else find(data, b"jp2h")
    colour = find(header, b"colr")
    (channels,) = struct.unpack_from(">H", stream, _CHANNELS_OFFSET)
    layout = np.frombuffer(stream, np.uint8, 3 * channels, _CHANNELS_OFFSET + 2).reshape(-1, 3)
    depths = sorted({(depth & ~_SIGNED) + 1 for depth in layout[:, 0].tolist()})
    is_ycc = colour[3:7] == _YCC or (layout[1:, 1:] != layout[0, 1:]).any()
    if len(depths) != 1 or depths[0] > 16 or (is_ycc and depths != [8]):
        kind = "YCC channels" if is_ycc else "channels"
        raise ValueError(f"Pillow cannot decode JPEG 2000 with {kind} of {depths} bits")

    result = _decode(data)
    result.profile = bytes(colour[3:]) if colour[:1] in _HAS_PROFILE else b""
    bits, held = depths[0], 8 * result.samples.itemsize
    if bits < held and not find(header, b"pclr"):
        # Pillow pads the samples with zero bits, which would leave white a little grey.
        result.samples >>= held - bits
        result.white = 2**bits - 1
    elif bits > held:
        result.is_narrowed = True
        # Pillow rounds the brightest samples up to 256, which wraps round to 0. Decoded as if it
        # had 8 bits, the stream may lose its shades, but it still tells bright from dark.
        if not result.samples.all():
            layout[:, 0] = layout[:, 0] & _SIGNED | 7
            result.samples[(result.samples == 0) & (_decode(data).samples > 127)] = 255
    return result


def _decode(data: memoryview) -> Raster:
    from PIL import Jpeg2KImagePlugin

    return raster.from_pillow(Jpeg2KImagePlugin.Jpeg2KImageFile(io.BytesIO(data)))
