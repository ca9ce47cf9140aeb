"""Nested lattice codes: a finite, group-structured set of lattice points."""

import math

import numpy as np

from keras_lattice import _backend
from keras_lattice._backend import Tensor, constant_like, ops
from keras_lattice._tokens import overload
from keras_lattice._tokens.fusing import fused
from keras_lattice._tokens.overload import Search
from keras_lattice._tokens.quotient import MAX_MODULUS, Modulus, Quotient
from keras_lattice.lattices.base import Lattice, batched_like, transform
from keras_lattice.lattices.frame import get_frame
from keras_lattice.lattices.noise import NoiseKey

__all__ = ["MAX_MODULUS", "VoronoiCode"]

# Larger codes estimate their centre from this many words. Stored tokens depend on the number.
_CENTRE_SAMPLES = 4096


class VoronoiCode:
    """A `Quotient` of the lattice, each class standing for its innermost point.

    The region that codewords lie in is the lattice's Voronoi cell, stretched by the modulus
    and shifted by a fixed generic vector so that no lattice point is on its boundary. All
    tensors here, digits too, are float64, `(..., dim)`.

    Attributes:
        centre: The mean of the codewords, which `codewords` and `nearest` take as the origin.
    """

    @_backend.wide
    def __init__(self, lattice: Lattice, modulus: Modulus) -> None:
        self.lattice = lattice
        self.quotient = Quotient(lattice, modulus)
        self.modulus = self.quotient.modulus
        self._stretch = self.quotient.moduli.astype(np.float64)
        self._inverse = np.linalg.inv(lattice.basis)
        self._fused_search = fused(self._search)
        with _backend.eagerly():
            self._shift = _backend.to_numpy(lattice.sample_cell(1))[0]
            self.centre = _backend.to_numpy(self._points(self._typical_digits())).mean(0)

    @property
    def size(self) -> int:
        """The number of codewords."""
        return self.quotient.size

    def codewords(self, digits: Tensor) -> Tensor:
        """Returns the centred codewords with these digits."""
        return self._points(digits) - constant_like(digits, self.centre)

    def nearest(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the digits of a codeword near `x`, and whether `x` was overloaded, `(..., 1)`.

        The codeword is the nearest lattice point, if that is one. Otherwise `x` is overloaded,
        and is drawn back across the facets that it lies beyond until its nearest point is one.
        """
        digits, _, overloaded = self.search(ops.reshape(x, [-1, self.lattice.dim]))
        return batched_like(x, digits), batched_like(x, overloaded)

    def search(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """`nearest` for `(n, dim)`, with the codewords between its two results."""
        return self._fused_search(ops.stop_gradient(x))

    def _search(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        centre = constant_like(x, self.centre)
        # Beyond this bound on the region's radius, only the direction of `x` matters.
        reach = (self._stretch.min() + 2) * np.linalg.norm(get_frame(self.lattice).steps) / 2
        first = self._locate(x * ops.minimum(float(reach) / self._radius(x), 1) + centre)
        coordinates = ops.round(transform(overload.resolve(first, self._retreat), self._inverse))
        codewords = transform(coordinates, self.lattice.basis) - centre
        return self.quotient.reduce(coordinates), codewords, first.overloaded

    def _locate(self, position: Tensor) -> Search:
        point = self.lattice.nearest(position)
        return Search(position, point, self._coarse_cell(point))

    def _retreat(self, search: Search, round_: Tensor) -> Search:
        """Steps back across the facet in the way, and further inward with each round."""
        position, _, cell = search
        shift, stretch = constant_like(cell, self._shift), constant_like(cell, self._stretch)
        # Projecting before the stretch, where the region is round, converges for any moduli.
        normal = _direction(cell)
        height = ops.sum((position - shift) / stretch * normal, -1, keepdims=True)
        excess = ops.maximum(height - _length(cell) / 2, 0) * normal * stretch
        offset = position - constant_like(cell, self.centre)
        outward = _direction(cell / stretch) + round_ / 2 * offset / self._radius(offset)
        step = 0.08 * math.sqrt(self.lattice.dim * self.lattice.second_moment)
        return self._locate(position - excess - step * outward)

    def _radius(self, x: Tensor) -> Tensor:
        """The length of `x` once every axis is shrunk to the smallest modulus."""
        return _length(x * constant_like(x, self._stretch.min() / self._stretch))

    def _coarse_cell(self, points: Tensor) -> Tensor:
        shifted = points - constant_like(points, self._shift)
        return self.lattice.nearest(shifted / constant_like(points, self._stretch))

    def _points(self, digits: Tensor) -> Tensor:
        wraps = ops.round(
            transform(self._coarse_cell(transform(digits, self.lattice.basis)), self._inverse)
        )
        return transform(digits - transform(wraps, self.quotient.coarse_basis), self.lattice.basis)

    def _typical_digits(self) -> Tensor:
        dim, radices, dtype = self.lattice.dim, self.quotient.radices, _backend.widest_float()
        if self.size <= _CENTRE_SAMPLES:
            return _backend.constant(np.indices(radices.tolist()).reshape(dim, -1).T, dtype)
        # Each class with its negative: away from the boundary the two cancel.
        fractions = NoiseKey.for_batch(0, _CENTRE_SAMPLES // 2).uniform([dim], dtype)
        digits = ops.floor(fractions * constant_like(fractions, radices))
        return ops.concatenate([digits, -digits], 0)


def _length(vectors: Tensor) -> Tensor:
    return ops.sqrt(ops.sum(ops.square(vectors), -1, keepdims=True) + 1e-30)


def _direction(vectors: Tensor) -> Tensor:
    return vectors / _length(vectors)
