"""The Barnes-Wall lattice in 16 dimensions."""

import numpy as np

from keras_lattice._backend import Tensor, ops
from keras_lattice.lattices import octets, search, series
from keras_lattice.lattices.base import Lattice

# A Korkine-Zolotarev basis. Stored codes refer to it, so it never changes.
_SCALED_BASIS = """
  2  2  2  2  2  2  2  2  0  0  0  0  0  0  0  0
  4  4  0  0  0  0  0  0  0  0  0  0  0  0  0  0
  2  2  0  0  2  0  2  0 -2 -2  0  0  2  0  2  0
  0  0 -2  0 -2 -2 -2  0  0  0 -2  0 -2 -2 -2  0
 -2 -2 -2  0  0 -2  0  0  2  2 -2  0  0 -2  0  0
 -2 -2 -2  0  0 -2  0  0  2  2  2  0  0  2  0  0
  0  0 -2 -2  0 -2  0 -2  0  0 -2  2  0 -2  0  2
  0  0  0  2  2  0  2  2  0  0  0  2  2  0  2  2
  4  0  0  0  0  0  0  0  4  0  0  0  0  0  0  0
 -2 -2 -2  0  0 -2  0  0  2 -2  2  0  0 -2  0  0
 -2  2  2  0  0  2  0  0  2  2 -2  0  0  2  0  0
  4  0  0  0  0  4  0  0  0  0  0  0  0  0  0  0
  2 -2  0 -2  0  0  0 -2 -2 -2  0  2  0  0  0 -2
  0  2  2  2  0  0  2  0 -2  0  0  0  2 -2  0  2
  0  2  0  0  0  2  2  2 -2  0  2 -2  2  0  0  0
  0  2  0  0  0 -2 -2  2  0  2  0  0  0 -2 -2  2
"""


class BarnesWall(Lattice):
    """BW16, of minimum norm 4: two groups of eight coordinates in the same glue coset."""

    def __init__(self) -> None:
        super().__init__("BW16", octets.parse_basis(_SCALED_BASIS))
        self._cosets = octets.CosetTable(octets.GLUE)

    @property
    def nsm(self) -> float:
        return 0.0682976

    def _nearest(self, x: Tensor) -> Tensor:
        return octets.nearest_in_cosets(x, self._choose_leaders, chunk_size=256)

    def _choose_leaders(self, scaled: Tensor) -> Tensor:
        first, second = ops.unstack(self._cosets.distances(scaled))
        glue = search.first_minimum(first + second)
        return self._cosets.leaders([glue, glue], scaled.dtype)

    def _theta(self, n: int) -> np.ndarray:
        # Scaled by sqrt(2), the points are the integer vectors that reduce mod 2 to the
        # Reed-Muller code (weights 0, 16 and thirty of 8) and have a sum divisible by 4.
        zero, two, odd = (series.squares(2 * n, *form) for form in ((0, 4), (2, 4), (1, 2)))
        even = zero + two
        mixed = series.multiply(series.power(even, 8), series.power(odd, 8))
        all_sums = series.power(even, 16) + 30 * mixed + series.power(odd, 16)
        return np.asarray((all_sums + series.power(zero - two, 16))[::2] // 2)
