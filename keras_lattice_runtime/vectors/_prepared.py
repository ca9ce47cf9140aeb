"""Searches version 2 codes, which are kept as a few segments so that adding rows is cheap."""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from keras_lattice_runtime import _threads as threads
from keras_lattice_runtime._lanes import aligned
from keras_lattice_runtime.vectors import _blocks as blocks
from keras_lattice_runtime.vectors import _scan as scan
from keras_lattice_runtime.vectors._additive_trellis import AdditiveTrellis
from keras_lattice_runtime.vectors._model import Model
from keras_lattice_runtime.vectors._queries import Queries, QueryMaker
from keras_lattice_runtime.vectors._search import Advance, Rows
from keras_lattice_runtime.vectors._segment import WIDTH, Layout, Segment, arrange, read_codes

# Sorting a segment cannot be interrupted, and this many rows take a fraction of a second.
_MAX_SEGMENT_ROWS = 1 << 21
# New rows are merged with a last segment of up to so many times their number, so that segments
# stay few. A large segment is never arranged again.
_MERGING_RATIO, _MAX_MERGED_ROWS = 4, 1 << 18
# A scan of every row starts with so many nearest clusters, whose rows set a high bar for the rest.
_FIRST_CLUSTERS = 4
# A filter that allows under this share of the rows lets the scan skip whole blocks. A wider one is
# asked only about the few rows that reach the bar.
_NARROW_SHARE = 1 / 16
# In bytes of codes times queries: what repays a thread's start, and what runs without a pause.
_WORK_PER_THREAD, _WORK_PER_CALL = 1 << 24, 1 << 29
_ANY_ROW = np.empty(0, bool)


