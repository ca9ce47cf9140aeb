"""The `.klp` file around a picture's coded latents. docs/formats/klp.md specifies it."""

import struct
import zlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from keras_lattice_runtime import _checks as checks
from keras_lattice_runtime._errors import FormatError
from keras_lattice_runtime.entropy._header import read_varint, varint
from keras_lattice_runtime.photo._pictures import MAX_PIXELS

MAGIC = b"\x89KLP"
VERSION = 1
SUFFIX = ".klp"
MAX_PROFILE_BYTES = 2**24
STEP_UNITS = 256
"""A file stores its step as a whole number, in which this many make one pixel value."""

_FIXED = struct.Struct("<4sBB4sH")
_HAS_PROFILE = 8
_SMALLEST_STEP = 2 * STEP_UNITS
# A segment of latents takes at least 2 bytes, and holds the values of fewer than 2^20 pixels.
_MOST_PIXELS_PER_BYTE = 2**19


class Content(NamedTuple):
    """What a file holds.

    Attributes:
        weights: The fingerprint of the codec that wrote it.
        shape: Of the pixels: `(height, width)`, or with 1 to 4 channels.
        step: The quantiser's, in `STEP_UNITS`.
        latents: The entropy coder's bytes.
        alpha: From `pack_alpha`, if there are 2 or 4 channels.
        profile: An ICC profile, or nothing.
    """

    weights: bytes
    shape: tuple[int, ...]
    step: int
    latents: bytes
    alpha: bytes = b""
    profile: bytes = b""

    def pack(self) -> bytes:
        """Returns the file."""
        return self.packer()(self.step, self.latents)

    def packer(self) -> Callable[[int, bytes], bytes]:
        """Returns a function from a step and latents to the file. The rest is packed only once."""
        flags = sum(self.shape[2:]) + _HAS_PROFILE * bool(self.profile)
        middle = list(map(varint, self.shape[:2]))
        for section in (self.profile and zlib.compress(self.profile, 9), self.alpha):
            middle += [varint(len(section)), section] if section else []

        def pack(step: int, latents: bytes) -> bytes:
            start = _FIXED.pack(MAGIC, VERSION, flags, self.weights, step)
            body = b"".join([start, *middle, latents])
            return body + zlib.crc32(body).to_bytes(4, "little")

        return pack

    @classmethod
    def unpack(cls, data: bytes) -> "Content":
        """Reads a file, or raises `FormatError`."""
        data = checks.as_bytes("data", data)
        if not data.startswith(MAGIC):
            raise FormatError(f"This is no {SUFFIX} file. It starts with {data[:4]!r}.")
        if data[4:5] > bytes([VERSION]):
            raise FormatError(
                f"The file is damaged, or has format version {data[4]} where this release reads up "
                f"to {VERSION}. Upgrade keras_lattice."
            )
        if zlib.crc32(data[:-4]).to_bytes(4, "little") != data[-4:]:
            raise FormatError("The file is damaged or cut short: it fails its checksum.")
        try:
            return _parse(data[:-4])
        except (IndexError, struct.error):
            raise FormatError("The file's header is cut short.") from None

    def unpack_alpha(self) -> np.ndarray:
        """Returns the `(height, width)` alpha."""
        height, width = self.shape[:2]
        changes = np.frombuffer(_inflate(self.alpha, height * width), np.uint8)
        if changes.size != height * width:
            raise FormatError("The file's alpha is not of the picture's size.")
        return np.cumsum(changes.reshape(height, width), 0, np.uint8)


def pack_alpha(alpha: np.ndarray) -> bytes:
    """Compresses an alpha channel without loss, as each row's difference from the one above."""
    return zlib.compress(np.diff(alpha, axis=0, prepend=np.uint8(0)).tobytes())


def _parse(body: bytes) -> Content:
    _, version, flags, weights, step = _FIXED.unpack_from(body)
    channels = flags & ~_HAS_PROFILE
    height, end = read_varint(body, _FIXED.size)
    width, end = read_varint(body, end)
    if version < 1 or channels > 4 or step < _SMALLEST_STEP:
        raise FormatError("The file's header holds values that no encoder writes.")
    if not 0 < height * width <= MAX_PIXELS:
        raise FormatError(
            f"The file claims {width} x {height} pixels. A picture has from 1 to 250 million."
        )
    sections = []
    for is_present in (flags & _HAS_PROFILE, channels in (2, 4)):
        length, start = read_varint(body, end) if is_present else (0, end)
        end = start + length
        sections.append(body[start:end])
    if height * width > _MOST_PIXELS_PER_BYTE * (len(body) - end):
        raise FormatError(f"The file is cut short: it cannot hold {width} x {height} pixels.")
    profile = sections[0] and _inflate(sections[0], MAX_PROFILE_BYTES)
    shape = (height, width, channels) if channels else (height, width)
    return Content(weights, shape, step, body[end:], sections[1], profile)


def _inflate(section: bytes, limit: int) -> bytes:
    inflater = zlib.decompressobj()
    try:
        content = inflater.decompress(section, limit + 1)
    except zlib.error as error:
        raise FormatError(f"The file's alpha or colour profile is damaged: {error}") from None
    if not inflater.eof or len(content) > limit:
        raise FormatError("The file's alpha or colour profile is cut short, or too large.")
    return content
