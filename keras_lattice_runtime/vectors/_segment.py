"""Arranges version 2 codes for the scan.

The rows are sorted by cluster, and cut into *blocks* of `WIDTH`. Within a block, each byte of the
code becomes a *column* that holds that byte of every row, so that one shuffle looks up all of
them. The columns are scanned in a few *legs*, from the strongest axes down. What a score needs of a
row alone is worked out here, once.
"""

from typing import Any, NamedTuple

import numpy as np

from keras_lattice_runtime._compiling import compiled, inlined, uint64
from keras_lattice_runtime._lanes import (
    SHUFFLE_LANES,
    TABLE_SIZE,
    convert,
    greatest,
    largest,
    load,
    look_up,
    spread,
    store,
    view,
)
from keras_lattice_runtime.vectors import _blocks as blocks
from keras_lattice_runtime.vectors._additive_trellis import DEPTH, TABLE_UNIT, AdditiveTrellis
from keras_lattice_runtime.vectors._model import Model

WIDTH = max(SHUFFLE_LANES, 32)
_HALF = WIDTH // 2
_ROWS_PER_PIECE = 1 << 13
# A leg's sums must fit in 16 bits, and a short leg would not repay the test that follows it.
_LEGS, _MIN_PAIRS_PER_LEG, _MAX_PAIRS_PER_LEG = 3, 8, 256


