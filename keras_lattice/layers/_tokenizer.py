"""What the tokenizers share: the layout of channels, projections, masks and usage counts."""

import math
import warnings
from typing import Any, Self

import keras
import numpy as np

from keras_lattice import _backend, checks, streams
from keras_lattice._backend import Tensor, exporting, ops
from keras_lattice._base.layer import BaseLayer, Shape
from keras_lattice._tokens.numbering import Numbering
from keras_lattice.lattices.base import reshape_last
from keras_lattice.layers import _cloning
from keras_lattice.layers._channels import Channels
from keras_lattice.layers.base import clear_masked
from keras_lattice.layers.lattice_detokenizer import LatticeDetokenizer
from keras_lattice.metrics import LayerUsage

MAX_TRACKED_VOCABULARY = 2**24
# Inputs this many times narrower or wider than the words get a warning. By then a few dozen words
# of (8, 5, 5, 5) take nearly all of them.
_FAR_FROM_SCALE = 5
# The spread of fewer vectors than this says too little.
_ENOUGH_VECTORS = 32


class Tokenizer(BaseLayer):
    """Cuts the channels into blocks, and turns each block into a word and its token.

    A subclass calls `_set_code`, and defines `_encode` and `_decode`. Those see only rows of one
    block each, `(n, dim)`, with no masks and no bad values.
    """

    _keeps_precision = True
    stages = 1
    # The standard deviation of the inputs that suit the words, or None if any does.
    _suitable_spread: float | None = None
    _takes_infinity = False

    def __init__(
        self,
        blocks: int | None,
        data_format: str,
        digits: bool,
        track_usage: bool,
        return_tokens: bool,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.blocks = None if blocks is None else checks.integer("blocks", blocks)
        self._channels = Channels(data_format)
        self.data_format = self._channels.name
        self.digits, self.track_usage, self.return_tokens = digits, track_usage, return_tokens
        self._spread_was_checked = False
        self.supports_masking = True
        self.autocast = False  # `call` needs to see whether its inputs were float16.

    def _set_code(self, dim: int, dim_is: str, numbering: Numbering) -> None:
        """Sets the channels in a block, what to call that number in errors, and the tokens."""
        self._dim, self._dim_is, self._numbering = dim, dim_is, numbering
        self.token_dtype = numbering.dtype
        if self.track_usage and numbering.size > MAX_TRACKED_VOCABULARY:
            expected = f"False: 2^{math.log2(numbering.size):.1f} tokens are too many to count"
            raise checks.invalid("track_usage", expected, self.track_usage)

    def _encode(self, rows: Tensor, batch: Tensor, training: bool) -> tuple[Tensor, list[Tensor]]:
        """Returns the words, with their gradient, and each stage's digits as whole floats.

        `batch` holds the same values as `rows`, with the examples along its first axis.
        """
        raise NotImplementedError

    def _decode(self, digits: list[Tensor]) -> Tensor:
        """Returns the words that the digits of the first few stages stand for."""
        raise NotImplementedError

    @property
    def vocabulary_size(self) -> int:
        """The number of different tokens."""
        return self._numbering.size

    @property
    def variables(self) -> list[keras.Variable]:
        """All of the layer's state, with the counts of `track_usage` last."""
        usage = getattr(self, "usage", None)
        return [*super().variables, *([usage.counts] if usage else [])]

    def build(self, input_shape: Shape) -> None:
        channels = self._channels.count(self, input_shape)
        self._channel_count, self._blocks = channels, self._count_blocks(channels)
        self.input_spec = keras.InputSpec(min_ndim=2, axes={self._channels.axis(2): channels})
        if self.blocks:
            size, policy = self.blocks * self._dim, self.dtype_policy
            self.project_in = keras.layers.Dense(size, dtype=policy, name="project_in")
            self.project_out = keras.layers.Dense(channels, dtype=policy, name="project_out")
            self.project_in.build((None, channels))
            self.project_out.build((None, size))
        if self.track_usage:
            shape = self.stages * self._blocks, self.vocabulary_size
            self.usage = LayerUsage(shape, f"{self.name}_")

    def _count_blocks(self, channels: int | None) -> int:
        if self.blocks:
            return self.blocks
        if not channels or channels % self._dim:
            expected = f"a multiple of {self._dim}, {self._dim_is}, unless `blocks` is set"
            raise checks.invalid("channels", expected, channels)
        return channels // self._dim

    def call(self, inputs: Tensor, training: bool | None = False, mask: Any = None) -> Any:
        exporting.refuse_integer_activations("A tokenizer")
        x = clear_masked(self._channels.to_last(ops.cast(inputs, self.compute_dtype)), mask)
        x = self.project_in(x) if self.blocks else x
        self._check_spread(x, mask)
        rows, valid = self._screen(ops.reshape(x, [-1, self._dim]), _backend.dtype_name(inputs))
        words, stages = self._encode(rows, x, bool(training))
        quantized = self._output(words, valid, x, self._blocks, mask)

        def by_stage(values: list[Tensor]) -> Tensor:
            shaped = [reshape_last(v, 1, [self._blocks, v.shape[-1]], x) for v in values]
            return ops.concatenate(shaped, -2) if len(shaped) > 1 else shaped[0]

        digits = by_stage(stages)
        valid = None if valid is None else by_stage([valid] * self.stages)
        if self.track_usage and not exporting.target():
            numbers = self._numbering.number(digits)
            counted = numbers >= 0 if valid is None else valid[..., 0]
            self.usage.update_state(ops.where(clear_masked(counted, mask), numbers, -1))
        if not self.return_tokens:
            return quantized
        return quantized, clear_masked(self._numbering.pack(digits, valid), mask)

    def _screen(self, rows: Tensor, given_dtype: str) -> tuple[Tensor, Tensor | None]:
        """Returns the rows with zeros for bad values, and which rows had none: None if all."""
        if _backend.is_concrete(rows) and np.isfinite(_backend.to_numpy(ops.sum(rows))):
            return rows, None
        largest = math.inf if self._takes_infinity else np.finfo(self.compute_dtype).max.item()
        good = ops.abs(rows) <= largest
        # An overflow in float16 is no mistake. Its NaN tells the loss scaler to skip the step.
        if "float16" not in (given_dtype, keras.config.dtype_policy().compute_dtype):
            checks.require(good, rows, "inputs", "finite")
        return ops.where(good, rows, 0.0), ops.all(good, -1, keepdims=True)

    def _check_spread(self, x: Tensor, mask: Any) -> None:
        """Warns if the first batch that can be read is far narrower or wider than the words."""
        suitable = self._suitable_spread
        if self._spread_was_checked or suitable is None or not _backend.is_concrete(x):
            return
        rows = _backend.to_numpy(clear_masked(x, mask)).reshape(-1, self._dim)
        rows = rows[rows.any(1) & np.isfinite(rows).all(1)].astype(np.float64)
        # Equal rows are a stand-in, with which someone builds a model.
        if len(rows) < _ENOUGH_VECTORS or (rows == rows[0]).all():
            return
        self._spread_was_checked = True
        spread, size = np.sqrt(rows.var(0).mean()), np.sqrt(np.square(rows).mean())
        if spread < suitable / _FAR_FROM_SCALE or size > suitable * _FAR_FROM_SCALE:
            warnings.warn(
                f"{self.name!r} will use few of its words. They suit inputs around 0 with a "
                f"standard deviation of {suitable:.3g}, but these have a mean of {rows.mean():.3g} "
                f"and a standard deviation of {spread:.3g}. Unless an encoder will learn to "
                "correct that, " + self._spread_remedy(size / suitable),
                stacklevel=2,
            )

    def _spread_remedy(self, ratio: float) -> str:
        """Ends the warning about inputs that are `ratio` times the size that suits the words."""
        return "normalise them."

    def _output(
        self, words: Tensor, valid: Tensor | None, like: Tensor, blocks: int, mask: Any
    ) -> Tensor:
        if valid is not None:
            # A `where` on the words would make the backward pass four times as slow under XLA.
            words = words - ops.cast(ops.where(valid, 0.0, np.nan), words.dtype)
        x = reshape_last(words, 1, [blocks * self._dim], like)
        x = self.project_out(x) if self.blocks else x
        return self._channels.from_last(clear_masked(x, mask))

    @_backend.recorded
    def detokenize(self, tokens: Any, mask: Any = None) -> Any:
        """Returns the `quantized` that came with `tokens` at inference.

        Args:
            tokens: `(batch, ..., stages * blocks)` integers. The first stages alone,
                `tokens[..., : k * blocks]`, give their coarser sum. A `keras.Input` gives the
                output of a `LatticeDetokenizer`.
            mask: Optional, `(batch, ...)`. Masked positions give zeros, and may hold any integer,
                such as your own padding token.
        """
        if keras.backend.is_keras_tensor(tokens):
            return LatticeDetokenizer(self, dtype=self.dtype_policy)(tokens, mask=mask)
        exporting.refuse_integer_activations("A tokenizer")
        tokens = self._as_tokens(tokens)
        stages, blocks = self._count_stages(tuple(tokens.shape))
        digits, valid = self._numbering.unpack(clear_masked(tokens, mask))
        digits = ops.cast(ops.where(valid, digits, 0), self.compute_dtype)
        spans = [slice(stage * blocks, (stage + 1) * blocks) for stage in range(stages)]
        rows = [ops.reshape(digits[..., span, :], [-1, digits.shape[-1]]) for span in spans]
        valid = ops.all(ops.reshape(valid, [-1, stages, blocks]), 1)
        with _backend.full_precision(tokens):
            return self._output(
                self._decode(rows), ops.reshape(valid, [-1, 1]), tokens, blocks, mask
            )

    def detokenized_shape(self, token_shape: Shape) -> Shape:
        """Returns the shape that `detokenize` gives for tokens of this shape."""
        _, blocks = self._count_stages(tuple(token_shape))
        shape = list(token_shape[:-1])
        place = self._channels.axis(len(token_shape)) % len(token_shape)
        shape.insert(place, self._channel_count if self.built else blocks * self._dim)
        return tuple(shape)

    def _as_tokens(self, tokens: Any) -> Tensor:
        tokens = checks.as_tensor("tokens", streams.gather(tokens))
        if "int" not in (dtype := _backend.dtype_name(tokens)):
            raise checks.invalid("tokens.dtype", "an integer type", dtype)
        return tokens

    def _count_stages(self, shape: Shape) -> tuple[int, int]:
        """Returns the stages and the blocks in tokens of this shape.

        An unbuilt layer takes all the stages of any number of blocks, or a few of one block.
        """
        if self.blocks and not self.built:
            raise ValueError("A tokenizer with projections must be called or built first.")
        width, size = self._numbering.width, (shape[-1] or 0) if shape else 0
        blocks = self._blocks if self.built else max(size // (width * self.stages), 1)
        stages, rest = divmod(size, width * blocks)
        if rest or not 1 <= stages <= self.stages:
            expected = f"(..., {width * blocks})"
            if self.stages > 1:
                expected += f", times up to {self.stages} stages"
            elif width * blocks == 1:
                expected += ": `tokens[..., None]` adds that axis"
            raise checks.invalid("tokens.shape", expected, shape)
        return stages, blocks

    def compute_mask(self, inputs: Any, previous_mask: Any) -> Any:
        # The tokens need the mask most, since a masked position's 0 is also a real token.
        return (previous_mask, previous_mask) if self.return_tokens else previous_mask

    def compute_output_spec(
        self, inputs: Any, training: bool | None = False, mask: Any = None
    ) -> Any:
        quantized = keras.KerasTensor(inputs.shape, self.compute_dtype)
        if not self.return_tokens:
            return quantized
        _, token_shape = self.compute_output_shape(inputs.shape)
        return quantized, keras.KerasTensor(token_shape, self.token_dtype)

    def compute_output_shape(self, input_shape: Shape) -> Any:
        blocks = self._count_blocks(input_shape[self._channels.axis(len(input_shape))])
        positions = self._channels.positions(input_shape)
        token_shape = (*positions, self.stages * blocks * self._numbering.width)
        return (tuple(input_shape), token_shape) if self.return_tokens else tuple(input_shape)

    def get_config(self) -> dict[str, Any]:
        names = ("blocks", "data_format", "digits", "track_usage", "return_tokens")
        shared = {name: getattr(self, name) for name in names}
        return _cloning.Config(super().get_config() | shared, self)

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        layer: Self = super().from_config(dict(config))
        _cloning.note_clone(config, layer)
        return layer
