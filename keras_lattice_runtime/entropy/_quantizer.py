"""From residuals to symbols, and from symbols to values and code lengths."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy import int64, uint64

from keras_lattice_runtime import _checks as checks
from keras_lattice_runtime import _threads as threads
from keras_lattice_runtime._compiling import compiled
from keras_lattice_runtime.entropy import _search as search
from keras_lattice_runtime.entropy import _tables as layout
from keras_lattice_runtime.entropy._arrays import flat
from keras_lattice_runtime.entropy._codes import WORDS, CosetCode
from keras_lattice_runtime.entropy._frequencies import Frequencies
from keras_lattice_runtime.entropy._plan import Plan, Runs, sort_scales
from keras_lattice_runtime.entropy._stacks import checksum
from keras_lattice_runtime.entropy._tables import ENTRIES, ESCAPE, KINDS, TOTAL

Array = np.ndarray

# Choosing fewer symbols takes about as long as starting a thread.
_SYMBOLS_PER_THREAD = 2**17


class Symbols(NamedTuple):
    """Flat arrays: each value's signed int32 symbol, and its uint8 coset if it is coded."""

    values: Array
    cosets: Array


class Quantizer:
    """A coset code with its tables. It never changes, so threads and coders may share it.

    Residuals and scales are measured in steps.

    Attributes:
        check: The CRC-32 of the code's label and the tables.
    """

    def __init__(self, code: CosetCode, tables: Sequence[Any]) -> None:
        self.code, self.tables = code, layout.checked(tables)
        if layout.SCALAR in code.kinds and self.tables.coded.any():
            raise checks.invalid("tables.coded", f"all 0 for the quantiser {code.name!r}", 1)
        self.check = checksum(code.label.encode(), *self.tables)

    @classmethod
    def shared(cls, code: CosetCode, tables: Sequence[Any]) -> "Quantizer":
        """Returns a recent quantiser with these tables, so that what it derived is reused."""
        return _recent(cls(code, tables))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Quantizer) or other.code.label != self.code.label:
            return False
        return all(map(np.array_equal, self.tables, other.tables))

    def __hash__(self) -> int:
        return self.check

    @functools.cached_property
    def frequencies(self) -> Frequencies:
        """The tables as the rANS coder reads them."""
        return Frequencies.of(self.tables.frequencies)

    @functools.cached_property
    def _candidates(self) -> search.Candidates:
        return search.Candidates.of(self.tables)

    @functools.cached_property
    def _entry_nats(self) -> Array:
        return np.asarray(-np.log(self.tables.frequencies.ravel() / TOTAL))

    def plan(self, scales: Array, active: Array | None = None) -> Plan:
        """Sorts scales into bins. They are 0 wherever the boolean mask `active` is false.

        The first axis counts examples, unless it is the only one.
        """
        bins, shifts, coded = sort_scales(scales, self.tables.coded)
        if active is None:
            active = np.ones(scales.size, np.uint8)
        else:
            active = active.astype(np.uint8, order="C").reshape(-1)
            coded &= active
        places, examples = np.flatnonzero(coded.view(bool)), len(scales) if scales.ndim > 1 else 1
        ends = np.searchsorted(places, np.arange(examples + 1) * (scales.size // max(examples, 1)))
        counts = ends[1:] - ends[:-1]
        if self.code.whole_runs:
            spare, back = counts % self.code.run_length, np.arange(self.code.run_length)
            leftovers = (ends[1:, None] - 1 - back)[back < spare[:, None]]
            coded[places[leftovers]] = 0
            places, counts = np.delete(places, leftovers), counts - spare
        return Plan(bins, shifts, active, coded, Runs.of(places, counts, self.code.run_length))

    def quantize(self, residuals: Array, plan: Plan) -> Symbols:
        """Returns the symbols of residuals that are below `MAX_RESIDUAL`, and 0 where masked."""
        residuals = flat(residuals)
        cosets = np.zeros(len(residuals), np.uint8)
        if self.code.name == "round":
            return Symbols(np.rint(residuals).astype(np.int32), cosets)
        half_steps, entries, costs, magnitudes = self._candidates
        self.code.choose(
            (half_steps, entries, costs, residuals, plan.bins, plan.shifts), plan.runs, cosets
        )
        values = np.empty(len(residuals), np.int32)
        arrays = residuals, plan.bins, plan.shifts, plan.active, plan.coded, cosets, values
        threads.each(
            lambda span: search.choose_symbols(
                half_steps, entries, magnitudes, *(a[span] for a in arrays)
            ),
            threads.spans(len(values), _SYMBOLS_PER_THREAD),
        )
        return Symbols(values, cosets)

    def reconstruct(self, symbols: Symbols, plan: Plan) -> Array:
        """Returns what the symbols stand for, as int32 `UNIT`s of a step."""
        units = np.empty_like(symbols.values)
        tables = self.tables.half_steps.ravel(), self.tables.offsets.ravel()
        _reconstruct(*tables, *symbols, plan.bins, plan.shifts, plan.coded, units)
        return units

    def entries(self, symbols: Symbols, plan: Plan) -> tuple[Array, Array]:
        """Returns each symbol's magnitude without its raw bits, and its place in the tables."""
        values = layout.fold(symbols.values, plan.shifts) if plan.shifts.any() else symbols.values
        magnitudes = np.abs(values)
        rows = len(KINDS) * plan.bins + plan.coded + (symbols.cosets >> 1)
        return magnitudes, ENTRIES * rows.astype(np.int32) + layout.entry(magnitudes)

    def nats(self, symbols: Symbols, plan: Plan) -> Array:
        """Returns each value's code length in float64. A run's normaliser is shared out evenly."""
        magnitudes, places = self.entries(symbols, plan)
        nats = self._entry_nats.take(places)
        if plan.shifts.any():
            nats += math.log(2) * plan.shifts
        escaped = np.flatnonzero(magnitudes >= ESCAPE)
        lengths = np.frexp(((magnitudes[escaped] - ESCAPE) >> 1) + 1)[1] - 1
        nats[escaped] += math.log(2) * lengths + math.log(layout.ESCAPE_LENGTHS)
        if self.code.whole_runs:
            runs = plan.runs.places.reshape(-1, self.code.run_length)
            odd = self.frequencies.odds[:, 0] / TOTAL
            bins = plan.bins[runs]
            logs = np.log(odd)[bins] @ WORDS.T + np.log1p(-odd)[bins] @ (1 - WORDS.T)
            nats[runs] += np.log(np.exp(logs).sum(1, keepdims=True)) / self.code.run_length
        nats *= plan.active
        return nats


# The search's tables take 7 MB for each.
@functools.lru_cache(4)
def _recent(quantizer: Quantizer) -> Quantizer:
    return quantizer


@compiled
def _reconstruct(
    half_steps: Array,
    offsets: Array,
    symbols: Array,
    cosets: Array,
    bins: Array,
    shifts: Array,
    coded: Array,
    units: Array,
) -> None:
    for i in range(len(symbols)):
        symbol, in_odd_state = int64(symbols[i]), int64(cosets[i]) >> 1
        magnitude, row = abs(symbol), 3 * int64(bins[i]) + int64(coded[i]) + in_odd_state
        offset = offsets[uint64(ENTRIES * row + min(magnitude, ESCAPE + (magnitude & 1)))]
        point = half_steps[uint64(row)] * (2 * magnitude - in_odd_state)
        units[i] = (int64(symbol > 0) - int64(symbol < 0)) * (point + offset * (shifts[i] == 0))
