"""Every other format that Pillow or one of its plugins decodes."""

import contextlib
import io
import re
import struct
from typing import IO

import numpy as np
from PIL import Image, ImageFile

from keras_lattice_runtime.photo._formats import raster, tags
from keras_lattice_runtime.photo._formats.raster import Raster

# Pillow knows these by name, but cannot decode them by itself.
_STUBS = {"BUFR", "EPS", "GRIB", "HDF5", "MPEG", "WMF"}
_UNDECODABLE = {
    "a HEIC picture": rb"....ftyp(hei|hev|m[is]f1)",
    "a JPEG XL picture": rb"\xff\x0a|....JXL ",
    "an OpenEXR picture": rb"v/1\x01",
    "a PDF document": rb"%PDF",
}
# Plugins raise these for a file that is not in their format.
_NOT_THIS_FORMAT = (SyntaxError, IndexError, TypeError, struct.error)
_HEADER_BYTES = 70
_PPM_DECODERS = ("ppm", "ppm_plain")


def formats() -> list[str]:
    """Returns Pillow's names for the formats that it decodes. This imports all its plugins."""
    Image.init()
    return [name for name in Image.ID if name not in _STUBS]


def count_frames(image: Image.Image) -> int:
    """Counts frames or pages. A camera's further ones are previews, and Photoshop's are layers."""
    return 1 if image.format in ("MPO", "PSD") else getattr(image, "n_frames", 1)


def decode(file: IO[bytes]) -> Raster:
    """Decodes the first frame of a picture."""
    # These come first, since some plugins decode from wherever they left the file on opening it.
    header, size = file.read(_HEADER_BYTES), file.seek(0, io.SEEK_END)
    image = _open(file)
    raster.check_size(image.height, image.width)
    # Other plugins decompress by themselves, and then also call their pixels raw.
    is_plain = image.format in ("BMP", "DIB", "PPM", "SGI", "TGA")
    is_uncompressed = is_plain and image.tile[0].codec_name in ("raw", *_PPM_DECODERS)
    if is_uncompressed and image.height * image.width > 8 * size:
        raise raster.too_little_data(image.height, image.width)
    if kind := _misread_kind(image, header):
        raise ValueError(f"it is {kind}, which Pillow misreads. Convert it to PNG first")

    result = _decode_ppm(image, file) if image.format == "PPM" else raster.from_pillow(image)
    result.is_narrowed |= image.format == "SGI" and header[3] > 1
    result.profile = image.info.get("icc_profile") or b""
    result.orientation = tags.orientation(image.info.get("exif") or b"")
    # Counting reads the later frames, whose damage must not cost the first.
    result.frames = 2
    with contextlib.suppress(*_NOT_THIS_FORMAT, OSError, EOFError, ValueError):
        result.frames = count_frames(image)
    return result


def _open(file: IO[bytes]) -> ImageFile.ImageFile:
    """Does what `Image.open` does, but without its process-wide limit on sizes."""
    file.seek(0)
    start, cause = file.read(16), "it is in no picture format that Pillow knows"
    for name in formats():
        create, accept = Image.OPEN[name]
        is_recognised = False
        try:
            # A plugin answers with a text if it knows the format but lacks the library for it.
            answer = accept and accept(start)
            is_recognised = bool(answer) and not isinstance(answer, str)
            if accept is None or is_recognised:
                file.seek(0)
                return create(file, "")
        except _NOT_THIS_FORMAT as error:
            if is_recognised:
                cause = f"it is damaged, or a kind of {name} that Pillow cannot decode ({error})"
    for kind, signature in _UNDECODABLE.items():
        if re.match(signature, start, re.DOTALL):
            cause = f"it is {kind}, which Pillow cannot decode. Convert it to PNG first"
    raise ValueError(cause)


def _misread_kind(image: ImageFile.ImageFile, header: bytes) -> str | None:
    """Names the kinds of file that Pillow opens but does not get the right pixels from."""
    if image.format == "SUN" and header[12:16] == (32).to_bytes(4, "big"):
        return "a Sun raster of 32 bits a pixel"
    if image.format == "PSD" and header[13] > len(image.getbands()):
        return "a Photoshop file with extra channels"
    if image.format == "BMP" and header[14] >= 56 and header[28] == 16 and any(header[66:70]):
        return "a BMP of 16 bits a pixel with alpha"
    return None


def _decode_ppm(image: ImageFile.ImageFile, file: IO[bytes]) -> Raster:
    """Reads binary samples of any depth directly. Pillow would take them one by one, in Python."""
    decoder, _, offset, arguments = image.tile[0]
    white = arguments[-1] if decoder in _PPM_DECODERS and isinstance(arguments, tuple) else 255
    if decoder != "ppm" or image.mode not in ("I", "L", "RGB"):
        result = raster.from_pillow(image)
        if image.mode == "I":
            result.white = 65535
        result.is_narrowed = white > 255 and image.mode != "I"
        return result
    space = "RGB" if image.mode == "RGB" else "GRAY"
    shape = (image.height, image.width, raster.COLOUR_CHANNELS[space])
    dtype = np.dtype(">u2" if white > 255 else "u1")
    file.seek(offset)
    data = file.read(size := int(np.prod(shape)) * dtype.itemsize)
    if len(data) < size:
        raise raster.too_little_data(image.height, image.width)
    return Raster(np.frombuffer(data, dtype).reshape(shape), space, white)
