"""The integer tables that say what a symbol stands for, and what it costs.

A value's scale picks a *bin*, and each bin has three *kinds* of quantiser: a scalar one, and one
for each parity of a coset code's state. Symbol `k` stands for `2k` half-steps, or in an odd state
for `2k - sign(k)`. docs/formats/entropy.md specifies all of it.
"""

from importlib import resources
from typing import Any, NamedTuple

import numpy as np

from keras_lattice.entropy import arrays
from keras_lattice.entropy.arrays import Array

SCALAR, EVEN_STATE, ODD_STATE = KINDS = range(3)
UNIT = 256
"""Half-steps and offsets count in this fraction of a step."""
TOTAL = 2**24
"""What the frequencies of all symbols, of both signs, sum to."""
ESCAPE = 128
"""Magnitudes from this one on share two entries, one for each parity."""
ENTRIES = ESCAPE + 2
ESCAPE_LENGTHS = 24
BINS = 67
BINS_PER_OCTAVE = 8

# A float32's exponent and first three mantissa bits number the bins, from a scale of 1/16.
_DROPPED_BITS = 20
_FIRST_BIN = (127 - 4) * BINS_PER_OCTAVE
_WIDEST_SCALE = 2.0**21


class Tables(NamedTuple):
    """Arrays or tensors of int32.

    Attributes:
        coded: `(bins,)`, 1 where values go through the coset code, and 0 where they are scalar.
        half_steps: `(bins, kinds)`.
        frequencies: `(bins, kinds, entries)`, for each sign of each magnitude.
        offsets: `(bins, kinds, entries)`, how far outward of its point a symbol's centroid lies.
    """

    coded: Any
    half_steps: Any
    frequencies: Any
    offsets: Any

    def numpy(self) -> "Tables":
        """Returns the tables as arrays."""
        return Tables(*(np.asarray(table, np.int32) for table in self))


def default_tables(code_name: str, distribution: str) -> Tables:
    """Returns the tables that ship with the library."""
    path = resources.files("keras_lattice_runtime.entropy") / "default_tables.npz"
    with path.open("rb") as file, np.load(file) as stored:
        return Tables(*(stored[f"{distribution} {code_name} {name}"] for name in Tables._fields))


def bin_scales() -> np.ndarray:
    """Returns the scale at the centre of each bin: 1/16, 9/128, ..., 18, 20."""
    return ((np.arange(BINS, dtype=np.int32) + _FIRST_BIN) << _DROPPED_BITS).view(np.float32)


def classify(scales: Array) -> tuple[Array, Array]:
    """Returns the bin of each float32 scale, and how many low bits of its symbol are sent raw.

    A scale beyond the last bin is halved that many times. Only integer arithmetic decides.
    """
    bits = arrays.bitcast(arrays.clip(scales, 2.0**-4, _WIDEST_SCALE), "int32")
    numbers = arrays.right_shift(bits + 2 ** (_DROPPED_BITS - 1), _DROPPED_BITS) - _FIRST_BIN
    shifts = arrays.right_shift(arrays.maximum(numbers - (BINS - BINS_PER_OCTAVE), 0), 3)
    return numbers - BINS_PER_OCTAVE * shifts, shifts


def fold(symbols: Array, shifts: Array) -> Array:
    """Drops the raw bits of symbols: those just above the lowest, which the coset code needs."""
    half = arrays.right_shift(arrays.left_shift(1, shifts), 1)
    return 2 * arrays.right_shift(arrays.right_shift(symbols, 1) + half, shifts) + parity(symbols)


def entry(magnitudes: Array) -> Array:
    """Returns where in a table each magnitude is."""
    return arrays.minimum(magnitudes, ESCAPE + parity(magnitudes))


def parity(integers: Array) -> Array:
    """Returns the lowest bits."""
    return arrays.bitwise_and(integers, 1)


def odd_frequencies(frequencies: Array) -> Array:
    """Returns the total frequency of the odd symbols, `(bins, kinds)`."""
    return 2 * arrays.reduce_sum(frequencies[..., 1::2], -1)
