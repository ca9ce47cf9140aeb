"""The trellis of version 1 codecs, which `fit` no longer makes.

Each axis adds a few bits to the string. Its value is the entry of a table at its *window*: those
bits, together with the few before them, its *memory*. So every string is a valid code, and any axis
can be read by itself. Neighbouring windows overlap, and the Viterbi algorithm finds the string
whose values are nearest to a target.
"""

import dataclasses
from functools import cached_property
from typing import NamedTuple

import numpy as np

from keras_lattice_runtime._compiling import compiled
from keras_lattice_runtime._lanes import aligned, least, load, spread, store, total, view
from keras_lattice_runtime.vectors._additive_trellis import TABLE_UNIT

MAX_BITS = 8
MAX_MEMORY = 8
LANES = 16
_BYTES_PER_WORD = 4
# The trellis's squared error is about this many times the bound of 4 ** -bits.
_EXCESS_ERROR = 1.3


class _Windows(NamedTuple):
    """Where each axis's window lies in a code. All but `values` hold a number for each axis."""

    bits: np.ndarray
    memory: np.ndarray
    position: np.ndarray  # The axis's first new bit in the code.
    table: np.ndarray  # Where its table starts in `values`.
    # An axis reads as `values[entry + ((word >> shift) & mask)]`, with the word taken from `byte`.
    byte: np.ndarray
    shift: np.ndarray
    mask: np.ndarray
    entry: np.ndarray
    values: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class WindowTrellis:
    """Axes of so many `bits` each, after `header` bytes.

    `memories[k - 1]` is the memory of an axis with `k` bits, and `tables` holds the int16 tables
    for 1 to 8 bits, one after another.
    """

    header: int
    bits: np.ndarray
    memories: np.ndarray
    tables: np.ndarray

    @cached_property
    def size(self) -> int:
        return self.header + int(self.bits.sum()) // 8

    @cached_property
    def errors(self) -> np.ndarray:
        """The squared error that each axis gives a unit Gaussian."""
        return _EXCESS_ERROR / (1 << 2 * self._windows.bits)

    @cached_property
    def edges(self) -> np.ndarray:
        """For each axis, the largest value that a typical state of the trellis offers."""
        tables = np.split(self.tables * TABLE_UNIT, np.cumsum(table_sizes(self.memories))[:-1])
        largest = [table.reshape(2 << index, -1).max(axis=0) for index, table in enumerate(tables)]
        return np.array([values.mean() for values in largest])[self.bits - 1]

    @cached_property
    def _windows(self) -> _Windows:
        header, memories, values = self.header, self.memories, self.tables * TABLE_UNIT
        bits = self.bits.astype(np.int64)
        memory = memories.astype(np.int64)[bits - 1]
        sizes = table_sizes(memories)
        table = (np.cumsum(sizes) - sizes)[bits - 1]
        earlier = np.cumsum(bits) - bits
        # The first axes remember zeros from before the string. Each gets a shorter table of the
        # entries that it can reach, and then reads like any other axis.
        present, entry = np.minimum(memory, earlier), table.copy()
        for axis in np.flatnonzero(present < memory):
            whole = values[table[axis] :][: sizes[bits[axis] - 1]]
            entry[axis] = len(values)
            values = np.append(values, whole[:: 1 << (memory[axis] - present[axis])])
        position = 8 * header + earlier
        start = position - present
        byte = np.minimum(start // 8, header + bits.sum() // 8 - _BYTES_PER_WORD)
        shift, mask, entry = np.array(
            [start - 8 * byte, (1 << (present + bits)) - 1, entry], np.uint64
        )
        return _Windows(
            bits, memory, position, table, byte, shift, mask, entry, values.astype("f4")
        )

    def mean_squares(self, targets: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Returns the square of each row's typical value."""
        return np.square(targets).mean(axis=1)

    def find_bits(self, targets: np.ndarray, weights: np.ndarray, codes: np.ndarray) -> None:
        """Sets the bits whose values are nearest to `targets`, by weighted squared error.

        `codes` must hold zeros after the header.
        """
        states = np.append(1 << self._windows.memory, 1)
        firsts = (np.cumsum(states) - states) * LANES
        # Costs are kept in units of the next axis's weight, which saves a product in the search.
        rescale = np.append(weights[:-1] / weights[1:], 1).astype(np.float32)
        lanes = np.zeros((len(self.bits), LANES), np.float32)
        costs = aligned(int(firsts[-1]) + LANES, np.float32)
        costs[:LANES], costs[LANES : firsts[1]] = 0, np.inf
        for first in range(0, len(codes), LANES):
            group = codes[first : first + LANES]
            lanes[:, : len(group)] = targets[first : first + LANES].T
            _advance(self._windows, lanes.reshape(-1), rescale, firsts, costs)
            _trace_back(self._windows, lanes.reshape(-1), firsts, costs, group)

    def read(self, codes: np.ndarray) -> np.ndarray:
        """Returns the value of every axis of every code."""
        values = np.empty((len(codes), len(self.bits)), np.float32)
        _read(self._windows, np.array(codes).reshape(-1), self.size, len(codes), values.reshape(-1))
        return values


def table_sizes(memories: np.ndarray) -> np.ndarray:
    """Returns the number of windows for 1 to 8 bits."""
    return 1 << (memories.astype(np.int64) + np.arange(1, MAX_BITS + 1))


@compiled
def _advance(
    trellis: _Windows,
    targets: np.ndarray,
    rescale: np.ndarray,
    firsts: np.ndarray,
    costs: np.ndarray,
) -> None:
    """Finds the least cost of reaching every state before every axis, with a row in each lane."""
    values = trellis.values
    for axis in range(len(rescale)):
        before, after = firsts[axis], firsts[axis + 1]
        states = 1 << trellis.memory[axis + 1] if axis + 1 < len(rescale) else 1
        branches = (1 << (trellis.memory[axis] + trellis.bits[axis])) // states
        remembered = (1 << trellis.memory[axis]) - 1
        target, factor = load(targets, axis * LANES, LANES), rescale[axis]
        table, window = trellis.table[axis], 0
        for state in range(states):
            best = spread(np.float32(np.inf), LANES)
            # Branches come in pairs whose earlier states are neighbours.
            last = window + branches
            while window < last:
                source = before + (window & remembered) * LANES
                even = target - values[np.uint64(table + window)]
                odd = target - values[np.uint64(table + window + 1)]
                best = least(best, load(costs, source, LANES) + even * even)
                best = least(best, load(costs, source + LANES, LANES) + odd * odd)
                window += 2
            store(costs, after + state * LANES, best * factor)


@compiled
def _trace_back(
    trellis: _Windows, targets: np.ndarray, firsts: np.ndarray, costs: np.ndarray, codes: np.ndarray
) -> None:
    """Walks the best paths backwards. Choosing each branch again is cheaper than storing all."""
    values = trellis.values
    states = np.zeros(LANES, np.int64)
    next_memory = 0
    for axis in range(len(trellis.bits) - 1, -1, -1):
        memory, table = trellis.memory[axis], trellis.table[axis]
        dropped = memory + trellis.bits[axis] - next_memory
        remembered, position = (1 << memory) - 1, trellis.position[axis]
        for lane in range(len(codes)):
            target, first = targets[axis * LANES + lane], firsts[axis] + lane
            best, chosen = np.float32(np.inf), states[lane] << dropped
            for window in range(chosen, chosen + (1 << dropped)):
                error = target - values[np.uint64(table + window)]
                cost = costs[np.uint64(first + (window & remembered) * LANES)] + error * error
                chosen = window if cost < best else chosen
                best = cost if cost < best else best
            states[lane] = chosen & remembered
            new = (chosen >> memory) << (position & 7)
            codes[lane, position >> 3] |= new & 0xFF
            if (position & 7) + trellis.bits[axis] > 8:
                codes[lane, (position >> 3) + 1] |= new >> 8
        next_memory = memory


@compiled
def _read(trellis: _Windows, codes: np.ndarray, size: int, count: int, out: np.ndarray) -> None:
    axes, values = len(trellis.bits), trellis.values
    # A few rows at a time share the work of looking up where an axis lies.
    for first in range(0, count, 8):
        for axis in range(axes):
            byte, shift = trellis.byte[axis], trellis.shift[axis]
            mask, entry = trellis.mask[axis], trellis.entry[axis]
            for row in range(first, min(first + 8, count)):
                word = total(view(load(codes, row * size + byte, _BYTES_PER_WORD), np.uint32))
                window = (np.uint64(word) >> shift) & mask
                out[np.uint64(row * axes + axis)] = values[entry + window]
