"""From residuals to symbols, and from symbols to values and code lengths."""

import functools
import math
from typing import NamedTuple

import tensorflow as tf

from keras_lattice.entropy import arrays
from keras_lattice.entropy import tables as layout
from keras_lattice.entropy.arrays import Array
from keras_lattice.entropy.coset_code import CosetCode
from keras_lattice.entropy.hamming import Hamming
from keras_lattice.entropy.search import Candidates, Runs, search
from keras_lattice.entropy.tables import BINS, ENTRIES, KINDS, UNIT, Tables
from keras_lattice.entropy.trellis import Trellis

NAMES = ("trellis", "E8", "Z", "round")
MAX_RESIDUAL = 2**21
"""How many steps a value may be from its `loc`."""


@functools.cache
def get_code(name: str, states: int = 0, run_length: int = CosetCode.run_length) -> CosetCode:
    """Returns the coset code of one of `NAMES`."""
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

    bins: Array
    shifts: Array
    active: Array
    coded: Array


class Symbols(NamedTuple):
    """Signed integers, and the kind of quantiser that each is of. Masked ones are 0."""

    values: Array
    kinds: Array


class Quantizer(NamedTuple):
    """A coset code and its tables. Residuals and scales are `(examples, size)`, in steps."""

    code: CosetCode
    tables: Tables

    def plan(self, scales: Array, active: Array) -> Plan:
        """Sorts float32 scales into bins. `active` is the boolean mask."""
        active = arrays.cast(active, "int32")
        bins, shifts = layout.classify(scales)
        coded = arrays.take(self.tables.coded, bins) * active
        if self.code.whole_runs:
            counts = arrays.reduce_sum(coded, 1)[:, None]
            in_whole_run = arrays.cumsum(coded, 1) <= counts - counts % self.code.run_length
            coded *= arrays.cast(in_whole_run, "int32")
        return Plan(bins * active, shifts * active, active, coded)

    def quantize(self, residuals: Array, plan: Plan) -> Symbols:
        """Returns the symbols of residuals that are below `MAX_RESIDUAL`, and 0 where masked."""
        if self.code.name == "round":
            return Symbols(arrays.cast(arrays.rint(residuals), "int32"), 0 * plan.bins)
        sizes = arrays.cast(arrays.rint(arrays.absolute(residuals) * UNIT), "int32")
        rows = plan.bins + BINS * arrays.minimum(plan.shifts, 1)
        scalar, candidates = get_code("Z"), Candidates.of(self.tables)
        found = search(scalar, candidates, plan.active - plan.coded, sizes, rows)
        if self.code is not scalar:
            found += search(self.code, candidates, plan.coded, sizes, rows)
        signs = 1 - 2 * arrays.cast(residuals < 0, "int32")
        return Symbols(signs * arrays.right_shift(found, 2), arrays.bitwise_and(found, 3))

    def reconstruct(self, symbols: Symbols, plan: Plan) -> Array:
        """Returns what the symbols stand for, in `UNIT`s of a step."""
        rows, magnitudes = len(KINDS) * plan.bins + symbols.kinds, arrays.absolute(symbols.values)
        half_steps = arrays.take(self.tables.half_steps, rows)
        points = half_steps * (2 * magnitudes - arrays.right_shift(symbols.kinds, 1))
        offsets = arrays.take(self.tables.offsets, ENTRIES * rows + layout.entry(magnitudes))
        return arrays.sign(symbols.values) * arrays.where(plan.shifts > 0, points, points + offsets)

    def nats(self, symbols: Symbols, plan: Plan) -> tf.Tensor:
        """Returns each value's code length in float64. A run's normaliser is shared out evenly."""
        magnitudes = tf.abs(layout.fold(symbols.values, plan.shifts))
        places = ENTRIES * (len(KINDS) * plan.bins + symbols.kinds) + layout.entry(magnitudes)
        shares = tf.cast(tf.reshape(self.tables.frequencies, [-1]), tf.float64) / layout.TOTAL
        nats = tf.gather(-tf.math.log(shares), places) + _raw_nats(magnitudes, plan.shifts)
        if self.code.whole_runs:
            runs = Runs.of(self.code, plan.coded)
            odds = layout.odd_frequencies(self.tables.frequencies)[:, layout.EVEN_STATE]
            odd_shares = tf.gather(
                tf.cast(odds, tf.float64) / layout.TOTAL, runs.arrange(plan.bins)
            )
            logs = self.code.log_normalizer(odd_shares) / self.code.run_length
            nats += tf.gather(logs, runs.slots // self.code.run_length) * tf.cast(
                plan.coded, tf.float64
            )
        return nats * tf.cast(plan.active, tf.float64)


def _raw_nats(magnitudes: tf.Tensor, shifts: tf.Tensor) -> tf.Tensor:
    """The cost of the low bits of a wide scale's symbol, and of what follows an escape."""
    excess = tf.bitwise.right_shift(magnitudes - layout.ESCAPE, 1) + 1
    exponents = tf.bitwise.right_shift(tf.bitcast(tf.cast(excess, tf.float32), tf.int32), 23) - 127
    escaped = tf.cast(excess > 0, tf.int32)
    bits = tf.cast(shifts + escaped * exponents, tf.float64)
    return math.log(2) * bits + math.log(layout.ESCAPE_LENGTHS) * tf.cast(escaped, tf.float64)
