"""The compiled loops of rANS, the range variant of asymmetric numeral systems (Duda 2013).

The coder is a stack: what is pushed last is popped first. It is an array of 32-bit `words`, and a
`head` of two uint64 numbers: the state, and how many of the words are in use. Whatever the words
hold, popping stays within its arrays. Pushing needs room for one word a symbol.

Indices are cast to `uint64`, which spares Numba its test for negative ones.
"""

import numpy as np

from keras_lattice_runtime._compiling import compiled, inlined, int64, uint64
from keras_lattice_runtime.entropy._frequencies import GROUPS, GROUPS_PER_BIN, GUESS_BITS
from keras_lattice_runtime.entropy._tables import ENTRIES, ESCAPE, ESCAPE_LENGTHS, TOTAL

Array = np.ndarray

_SLOT_BITS = uint64(24)
_SLOT_MASK = uint64(TOTAL - 1)
_WORD_BITS = uint64(32)
_LEAST_STATE = uint64(2**32)
_HEADROOM_BITS = uint64(64 - 24)
_GUESS_SHIFT = uint64(24 - GUESS_BITS)
_ZERO = ENTRIES - 1
# From this frequency on, testing first for the entry 0 is quicker than looking every entry up.
_DOMINANT = uint64(TOTAL - TOTAL // 8)


@inlined
def _push(words: Array, state: int, top: int, start: int, frequency: int) -> tuple[int, int]:
    """Returns the state and the top after a symbol that owns `frequency` slots from `start` on."""
    if state >> _HEADROOM_BITS >= uint64(frequency):
        words[top] = state
        state, top = state >> _WORD_BITS, top + uint64(1)
    quotient = state // uint64(frequency)
    return state + uint64(start) + quotient * uint64(TOTAL - int64(frequency)), top


@inlined
def _pop(words: Array, state: int, top: int, start: int, frequency: int) -> tuple[int, int]:
    """The inverse of `_push`."""
    state = (state >> _SLOT_BITS) * uint64(frequency) + ((state & _SLOT_MASK) - uint64(start))
    if state < _LEAST_STATE and top:
        top -= uint64(1)
        state = state << _WORD_BITS | uint64(words[top])
    return state, top


@inlined
def _push_uniform(words: Array, head: Array, symbol: int, size: int) -> None:
    share = TOTAL // size
    frequency = TOTAL - symbol * share if symbol == size - 1 else share
    head[0], head[1] = _push(words, head[0], head[1], uint64(symbol * share), uint64(frequency))


@inlined
def _pop_uniform(words: Array, head: Array, size: int) -> int:
    share = TOTAL // size
    symbol = min(int64(head[0] & _SLOT_MASK) // share, size - 1)
    frequency = TOTAL - symbol * share if symbol == size - 1 else share
    head[0], head[1] = _pop(words, head[0], head[1], uint64(symbol * share), uint64(frequency))
    return symbol


@compiled
def push_parities(words: Array, head: Array, keys: Array, odds: Array) -> None:
    """Pushes the low bit of each key. It is 1 with the frequency `odds[key >> 1]`."""
    state, top = head[0], head[1]
    for i in range(len(keys) - 1, -1, -1):
        key = int64(keys[uint64(i)])
        odd, bit = int64(odds[uint64(key >> 1)]), key & 1
        start, frequency = bit * (TOTAL - odd), TOTAL - odd + bit * (2 * odd - TOTAL)
        state, top = _push(words, state, top, uint64(start), uint64(frequency))
    head[0], head[1] = state, top


@compiled
def pop_parities(
    words: Array,
    head: Array,
    cosets: Array,
    rows: Array,
    odds: Array,
    widths: Array,
    successors: Array,
    trellis_states: Array,
) -> None:
    """Fills `cosets` by following many runs through a trellis, `widths[t]` of them at step `t`."""
    state, top, i = head[0], head[1], uint64(0)
    for t in range(len(widths)):
        for run in range(widths[t]):
            here = int64(trellis_states[uint64(run)])
            odd = int64(odds[rows[i], uint64(here & 1)])
            # All ones if the bit is 1. A branch would be mispredicted half of the time.
            ones = (TOTAL - 1 - odd - int64(state & _SLOT_MASK)) >> 63
            start, frequency = ones & (TOTAL - odd), TOTAL - odd + (ones & (2 * odd - TOTAL))
            state, top = _pop(words, state, top, uint64(start), uint64(frequency))
            branch = 2 * here - ones
            cosets[i], trellis_states[uint64(run)] = branch & 3, successors[uint64(branch)]
            i += uint64(1)
    head[0], head[1] = state, top


@compiled
def push_choices(words: Array, head: Array, choices: Array, starts: Array) -> None:
    """Pushes symbols that each have a row of cumulative frequencies to themselves."""
    for i in range(len(choices) - 1, -1, -1):
        start, end = starts[i, choices[i]], starts[i, choices[i] + 1]
        head[0], head[1] = _push(words, head[0], head[1], uint64(start), uint64(end - start))


@compiled
def pop_choices(words: Array, head: Array, choices: Array, starts: Array) -> None:
    """The inverse of `push_choices`."""
    for i in range(len(choices)):
        choice = 0
        for k in range(1, starts.shape[1]):
            choice += starts[i, k] <= head[0] & _SLOT_MASK
        start, end = starts[i, choice], starts[i, choice + 1]
        head[0], head[1] = _pop(words, head[0], head[1], uint64(start), uint64(end - start))
        choices[i] = choice


@compiled
def find_groups(
    bins: Array, active: Array, coded: Array, cosets: Array, groups: Array, firsts: Array
) -> None:
    """Fills `groups` with each value's, and `firsts` with where each starts among sorted values.

    `firsts` is given as zeros. Masked values go to one more group at the end, which is not coded.
    """
    # Two loops are faster than one, because the first can be vectorised.
    for i in range(len(bins)):
        group = GROUPS_PER_BIN * int64(bins[i]) + int64(coded[i]) * (1 + int64(cosets[i]))
        groups[i] = group if active[i] else GROUPS
    for i in range(len(groups)):
        firsts[groups[i]] += 1
    total = 0
    for group in range(len(firsts)):
        firsts[group], total = total, total + firsts[group]


@inlined
def _fold(symbol: int, shift: int) -> int:
    return 2 * (((int64(symbol) >> 1) + (1 << int64(shift) >> 1)) >> int64(shift)) + (symbol & 1)


@inlined
def _unfold(folded: int, shift: int) -> int:
    """Returns the lowest symbol that folds to this one."""
    return 2 * ((int64(folded) >> 1 << int64(shift)) - (1 << int64(shift) >> 1)) + (folded & 1)


@compiled
def sort_entries(
    symbols: Array, shifts: Array, groups: Array, cursors: Array, entries: Array
) -> int:
    """Fills `entries` group by group, from the `cursors` on. Returns how many are escapes."""
    escapes = 0
    for i in range(len(symbols)):
        folded = _fold(symbols[i], shifts[i]) if shifts[i] else int64(symbols[i])
        if abs(folded) >= ESCAPE:
            folded = (ESCAPE + (folded & 1)) * (1 if folded > 0 else -1)
            escapes += 1
        group = groups[i]
        place = uint64(cursors[group])
        entries[place], cursors[group] = folded + _ZERO, place + uint64(1)
    return escapes


@compiled
def unsort_entries(symbols: Array, groups: Array, cursors: Array, entries: Array) -> int:
    """The inverse of `sort_entries`, but for what `pop_extras` adds."""
    escapes = 0
    for i in range(len(symbols)):
        group = groups[i]
        place = uint64(cursors[group])
        folded = (int64(entries[place]) - _ZERO) * (group < GROUPS)
        symbols[i], cursors[group] = folded, place + uint64(1)
        escapes += abs(folded) >= ESCAPE
    return escapes


@compiled
def push_entries(words: Array, head: Array, entries: Array, firsts: Array, starts: Array) -> None:
    """Pushes the sorted entries, each with the cumulative frequencies of its group."""
    state, top = head[0], head[1]
    for group in range(GROUPS - 1, -1, -1):
        for i in range(firsts[group + 1] - 1, firsts[group] - 1, -1):
            entry = uint64(entries[uint64(i)])
            start, end = starts[uint64(group), entry], starts[uint64(group), entry + uint64(1)]
            state, top = _push(words, state, top, uint64(start), uint64(end - start))
    head[0], head[1] = state, top


@compiled
def pop_entries(
    words: Array, head: Array, entries: Array, firsts: Array, starts: Array, guesses: Array
) -> None:
    """The inverse of `push_entries`."""
    state, top = head[0], head[1]
    for group in range(GROUPS):
        zero_start = uint64(starts[group, _ZERO])
        zero_frequency = uint64(starts[group, _ZERO + 1]) - zero_start
        shortcut = zero_frequency if zero_frequency >= _DOMINANT else uint64(0)
        for i in range(firsts[group], firsts[group + 1]):
            slot = state & _SLOT_MASK
            if slot - zero_start < shortcut:
                entry, start, frequency = uint64(_ZERO), zero_start, zero_frequency
            else:
                entry = uint64(guesses[group, slot >> _GUESS_SHIFT])
                while starts[group, entry + uint64(1)] <= slot:
                    entry += uint64(1)
                start = uint64(starts[group, entry])
                frequency = uint64(starts[group, entry + uint64(1)]) - start
            state, top = _pop(words, state, top, start, frequency)
            entries[uint64(i)] = entry
    head[0], head[1] = state, top


@compiled
def push_extras(
    words: Array, head: Array, symbols: Array, shifts: Array, lengths: Array, has_shifts: bool
) -> None:
    """Pushes what entries leave out: raw bits, and the excess of each escape over `ESCAPE`.

    `lengths` is scratch space, with room for each escape.
    """
    for i in range(len(symbols) * has_shifts - 1, -1, -1):
        if shifts[i]:
            lowest = _unfold(_fold(symbols[i], shifts[i]), shifts[i])
            _push_uniform(words, head, (symbols[i] - lowest) >> 1, 1 << int64(shifts[i]))
    i = len(symbols)
    for k in range(len(lengths)):
        magnitude = 0
        while magnitude < ESCAPE:
            i -= 1
            magnitude = abs(_fold(symbols[i], shifts[i]))
        excess, length = ((magnitude - ESCAPE) >> 1) + 1, 0
        while excess >> length > 1:
            length += 1
        _push_uniform(words, head, excess - (1 << length), 1 << length)
        lengths[k] = length
    for k in range(len(lengths)):
        _push_uniform(words, head, int64(lengths[k]), ESCAPE_LENGTHS)


@compiled
def pop_extras(
    words: Array, head: Array, symbols: Array, shifts: Array, lengths: Array, has_shifts: bool
) -> None:
    """The inverse of `push_extras`. It turns signed entries into symbols, in place."""
    for k in range(len(lengths)):
        lengths[k] = _pop_uniform(words, head, ESCAPE_LENGTHS)
    i = 0
    for k in range(len(lengths)):
        while abs(symbols[i]) < ESCAPE:
            i += 1
        size = 1 << int64(lengths[k])
        symbols[i] += (size + _pop_uniform(words, head, size) - 1) * (2 if symbols[i] > 0 else -2)
        i += 1
    for i in range(len(symbols) * has_shifts):
        if shifts[i]:
            raw = _pop_uniform(words, head, 1 << int64(shifts[i]))
            symbols[i] = _unfold(symbols[i], shifts[i]) + 2 * raw
