"""The Gosset lattice E8."""

import numpy as np

from keras_lattice._backend import Tensor, ops
from keras_lattice.lattices import search, series
from keras_lattice.lattices.base import Lattice
from keras_lattice.lattices.checkerboard import checkerboard_basis

_DOUBLED_REDUCED_BASIS = [
    [0, 0, 0, 0, 0, -2, 2, 0],
    [0, 0, 0, 0, -2, 2, 0, 0],
    [0, 2, 0, 0, 0, 2, 0, 0],
    [-1, -1, 1, -1, -1, 1, -1, -1],
    [1, -1, 1, 1, 1, -1, 1, 1],
    [0, 0, -2, 0, 0, 2, 0, 0],
    [1, -1, -1, -1, -1, 1, -1, -1],
    [1, 1, -1, 1, -1, 1, -1, -1],
]


def nearest_e8(x: Tensor) -> Tensor:
    """Returns the closer of the nearest points in D8 and in D8 + 1/2."""
    columns = ops.unstack(x, axis=1)
    whole, wrong_if_whole = search.even_sum_plan(columns)
    halves, wrong_if_halves = search.even_sum_plan([column - 0.5 for column in columns])
    # Both decisions travel as one number a vector, so that XLA makes them only once.
    plan = search.computed_once(ops.where(halves < whole, wrong_if_halves + 16, wrong_if_whole))[
        :, None
    ]
    shift = ops.cast(plan > 8, x.dtype) / 2
    return search.round_all_but(x - shift, plan - 32 * shift) + shift


class Gosset(Lattice):
    """E8: vectors with an even sum whose coordinates are all integers or all halves."""

    def __init__(self) -> None:
        basis = np.vstack([checkerboard_basis(8)[:-1], np.full(8, 0.5)])
        super().__init__("E8", basis, np.divide(_DOUBLED_REDUCED_BASIS, 2))

    @property
    def nsm(self) -> float:
        return 929 / 12960

    def _nearest(self, x: Tensor) -> Tensor:
        return nearest_e8(x)

    def _theta(self, n: int) -> np.ndarray:
        counts = series.even_terms(240 * series.divisor_sums(n, 3), n)
        counts[0] = 1
        return counts
