"""Nested lattice codes: a finite, group-structured set of lattice points."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from keras_lattice import checks
from keras_lattice.lattices.base import Lattice, batched_like, transform
from keras_lattice.lattices.frame import get_frame
from keras_lattice.lattices.noise import NoiseKey
from keras_lattice.lattices.quotient import MAX_MODULUS, Modulus, Quotient

__all__ = ["MAX_MODULUS", "VoronoiCode"]

_CENTRE_SAMPLES = 4096
_MAX_ROUNDS = 64


class _Search(NamedTuple):
    """Rows of positions, their nearest lattice points, and the coarse cells those lie in."""

    position: tf.Tensor
    point: tf.Tensor
    cell: tf.Tensor

    @property
    def overloaded(self) -> tf.Tensor:
        return _length(self.cell) > 0.5


class VoronoiCode:
    """A `Quotient` of the lattice, each class standing for its innermost point.

    The region that codewords lie in is the lattice's Voronoi cell, stretched by the modulus
    and shifted by a fixed generic vector so that no lattice point is on its boundary. All
    tensors here, digits too, are float64, `(..., dim)`.

    Attributes:
        centre: The mean of the codewords, which `codewords` and `nearest` take as the origin.
    """

    def __init__(self, lattice: Lattice, modulus: Modulus) -> None:
        self.lattice = lattice
        self.quotient = Quotient(lattice, modulus)
        self.modulus = self.quotient.modulus
        self._stretch = self.quotient.moduli.astype(np.float64)
        self._inverse = np.linalg.inv(lattice.basis)
        with tf.init_scope():
            self._shift = lattice.sample_cell(1)[0].numpy()
            self.centre = np.mean(self._points(self._typical_digits()), 0)

    @property
    def size(self) -> int:
        """The number of codewords."""
        return self.quotient.size

    def codewords(self, digits: tf.Tensor) -> tf.Tensor:
        """Returns the centred codewords with these digits."""
        return self._points(digits) - self.centre

    def nearest(self, x: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Returns the digits of a codeword near `x`, and whether `x` was overloaded, `(..., 1)`.

        The codeword is the nearest lattice point, if that is one. Otherwise `x` is overloaded,
        and is drawn back across the facets that it lies beyond until its nearest point is one.
        """
        lattice = self.lattice
        # Beyond this bound on the region's radius, only the direction of `x` matters.
        reach = (self._stretch.min() + 2) * np.linalg.norm(get_frame(lattice).steps) / 2
        rows = tf.reshape(tf.stop_gradient(x), [-1, lattice.dim])
        first = self._locate(rows * tf.minimum(reach / self._radius(rows), 1) + self.centre)

        def retreat(round_: tf.Tensor, search: _Search) -> tuple[tf.Tensor, _Search]:
            return round_ + 1, _update_overloaded(search, lambda s: self._retreat(s, round_))

        _, last = tf.while_loop(
            lambda round_, search: (round_ < _MAX_ROUNDS) & tf.reduce_any(search.overloaded),
            retreat,
            (tf.zeros([], tf.float64), first),
        )
        points = tf.where(last.overloaded, 0.0 * last.point, last.point)
        coordinates = tf.cast(tf.round(transform(points, self._inverse)), tf.int64)
        digits = tf.cast(self.quotient.reduce(coordinates), tf.float64)
        return batched_like(x, digits), batched_like(x, first.overloaded)

    def _locate(self, position: tf.Tensor) -> _Search:
        point = self.lattice.nearest(position)
        return _Search(position, point, self._coarse_cell(point))

    def _retreat(self, search: _Search, round_: tf.Tensor) -> _Search:
        """Steps back across the facet in the way, and further inward with each round."""
        position, _, cell = search
        # Projecting before the stretch, where the region is round, converges for any moduli.
        normal = _direction(cell)
        height = tf.reduce_sum((position - self._shift) / self._stretch * normal, -1, keepdims=True)
        excess = tf.maximum(height - _length(cell) / 2, 0) * normal * self._stretch
        offset = position - self.centre
        outward = _direction(cell / self._stretch) + round_ / 2 * offset / self._radius(offset)
        step = 0.08 * math.sqrt(self.lattice.dim * self.lattice.second_moment)
        return self._locate(position - excess - step * outward)

    def _radius(self, x: tf.Tensor) -> tf.Tensor:
        """The length of `x` once every axis is shrunk to the smallest modulus."""
        return _length(x * (self._stretch.min() / self._stretch))

    def _coarse_cell(self, points: tf.Tensor) -> tf.Tensor:
        return self.lattice.nearest((points - self._shift) / self._stretch)

    def _points(self, digits: tf.Tensor) -> tf.Tensor:
        wraps = tf.round(
            transform(self._coarse_cell(transform(digits, self.lattice.basis)), self._inverse)
        )
        return transform(digits - transform(wraps, self.quotient.coarse_basis), self.lattice.basis)

    def _typical_digits(self) -> tf.Tensor:
        dim, radices = self.lattice.dim, self.quotient.radices
        if self.size <= _CENTRE_SAMPLES:
            return tf.constant(np.indices(radices.tolist()).reshape(dim, -1).T, tf.float64)
        # Each class with its negative: away from the boundary the two cancel.
        fractions = NoiseKey.for_batch(0, _CENTRE_SAMPLES // 2).uniform([dim], tf.float64)
        digits = tf.floor(fractions * radices.astype(np.float64))
        return tf.concat([digits, -digits], 0)


def _length(vectors: tf.Tensor) -> tf.Tensor:
    return tf.sqrt(tf.reduce_sum(tf.square(vectors), -1, keepdims=True) + 1e-30)


def _direction(vectors: tf.Tensor) -> tf.Tensor:
    return vectors / _length(vectors)


def _update_overloaded(search: _Search, update: Callable[[_Search], _Search]) -> _Search:
    """Applies `update` to the overloaded rows. XLA's fixed shapes make it work on them all."""
    if checks.in_xla():
        overloaded = search.overloaded
        merged = (tf.where(overloaded, *pair) for pair in zip(update(search), search, strict=True))
    else:
        rows = tf.where(search.overloaded[:, 0])
        updated = update(_Search(*(tf.gather(values, rows[:, 0]) for values in search)))
        merged = (
            tf.tensor_scatter_nd_update(old, rows, new)
            for new, old in zip(updated, search, strict=True)
        )
    return _Search(*(tf.ensure_shape(values, search.position.shape) for values in merged))
