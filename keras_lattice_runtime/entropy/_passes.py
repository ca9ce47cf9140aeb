"""Many arrays in one run of bytes, where each may depend on the values of those before it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from keras_lattice_runtime import _checks as checks
from keras_lattice_runtime._errors import FormatError
from keras_lattice_runtime.entropy import _header as header
from keras_lattice_runtime.entropy import _stacks as stacks
from keras_lattice_runtime.entropy._arguments import Conditions
from keras_lattice_runtime.entropy._quantizer import Symbols
from keras_lattice_runtime.entropy._stream import Stream

# A stack is written backwards, so the writer holds symbols until it has this many: a segment.
_VALUES_PER_SEGMENT = 2**21

Plan = Callable[[Any, Any, Any, Any, Any], tuple[Any, Conditions, Stream]]
"""Maps `y`, or `None` at decoding, and `loc`, `scale`, `mask` and `step` to how they are coded."""


class PassWriter:
    """Codes one pass after another. The `writer` method of a coder or of a layer makes one."""

    def __init__(self, plan: Plan, convert: Callable[[np.ndarray], Any] = np.asarray) -> None:
        self._plan, self._convert = plan, convert
        self._segments: list[bytes] = []
        self._pending: list[tuple[Stream, Symbols]] = []
        self._size = 0
        self._is_finished = False

    def write(
        self, y: Any, loc: Any = None, scale: Any = None, mask: Any = None, step: Any = None
    ) -> Any:
        """Adds a pass, and returns its quantised values. `loc` and `scale` must give its shape."""
        if self._is_finished:
            raise ValueError("This writer is finished. Start a new one to write more passes.")
        if y is None:
            raise checks.invalid("y", "an array", y)
        y, given, stream = self._plan(y, loc, scale, mask, step)
        symbols = stream.quantize(given.residuals(y))
        self._pending.append((stream, symbols))
        self._size += stream.size
        if self._size >= _VALUES_PER_SEGMENT:
            self._flush()
        return self._convert(given.values(stream.reconstruct(symbols)))

    def finish(self) -> bytes:
        """Returns the bytes of all passes, after which no more can be written.

        They take the passes' nats, and about 8 bytes for every 2 million values.
        """
        self._flush()
        self._is_finished = True
        return b"".join(self._segments)

    def _flush(self) -> None:
        if self._pending:
            seals = [stream.seal(symbols) for stream, symbols in self._pending]
            stack = stacks.sealed_stack(stacks.joint_seal(seals))
            for stream, symbols in reversed(self._pending):
                stream.push(stack, symbols)
            payload, self._pending, self._size = stacks.to_bytes(stack), [], 0
            self._segments += [header.varint(len(payload)), payload]


class PassReader:
    """Decodes the passes of a `PassWriter`. The `reader` method of a coder or a layer makes one.

    The checksum comes last, so trust the values only once `finish` has returned.
    """

    def __init__(
        self, plan: Plan, data: bytes, convert: Callable[[np.ndarray], Any] = np.asarray
    ) -> None:
        self._plan, self._convert = plan, convert
        self._data, self._end = checks.as_bytes("data", data), 0
        self._stack: stacks.Stack
        self._seals: list[int] = []
        self._size = 0

    def read(self, loc: Any = None, scale: Any = None, mask: Any = None, step: Any = None) -> Any:
        """Returns the next pass's values, given the arguments that `write` had."""
        _, given, stream = self._plan(None, loc, scale, mask, step)
        if not self._seals:
            self._open_segment()
        symbols = stream.pop(self._stack)
        self._seals.append(stream.seal(symbols))
        self._size += stream.size
        if self._size >= _VALUES_PER_SEGMENT:
            self._close_segment()
        return self._convert(given.values(stream.reconstruct(symbols)))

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
        if start + length > len(self._data):
            raise stacks.damaged()
        self._stack = stacks.from_bytes(self._data[start : start + length])
        self._end = start + length

    def _close_segment(self) -> None:
        if self._seals:
            stacks.check_seal(self._stack, stacks.joint_seal(self._seals))
            self._seals, self._size = [], 0
