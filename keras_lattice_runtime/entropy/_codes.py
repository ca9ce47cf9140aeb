"""Coset codes. The quantisers differ only in which sequences of parities they allow."""

import functools
from typing import Any

import numpy as np

from keras_lattice_runtime import _checks as checks
from keras_lattice_runtime import _threads as threads
from keras_lattice_runtime._compiling import compiled
from keras_lattice_runtime.entropy import _ans as ans
from keras_lattice_runtime.entropy import _search as search
from keras_lattice_runtime.entropy._plan import Runs
from keras_lattice_runtime.entropy._stacks import Stack
from keras_lattice_runtime.entropy._tables import EVEN_STATE, ODD_STATE, SCALAR, TOTAL

Array = np.ndarray

NAMES = ("trellis", "E8", "Z", "round")
SHORTEST_RUN, LONGEST_RUN = 64, 1024
# Ungerboeck's parity checks for amplitude modulation, by number of states.
PARITY_CHECKS = {
    4: (0o5, 0o2),
    8: (0o13, 0o4),
    16: (0o23, 0o4),
    32: (0o45, 0o10),
    64: (0o103, 0o24),
    128: (0o235, 0o126),
    256: (0o515, 0o362),
}
_GENERATORS = [
    [int(bit) for bit in row] for row in ("11110000", "00111100", "00001111", "01010101")
]
WORDS = ((np.arange(16)[:, None] >> np.arange(4) & 1) @ _GENERATORS % 2).astype(np.int32)
"""The words of the (8, 4) Hamming code. The bits of a word's number pick its generators."""


class CosetCode:
    """A binary code on the parities of a *run* of symbols. This base class allows them all.

    Attributes:
        name: Names the code among the default tables.
        label: Names it in checksums.
        kinds: The kind of quantiser in each parity of the state.
        run_length: The most values in a run.
        whole_runs: Whether a shorter run is impossible, so that leftover values are scalar.
        tile_size: The fewest values that are worth a thread of their own in the search.
    """

    kinds: tuple[int, ...] = (SCALAR,)
    run_length = LONGEST_RUN
    whole_runs = False
    tile_size = 2**15

    def __init__(self, name: str) -> None:
        self.name = self.label = name

    def choose(self, inputs: tuple[Array, ...], runs: Runs, cosets: Array) -> None:
        """Writes the cheapest allowed cosets of the runs into those of all values.

        `inputs` are the first three `Candidates`, and the residuals, bins and shifts of all values.
        """

    def push(self, stack: Stack, cosets: Array, rows: Array, odds: Array, runs: Runs) -> None:
        """Codes the cosets of the runs.

        Args:
            stack: The coder.
            cosets: Of all values.
            rows: The row of `odds` for each of all values.
            odds: `(rows, 2)`, the frequency of odd symbols in an even and in an odd state.
            runs: The values to code.
        """

    def pop(self, stack: Stack, cosets: Array, rows: Array, odds: Array, runs: Runs) -> None:
        """Decodes what `push` coded, into `cosets`."""


