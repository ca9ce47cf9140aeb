"""PNG. Pillow is given only the chunks that hold pixels."""

import contextlib
import io
import re
import struct
import zlib
from typing import IO

import numpy as np
from PIL import PngImagePlugin

from keras_lattice_runtime.photo._formats import raster, tags
from keras_lattice_runtime.photo._formats.raster import Raster

SIGNATURE = re.compile(rb"\x89PNG\r\n\x1a\n")

_GREY, _RGB, _PALETTE, _GREY_ALPHA, _RGB_ALPHA = 0, 2, 3, 4, 6
_CHANNELS = {_GREY: 1, _RGB: 3, _PALETTE: 1, _GREY_ALPHA: 2, _RGB_ALPHA: 4}
_CRITICAL = (b"IHDR", b"PLTE", b"IDAT")
_MISSED_IF_DAMAGED = {b"tRNS": "transparency", b"iCCP": "colour profile", b"eXIf": "orientation"}
_XMP_KEY = b"XML:com.adobe.xmp"
# ImageMagick and exiv2 store EXIF as hexadecimal text, under these keys.
_EXIF_KEYS = (b"Raw profile type exif", b"Raw profile type APP1")
_MAX_TEXT_BYTES = 2**24

Chunks = dict[bytes, list[memoryview]]


