"""Tokens whose words lie on the unit sphere."""

import math
from typing import Any

import numpy as np

from keras_lattice import _backend, checks
from keras_lattice._backend import Tensor, ops
from keras_lattice._base.layer import serializable
from keras_lattice._tokens import leech_numbering, leech_search
from keras_lattice._tokens.numbering import Numbering
from keras_lattice.layers._channels import CHANNELS_LAST
from keras_lattice.layers._tokenizer import Tokenizer

# A vector whose entries are all below this has no direction that float32 can be trusted to find.
_NO_DIRECTION = 1e-30


@serializable
class SphericalTokenizer(Tokenizer):
    """Turns each block of channels into the word of length 1 that is nearest to its direction.

    The size of the inputs does not matter. The gradient is that of scaling each block to length 1.
    There is no codebook and no extra loss.

    Args:
        code: `"Leech"` has the 196,560 shortest vectors of the Leech lattice, on blocks of 24
            channels, as in spherical Leech quantisation (arXiv 2512.14697). `"binary"` keeps each
            channel's sign, as in binary spherical quantisation or BSQ (arXiv 2406.07548).
        dim: For `"binary"`, the channels in a block, which give `2 ** dim` tokens.
        blocks: If given, the learned linear maps `project_in` and `project_out` take the channels
            to this many blocks and back. Otherwise the channels must be a whole number of blocks.
        data_format: `"channels_last"` or `"channels_first"`. Tokens always come last.
        digits: For `"binary"`, whether to give each token as one bit for each channel. A `dim`
            above 31 needs this, or above 63 on TensorFlow.
        track_usage: Whether to report `<name>_usage` and `<name>_perplexity` as metrics.
        return_tokens: If false, the only output is `quantized`, as `Sequential` needs.

    Call arguments:
        inputs: `(batch, ..., channels)`, or `(batch, channels, ...)`.
        mask: Optional, `(batch, ...)`, as for `LatticeTokenizer`.

    Returns:
        `quantized`, shaped like the inputs, and `tokens`, `(batch, ..., blocks)`.

    Example:
        >>> layer = kl.SphericalTokenizer("binary", dim=4)
        >>> quantized, tokens = layer(np.array([[3.0, -0.1, -2.0, 1.0]]))
        >>> np.asarray(quantized).tolist(), np.asarray(tokens).tolist()
        ([[0.5, -0.5, -0.5, 0.5]], [[9]])
        >>> kl.SphericalTokenizer("Leech").vocabulary_size
        196560
    """

    def __init__(
        self,
        code: str = "Leech",
        dim: int | None = None,
        *,
        blocks: int | None = None,
        data_format: str = CHANNELS_LAST,
        digits: bool = False,
        track_usage: bool = False,
        return_tokens: bool = True,
        **kwargs: Any,
    ) -> None:
        super().__init__(blocks, data_format, digits, track_usage, return_tokens, **kwargs)
        self.code = checks.one_of("code", code, ("Leech", "binary"))
        if code == "binary":
            self.dim = checks.integer("dim", dim)
            # The order of the bits is that of vector-quantize-pytorch.
            numbering = Numbering(np.full(self.dim, 2), digits, first_counts_most=True)
        elif dim not in (None, leech_numbering.DIM):
            raise checks.invalid("dim", "24 or left out for 'Leech'", dim)
        elif digits:
            raise checks.invalid("digits", "False for 'Leech', whose tokens have none", digits)
        else:
            self.dim = leech_numbering.DIM
            numbering = Numbering(np.array([leech_numbering.SIZE]), keep_digits=False)
        self._set_code(self.dim, "the dimension of the words", numbering)

    def _encode(self, rows: Tensor, batch: Tensor, training: bool) -> tuple[Tensor, list[Tensor]]:
        # Dividing by the largest entry first keeps the squares from overflowing or vanishing.
        largest = ops.max(ops.abs(ops.stop_gradient(rows)), -1, keepdims=True)
        rows = rows / ops.where(largest > _NO_DIRECTION, largest, 1.0)
        # Only a vector with no direction is shorter than 1 here.
        unit = rows / ops.sqrt(ops.maximum(ops.sum(ops.square(rows), -1, keepdims=True), 0.5))
        if self.code == "binary":
            digits = ops.cast(rows > 0, rows.dtype)
            words = self._decode([digits])
        else:
            vectors = leech_search.nearest(ops.cast(ops.stop_gradient(rows), "float32"))
            digits, words = leech_numbering.number(vectors)[:, None], self._shrunk(vectors)
        return _backend.substitute(unit, words), [digits]

    def _decode(self, digits: list[Tensor]) -> Tensor:
        (values,) = digits
        if self.code == "binary":
            return (2 * values - 1) * (1 / math.sqrt(self.dim))
        return self._shrunk(leech_numbering.vectors(ops.cast(values[:, 0], "int32")))

    def _shrunk(self, vectors: Tensor) -> Tensor:
        return ops.cast(vectors, self.compute_dtype) * (1 / leech_numbering.LENGTH)

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"code": self.code, "dim": self.dim}
