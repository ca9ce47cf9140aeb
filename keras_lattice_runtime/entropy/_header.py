"""The few bytes before the coded symbols: a version, two checks, and the shape if it is needed."""

import math
import zlib
from collections.abc import Sequence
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

    def shape_for(self, given: tuple[int, ...]) -> tuple[int, ...]:
        """Returns the values' shape, from the one that the decoder's `loc` and `scale` have."""
        if self.shape is None:
            return given
        pairs = zip(given[::-1], self.shape[::-1], strict=False)
        if len(given) > len(self.shape) or any(theirs not in (1, ours) for theirs, ours in pairs):
            raise FormatError(
                f"The bytes hold the shape {self.shape}, which `loc` and `scale` of the shape "
                f"{given} do not broadcast to."
            )
        return self.shape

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


def is_too_large(shape: Sequence[int]) -> bool:
    """Tells whether a shape has more values than the format allows. An empty axis counts as 1."""
    return math.prod(max(size, 1) for size in shape) > MAX_VALUES


def _read_shape(data: bytes, start: int) -> tuple[tuple[int, ...], int]:
    sizes, end = [], start + 1
    for _ in range(min(data[start], MAX_RANK)):
        size, end = read_varint(data, end)
        sizes.append(size)
    if data[end : end + 2] != _short_check(data[start:end]):
        raise FormatError("The bytes are damaged or cut short: their shape fails its checksum.")
    if is_too_large(sizes):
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
