"""The permutohedral lattices An*."""

import math
from fractions import Fraction

import numpy as np

from keras_lattice._backend import Tensor, constant_like, ops
from keras_lattice.lattices import search
from keras_lattice.lattices.base import Lattice, transform


class Permutohedral(Lattice):
    """An*: the shadow of Z^(n+1) on the plane `sum(x) = 0`, in coordinates of that plane.

    It is scaled by `sqrt(n + 1)` to make its norms integers.
    """

    def __init__(self, dim: int) -> None:
        ranks = np.arange(1, dim + 1)
        helmert = np.triu(np.ones((dim + 1, dim))) - np.vstack([np.zeros(dim), np.diag(ranks)])
        # Row k is the shadow of the unit vector k.
        self._shadows = helmert * np.sqrt((dim + 1) / (ranks * (ranks + 1)))
        super().__init__(f"A{dim}*", self._shadows[:-1])

    @property
    def nsm(self) -> float:
        second_moment = _mean_norm(self.dim + 1) / (self.dim + 1) / self.dim
        return float(second_moment / self.volume ** (2 / self.dim))

    def _nearest(self, x: Tensor) -> Tensor:
        # The candidates round the k largest fractional parts up and the others down.
        size = self.dim + 1
        lifted = ops.transpose(transform(x, self._shadows.T)) / size
        floors = ops.floor(lifted)
        parts = lifted - floors
        descending = ops.transpose(ops.top_k(ops.transpose(parts), size)[0])
        k = constant_like(x, np.arange(1, size + 1)[:, None])
        costs = k - 2 * ops.cumsum(descending, 0) - ops.square(ops.sum(parts, 0) - k) / size
        is_best = ops.arange(size)[:, None] == search.first_minimum(costs)
        threshold = ops.sum(descending * ops.cast(is_best, x.dtype), 0)
        integers = floors + ops.cast(parts >= threshold, x.dtype)
        return transform(ops.transpose(integers), self._shadows)

    def _theta(self, n: int) -> np.ndarray:
        # Each point is the shadow of one integer vector z with a sum from 0 to dim, and
        # has the norm (dim + 1) |z|^2 - sum^2. So count integer vectors by sum and norm.
        size = self.dim + 1
        max_norm = (n + self.dim**2) // size
        by_sum = {0: np.array([1] + [0] * max_norm, dtype=object)}
        reach = math.isqrt(max_norm)
        for _ in range(size):
            longer: dict[int, np.ndarray] = {}
            for total, by_norm in by_sum.items():
                for entry in range(-reach, reach + 1):
                    if by_norm[: max_norm + 1 - entry**2].any():
                        row = longer.setdefault(total + entry, np.zeros_like(by_norm))
                        row[entry**2 :] += by_norm[: max_norm + 1 - entry**2]
            by_sum = longer
        counts = np.zeros(n, dtype=object)
        for total in by_sum.keys() & range(size):
            for norm in np.flatnonzero(by_sum[total]):
                if size * norm - total**2 < n:
                    counts[size * norm - total**2] += by_sum[total][norm]
        return counts


def _mean_norm(order: int) -> Fraction:
    """Returns the mean squared norm in the centred permutohedron of `1, ..., order`.

    The solid is a union of pyramids, each over a product of two smaller permutohedra.
    """
    means = {1: Fraction(0)}
    for n in range(2, order + 1):
        weights, moments = [], []
        for a in range(1, n):
            b = n - a
            weights.append(math.comb(n, a) * a ** (a - 1) * b ** (b - 1))
            moments.append(weights[-1] * (Fraction(a * b * n, 4) + means[a] + means[b]))
        means[n] = Fraction(n - 1, n + 1) * sum(moments) / sum(weights)
    return means[order]
