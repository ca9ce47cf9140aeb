"""The tokens of the Leech lattice's 196,560 shortest vectors.

The vectors are scaled to integers, and have three shapes. Tokens count through them in this order:

- two entries of ±4, on any *pair* of channels;
- eight entries of ±2, on an *octad*, which is a word of the Golay code with eight bits set;
- one entry of ±3 and 23 of ±1, signed by any word of the Golay code.

`docs/formats/tokens.md` gives the numbering in full. Stored tokens depend on it, so it never
changes. All numbers here are whole and below 2^24, so float32 holds them exactly.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from keras_lattice._backend import Tensor, constant, ops
from keras_lattice._tokens.fusing import fused
from keras_lattice.lattices.search import parity

DIM, SIZE, LENGTH = 24, 196_560, math.sqrt(32)

# They span the Golay code of `get_lattice("Leech")`. Bit `k` stands for channel `k`. No generator
# has another's highest bit set, so those twelve bits of a word spell out its rank.
_GENERATORS = (
    *(0x0000FF, 0x001D1D, 0x002727, 0x004E4E, 0x008B74, 0x030339),
    *(0x05054B, 0x09092E, 0x110C78, 0x210655, 0x410F12, 0x810A63),
)
_PAIRS, _OCTADS = 276, 759
# A pair has 4 choices of signs. An octad has 128, since its last sign follows from the others.
_FIRST_OCTAD_TOKEN = 4 * _PAIRS
_FIRST_ODD_TOKEN = _FIRST_OCTAD_TOKEN + 128 * _OCTADS
_CHANNELS = np.arange(DIM)


class _Tables(NamedTuple):
    """Sets of channels, as numbers whose bit `k` stands for channel `k`.

    Attributes:
        sets: The pairs, then the octads, then all the Golay code's words, each in rising order.
        octad_ranks: For each of the code's words that is an octad, its rank among the octads.
        rank_weights: What each channel's bit adds to a word's rank in the code.
    """

    sets: np.ndarray
    octad_ranks: np.ndarray
    rank_weights: np.ndarray


@fused
def number(vectors: Tensor) -> Tensor:
    """Returns the tokens of `(n, 24)` float32 shortest vectors, as whole floats."""
    sizes = ops.abs(vectors)
    largest = ops.max(sizes, 1)
    is_odd, used, negative = largest == 3, ops.minimum(sizes, 1), ops.clip(-vectors, 0, 1)
    three = ops.clip(sizes - 2, 0, 1)
    # An odd vector has -1 or 3 where its word is set.
    word = ops.where(is_odd[:, None], ops.abs(negative - three), used)
    rank = _weighted(word, _tables().rank_weights)

    place = used * ops.cumsum(used, 1)
    signs = ops.sum(negative * _look_up([0, *2 ** np.arange(7), *[0] * 17], place), 1)
    # The pair of channels i < j has the rank i + j (j - 1) / 2.
    second = ops.maximum(place - 1, 0)
    pair = _weighted(used - second, _CHANNELS) + _weighted(second, _CHANNELS * (_CHANNELS - 1) / 2)
    octad = _look_up(_tables().octad_ranks, rank)
    even_token = ops.where(largest == 2, _FIRST_OCTAD_TOKEN + 128 * octad, 4 * pair) + signs
    odd_token = _FIRST_ODD_TOKEN + DIM * rank + _weighted(three, _CHANNELS)
    return ops.where(is_odd, odd_token, even_token)


@fused
def vectors(tokens: Tensor) -> Tensor:
    """The inverse of `number`, for `(n,)` int32 tokens."""
    shape: Tensor = sum(
        ops.cast(tokens >= start, "int32") for start in (_FIRST_OCTAD_TOKEN, _FIRST_ODD_TOKEN)
    )
    by_shape = [
        (0, 4, 0),
        (_FIRST_OCTAD_TOKEN, 128, _PAIRS),
        (_FIRST_ODD_TOKEN, DIM, _PAIRS + _OCTADS),
    ]
    first_token, per_set, first_set = ops.unstack(
        ops.take(constant(by_shape, "int32"), shape), axis=1
    )
    rank = (tokens - first_token) // per_set
    rest = ops.cast(tokens - first_token - rank * per_set, "float32")[:, None]
    bits = _bit(_look_up(_tables().sets, first_set + rank)[:, None], _CHANNELS)

    is_three = ops.cast(rest == constant(_CHANNELS, "float32"), "float32")
    odd = (1 - 2 * bits) * (1 - 4 * is_three)
    # An eighth sign makes the number of minus signs even.
    signs = rest + 128 * parity(ops.sum(_bit(rest, np.arange(7)), 1, keepdims=True))
    halvings = _look_up(0.5 ** np.arange(DIM), ops.cumsum(bits, 1) - bits)
    negative = parity(ops.floor(signs * halvings))
    even = (bits - 2 * bits * negative) * _look_up([4, 2, 0], shape)[:, None]
    return ops.where((shape == 2)[:, None], odd, even)


@functools.cache
def _tables() -> _Tables:
    code = [0]
    for generator in _GENERATORS:
        code += [word ^ generator for word in code]
    is_octad = np.array([word.bit_count() == 8 for word in code])
    pairs = [2**i + 2**j for j in range(DIM) for i in range(j)]
    weights = np.zeros(DIM)
    weights[[generator.bit_length() - 1 for generator in _GENERATORS]] = 2 ** np.arange(12)
    sets = np.concatenate([pairs, np.compress(is_octad, code), code])
    return _Tables(sets, np.cumsum(is_octad) - 1, weights)


def _weighted(values: Tensor, weights: np.ndarray) -> Tensor:
    return ops.sum(values * constant(weights, "float32"), 1)


def _look_up(table: np.typing.ArrayLike, places: Tensor) -> Tensor:
    return ops.take(constant(table, "float32"), ops.cast(places, "int32"))


def _bit(numbers: Tensor, places: np.ndarray) -> Tensor:
    return parity(ops.floor(numbers * constant(0.5**places, "float32")))
