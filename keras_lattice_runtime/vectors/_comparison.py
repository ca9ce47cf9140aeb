"""How much a codec loses on a user's own vectors, and how long its search takes."""

import math
import time
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from keras_lattice_runtime import _files as files
from keras_lattice_runtime import _plots as plots
from keras_lattice_runtime._markdown import markdown
from keras_lattice_runtime.vectors import _blocks as blocks
from keras_lattice_runtime.vectors import _inputs as inputs
from keras_lattice_runtime.vectors._codec import VectorCodec, fit_each
from keras_lattice_runtime.vectors._model import directions_and_lengths
from keras_lattice_runtime.vectors._search import Rows

NEIGHBOURS = 10
# So many queries fix a recall to about 0.005, and so many rows take seconds to encode.
_MAX_QUERIES, _MAX_ROWS = 500, 20_000
_SIZES = (8, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512, 768, 1024, 1536, 2048)
_SIZES_TO_COMPARE = 7
_QUERIES_PER_BLOCK = 64
# A search is timed with these shares of the clusters probed, and then with every row scanned.
_PROBED_SHARES, _TIMED_QUERIES = (1 / 64, 1 / 16, 1 / 4), 50


class Search(NamedTuple):
    """The recall and the median time of one query, with so many probes."""

    probes: int | None
    recall: float
    seconds: float


class Result(NamedTuple):
    """The searches of one size of code. The last scans every row."""

    size: int
    searches: list[Search]


class Trial:
    """Queries, a random sample of the vectors, and each query's true nearest rows in the sample.

    Without `queries`, some vectors of the sample serve as queries for the others.
    """

    def __init__(self, vectors: np.ndarray, queries: np.ndarray | None, metric: str, seed: int):
        rng = np.random.default_rng(seed)
        self.rows = _some(len(vectors), _MAX_ROWS, rng)
        points = inputs.read_rows("input", vectors, self.rows, metric)
        if queries is None:
            self._own = _some(len(points), _MAX_QUERIES, rng)
            self.queries = points[self._own]
        else:
            asked = _some(len(queries), _MAX_QUERIES, rng)
            checked = inputs.as_vectors("queries", queries, vectors.shape[1])
            self._own = np.full(len(asked), -1)
            self.queries = inputs.read_rows("queries", checked, asked, metric)
        self.k = min(NEIGHBOURS, len(points) - (queries is None))
        self._is_near = np.zeros((len(self.queries), len(points)), bool)
        if self.k:
            self._mark_nearest(points, metric)

    def recall(self, codec: VectorCodec, codes: np.ndarray) -> float:
        """Returns the share of the true nearest rows that a search of the sample's codes finds."""
        return self._recall(codec._prepare(codes), None)

    def searches(self, codec: VectorCodec, codes: np.ndarray) -> list[Search]:
        """Measures searches with more and more probes, as an index would run them."""
        rows, searches = codec._prepare(codes), []
        counts = sorted({math.ceil(share * codec.clusters) for share in _PROBED_SHARES})
        for probes in [*counts, None]:
            recall, times = self._recall(rows, probes), []
            for query in self.queries[:_TIMED_QUERIES, None]:
                start = time.perf_counter()
                rows.search(query, self.k, probes)
                times.append(time.perf_counter() - start)
            searches.append(Search(probes, recall, float(np.median(times))))
        return searches

    def describe(self) -> str:
        """Says what a recall of this trial means."""
        return (
            f"the share of the true {self.k} nearest that a search finds, for "
            f"{len(self.queries):,} queries among {len(self.rows):,} of these vectors"
        )

    def _recall(self, rows: Rows, probes: int | None) -> float:
        finds_itself = bool(self._own[0] >= 0)
        found = rows.search(self.queries, self.k + finds_itself, probes)[1]
        others = np.argsort(found == self._own[:, None], axis=1, kind="stable")[:, : self.k]
        found = np.take_along_axis(found, others, axis=1)
        return float(np.take_along_axis(self._is_near, found, axis=1).mean())

    def _mark_nearest(self, points: np.ndarray, metric: str) -> None:
        queries, offsets = self.queries, np.zeros(len(points))
        if metric == "cosine":
            queries, points = (directions_and_lengths(part)[0] for part in (queries, points))
        elif metric == "l2":
            queries, points = (part - points.mean(axis=0) for part in (queries, points))
            offsets = np.square(points).sum(axis=1) / 2
        for block in blocks.split(len(queries), _QUERIES_PER_BLOCK):
            merits = queries[block] @ points.T - offsets
            merits[np.arange(len(points)) == self._own[block, None]] = -np.inf
            last = np.partition(merits, -self.k, axis=1)[:, [-self.k]]
            # A row that ties with the last of the nearest, such as its duplicate, is as good.
            self._is_near[block] = merits >= last - 1e-12 * np.abs(last)


def usual_sizes(dim: int) -> list[int]:
    """Returns the sizes worth comparing: up to 4 bits an axis, or 8 for narrow vectors."""
    largest = max(dim // 2, min(dim, 64))
    return [size for size in _SIZES if size <= largest][-_SIZES_TO_COMPARE:] or [inputs.MIN_BYTES]


def compare(
    vectors: np.ndarray, trial: Trial, sizes: Sequence[int], metric: str, seed: int, progress: bool
) -> list[Result]:
    """Fits a codec of each size, and measures its searches."""
    results, sample = [], vectors[trial.rows]
    with blocks.progress("Comparing", len(sizes), progress) as advance:
        for codec in fit_each(vectors, sizes, metric, seed):
            searches = trial.searches(codec, codec.encode(sample, progress=False))
            results.append(Result(codec.bytes_per_vector, searches))
            advance(1)
    return results


def table(results: Sequence[Result], trial: Trial, count: int, dim: int) -> str:
    """Returns the results as Markdown."""
    header = ("bytes a vector", "bits an axis", "smaller than float32", "all codes", "recall")
    rows = [
        (
            f"{size}",
            f"{8 * size / dim:.2f}",
            f"{4 * dim / size:.1f}x",
            amount(count * size),
            f"{searches[-1].recall:.3f}",
        )
        for size, searches in results
    ]
    timed = [
        (f"{size}", f"{probes or 'all'}", f"{recall:.3f}", f"{1e3 * seconds:.3f}")
        for size, searches in results
        for probes, recall, seconds in searches
    ]
    return (
        f"{markdown(header, rows)}\n\nRecall is {trial.describe()}.\n\n"
        f"{markdown(('bytes a vector', 'probes', 'recall', 'ms a query'), timed)}\n\n"
        f"These times are for {len(trial.rows):,} rows. The more rows, the more time probes save.\n"
    )


def draw(results: Sequence[Result], trial: Trial, path: files.PathLike) -> None:
    """Plots recall against bytes."""
    sizes = [result.size for result in results]
    recalls = [result.searches[-1].recall for result in results]
    with plots.figure(path, 6, 4) as figure:
        axes = figure.subplots()
        axes.semilogx(sizes, recalls, "o-")
        axes.set_xticks(sizes, map(str, sizes))
        axes.minorticks_off()
        axes.grid(alpha=0.3)
        axes.set(xlabel="bytes a vector", ylabel=f"share of the true {trial.k} nearest found")


def amount(size: int) -> str:
    """Writes a number of bytes for people to read."""
    for unit, name in ((1e9, "GB"), (1e6, "MB"), (1e3, "kB")):
        if size >= unit:
            return f"{size / unit:.1f} {name}"
    return f"{size} bytes"


def _some(count: int, most: int, rng: np.random.Generator) -> np.ndarray:
    return np.sort(rng.choice(count, min(count, most), replace=False))
