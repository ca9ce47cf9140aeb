"""The compiled search for the symbols with the least squared error plus λ times their nats.

Costs are integers, in squared `UNIT`s, so every machine picks the same symbols. So does the
layer's own search, which runs inside a traced graph.

A value's *coset* is twice the parity of the code's state, plus the parity of its symbol. The
search first finds the cheapest cosets that the code allows, and then the best symbol in each.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy import int32, int64, uint32, uint64

from keras_lattice_runtime._compiling import compiled, inlined
from keras_lattice_runtime.entropy._tables import (
    BINS,
    ENTRIES,
    ESCAPE,
    EVEN_STATE,
    KINDS,
    ODD_STATE,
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


class Candidates(NamedTuple):
    """Flat int32 tables for the search. After the last bin come copies for scales with raw bits.

    Attributes:
        half_steps: As stored.
        entries: Each offset, above the bits of λ times the nats, so that one look-up gives both.
    """

    half_steps: Any
    entries: Any

    @classmethod
    def of(cls, tables: Tables) -> "Candidates":
        """Derives them from the stored tables."""
        logs = np.log(tables.frequencies.astype(np.float64))
        logs = np.maximum(logs, logs.max(-1, keepdims=True) - LARGEST_PENALTY)
        penalties = np.rint(penalty_weights() * (math.log(TOTAL) - logs)).astype(np.int32)
        entries = (tables.offsets * 2**PENALTY_BITS + penalties).ravel()
        return cls(np.tile(tables.half_steps.ravel(), 2), np.concatenate([entries, 0 * entries]))


def penalty_weights() -> Array:
    """Returns what a nat costs in each bin, `(bins, 1, 1)`."""
    # The first bin takes a scale of 0, which says nothing about where a value may be.
    return np.asarray(RATE_WEIGHT * UNIT**2 * np.sign(np.arange(BINS))[:, None, None])


@inlined
def _size(residual: float) -> int:
    return int64(np.rint(abs(residual) * np.float32(UNIT)))


@inlined
def _first_row(bin_: int, shift: int) -> int:
    return _KINDS * (int64(bin_) + BINS * (shift > 0))


@inlined
def _cost(entries: Array, row: int, magnitude: int, error: int) -> int:
    packed = int64(entries[uint64(ENTRIES * row + min(magnitude, ESCAPE + (magnitude & 1)))])
    error -= packed >> PENALTY_BITS
    return error * error + (packed & (2**PENALTY_BITS - 1))


@inlined
def _nearby(
    half_steps: Array, entries: Array, row: int, in_odd_state: int, size: int
) -> tuple[int, int, int, int, int]:
    """Returns the magnitude just below `size`, and the costs of four from one before it on.

    No penalty is large enough to favour a magnitude that lies further off.
    """
    half_step = int64(half_steps[uint64(row)])
    step, shifted = 2 * half_step, size + in_odd_state * half_step
    below = int64(uint32(shifted) // uint32(step))
    before = abs(below - 1)
    # The magnitude 0 stands for 0 in either state.
    return (
        below,
        _cost(entries, row, before, min(shifted - step * before, size)),
        _cost(entries, row, below, min(shifted - step * below, size)),
        _cost(entries, row, below + 1, shifted - step * (below + 1)),
        _cost(entries, row, below + 2, shifted - step * (below + 2)),
    )


@compiled
def choose_symbols(
    half_steps: Array,
    entries: Array,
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
        is_coded, in_odd_state = int64(coded[i]), int64(cosets[i]) >> 1
        row = _first_row(bins[i], shifts[i]) + is_coded + in_odd_state
        below, first, second, third, fourth = _nearby(
            half_steps, entries, row, in_odd_state, _size(residuals[i])
        )
        same, other = min(second, fourth), min(first, third)
        # Ties go to the even symbol, and then to the smaller one.
        is_cheaper = int64(other < same + (below & 1))
        is_other = is_coded & (int64(cosets[i]) ^ below) | (1 - is_coded) & is_cheaper
        of_other = below + 1 - 2 * ((first <= third) & (below > 0))
        of_same = below + 2 * (fourth < second)
        magnitude = (of_same + is_other * (of_other - of_same)) * int64(active[i])
        symbols[i] = magnitude * (1 - 2 * (residuals[i] < 0))


@compiled
def choose_words(
    half_steps: Array,
    entries: Array,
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
            row = _first_row(bins[i], shifts[i]) + EVEN_STATE
            below, first, second, third, fourth = _nearby(
                half_steps, entries, row, int64(0), _size(residuals[i])
            )
            surcharges[k] = (min(first, third) - min(second, fourth)) * (1 - 2 * (below & 1))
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

    Args:
        half_steps: Of the `Candidates`.
        entries: Likewise.
        residuals: Of all values.
        bins: Likewise.
        shifts: Likewise.
        places: The index of each coded value.
        starts: Where in `places` each run starts.
        lengths: Of each run.
        butterflies: `(states / 2, 4)`: two states, and the two that both lead to. An even symbol
            takes the first to the third, and the second to the fourth.
        totals: `(2, states, LANES)`, the cost of the best path to each state, after an even and
            after an odd number of steps.
        choices: `(steps, words, LANES)` zeros. Each butterfly sets two bits at each step, which
            tell whether its targets were reached from its second state.
    """
    costs = np.empty((_STEPS, 4, LANES), np.int32)
    width = len(starts)
    for first_step in range(0, lengths[0], _STEPS):
        for lane in range(width):
            for t in range(min(_STEPS, lengths[lane] - first_step)):
                i = uint64(places[uint64(starts[lane] + first_step + t)])
                row, size = _first_row(bins[i], shifts[i]), _size(residuals[i])
                for kind in range(EVEN_STATE, ODD_STATE + 1):
                    below, first, second, third, fourth = _nearby(
                        half_steps, entries, row + kind, kind - EVEN_STATE, size
                    )
                    coset = 2 * (kind - EVEN_STATE) + (below & 1)
                    costs[t, uint64(coset), lane] = min(second, fourth)
                    costs[t, uint64(coset ^ 1), lane] = min(first, third)

        for t in range(min(_STEPS, lengths[0] - first_step)):
            step = uint64(first_step + t)
            while lengths[width - 1] <= first_step + t:
                width -= 1
            now, then = uint64(t & 1), uint64(1 - (t & 1))
            for k in range(len(butterflies)):
                upper, lower = uint64(butterflies[k, 0]), uint64(butterflies[k, 1])
                straight, crossed = uint64(butterflies[k, 2]), uint64(butterflies[k, 3])
                even = uint64(2 * (butterflies[k, 0] & 1))
                odd, word, bit = even + uint64(1), uint64(k >> 4), 2 * (k & 15)
                for lane in range(width):
                    a, b = totals[now, upper, lane], totals[now, lower, lane]
                    if_even, if_odd = costs[t, even, lane], costs[t, odd, lane]
                    a_even, b_odd = int32(a + if_even), int32(b + if_odd)
                    a_odd, b_even = int32(a + if_odd), int32(b + if_even)
                    totals[then, straight, lane] = min(a_even, b_odd)
                    totals[then, crossed, lane] = min(a_odd, b_even)
                    choices[step, word, lane] |= (
                        uint32(1 << bit) if b_odd < a_even else uint32(0)
                    ) | (uint32(2 << bit) if b_even < a_odd else uint32(0))


