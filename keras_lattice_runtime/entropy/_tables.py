"""The integer tables that say what a symbol stands for, and what it costs.

A value's scale picks a *bin*. Each bin has three *kinds* of quantiser: a scalar one, and one for
the even and one for the odd states of a coset code. Symbol `k` stands for `2k` half-steps, or in
an odd state for `2k - sign(k)`. docs/formats/entropy.md specifies all of it.
"""

import functools
from collections.abc import Sequence
from importlib import resources
from typing import Any, NamedTuple

import numpy as np

from keras_lattice_runtime import _checks as checks
from keras_lattice_runtime.entropy._arrays import on_host, read_only

SCALAR, EVEN_STATE, ODD_STATE = KINDS = range(3)
UNIT = 256
"""Half-steps and offsets are counted in 256ths of a step."""
TOTAL = 2**24
"""What the frequencies of all symbols, of both signs, sum to."""
ESCAPE = 128
"""Magnitudes from this one on share two entries, one for each parity."""
ENTRIES = ESCAPE + 2
ESCAPE_LENGTHS = 24
"""An escaped magnitude is followed by a number of fewer bits than this."""
BINS = 67
BINS_PER_OCTAVE = 8
MAX_RESIDUAL = 2**21
"""How many steps a value may be from its `loc`. In `UNIT`s, that still fits an int32."""

# A float32's exponent and first three mantissa bits number the bins, from a scale of 1/16.
DROPPED_BITS = 20
FIRST_BIN = (127 - 4) * BINS_PER_OCTAVE
NARROWEST_SCALE, WIDEST_SCALE = 2.0**-4, 2.0**21
# Within these bounds, the search's int32 costs cannot overflow on the longest run.
_LARGEST_HALF_STEP, _LARGEST_OFFSET = 2 * UNIT, UNIT


class Tables(NamedTuple):
    """Four int32 arrays, or the same as tensors.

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
        return Tables(*(np.array(on_host("tables", table), np.int32) for table in self))


SHAPES = Tables((BINS,), (BINS, len(KINDS)), *[(BINS, len(KINDS), ENTRIES)] * 2)
_BOUNDS = Tables((0, 1), (1, _LARGEST_HALF_STEP), (1, TOTAL), (-_LARGEST_OFFSET, _LARGEST_OFFSET))


def checked(tables: Sequence[Any]) -> Tables:
    """Returns a read-only copy of the tables, or raises. Compiled code relies on this check."""
    if not isinstance(tables, Sequence) or len(tables) != len(SHAPES):
        raise checks.invalid("tables", f"the four arrays {Tables._fields}", type(tables).__name__)
    copies = []
    for field, table, shape, (low, high) in zip(
        Tables._fields, tables, SHAPES, _BOUNDS, strict=True
    ):
        name = f"tables.{field}"
        table = on_host(name, table)
        if table.shape != shape:
            raise checks.invalid(f"{name}.shape", str(shape), table.shape)
        for extreme in (table.min(), table.max()):
            if not low <= extreme <= high:
                raise checks.invalid(name, f"from {low} to {high}", extreme.item())
        copies.append(read_only(np.array(table, np.int32, order="C")))
    result = Tables(*copies)
    totals = 2 * result.frequencies.sum(-1, np.int64) - result.frequencies[..., 0]
    if (totals != TOTAL).any():
        expected = "frequencies that sum to 2^24 over both signs"
        raise checks.invalid("tables.frequencies", expected, totals[totals != TOTAL][0].item())
    return result


def default_tables(code_name: str, distribution: str) -> Tables:
    """Returns the tables that ship with the library."""
    return Tables(*(table.copy() for table in _shipped(f"{distribution} {code_name}")))


@functools.cache
def _shipped(prefix: str) -> list[np.ndarray]:
    path = resources.files(__package__) / "default_tables.npz"
    with path.open("rb") as file, np.load(file) as stored:
        return [stored[f"{prefix} {name}"] for name in Tables._fields]


def bin_scales() -> np.ndarray:
    """Returns the scale at the centre of each bin: 1/16, 9/128, ..., 18, 20."""
    return ((np.arange(BINS, dtype=np.int32) + FIRST_BIN) << DROPPED_BITS).view(np.float32)


def classify(scales: Any) -> tuple[np.ndarray, np.ndarray]:
    """Returns the bin of each scale, and its *shift*: how many bits of its symbol are sent raw.

    A scale beyond the last bin is halved that many times. Only integer arithmetic decides.
    """
    bits = np.clip(np.asarray(scales, np.float32), NARROWEST_SCALE, WIDEST_SCALE).view(np.int32)
    numbers = ((bits + 2 ** (DROPPED_BITS - 1)) >> DROPPED_BITS) - FIRST_BIN
    shifts = np.maximum(numbers - (BINS - BINS_PER_OCTAVE), 0) // BINS_PER_OCTAVE
    return numbers - BINS_PER_OCTAVE * shifts, shifts


def fold(symbols: Any, shifts: Any) -> np.ndarray:
    """Drops the raw bits of symbols. They lie above the lowest bit, which the coset code needs."""
    symbols, shifts = np.asarray(symbols), np.asarray(shifts, np.int32)
    return np.asarray(2 * (((symbols >> 1) + (1 << shifts >> 1)) >> shifts) + parity(symbols))


def entry(magnitudes: Any) -> np.ndarray:
    """Returns where in a table each magnitude is."""
    return np.asarray(np.minimum(magnitudes, ESCAPE + parity(magnitudes)))


def parity(integers: Any) -> np.ndarray:
    """Returns the lowest bits."""
    return np.asarray(np.bitwise_and(integers, 1))


def odd_frequencies(frequencies: Any) -> np.ndarray:
    """Returns the total frequency of the odd symbols, `(bins, kinds)`."""
    return np.asarray(2 * np.asarray(frequencies)[..., 1::2].sum(-1, np.int32))
