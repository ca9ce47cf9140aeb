"""What the decoder knows of each value before it reads a byte."""

from typing import NamedTuple

import numpy as np

from keras_lattice_runtime._compiling import compiled, int32, uint64
from keras_lattice_runtime.entropy._arrays import flat
from keras_lattice_runtime.entropy._tables import (
    BINS,
    BINS_PER_OCTAVE,
    DROPPED_BITS,
    FIRST_BIN,
    NARROWEST_SCALE,
    WIDEST_SCALE,
)

Array = np.ndarray

# Runs and steps are transposed in tiles of this side, which stay in the cache.
_TILE = 256
# Positive floats are ordered as their bits are.
_LOWEST_BITS, _HIGHEST_BITS = np.array([NARROWEST_SCALE, WIDEST_SCALE], np.float32).view(np.int32)


class Runs(NamedTuple):
    """The coded values, cut into runs that never cross examples.

    Attributes:
        places: The flat index of each coded value.
        starts: Where in `places` each run starts. The longest runs come first.
        lengths: Of each run.
    """

    places: Array
    starts: Array
    lengths: Array

    @classmethod
    def of(cls, places: Array, counts: Array, run_length: int) -> "Runs":
        """Cuts up the places of examples that each have so many coded values."""
        runs = -(-counts // run_length)
        lengths = np.full(runs.sum(), run_length, np.int64)
        lengths[np.cumsum(runs)[runs > 0] - 1] = (counts[runs > 0] - 1) % run_length + 1
        longest_first = np.argsort(-lengths, kind="stable")
        return cls(places, (np.cumsum(lengths) - lengths)[longest_first], lengths[longest_first])

    def widths(self) -> Array:
        """Returns how many runs have a first value, a second one, and so on."""
        return np.searchsorted(-self.lengths, -np.arange(self.lengths[:1].sum()))

    def side_by_side(self, values: Array) -> Array:
        """Picks from all values the first of each run, then the second of each, and so on."""
        result = np.empty(len(self.places), values.dtype)
        _transpose(*self, self._step_starts(), values, result, False)
        return result

    def put_back(self, picked: Array, values: Array) -> None:
        """The inverse of `side_by_side`. It writes into `values`."""
        _transpose(*self, self._step_starts(), values, picked, True)

    def _step_starts(self) -> Array:
        widths = self.widths()
        return np.asarray(np.cumsum(widths) - widths)


class Plan(NamedTuple):
    """How each value is coded. The first four are flat uint8 arrays, all 0 at a masked value.

    Attributes:
        bins: The bin of its scale.
        shifts: How many raw bits its symbol has.
        active: 1 unless it is masked.
        coded: 1 if it goes through the coset code.
        runs: The coded values.
    """

    bins: Array
    shifts: Array
    active: Array
    coded: Array
    runs: Runs


def sort_scales(scales: Array, coded_bins: Array) -> tuple[Array, Array, Array]:
    """Returns the flat bins, shifts and coded flags of non-negative float32 scales."""
    bits = flat(np.asarray(scales, np.float32)).view(np.int32)
    bins, shifts, coded = (np.empty(bits.size, np.uint8) for _ in range(3))
    _classify(bits, coded_bins, bins, shifts, coded)
    return bins, shifts, coded


@compiled
def _classify(bits: Array, coded_bins: Array, bins: Array, shifts: Array, coded: Array) -> None:
    """The tables' `classify`, in a loop that the compiler can vectorise."""
    for i in range(len(bits)):
        clipped = min(max(bits[i], _LOWEST_BITS), _HIGHEST_BITS)
        number = int32((int32(clipped + 2 ** (DROPPED_BITS - 1)) >> DROPPED_BITS) - FIRST_BIN)
        shift = int32(max(number - (BINS - BINS_PER_OCTAVE), 0) // BINS_PER_OCTAVE)
        bins[i], shifts[i] = number - BINS_PER_OCTAVE * shift, shift
    for i in range(len(bits)):
        coded[i] = coded_bins[bins[i]]


@compiled
def _transpose(
    places: Array,
    starts: Array,
    lengths: Array,
    step_starts: Array,
    values: Array,
    picked: Array,
    backwards: bool,
) -> None:
    for first_run in range(0, len(starts), _TILE):
        for first_step in range(0, lengths[first_run], _TILE):
            for run in range(first_run, min(first_run + _TILE, len(starts))):
                start = starts[run]
                for t in range(first_step, min(first_step + _TILE, lengths[run])):
                    here = uint64(places[uint64(start + t)])
                    there = uint64(step_starts[uint64(t)] + run)
                    if backwards:
                        values[here] = picked[there]
                    else:
                        picked[there] = values[here]
