"""The compiled search for the symbols with the least squared error plus λ times their nats.

Costs are integers, in squared `UNIT`s, so every machine picks the same symbols. So does the
layer's own search, which runs inside a traced graph.

A value's *coset* is twice the parity of the code's state, plus the parity of its symbol. The
search first finds the cheapest cosets that the code allows, and then the best symbol in each.
"""

import math
from typing import NamedTuple

import numpy as np

from keras_lattice_runtime._compiling import compiled, inlined, int32, int64, uint32, uint64
from keras_lattice_runtime.entropy._frequencies import GROUPS, GROUPS_PER_BIN
from keras_lattice_runtime.entropy._tables import (
    BINS,
    ENTRIES,
    ESCAPE,
    EVEN_STATE,
    KINDS,
    ODD_STATE,
    SCALAR,
    TOTAL,
    UNIT,
    Tables,
)

Array = np.ndarray

RATE_WEIGHT = 1 / 6
"""λ: the slope at which the best quantisers have rounding's error, 1/12."""
LARGEST_PENALTY = 6.0
"""In nats above the likeliest symbol's. No value is then moved by much over a step to save bits."""
PENALTY_BITS = 18
UNREACHED = 2**30 + 2**28
"""Above any real path's cost, and far enough below 2^31 for the few steps that it survives."""
LANES = 64
"""How many runs Viterbi's algorithm takes side by side, so that its inner loop is vectorised."""
# The costs of so many steps of all lanes fit the first-level cache.
_STEPS = 16
_KINDS = len(KINDS)
# Nearly all residuals are within 16 steps, and looking their costs up is three times as fast.
_COMMON_SIZES = 16 * UNIT


class Candidates(NamedTuple):
    """Flat tables for the search. A residual's *size* is its absolute value in `UNIT`s.

    Attributes:
        half_steps: As stored. After the last bin come copies for the scales with raw bits.
        entries: Each offset, above the bits of λ times the nats. The copies have neither.
        costs: `(bins, common sizes, 4)`, the cost of the best symbol in each coset.
        magnitudes: `(bins, groups, common sizes)`, the best symbol of the scalar quantiser, and
            then that in each coset.
    """

    half_steps: Array
    entries: Array
    costs: Array
    magnitudes: Array

    @classmethod
    def of(cls, tables: Tables) -> "Candidates":
        """Derives them from the stored tables."""
        logs = np.log(tables.frequencies.astype(np.float64))
        logs = np.maximum(logs, logs.max(-1, keepdims=True) - LARGEST_PENALTY)
        penalties = np.rint(penalty_weights() * (math.log(TOTAL) - logs)).astype(np.int32)
        entries = (tables.offsets * 2**PENALTY_BITS + penalties).ravel()
        candidates = cls(
            np.tile(tables.half_steps.ravel(), 2),
            np.concatenate([entries, np.zeros_like(entries)]),
            np.empty(BINS * _COMMON_SIZES * 4, np.int32),
            np.empty(GROUPS * _COMMON_SIZES, np.uint16),
        )
        _tabulate(*candidates)
        return candidates


def penalty_weights() -> Array:
    """Returns what a nat costs in each bin, `(bins, 1, 1)`."""
    # The first bin takes a scale of 0, which says nothing about where a value may be.
    return np.asarray(RATE_WEIGHT * UNIT**2 * np.sign(np.arange(BINS))[:, None, None])


@inlined
def _size(residual: float) -> int:
    return int64(np.rint(abs(residual) * np.float32(UNIT)))


@inlined
def _cost(entries: Array, row: int, magnitude: int, error: int) -> int:
    packed = int64(entries[uint64(ENTRIES * row + min(magnitude, ESCAPE + (magnitude & 1)))])
    error -= packed >> PENALTY_BITS
    return error * error + (packed & (2**PENALTY_BITS - 1))


