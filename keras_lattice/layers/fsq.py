"""Finite scalar quantisation, with the words and indices of vector-quantize-pytorch."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from keras_lattice import _backend, checks
from keras_lattice._backend import Tensor, constant_like, ops
from keras_lattice._base.layer import serializable
from keras_lattice._tokens.box_code import checked_levels
from keras_lattice._tokens.numbering import Numbering
from keras_lattice.layers._channels import CHANNELS_LAST
from keras_lattice.layers._tokenizer import Tokenizer

# The original form stretches `tanh` by this factor, so that it can reach the outermost levels.
_STRETCH = 1.001
# With more levels than this, that stretch would reach past them.
_MOST_STRETCHED = 1000


@serializable
class FSQ(Tokenizer):
    """Finite scalar quantisation: bounds each channel with `tanh`, and rounds it to a few levels.

    The method is from Mentzer et al. (2023). The values, the tokens and the gradients are those of
    `FSQ` in vector-quantize-pytorch, so networks trained with it and its stored indices carry over.
    For a new model, `LatticeTokenizer` takes the same `levels` and packs its words better.

    Args:
        levels: How many values each channel of a block takes. Their product is the vocabulary.
        preserve_symmetry: If true, each channel's values are spaced evenly from -1 to 1. If false,
            an even number of them includes 0 and stops one step short of 1, and each level must
            be from 3 to 1,000.
        blocks: If given, the learned linear maps `project_in` and `project_out` take the channels
            to this many blocks and back. Otherwise the channels must be a whole number of blocks.
            vector-quantize-pytorch calls a block a codebook.
        data_format: `"channels_last"` or `"channels_first"`. Tokens always come last.
        digits: Whether to give each token as one digit for each channel.
        track_usage: Whether to report `<name>_usage` and `<name>_perplexity` as metrics.
        return_tokens: If false, the only output is `quantized`, as `Sequential` needs.

    Call arguments:
        inputs: `(batch, ..., channels)`, or `(batch, channels, ...)`.
        mask: Optional, `(batch, ...)`. Masked positions give zeros and token 0, get no
            gradient, and are not counted.

    Returns:
        `quantized`, shaped like the inputs, and `tokens`, `(batch, ..., blocks)`. The last axis is
        there for a single block too.

    Example:
        >>> quantized, tokens = kl.FSQ(levels=(8, 5, 5, 5))(np.array([[0.0, 9.0, -9.0, 0.5]]))
        >>> np.asarray(quantized).tolist(), np.asarray(tokens).tolist()
        ([[0.0, 1.0, -1.0, 0.5]], [[636]])
    """

    _takes_infinity = True

    def __init__(
        self,
        levels: Sequence[int],
        preserve_symmetry: bool = False,
        *,
        blocks: int | None = None,
        data_format: str = CHANNELS_LAST,
        digits: bool = False,
        track_usage: bool = False,
        return_tokens: bool = True,
        **kwargs: Any,
    ) -> None:
        super().__init__(blocks, data_format, digits, track_usage, return_tokens, **kwargs)
        self.levels = checked_levels(levels)
        if not isinstance(preserve_symmetry, bool | np.bool_):
            raise checks.invalid("preserve_symmetry", "True or False", preserve_symmetry)
        self.preserve_symmetry = bool(preserve_symmetry)
        if not preserve_symmetry and (min(self.levels) < 3 or max(self.levels) > _MOST_STRETCHED):
            expected = f"from 3 to {_MOST_STRETCHED}, unless `preserve_symmetry` is True"
            raise checks.invalid("levels", expected, levels)
        self._levels = np.array(self.levels)
        self._suitable_spread = 1.0 if max(self.levels) > 2 else None
        self._set_code(len(self.levels), "the number of levels", Numbering(self._levels, digits))

    def _encode(self, rows: Tensor, batch: Tensor, training: bool) -> tuple[Tensor, list[Tensor]]:
        half_range, middle = (self._levels - 1) / 2, self._levels // 2
        if self.preserve_symmetry:
            smooth = ops.tanh(rows)
            place = (ops.stop_gradient(smooth) + 1) * constant_like(rows, half_range)
            digits = ops.floor(place + 0.5)
        else:
            # An even number of levels is moved by half a step, so that 0 is among them.
            reach, offset = _STRETCH * half_range, middle - half_range
            bounded = ops.tanh(rows + constant_like(rows, np.arctanh(offset / reach)))
            place = bounded * constant_like(rows, reach) - constant_like(rows, offset)
            smooth = place / constant_like(rows, middle)
            digits = ops.round(ops.stop_gradient(place)) + constant_like(rows, middle)
        return _backend.substitute(smooth, self._decode([digits])), [digits]

    def _decode(self, digits: list[Tensor]) -> Tensor:
        (values,) = digits
        if self.preserve_symmetry:
            return values * constant_like(values, 2 / (self._levels - 1)) - 1
        middle = constant_like(values, self._levels // 2)
        return (values - middle) / middle

    def get_config(self) -> dict[str, Any]:
        config = {"levels": self.levels, "preserve_symmetry": self.preserve_symmetry}
        return super().get_config() | config
