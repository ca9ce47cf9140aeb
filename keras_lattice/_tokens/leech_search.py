"""Finds the nearest of the Leech lattice's 196,560 shortest vectors, without listing them.

The vectors are scaled to integers, with a squared length of 32. All have one length, so the
nearest is the one whose inner product with the input, its *score*, is the highest.
"""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np

from keras_lattice import _backend
from keras_lattice._backend import Tensor, constant_like, exporting, ops
from keras_lattice._tokens.leech_numbering import DIM
from keras_lattice.lattices import get_lattice
from keras_lattice.lattices.search import first_minimum, in_chunks

# A vector's entries add up to at most 26 in size. So with inputs rounded to whole numbers up to
# 2^19, every score is exact in float32, and no back end's order of summing can change a token.
_RESOLUTION = 2.0**19
# A GPU keeps 11 bits of each factor in a matrix product, so the inputs go in as two halves.
_HALF = 2.0**10
# The families that are more than one doubled root: 135 for each section.
_FAMILIES = 405


class _Families(NamedTuple):
    """The shortest vectors as signed sums of four *roots*.

    The 24 channels are three sections of eight. A root is a shortest vector of E8 in one section,
    up to its sign, and there are 360. In each family, any of four inner pairs of roots and any of
    eight outer pairs make a shortest vector, with any signs. 405 families cover all the vectors
    but the doubled roots, each of which is added as a family of its own.

    Attributes:
        roots: `(361, 24)`. The last is zero, and stands for the outer pairs of a doubled root.
        inner: `(765, 4, 2)` rows of `roots`.
        outer: `(765, 8, 2)` rows of `roots`.
    """

    roots: np.ndarray
    inner: np.ndarray
    outer: np.ndarray


def nearest(x: Tensor) -> Tensor:
    """Returns the nearest vectors to `(n, 24)` float32 directions with entries from -1 to 1."""
    whole = ops.round(x * _RESOLUTION)
    # The converters to other runtimes cannot translate the loop over chunks.
    return _search(whole) if exporting.target() else _search_in_chunks(whole)


@_backend.compiled
def _search_in_chunks(x: Tensor) -> Tensor:
    return in_chunks(_search, x, 128)


def _search(x: Tensor) -> Tensor:
    roots, inner, outer = _families()
    x = ops.transpose(x)
    high = ops.round(x * (1 / _HALF)) * _HALF
    products = constant_like(x, np.tile(roots, 2)) @ ops.concatenate([high, x - high])
    # Each root takes the sign that suits it, so a family's two pairs can be chosen apart.
    scores = ops.abs(products)

    def best_score(pairs: np.ndarray) -> Tensor:
        choices = _backend.constant(pairs[:_FAMILIES].transpose(1, 2, 0).copy(), "int32")
        sums = (
            ops.take(scores, choice[0]) + ops.take(scores, choice[1])
            for choice in ops.unstack(choices)
        )
        return functools.reduce(ops.maximum, sums)

    totals = ops.concatenate([best_score(inner) + best_score(outer), 2 * scores[:-1]])
    family = first_minimum(-totals)

    # Only the best family is gone through again, to learn which pairs and signs won.
    def best_pair(pairs: np.ndarray) -> Tensor:
        table = _backend.constant(pairs.reshape(len(pairs), -1), "int32")
        members = ops.transpose(ops.take(table, family))
        found = _pick(products, members)
        first = 2 * first_minimum(-ops.abs(found[0::2]) - ops.abs(found[1::2]))
        places = ops.stack([first, first + 1])
        signs = 1 - 2 * ops.cast(_pick(found, places) < 0, x.dtype)
        vectors = ops.take(constant_like(x, roots), _pick(members, places))
        return ops.sum(signs[..., None] * vectors, 0)

    return best_pair(inner) + best_pair(outer)


def _pick(table: Tensor, rows: Tensor) -> Tensor:
    """Returns `table[rows[i, j], j]`."""
    width = ops.shape(table)[1]
    return ops.take(ops.reshape(table, [-1]), rows * width + ops.arange(width))


@functools.cache
def _families() -> _Families:
    ones = np.array([(1, *s) for s in itertools.product((1, -1), repeat=7) if math.prod(s) == 1])
    axes = itertools.combinations(2 * np.eye(8), 2)
    twos = [first + sign * second for first, second in axes for sign in (1, -1)]
    roots = np.kron(np.eye(3), np.concatenate([ones, twos]))
    section = np.arange(len(roots)) // 120

    # Twice a root is in the lattice. A sum of roots is in it if their labels cancel under XOR.
    doubled = np.round(2 * roots @ np.linalg.inv(get_lattice("Leech").basis * math.sqrt(8)))
    labels = (doubled % 2).astype(np.int64) @ (1 << np.arange(DIM))
    pairs = np.argwhere(np.triu(roots @ roots.T == 0))
    sums, sections = np.bitwise_xor(*labels[pairs].T), section[pairs]
    inner, outer = [], []
    for home in range(3):
        inside, outside = (sections == home).all(1), (sections != home).all(1)
        for label in np.unique(sums[inside]):
            matches = sums == label
            inner.append(_without_repeats(pairs[matches & inside], roots))
            outer.append(_without_repeats(pairs[matches & outside], roots))
    for root in range(len(roots)):
        inner.append(np.full((4, 2), root))
        outer.append(np.full((8, 2), len(roots)))
    padded = np.pad(roots, [(0, 1), (0, 0)]).astype(np.float32)
    return _Families(padded, np.array(inner, np.int32), np.array(outer, np.int32))


def _without_repeats(pairs: np.ndarray, roots: np.ndarray) -> np.ndarray:
    """Keeps pairs that are orthogonal to each other. The rest give the same sums again."""
    kept: list[np.ndarray] = []
    while len(pairs):
        kept.append(pairs[0])
        pairs = pairs[~(roots[pairs] @ roots[pairs[0]].T).any((1, 2))]
    return np.array(kept)
