"""The public face of the vector codec: its arguments are checked here."""

import functools
import io
import os
from collections.abc import Iterable, Iterator
from typing import IO, Any

import numpy as np
from numpy.typing import ArrayLike

from keras_lattice_runtime import _checks as checks
from keras_lattice_runtime import _files as files
from keras_lattice_runtime.vectors import _blocks as blocks
from keras_lattice_runtime.vectors import _encoding, _fitting, _format, _search
from keras_lattice_runtime.vectors import _inputs as inputs
from keras_lattice_runtime.vectors._clustering import usual_clusters
from keras_lattice_runtime.vectors._header import MAX_CLUSTERS
from keras_lattice_runtime.vectors._model import Model
from keras_lattice_runtime.vectors._plain_rows import PlainRows
from keras_lattice_runtime.vectors._prepared import PreparedRows
from keras_lattice_runtime.vectors._window_trellis import WindowTrellis


class VectorCodec:
    """Stores each vector in a fixed number of bytes, and searches those bytes directly.

    Get one from `fit` or `load`. A codec never changes, so threads may share it, and it can be
    pickled and sent to other processes.

    Vectors are the rows of any array of real numbers, which may be memory-mapped. One vector alone
    counts as one row. NaN, infinity, a wrong width, and a zero vector under `"cosine"` raise a
    `ValueError`.

    Example:
        >>> x = np.random.default_rng(0).normal(size=(1000, 64))
        >>> codec = rt.VectorCodec.fit(x, bytes_per_vector=32)
        >>> codes = codec.encode(x)
        >>> codes.shape, codes.dtype
        ((1000, 32), dtype('uint8'))
        >>> scores, rows = codec.search(x[[7, 500]], codes, k=3)
        >>> rows[:, 0]
        array([  7, 500])
    """

    def __init__(self, model: Model) -> None:
        if not isinstance(model, Model):
            raise TypeError("Get a codec from `VectorCodec.fit` or `VectorCodec.load`.")
        self._model = model

    @classmethod
    def fit(
        cls,
        sample: ArrayLike,
        bytes_per_vector: int = 96,
        metric: str = "cosine",
        seed: int = 0,
        clusters: int | None = None,
    ) -> "VectorCodec":
        """Fits a codec to vectors like those that it will store.

        Args:
            sample: `(rows, axes)`, with 8 to 4,096 axes. A few thousand rows are enough, and one
                will do. Of a large sample, only as many as the fit needs are read, at random.
            bytes_per_vector: The size of a code, from 8 up to the number of axes.
            metric: How a query is compared with a vector: `"cosine"`, `"dot"` for the dot product,
                or `"l2"` for the squared Euclidean distance.
            seed: Seeds the random choices of the fit.
            clusters: How many clusters the vectors are sorted into, up to 16,384. By default it
                grows with the sample, from 256. A sample with fewer distinct rows gets fewer.
        """
        return next(fit_each(sample, [bytes_per_vector], metric, seed, clusters))

    @property
    def dim(self) -> int:
        """The number of axes of a vector."""
        return self._model.dim

    @property
    def bytes_per_vector(self) -> int:
        """The size of a code, which is all that is stored for a vector."""
        return self._model.size

    @property
    def metric(self) -> str:
        """`"cosine"`, `"dot"` or `"l2"`."""
        return self._model.metric

    @property
    def clusters(self) -> int:
        """The number of clusters, of which a search's `probes` picks the nearest."""
        return self._model.clusters

    def encode(self, x: ArrayLike, *, progress: bool = True) -> np.ndarray:
        """Returns the codes of the vectors `x`, as uint8 `(rows, bytes_per_vector)`.

        A code depends only on its own vector: not on the other rows, the threads or the machine.
        Long work shows a bar on standard error, unless `progress` is false.
        """
        return _encoding.encode(self._model, inputs.as_vectors("x", x, self.dim), progress)

    def decode(self, codes: ArrayLike) -> np.ndarray:
        """Returns the vectors that the codes stand for, as float32 `(rows, dim)`.

        Under `"cosine"` a code keeps only the direction, so these have a length of 1.
        """
        checked = inputs.as_codes(codes, self.bytes_per_vector)
        vectors = np.empty((len(checked), self.dim), np.float32)

        def work(rows: slice) -> None:
            vectors[rows] = self._model.decode(checked[rows])

        blocks.each(work, blocks.of_vectors(*vectors.shape))
        return vectors

    def search(
        self,
        queries: ArrayLike,
        codes: ArrayLike,
        k: int = 10,
        *,
        exhaustive: bool = False,
        progress: bool = True,
        probes: int | None = None,
        allowed: ArrayLike | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Finds the `k` codes that suit each query best.

        A query gets the same rows alone and in a batch, and of equal rows the earliest. Each call
        first arranges the codes for scanning. A `VectorIndex` does that once, so it answers
        single queries far sooner.

        Args:
            queries: `(queries, dim)`.
            codes: What `encode` returned. It may be memory-mapped.
            k: How many rows to return for each query.
            exhaustive: Scan every row, whatever `probes` says.
            progress: Whether long work shows a bar on standard error.
            probes: Scan only the rows of so many clusters, the nearest to the query. That is
                faster, and misses some rows. If they hold fewer than `k` allowed rows, the next
                clusters are scanned too. By default every row is scanned.
            allowed: The only rows that may be returned: a boolean for each row, or row numbers.

        Returns:
            `scores`, float32, and `rows`, int64, both `(queries, k)` and best first, as in faiss.
            Cosines and dot products fall along a row, and squared distances rise. If there are
            fewer than `k` rows to return, the last are -1, with a score of minus infinity, or of
            plus infinity under `"l2"`.
        """
        vectors = inputs.as_vectors("queries", queries, self.dim)
        request = _search.Request.check(k, None if exhaustive else probes, progress)
        return self._prepare(codes).find(vectors, request, allowed)

    def score(self, queries: ArrayLike, codes: ArrayLike, candidates: ArrayLike) -> np.ndarray:
        """Scores the rows that another index proposed, and reads no others.

        Args:
            queries: `(queries, dim)`.
            codes: What `encode` returned. It may be memory-mapped.
            candidates: `(queries, m)` row numbers, or `(m,)` for all queries alike. The -1 with
                which faiss pads gets an infinite score, as in `search`.

        Returns:
            float32 `(queries, m)`: the scores that `search` gives to those rows.
        """
        vectors = inputs.as_vectors("queries", queries, self.dim)
        checked = inputs.as_codes(codes, self.bytes_per_vector)
        wanted = inputs.as_candidates(candidates, len(vectors), len(checked))
        return _search.score(self._prepare, vectors, checked, wanted)

    def to_bytes(self) -> bytes:
        """Returns the codec as `save` writes it, to keep in a database or to send."""
        return _format.write(self._model)

    @classmethod
    def from_bytes(cls, data: bytes) -> "VectorCodec":
        """Reads what `to_bytes` returned. Damaged or foreign bytes raise a `FormatError`."""
        return cls(_read_whole(io.BytesIO(checks.as_bytes("data", data)), "`data`"))

    def save(self, path: files.PathLike) -> None:
        """Writes the codec to a file, which every later release can read.

        It replaces another codec, but no file of another kind.
        """
        files.save(path, self.to_bytes(), ".kvc")

    @classmethod
    def load(cls, path: files.PathLike) -> "VectorCodec":
        """Reads what `save` wrote. A damaged or foreign file raises a `FormatError`."""
        with open(path, "rb") as file:
            return cls(_read_whole(file, os.fspath(path)))

    def _prepare(self, codes: ArrayLike) -> _search.Rows:
        """Arranges codes for searching."""
        return self._no_rows.extended(inputs.as_codes(codes, self.bytes_per_vector))

    @functools.cached_property
    def _no_rows(self) -> _search.Rows:
        kind = PlainRows if isinstance(self._model.trellis, WindowTrellis) else PreparedRows
        return kind.empty(self._model)

    def __getstate__(self) -> bytes:
        return self.to_bytes()

    def __setstate__(self, state: Any) -> None:
        self._model = _read_whole(io.BytesIO(state), "The pickled codec")

    def __repr__(self) -> str:
        return (
            f"VectorCodec(dim={self.dim}, bytes_per_vector={self.bytes_per_vector}, "
            f"metric={self.metric!r})"
        )


def _read_whole(file: IO[bytes], name: str) -> Model:
    model = _format.read(file, name)
    if file.read(1):
        raise _format.damaged(name, "it has bytes after its end")
    return model


def fit_each(
    sample: ArrayLike, sizes: Iterable[int], metric: str, seed: int, clusters: int | None = None
) -> Iterator[VectorCodec]:
    """Yields what `VectorCodec.fit` gives at each size, in little more time than one fit takes."""
    vectors = inputs.as_vectors("sample", sample)
    count, dim = vectors.shape
    if not count or not inputs.MIN_DIM <= dim <= inputs.MAX_DIM:
        raise ValueError(
            f"`sample` must hold at least one vector, of {inputs.MIN_DIM} to "
            f"{inputs.MAX_DIM:,} axes. Received: shape {np.shape(sample)}"
        )
    sizes = [checks.integer("bytes_per_vector", size, inputs.MIN_BYTES, dim) for size in sizes]
    metric = checks.one_of("metric", metric, inputs.METRICS)
    seed = checks.seed_setting("seed", seed)
    wanted = usual_clusters(count) if clusters is None else clusters
    clusters = checks.integer("clusters", wanted, 1, MAX_CLUSTERS)
    return map(VectorCodec, _fitting.fit(vectors, sizes, metric, seed, clusters))
