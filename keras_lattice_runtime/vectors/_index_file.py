"""The bytes of a `.klv` file. `docs/formats/klv.md` is the specification.

Codes are only ever appended. They count once a *commit* says so: a small record of how many there
are and of their checksum. The file holds the commit twice, and `append` rewrites one copy after
the other, so one of them is whole whenever the work stops.

The codes are read, and never mapped: touching the map of a file that was cut kills the process.
"""

import collections
import os
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from keras_lattice_runtime import _checks as checks
from keras_lattice_runtime import _files as files
from keras_lattice_runtime._errors import FormatError
from keras_lattice_runtime.vectors import _format
from keras_lattice_runtime.vectors._codec import VectorCodec

_COMMIT, _CHECKSUM = struct.Struct("<QI"), struct.Struct("<I")
_COMMIT_BYTES = _COMMIT.size + _CHECKSUM.size
_FIRST_COMMIT = len(_format.INDEX_MAGIC) + 1
_BYTES_PER_READ = 1 << 22

# What the file system says of a file. It changes when the file does.
_Stamp = tuple[int, int, int, int]


class Commit(NamedTuple):
    """The first so many rows of an index, and their checksum. `Commit()` is none of them."""

    rows: int = 0
    checksum: int = 0

    def pack(self) -> bytes:
        fields = _COMMIT.pack(*self)
        return fields + _CHECKSUM.pack(zlib.crc32(fields))

    @classmethod
    def read(cls, file: IO[bytes], place: int) -> "Commit":
        """Returns the commit at `place`. A torn one has -1 rows."""
        file.seek(place)
        data = file.read(_COMMIT_BYTES)
        commit = cls(*_COMMIT.unpack_from(data.ljust(_COMMIT_BYTES)))
        return commit if commit.pack() == data else cls(-1)