class Layout(NamedTuple):
    """Where a model's half-bytes go in a block, and what they mean."""

    columns: np.ndarray  # The column of each byte of a code.
    column_ends: np.ndarray  # Where each leg ends. Any later columns hold only the header.
    axes: np.ndarray  # The coded axes, by the first leg that reads a half-byte of theirs.
    axis_ends: np.ndarray
    # For each axis and table, the half-byte that it reads: twice the column, plus 1 if it is low.
    sources: np.ndarray
    values: np.ndarray
    gains: np.ndarray

    @classmethod
    def of(cls, trellis: AdditiveTrellis, gains: np.ndarray) -> "Layout":
        pairs = (trellis.size - trellis.first // 2 + 1) // 2
        legs = max(min(_LEGS, pairs // _MIN_PAIRS_PER_LEG), -(-pairs // _MAX_PAIRS_PER_LEG))
        column_ends = 2 * (pairs * np.arange(1, legs + 1) // legs)
        *each_leg, header = np.split(np.arange(trellis.size)[::-1], column_ends)
        # The scan adds each two columns in 8 bits, so a strong one goes beside a weak one.
        paired = [np.stack([leg, leg[::-1]], axis=1).ravel()[: len(leg)] for leg in each_leg]
        columns = np.argsort(np.concatenate([*paired, header]))
        halves = trellis.sources + trellis.first
        sources = 2 * columns[halves // 2] + halves % 2
        first_legs = np.searchsorted(2 * column_ends, sources.min(axis=1), "right")
        axes = np.argsort(first_legs, kind="stable")
        axis_ends = np.bincount(first_legs, minlength=legs).cumsum()
        return cls(columns, column_ends, axes, axis_ends, sources, trellis.values, gains)


class Segment(NamedTuple):
    """Some consecutive rows. A row's *place* is its position once they are sorted."""

    first: int  # The number of its first row, from which `rows` and `places` count.
    blocks: np.ndarray
    # These have an entry for each place, to the end of the last block.
    clusters: np.ndarray
    shifts: np.ndarray  # A row's offset under L2, and otherwise its pull.
    slopes: np.ndarray
    rows: np.ndarray
    places: np.ndarray  # The place of each row.
    starts: np.ndarray  # The first place of each cluster, and then the number of rows.
    masks: np.ndarray  # For each block, a bit for each row that a search may return.
    # For each block and leg, the longest `gains * v` on the axes that only later legs read.
    reaches: np.ndarray


def arrange(model: Model, layout: Layout, codes: np.ndarray, count: int, first: int) -> Segment:
    """Turns `codes` into blocks where they lie. After `count` rows, zeros fill their last block."""
    clusters = np.zeros(len(codes), np.uint16)
    pieces = blocks.split(len(codes), _ROWS_PER_PIECE)
    for piece in pieces:
        clusters[piece] = model.header.read_clusters(codes[piece])
    rows, places = np.zeros(len(codes), np.uint32), np.empty(count, np.uint32)
    starts, stream = np.zeros(model.clusters + 1, np.int32), codes.reshape(-1)
    _sort(stream, model.size, clusters, rows, places, starts)
    shifts, slopes = np.empty((2, len(codes)), np.float32)
    # Each table's low bytes and then its high bytes, since a shuffle looks up bytes.
    planes = model.trellis.tables.astype("<i2")[..., None].view(np.uint8).swapaxes(2, 3).ravel()
    axes = layout, planes, model.centroid_coordinates
    reaches = np.empty((len(codes) // WIDTH, len(layout.axis_ends)), np.float32)

    def work(piece: slice) -> None:
        header, sums = model.header.read(codes[piece]), np.empty((2, len(codes[piece])), np.float32)
        _transpose(codes[piece].reshape(-1), layout.columns)
        own_reaches = reaches[piece.start // WIDTH : piece.stop // WIDTH]
        _measure(codes[piece].reshape(-1), clusters[piece], *axes, sums[0], sums[1], own_reaches)
        terms = model.terms(header, sums[0] * TABLE_UNIT**2, sums[1] * TABLE_UNIT)
        shifts[piece] = terms.offset if model.metric == "l2" else terms.pull
        slopes[piece] = terms.slope

    blocks.each(work, pieces)
    masks = np.full(len(codes) // WIDTH, 2**WIDTH - 1, np.uint64)
    masks[-1] >>= np.uint64(len(codes) - count)
    return Segment(first, stream, clusters, shifts, slopes, rows, places, starts, masks, reaches)


def read_codes(segment: Segment, layout: Layout, rows: np.ndarray) -> np.ndarray:
    """Returns the codes of some of a segment's rows, counted from its first."""
    block, lane = np.divmod(segment.places[rows], WIDTH)
    return segment.blocks.reshape(-1, len(layout.columns), WIDTH)[block, :, lane][:, layout.columns]


@compiled
def _sort(
    codes: np.ndarray,
    size: int,
    clusters: np.ndarray,
    rows: np.ndarray,
    places: np.ndarray,
    starts: np.ndarray,
) -> None:
    """Sorts the codes and `clusters` by cluster, with no second copy of either."""
    count = len(places)
    for row in range(count):
        starts[clusters[row] + 1] += 1
    ends = np.zeros(len(starts), np.int32)
    for cluster in range(1, len(starts)):
        starts[cluster] += starts[cluster - 1]
        ends[cluster] = starts[cluster]
    for row in range(count):
        places[row] = ends[clusters[row]]
        rows[places[row]] = row
        ends[clusters[row]] += 1
    for cluster in range(len(starts) - 1):
        for place in range(starts[cluster], starts[cluster + 1]):
            clusters[place] = cluster
    for place in range(count, len(clusters)):
        clusters[place] = clusters[count - 1]
    is_placed, spare = np.zeros(count, np.bool_), np.empty(size, np.uint8)
    for first in range(count):
        if not is_placed[first]:
            # Each code makes room for the one that belongs there, until the circle closes.
            _copy(codes, first * size, spare, 0, size)
            place = first
            while rows[place] != first:
                _copy(codes, rows[place] * size, codes, place * size, size)
                is_placed[place], place = True, rows[place]
            _copy(spare, 0, codes, place * size, size)
            is_placed[place] = True


@inlined
def _copy(source: np.ndarray, start: int, target: np.ndarray, place: int, size: int) -> None:
    """Copies 8 bytes at a time. The last 8 may overlap those before."""
    for done in range(0, size - 8, 8):
        store(target, place + done, load(source, start + done, 8))
    store(target, place + size - 8, load(source, start + size - 8, 8))


@compiled
def _transpose(codes: np.ndarray, columns: np.ndarray) -> None:
    size = len(columns)
    rows = np.empty(WIDTH * size, np.uint8)
    for start in range(0, len(codes), len(rows)):
        _copy(codes, start, rows, 0, len(rows))
        for byte in range(size):
            column = start + columns[byte] * WIDTH
            for lane in range(WIDTH):
                codes[uint64(column + lane)] = rows[uint64(lane * size + byte)]


@compiled
def _measure(
    codes: np.ndarray,
    clusters: np.ndarray,
    layout: Layout,
    planes: np.ndarray,
    centroids: np.ndarray,
    squares: np.ndarray,
    overlaps: np.ndarray,
    reaches: np.ndarray,
) -> None:
    """Finds what `Model.terms` takes, in the tables' units, in a pass per block and cluster."""
    size, sources, squared_gains = len(layout.columns), layout.sources, layout.gains * layout.gains
    halves, found = np.empty(2 * size * WIDTH, np.uint8), np.empty(2 * WIDTH, np.float32)
    for first in range(0, len(clusters), WIDTH):
        for column in range(size):
            both = load(codes, first * size + column * WIDTH, WIDTH)
            store(halves, 2 * column * WIDTH, both >> 4)
            store(halves, (2 * column + 1) * WIDTH, both & 15)
        lane = 0
        while lane < WIDTH:
            own = clusters[first + lane]
            even_squares = odd_squares = spread(np.float32(0), _HALF)
            even_overlaps = odd_overlaps = spread(np.float32(0), _HALF)
            for leg in range(len(layout.axis_ends) - 1, -1, -1):
                longest = np.sqrt(largest(greatest(even_squares, odd_squares)))
                reaches[first // WIDTH, leg] = longest * TABLE_UNIT
                for place in range(layout.axis_ends[leg - 1] if leg else 0, layout.axis_ends[leg]):
                    axis = uint64(layout.axes[uint64(place)])
                    even, odd = _values(halves, sources, planes, np.int64(axis))
                    even_squares = even_squares + even * even * squared_gains[axis]
                    odd_squares = odd_squares + odd * odd * squared_gains[axis]
                    even_overlaps = even_overlaps + even * centroids[own, axis]
                    odd_overlaps = odd_overlaps + odd * centroids[own, axis]
            store(found, 0, even_squares)
            store(found, _HALF, odd_squares)
            store(found, WIDTH, even_overlaps)
            store(found, WIDTH + _HALF, odd_overlaps)
            while lane < WIDTH and clusters[first + lane] == own:
                place = (lane & 1) * _HALF + (lane >> 1)
                squares[first + lane], overlaps[first + lane] = found[place], found[WIDTH + place]
                lane += 1


@inlined
def _values(halves: np.ndarray, sources: np.ndarray, planes: np.ndarray, axis: int) -> Any:
    """Returns an axis's values in a block's even rows, and in its odd rows."""
    even = odd = spread(np.uint16(0), _HALF)
    for depth in range(DEPTH):
        wanted = load(halves, sources[axis, depth] * WIDTH, WIDTH)
        table = 2 * (axis * DEPTH + depth)
        low = view(look_up(load(planes, table * TABLE_SIZE, TABLE_SIZE), wanted), np.uint16)
        high = view(look_up(load(planes, (table + 1) * TABLE_SIZE, TABLE_SIZE), wanted), np.uint16)
        even, odd = even + (low & 0xFF) + (high << 8), odd + (low >> 8) + (high & 0xFF00)
    return convert(view(even, np.int16), np.float32), convert(view(odd, np.int16), np.float32)
