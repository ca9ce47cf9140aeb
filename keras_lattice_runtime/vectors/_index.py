"""A codec and its codes in one `.klv` file."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from keras_lattice_runtime import _checks as checks
from keras_lattice_runtime import _files as files
from keras_lattice_runtime import _threads as threads
from keras_lattice_runtime.vectors import _blocks as blocks
from keras_lattice_runtime.vectors import _format, _index_file
from keras_lattice_runtime.vectors import _inputs as inputs
from keras_lattice_runtime.vectors._codec import VectorCodec
from keras_lattice_runtime.vectors._index_file import Commit, IndexFile
from keras_lattice_runtime.vectors._search import Request


class VectorIndex:
    """A codec and its codes in one file, which can grow.

    Get one from `create` or `open`. Rows are numbered in the order of adding. An index keeps no
    file open, so it needs no closing, and it sees what other processes add. If the file is cut, or
    replaced by one with other rows, the index raises a `FormatError` and must be opened again.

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
        self._file, self._lock = IndexFile(path), threads.Lock()
        # The rows that `codes` has read, and an array that starts with them.
        self._held = Commit(), np.empty((0, self.codec.bytes_per_vector), np.uint8)
        # The rows that `search` has read, and the same as it has arranged them.
        self._searched = Commit(), self.codec._no_rows

    @classmethod
    def create(
        cls, path: files.PathLike, codec: VectorCodec, *, overwrite: bool = False
    ) -> "VectorIndex":
        """Writes an index with no rows. `overwrite` lets it replace an index, but no other file."""
        if not isinstance(codec, VectorCodec):
            raise checks.invalid("codec", "a `VectorCodec`", codec)
        _index_file.create(path, codec, overwrite)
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
        return self._file.codec

    @property
    def codes(self) -> np.ndarray:
        """The codes, as a read-only array. Each is read, checked and kept at its first use."""
        with self._lock:
            (held, room), latest = self._held, self._file.latest()
            if latest != held:
                if latest.rows > len(room):
                    larger = np.empty((max(latest.rows, 2 * len(room)), room.shape[1]), np.uint8)
                    larger[: held.rows] = room[: held.rows]
                    room = larger
                blocks.fill(room[held.rows :], self._file.read(held, latest))
                self._held = latest, room
        codes = room[: latest.rows]
        codes.flags.writeable = False
        return codes

    def add(self, x: ArrayLike, *, progress: bool = True) -> range:
        """Appends the vectors `x`, and returns their row numbers.

        Either all of them are added or none is, even if the process is killed. Threads and
        processes may add at once: they take turns, by a hidden lock file beside the index. The
        first call reads the whole file, and raises a `FormatError` if that is damaged.
        """
        return self._file.append(self.codec.encode(x, progress=progress))

    def add_codes(self, codes: ArrayLike) -> range:
        """Appends what this index's codec has already encoded, as `add` appends vectors.

        So `index.add_codes(other.codes)` merges two indexes that were created with one codec.
        Nothing in a code tells which codec made it, so that is not checked.
        """
        return self._file.append(inputs.as_codes(codes, self.codec.bytes_per_vector))

    def search(
        self,
        queries: ArrayLike,
        k: int = 10,
        *,
        exhaustive: bool = False,
        progress: bool = True,
        probes: int | None = None,
        allowed: ArrayLike | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Returns the scores and numbers of each query's best rows. See `VectorCodec.search`.

        The first search reads the codes into memory and arranges them. Later ones do that only for
        rows that were added since.
        """
        vectors = inputs.as_vectors("queries", queries, self.codec.dim)
        request = Request.check(k, None if exhaustive else probes, progress)
        with self._lock:
            (held, rows), latest = self._searched, self._file.latest()
            if latest != held:
                rows = rows.with_pieces(self._file.read(held, latest), latest.rows - held.rows)
                self._searched = latest, rows
        return rows.find(vectors, request, allowed)

    def __len__(self) -> int:
        return self._file.latest().rows

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._file.path,)

    def __repr__(self) -> str:
        return f"VectorIndex({self._file.name!r}, codec={self.codec!r})"


def is_index(path: Path) -> bool:
    """Tells whether a file starts as a `.klv` file does."""
    with path.open("rb") as file:
        return file.read(len(_format.INDEX_MAGIC)) == _format.INDEX_MAGIC


def describe(path: Path) -> dict[str, Any]:
    """Returns what a `.klv` file holds, once all of it has passed its checksums."""
    file = IndexFile(path)
    return {
        "rows": sum(map(len, file.read(Commit(), file.latest()))),
        "dim": file.codec.dim,
        "metric": file.codec.metric,
        "clusters": file.codec.clusters,
        "bytes_per_vector": file.codec.bytes_per_vector,
        "bytes": path.stat().st_size,
    }
