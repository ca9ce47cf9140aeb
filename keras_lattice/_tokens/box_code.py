"""FSQ's grid, with its points moved by their parity into a better packing."""

import math
from collections.abc import Mapping, Sequence, Set
from fractions import Fraction
from typing import Any

import numpy as np
import tensorflow as tf

from keras_lattice import checks
from keras_lattice.lattices.base import constant_like
from keras_lattice.lattices.search import computed_once, parity

MAX_LEVEL = 2**16
_SHIFT = 0.25


class BoxCode:
    """One word for each choice of *digits*, `0 <= digits[i] < levels[i]`.

    A word is its digits, moved by +1/4 on the *moved* axes if the sum of the *counted* ones is
    odd, and by -1/4 if it is even. The axes are chosen so that the error is below the grid's:

    - With enough axes and levels, all are counted and all move. That is a piece of Dn+, or of E8.
    - Otherwise the axis with the most levels moves, and the others are counted. With four axes that
      is a piece of D4, that axis halved.
    - With very few of both, or a single axis, any move would lose, and the grid stays as it is.

    The grid's cells fill the box from -1 to 1. All tensors, digits too, are float `(n, dim)`.
    """

    def __init__(self, levels: Sequence[int]) -> None:
        if isinstance(levels, str | Set | Mapping) or not np.iterable(levels) or not len(levels):
            raise checks.invalid("levels", "a list of integers, such as (8, 5, 5, 5)", levels)
        self.levels = tuple(checks.integer("levels", level, 2, MAX_LEVEL) for level in levels)
        self.dim, self.size = len(self.levels), math.prod(self.levels)
        axes = np.arange(self.dim)
        if _suits_all_axes(self.levels):
            self.moved = self.counted = axes >= 0
        else:
            self.counted = axes != np.argmax(self.levels)
            self.moved = ~self.counted & (max(self.levels) * (self.dim - 1) >= 12)
        self._top = np.subtract(self.levels, 1.0)
        self._shifts = _SHIFT * self.moved
        self.steps = 2 / np.array(self.levels)

    def words(self, digits: tf.Tensor, plain: bool = False) -> tf.Tensor:
        """Returns the words with these digits, or if `plain` the points of the grid."""
        if plain or not self.moved.any():
            return self._words(digits, 0.0)
        counted = tf.reduce_sum(digits * constant_like(digits, self.counted), 1)
        return self._words(digits, 2 * parity(counted)[:, None] - 1)

    def nearest(self, x: tf.Tensor, plain: bool = False) -> tuple[tf.Tensor, tf.Tensor]:
        """Returns the digits of the nearest word, and that word. Distance counts in steps."""
        if plain or not self.moved.any():
            digits = self._round(self._in_digits(x, 0.0))
            return digits, self._words(digits, 0.0)
        columns = tf.unstack(x, axis=1)
        even, fix_if_even = self._best_of_parity(columns, 0)
        odd, fix_if_odd = self._best_of_parity(columns, 1)
        # Both decisions travel as one number a vector, so that XLA makes them only once.
        plan = computed_once(tf.where(odd < even, fix_if_odd, -fix_if_even))[:, None]
        signs = tf.sign(plan)
        target = self._in_digits(x, signs)
        digits = self._round(target)
        is_fixed = tf.equal(tf.abs(plan), np.arange(self.dim) + 2)
        digits = tf.where(is_fixed, digits + self._way_on(target, digits), digits)
        return digits, self._words(digits, signs)

    def _best_of_parity(self, columns: list[tf.Tensor], bit: int) -> tuple[tf.Tensor, tf.Tensor]:
        """Returns the squared distance, and 2 plus the axis to round the other way, or else 1."""
        distance = total = tf.zeros([], columns[0].dtype)
        largest, worst = distance - 1e30, distance
        for axis, column in enumerate(columns):
            target = self._in_digits(column, 2.0 * bit - 1, axis)
            digit = self._round(target, axis)
            error = target - digit
            distance += tf.square(error)
            if self.counted[axis]:
                total += digit
                gain = error * self._way_on(target, digit, axis)
                worst, largest = (
                    tf.where(gain > largest, axis + 2.0, worst),
                    tf.maximum(gain, largest),
                )
        is_wrong = parity(total + bit)
        return distance + is_wrong * (1 - 2 * largest), tf.where(is_wrong > 0, worst, 1.0)

    def _in_digits(self, x: tf.Tensor, signs: Any, axes: Any = slice(None)) -> tf.Tensor:
        # The product comes last: a fused multiply-add could round one value two ways.
        centre, shift = (
            constant_like(x, v[axes] * self.steps[axes]) for v in (self._top / 2, self._shifts)
        )
        return (x + (centre - signs * shift)) * constant_like(x, 1 / self.steps[axes])

    def _round(self, target: tf.Tensor, axes: Any = slice(None)) -> tf.Tensor:
        return tf.minimum(tf.maximum(tf.round(target), 0), constant_like(target, self._top[axes]))

    def _way_on(self, target: tf.Tensor, digits: tf.Tensor, axes: Any = slice(None)) -> tf.Tensor:
        """Returns 1 or -1: the way to the second nearest digit."""
        inner = tf.minimum(tf.maximum(target, 0.25), constant_like(target, self._top[axes] - 0.25))
        return tf.where(inner < digits, constant_like(target, -1), constant_like(target, 1))

    def _words(self, digits: tf.Tensor, signs: Any) -> tf.Tensor:
        moves = signs * constant_like(digits, self._shifts) - constant_like(digits, self._top / 2)
        return (digits + moves) * constant_like(digits, self.steps)


def _suits_all_axes(levels: tuple[int, ...]) -> bool:
    # Moving an axis costs error at the box's two faces, which weigh less the more levels it has.
    edge_share = sum(Fraction(1, level) for level in levels) / len(levels)
    return len(levels) >= 6 and edge_share <= (
        Fraction(9, 32) if len(levels) >= 8 else Fraction(1, 5)
    )
