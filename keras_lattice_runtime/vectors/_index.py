"""A codec and its codes in one `.klv` file. `docs/formats/klv.md` is the specification.

Codes are only ever appended. They count once a *commit* says so: a small record of how many there
are and of their checksum. The file holds the commit twice, and `add` rewrites one copy after the
other, so one of them is whole whenever the work stops.
"""

import contextlib
import mmap
import os
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
from filelock import FileLock
from numpy.typing import ArrayLike

from keras_lattice_runtime import _checks as checks
from keras_lattice_runtime import _files as files
from keras_lattice_runtime._errors import FormatError
from keras_lattice_runtime.vectors import _format
from keras_lattice_runtime.vectors._codec import VectorCodec

_COMMIT, _CHECKSUM = struct.Struct("<QI"), struct.Struct("<I")
_COMMIT_BYTES = _COMMIT.size + _CHECKSUM.size
_FIRST_COMMIT = len(_format.INDEX_MAGIC) + 1
_BYTES_PER_READ = 1 << 20


class _Commit(NamedTuple):
    rows: int = 0
    checksum: int = 0

    def pack(self) -> bytes:
        fields = _COMMIT.pack(*self)
        return fields + _CHECKSUM.pack(zlib.crc32(fields))

    @classmethod
    def read(cls, file: IO[bytes], place: int) -> "_Commit":
        """Returns the commit at `place`. A torn one has -1 rows."""
        file.seek(place)
        data = file.read(_COMMIT_BYTES)
        commit = cls(*_COMMIT.unpack_from(data.ljust(_COMMIT_BYTES)))
        return commit if commit.pack() == data else cls(-1)


