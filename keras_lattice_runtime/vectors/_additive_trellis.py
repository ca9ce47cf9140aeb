"""The additive trellis: how a ring of half-bytes stands for a row of near-Gaussian values.

Each *stage* brings one half-byte, and completes a few axes. An axis has three tables of 16
numbers. Its value is the sum of their entries at the stage's half-byte and at the two before it.
So a dot product with the values is a sum of one entry for each half-byte, which is what makes the
scan fast. The Viterbi algorithm finds the half-bytes whose values are nearest to a target.
"""

import dataclasses
from functools import cached_property

import numpy as np

from keras_lattice_runtime._compiling import compiled, inlined, uint64
from keras_lattice_runtime._lanes import aligned, least, load, spread, store

# The tables are stored as int16, in these units.
TABLE_UNIT = 2.0**-12
DEPTH, CHOICES = 3, 16
_STATES = CHOICES * CHOICES
# A search needs a state to start and end in. It takes that which an open search passes through,
# after so many stages and with as many still to come.
_OVERLAP = 12
# Closing the ring costs a few bits, wherever it is done. A short ring tries several places, and
# so takes about as long as a ring of this many stages.
_STAGES_TO_SEARCH = 192
# An axis reaches its largest value only if all three of its half-bytes serve it alone.
_EDGE_SHARE = 0.7


