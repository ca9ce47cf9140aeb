"""The compiled loops of a search.

A query has a table of 16 floats for each half-byte of a code, and a row's dot product is the sum
of its entries. The scan adds the same tables rounded to bytes, a block of rows at a time. That sum
plus the most that the rounding can have lost is a bound on the true one. Only a row whose bound
reaches the best `k` so far is then scored with the floats. So no row is ever wrongly dropped, and
the result depends neither on the order of the scan nor on the processor.
"""

from typing import Any, NamedTuple

import numpy as np

from keras_lattice_runtime._compiling import compiled, inlined, uint64
from keras_lattice_runtime._lanes import (
    TABLE_SIZE,
    convert,
    interleave,
    largest,
    load,
    look_up,
    lowest_bit,
    reaching,
    smallest,
    spread,
    store,
    view,
)
from keras_lattice_runtime.vectors._additive_trellis import DEPTH
from keras_lattice_runtime.vectors._segment import WIDTH, Layout, Segment

NO_ROW = np.iinfo(np.int64).max
_HALF, _ALL_LANES = WIDTH // 2, np.uint64(2**WIDTH - 1)
# The four tables of two columns are added in a byte. Each may be rounded up by half a step.
_TABLES_PER_BYTE, _STEPS_PER_BYTE = 4, 253
# The sums of this many columns fit in 16 bits.
_COLUMNS_PER_WORD = 512
# A group's queries take turns on so many bytes of codes, which then stay in the cache.
_BYTES_PER_TILE = 1 << 17


class Best(NamedTuple):
    """Each query's best rows so far, in a heap with the worst of them first."""

    merits: np.ndarray
    rows: np.ndarray

    @classmethod
    def empty(cls, queries: int, k: int) -> "Best":
        best = cls(np.empty((queries, k), np.float32), np.empty((queries, k), np.int64))
        best.merits.fill(-np.inf)
        best.rows.fill(NO_ROW)
        return best


class Tables(NamedTuple):
    """Each query's tables. A sum of `floats` is at most `floors + steps * ` that of `rounded`."""

    floats: np.ndarray
    rounded: np.ndarray
    floors: np.ndarray
    steps: np.ndarray

    @classmethod
    def of(cls, layout: Layout, coordinates: np.ndarray) -> "Tables":
        shape = len(coordinates), 2 * layout.scanned * TABLE_SIZE
        floors, steps = np.empty(shape[0], np.float32), np.empty(shape[0], np.float32)
        tables = cls(np.zeros(shape, np.float32), np.empty(shape, np.uint8), floors, steps)
        _make_tables(coordinates, layout.sources, layout.values, *tables)
        return tables


@compiled
def _make_tables(
    coordinates: np.ndarray,
    sources: np.ndarray,
    values: np.ndarray,
    floats: np.ndarray,
    rounded: np.ndarray,
    floors: np.ndarray,
    steps: np.ndarray,
) -> None:
    size = floats.shape[1]
    for query in range(len(coordinates)):
        for axis in range(len(sources)):
            for depth in range(DEPTH):
                entries = load(values, (axis * DEPTH + depth) * TABLE_SIZE, TABLE_SIZE)
                place = query * size + sources[axis, depth] * TABLE_SIZE
                table = load(floats, place, TABLE_SIZE) + entries * coordinates[query, axis]
                store(floats, place, table)
        widest = np.float32(1e-30)
        for first in range(query * size, (query + 1) * size, _TABLES_PER_BYTE * TABLE_SIZE):
            spans = np.float32(0)
            for place in range(first, first + _TABLES_PER_BYTE * TABLE_SIZE, TABLE_SIZE):
                table = load(floats, place, TABLE_SIZE)
                spans += largest(table) - smallest(table)
            widest = max(widest, spans)
        step = widest / np.float32(_STEPS_PER_BYTE)
        floor = np.float64(step)  # One step more covers the rounding of the floats' own sum.
        for place in range(query * size, (query + 1) * size, TABLE_SIZE):
            table = load(floats, place, TABLE_SIZE)
            whole = convert((table - smallest(table)) * (np.float32(1) / step) + 0.5, np.uint8)
            store(rounded, place, whole)
            floor += largest(table - convert(whole, np.float32) * step)
        floors[query], steps[query] = floor, step