class IndexFile:
    """Follows one index as it grows, and raises once its path leads to other rows."""

    def __init__(self, path: files.PathLike) -> None:
        self.name, self.path = os.fspath(path), os.path.realpath(path)
        with open(self.name, "rb") as file:
            _format.read_signature(file, _format.INDEX_MAGIC, self.name)
            file.seek(_FIRST_COMMIT + _COMMIT_BYTES)
            self.codec = VectorCodec(_format.read(file, f"The codec in {self.name}"))
            self._commit_places = _FIRST_COMMIT, file.tell()
            self._fingerprint = self._read_fingerprint(file)
            # The last commit that was seen, and the stamp under which it is sure to be the latest.
            self._seen: tuple[Commit, _Stamp | None] = self._read_commit(file), None
        # The rows that the last `append` knew to be sound, and the stamp that it left.
        self._sound: tuple[Commit, _Stamp | None] = Commit(), None

    def latest(self) -> Commit:
        """Returns the rows that count now. If the file has not changed, this takes one `stat`."""
        commit, stamp = self._seen
        if _stamp(os.stat(self.path)) == stamp:
            return commit
        with open(self.path, "rb") as file:
            return self._follow(file)

    def read(self, start: Commit, stop: Commit) -> Iterator[np.ndarray]:
        """Yields the codes that came after `start` and by `stop`, as read-only matrices.

        They are proven only together. If they are wrong, a `FormatError` comes in place of the last
        matrix, and the caller must drop those that it has had.
        """
        with open(self.path, "rb") as file:
            try:
                yield from self._read_codes(file, start, stop)
            except FormatError:
                self._follow(file)  # If the file was replaced, that is the thing to say.
                raise

    def append(self, codes: np.ndarray) -> range:
        """Adds all of the codes or none, and returns their row numbers."""
        data = np.ascontiguousarray(codes).reshape(-1).data
        with files.lock(Path(self.path)), open(self.path, "r+b") as file:
            old, status = self._follow(file), os.fstat(file.fileno())
            sound, stamp = self._sound
            if old == sound and _stamp(status) != stamp:
                sound = Commit()  # Something other than an append has touched the file.
            self._check(file, sound, old)
            new = Commit(old.rows + len(codes), zlib.crc32(data, old.checksum))
            if status.st_size > self._end(old):
                file.truncate(self._end(old))  # An interrupted append left these bytes.
            _write_durably(file, self._end(old), data)
            # If the copies differ, the better one is kept until the other has been mended.
            for place in sorted(self._commit_places, key=lambda place: Commit.read(file, place)):
                _write_durably(file, place, new.pack())
            self._seen = self._sound = new, _stamp(os.fstat(file.fileno()))
        return range(old.rows, new.rows)

    def _follow(self, file: IO[bytes]) -> Commit:
        """Returns the file's commit, if it only adds rows to the last one that was seen."""
        seen, status = self._seen[0], os.fstat(file.fileno())
        replaced = f"{self.name} was replaced after it was opened, or damaged. Open it again."
        if self._read_fingerprint(file) != self._fingerprint:
            raise FormatError(replaced)
        commit = self._read_commit(file)
        try:
            self._check(file, seen, commit)
        except FormatError as error:
            raise FormatError(replaced) from error
        # Bytes past the end may be committed so soon that the file's times do not change.
        is_settled = status.st_size == self._end(commit)
        self._seen = commit, _stamp(status) if is_settled else None
        return commit

    def _check(self, file: IO[bytes], start: Commit, stop: Commit) -> None:
        collections.deque(self._read_codes(file, start, stop), maxlen=0)

    def _read_codes(self, file: IO[bytes], start: Commit, stop: Commit) -> Iterator[np.ndarray]:
        size, (rows, checksum) = self.codec.bytes_per_vector, start
        file.seek(self._end(start))
        while Commit(rows, checksum) != stop:
            count = max(min(_BYTES_PER_READ // size, stop.rows - rows), 0)
            data = file.read(count * size)
            rows, checksum = rows + count, zlib.crc32(data, checksum)
            if len(data) < count * size:
                raise _format.damaged(self.name, "it is cut short")
            if rows >= stop.rows and Commit(rows, checksum) != stop:
                raise _format.damaged(self.name, "the checksum of its codes is wrong")
            yield np.frombuffer(data, np.uint8).reshape(count, size)

    def _read_fingerprint(self, file: IO[bytes]) -> bytes:
        """Returns the codec's checksum."""
        file.seek(self._commit_places[1] - _CHECKSUM.size)
        return file.read(_CHECKSUM.size)

    def _read_commit(self, file: IO[bytes]) -> Commit:
        commit = max(Commit.read(file, place) for place in self._commit_places)
        if commit.rows < 0:
            raise _format.damaged(self.name, "both of its counts of rows are unreadable")
        if os.fstat(file.fileno()).st_size < self._end(commit):
            raise _format.damaged(self.name, "it is cut short")
        return commit

    def _end(self, commit: Commit) -> int:
        return self._commit_places[1] + _COMMIT_BYTES + commit.rows * self.codec.bytes_per_vector


def create(path: files.PathLike, codec: VectorCodec, overwrite: bool) -> None:
    """Writes an index with no rows."""
    if files.names_folder(path) or files.is_stream(path):
        raise checks.invalid("path", "the name of a file", os.fspath(path))
    signature = _format.INDEX_MAGIC + bytes([_format.VERSIONS[_format.INDEX_MAGIC]])
    commit = Commit().pack()
    target = Path(os.path.realpath(path))
    files.make_folder(target.parent)
    with files.lock(target):
        if target.exists() and not overwrite:
            raise FileExistsError(
                f"{os.fspath(path)} exists. Use `VectorIndex.open` to add to it, or pass "
                "overwrite=True to replace it."
            )
        files.save(path, signature + commit + _format.write(codec._model) + commit, ".klv")


def _stamp(status: os.stat_result) -> _Stamp:
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def _write_durably(file: IO[bytes], place: int, data: bytes | memoryview) -> None:
    file.seek(place)
    file.write(data)
    file.flush()
    os.fsync(file.fileno())
