"""Tokens: digits packed into one mixed-radix number, the first digit counting least."""

import math
from typing import Any

import numpy as np
import tensorflow as tf

from keras_lattice import checks, exporting
from keras_lattice.lattices.base import reshape_last


class Numbering:
    """Converts between digits, `(..., count, dim)`, and the tokens that users see.

    Args:
        radices: The bound on each digit.
        keep_digits: Whether a token is its digits, side by side, in place of one number.

    Attributes:
        size: The number of different tokens.
        dtype: Their type.
        width: How many integers each takes.
    """

    def __init__(self, radices: np.ndarray, keep_digits: bool) -> None:
        self.radices, self.keep_digits = radices, keep_digits
        self.size, self.width = math.prod(radices.tolist()), len(radices) if keep_digits else 1
        if not keep_digits and self.size > 2**63:
            expected = f"True: 2^{math.log2(self.size):.1f} tokens do not fit in an int64"
            raise checks.invalid("digits", expected, keep_digits)
        self.dtype = "int32" if keep_digits or self.size <= 2**31 else "int64"

    def number(self, digits: tf.Tensor) -> tf.Tensor:
        """Returns the single number of each vector of digits."""
        return tf.reduce_sum(tf.cast(digits, self.dtype) * self._place_values(), -1)

    def pack(self, digits: tf.Tensor, valid: tf.Tensor) -> tf.Tensor:
        """Returns `(..., count * width)` tokens, or -1 where not `valid`, `(..., count, 1)`."""
        tokens = (
            tf.cast(digits, self.dtype)
            if self.keep_digits
            else tf.expand_dims(self.number(digits), -1)
        )
        tokens = tf.where(valid, tokens, tf.constant(-1, self.dtype))
        return reshape_last(tokens, 2, [math.prod(tokens.shape[-2:])])

    def unpack(self, tokens: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """The inverse of `pack`. It raises for an invalid token, where it can."""
        tokens = reshape_last(tokens, 1, [tokens.shape[-1] // self.width, self.width])
        if tokens.dtype != self.dtype:
            tokens = tf.cast(tokens, tf.int64)
        largest = self.radices - 1 if self.keep_digits else np.array([self.size - 1])
        valid = (tokens >= 0) & (tokens <= tf.constant(largest, tokens.dtype))
        bound = largest[0] if len(set(largest)) == 1 else f"{largest}, in turn"
        checks.require(valid, tokens, "tokens", f"from 0 to {bound}")
        digits = tf.cast(tokens, self.dtype)
        if not self.keep_digits:
            # Other runtimes mistranslate the remainder op.
            digits, radices = digits // self._place_values(), tf.constant(self.radices, self.dtype)
            digits -= digits // radices * radices
        return digits, tf.reduce_all(valid, -1, keepdims=True)

    def _place_values(self) -> Any:
        if self.dtype == "int64":
            exporting.refuse("A vocabulary beyond 2^31, without `digits=True`,")
        return tf.constant(np.cumprod([1, *self.radices[:-1]], dtype=np.int64), self.dtype)