@inlined
def _cheapest(
    half_steps: Array, entries: Array, row: int, size: int
) -> tuple[tuple[int, int], tuple[int, int]]:
    """Returns the costs of the best even and odd symbol of a bin and kind, and their magnitudes."""
    half_step = int64(half_steps[uint64(row)])
    step, shifted = 2 * half_step, size + half_step * (row % _KINDS == ODD_STATE)
    below = int64(uint32(shifted) // uint32(step))
    # The nearest on either side. No penalty is large enough to favour one that lies further off.
    even, odd = below & ~1, (below - 1) | 1
    # The magnitude 0 stands for 0 in either state.
    inner_even = _cost(entries, row, even, min(shifted - step * even, size))
    inner_odd = _cost(entries, row, abs(odd), shifted - step * abs(odd))
    outer_even = _cost(entries, row, even + 2, shifted - step * (even + 2))
    outer_odd = _cost(entries, row, odd + 2, shifted - step * (odd + 2))
    costs = min(inner_even, outer_even), min(inner_odd, outer_odd)
    return costs, (even + 2 * (outer_even < inner_even), abs(odd + 2 * (outer_odd < inner_odd)))


@inlined
def _first_row(bin_: int, shift: int) -> int:
    return _KINDS * (int64(bin_) + BINS * (shift > 0))


@compiled
def _tabulate(half_steps: Array, entries: Array, costs: Array, magnitudes: Array) -> None:
    for row in range(BINS * _KINDS):
        bin_, kind = row // _KINDS, row % _KINDS
        for size in range(_COMMON_SIZES):
            (if_even, if_odd), (even, odd) = _cheapest(half_steps, entries, row, size)
            at = (GROUPS_PER_BIN * bin_ + 2 * kind) * _COMMON_SIZES + size
            if kind == SCALAR:
                magnitudes[uint64(at)] = odd if if_odd < if_even else even
            else:
                magnitudes[uint64(at - _COMMON_SIZES)], magnitudes[uint64(at)] = even, odd
                at = 4 * (_COMMON_SIZES * bin_ + size) + 2 * (kind - EVEN_STATE)
                costs[uint64(at)], costs[uint64(at + 1)] = if_even, if_odd


@compiled
def choose_symbols(
    half_steps: Array,
    entries: Array,
    magnitudes: Array,
    residuals: Array,
    bins: Array,
    shifts: Array,
    active: Array,
    coded: Array,
    cosets: Array,
    symbols: Array,
) -> None:
    """Fills `symbols` with the cheapest one in each coded value's coset, or else of all."""
    for i in range(len(residuals)):
        size, group = _size(residuals[i]), int64(coded[i]) + int64(cosets[i])
        if size < _COMMON_SIZES and not shifts[i]:
            at = (GROUPS_PER_BIN * int64(bins[i]) + group) * _COMMON_SIZES + size
            symbols[i] = magnitudes[uint64(at)]
        else:
            row = _first_row(bins[i], shifts[i]) + ((group + 1) >> 1)
            (if_even, if_odd), (even, odd) = _cheapest(half_steps, entries, row, size)
            is_odd = cosets[i] & 1 == 1 if group else if_odd < if_even
            symbols[i] = odd if is_odd else even
    for i in range(len(residuals)):
        symbols[i] *= int32(active[i]) * (1 - 2 * (residuals[i] < 0))


@compiled
def choose_words(
    half_steps: Array,
    entries: Array,
    common_costs: Array,
    residuals: Array,
    bins: Array,
    shifts: Array,
    places: Array,
    words: Array,
    cosets: Array,
) -> None:
    """Sets the `cosets` of each row of `places` to the cheapest of the `words` of a block code."""
    surcharges = np.empty(words.shape[1], np.int64)
    for run in range(len(places)):
        for k in range(words.shape[1]):
            i = uint64(places[run, k])
            size = _size(residuals[i])
            if size < _COMMON_SIZES and not shifts[i]:
                at = 4 * (_COMMON_SIZES * int64(bins[i]) + size)
                surcharges[k] = common_costs[uint64(at + 1)] - common_costs[uint64(at)]
            else:
                row = _first_row(bins[i], shifts[i]) + EVEN_STATE
                if_even, if_odd = _cheapest(half_steps, entries, row, size)[0]
                surcharges[k] = if_odd - if_even
        # The word's number rides in the low bits, so that ties go to the first.
        best = 0
        for number in range(len(words)):
            total = 0
            for k in range(words.shape[1]):
                total += surcharges[k] * words[number, k]
            best = min(best, len(words) * total + number)
        for k in range(words.shape[1]):
            cosets[uint64(places[run, k])] = words[best % len(words), k]


@compiled
def choose_paths(
    half_steps: Array,
    entries: Array,
    common_costs: Array,
    residuals: Array,
    bins: Array,
    shifts: Array,
    places: Array,
    starts: Array,
    lengths: Array,
    butterflies: Array,
    totals: Array,
    choices: Array,
) -> None:
    """The forward half of Viterbi's algorithm, on at most `LANES` runs, the longest first.

    A *butterfly* is two states that both lead to the same two targets. The targets of butterfly
    `k` have the *slots* `2k` and `2k + 1`. An even symbol takes its first state to the first slot,
    and its second state to the second.

    Args:
        half_steps: Of the `Candidates`.
        entries: Likewise.
        common_costs: Their `costs`.
        residuals: Of all values.
        bins: Likewise.
        shifts: Likewise.
        places: The index of each coded value.
        starts: Where in `places` each run starts.
        lengths: Of each run.
        butterflies: `(states / 2, 3)`: the two states' rows in `totals`, and the parity of both.
        totals: Flat, from `(2, states, LANES)`: the cost of the best path to each state, after an
            even and after an odd number of steps. The rows of all even slots come first. In any
            other order the compiler cannot tell that writes never overlap, and uses no vectors.
        choices: Flat, from `(steps, words, LANES)`. Each slot shifts in a bit, which is 1 if the
            path came from the butterfly's second state.
    """
    costs = np.empty(_STEPS * 4 * LANES, np.int32)
    width, slots = len(starts), 2 * len(butterflies)
    words = (slots + 31) // 32
    # Reading each run from end to end, before they go side by side, misses the cache far less.
    lookups = np.empty((width, lengths[0] + _STEPS), np.int32)
    for lane in range(width):
        start = starts[lane]
        for t in range(lengths[lane]):
            i = uint64(places[uint64(start + t)])
            size = _size(residuals[i])
            is_common = (size < _COMMON_SIZES) & (shifts[i] == 0)
            lookups[lane, t] = 4 * (_COMMON_SIZES * int64(bins[i]) + size) if is_common else -1

    for first_step in range(0, lengths[0], _STEPS):
        for lane in range(width):
            for t in range(min(_STEPS, lengths[lane] - first_step)):
                lookup, at = int64(lookups[lane, uint64(first_step + t)]), 4 * LANES * t + lane
                if lookup >= 0:
                    for coset in range(4):
                        costs[uint64(at + LANES * coset)] = common_costs[uint64(lookup + coset)]
                    continue
                i = uint64(places[uint64(starts[lane] + first_step + t)])
                for kind in range(EVEN_STATE, ODD_STATE + 1):
                    row = _first_row(bins[i], shifts[i]) + kind
                    pair = _cheapest(half_steps, entries, row, _size(residuals[i]))[0]
                    costs[uint64(at)], costs[uint64(at + LANES)] = pair
                    at += 2 * LANES

        for t in range(min(_STEPS, lengths[0] - first_step)):
            while lengths[width - 1] <= first_step + t:
                width -= 1
            now, then = slots * (t & 1), slots * (1 - (t & 1))
            for k in range(slots // 2):
                upper, lower = LANES * (now + butterflies[k, 0]), LANES * (now + butterflies[k, 1])
                straight, crossed = LANES * (then + k), LANES * (then + slots // 2 + k)
                even = LANES * (4 * t + 2 * butterflies[k, 2])
                word = LANES * ((first_step + t) * words + (k >> 4))
                for lane in range(min(width, LANES)):
                    first, second = totals[uint64(upper + lane)], totals[uint64(lower + lane)]
                    if_even, if_odd = costs[uint64(even + lane)], costs[uint64(even + LANES + lane)]
                    first_even, second_odd = int32(first + if_even), int32(second + if_odd)
                    first_odd, second_even = int32(first + if_odd), int32(second + if_even)
                    bits = 2 * choices[uint64(word + lane)] + (second_odd < first_even)
                    choices[uint64(word + lane)] = 2 * bits + (second_even < first_odd)
                    totals[uint64(straight + lane)] = min(first_even, second_odd)
                    totals[uint64(crossed + lane)] = min(first_odd, second_even)


@compiled
def trace_paths(
    places: Array,
    starts: Array,
    lengths: Array,
    retreats: Array,
    ends: Array,
    choices: Array,
    cosets: Array,
) -> None:
    """The backward half of Viterbi's algorithm. It sets the `cosets` of the runs' values.

    Args:
        places: As for `choose_paths`.
        starts: Likewise.
        lengths: Likewise.
        retreats: Flat, from `(slots, 2)`: the two ways into each slot, as `4 * slot + coset`.
        ends: The slot that each run ends in. They are overwritten.
        choices: As `choose_paths` left them.
        cosets: Of all values.
    """
    slots, width, stride = len(retreats) // 2, 0, lengths[0] + LANES
    words, last_bit = (slots + 31) // 32, min(slots, 32) - 1
    paths = np.empty(len(starts) * stride, np.uint8)
    for t in range(lengths[0] - 1, -1, -1):
        while width < len(starts) and lengths[width] > t:
            width += 1
        for lane in range(width):
            slot = ends[lane]
            word = int64(choices[uint64(LANES * (t * words + (slot >> 5)) + lane)])
            retreat = retreats[uint64(2 * slot + (word >> (~slot & last_bit) & 1))]
            ends[lane], paths[uint64(lane * stride + t)] = retreat >> 2, retreat & 3
    for lane in range(len(starts)):
        start = starts[lane]
        for t in range(lengths[lane]):
            cosets[uint64(places[uint64(start + t)])] = paths[uint64(lane * stride + t)]
