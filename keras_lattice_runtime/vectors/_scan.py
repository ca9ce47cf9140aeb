"""The compiled loops of a search.

A query has a table of 16 floats for each half-byte of a code, and a row's dot product is the sum
of its entries. The scan adds the same tables rounded to bytes, a block of rows at a time. That sum
plus the most that the rounding can have lost is a bound on the true one. Only a row whose bound
reaches the best `k` so far is then scored with the floats.

After each leg, the axes still unread can add at most the query's length on them times the row's
(the Cauchy-Schwarz inequality). If that lifts none of a block's rows far enough, the scan moves on.

Both bounds are strict. So no row is ever wrongly dropped, and the result depends neither on the
order of the scan nor on the processor.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from keras_lattice_runtime._compiling import compiled, inlined, uint64
from keras_lattice_runtime._lanes import (
    CACHE_LINE,
    TABLE_SIZE,
    convert,
    interleave,
    largest,
    load,
    look_up,
    lowest_bit,
    prefetch,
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
_ENTRIES_PER_COLUMN = 2 * TABLE_SIZE
_STEP, _FLOOR, _LENGTH = range(3)
# This covers the rounding of the two lengths in that inequality.
_LENGTH_MARGIN = 1.001
# The scan takes so many blocks at a time, which then stay in the cache for a group's next query.
_BLOCKS_PER_TILE = 2048 // WIDTH
_TILE = _BLOCKS_PER_TILE * WIDTH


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
    """Each query's tables.

    After a leg, a row's sum of `floats` is at most its sum of `rounded` so far, with each leg's in
    its own step, plus that leg's floor, plus its length times the block's reach.
    """

    floats: np.ndarray
    rounded: np.ndarray
    legs: np.ndarray  # For each query and leg: a step, a floor and a length.
    ends: np.ndarray  # The column where each leg ends. All the queries share this row.

    @classmethod
    def of(cls, layout: Layout, coordinates: np.ndarray) -> "Tables":
        count, ends = len(coordinates), layout.column_ends
        shape = count, int(ends[-1]) * _ENTRIES_PER_COLUMN
        floats, rounded = np.zeros(shape, np.float32), np.empty(shape, np.uint8)
        legs = np.zeros((count, len(ends), 3), np.float32)
        _make_tables(coordinates, *layout[1:], floats, rounded, legs)
        return cls(floats, rounded, legs, ends)

    def of_one(self, query: int) -> "Tables":
        one = slice(query, query + 1)
        return Tables(self.floats[one], self.rounded[one], self.legs[one], self.ends)


@compiled
def _make_tables(
    coordinates: np.ndarray,
    column_ends: np.ndarray,
    axes: np.ndarray,
    axis_ends: np.ndarray,
    sources: np.ndarray,
    values: np.ndarray,
    gains: np.ndarray,
    floats: np.ndarray,
    rounded: np.ndarray,
    legs: np.ndarray,
) -> None:
    size, ends = floats.shape[1], column_ends * _ENTRIES_PER_COLUMN
    for query in range(len(coordinates)):
        own = query * size
        for leg in range(len(ends)):
            squares = 0.0
            for index in range(axis_ends[leg - 1] if leg else 0, axis_ends[leg]):
                axis = axes[uint64(index)]
                coordinate = coordinates[query, uint64(axis)]
                squares += np.float64(coordinate / gains[uint64(axis)]) ** 2
                for depth in range(DEPTH):
                    entries = load(values, (axis * DEPTH + depth) * TABLE_SIZE, TABLE_SIZE)
                    place = own + sources[uint64(axis), depth] * TABLE_SIZE
                    store(floats, place, load(floats, place, TABLE_SIZE) + entries * coordinate)
            for earlier in range(leg):
                legs[query, earlier, _LENGTH] = math.hypot(
                    legs[query, earlier, _LENGTH], _LENGTH_MARGIN * np.sqrt(squares)
                )
            # A few of the axes so far also read half-bytes of later legs.
            for place in range(own + ends[leg], own + size, TABLE_SIZE):
                legs[query, leg, _FLOOR] += largest(load(floats, place, TABLE_SIZE))
        floor = 0.0
        for leg in range(len(ends)):
            start, stop = own + (ends[leg - 1] if leg else 0), own + ends[leg]
            step = _widest_span(floats, start, stop) / np.float32(_STEPS_PER_BYTE)
            legs[query, leg, _STEP] = step
            floor += step  # One step more covers the rounding of the floats' own sum.
            for place in range(start, stop, TABLE_SIZE):
                table = load(floats, place, TABLE_SIZE)
                whole = convert((table - smallest(table)) * (np.float32(1) / step) + 0.5, np.uint8)
                store(rounded, place, whole)
                floor += largest(table - convert(whole, np.float32) * step)
            legs[query, leg, _FLOOR] += floor


@inlined
def _widest_span(floats: np.ndarray, start: int, stop: int) -> np.float32:
    """Returns the widest range of a sum of those tables that share a byte. It is never zero."""
    widest = np.float32(1e-30)
    for first in range(start, stop, _TABLES_PER_BYTE * TABLE_SIZE):
        span = np.float32(0)
        for place in range(first, first + _TABLES_PER_BYTE * TABLE_SIZE, TABLE_SIZE):
            table = load(floats, place, TABLE_SIZE)
            span += largest(table) - smallest(table)
        widest = max(widest, span)
    return widest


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
    queries, is_sweep = len(bases), start < stop
    for query in range(queries if is_sweep else 0):
        for probe in range(probed.shape[1]):
            bases[query, probed[query, probe]] = np.nan  # No merit reaches a bar from here.
    floats = np.empty((3, _TILE + WIDTH), np.float32)
    live = np.empty(_BLOCKS_PER_TILE + 2, np.int64), np.empty(_BLOCKS_PER_TILE, np.uint64)
    tile = _Tile(floats[0], floats[1], floats[2], *live)
    for turn in range((stop - 1) // _TILE + 1 - start // _TILE if is_sweep else probed.shape[1]):
        for query in range(queries):
            if is_sweep:
                low = max(start, (start // _TILE + turn) * _TILE)
                end = min(stop, (start // _TILE + turn + 1) * _TILE)
            else:
                cluster = probed[query, turn]
                low, end = segment.starts[cluster], segment.starts[cluster + 1]
            while low < end:
                first = low - low % WIDTH
                high = min(first + _TILE, end)
                count = _open(segment, is_l2, bases, query, low, high, tile)
                for leg in range(len(tables.ends)):
                    bar = best.merits[query, 0]
                    count = _run_leg(segment, tables, query, leg, first, bar, tile, count)
                _offer_survivors(segment, allowed, tables.floats, query, first, tile, count, best)
                low = high


class _Tile(NamedTuple):
    """Room for the scan of one tile. Its places count from that of its first block."""

    starts: np.ndarray  # Each row's merit apart from its dot product.
    sums: np.ndarray  # Its rounded dot product so far.
    bounds: np.ndarray  # The most that its merit can be.
    blocks: np.ndarray  # The first place of each block that is still in the running.
    masks: np.ndarray  # Which of that block's rows are.


@inlined
def _open(
    segment: Segment, is_l2: bool, bases: np.ndarray, query: int, low: int, high: int, tile: _Tile
) -> int:
    """Starts a tile on the places from `low` to `high`. Returns how many blocks to scan."""
    first, place, count = low - low % WIDTH, low, 0
    while place < high:
        cluster = segment.clusters[uint64(place)]
        end = min(segment.starts[cluster + 1], high)
        # What this writes past the cluster's end, the next cluster writes again.
        for some in range(place, end, WIDTH):
            store(tile.starts, some - first, spread(bases[query, cluster], WIDTH))
        place = end
    for place in range(0, high - first, WIDTH):
        mask = segment.masks[uint64(first + place) // uint64(WIDTH)]
        mask &= _ALL_LANES << uint64(max(low - first - place, 0))
        mask &= _ALL_LANES >> uint64(max(first + place + WIDTH - high, 0))
        tile.blocks[uint64(count)], tile.masks[uint64(count)] = place, mask
        count += mask != 0
    for index in range(count):
        place = tile.blocks[index]
        shifts = load(segment.shifts, first + place, WIDTH)
        store(tile.starts, place, _start(is_l2, load(tile.starts, place, WIDTH), shifts))
        store(tile.sums, place, spread(np.float32(0), WIDTH))
    return count


@inlined
def _run_leg(
    segment: Segment,
    tables: Tables,
    query: int,
    leg: int,
    first: int,
    bar: float,
    tile: _Tile,
    count: int,
) -> int:
    """Adds one leg to `count` blocks, and keeps those that may still reach the bar.

    Nothing here branches on a block's fate, so the processor can work on several at once.
    """
    size, own = len(segment.blocks) // len(segment.rows), query * tables.rounded.shape[1]
    done = tables.ends[leg - 1] if leg else 0
    table, end = done * _ENTRIES_PER_COLUMN, tables.ends[leg] * _ENTRIES_PER_COLUMN
    column, kept = first * size + done * WIDTH, 0
    step, floor = tables.legs[query, leg, _STEP], tables.legs[query, leg, _FLOOR]
    length = tables.legs[query, leg, _LENGTH]
    for index in range(count):
        place, later = tile.blocks[index], tile.blocks[uint64(min(index + 2, count - 1))]
        start, ahead = column + place * size, (later - place) * size
        added = _add_rounded(segment.blocks, start, ahead, tables.rounded, own + table, own + end)
        sums = load(tile.sums, place, WIDTH) + added * step
        unread = length * segment.reaches[uint64(first + place) // uint64(WIDTH), leg]
        products = load(segment.slopes, first + place, WIDTH) * (sums + (floor + unread))
        # `_offer_survivors` rounds in the same steps, and no slope is negative.
        bounds = load(tile.starts, place, WIDTH) + products
        store(tile.sums, place, sums)
        store(tile.bounds, place, bounds)
        tile.masks[index] &= reaching(bounds, spread(bar, WIDTH))
    for index in range(count):
        place, mask = tile.blocks[index], tile.masks[index]
        tile.blocks[uint64(kept)], tile.masks[uint64(kept)] = place, mask
        kept += mask != 0
    return kept


@inlined
def _offer_survivors(
    segment: Segment,
    allowed: np.ndarray,
    floats: np.ndarray,
    query: int,
    first: int,
    tile: _Tile,
    count: int,
    best: Best,
) -> None:
    size = len(segment.blocks) // len(segment.rows)
    for index in range(count):
        block, mask = tile.blocks[index], tile.masks[index]
        while mask:
            lane, mask = lowest_bit(mask), mask & (mask - uint64(1))
            place = uint64(block + lane)
            if tile.bounds[place] >= best.merits[query, 0]:
                row = segment.first + segment.rows[uint64(first) + place]
                if len(allowed) == 0 or allowed[uint64(row)]:
                    product = _add_floats(
                        segment.blocks, (first + block) * size + lane, floats, query
                    )
                    merit = tile.starts[place] + segment.slopes[uint64(first) + place] * product
                    _offer(best.merits, best.rows, query, merit, row)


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
        merits[pair] = _start(is_l2, base, segment.shifts[place]) + segment.slopes[place] * product


@inlined
def _start(is_l2: bool, base: Any, shift: Any) -> Any:
    """Returns a merit apart from its dot product, for numbers or for lanes."""
    return base + shift if is_l2 else base * shift


@inlined
def _add_rounded(
    blocks: np.ndarray, start: int, ahead: int, rounded: np.ndarray, table: int, end: int
) -> Any:
    """Returns each row's sum of rounded entries, from the column at `start` on.

    The columns that lie `ahead` bytes further on will be wanted soon.
    """
    # A 16-bit lane holds an even row's byte below an odd row's. They are told apart at the end.
    mixed = odd = spread(np.uint16(0), _HALF)
    while table != end:
        for line in range(0, 2 * WIDTH, CACHE_LINE):
            prefetch(blocks, start + ahead + line)
        four = _look_up_column(blocks, start, rounded, table)
        four = four + _look_up_column(blocks, start + WIDTH, rounded, table + 2 * TABLE_SIZE)
        mixed, odd = mixed + view(four, np.uint16), odd + (view(four, np.uint16) >> 8)
        start, table = start + 2 * WIDTH, table + _TABLES_PER_BYTE * TABLE_SIZE
    return convert(interleave(mixed - (odd << 8), odd), np.float32)


@inlined
def _look_up_column(blocks: np.ndarray, start: int, rounded: np.ndarray, table: int) -> Any:
    both = load(blocks, start, WIDTH)
    high = look_up(load(rounded, table, TABLE_SIZE), both >> 4)
    return high + look_up(load(rounded, table + TABLE_SIZE, TABLE_SIZE), both & 15)


@inlined
def _add_floats(blocks: np.ndarray, start: int, floats: np.ndarray, query: int) -> np.float32:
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
