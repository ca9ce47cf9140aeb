"""The Leech lattice."""

import functools

import numpy as np

from keras_lattice._backend import Tensor, ops
from keras_lattice.lattices import octets, search, series
from keras_lattice.lattices.base import Lattice

# A Korkine-Zolotarev basis. Stored codes refer to it, so it never changes.
_SCALED_BASIS = """
  0  0  0  0  0  0  0  0  0  0  0  0  0  0  0  0 -4  4  0  0  0  0  0  0
  0  0  0  0  0  0  0  0  0  4  0  0  0  0  0  0  4  0  0  0  0  0  0  0
  0  0  0  0  0  0  0  0  0  0  4  0  0  0  0  0  4  0  0  0  0  0  0  0
  0  0  0  0  0  0  0  0  2 -2  2  0  0  2  0  0  2 -2  2  0  0  2  0  0
  0  0  0  0  0  0  0  0 -4  0  0  0  0  0  0  0 -4  0  0  0  0  0  0  0
  0  0  0  0  0  0  0  0  0  0  4  0  0  0  0  0 -4  0  0  0  0  0  0  0
  0  0  0  0  0  0  0  0 -2  2  2  0  0 -2  0  0  2 -2  2  0  0 -2  0  0
  0  0  0  0  0  0  0  0  0  0  0  0  0 -4  0  0  4  0  0  0  0  0  0  0
  0  0  0  0  0  0  0  0 -2  2  0  2  0  0  0  2 -2  2  0  2  0  0  0  2
  1 -1  1 -1 -1  1  1 -1 -1  1  1  1 -1  1  1  1  3  1  1  1 -1  1  1  1
 -1 -1 -1  1  1 -1  1  1  1  1  1  1  1  1  1  1  3 -1 -1  1  1 -1  1  1
  0 -2  0  0  0  0  2  0  2  2 -2  0  0  0  0  2  0  0  0  0  0  2  0  2
  1  1  1 -1 -1  1 -1 -1 -1 -1 -1  1  1 -1  1  1  1 -3  1  1  1  1  1  1
  0  2  0  0  0  0 -2  0  0  0  0  0  0  2  0  2  2 -2  2  0  0  0  0  2
 -1 -1  1  1 -1  1  1 -1 -1  1  1 -1  1 -1  1 -1  1  3 -1 -1  1  1  1 -1
  1 -1 -1 -1 -1  1  1  1  1  1  1 -1  1  1  1 -1 -1  3 -1 -1  1 -1  1 -1
  1  1  1  1  1  1  1  1  1  1 -3  1  1  1  1  1  1  1  1  1  1  1  1  1
  0  2  0  0 -2 -2 -2  0  0 -2 -2  0  0  0  0  0  0 -2  2  0  0  0  0  0
  1 -1  1  1  1  1 -1  1  1 -1 -1 -1  1 -1 -1 -1 -1 -3  1 -1  1  1 -1 -1
  1  1 -1  1  1  1  1 -1 -1  1  3 -1  1 -1 -1 -1  1 -1  1 -1  1  1 -1 -1
  0  2  2  0  0  0  0  0  0 -2  2  0  0  0  0  0 -2  0  2  2  0  0  0  2
  0  0  2  0  0  2  0  0  0  0  2  0  0  2  0  0 -2  0  0  2 -2  2  0  0
 -1 -1 -1  1 -1 -1 -1  1 -1 -1 -1  1 -1 -1 -1  1 -3 -1 -1  1  1  1 -1 -1
  0  2  0  0  2  0  0  0  2  2 -2  2  0  0  0  0  2  0  0  0  0  0 -2  0
"""
# A second Hamming code, which shares no glue with the first, and the odd half.
_TWISTS = octets.span(
    [
        [2, 0, 2, 2, 0, 0, 0, 2],
        [0, 2, 0, 2, 2, 0, 0, 2],
        [0, 0, 2, 0, 2, 2, 0, 2],
        [-3, 1, 1, 1, 1, 1, 1, 1],
    ]
)


class Leech(Lattice):
    """The Leech lattice, of minimum norm 4, by Turyn's construction.

    Its three groups of eight coordinates lie in the cosets `a + t`, `b + t` and
    `a + b + t` of 4 E8, for 16 choices each of the glue `a` and `b` and the twist `t`.
    The search walks that three-section trellis, and is exact.
    """

    def __init__(self) -> None:
        super().__init__("Leech", octets.parse_basis(_SCALED_BASIS))
        self._cosets = octets.CosetTable((octets.GLUE[:, None] + _TWISTS).reshape(256, 8))

    @property
    def nsm(self) -> float:
        # A Monte Carlo estimate: no exact value is known.
        return 0.06577

    def _nearest(self, x: Tensor) -> Tensor:
        return octets.nearest_in_cosets(x, self._choose_leaders, chunk_size=32)

    def _choose_leaders(self, scaled: Tensor) -> Tensor:
        first, second, third = ops.unstack(self._cosets.distances(scaled))

        # Coset 16 a + t. The best way on from each is found first, and traced afterwards.
        second_by_glue, third_by_glue = (ops.reshape(d, [16, -1]) for d in (second, third))
        onward = (second_by_glue[b] + ops.take(third_by_glue, np.arange(16) ^ b) for b in range(16))
        totals = first + ops.reshape(functools.reduce(ops.minimum, onward), [256, -1])
        first_coset = search.first_minimum(totals)

        glue = 16 * ops.arange(16)[:, None]
        twist = first_coset % 16
        b = 16 * search.first_minimum(
            _pick(second, glue + twist) + _pick(third, glue ^ first_coset)
        )
        choices = [first_coset, b + twist, b ^ first_coset]
        return self._cosets.leaders(choices, scaled.dtype)

    def _theta(self, n: int) -> np.ndarray:
        # The norm 2k occurs 65520 / 691 * (sigma_11(k) - tau(k)) times, with Ramanujan's tau.
        terms = n // 2 + 1
        eisenstein_4, eisenstein_6 = (
            factor * series.divisor_sums(terms, exponent)
            for factor, exponent in ((240, 3), (-504, 5))
        )
        eisenstein_4[0] = eisenstein_6[0] = 1
        tau = (series.power(eisenstein_4, 3) - series.power(eisenstein_6, 2)) // 1728
        counts = series.even_terms(65520 * (series.divisor_sums(terms, 11) - tau) // 691, n)
        counts[0] = 1
        return counts


def _pick(table: Tensor, rows: Tensor) -> Tensor:
    """Returns `table[rows[i, j], j]`."""
    width = table.shape[1]
    return ops.take(ops.reshape(table, [-1]), rows * width + ops.arange(width))