@compiled
def scan(
    segment: Segment,
    is_l2: bool,
    allowed: np.ndarray,
    bases: np.ndarray,
    tables: Tables,
    probed: np.ndarray,
    start: int,
    stop: int,
    best: Best,
) -> None:
    """Offers rows to `best`, if their mask and any `allowed` for them say so.

    These are the rows of each query's `probed` clusters. But if `start` is below `stop`, they are
    those of all its other clusters that lie between these two places.
    """
    queries, size = len(bases), len(segment.blocks) // len(segment.rows)
    tile, is_sweep = WIDTH * (1 + _BYTES_PER_TILE // (WIDTH * size)), start < stop
    for query in range(queries if is_sweep else 0):
        for probe in range(probed.shape[1]):
            bases[query, probed[query, probe]] = np.nan  # No merit reaches a bar from here.
    row_bases, merits, rows = np.empty(WIDTH, np.float32), best.merits, best.rows
    for turn in range(-((start - stop) // tile) if is_sweep else probed.shape[1]):
        for query in range(queries):
            if is_sweep:
                low, high = start + turn * tile, min(start + (turn + 1) * tile, stop)
            else:
                low, high = (
                    segment.starts[probed[query, turn]],
                    segment.starts[probed[query, turn] + 1],
                )
            for first in range(low - low % WIDTH, high if low < high else 0, WIDTH):
                mask = segment.masks[uint64(first // WIDTH)]
                mask &= _ALL_LANES << uint64(max(low - first, 0))
                mask &= _ALL_LANES >> uint64(max(first + WIDTH - high, 0))
                if not mask:
                    continue
                cluster = segment.clusters[uint64(max(low, first))]
                if cluster == segment.clusters[uint64(min(high, first + WIDTH) - 1)]:
                    store(row_bases, 0, spread(bases[query, cluster], WIDTH))
                else:
                    for lane in range(WIDTH):
                        row_bases[lane] = bases[query, segment.clusters[uint64(first + lane)]]
                sums = _add_rounded(segment.blocks, first * size, tables.rounded, query)
                bounds = _merit(
                    is_l2,
                    load(row_bases, 0, WIDTH),
                    load(segment.shifts, first, WIDTH),
                    load(segment.slopes, first, WIDTH),
                    sums * tables.steps[query] + tables.floors[query],
                )
                mask &= reaching(bounds, spread(merits[query, 0], WIDTH))
                while mask:
                    lane, mask = lowest_bit(mask), mask & (mask - uint64(1))
                    place = uint64(first + lane)
                    row = segment.first + segment.rows[place]
                    if len(allowed) == 0 or allowed[row]:
                        product = _add_floats(
                            segment.blocks, first * size + lane, tables.floats, query
                        )
                        shift, slope = segment.shifts[place], segment.slopes[place]
                        _offer(
                            merits,
                            rows,
                            query,
                            _merit(is_l2, row_bases[lane], shift, slope, product),
                            row,
                        )


@compiled
def score(
    segment: Segment,
    is_l2: bool,
    bases: np.ndarray,
    floats: np.ndarray,
    askers: np.ndarray,
    rows: np.ndarray,
    merits: np.ndarray,
) -> None:
    """Finds the merit of each of the segment's `rows` for the query that asks for it."""
    size = len(segment.blocks) // len(segment.rows)
    for pair in range(len(rows)):
        query, place = askers[pair], np.int64(segment.places[rows[pair]])
        start = place // WIDTH * WIDTH * size + place % WIDTH
        product = _add_floats(segment.blocks, start, floats, query)
        base = bases[query, segment.clusters[place]]
        merits[pair] = _merit(is_l2, base, segment.shifts[place], segment.slopes[place], product)


@inlined
def _merit(is_l2: bool, base: Any, shift: Any, slope: Any, product: Any) -> Any:
    """Rounds numbers and lanes alike. No slope is negative, so a bound stays a bound."""
    return (base + shift if is_l2 else base * shift) + slope * product


@inlined
def _add_rounded(blocks: np.ndarray, start: int, rounded: np.ndarray, query: int) -> Any:
    """Returns the sum of the rounded entries for each row of the block at `start`."""
    size = rounded.shape[1]
    table, sums = query * size, spread(np.float32(0), WIDTH)
    while table < (query + 1) * size:
        # A 16-bit lane holds an even row's byte below an odd row's. They are told apart at the end.
        mixed = odd = spread(np.uint16(0), _HALF)
        end = min(table + 2 * _COLUMNS_PER_WORD * TABLE_SIZE, (query + 1) * size)
        while table != end:
            four = _look_up_column(blocks, start, rounded, table)
            four = four + _look_up_column(blocks, start + WIDTH, rounded, table + 2 * TABLE_SIZE)
            mixed, odd = mixed + view(four, np.uint16), odd + (view(four, np.uint16) >> 8)
            start, table = start + 2 * WIDTH, table + _TABLES_PER_BYTE * TABLE_SIZE
        sums = sums + convert(interleave(mixed - (odd << 8), odd), np.float32)
    return sums


@inlined
def _look_up_column(blocks: np.ndarray, start: int, rounded: np.ndarray, table: int) -> Any:
    both = load(blocks, start, WIDTH)
    high = look_up(load(rounded, table, TABLE_SIZE), both >> 4)
    return high + look_up(load(rounded, table + TABLE_SIZE, TABLE_SIZE), both & 15)


@inlined
def _add_floats(blocks: np.ndarray, start: int, floats: np.ndarray, query: int) -> float:
    """Returns the dot product of the row whose first column's byte is at `start`."""
    a = b = c = d = np.float32(0)
    for table in range(0, floats.shape[1], _TABLES_PER_BYTE * TABLE_SIZE):
        left, right = np.int64(blocks[uint64(start)]), np.int64(blocks[uint64(start + WIDTH)])
        a += floats[query, uint64(table + (left >> 4))]
        b += floats[query, uint64(table + TABLE_SIZE + (left & 15))]
        c += floats[query, uint64(table + 2 * TABLE_SIZE + (right >> 4))]
        d += floats[query, uint64(table + 3 * TABLE_SIZE + (right & 15))]
        start += 2 * WIDTH
    return (a + b) + (c + d)


@inlined
def _offer(merits: np.ndarray, rows: np.ndarray, query: int, merit: float, row: int) -> None:
    """Puts a row in place of the worst, if it is better. Of equal rows the earlier is better."""
    if merit > merits[query, 0] or (merit == merits[query, 0] and row < rows[query, 0]):
        _sink(merits, rows, query, merits.shape[1], merit, row)


@inlined
def _sink(
    merits: np.ndarray, rows: np.ndarray, query: int, size: int, merit: float, row: int
) -> None:
    """Replaces the first of a heap of `size`, and moves the newcomer down to where it belongs."""
    place, child = uint64(0), uint64(1)
    while child < size:
        other = min(child + uint64(1), uint64(size - 1))
        if _is_worse(
            merits[query, other], rows[query, other], merits[query, child], rows[query, child]
        ):
            child = other
        if not _is_worse(merits[query, child], rows[query, child], merit, row):
            break
        merits[query, place], rows[query, place] = merits[query, child], rows[query, child]
        place, child = child, child + child + uint64(1)
    merits[query, place], rows[query, place] = merit, row


@inlined
def _is_worse(merit: float, row: int, other_merit: float, other_row: int) -> bool:
    return (merit < other_merit) | ((merit == other_merit) & (row > other_row))


@inlined
def _sort(merits: np.ndarray, rows: np.ndarray, query: int) -> None:
    """Turns a heap into a list with the best first."""
    for last in range(merits.shape[1] - 1, 0, -1):
        merit, row = merits[query, last], rows[query, last]
        merits[query, last], rows[query, last] = merits[query, 0], rows[query, 0]
        _sink(merits, rows, query, last, merit, row)


@compiled
def offer_all(
    offered: np.ndarray, offered_rows: np.ndarray, merits: np.ndarray, rows: np.ndarray
) -> None:
    """Offers each query its own row of merits."""
    for query in range(len(offered)):
        for place in range(offered.shape[1]):
            _offer(merits, rows, query, offered[query, place], offered_rows[query, place])


@compiled
def nearest_clusters(bases: np.ndarray, count: int) -> np.ndarray:
    """Returns each query's `count` clusters with the highest bases, from the highest down."""
    merits = np.empty((len(bases), count), np.float32)
    clusters = np.empty((len(bases), count), np.int64)
    for query in range(len(bases)):
        for place in range(count):
            merits[query, place], clusters[query, place] = -np.inf, bases.shape[1]
        for cluster in range(bases.shape[1]):
            base = bases[query, cluster]
            _offer(merits, clusters, query, base if base == base else -np.inf, cluster)
        _sort(merits, clusters, query)
    return clusters


@compiled
def finish(
    merits: np.ndarray,
    rows: np.ndarray,
    units: np.ndarray,
    lowest: float,
    highest: float,
    scores: np.ndarray,
    found: np.ndarray,
) -> None:
    """Writes each heap's scores and rows, best first. Distances, whose lowest is 0, rise."""
    for query in range(len(merits)):
        _sort(merits, rows, query)
        for place in range(scores.shape[1]):
            if place < rows.shape[1] and rows[query, place] != NO_ROW:
                scores[query, place] = min(
                    max(merits[query, place] * units[query], lowest), highest
                )
                found[query, place] = rows[query, place]
            else:
                scores[query, place], found[query, place] = np.inf if lowest == 0 else -np.inf, -1


@compiled
def mark(places: np.ndarray, first: int, rows: np.ndarray, masks: np.ndarray) -> None:
    """Sets the bits of those `rows` that a segment with these `places` and `first` row holds."""
    for row in rows:
        if 0 <= row - first < len(places):
            place = np.int64(places[uint64(row - first)])
            masks[uint64(place // WIDTH)] |= uint64(1) << uint64(place % WIDTH)
