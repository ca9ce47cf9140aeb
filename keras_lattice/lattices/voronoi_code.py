"""Nested lattice codes: a finite, group-structured set of lattice points."""

import math

import numpy as np
import tensorflow as tf

from keras_lattice import checks
from keras_lattice.lattices.base import Lattice, transform
from keras_lattice.lattices.frame import get_frame
from keras_lattice.lattices.noise import NoiseKey

MAX_MODULUS = 2**16
_CENTRE_SAMPLES = 4096
_MAX_ROUNDS = 64


class VoronoiCode:
    """The lattice modulo `modulus` times itself, each class standing for its innermost point.

    A codeword's *digits* are its coordinates modulo `modulus`. The region that codewords lie
    in is the Voronoi cell of the coarse lattice, shifted by a fixed generic vector so that no
    lattice point is on its boundary. All tensors here are float64, `(..., dim)`.

    Attributes:
        centre: The mean of the codewords, which `codewords` and `nearest` take as the origin.
    """

    def __init__(self, lattice: Lattice, modulus: int) -> None:
        self.lattice = lattice
        self.modulus = checks.integer("modulus", modulus, 2, MAX_MODULUS)
        self._inverse = np.linalg.inv(lattice.basis)
        with tf.init_scope():
            self._shift = lattice.sample_cell(1)[0].numpy()
            self.centre = np.mean(self._points(self._typical_digits()), 0)

    @property
    def size(self) -> int:
        """The number of codewords."""
        return int(self.modulus**self.lattice.dim)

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
        reach = (self.modulus + 2) * np.linalg.norm(get_frame(lattice).steps) / 2
        step = 0.08 * math.sqrt(lattice.dim * lattice.second_moment)
        x = tf.stop_gradient(x)
        x = x * tf.minimum(reach / _length(x), 1) + self.centre

        def retreat(
            round_: tf.Tensor, y: tf.Tensor, points: tf.Tensor, beyond: tf.Tensor
        ) -> tuple[tf.Tensor, ...]:
            normal = beyond / _length(beyond)
            height = tf.reduce_sum((y - self._shift) * normal, -1, keepdims=True)
            excess = tf.maximum(height - self.modulus * _length(beyond) / 2, 0)
            inward = (y - self.centre) / _length(y - self.centre)
            moved = y - excess * normal - step * (normal + round_ / 2 * inward)
            y = tf.ensure_shape(tf.where(_is_nonzero(beyond), moved, y), x.shape)
            points = lattice.nearest(y)
            return round_ + 1, y, points, self._coarse_cell(points)

        points = lattice.nearest(x)
        first = self._coarse_cell(points)
        _, _, points, beyond = tf.while_loop(
            lambda round_, _, __, beyond: (
                (round_ < _MAX_ROUNDS) & tf.reduce_any(_is_nonzero(beyond))
            ),
            retreat,
            (tf.zeros([], tf.float64), x, points, first),
        )
        coordinates = tf.round(
            transform(tf.where(_is_nonzero(beyond), 0.0 * points, points), self._inverse)
        )
        return tf.stop_gradient(coordinates % self.modulus), _is_nonzero(first)

    def _coarse_cell(self, points: tf.Tensor) -> tf.Tensor:
        return self.lattice.nearest((points - self._shift) / self.modulus)

    def _points(self, digits: tf.Tensor) -> tf.Tensor:
        wraps = tf.round(
            transform(self._coarse_cell(transform(digits, self.lattice.basis)), self._inverse)
        )
        return transform(digits - self.modulus * wraps, self.lattice.basis)

    def _typical_digits(self) -> tf.Tensor:
        dim = self.lattice.dim
        if self.size <= _CENTRE_SAMPLES:
            return tf.constant(np.indices([self.modulus] * dim).reshape(dim, -1).T, tf.float64)
        # Each class with its negative: away from the boundary the two cancel.
        digits = tf.floor(
            self.modulus * NoiseKey.for_batch(0, _CENTRE_SAMPLES // 2).uniform([dim], tf.float64)
        )
        return tf.concat([digits, -digits], 0)


def _length(vectors: tf.Tensor) -> tf.Tensor:
    return tf.sqrt(tf.reduce_sum(tf.square(vectors), -1, keepdims=True) + 1e-30)


def _is_nonzero(points: tf.Tensor) -> tf.Tensor:
    return _length(points) > 0.5
