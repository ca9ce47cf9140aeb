"""Scores of codes for queries, and the search for the best of them."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from keras_lattice_runtime import _threads as threads
from keras_lattice_runtime.vectors import _blocks as blocks
from keras_lattice_runtime.vectors import _inputs as inputs
from keras_lattice_runtime.vectors import _scans as scans
from keras_lattice_runtime.vectors._lanes import LANES
from keras_lattice_runtime.vectors._model import (
    Model,
    Rows,
    directions_and_lengths,
    divide,
    exact_product,
)
from keras_lattice_runtime.vectors._trellis import flat

Advance = Callable[[int], None]

# Up to this many rows, or under this many coded axes, every row is scored in full.
EXHAUSTIVE_ROWS = 1 << 15
_MIN_AXES_FOR_SHORTCUT = 96
# Spans are searched by themselves. They do not follow the threads, so neither do the results.
_ROWS_PER_SPAN = 1 << 17
_ROWS_PER_BLOCK, _QUERIES_PER_GROUP, _QUERIES_PER_BATCH = 512, 256, 2048
# Up to this many queries, reading prefixes for each costs less than reading whole codes once.
_FEW_QUERIES = 8
# A margin is some standard deviations of what the unread axes add. It takes many, because a true
# neighbour agrees with the query there too. These figures were tuned with sentences and
# GPT-2's tokens as queries.
# One query drops rows after each of these shares of the coded axes, with these margins.
_STAGES = ((0.12, 4.0), (0.2, 4.0), (0.3, 3.6), (0.5, 2.8), (0.7, 2.4), (0.85, 2.4))
# So few rows are sooner scored in full.
_SHORTEST_LIST = 128
# For many queries, the prefix holds this share of the variance of a typical score. If that takes
# most of the axes, the spectrum is too flat for a shortcut.
_PREFIX_VARIANCE, _LONGEST_PREFIX, _PREFIX_MARGIN = 0.78, 0.6, 3.5
# On many unread axes, the margin must also cover a neighbour that keeps this correlation there.
_LATE_CORRELATION = 0.25


class Queries(NamedTuple):
    """Queries, in the terms of a model."""

    coordinates: np.ndarray  # On the coded axes, times the gains.
    bases: np.ndarray  # The merit of each centroid.
    units: np.ndarray  # What turns a merit into a score.

    def part(self, rows: slice) -> "Queries":
        return Queries(*(field[rows] for field in self))


def search(
    model: Model, queries: np.ndarray, codes: np.ndarray, k: int, exhaustive: bool, progress: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Returns the scores and the numbers of each query's `k` best rows."""
    scores = np.full((len(queries), k), _worst_score(model), np.float32)
    rows = np.full((len(queries), k), -1, np.int64)
    k = min(k, len(codes))
    exhaustive |= len(codes) <= EXHAUSTIVE_ROWS or len(model.bits) < _MIN_AXES_FOR_SHORTCUT
    with blocks.progress("Searching", len(queries) * len(codes), progress) as advance:
        for batch in blocks.split(len(queries), _QUERIES_PER_BATCH):
            prepared = _prepare(model, queries, batch)
            if not k:
                continue
            found = _find(model, prepared, codes, k, exhaustive, advance)
            # Scoring the winners afresh gives the same numbers as `score`, on any path.
            merits = _merits(model, prepared, codes, found)
            order = np.lexsort((found, -merits))
            rows[batch, :k] = np.take_along_axis(found, order, axis=1)
            scores[batch, :k] = _as_scores(model, prepared, np.take_along_axis(merits, order, 1))
    return scores, rows


def score(
    model: Model, queries: np.ndarray, codes: np.ndarray, candidates: np.ndarray
) -> np.ndarray:
    """Returns each query's scores for its own candidates."""
    scores = np.empty(candidates.shape, np.float32)
    for batch in blocks.split(len(queries), _QUERIES_PER_BATCH):
        prepared = _prepare(model, queries, batch)
        merits = _merits(model, prepared, codes, candidates[batch])
        scores[batch] = _as_scores(model, prepared, merits)
    return scores


