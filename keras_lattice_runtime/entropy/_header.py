"""The few bytes before the coded symbols: a version, two checks, and the shape if it is needed."""

import math
import zlib
from typing import NamedTuple

from keras_lattice_runtime._errors import FormatError

VERSION = 1
MAX_VALUES = 2**28
MAX_RANK = 8
_MARK = 0xE0


class Header(NamedTuple):
    """The checks are one byte each. They name a mismatch; the stream's own seal rules it out.

    Attributes:
        tables_check: Of the quantiser and its tables.
        plan_check: Of the shape, the steps, the mask and the scales' bins.
        shape: The values' shape, unless the decoder's other arguments give it.
    """

    tables_check: int
    plan_check: int
    shape: tuple[int, ...] | None

    def pack(self) -> bytes:
        """Returns the header's bytes."""
        lead = [_MARK + 2 * VERSION + (self.shape is not None), self.tables_check, self.plan_check]
        if self.shape is None:
            return bytes(lead)
        sizes = bytes([len(self.shape)]) + b"".join(map(varint, self.shape))
        return bytes(lead) + sizes + _short_check(sizes)

    @classmethod
    def unpack(cls, data: bytes) -> tuple["Header", bytes]:
        """Returns the header, and the bytes after it."""
        version, has_shape = divmod(data[0] - _MARK, 2) if data else (0, 0)
        if version < 1:
            raise FormatError(f"These are no entropy model's bytes. They start with {data[:4]!r}.")
        if version > VERSION:
            raise FormatError(
                f"The bytes are damaged, or have format version {version} where this release reads "
                f"up to {VERSION}. Upgrade keras_lattice."
            )
        try:
            shape, end = _read_shape(data, 3) if has_shape else (None, 3)
            return cls(data[1], data[2], shape), data[end:]
        except IndexError:
            raise FormatError("The bytes are cut short.") from None


def _read_shape(data: bytes, start: int) -> tuple[tuple[int, ...], int]:
    sizes, end = [], start + 1
    for _ in range(min(data[start], MAX_RANK)):
        size, end = read_varint(data, end)
        sizes.append(size)
    if data[end : end + 2] != _short_check(data[start:end]):
        raise FormatError("The bytes are damaged or cut short: their shape fails its checksum.")
    if math.prod(max(size, 1) for size in sizes) > MAX_VALUES:
        raise FormatError(f"The bytes claim more than 2^28 values: {tuple(sizes)}.")
    return tuple(sizes), end + 2


def varint(size: int) -> bytes:
    """Returns a number in LEB128: seven bits a byte, the lowest first."""
    return bytes([size]) if size < 128 else bytes([size & 127 | 128]) + varint(size >> 7)


def read_varint(data: bytes, start: int) -> tuple[int, int]:
    """Returns a number of at most five bytes, and where it ends. Raises `IndexError` if cut."""
    size, end = 0, start
    for shift in range(0, 35, 7):
        size, end = size | (data[end] & 127) << shift, end + 1
        if data[end - 1] < 128:
            break
    return size, end


def _short_check(content: bytes) -> bytes:
    return (zlib.crc32(content) & 0xFFFF).to_bytes(2, "little")
