"""FSQ's grid, with its points moved by their parity into a better packing."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence, Set
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from keras_lattice import _backend, checks
from keras_lattice._backend import Tensor, constant_like, ops, overwriting
from keras_lattice._tokens.box_axes import BoxAxes
from keras_lattice.lattices.search import computed_once, parity

MAX_LEVEL = 2**16
_SHIFT = 0.25
# Infinity would do, but it trips the frameworks' checks for bad numbers.
_BELOW_ANY_GAIN = -(2.0**127)


class BoxCode:
    """One word for each choice of *digits*, `0 <= digits[i] < levels[i]`.

    A word is its digits, moved by +1/4 on the *moved* axes if the sum of the *counted* ones is
    odd, and by -1/4 if it is even. The axes are chosen so that the error is below the grid's:

    - With enough axes and levels, all are counted and all move. That is a piece of Dn+, or of E8.
    - Otherwise the axis with the most levels moves, and the others are counted. With four axes that
      is a piece of D4, with that axis halved.
    - With very few of both, or a single axis, any move would lose, and the grid stays as it is.

    The grid's cells fill the box from -1 to 1. All tensors, digits too, are float `(n, dim)`.
    """

    def __init__(self, levels: Sequence[int]) -> None:
        self.levels = checked_levels(levels)
        self.dim, self.size = len(self.levels), math.prod(self.levels)
        axes = np.arange(self.dim)
        if _suits_all_axes(self.levels):
            self.moved = self.counted = axes >= 0
        else:
            self.counted = axes != np.argmax(self.levels)
            self.moved = ~self.counted & (max(self.levels) * (self.dim - 1) >= 12)
        self.steps = 2 / np.array(self.levels)
        self._axes = BoxAxes(axes, self.steps, np.subtract(self.levels, 1.0), _SHIFT * self.moved)

    def words(self, digits: Tensor, plain: bool = False) -> Tensor:
        """Returns the words with these digits, or if `plain` the points of the grid."""
        if plain or not self.moved.any():
            return self._axes.words(digits, 0.0)
        is_odd = parity(_total(ops.unstack(digits, axis=1), self.counted))
        return self._axes.words(digits, 2 * is_odd[:, None] - 1)

    def nearest(self, x: Tensor, plain: bool = False) -> tuple[Tensor, Tensor]:
        """Returns the digits of the nearest word, and that word. Distance counts in steps."""
        if plain or not self.moved.any():
            digits = self._axes.round(self._axes.in_digits(x, 0.0))
            return digits, self._axes.words(digits, 0.0)
        columns = ops.unstack(x, axis=1)
        if _backend.in_xla():
            # XLA fuses the work on separate columns into a single pass.
            pieces = [_Piece.of(self._axes.at(axis), column) for axis, column in enumerate(columns)]
            return _Piece.of(self._axes, x).follow(self._plan(pieces)[:, None])
        # Ops that run one at a time are several times faster along whole rows.
        whole = _Piece.of(self._axes.at(np.s_[:, None]), ops.stack(columns))
        digits, words = whole.follow(self._plan([whole]))
        return ops.transpose(digits), ops.transpose(words)

    def _plan(self, pieces: list["_Piece"]) -> Tensor:
        """Returns 2 plus the axis to round the other way, or else 1, negated for an even word.

        Both decisions travel as one number a vector, so that XLA makes them only once.
        """
        # Odd words lie half a step higher, so each step beyond the margin favours one side by 1.
        favour = _total([row for piece in pieces for row in _rows(piece.beyond)], self.moved)
        outside = [overwriting.abs(piece.beyond) for piece in pieces]
        even, fix_if_even = self._best_of_parity(pieces, outside, 0)
        odd, fix_if_odd = self._best_of_parity(pieces, outside, 1)
        is_odd = ops.cast(odd - even < favour, favour.dtype)
        return computed_once(is_odd * (fix_if_odd + fix_if_even) - fix_if_even)

    def _best_of_parity(
        self, pieces: list["_Piece"], outside: list[Tensor], bit: int
    ) -> tuple[Tensor, Tensor]:
        """Returns the squared distance, and 2 plus the axis to round the other way, or else 1."""
        total, distance, gains = float(bit), 0.0, []
        for (axes, near, _), steps_outside in zip(pieces, outside, strict=True):
            target = axes.in_digits(near, 2.0 * bit - 1)
            digits = axes.round(target)
            total = _total(_rows(digits), self.counted[axes.numbers.ravel()], total)
            gain = axes.gains(target, digits)
            distance = _total(_rows(gain * gain), start=distance)
            gain -= steps_outside
            gains.append(gain)
        if _backend.in_xla():
            largest, worst = _largest_apart(gains, self.counted)
        else:
            largest, worst = _largest_at_once(gains[0], self.counted)
        is_wrong = parity(total)
        return distance + is_wrong * (1 - 2 * largest), 1 + is_wrong * (worst - 1)


class _Piece(NamedTuple):
    """The inputs on some axes: clipped to a margin around the box, and the steps beyond that."""

    axes: BoxAxes
    near: Tensor
    beyond: Tensor

    @classmethod
    def of(cls, axes: BoxAxes, x: Tensor) -> "_Piece":
        return cls(axes, *axes.split(x))

    def follow(self, plan: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the digits and the words that a plan has chosen."""
        signs = ops.sign(plan)
        digits = self.axes.round_all_but(self.axes.in_digits(self.near, signs), ops.abs(plan) - 2)
        return digits, self.axes.words(digits, signs)