@compiled
def trace_paths(
    places: Array,
    starts: Array,
    lengths: Array,
    choice_bits: Array,
    branches: Array,
    ends: Array,
    choices: Array,
    cosets: Array,
) -> None:
    """The backward half of Viterbi's algorithm. It sets the `cosets` of the runs' values.

    Args:
        places: As for `choose_paths`.
        starts: Likewise.
        lengths: Likewise.
        choice_bits: For each state, which bit of a step's choices is its own.
        branches: `(states, 2)`, the two ways into each state, as `2 * source + parity`.
        ends: The state that each run ends in. They are overwritten.
        choices: As `choose_paths` left them.
        cosets: Of all values.
    """
    path = np.empty((LANES, _STEPS), np.uint8)
    width = 0
    for first_step in range((lengths[0] - 1) // _STEPS * _STEPS, -1, -_STEPS):
        for t in range(min(_STEPS, lengths[0] - first_step) - 1, -1, -1):
            while width < len(starts) and lengths[width] > first_step + t:
                width += 1
            for lane in range(width):
                state = uint64(ends[lane])
                bit = int64(choice_bits[state])
                word = int64(choices[uint64(first_step + t), uint64(bit >> 5), lane])
                branch = branches[state, uint64(word >> (bit & 31) & 1)]
                ends[lane], path[lane, uint64(t)] = branch >> 1, branch & 3
        for lane in range(width):
            for t in range(min(_STEPS, lengths[lane] - first_step)):
                cosets[uint64(places[uint64(starts[lane] + first_step + t)])] = path[lane, t]
