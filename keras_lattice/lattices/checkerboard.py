"""The checkerboard lattices Dn and their duals Dn*."""

import math
from fractions import Fraction

import numpy as np

from keras_lattice._backend import Tensor, ops
from keras_lattice.lattices import search, series
from keras_lattice.lattices.base import Lattice


def checkerboard_basis(dim: int) -> np.ndarray:
    """Returns the rows `(2, 0, 0, ...)`, `(-1, 1, 0, ...)`, `(0, -1, 1, ...)`, ..."""
    basis = np.eye(dim) - np.eye(dim, k=-1)
    basis[0, 0] = 2
    return basis


class Checkerboard(Lattice):
    """Dn: the integer vectors with an even sum."""

    def __init__(self, dim: int) -> None:
        basis = checkerboard_basis(dim)
        roots = np.vstack([basis[1:], np.eye(dim)[-2:].sum(0)])
        super().__init__(f"D{dim}", basis, roots)

    @property
    def nsm(self) -> float:
        return float((1 / 12 + 1 / (2 * self.dim * (self.dim + 1))) / 2 ** (2 / self.dim))

    def _nearest(self, x: Tensor) -> Tensor:
        _, wrong = search.even_sum_plan(ops.unstack(x, axis=1))
        return search.round_all_but(x, wrong[:, None])

    def _theta(self, n: int) -> np.ndarray:
        counts = series.power(series.squares(n), self.dim)
        counts[1::2] = 0
        return counts


class DualCheckerboard(Lattice):
    """Dn*, doubled to make its norms integers: vectors that are all even or all odd."""

    def __init__(self, dim: int) -> None:
        basis = np.vstack([2 * np.eye(dim)[:-1], np.ones(dim)])
        super().__init__(f"D{dim}*", basis, np.roll(basis, 1, 0) if dim <= 4 else basis)

    @property
    def nsm(self) -> float:
        # An orthant of the cell is the unit cube cut by sum(x) <= dim / 2. Inclusion and
        # exclusion write it as simplices of side dim / 2 - k at the corners with k ones.
        n, moment = self.dim, Fraction(0)
        for k in range((n + 1) // 2):
            side = Fraction(n, 2) - k
            mean_norm = k + 2 * k * side / (n + 1) + 2 * n * side**2 / ((n + 1) * (n + 2))
            moment += (-1) ** k * math.comb(n, k) * side**n / math.factorial(n) * mean_norm
        return float(2 * moment / n / self.volume ** (2 / n))

    def _nearest(self, x: Tensor) -> Tensor:
        halves = x * 0.5
        return search.closer(x, 2 * ops.round(halves), 2 * ops.floor(halves) + 1)

    def _theta(self, n: int) -> np.ndarray:
        even, odd = (series.power(series.squares(n, r, 2), self.dim) for r in (0, 1))
        return np.asarray(even + odd)