@dataclasses.dataclass(frozen=True, eq=False)
class AdditiveTrellis:
    """Where each axis lies in the ring, and what its values are."""

    first: int  # How many half-bytes of a code come before the ring.
    length: int  # How many half-bytes the ring has.
    stages: np.ndarray  # The stage of each axis. They never fall.
    tables: np.ndarray  # int16 `(axes, DEPTH, CHOICES)`.
    errors: np.ndarray  # The squared error that each axis gives a unit Gaussian.

    @cached_property
    def size(self) -> int:
        return (self.first + self.length) // 2

    @cached_property
    def values(self) -> np.ndarray:
        return (self.tables * TABLE_UNIT).astype(np.float32)

    @cached_property
    def sources(self) -> np.ndarray:
        """The half-byte of the ring that each of an axis's tables reads."""
        return (self.stages.astype(np.int64)[:, None] - np.arange(DEPTH)) % self.length

    @cached_property
    def edges(self) -> np.ndarray:
        """About the largest value that each axis can take without harm to its neighbours."""
        return _EDGE_SHARE * np.ptp(self.tables * TABLE_UNIT, axis=2).sum(axis=1) / 2

    def mean_squares(self, targets: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Returns the square of each row's typical value. An axis counts as much as its error."""
        shares = weights.astype(np.float64) * self.errors
        return (np.square(targets) * (shares / shares.sum())).sum(axis=1)

    def find_bits(self, targets: np.ndarray, weights: np.ndarray, codes: np.ndarray) -> None:
        """Sets the half-bytes whose values are nearest to `targets`, by weighted squared error.

        The axes of a stage all count with the weight of its first. `codes` must hold zeros after
        the header.
        """
        firsts = np.searchsorted(self.stages, np.arange(self.length))
        stage_weights = weights[np.minimum(firsts, len(weights) - 1)].astype(np.float64)
        # Costs are kept in units of their stage's weight, which saves a product in the search.
        rescale = np.float32(stage_weights / np.roll(stage_weights, -1))
        shares = np.float32(stage_weights[self.stages, None] / stage_weights[self.sources])
        halves = np.zeros((len(codes), 2 * self.size), np.uint8)
        costs = aligned((max(self.length, 2 * _OVERLAP) + 1) * _STATES, np.float32)
        tries = min(max(_STAGES_TO_SEARCH // (self.length + 2 * _OVERLAP), 1), self.length)
        # The weakest axes come first, so closing the ring among the first costs least.
        closings = np.unique(np.linspace(0.1, 0.8, tries) * self.length // 1).astype(np.int64)
        axes, stages = (self.values, self.sources, shares), (*self._squares, rescale, stage_weights)
        _search(np.ascontiguousarray(targets, np.float32), *axes, *stages, closings, costs, halves)
        halves = np.roll(halves, self.first, axis=1)
        codes |= halves[:, ::2] << 4 | halves[:, 1::2]

    def read(self, codes: np.ndarray) -> np.ndarray:
        """Returns the value of every axis of every code."""
        values = np.empty((len(codes), len(self.stages)), np.float32)
        _read(self.values, self.sources + self.first, half_bytes(codes), values)
        return values

    @cached_property
    def _squares(self) -> tuple[np.ndarray, np.ndarray]:
        """The squared length of every branch, which no target changes, and where each stage's are.

        Most stages have the same tables as others, and share these so that they stay in the cache.
        """
        ends = np.searchsorted(self.stages, np.arange(1, self.length))
        each_stage = np.split(self.tables.astype(np.int64), ends)
        kinds = {tables.tobytes(): tables for tables in each_stage}
        squares = aligned(len(kinds) * CHOICES**DEPTH, np.float32)
        for row, tables in zip(squares.reshape(len(kinds), -1), kinds.values(), strict=True):
            newest, middle, oldest = tables.transpose(1, 0, 2)
            sums = middle[:, :, None, None] + oldest[:, None, :, None] + newest[:, None, None, :]
            row[:] = np.square(sums).sum(axis=0).ravel() * TABLE_UNIT**2
        numbers = {key: number for number, key in enumerate(kinds)}
        return squares, np.array([numbers[t.tobytes()] for t in each_stage]) * CHOICES**DEPTH


def half_bytes(codes: np.ndarray) -> np.ndarray:
    """Splits each byte into its high half and then its low half."""
    return np.stack([codes >> 4, codes & 15], axis=2).reshape(len(codes), 2 * codes.shape[1])


@compiled
def _search(
    targets: np.ndarray,
    values: np.ndarray,
    sources: np.ndarray,
    shares: np.ndarray,
    squares: np.ndarray,
    square_starts: np.ndarray,
    rescale: np.ndarray,
    weights: np.ndarray,
    closings: np.ndarray,
    costs: np.ndarray,
    halves: np.ndarray,
) -> None:
    """Finds each row's ring. A state is 16 times the older half-byte, plus the newer."""
    length = len(rescale)
    linear = np.empty(length * CHOICES, np.float32)
    for row in range(len(targets)):
        _expand_errors(targets[row], values, sources, shares, linear)
        best = np.inf
        for closing in closings:
            for other in range(_STATES):
                costs[other] = 0
            first = (closing - _OVERLAP) % length
            _advance(linear, squares, square_starts, rescale, first, 2 * _OVERLAP, costs)
            state = _cheapest(costs, 2 * _OVERLAP * _STATES)
            for step in range(2 * _OVERLAP - 1, _OVERLAP - 1, -1):
                state = _step_back(
                    squares, square_starts[(first + step) % length], costs, step, state
                )
            for other in range(_STATES):
                costs[other] = 0 if other == state else np.inf
            _advance(linear, squares, square_starts, rescale, closing, length, costs)
            if costs[length * _STATES + state] * weights[closing] < best:
                best, stage = costs[length * _STATES + state] * weights[closing], closing
                for step in range(length - 1, -1, -1):
                    stage = (stage if stage else length) - 1
                    halves[row, stage] = state % CHOICES
                    state = _step_back(squares, square_starts[stage], costs, step, state)


@inlined
def _expand_errors(
    target: np.ndarray,
    values: np.ndarray,
    sources: np.ndarray,
    shares: np.ndarray,
    linear: np.ndarray,
) -> None:
    """Gathers, for each half-byte, the terms of the squared error that hold the target."""
    for place in range(len(linear)):
        linear[place] = 0
    for axis in range(len(target)):
        for depth in range(DEPTH):
            factor = np.float32(-2) * target[axis] * shares[axis, depth]
            term = load(values, (axis * DEPTH + depth) * CHOICES, CHOICES) * factor
            if depth == 0:  # This keeps the costs small, and so precise.
                term = term + target[axis] * target[axis]
            place = sources[axis, depth] * CHOICES
            store(linear, place, load(linear, place, CHOICES) + term)


@inlined
def _advance(
    linear: np.ndarray,
    squares: np.ndarray,
    square_starts: np.ndarray,
    rescale: np.ndarray,
    stage: int,
    steps: int,
    costs: np.ndarray,
) -> None:
    """Finds the least cost of every state after each of so many steps, from `stage` on."""
    for step in range(steps):
        own, before = load(linear, stage * CHOICES, CHOICES), step * _STATES
        # Two middle half-bytes go side by side, since each minimum waits for the one before it.
        for middle in range(0, CHOICES, 2):
            first = square_starts[stage] + middle * _STATES
            even = odd = spread(np.float32(np.inf), CHOICES)
            for oldest in range(CHOICES):
                source = uint64(before + oldest * CHOICES + middle)
                branch = first + oldest * CHOICES
                even = least(even, load(squares, branch, CHOICES) + costs[source])
                odd = least(
                    odd, load(squares, branch + _STATES, CHOICES) + costs[source + uint64(1)]
                )
            after = before + _STATES + middle * CHOICES
            store(costs, after, (even + own) * rescale[stage])
            store(costs, after + CHOICES, (odd + own) * rescale[stage])
        stage = stage + 1 if stage + 1 < len(rescale) else 0


@inlined
def _cheapest(costs: np.ndarray, start: int) -> int:
    best = 0
    for state in range(_STATES):
        best = state if costs[uint64(start + state)] < costs[uint64(start + best)] else best
    return best


@inlined
def _step_back(squares: np.ndarray, start: int, costs: np.ndarray, step: int, state: int) -> int:
    """Returns the state before a step. Choosing the branch again is cheaper than storing all."""
    middle, newest = state >> 4, state & 15
    best, chosen = np.float32(np.inf), middle
    for source in range(middle, _STATES, CHOICES):
        branch = start + middle * _STATES + source - middle + newest
        cost = squares[uint64(branch)] + costs[uint64(step * _STATES + source)]
        chosen = source if cost < best else chosen
        best = cost if cost < best else best
    return chosen


@compiled
def _read(tables: np.ndarray, sources: np.ndarray, halves: np.ndarray, values: np.ndarray) -> None:
    for row in range(len(values)):
        for axis in range(len(tables)):
            value = np.float32(0)
            for depth in range(DEPTH):
                value += tables[axis, depth, halves[row, uint64(sources[axis, depth])]]
            values[row, axis] = value
