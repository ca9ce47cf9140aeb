"""What a search does for codes of either version: its arguments, its threads and its results."""

import abc
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Self

import numpy as np

from keras_lattice_runtime import _checks as checks
from keras_lattice_runtime import _threads as threads
from keras_lattice_runtime.vectors import _blocks as blocks
from keras_lattice_runtime.vectors import _scan as scan
from keras_lattice_runtime.vectors._model import Model
from keras_lattice_runtime.vectors._queries import Queries, QueryMaker

Advance = Callable[[int], None]
"""Counts the pairs of a query and a row that are done. It raises once the search should stop."""

_SCORE_RANGES = {"cosine": (-1.0, 1.0), "dot": (-np.inf, np.inf), "l2": (0.0, np.inf)}
# Fewer pairs than this take well under a second, so they need no bar and no way to stop them.
_BRIEF_PAIRS = 1 << 21
_CANDIDATES_PER_PIECE, _QUERIES_PER_PIECE = 1 << 16, 64


class Request(NamedTuple):
    """The settings of a search."""

    k: int
    probes: int | None = None
    progress: bool = False

    @classmethod
    def check(cls, k: Any, probes: Any, progress: bool) -> "Request":
        probes = None if probes is None else checks.integer("probes", probes)
        return cls(checks.integer("k", k), probes, progress)


class Rows(abc.ABC):
    """Codes that are ready to be searched. They never change, so threads may share them."""

    model: Model
    make_queries: QueryMaker
    # So many queries go through the rows together.
    QUERIES_PER_GROUP: int

    @abc.abstractmethod
    def __len__(self) -> int: ...

    @abc.abstractmethod
    def with_pieces(self, pieces: Iterable[np.ndarray], count: int) -> Self:
        """Returns these rows and `count` more, which come in pieces."""

    @abc.abstractmethod
    def merits(self, queries: Queries, askers: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Returns the merit of each row for the query that asks for it."""

    @abc.abstractmethod
    def finder(
        self, probes: int | None, allowed: np.ndarray | None
    ) -> Callable[[Queries, scan.Best, Advance], None]:
        """Returns a function that fills in the best rows for a group of queries."""

    def extended(self, codes: np.ndarray) -> Self:
        """Returns these rows and more, which get the next numbers."""
        return self.with_pieces([codes], len(codes))

    def search(
        self, queries: np.ndarray, k: int, probes: int | None = None, allowed: Any = None
    ) -> tuple[np.ndarray, np.ndarray]:
        return self.find(queries, Request(k, probes), allowed)

    def find(
        self, vectors: np.ndarray, request: Request, allowed: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """Returns the scores and the numbers of each query's best rows."""
        count, held = len(vectors), len(self)
        probes = request.probes if (request.probes or 0) < self.model.clusters else None
        fill = self.finder(probes, None if allowed is None else _as_allowed(allowed, held))
        scores = np.empty((count, request.k), np.float32)
        rows = np.empty((count, request.k), np.int64)

        def work(group: slice, advance: Advance) -> None:
            queries = self.make_queries(vectors, group)
            best = scan.Best.empty(len(queries.units), max(min(request.k, held), 1))
            fill(queries, best, advance)
            limits = _SCORE_RANGES[self.model.metric]
            scan.finish(*best, queries.units, *limits, scores[group], rows[group])

        if count == 1 and held < _BRIEF_PAIRS:
            work(slice(0, 1), lambda pairs: None)
        elif count:
            size = min(self.QUERIES_PER_GROUP, -(-count // threads.count()))
            _work_until_stopped(work, blocks.split(count, size), count * held, request.progress)
        return scores, rows


def score(
    prepare: Callable[[np.ndarray], Rows],
    vectors: np.ndarray,
    codes: np.ndarray,
    candidates: np.ndarray,
) -> np.ndarray:
    """Returns each query's scores for its own candidates, and reads no other codes."""
    empty = prepare(codes[:0])
    lowest, highest = _SCORE_RANGES[empty.model.metric]
    scores = np.full(candidates.shape, np.inf if lowest == 0 else -np.inf, np.float32)

    def work(group: slice) -> None:
        queries = empty.make_queries(vectors, group)
        for some in blocks.split(candidates.shape[1], _CANDIDATES_PER_PIECE):
            askers, places = np.nonzero(candidates[group, some] >= 0)
            distinct, rows = np.unique(candidates[group, some][askers, places], return_inverse=True)
            merits = prepare(codes[distinct]).merits(queries, askers, rows)
            with np.errstate(over="ignore"):
                found = np.clip(merits * queries.units[askers], lowest, highest)
                scores[group, some][askers, places] = found

    size = min(_QUERIES_PER_PIECE, 1 + 16 * _CANDIDATES_PER_PIECE // (candidates.shape[1] + 1))
    blocks.each(work, blocks.split(len(vectors), size))
    return scores


class _Stopped(Exception):
    """Ends a thread's work once another thread has failed, or the user has pressed Ctrl-C."""


def _work_until_stopped(
    work: Callable[[slice, Advance], None], groups: list[slice], pairs: int, progress: bool
) -> None:
    is_stopped = False
    with blocks.progress("Searching", pairs, progress) as count:

        def advance(done: int) -> None:
            if is_stopped:
                raise _Stopped
            count(done)

        def watched(group: slice) -> None:
            nonlocal is_stopped
            try:
                work(group, advance)
            except _Stopped:
                pass
            except BaseException:
                is_stopped = True
                raise

        try:
            blocks.each(watched, groups)
        finally:
            is_stopped = True


def _as_allowed(values: Any, rows: int) -> np.ndarray:
    """Returns a boolean for each row, or int64 row numbers."""
    array = np.asarray(list(values) if isinstance(values, set | frozenset) else values)
    is_mask = array.dtype == bool and array.shape == (rows,)
    if not is_mask and (array.ndim != 1 or (array.size and array.dtype.kind not in "iu")):
        raise ValueError(
            f"`allowed` must be a boolean for each of the {rows} rows, or a list of row numbers. "
            f"Received: {array.dtype}, with the shape {array.shape}"
        )
    if not is_mask and array.size and not 0 <= array.min() <= array.max() < rows:
        outside = array[(array < 0) | (array >= rows)]
        raise checks.invalid("allowed", f"row numbers from 0 to below {rows}", int(outside[0]))
    # Compiled code would be compiled again for a read-only array.
    return np.require(array, bool if is_mask else np.int64, ["C", "W"])