def checked_levels(levels: Any, largest: int = MAX_LEVEL) -> tuple[int, ...]:
    """Returns `levels` as a tuple, if they are one or more integers from 2 to `largest`."""
    is_list = np.iterable(levels) and not isinstance(levels, str | Set | Mapping)
    if not is_list or not len(levels):
        raise checks.invalid("levels", "a list of integers, such as (8, 5, 5, 5)", levels)
    return tuple(checks.integer("levels", level, 2, largest) for level in levels)


def _largest_apart(gains: list[Tensor], counted: np.ndarray) -> tuple[Tensor, Tensor]:
    """Returns the largest gain of a counted axis, and 2 plus the first axis that has it."""
    first, *others = np.flatnonzero(counted).tolist()
    largest, worst = gains[first], first + 2.0
    for axis in others:
        worst = ops.where(gains[axis] > largest, axis + 2.0, worst)
        largest = ops.maximum(largest, gains[axis])
    return largest, worst


def _largest_at_once(gains: Tensor, counted: np.ndarray) -> tuple[Tensor, Tensor]:
    """`_largest_apart` of `(dim, n)` gains, in a few ops and no comparison. It overwrites them."""
    if not counted.all():
        gains += constant_like(gains, np.where(counted, 0, _BELOW_ANY_GAIN)[:, None])
    largest, span = ops.max(gains, 0), 2 ** len(counted).bit_length()
    gains -= largest
    # Only the largest gains have the sign 0. A fraction below 1 tells their axes apart.
    claims = overwriting.sign(gains)
    claims -= constant_like(claims, np.arange(len(counted))[:, None] / span)
    return largest, 2 - span * ops.max(claims, 0)


def _rows(values: Tensor) -> list[Tensor]:
    return ops.unstack(values) if len(values.shape) == 2 else [values]


def _total(rows: list[Tensor], chosen: Iterable[bool] | None = None, start: Any = 0.0) -> Tensor:
    """Adds the chosen rows in order, so that every back end rounds the sum alike."""
    for row in rows if chosen is None else itertools.compress(rows, chosen):
        start += row
    return start


def _suits_all_axes(levels: tuple[int, ...]) -> bool:
    # Moving an axis costs error at the box's two faces, which weigh less the more levels it has.
    edge_share = sum(Fraction(1, level) for level in levels) / len(levels)
    return len(levels) >= 6 and edge_share <= (
        Fraction(9, 32) if len(levels) >= 8 else Fraction(1, 5)
    )