class Trellis(CosetCode):
    """A convolutional code. A run starts in state 0, and each symbol's parity moves it on.

    This is entropy-coded trellis-coded quantisation (Marcellin and Fischer 1990, Fischer and Wang
    1991).

    Attributes:
        successors: `(states, 2)`, the next state after an even and after an odd symbol.
        branches: `(states, 2)`, the two ways into each state, as `2 * source + parity`.
    """

    kinds = (EVEN_STATE, ODD_STATE)

    def __init__(self, states: int, run_length: int = LONGEST_RUN) -> None:
        super().__init__(f"trellis{states}")
        if run_length != LONGEST_RUN:
            self.run_length, self.label = run_length, f"{self.name}/{run_length}"
        feedback, forward = PARITY_CHECKS[states]
        state, bit = np.arange(states, dtype=np.int32)[:, None], np.arange(2, dtype=np.int32)
        self.successors = (state ^ (state & 1) * feedback ^ bit * forward) >> 1
        order = np.argsort(self.successors.ravel(), kind="stable")
        self.branches = order.astype(np.int32).reshape(states, 2)
        sources = np.unique(self.branches >> 1, axis=0)
        # The search keeps the states in another order, which `choose_paths` explains.
        targets = self.successors[sources[:, 0]].ravel()
        self._slots = np.argsort(targets)
        self._rows = self._slots // 2 + self._slots % 2 * (states // 2)
        self._butterflies = np.hstack([self._rows[sources], sources[:, :1] % 2])
        self._retreats = (4 * self._slots[self.branches >> 1] + self.branches % 4)[targets].ravel()

    def choose(self, inputs: tuple[Array, ...], runs: Runs, cosets: Array) -> None:
        def choose_among(span: slice) -> None:
            for first in range(span.start, span.stop, search.LANES):
                tile = slice(first, min(first + search.LANES, span.stop))
                self._viterbi(
                    inputs, Runs(runs.places, runs.starts[tile], runs.lengths[tile]), cosets
                )

        threads.each(
            choose_among, threads.spans(len(runs.starts), self.tile_size // self.run_length)
        )

    def _viterbi(self, inputs: tuple[Array, ...], runs: Runs, cosets: Array) -> None:
        states = len(self.successors)
        totals = np.full((2, states, search.LANES), search.UNREACHED, np.int32)
        totals[0, self._rows[0]] = 0
        choices = np.empty(runs.lengths[0] * -(-states // 32) * search.LANES, np.uint32)
        search.choose_paths(*inputs, *runs, self._butterflies, totals.ravel(), choices)
        # Ties go to the first state.
        last = totals[runs.lengths % 2, :, np.arange(len(runs.lengths))][:, self._rows]
        search.trace_paths(*runs, self._retreats, self._slots[last.argmin(1)], choices, cosets)

    def push(self, stack: Stack, cosets: Array, rows: Array, odds: Array, runs: Runs) -> None:
        # A key holds both the row and the coset, so that only one array has to be transposed.
        keys = runs.side_by_side(rows * np.uint16(4) + cosets)
        ans.push_parities(*stack.with_room(len(keys)), keys, odds.ravel())

    def pop(self, stack: Stack, cosets: Array, rows: Array, odds: Array, runs: Runs) -> None:
        found, states = np.empty(len(runs.places), np.uint8), np.zeros(len(runs.starts), np.uint8)
        walk = runs.widths(), self.successors.ravel(), states
        ans.pop_parities(stack.words, stack.head, found, runs.side_by_side(rows), odds, *walk)
        runs.put_back(found, cosets)


class Hamming(CosetCode):
    """The lattice E8, as the integer vectors whose parities are a word of the Hamming code.

    A point's probability is the product of its symbols', divided by that of all of E8.
    """

    kinds = (EVEN_STATE,)
    run_length = 8
    whole_runs = True

    def __init__(self) -> None:
        super().__init__("E8")
        self._numbers = np.zeros(256, np.uint8)
        self._numbers[np.packbits(WORDS)] = range(len(WORDS))

    def choose(self, inputs: tuple[Array, ...], runs: Runs, cosets: Array) -> None:
        places = runs.places.reshape(-1, self.run_length)
        spans = threads.spans(len(places), self.tile_size // self.run_length)
        threads.each(lambda span: search.choose_words(*inputs, places[span], WORDS, cosets), spans)

    def push(self, stack: Stack, cosets: Array, rows: Array, odds: Array, runs: Runs) -> None:
        numbers = self._numbers[np.packbits(cosets[runs.places])]
        ans.push_choices(*stack.with_room(len(numbers)), numbers, self._starts(rows, odds, runs))

    def pop(self, stack: Stack, cosets: Array, rows: Array, odds: Array, runs: Runs) -> None:
        numbers = np.empty(len(runs.starts), np.uint8)
        ans.pop_choices(stack.words, stack.head, numbers, self._starts(rows, odds, runs))
        cosets[runs.places] = np.unpackbits(np.packbits(WORDS)[numbers])

    def _starts(self, rows: Array, odds: Array, runs: Runs) -> Array:
        starts = np.zeros((len(runs.starts), len(WORDS) + 1), np.uint32)
        _weigh_words(rows[runs.places].reshape(-1, self.run_length), odds, WORDS.T.copy(), starts)
        return starts


@compiled
def _weigh_words(rows: Array, odds: Array, bits: Array, starts: Array) -> None:
    """Fills `starts` with the words' cumulative frequencies in each run, as `apportion` would."""
    count = bits.shape[1]
    weights = np.empty(count)
    for run in range(len(rows)):
        for word in range(count):
            weights[word] = 1.0
        for k in range(len(bits)):
            odd = float(odds[rows[run, k], 0])
            for word in range(count):
                weights[word] *= odd if bits[k, word] else TOTAL - odd
        total = 0.0
        for word in range(count):
            total += weights[word]
        factor, largest, most = (TOTAL - count - 1) / total, 0, 0
        for word in range(count):
            frequency = int(weights[word] * factor) + 1
            if frequency > most:
                largest, most = word, frequency
            starts[run, word + 1] = starts[run, word] + frequency
        remainder = TOTAL - starts[run, count]
        for word in range(largest, count):
            starts[run, word + 1] += remainder


def checked_settings(quantizer: Any, states: Any, run_length: Any) -> tuple[str, int, int]:
    """Returns the arguments of `get_code`, or raises."""
    quantizer = checks.one_of("quantizer", quantizer, NAMES)
    if (
        checks.integer("states", states, min(PARITY_CHECKS), max(PARITY_CHECKS))
        not in PARITY_CHECKS
    ):
        raise checks.invalid("states", "a power of two from 4 to 256", states)
    return (
        quantizer,
        int(states),
        checks.integer("run_length", run_length, SHORTEST_RUN, LONGEST_RUN),
    )


@functools.cache
def get_code(name: str, states: int = 0, run_length: int = LONGEST_RUN) -> CosetCode:
    """Returns the coset code of one of `NAMES`."""
    if name == "trellis":
        return Trellis(states, run_length)
    return Hamming() if name == "E8" else CosetCode(name)