def _prepare(model: Model, queries: np.ndarray, rows: slice) -> Queries:
    block = inputs.read_rows("queries", queries, rows, model.metric)
    if model.metric == "l2":
        points = model.space.points("queries", block, rows)[0]
        units = np.full(len(block), -2 * model.unit**2)
    else:
        points, lengths = directions_and_lengths(block)
        units = lengths * model.unit if model.metric == "dot" else np.ones(len(block))
    bases = points @ model.centroids.T
    if model.metric == "l2":
        bases -= (np.square(points).sum(axis=1)[:, None] + model.centroid_energies) / 2
    coordinates = exact_product(points, model.basis) * model.gains
    return Queries(coordinates.astype(np.float32), bases, units)


def _terms(model: Model, rows: Rows) -> scans.Terms:
    offset = -rows.overlap - rows.energy / 2 if model.metric == "l2" else np.zeros_like(rows.factor)
    expected = rows.factor * rows.late_overlap * _is_centred(model)
    return scans.Terms(rows.factor * rows.pull, rows.factor * rows.stretch, offset, expected)


def _is_centred(model: Model) -> bool:
    """Tells whether a query lies near the centroids of its best rows, and on the same scale."""
    return model.metric == "l2" or model.space.is_sphere


def _merits(model: Model, queries: Queries, codes: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Returns each query's merits for the rows that it wants. Row -1 has the worst."""
    merits = np.full(wanted.shape, -np.inf)
    all_askers, all_places = np.nonzero(wanted >= 0)

    def work(pairs: slice) -> None:
        askers, places = all_askers[pairs], all_places[pairs]
        rows = model.read(codes[wanted[askers, places]])
        factor, slope, offset, _ = _terms(model, rows)
        products = np.einsum("ij,ij->i", queries.coordinates[askers], rows.values)
        bases = queries.bases[askers, rows.centroid]
        merits[askers, places] = factor * bases + slope * products + offset

    blocks.each(work, blocks.split(len(all_askers), _ROWS_PER_BLOCK))
    return merits


def _worst_score(model: Model) -> float:
    return np.inf if model.metric == "l2" else -np.inf


def _as_scores(model: Model, queries: Queries, merits: np.ndarray) -> np.ndarray:
    lowest, highest = {"cosine": (-1, 1), "dot": (-np.inf, np.inf), "l2": (0, np.inf)}[model.metric]
    with np.errstate(over="ignore", invalid="ignore"):
        scores = np.clip(merits * queries.units[:, None], lowest, highest).astype(np.float32)
    return np.where(merits > -np.inf, scores, _worst_score(model))


def _find(
    model: Model, queries: Queries, codes: np.ndarray, k: int, exhaustive: bool, advance: Advance
) -> np.ndarray:
    """Returns each query's `k` best rows, in no order."""
    count = len(queries.units)
    is_one_by_one = not exhaustive and count <= _FEW_QUERIES and model.is_normalised
    prefix = len(model.bits) if exhaustive else _prefix(model)
    if exhaustive:
        span_count = max(1, min(threads.count(), len(codes) // (4 * _ROWS_PER_BLOCK)))
    else:
        span_count = 2 * -(-len(codes) // (2 * _ROWS_PER_SPAN))
    spans = blocks.split(len(codes), -(-len(codes) // span_count))
    # Threads that have no span of their own share out the queries.
    group_count = -(-threads.count() // len(spans))
    size = 1 if is_one_by_one else -(-count // (group_count * LANES)) * LANES
    tasks = list(itertools.product(blocks.split(count, size), enumerate(spans)))
    kept = min(k, spans[0].stop)
    merits, rows = scans.Heaps.empty(count, len(spans) * kept)

    def work(task: slice) -> None:
        group, (index, span) = tasks[task.start]
        if is_one_by_one:
            best = _scan_one(model, queries.part(group), codes[span], kept)
            advance(span.stop - span.start)
        else:
            best = _scan_many(model, queries.part(group), codes[span], kept, prefix, advance)
        places = slice(index * kept, (index + 1) * kept)
        merits[group, places] = best.merits
        rows[group, places] = np.where(best.rows < 0, -1, best.rows + span.start)

    blocks.each(work, blocks.split(len(tasks), 1))
    return np.take_along_axis(rows, np.lexsort((rows, -merits))[:, :k], axis=1)


def _prefix(model: Model) -> int:
    """Returns how many axes a matrix product covers when there are many queries."""
    variances = np.cumsum(model.gains.astype(np.float64) ** 4)
    prefix = int(np.searchsorted(variances, _PREFIX_VARIANCE * variances[-1])) + 1
    return prefix if prefix <= _LONGEST_PREFIX * len(variances) else len(variances)


def _scan_many(
    model: Model, queries: Queries, codes: np.ndarray, k: int, prefix: int, advance: Advance
) -> scans.Heaps:
    """Reads each block of codes once, and multiplies it by all the queries."""
    count = len(queries.units)
    best = scans.Heaps.empty(count, k)
    contests = [
        _contest(model, queries.part(group), prefix, scans.Heaps(*(part[group] for part in best)))
        for group in blocks.split(count, _QUERIES_PER_GROUP)
    ]
    room = np.zeros(_ROWS_PER_BLOCK * len(contests[0].bars), np.float32)
    for block in blocks.split(len(codes), _ROWS_PER_BLOCK):
        rows = model.read(codes[block], prefix)
        terms = scans.Terms(*np.array(_terms(model, rows), np.float32))
        for contest in contests:
            products = room[: len(rows.values) * len(contest.bars)].reshape(len(rows.values), -1)
            early = contest.coordinates[:, :prefix]
            np.matmul(rows.values[:, :prefix], early.T, out=products[:, : len(early)])
            scans.select(contest, room, terms, rows.centroid, rows.values, prefix, block.start)
        advance(count * len(rows.values))
    return best


def _contest(model: Model, queries: Queries, prefix: int, best: scans.Heaps) -> scans.Contest:
    count = len(queries.units)
    late = queries.coordinates[:, prefix:].astype(np.float64)
    centres = model.centroid_coordinates[:, prefix:].astype(np.float64) * _is_centred(model)
    variances = np.square(centres).sum(1)[:, None] - 2 * centres @ late.T + np.square(late).sum(1)
    tables = np.zeros((2, len(centres), -(-count // LANES) * LANES), np.float32)
    deviations = max(_PREFIX_MARGIN, _LATE_CORRELATION * late.shape[1] ** 0.5)
    tables[:, :, :count] = queries.bases.T, deviations * np.sqrt(np.maximum(variances, 0))
    bars = np.full(tables.shape[2], np.nan, np.float32)
    bars[:count] = -np.inf
    estimates = scans.Heaps.empty(*best.rows.shape)
    bases, margins = tables.reshape(2, -1)
    return scans.Contest(queries.coordinates, bases, margins, bars, estimates, best)


def _scan_one(model: Model, query: Queries, codes: np.ndarray, k: int) -> scans.Heaps:
    """Reads more and more axes of fewer and fewer codes, and then scores the rest in full.

    The estimate is a distance, since the header gives the residual's length at once. On the
    sphere, the cosine is 1 less half the squared distance.
    """
    trellis, header, stream = model.trellis, model.read_headers(codes), flat(codes)
    windows = np.array([trellis.byte, trellis.shift, trellis.mask, trellis.entry], np.uint64).T
    weights = query.coordinates - model.centroid_coordinates
    bases = np.float32(query.bases[0] + model.space.is_sphere * (1 - model.centroid_energies) / 2)
    # The relative deviation of the length of Gaussian values with these gains.
    squares = np.square(model.gains)
    wobble = np.sqrt(squares @ squares / 2) / squares.sum()
    ends = [round(share * len(model.bits)) for share, _ in _STAGES]
    is_read = np.float32(np.arange(len(model.bits)) < np.array(ends)[:, None])
    # These have a row for each stage and a column for each centroid.
    variances = np.square(weights.T)
    unread = (1 - is_read) @ variances
    growths = divide((1 - is_read) / squares @ variances, is_read / squares @ variances)

    # The sums have room for a last group of four that is not full.
    rows, sums = np.arange(len(codes), dtype=np.int32), np.zeros(len(codes) + 3, np.float32)
    first = 0
    for (_, margin), last, variance, growth in zip(_STAGES, ends, unread, growths, strict=True):
        if len(rows) <= max(k, _SHORTEST_LIST):
            break
        stage = windows[first:last].ravel(), trellis.values, weights[:, first:last].ravel()
        scans.add_axes(stream, model.size, rows, *stage, sums)
        doubts = margin**2 * variance, margin * wobble, growth
        kept = scans.shortlist(rows, sums, *header, bases, *doubts, scans.Heaps.empty(1, k))
        rows, first = rows[:kept], last
    best = _scan_many(model, query, codes[rows], k, len(model.bits), lambda pairs: None)
    return best._replace(rows=np.where(best.rows < 0, -1, rows[best.rows].astype(np.int64)))
