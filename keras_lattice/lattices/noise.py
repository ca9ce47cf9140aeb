"""Counter-based random numbers, from which every dither is made."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from keras_lattice import _backend, checks
from keras_lattice._backend import Tensor, as_words, exporting, ops, support, xor_shift

# The constants of the SplitMix64 generator: its increment and its two multipliers.
_INCREMENT = 0x9E3779B97F4A7C15
_MULTIPLIERS = (0xBF58476D1CE4E5B9, 0x94D049BB133111EB)
# Half the step of a float32 fraction. It stands in for zero, whose quantiles are infinite.
_SMALLEST_FRACTION = 2.0**-25


class NoiseKey(NamedTuple):
    """Names the random numbers of a batch, with one row for each example.

    Each number is a function of `(seed, stream, index, position)` in 64-bit integer arithmetic.
    So it does not depend on the batching, the device, the back end or any global state. Let
    `step(s, k)` be output number `k`, counted from 0, of the SplitMix64 generator started at the
    state `s`. Then

        word = step(step(step(step(seed, 0), stream), index), position)
        fraction = (word >> 11) / 2**53

    Attributes:
        seed: A non-negative integer, or `(n,)` of them.
        index: `(n,)` integers, each example's place in its data set.
        stream: An integer, or `(n,)` integers, that select among independent draws.
    """

    seed: Any
    index: Any
    stream: Any = 0

    @classmethod
    def for_batch(cls, seed: Any, size: Any, first_index: Any = 0, stream: Any = 0) -> "NoiseKey":
        """Returns the key of `size` consecutive examples."""
        if not _backend.is_tensor(first_index):
            first_index = checks.integer("first_index", first_index, 0, 2**62)
        index = as_words(first_index) + as_words(ops.arange(size))
        fields = as_words(checks.seed(seed)), index, as_words(stream)
        return cls(*map(_backend.words_as_seed, fields))

    @_backend.wide
    def uniform(self, shape: Sequence[int] | Tensor, dtype: Any = np.float32) -> Tensor:
        """Returns `(n, *shape)` fractions in [0, 1). Positions count in row-major order."""
        exporting.refuse("A dither or other noise, whose generator needs 64-bit integers,")
        sizes = ops.unstack(shape) if _backend.is_tensor(shape) else shape
        dtype = _backend.name_of(dtype)
        dtype = _backend.widest_float() if dtype == "float64" else dtype
        bits = np.finfo(dtype).nmant + 1
        words = _words(*map(as_words, (*self, ops.arange(math.prod(sizes)))))
        fractions = _backend.top_bits(words, bits, dtype) * 2.0**-bits
        return ops.reshape(fractions, (ops.shape(fractions)[0], *sizes))

    @_backend.wide
    def normal(self, shape: Sequence[int], dtype: Any = np.float32) -> Tensor:
        """Returns `(n, *shape)` standard normal numbers."""
        return ops.ndtri(self._open_uniform(shape, dtype))

    @_backend.wide
    def logistic(self, shape: Sequence[int], dtype: Any = np.float32) -> Tensor:
        """Returns `(n, *shape)` standard logistic numbers."""
        fractions = self._open_uniform(shape, dtype)
        return ops.log(fractions) - ops.log1p(-fractions)

    def fork(self) -> "NoiseKey":
        """Returns a key for the same examples whose numbers are independent of these."""
        return self._replace(seed=_backend.words_as_seed(_step(as_words(self.seed), as_words(1))))

    def stateless_seed(self) -> Tensor:
        """Returns a seed for TensorFlow's stateless samplers, one for the whole batch."""
        support.require_tensorflow("NoiseKey.stateless_seed")
        # A sum, so that an empty batch has a first index too.
        first = ops.sum(ops.cast(self.index, "int64")[:1])
        word = _step(_step(as_words(self.seed), as_words(2)), as_words(first))
        return ops.cast(ops.stack([word, _backend.top_bits(word, 32, "uint64")], -1), "int32")

    def _open_uniform(self, shape: Sequence[int], dtype: Any) -> Tensor:
        return ops.maximum(self.uniform(shape, dtype), _SMALLEST_FRACTION)


def row_seeds(seed: Any, rows: int, first_index: int) -> tuple[np.ndarray, np.ndarray]:
    """Returns the seed and the index of each row's dither, as int64.

    With one seed, the rows have consecutive indices. With a seed for each, every row has the
    dither that it would have alone, wherever it stands.
    """
    first_index = checks.integer("first_index", first_index, 0, 2**62)
    seeds = _backend.to_numpy(seed)
    if seeds.ndim == 0:
        seeds = np.full(rows, checks.seed_setting("seed", seeds.item()), np.int64)
        return seeds, first_index + np.arange(rows, dtype=np.int64)
    if seeds.shape != (rows,):
        raise checks.invalid("seed.shape", f"() or ({rows},), a seed for each row", seeds.shape)
    for extreme in (seeds.min(), seeds.max()) if rows and seeds.dtype.kind in "iu" else seeds:
        checks.seed_setting("seed", extreme)
    return seeds.astype(np.int64), np.full(rows, first_index, np.int64)


@_backend.fused
def _step(state: Any, counter: Any) -> Any:
    word = state + (counter + as_words(1)) * as_words(_INCREMENT)
    word = xor_shift(word, 30) * as_words(_MULTIPLIERS[0])
    word = xor_shift(word, 27) * as_words(_MULTIPLIERS[1])
    return xor_shift(word, 31)


@_backend.fused
def _words(seed: Any, index: Any, stream: Any, positions: Any) -> Any:
    rows = _step(_step(_step(seed, as_words(0)), stream), index)
    return _step(rows[:, None], positions)
