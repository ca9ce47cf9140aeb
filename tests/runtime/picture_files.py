"""Picture files built byte by byte, so that the tests do not depend on the reader's libraries."""

import io
import struct
import zlib

import numpy as np
from PIL import Image, ImageCms

ROWS, COLUMNS = np.indices((24, 40))
GREY = np.uint8(4 * COLUMNS + 4 * ROWS)
RGB = np.uint8(np.dstack([6 * COLUMNS, 10 * ROWS, GREY]))
RGBA = np.dstack([RGB, 255 - GREY // 2])
SRGB = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


def saved(pixels, name, mode=None, **options):
    image, file = Image.fromarray(pixels), io.BytesIO()
    (image.convert(mode) if mode else image).save(file, name, **options)
    return file.getvalue()


def profile_of(space, size=0):
    """The sRGB profile, relabelled and padded."""
    return (SRGB[:16] + space + SRGB[20:]).ljust(size, b"\0")


def packed_rows(samples, bits, order=">"):
    """Each row's samples as bytes, padded to a whole number of them."""
    flat = samples.reshape(len(samples), -1)
    if bits in (8, 16, 32, 64):
        kind = "f" if samples.dtype.kind == "f" else "u"
        return [row.astype(f"{order}{kind}{bits // 8}").tobytes() for row in flat]
    digits = flat[..., None].astype(np.int64) >> np.arange(bits)[::-1] & 1
    return [np.packbits(row.ravel()).tobytes() for row in digits]


def chunk(kind, body):
    return struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))


def png(samples, bits=8, before=b"", after=b"", size=None):
    """`before` and `after` are chunks around the pixels, and `size` a false `(height, width)`."""
    samples = np.atleast_3d(samples)
    height, width = size or samples.shape[:2]
    kind = {1: 0, 2: 4, 3: 2, 4: 6}[samples.shape[2]]
    header = chunk(b"IHDR", struct.pack(">IIBBBBB", width, height, bits, kind, 0, 0, 0))
    rows = b"".join(b"\0" + row for row in packed_rows(samples, bits))
    pixels = chunk(b"IDAT", zlib.compress(rows))
    return b"\x89PNG\r\n\x1a\n" + header + before + pixels + after + chunk(b"IEND", b"")


def directory(tags, data=b"", order="<"):
    """A TIFF with `data` at offset 8. A tag has its values, or `(type, count, offset)`."""
    entries = b""
    for tag, values in sorted(tags.items()):
        if not isinstance(values, tuple):
            content = np.asarray(values, f"{order}u4").tobytes()
            values = (4, len(content) // 4, values if np.isscalar(values) else values[0])
            if len(content) > 4:
                values, data = (*values[:2], 8 + len(data)), data + content
        entries += struct.pack(f"{order}HHII", tag, *values)
    header = (b"II" if order == "<" else b"MM") + struct.pack(f"{order}HI", 42, 8 + len(data))
    return header + data + struct.pack(f"{order}H", len(tags)) + entries + bytes(4)


def exif(orientation, more=None):
    return b"Exif\0\0" + directory({274: (3, 1, orientation), **(more or {})})


def tiff(samples, bits=8, order="<", planar=False, tiled=False, predictor=None, more=None):
    """With a `predictor` the pieces are deflated, and otherwise they are not compressed."""
    samples = np.atleast_3d(samples)
    height, width, channels = samples.shape
    rows, columns = (16, 16) if tiled else (5, width)
    if tiled:
        samples = np.pad(samples, [(0, -height % 16), (0, -width % 16), (0, 0)])
    pieces = [
        _tiff_piece(plane[top : top + rows, left : left + columns], bits, order, predictor)
        for plane in (np.split(samples, channels, 2) if planar else [samples])
        for top in range(0, height, rows)
        for left in range(0, width, columns)
    ]
    sizes = list(map(len, pieces))
    offsets = np.cumsum([8, *sizes[:-1]])
    tags = {256: width, 257: height, 258: [bits] * channels, 259: 8 if predictor else 1}
    tags |= {262: 1 if channels < 3 else 2, 277: channels, 284: 1 + planar, 317: predictor or 1}
    tags |= {339: {"f": 3, "i": 2}.get(samples.dtype.kind, 1)}
    tags |= {322: 16, 323: 16, 324: offsets, 325: sizes} if tiled else {}
    tags |= {} if tiled else {273: offsets, 278: rows, 279: sizes}
    tags |= {338: 2} if channels in (2, 4) else {}
    return directory(tags | (more or {}), b"".join(pieces), order)


def _tiff_piece(samples, bits, order, predictor):
    if predictor == 2:
        samples = np.diff(samples.astype(np.int64), axis=1, prepend=0) % 2**bits
    rows = packed_rows(samples, bits, ">" if predictor == 3 else order)
    if predictor == 3:
        planes = [np.frombuffer(row, "u1").reshape(-1, bits // 8).T for row in rows]
        planes = [plane.reshape(-1, samples.shape[2]) for plane in planes]
        rows = [np.diff(plane, axis=0, prepend=np.uint8(0)).tobytes() for plane in planes]
    return zlib.compress(b"".join(rows)) if predictor else b"".join(rows)
