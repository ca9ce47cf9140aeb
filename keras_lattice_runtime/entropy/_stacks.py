"""rANS stacks as bytes. Each starts from a checksum, its *seal*, which decoding must end in."""

import zlib

import numpy as np

from keras_lattice_runtime._errors import FormatError


class Stack:
    """The arrays that the loops in `_ans` work on, made from the uint32 words of a whole stack."""

    def __init__(self, words: np.ndarray) -> None:
        state = int.from_bytes(words[-2:].astype("<u4").tobytes(), "little")
        self.words = np.array(words[:-2], np.uint32)
        self.head = np.array([state, len(self.words)], np.uint64)

    def with_room(self, symbols: int) -> tuple[np.ndarray, np.ndarray]:
        """Returns the words and the head, with room to push that many symbols."""
        used = int(self.head[1])
        if used + symbols > len(self.words):
            larger = np.empty(2 * used + symbols, np.uint32)
            larger[:used] = self.words[:used]
            self.words = larger
        return self.words, self.head

    def get_compressed(self) -> np.ndarray:
        """Returns the words in use, followed by those of the state."""
        state, used = self.head.tolist()
        halves = [state % 2**32, state >> 32] if state >> 32 else [state]
        return np.concatenate([self.words[:used], np.array(halves, np.uint32)])


def sealed_stack(seal: int) -> Stack:
    """Returns a stack that holds a positive 32-bit number alone."""
    return Stack(np.array([seal], np.uint32))


def to_bytes(stack: Stack) -> bytes:
    """Returns the stack's words, less the zero bytes at the end of the last."""
    return stack.get_compressed().astype("<u4", copy=False).tobytes().rstrip(b"\0")


def from_bytes(payload: bytes) -> Stack:
    """The inverse of `to_bytes`."""
    if not any(payload[-1:]):
        raise damaged()
    return Stack(np.frombuffer(payload + bytes(-len(payload) % 4), "<u4"))


def joint_seal(seals: list[int]) -> int:
    """Returns the seal of several passes on one stack."""
    return checksum(b"passes", np.array(seals, np.uint32)) or 1


def check_seal(stack: Stack, seal: int) -> None:
    """Raises unless the seal is all that is left."""
    if not np.array_equal(stack.get_compressed(), [seal]):
        raise damaged()


def checksum(label: bytes, *arrays: np.ndarray) -> int:
    """Returns the CRC-32 of a label and of little-endian arrays."""
    crc = zlib.crc32(label)
    for array in arrays:
        crc = zlib.crc32(np.ascontiguousarray(array, array.dtype.newbyteorder("<")).data, crc)
    return crc


def damaged() -> FormatError:
    """Returns the error for symbols that are not those that were written."""
    return FormatError(
        "The bytes do not decode to what was written. They are damaged or cut short, or else "
        "`scale`, `mask`, `step` or the tables are not those that the encoder had."
    )
