"""Many tensors in one run of bytes, where each may depend on the values of those before it."""

from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from keras_lattice import checks
from keras_lattice.entropy import stacks
from keras_lattice.entropy.arguments import Conditions
from keras_lattice.entropy.quantizer import Symbols
from keras_lattice.entropy.stream import Stream
from keras_lattice_runtime._errors import FormatError
from keras_lattice_runtime.entropy import _header as header

# The writer holds a segment's symbols until it is full.
_VALUES_PER_SEGMENT = 2**21

Plan = Callable[[Any, Any, Any, Any, Any], tuple[np.ndarray, Conditions, Stream]]
"""Maps `y`, or `None` at decoding, and `loc`, `scale`, `mask` and `step` to how they are coded."""


class PassWriter:
    """Codes one pass after another. `LatticeEntropyModel.writer` makes one."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._segments: list[bytes] = []
        self._pending: list[tuple[Stream, Symbols]] = []

    def write(
        self, y: Any, loc: Any = None, scale: Any = None, mask: Any = None, step: Any = None
    ) -> tf.Tensor:
        """Adds a pass, and returns the layer's values. `loc` and `scale` must give its shape."""
        y, given, stream = self._plan(y, loc, scale, mask, step)
        symbols = stream.quantize(given.residuals(y)[0])
        self._pending.append((stream, symbols))
        if sum(stream.size for stream, _ in self._pending) >= _VALUES_PER_SEGMENT:
            self._flush()
        return given.values(stream.reconstruct(symbols))

    def finish(self) -> bytes:
        """Returns the bytes of all passes: their nats, and about 8 bytes for 2 million values."""
        self._flush()
        return b"".join(self._segments)

    def _flush(self) -> None:
        if self._pending:
            seals = [stream.seal(symbols) for stream, symbols in self._pending]
            stack = stacks.sealed_stack(stacks.joint_seal(seals))
            for stream, symbols in reversed(self._pending):
                stream.push(stack, symbols)
            payload, self._pending = stacks.to_bytes(stack), []
            self._segments += [header.varint(len(payload)), payload]


class PassReader:
    """Decodes the passes of a `PassWriter`. `LatticeEntropyModel.reader` makes one.

    The checksum comes last, so trust the values only once `finish` has returned.
    """

    def __init__(self, plan: Plan, data: bytes) -> None:
        self._plan, self._data, self._end = plan, checks.as_bytes("data", data), 0
        self._stack: Any = None
        self._seals: list[int] = []
        self._size = 0

    def read(
        self, loc: Any = None, scale: Any = None, mask: Any = None, step: Any = None
    ) -> tf.Tensor:
        """Returns the next pass's values, given the arguments that `write` had."""
        _, given, stream = self._plan(None, loc, scale, mask, step)
        if not self._seals:
            self._open_segment()
        symbols = stream.pop(self._stack)
        self._seals.append(stream.seal(symbols))
        self._size += stream.size
        if self._size >= _VALUES_PER_SEGMENT:
            self._close_segment()
        return given.values(stream.reconstruct(symbols))

    def finish(self) -> None:
        """Raises `FormatError` unless just those passes were read that were written."""
        self._close_segment()
        if self._end != len(self._data):
            raise stacks.damaged()

    def _open_segment(self) -> None:
        try:
            length, start = header.read_varint(self._data, self._end)
        except IndexError:
            raise FormatError("The bytes are cut short, or hold fewer passes.") from None
        self._end = start + length
        if self._end > len(self._data):
            raise stacks.damaged()
        self._stack = stacks.from_bytes(self._data[start : self._end])

    def _close_segment(self) -> None:
        if self._seals:
            stacks.check_seal(self._stack, stacks.joint_seal(self._seals))
            self._seals, self._size = [], 0
