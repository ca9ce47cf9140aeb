"""WebP. Pillow is given only the chunks that hold pixels."""

import io
import re
import struct
from typing import IO

from keras_lattice_runtime.photo._formats import raster, tags
from keras_lattice_runtime.photo._formats.raster import Raster

SIGNATURE = re.compile(rb"RIFF....WEBP", re.DOTALL)

_PIXEL_CHUNKS = (b"VP8X", b"VP8 ", b"VP8L", b"ALPH", b"ANIM", b"ANMF")


def decode(file: IO[bytes]) -> Raster:
    """Decodes a WebP, or the first frame of an animated one."""
    from PIL import WebPImagePlugin

    data, start = file.read(), 12
    kept, metadata = [b"WEBP"], {}
    while start + 8 <= len(data):
        kind, size = struct.unpack_from("<4sI", data, start)
        end = start + 8 + size + size % 2
        if kind in _PIXEL_CHUNKS:
            kept.append(data[start:end])
        elif start + 8 + size <= len(data) or kind == b"EXIF":
            metadata[kind] = data[start + 8 : start + 8 + size]
        start = end
    bare = b"".join([b"RIFF", struct.pack("<I", sum(map(len, kept))), *kept])
    try:
        image = WebPImagePlugin.WebPImageFile(io.BytesIO(bare))
        result = raster.from_pillow(image)
    except (OSError, EOFError) as error:
        raise ValueError(f"it is damaged or cut short ({error})") from error
    result.profile, result.frames = metadata.get(b"ICCP", b""), image.n_frames
    result.orientation = tags.orientation(metadata.get(b"EXIF", b""), metadata.get(b"XMP ", b""))
    return result