class VectorIndex:
    """A codec and its codes in one file, which is memory-mapped and can grow.

    Get one from `create` or `open`. Rows are numbered in the order of adding. An index keeps no
    file open for writing, so it needs no closing, and it sees what other processes add.

    Example:
        >>> import pathlib, tempfile
        >>> folder = tempfile.TemporaryDirectory()
        >>> path = pathlib.Path(folder.name, "notes.klv")
        >>> x = np.random.default_rng(0).normal(size=(1000, 64))
        >>> rt.VectorIndex.create(path, rt.VectorCodec.fit(x, bytes_per_vector=32)).add(x)
        range(0, 1000)
        >>> rt.VectorIndex.open(path).search(x[7], k=1)[1]
        array([[7]])
        >>> folder.cleanup()
    """

    def __init__(self, path: files.PathLike) -> None:
        self._name, self._path = os.fspath(path), Path(os.path.realpath(path))
        with open(self._name, "rb") as file:
            _format.read_signature(file, _format.INDEX_MAGIC, self._name)
            file.seek(_FIRST_COMMIT + _COMMIT_BYTES)
            self._codec = VectorCodec(_format.read(file, f"The codec in {self._name}"))
            self._second_commit = file.tell()
            self._fingerprint = self._read_fingerprint(file)
            self._read_commit(file)
        self._checked = _Commit(), np.empty((0, self._codec.bytes_per_vector), np.uint8)

    @classmethod
    def create(
        cls, path: files.PathLike, codec: VectorCodec, *, overwrite: bool = False
    ) -> "VectorIndex":
        """Writes an index with no rows. An existing file is an error, unless `overwrite` is set."""
        if not isinstance(codec, VectorCodec):
            raise checks.invalid("codec", "a `VectorCodec`", codec)
        if files.names_folder(path) or files.is_stream(path):
            raise checks.invalid("path", "the name of a file", os.fspath(path))
        signature, commit = _format.INDEX_MAGIC + bytes([_format.VERSION]), _Commit().pack()
        target = Path(os.path.realpath(path))
        files.make_folder(target.parent)
        with _lock(target):
            if target.exists() and not overwrite:
                raise FileExistsError(
                    f"{os.fspath(path)} exists. Use `VectorIndex.open` to add to it, or pass "
                    "overwrite=True to replace it."
                )
            files.write_bytes(path, signature + commit + _format.write(codec._model) + commit)
            return cls(path)

    @classmethod
    def open(cls, path: files.PathLike) -> "VectorIndex":
        """Opens an index. This reads and checks the codec, but none of the codes.

        A damaged or foreign file raises a `FormatError`, here or when the codes are first used.
        """
        return cls(path)

    @property
    def codec(self) -> VectorCodec:
        """The codec that the file holds."""
        return self._codec

    @property
    def codes(self) -> np.ndarray:
        """The codes, as a read-only map of the file. Each is checked at its first use."""
        with self._opened("rb") as (file, commit):
            known, codes = self._checked
            if commit != known:
                # Starting afresh serves a file that was written anew with the same codec.
                if not any(self._leads_to(file, start, commit) for start in (known, _Commit())):
                    raise _format.damaged(self._name, "the checksum of its codes is wrong")
                mapped = mmap.mmap(file.fileno(), self._end(commit), access=mmap.ACCESS_READ)
                codes = np.frombuffer(mapped, np.uint8)[self._end(_Commit()) :]
                codes = codes.reshape(commit.rows, self._codec.bytes_per_vector)
                self._checked = commit, codes
        return codes

    def add(self, x: ArrayLike, *, progress: bool = True) -> range:
        """Appends the vectors `x`, and returns their row numbers.

        Either all of them are added or none is, even if the process is killed. Threads and
        processes may add at once: they take turns, by a hidden lock file beside the index.
        """
        codes = self._codec.encode(x, progress=progress).reshape(-1)
        with _lock(self._path), self._opened("r+b") as (file, old):
            rows = old.rows + len(codes) // self._codec.bytes_per_vector
            new = _Commit(rows, zlib.crc32(codes.data, old.checksum))
            if os.fstat(file.fileno()).st_size > self._end(old):
                file.truncate(self._end(old))  # An interrupted `add` left these bytes.
            _write_durably(file, self._end(old), codes.data)
            # If the copies differ, the better one is kept until the other has been mended.
            for place in sorted(self._commit_places, key=lambda place: _Commit.read(file, place)):
                _write_durably(file, place, new.pack())
        return range(old.rows, new.rows)

    def search(
        self, queries: ArrayLike, k: int = 10, *, exhaustive: bool = False, progress: bool = True
    ) -> tuple[np.ndarray, np.ndarray]:
        """Returns the scores and numbers of each query's best rows. See `VectorCodec.search`."""
        return self._codec.search(queries, self.codes, k, exhaustive=exhaustive, progress=progress)

    def __len__(self) -> int:
        with self._opened("rb") as (_, commit):
            return commit.rows

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._path,)

    def __repr__(self) -> str:
        return f"VectorIndex({self._name!r}, codec={self._codec!r})"

    @property
    def _commit_places(self) -> tuple[int, int]:
        return _FIRST_COMMIT, self._second_commit

    def _end(self, commit: _Commit) -> int:
        return self._second_commit + _COMMIT_BYTES + commit.rows * self._codec.bytes_per_vector

    @contextlib.contextmanager
    def _opened(self, mode: str) -> Iterator[tuple[IO[bytes], _Commit]]:
        with self._path.open(mode) as file:
            if self._read_fingerprint(file) != self._fingerprint:
                raise FormatError(f"{self._name} was replaced after it was opened. Open it again.")
            yield file, self._read_commit(file)

    def _read_fingerprint(self, file: IO[bytes]) -> bytes:
        """Returns the codec's checksum."""
        file.seek(self._second_commit - _CHECKSUM.size)
        return file.read(_CHECKSUM.size)

    def _read_commit(self, file: IO[bytes]) -> _Commit:
        commit = max(_Commit.read(file, place) for place in self._commit_places)
        if commit.rows < 0:
            raise _format.damaged(self._name, "both of its counts of rows are unreadable")
        if os.fstat(file.fileno()).st_size < self._end(commit):
            raise _format.damaged(self._name, "it is cut short")
        return commit

    def _leads_to(self, file: IO[bytes], start: _Commit, commit: _Commit) -> bool:
        """Tells whether the codes after `start` bring its checksum to that of `commit`."""
        checksum, end = start.checksum, self._end(commit)
        file.seek(self._end(start))
        for place in range(self._end(start), end, _BYTES_PER_READ):
            checksum = zlib.crc32(file.read(min(_BYTES_PER_READ, end - place)), checksum)
        return checksum == commit.checksum


def is_index(path: Path) -> bool:
    """Tells whether a file starts as a `.klv` file does."""
    with path.open("rb") as file:
        return file.read(len(_format.INDEX_MAGIC)) == _format.INDEX_MAGIC


def describe(path: Path) -> dict[str, Any]:
    """Returns what a `.klv` file holds, once all of it has passed its checksums."""
    index = VectorIndex.open(path)
    return {
        "rows": len(index.codes),
        "dim": index.codec.dim,
        "metric": index.codec.metric,
        "bytes_per_vector": index.codec.bytes_per_vector,
        "bytes": path.stat().st_size,
    }


def _lock(path: Path) -> FileLock:
    return FileLock(path.with_name(f".{path.name}.lock"))


def _write_durably(file: IO[bytes], place: int, data: bytes | memoryview) -> None:
    file.seek(place)
    file.write(data)
    file.flush()
    os.fsync(file.fileno())