def decode(file: IO[bytes]) -> Raster:
    """Decodes a PNG, or the still picture of an animated one."""
    chunks, notes = _read_chunks(file.read())
    width, height, bits, kind = struct.unpack_from(">IIBB", _first(chunks, b"IHDR"))
    raster.check_size(height, width)
    if kind not in _CHANNELS or (kind == _PALETTE and b"PLTE" not in chunks):
        raise ValueError("its header or its palette is damaged")
    # Each row has one more byte, which names its filter.
    size = height * (1 + -(-width * bits * _CHANNELS[kind] // 8))
    if size > raster.DEFLATE_RATIO * sum(map(len, chunks.get(b"IDAT", []))):
        raise raster.too_little_data(height, width)

    key = _first(chunks, b"tRNS")
    bare = _assemble(chunks, key if kind == _PALETTE else b"")
    result = _decode_deep(bare, kind) if bits == 16 else raster.from_pillow(_open(bare))
    # Pillow leaves missing rows blank without a word, so a blank last row is worth a second look.
    is_blank = (result.samples[-1] == result.samples[-1, 0]).all()
    if is_blank and _inflated_size(chunks[b"IDAT"], size) < size:
        raise raster.too_little_data(height, width)
    if kind in (_GREY, _RGB) and len(key) == 2 * _CHANNELS[kind]:
        result.samples = _with_keyed_alpha(result.samples, np.frombuffer(key, ">u2"), bits)
    result.notes = notes
    _add_metadata(result, chunks)
    return result


def _read_chunks(data: bytes) -> tuple[Chunks, list[str]]:
    """Returns the bodies of the intact chunks by kind, and notes on damaged ones that matter."""
    chunks: Chunks = {}
    notes, start, view = [], 8, memoryview(data)
    while start + 8 <= len(data):
        length, kind = struct.unpack_from(">I4s", data, start)
        if kind == b"IEND" or not kind.isalpha():
            break
        if kind == b"CgBI":
            raise ValueError("it is in Apple's own variant of PNG, which Pillow cannot decode")
        end = start + 8 + length
        checksum = zlib.crc32(view[start + 4 : end]).to_bytes(4, "big")
        if checksum.startswith(data[end : end + 4]) and end <= len(data):
            chunks.setdefault(kind, []).append(view[start + 8 : end])
        elif kind in _CRITICAL:
            raise ValueError(f"it is damaged or cut short: its {kind.decode()} fails its checksum")
        elif kind in _MISSED_IF_DAMAGED:
            notes.append(f"has a damaged record of its {_MISSED_IF_DAMAGED[kind]}, which is lost.")
        start = end + 4
    return chunks, notes


def _first(chunks: Chunks, kind: bytes) -> bytes:
    return bytes(chunks[kind][0]) if kind in chunks else b""


def _assemble(chunks: Chunks, palette_alpha: bytes) -> bytes:
    """Returns a PNG of the same pixels, with no metadata."""
    palette = _first(chunks, b"PLTE")
    kept: list[tuple[bytes, bytes | memoryview]] = [
        (b"IHDR", _first(chunks, b"IHDR")),
        (b"PLTE", palette),
        (b"tRNS", palette_alpha[: len(palette) // 3]),
        *((b"IDAT", body) for body in chunks[b"IDAT"]),
    ]
    parts: list[bytes | memoryview] = [b"\x89PNG\r\n\x1a\n"]
    for kind, body in [*(chunk for chunk in kept if chunk[1]), (b"IEND", b"")]:
        checksum = zlib.crc32(body, zlib.crc32(kind))
        parts += [struct.pack(">I4s", len(body), kind), body, struct.pack(">I", checksum)]
    return b"".join(parts)


def _open(data: bytes, layout: str | None = None) -> PngImagePlugin.PngImageFile:
    image = PngImagePlugin.PngImageFile(io.BytesIO(data))
    if layout:
        image.tile = [tile._replace(args=layout) for tile in image.tile]
    return image


def _decode_deep(data: bytes, kind: int) -> Raster:
    """Returns all 16 bits, although Pillow holds only 8 a channel unless the picture is grey."""
    if kind == _GREY:
        return raster.from_pillow(_open(data))
    if kind == _GREY_ALPHA:
        return Raster(raster.as_array(_open(data, "RGBA")).view(">u2"), "GRAY", 65535)
    samples = raster.as_array(_open(data)).astype(np.uint16)
    samples <<= 8
    # Told that the samples are little-endian, Pillow keeps the other byte of each.
    samples |= raster.as_array(_open(data, "RGB;16L" if kind == _RGB else "RGBA;16L"))
    return Raster(samples, "RGB", 65535)


def _with_keyed_alpha(samples: np.ndarray, key: np.ndarray, bits: int) -> np.ndarray:
    """Adds alpha that is clear where a pixel has the colour `key`."""
    stored_white, white = 2**bits - 1, np.iinfo(samples.dtype).max
    # Pillow has widened samples of fewer than 8 bits.
    colour = (key & stored_white).astype(samples.dtype) * (white // stored_white)
    is_opaque = (samples != colour).any(2)
    return np.dstack([samples, is_opaque * samples.dtype.type(white)])


def _inflated_size(parts: list[memoryview], enough: int) -> int:
    inflater, size = zlib.decompressobj(), 0
    # Small pieces keep the output of each step under 20 MB.
    for piece in (part[i : i + 2**14] for part in parts for i in range(0, len(part), 2**14)):
        size += len(inflater.decompress(piece))
        if size >= enough:
            break
    return size


def _inflate(data: bytes, limit: int) -> bytes:
    """Returns at most `limit` bytes, and none if the data is damaged."""
    inflater = zlib.decompressobj()
    with contextlib.suppress(zlib.error):
        content = inflater.decompress(data, limit)
        if inflater.eof or len(content) == limit:
            return content
    return b""


def _add_metadata(result: Raster, chunks: Chunks) -> None:
    if b"iCCP" in chunks:
        packed = _first(chunks, b"iCCP").partition(b"\0")[2][1:]
        result.profile = _inflate(packed, raster.MAX_PROFILE_BYTES + 1)
        if not result.profile:
            result.notes.append("has a damaged record of its colour profile, which is lost.")
    if len(points := _first(chunks, b"cICP")) == 4:
        result.code_points = points[0], points[1]
        if not points[3]:
            result.notes.append("uses the narrow range of video, and will look pale.")
    if len(animation := _first(chunks, b"acTL")) == 8:
        result.frames = max(int.from_bytes(animation[:4], "big"), 1)

    exif = _first(chunks, b"eXIf")
    for key in _EXIF_KEYS:
        with contextlib.suppress(ValueError, IndexError):
            exif = exif or bytes.fromhex(_text(chunks, key).split(maxsplit=2)[2].decode())
    result.orientation = tags.orientation(exif, _text(chunks, _XMP_KEY))
    # ImageMagick has a chunk of its own for the orientation.
    if result.orientation == 1 and b"\1" <= (own := _first(chunks, b"orNT")[:1]) <= b"\x08":
        result.orientation = own[0]


def _text(chunks: Chunks, key: bytes) -> bytes:
    """Returns the text under `key`, from whichever of PNG's three kinds of text chunk has it."""
    for kind in (b"tEXt", b"zTXt", b"iTXt"):
        for body in chunks.get(kind, []):
            if body[: len(key) + 1] != key + b"\0":
                continue
            rest = bytes(body[len(key) + 1 :])
            if kind == b"iTXt":
                text = rest[2:].split(b"\0", 2)[-1]
                return _inflate(text, _MAX_TEXT_BYTES) if rest.startswith(b"\1") else text
            return _inflate(rest[1:], _MAX_TEXT_BYTES) if kind == b"zTXt" else rest
    return b""
