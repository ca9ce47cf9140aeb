"""Finds the symbols that minimise squared error plus λ times their nats.

Costs are integers, so every device and compiler picks the same symbols.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from keras_lattice import checks
from keras_lattice.entropy import arrays
from keras_lattice.entropy.arrays import Array
from keras_lattice.entropy.coset_code import CosetCode
from keras_lattice.entropy.tables import (
    BINS,
    ENTRIES,
    KINDS,
    ODD_STATE,
    TOTAL,
    UNIT,
    Tables,
    entry,
    parity,
)

RATE_WEIGHT = 1 / 6
"""λ: the slope at which the best quantisers have rounding's error, 1/12."""
# However unlikely a value is, it is then never moved by much more than a step to save bits.
_LARGEST_PENALTY = 6.0
_PENALTY_BITS = 18


class Candidates(NamedTuple):
    """Flat tables for the search. After the last bin come copies for scales with raw bits.

    Attributes:
        half_steps: As stored.
        entries: Each offset, above the bits of λ times the nats: one look-up gives both.
    """

    half_steps: tf.Tensor
    entries: tf.Tensor

    @classmethod
    def of(cls, tables: Tables) -> "Candidates":
        """Derives them from the stored tables."""
        logs = arrays.log(arrays.cast(tables.frequencies, "float64"))
        logs = arrays.maximum(logs, arrays.reduce_max(logs, -1)[..., None] - _LARGEST_PENALTY)
        nats = math.log(TOTAL) - logs
        # The first bin takes a scale of 0, which says nothing about where a value may be.
        weights = RATE_WEIGHT * UNIT**2 * np.sign(np.arange(BINS))[:, None, None]
        penalties = arrays.cast(arrays.rint(weights * nats), "int32")
        entries = tables.offsets * 2**_PENALTY_BITS + penalties
        doubled = ([tables.half_steps] * 2, [entries, 0 * entries])
        return cls(
            *(
                tf.convert_to_tensor(arrays.reshape(arrays.concatenate(*pair), [-1]))
                for pair in doubled
            )
        )


