"""The compiled loops of a search. They deal in *merits*: scores for which higher is better.

Both loops take one shortcut. The strongest axes come first in a code, so a *prefix* of them gives
an estimate of a row's merit, and the remaining axes give the estimate's margin of error. A row is
dropped when the most that it can hope for is under the *bar*, which the `k`-th best estimate sets.
"""

from typing import NamedTuple

import numpy as np

from keras_lattice_runtime._compiling import compiled, inlined
from keras_lattice_runtime.vectors._lanes import LANES, load, lowest_bit, reaching, spread, word

# One query's bar is set by estimates less this share of their margins. Otherwise a few rough
# estimates that came out too high would shut out the rows whose merits are well known.
_CAUTION = np.float32(0.4)


class Heaps(NamedTuple):
    """The best rows so far of each query, as binary heaps with the worst of them first."""

    merits: np.ndarray
    rows: np.ndarray

    @classmethod
    def empty(cls, queries: int, k: int) -> "Heaps":
        return cls(np.full((queries, k), -np.inf, np.float32), np.full((queries, k), -1, np.int64))


class Terms(NamedTuple):
    """A row's merit is `factor * base + slope * (query @ values) + offset`.

    `base` is the query's merit for the row's centroid.
    """

    factor: np.ndarray
    slope: np.ndarray
    offset: np.ndarray
    # What the axes after the prefix would add for a query at the centroid.
    expected: np.ndarray


class Contest(NamedTuple):
    """A group of queries, padded to whole lanes, and how they stand."""

    coordinates: np.ndarray
    bases: np.ndarray  # For each centroid in turn, a value for each query.
    margins: np.ndarray  # Likewise, for a slope of 1.
    bars: np.ndarray  # NaN in the padding, since nothing reaches that.
    estimates: Heaps
    best: Heaps


@inlined
def _offer(merits: np.ndarray, rows: np.ndarray, query: int, merit: np.float32, row: int) -> None:
    """Replaces the worst entry of a heap. Among equal merits, the later row is the worse."""
    k, place = merits.shape[1], 0
    while 2 * place + 1 < k:
        child = 2 * place + 1
        if child + 1 < k:
            left, right = merits[query, child], merits[query, child + 1]
            if right < left or (right == left and rows[query, child + 1] > rows[query, child]):
                child += 1
        if merits[query, child] >= merit:
            break
        merits[query, place], rows[query, place] = merits[query, child], rows[query, child]
        place = child
    merits[query, place], rows[query, place] = merit, row


@compiled(fastmath={"reassoc", "contract"})
def select(
    contest: Contest,
    products: np.ndarray,
    terms: Terms,
    centroid: np.ndarray,
    values: np.ndarray,
    prefix: int,
    first_row: int,
) -> None:
    """Offers a block of rows to many queries, given their dot products on the prefix."""
    coordinates, bases, margins, bars, estimates, best = contest
    width, late_axes = len(bars), values.shape[1] - prefix
    for row in range(len(values)):
        factor, slope, expected = terms.factor[row], terms.slope[row], terms.expected[row]
        offset, own = terms.offset[row] + expected, centroid[row] * width
        for first in range(0, width, LANES):
            hopes = load(products, row * width + first) + load(margins, own + first)
            hopes = hopes * spread(slope) + load(bases, own + first) * spread(factor)
            hopeful = reaching(hopes + spread(offset), load(bars, first))
            while hopeful:
                query = first + lowest_bit(hopeful)
                hopeful &= hopeful - 1
                estimate = slope * products[row * width + query] + factor * bases[own + query]
                estimate += offset
                if estimate > bars[query]:
                    _offer(estimates.merits, estimates.rows, query, estimate, first_row + row)
                    bars[query] = estimates.merits[query, 0]
                late = np.float32(0)
                for after in range(late_axes):
                    axis = np.uint64(prefix + after)
                    late += coordinates[query, axis] * values[row, axis]
                merit = estimate - expected + slope * late
                if merit > best.merits[query, 0]:
                    _offer(best.merits, best.rows, query, merit, first_row + row)


@compiled(fastmath={"contract"})
def add_axes(
    codes: np.ndarray,
    size: int,
    rows: np.ndarray,
    windows: np.ndarray,
    values: np.ndarray,
    weights: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Adds to each row's sum its values on some axes, times the weights of its centroid.

    `windows` holds the trellis's `byte`, `shift`, `mask` and `entry` for each axis in turn.
    """
    axes, end = len(windows) // 4, len(rows) - 1
    # Four rows at a time share the work of looking up where an axis lies.
    for index in range(0, len(rows), 4):
        a, b = rows[index] * size, rows[min(index + 1, end)] * size
        c, d = rows[min(index + 2, end)] * size, rows[min(index + 3, end)] * size
        own_a, own_b = np.uint64(codes[a] * axes), np.uint64(codes[b] * axes)
        own_c, own_d = np.uint64(codes[c] * axes), np.uint64(codes[d] * axes)
        sum_a = sum_b = sum_c = sum_d = np.float32(0)
        for axis in range(np.uint64(axes)):
            place = np.int64(axis) * 4
            byte, shift = np.int64(windows[place]), windows[place + 1]
            mask, entry = windows[place + 2], windows[place + 3]
            sum_a += weights[own_a + axis] * values[entry + (word(codes, a + byte) >> shift & mask)]
            sum_b += weights[own_b + axis] * values[entry + (word(codes, b + byte) >> shift & mask)]
            sum_c += weights[own_c + axis] * values[entry + (word(codes, c + byte) >> shift & mask)]
            sum_d += weights[own_d + axis] * values[entry + (word(codes, d + byte) >> shift & mask)]
        sums[index] += sum_a
        sums[index + 1] += sum_b
        sums[index + 2] += sum_c
        sums[index + 3] += sum_d


@compiled
def shortlist(
    rows: np.ndarray,
    sums: np.ndarray,
    centroid: np.ndarray,
    scale: np.ndarray,
    length: np.ndarray,
    bases: np.ndarray,
    squared_margins: np.ndarray,
    wobble: np.float32,
    growths: np.ndarray,
    estimates: Heaps,
) -> int:
    """Moves the rows that one query may still want to the front, and returns their number.

    A residual is taken to be its scale times its values, which `wobble` allows for. A row that
    agrees with the query so far may go on doing so. Its sum would then grow by the part that
    `growths` gives for its centroid: the query's energy on the unread axes, over that on the rest.
    """
    hopes = np.empty(len(rows), np.float32)
    bar = estimates.merits[0, 0]
    for index in range(len(rows)):
        row = np.uint64(rows[index])
        own, total, reach = centroid[row], sums[index], scale[row]
        estimate = length[row] * (bases[own] + reach * (total - np.float32(0.5) * reach))
        doubt = wobble * total
        margin = length[row] * reach * np.sqrt(squared_margins[own] + doubt * doubt)
        trend = length[row] * reach * max(total, np.float32(0)) * growths[own]
        hopes[index] = estimate + margin + trend
        likely = estimate - _CAUTION * margin
        if likely > bar:
            _offer(estimates.merits, estimates.rows, np.int64(0), likely, np.int64(row))
            bar = estimates.merits[0, 0]
    kept = 0
    for index in range(len(rows)):
        rows[np.uint64(kept)], sums[np.uint64(kept)] = rows[index], sums[index]
        kept += hopes[index] >= bar
    return kept
