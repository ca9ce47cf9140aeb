"""The hexagonal lattice A2."""

import math

import numpy as np

from keras_lattice._backend import Tensor, constant_like, ops
from keras_lattice.lattices import search
from keras_lattice.lattices.base import Lattice

_SIDES = (math.sqrt(3), 1.0)


class Hexagonal(Lattice):
    """A2: a rectangular grid together with the centres of its rectangles."""

    def __init__(self) -> None:
        super().__init__("A2", [[0.0, 1.0], [math.sqrt(3 / 4), 1 / 2]])

    @property
    def nsm(self) -> float:
        return 5 / (36 * math.sqrt(3))

    def _nearest(self, x: Tensor) -> Tensor:
        sides, cells = constant_like(x, _SIDES), search.divide(x, _SIDES)
        return search.closer(x, ops.round(cells) * sides, (ops.floor(cells) + 0.5) * sides)

    def _theta(self, n: int) -> np.ndarray:
        # A norm k occurs 6 times for each divisor 3j + 1 of k, less 6 for each 3j + 2.
        counts = np.zeros(n, dtype=object)
        counts[0] = 1
        for divisor in range(1, n):
            counts[divisor::divisor] += (0, 6, -6)[divisor % 3]
        return counts