@dataclasses.dataclass(frozen=True, eq=False)
class PreparedRows(Rows):
    """Codes in blocks. A change gives a new object, which shares what it can with the old."""

    model: Model
    make_queries: QueryMaker
    layout: Layout
    segments: tuple[Segment, ...] = ()
    QUERIES_PER_GROUP = 32

    @classmethod
    def empty(cls, model: Model) -> Self:
        assert isinstance(model.trellis, AdditiveTrellis)
        return cls(model, QueryMaker(model), Layout.of(model.trellis, model.gains))

    def __len__(self) -> int:
        return self.segments[-1].first + len(self.segments[-1].places) if self.segments else 0

    def with_pieces(self, pieces: Iterable[np.ndarray], count: int) -> Self:
        kept, total = list(self.segments), count
        while kept and len(kept[-1].places) <= min(
            _MERGING_RATIO * total, _MAX_MERGED_ROWS - total
        ):
            total += len(kept.pop().places)
        first, size = len(self) + count - total, self.model.size
        codes = aligned((total + -total % WIDTH) * size, np.uint8).reshape(-1, size)
        codes[total:], removed = 0, [np.empty(0, np.int64)]
        blocks.fill(codes[total - count : total], pieces)
        for segment in self.segments[len(kept) :]:
            rows = np.arange(len(segment.places))
            codes[segment.first - first :][: len(rows)] = read_codes(segment, self.layout, rows)
            block, lane = np.divmod(segment.places, WIDTH)
            removed.append(segment.first + rows[segment.masks[block] >> lane & 1 == 0])
        for span in blocks.split(len(codes), _MAX_SEGMENT_ROWS):
            held = min(span.stop, total) - span.start
            kept.append(arrange(self.model, self.layout, codes[span], held, first + span.start))
        return dataclasses.replace(self, segments=tuple(kept)).without(np.concatenate(removed))

    def without(self, rows: ArrayLike) -> Self:
        """Returns rows of which a search never returns these. The others keep their numbers."""
        numbers, segments = np.array(rows, np.int64).ravel(), list(self.segments)
        for index, segment in enumerate(segments):
            if _holds(segment, numbers).any():
                segments[index] = segment._replace(masks=segment.masks & ~_marks(segment, numbers))
        return dataclasses.replace(self, segments=tuple(segments))

    def codes(self, rows: ArrayLike) -> np.ndarray:
        """Returns the codes of those rows."""
        numbers = np.asarray(rows, np.int64)
        codes = np.empty((len(numbers), self.model.size), np.uint8)
        for segment in self.segments:
            is_held = _holds(segment, numbers)
            codes[is_held] = read_codes(segment, self.layout, numbers[is_held] - segment.first)
        return codes

    def merits(self, queries: Queries, askers: np.ndarray, rows: np.ndarray) -> np.ndarray:
        floats = scan.Tables.of(self.layout, queries.coordinates).floats
        merits, is_l2 = np.empty(len(rows), np.float32), self.model.metric == "l2"
        for segment in self.segments:
            is_held = _holds(segment, rows)
            pairs, found = (askers[is_held], rows[is_held] - segment.first), merits[is_held]
            scan.score(segment, is_l2, queries.bases, floats, *pairs, found)
            merits[is_held] = found
        return merits

    def finder(
        self, probes: int | None, allowed: np.ndarray | None
    ) -> Callable[[Queries, scan.Best, Advance], None]:
        rows, is_allowed = (self, _ANY_ROW) if allowed is None else self._filter(allowed)
        if probes is None:
            return functools.partial(rows._scan_all, is_allowed)
        return functools.partial(rows._scan_nearest, is_allowed, probes)

    def _filter(self, allowed: np.ndarray) -> tuple[Self, np.ndarray]:
        """Returns the rows to scan, and a boolean for each row unless their masks say it all."""
        is_mask = allowed.dtype == bool
        if (np.count_nonzero(allowed) if is_mask else len(allowed)) < _NARROW_SHARE * len(self):
            numbers = np.flatnonzero(allowed) if is_mask else allowed
            segments = (s._replace(masks=s.masks & _marks(s, numbers)) for s in self.segments)
            return dataclasses.replace(self, segments=tuple(segments)), _ANY_ROW
        if is_mask:
            return self, allowed
        is_allowed = np.zeros(len(self), bool)
        is_allowed[allowed] = True
        return self, is_allowed

    def _scan_nearest(
        self, allowed: np.ndarray, probes: int, queries: Queries, best: scan.Best, advance: Advance
    ) -> None:
        tables = scan.Tables.of(self.layout, queries.coordinates)
        probed = scan.nearest_clusters(queries.bases, probes)
        self._scan_clusters(allowed, queries.bases, tables, probed, best, advance)
        advance(len(probed) * len(self))
        if scan.NO_ROW not in best.rows[:, 0].tolist():
            return
        # A query that is short of rows takes as many clusters again, until it has enough.
        for query in np.flatnonzero(best.rows[:, 0] == scan.NO_ROW).tolist():
            one, done = slice(query, query + 1), probes
            bases, own_best = queries.bases[one], scan.Best(best.merits[one], best.rows[one])
            order = np.argsort(-bases, kind="stable")
            while done < self.model.clusters and best.rows[query, 0] == scan.NO_ROW:
                more, done = order[:, done : 2 * done].copy(), 2 * done
                self._scan_clusters(allowed, bases, tables.of_one(query), more, own_best, advance)

    def _scan_clusters(
        self,
        allowed: np.ndarray,
        bases: np.ndarray,
        tables: scan.Tables,
        probed: np.ndarray,
        best: scan.Best,
        advance: Advance,
    ) -> None:
        is_l2 = self.model.metric == "l2"
        for segment in self.segments:
            scan.scan(segment, is_l2, allowed, bases, tables, probed, 0, 0, best)
            advance(0)  # This gives Ctrl-C its chance.

    def _scan_all(
        self, allowed: np.ndarray, queries: Queries, best: scan.Best, advance: Advance
    ) -> None:
        tables, is_l2 = scan.Tables.of(self.layout, queries.coordinates), self.model.metric == "l2"
        probed = scan.nearest_clusters(queries.bases, min(_FIRST_CLUSTERS, self.model.clusters))
        self._scan_clusters(allowed, queries.bases, tables, probed, best, advance)
        work = len(probed) * self.model.size
        step = max(_WORK_PER_CALL // work // WIDTH, 1) * WIDTH

        def sweep(share: int, shares: int, heaps: scan.Best) -> None:
            for segment in self.segments:
                first, last = (len(segment.places) * n // shares for n in (share, share + 1))
                for start in range(first, last, step):
                    stop = min(start + step, last)
                    scan.scan(
                        segment, is_l2, allowed, queries.bases, tables, probed, start, stop, heaps
                    )
                    advance(len(probed) * (stop - start))

        shares = work * len(self) // _WORK_PER_THREAD
        if shares < 2 or (shares := min(shares, threads.count())) < 2:
            return sweep(0, 1, best)
        # Each thread has heaps of its own, which start empty but at the bar that has been set.
        parts = [scan.Best.empty(*best.rows.shape) for _ in range(shares)]
        for part in parts:
            part.merits[:] = best.merits[:, :1]
        threads.each(lambda share: sweep(share, shares, parts[share]), range(shares))
        for part in parts:
            scan.offer_all(*part, *best)


def _holds(segment: Segment, rows: np.ndarray) -> np.ndarray:
    return (rows >= segment.first) & (rows < segment.first + len(segment.places))


def _marks(segment: Segment, rows: np.ndarray) -> np.ndarray:
    marks = np.zeros(len(segment.masks), np.uint64)
    scan.mark(segment.places, segment.first, rows, marks)
    return marks
