"""From residuals to symbols, and from symbols to values and code lengths, in tensor ops."""

import functools
import math
from typing import NamedTuple

from keras_lattice import _backend
from keras_lattice._backend import Tensor, ops
from keras_lattice.entropy.coset_code import CosetCode
from keras_lattice.entropy.hamming import Hamming
from keras_lattice.entropy.search import Candidates, Runs, entry, search
from keras_lattice.entropy.trellis import Trellis
from keras_lattice_runtime.entropy import _tables as layout
from keras_lattice_runtime.entropy._tables import BINS, ENTRIES, KINDS, UNIT, Tables

# A float32 has so many bits after its exponent, and that exponent for the number 1.
_MANTISSA_BITS, _EXPONENT_BIAS = 23, 127


@functools.cache
def get_code(name: str, states: int = 0, run_length: int = CosetCode.run_length) -> CosetCode:
    """Returns the coset code of that name."""
    if name == "trellis":
        return Trellis(states, run_length)
    return Hamming() if name == "E8" else CosetCode(name)


class Plan(NamedTuple):
    """What the decoder knows of each value beforehand. All are `(examples, size)` int32.

    Attributes:
        bins: The bin of its scale.
        shifts: How many raw bits its symbol has.
        active: 0 if it is masked.
        coded: 1 if it goes through the coset code.
    """

    bins: Tensor
    shifts: Tensor
    active: Tensor
    coded: Tensor


class Symbols(NamedTuple):
    """Signed integers, and the kind of quantiser that each is of. Masked ones are 0."""

    values: Tensor
    kinds: Tensor


class Quantizer(NamedTuple):
    """A coset code and its tables. Residuals and scales are `(examples, size)`, in steps."""

    code: CosetCode
    tables: Tables

    def plan(self, scales: Tensor, active: Tensor) -> Plan:
        """Sorts scales into bins. `active` is the boolean mask."""
        active = ops.cast(active, "int32")
        bins, shifts = _classify(ops.cast(scales, "float32"))
        coded = _look_up(self.tables.coded, bins) * active
        if self.code.whole_runs:
            counts = ops.sum(coded, 1, keepdims=True)
            in_whole_run = ops.cumsum(coded, 1) <= counts - counts % self.code.run_length
            coded = coded * ops.cast(in_whole_run, "int32")
        return Plan(bins * active, shifts * active, active, coded)

    def quantize(self, residuals: Tensor, plan: Plan) -> Symbols:
        """Returns the symbols of residuals that are below `MAX_RESIDUAL`, and 0 where masked."""
        if self.code.name == "round":
            return Symbols(ops.cast(ops.round(residuals), "int32"), ops.zeros_like(plan.bins))
        sizes = ops.cast(ops.round(ops.abs(residuals) * UNIT), "int32")
        rows = plan.bins + BINS * ops.minimum(plan.shifts, 1)
        candidates = Candidates.of(self.tables)
        found = search(get_code("Z"), candidates, plan.active - plan.coded, sizes, rows)
        if layout.SCALAR not in self.code.kinds:
            found = found + search(self.code, candidates, plan.coded, sizes, rows)
        signs = 1 - 2 * ops.cast(residuals < 0, "int32")
        return Symbols(signs * ops.right_shift(found, 2), found & 3)

    def reconstruct(self, symbols: Symbols, plan: Plan) -> Tensor:
        """Returns what the symbols stand for, in `UNIT`s of a step."""
        rows, magnitudes = len(KINDS) * plan.bins + symbols.kinds, ops.abs(symbols.values)
        half_steps = _look_up(self.tables.half_steps, rows)
        points = half_steps * (2 * magnitudes - ops.right_shift(symbols.kinds, 1))
        offsets = _look_up(self.tables.offsets, ENTRIES * rows + entry(magnitudes))
        return ops.sign(symbols.values) * ops.where(plan.shifts > 0, points, points + offsets)

    @_backend.wide
    def nats(self, symbols: Symbols, plan: Plan) -> Tensor:
        """Returns each value's code length. A run's normaliser is shared out evenly."""
        dtype, magnitudes = _backend.widest_float(), ops.abs(_fold(symbols.values, plan.shifts))
        places = ENTRIES * (len(KINDS) * plan.bins + symbols.kinds) + entry(magnitudes)
        shares = ops.cast(self.tables.frequencies, dtype) / layout.TOTAL
        nats = _look_up(-ops.log(shares), places) + _raw_nats(magnitudes, plan.shifts, dtype)
        if self.code.whole_runs:
            runs, length = Runs.of(self.code, plan.coded), self.code.run_length
            odd_shares = 2 * ops.sum(shares[:, layout.EVEN_STATE, 1::2], 1)
            logs = self.code.log_normalizer(ops.take(odd_shares, runs.arrange(plan.bins))) / length
            nats = nats + ops.take(logs, runs.slots // length) * ops.cast(plan.coded, dtype)
        return nats * ops.cast(plan.active, dtype)


def _look_up(table: Tensor, places: Tensor) -> Tensor:
    return ops.take(ops.reshape(_backend.convert(table), [-1]), places)


def _classify(scales: Tensor) -> tuple[Tensor, Tensor]:
    """The runtime's `classify`."""
    bits = _backend.float_bits(ops.clip(scales, layout.NARROWEST_SCALE, layout.WIDEST_SCALE))
    rounded = ops.right_shift(bits + 2 ** (layout.DROPPED_BITS - 1), layout.DROPPED_BITS)
    numbers, octave = rounded - layout.FIRST_BIN, layout.BINS_PER_OCTAVE
    shifts = ops.maximum(numbers - (BINS - octave), 0) // octave
    return numbers - octave * shifts, shifts


def _fold(symbols: Tensor, shifts: Tensor) -> Tensor:
    """The runtime's `fold`."""
    half = ops.right_shift(ops.left_shift(ops.ones_like(shifts), shifts), 1)
    return 2 * ops.right_shift(ops.right_shift(symbols, 1) + half, shifts) + (symbols & 1)


def _raw_nats(magnitudes: Tensor, shifts: Tensor, dtype: str) -> Tensor:
    """Returns the cost of the raw bits of a wide scale's symbol, and of what follows an escape."""
    excess = ops.right_shift(magnitudes - layout.ESCAPE, 1) + 1
    bits = _backend.float_bits(ops.cast(excess, "float32"))
    lengths = ops.right_shift(bits, _MANTISSA_BITS) - _EXPONENT_BIAS
    is_escape = ops.cast(excess > 0, "int32")
    raw_bits, escapes = (ops.cast(x, dtype) for x in (shifts + is_escape * lengths, is_escape))
    return math.log(2) * raw_bits + math.log(layout.ESCAPE_LENGTHS) * escapes