class Runs(NamedTuple):
    """Some of the `(examples, size)` values, laid out in runs that never cross examples.

    Attributes:
        sources: `(runs, length)`, 1 more than the flat index of each value, or 0 for none.
        slots: `(examples, size)`, the flat index of each value in `sources`, or of an empty slot.
    """

    sources: tf.Tensor
    slots: tf.Tensor

    @classmethod
    def of(cls, code: CosetCode, chosen: tf.Tensor) -> "Runs":
        """Lays out the values where the int32 `chosen` is 1."""
        counts, limit = tf.reduce_sum(chosen, 1), code.run_length
        runs = (counts + limit - 1) // limit
        if checks.in_xla():
            examples, longest = tf.unstack(tf.shape(chosen))
            total = examples * ((longest + limit - 1) // limit)
        else:
            total, longest = tf.reduce_sum(runs), tf.reduce_max(counts)
        length = limit if code.whole_runs else tf.clip_by_value(longest, 1, limit)
        starts = length * tf.cumsum(runs, exclusive=True)
        slots = starts[:, None] + tf.cumsum(chosen, 1, exclusive=True)
        # The others go to a spare run.
        slots = tf.where(chosen > 0, slots, total * length)
        numbers = tf.reshape(tf.range(1, tf.size(chosen) + 1), tf.shape(chosen)) * chosen
        sources = tf.math.unsorted_segment_sum(numbers, slots, (total + 1) * length)
        return cls(tf.reshape(sources, [-1, length]), slots)

    def arrange(self, values: tf.Tensor) -> tf.Tensor:
        """Maps `(examples, size)` to `(runs, length)`, with zeros in the empty slots."""
        return tf.gather(tf.pad(tf.reshape(values, [-1]), [[1, 0]]), self.sources)

    def restore(self, values: tf.Tensor) -> tf.Tensor:
        """The inverse of `arrange`."""
        return tf.gather(tf.reshape(values, [-1]), self.slots)


def search(
    code: CosetCode, candidates: Candidates, chosen: Array, sizes: Array, rows: Array
) -> Array:
    """Returns `4 * magnitude + kind` of each chosen value, and 0 for the others.

    Args:
        code: Says which parities may follow which.
        candidates: The tables.
        chosen: `(examples, size)`, 1 for the values to quantise.
        sizes: Likewise, the residuals' magnitudes, in `UNIT`s of a step.
        rows: Likewise, each value's bin, plus `BINS` if it has raw bits.
    """
    if tf.executing_eagerly():
        return _search_tiles(code, candidates, *map(np.asarray, (chosen, sizes, rows)))
    runs = Runs.of(code, chosen)
    arguments = [*map(runs.arrange, (sizes, rows)), runs.sources > 0]
    return runs.restore(tf.transpose(_search(code, candidates, *map(tf.transpose, arguments))))


def _search_tiles(
    code: CosetCode, candidates: Candidates, chosen: np.ndarray, sizes: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """`search` by compiled code, which is faster. Tiles of few shapes keep compiling rare."""
    result, places, counts = np.zeros(chosen.shape, np.int32), np.flatnonzero(chosen), chosen.sum(1)
    if not places.size:
        return result
    runs = -(-counts // code.run_length)
    width, tile_size = code.run_length, code.tile_size
    if runs.sum() * width > tile_size:  # Many short runs take a narrower tile.
        width = next((w for w in (width >> 6, width >> 4, width >> 2) if w >= counts.max()), width)
    height, gaps = tile_size // width, width * runs - counts
    slots = np.arange(places.size) + np.repeat(np.cumsum(gaps) - gaps, counts)

    def tiles(values: np.ndarray) -> np.ndarray:
        flat = np.zeros(-(-runs.sum() // height) * height * width, values.dtype)
        flat[slots] = values
        return flat.reshape(-1, height, width).swapaxes(1, 2)

    arguments = map(tiles, (sizes.take(places), rows.take(places), np.ones(places.size, bool)))
    found = [_compiled(code)(candidates, *tile).numpy().T for tile in zip(*arguments, strict=True)]
    result.put(places, np.concatenate(found).take(slots))
    return result


@functools.cache
def _compiled(code: CosetCode) -> Callable[..., tf.Tensor]:
    return tf.function(functools.partial(_search, code), autograph=False, jit_compile=True)


def _search(
    code: CosetCode, candidates: Candidates, sizes: tf.Tensor, rows: tf.Tensor, present: tf.Tensor
) -> tf.Tensor:
    """`search` on arguments laid out as `(length, runs)`."""

    def cheapest(coset: Any) -> tuple[tf.Tensor, tf.Tensor]:
        return _cheapest(candidates, sizes, rows, code.kinds[0] + coset // 2, coset % 2)

    costs = tf.stack([cheapest(coset)[0] for coset in range(2 * len(code.kinds))], 1)
    cosets = code.best_path(costs, present)
    found = 4 * cheapest(cosets)[1] + code.kinds[0] + cosets // 2
    return tf.where(present, found, 0)


def _cheapest(
    candidates: Candidates, sizes: tf.Tensor, rows: tf.Tensor, kind: Any, bit: Any
) -> tuple[tf.Tensor, tf.Tensor]:
    """Returns the cost and the magnitude of the best symbol of that kind and parity."""
    rows, in_odd_state = len(KINDS) * rows + kind, kind // ODD_STATE
    half_step = tf.gather(candidates.half_steps, rows)
    below = tf.truncatediv(sizes + in_odd_state * half_step, 2 * half_step)

    def cost(magnitudes: tf.Tensor) -> tf.Tensor:
        packed = tf.gather(candidates.entries, ENTRIES * rows + entry(magnitudes))
        offset = tf.bitwise.right_shift(packed, _PENALTY_BITS)
        error = sizes - half_step * tf.maximum(2 * magnitudes - in_odd_state, 0) - offset
        return error * error + tf.bitwise.bitwise_and(packed, 2**_PENALTY_BITS - 1)

    # The two on either side. No penalty is large enough to favour one further off.
    inner = below - parity(below + bit)
    inner, outer = tf.maximum(inner, bit), inner + 2
    inner_cost, outer_cost = cost(inner), cost(outer)
    return tf.minimum(inner_cost, outer_cost), tf.where(outer_cost < inner_cost, outer, inner)
