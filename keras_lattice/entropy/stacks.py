"""ANS stacks as bytes. Each starts from a checksum, its *seal*, which decoding must end in."""

import functools
import zlib
from typing import Any

import constriction
import numpy as np

from keras_lattice_runtime._errors import FormatError


def sealed_stack(seal: int) -> Any:
    """Returns a coder that holds a positive 32-bit number alone."""
    return constriction.stream.stack.AnsCoder(np.array([seal], np.uint32))


def to_bytes(stack: Any) -> bytes:
    """Returns the stack's words, less the zero bytes at the end of the last."""
    return bytes(stack.get_compressed().astype("<u4").tobytes().rstrip(b"\0"))


def from_bytes(payload: bytes) -> Any:
    """The inverse of `to_bytes`."""
    if not any(payload[-1:]):
        raise damaged()
    words = np.frombuffer(payload + bytes(-len(payload) % 4), "<u4").astype(np.uint32)
    return constriction.stream.stack.AnsCoder(words)


def joint_seal(seals: list[int]) -> int:
    """Returns the seal of several passes on one stack."""
    return checksum(b"passes", np.array(seals, np.uint32)) or 1


def check_seal(stack: Any, seal: int) -> None:
    """Raises unless the seal is all that is left."""
    if stack.get_compressed().tolist() != [seal]:
        raise damaged()


def checksum(label: bytes, *arrays: np.ndarray) -> int:
    """Returns the CRC-32 of a label and of little-endian arrays."""
    parts = (np.ascontiguousarray(array, array.dtype.newbyteorder("<")) for array in arrays)
    return functools.reduce(lambda crc, part: zlib.crc32(part.data, crc), parts, zlib.crc32(label))


def damaged() -> FormatError:
    """Returns the error for symbols that are not those that were written."""
    return FormatError(
        "The bytes do not decode to what was written. They are damaged or cut short, or else "
        "`scale`, `mask`, `step` or the tables are not those that the encoder had."
    )
