"""The file around the coded bytes: a header, then chunks. docs/formats/klt.md specifies it."""

import dataclasses
import enum
import io
import json
import math
import struct
import typing
import zlib
from collections.abc import Iterator
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from keras_lattice_runtime import _checks as checks
from keras_lattice_runtime._errors import FormatError

MAGIC = b"\x89KLT"
VERSION = 1
MAX_EFFORT = 4096
MAX_EXAMPLE_VALUES = 2**24
_MAX_RANK = 8
_MAX_METADATA_BYTES = 2**26
# A chunk holds at most so many values and examples, but always one whole example.
_CHUNK_VALUES, _CHUNK_EXAMPLES = 2**20, 4096
_DTYPES = ["|b1", "|i1", "|u1"] + [f"{o}{k}{n}" for o in "<>" for k in "iuf" for n in (2, 4, 8)]

_FIXED = struct.Struct("<4sBB8sQHHQ3sBI")
_CHUNK = struct.Struct("<III")


class Content(enum.IntEnum):
    """What a file holds."""

    CODES = 0
    LOSSY = 1
    LOSSLESS = 2
    LOSSLESS_UNPORTABLE = 3


@dataclasses.dataclass(frozen=True)
class Header:
    """What a compressed file says about itself.

    Attributes:
        content: Codes alone, or examples with or without loss.
        fingerprint: Identifies the weights that decoding needs.
        seed: The dither's seed.
        effort: How many dithers each example could choose from.
        shape: The shape of the whole array, examples first.
        dtype: Its NumPy type.
        chunk_size: The examples in each chunk but the last.
        metadata: Anything that JSON can hold. The command line keeps file names here.
    """

    content: Content
    fingerprint: bytes
    seed: int
    effort: int
    shape: tuple[int, ...]
    dtype: np.dtype
    chunk_size: int
    metadata: dict[str, Any]

    @classmethod
    def plan(
        cls,
        content: Content,
        fingerprint: bytes,
        shape: tuple[int, ...],
        dtype: np.dtype,
        seed: int,
        effort: int = 1,
        metadata: dict[str, Any] | None = None,
    ) -> "Header":
        """Checks the arguments of a new file, and chooses its chunk size."""
        if not _is_within_limits(shape):
            expected = f"2 to {_MAX_RANK + 1} axes, with 1 to 2^24 values in an example"
            raise checks.invalid("x.shape", expected, shape)
        checks.one_of("x.dtype", dtype.str, _DTYPES)
        seed = checks.integer("seed", seed, 0, 2**63 - 1)
        effort = checks.integer("effort", effort, 1, MAX_EFFORT)
        return cls(
            content, fingerprint, seed, effort, shape, dtype, _largest_chunk(shape), metadata or {}
        )

    @property
    def chunk_count(self) -> int:
        """The number of chunks."""
        return -(-self.shape[0] // self.chunk_size)

    def pack(self) -> bytes:
        """Returns the header's bytes."""
        text = json.dumps(self.metadata, separators=(",", ":")).encode()
        if len(text) > _MAX_METADATA_BYTES:
            raise checks.invalid("len(metadata)", "at most 64 MiB as JSON", len(text))
        metadata = zlib.compress(text, 9) if self.metadata else b""
        count, *sizes = self.shape
        body = _FIXED.pack(
            *(MAGIC, VERSION, self.content, self.fingerprint, self.seed, self.effort),
            *(self.chunk_size, count, self.dtype.str.encode(), len(sizes), len(metadata)),
        )
        body += struct.pack(f"<{len(sizes)}I", *sizes) + metadata
        return body + struct.pack("<I", zlib.crc32(body))

    def require_fingerprint(self, fingerprint: bytes) -> None:
        """Raises unless the file was written with these weights."""
        if fingerprint != self.fingerprint:
            raise FormatError(
                f"The file was written by another model. It needs the fingerprint "
                f"{self.fingerprint.hex()}; this model has {fingerprint.hex()}."
            )


class Chunk(NamedTuple):
    """The examples from `start` to `stop`, and the checksum of what they decode to."""

    start: int
    stop: int
    checksum: int
    payload: bytes


def write_chunk(file: BinaryIO, chunk: Chunk) -> None:
    """Appends a chunk."""
    file.write(_CHUNK.pack(len(chunk.payload), chunk.checksum, _seal(chunk)) + chunk.payload)


def read_header(source: bytes | BinaryIO) -> Header:
    """Returns the header of a compressed file, having checked that all its chunks are there.

    A file is left positioned at its first chunk.
    """
    file = as_file(source)
    lead = file.read(len(MAGIC) + 1)
    if not lead or not MAGIC.startswith(lead[: len(MAGIC)]):
        raise FormatError(f"This is not a keras_lattice file. It starts with {lead!r}.")
    if lead[len(MAGIC) :] > bytes([VERSION]):
        raise FormatError(
            f"The file has format version {lead[-1]}, and this release reads up to "
            f"{VERSION}. Upgrade keras_lattice."
        )
    body = lead + _read(file, _FIXED.size - len(lead))
    _, version, content, fingerprint, seed, effort, chunk_size, count, dtype, rank, extra = (
        _FIXED.unpack(body)
    )
    if extra > _MAX_METADATA_BYTES:
        raise FormatError("The file is damaged: its header claims more than 64 MiB of metadata.")
    body += _read(file, 4 * rank + extra)
    if _read(file, 4) != struct.pack("<I", zlib.crc32(body)):
        raise FormatError("The file is damaged: its header fails its checksum.")

    shape = (count, *struct.unpack_from(f"<{rank}I", body, _FIXED.size))
    if not _is_within_limits(shape) or not 1 <= chunk_size <= _largest_chunk(shape):
        raise FormatError(f"The header claims an impossible size: {shape}, {chunk_size} a chunk.")
    dtype = dtype.decode("latin-1")
    known = version and content <= max(Content) and dtype in _DTYPES
    if not (known and seed < 2**63 and 1 <= effort <= MAX_EFFORT):
        raise FormatError("The file is damaged: its header holds an impossible value.")
    _check_framing(file, -(-count // chunk_size))
    metadata = _unpack_metadata(body[len(body) - extra :])
    return Header(
        Content(content), fingerprint, seed, effort, shape, np.dtype(dtype), chunk_size, metadata
    )


def read_chunks(file: BinaryIO, header: Header, start: int, stop: int) -> Iterator[Chunk]:
    """Yields the intact chunks that hold any of the examples from `start` to `stop`."""
    for first in range(0, stop if start < stop else 0, header.chunk_size):
        size, checksum, seal = _CHUNK.unpack(_read(file, _CHUNK.size))
        end = min(first + header.chunk_size, header.shape[0])
        if end <= start:
            file.seek(size, io.SEEK_CUR)
            continue
        chunk = Chunk(first, end, checksum, _read(file, size))
        if _seal(chunk) != seal:
            raise FormatError(
                f"The file is damaged: examples {first} to {end - 1} fail their checksum."
            )
        yield chunk


def as_file(source: Any) -> BinaryIO:
    """Returns bytes as a file, and a binary file as it is."""
    if isinstance(source, (bytes, bytearray, memoryview)):
        return io.BytesIO(source)
    if not isinstance(source, (io.BufferedIOBase, io.RawIOBase)):
        raise checks.invalid("data", "bytes or a file opened with 'rb'", type(source).__name__)
    return typing.cast(BinaryIO, source)


def _is_within_limits(shape: tuple[int, ...]) -> bool:
    return 1 < len(shape) <= _MAX_RANK + 1 and 0 < math.prod(shape[1:]) <= MAX_EXAMPLE_VALUES


def _largest_chunk(shape: tuple[int, ...]) -> int:
    return min(max(_CHUNK_VALUES // math.prod(shape[1:]), 1), _CHUNK_EXAMPLES)


def _seal(chunk: Chunk) -> int:
    """Returns the checksum of a chunk's bytes and of its place in the file."""
    return zlib.crc32(struct.pack("<QI", chunk.start, chunk.checksum) + chunk.payload)


def _remaining(file: BinaryIO) -> int:
    here = file.tell()
    end = file.seek(0, io.SEEK_END)
    file.seek(here)
    return end - here


def _read(file: BinaryIO, size: int) -> bytes:
    # Asking first keeps a false size from being allocated.
    if size > _remaining(file):
        raise FormatError("The file is cut short, or claims more data than it holds.")
    return file.read(size)


def _check_framing(file: BinaryIO, chunk_count: int) -> None:
    """Raises unless the rest of the file is just so many chunks. It reads only their sizes."""
    first_chunk = file.tell()
    for _ in range(chunk_count):
        file.seek(_CHUNK.unpack(_read(file, _CHUNK.size))[0], io.SEEK_CUR)
    _read(file, 0)  # Raises if the last chunk ends beyond the file.
    if extra := _remaining(file):
        raise FormatError(f"The file is damaged: {extra} bytes follow its last chunk.")
    file.seek(first_chunk)


def _unpack_metadata(packed: bytes) -> dict[str, Any]:
    try:
        text = zlib.decompressobj().decompress(packed, _MAX_METADATA_BYTES) if packed else b"{}"
        metadata = json.loads(text)
    except (zlib.error, ValueError, RecursionError):
        metadata = None
    if not isinstance(metadata, dict):
        raise FormatError("The file is damaged: its metadata is no JSON object of at most 64 MiB.")
    return metadata
