"""The directories of tags in which TIFF describes a picture, and EXIF a photograph."""

import contextlib
import io
import re
import struct
from collections.abc import Mapping
from typing import IO

import numpy as np
from PIL.ExifTags import Base as Tag

BYTE, SHORT, LONG, RATIONAL = 1, 3, 4, 5
# By TIFF's number for a type: its NumPy type, and how many of those make one value.
_TYPES = {
    **dict.fromkeys((BYTE, 2, 6, 7), ("u1", 1)),
    **dict.fromkeys((SHORT, 8), ("u2", 1)),
    **dict.fromkeys((LONG, 9, 13), ("u4", 1)),
    **dict.fromkeys((RATIONAL, 10), ("u4", 2)),
    **dict.fromkeys((16, 17, 18), ("u8", 1)),
}
_BIG_TIFF = 43
_XMP_ORIENTATION = re.compile(rb"tiff:Orientation(?:\s*=\s*[\"']|>)\s*([1-8])")


class Directory:
    """One directory. A value is read only when it is asked for, so other tags may be damaged.

    Attributes:
        order: The file's byte order, as `"<"` or `">"`.
        next: The offset of the next directory, or 0.
    """

    def __init__(self, file: IO[bytes], offset: int | None = None) -> None:
        self._file, self.file_size = file, file.seek(0, io.SEEK_END)
        header = self.read(0, 16)
        self.order = "<" if header.startswith(b"II") else ">"
        is_big = struct.unpack_from(f"{self.order}H", header, 2)[0] == _BIG_TIFF
        self._pointer = struct.Struct(self.order + ("Q" if is_big else "I"))
        counter = struct.Struct(self.order + ("Q" if is_big else "H"))
        entry = struct.Struct(self.order + ("HHQ8s" if is_big else "HHI4s"))
        if offset is None:
            offset = self._pointer.unpack_from(header, self._pointer.size)[0]
        # No directory can have more entries than there are 16-bit tags.
        count = min(counter.unpack(self.read(offset, counter.size))[0], 2**16)
        table = self.read(offset + counter.size, count * entry.size)
        rows = entry.iter_unpack(table[: len(table) - len(table) % entry.size])
        self._entries = {tag: rest for tag, *rest in rows if rest[0] in _TYPES}
        last = self.read(offset + counter.size + count * entry.size, self._pointer.size)
        self.next = self._pointer.unpack(last)[0] if len(last) == self._pointer.size else 0

    def __contains__(self, tag: int) -> bool:
        return tag in self._entries

    def read(self, offset: int, size: int) -> bytes:
        """Returns as much of that stretch as lies within the file."""
        start = self._file.seek(min(offset, self.file_size))
        return self._file.read(min(size, self.file_size - start))

    def values(self, tag: int) -> np.ndarray:
        """Returns a tag's values, or none if it is missing or points outside the file."""
        kind, count, content = self._entries.get(tag, (BYTE, 0, b""))
        name, parts = _TYPES[kind]
        dtype = np.dtype(self.order + name)
        size = count * parts * dtype.itemsize
        if size > len(content):
            offset = self._pointer.unpack(content)[0]
            content = self.read(offset, size) if offset + size <= self.file_size else b""
        return np.frombuffer(content[:size], dtype)

    def first(self, tag: int, default: int = 0) -> int:
        """Returns a tag's first value."""
        values = self.values(tag)
        return int(values[0]) if len(values) else default


def pack_tiff(tags: Mapping[int, tuple[int, object]], data: bytes) -> bytes:
    """Returns a TIFF with `data` at offset 8, and the given type and values for each tag."""
    entries, tail = [], b""
    for tag, (kind, values) in sorted(tags.items()):
        name, parts = _TYPES[kind]
        array = np.atleast_1d(np.asarray(values, "<" + name))
        content = array.tobytes()
        if len(content) > 4:
            content, tail = struct.pack("<I", 8 + len(data) + len(tail)), tail + content
        entries.append(struct.pack("<HHI4s", tag, kind, len(array) // parts, content))
    header = struct.pack("<4sI", b"II*\0", 8 + len(data) + len(tail))
    return b"".join([header, data, tail, struct.pack("<H", len(entries)), *entries, bytes(4)])


def orientation(exif: bytes | Directory, xmp: bytes = b"") -> int:
    """Returns the orientation that EXIF gives, or else XMP, or else 1, which is upright."""
    with contextlib.suppress(struct.error):
        if isinstance(exif, bytes):
            exif = Directory(io.BytesIO(re.sub(rb"\A(Exif\0\0)+", b"", exif)))
        if 1 <= (value := exif.first(Tag.Orientation)) <= 8:
            return value
    found = _XMP_ORIENTATION.search(xmp)
    return int(found[1]) if found else 1
