"""A bottleneck with a fixed vocabulary and no codebook."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_lattice import checks, exporting, streams
from keras_lattice._tokens.box_code import BoxCode
from keras_lattice._tokens.numbering import Numbering
from keras_lattice._tokens.quotient import Modulus
from keras_lattice._tokens.stages import BoxStages, VoronoiStages, gaussian_scale
from keras_lattice._tokens.voronoi_code import VoronoiCode
from keras_lattice.lattices import Lattice, get_lattice
from keras_lattice.lattices.base import reshape_last
from keras_lattice.layers.base import clear_masked, fresh_key, resolve_seed
from keras_lattice.layers.lattice_detokenizer import LatticeDetokenizer
from keras_lattice.layers.lattice_quantizer import substitute
from keras_lattice.metrics import CodeUsage
from keras_lattice.networks.base import FullPrecisionLayer, Shape, serializable
from keras_lattice.networks.setting import Setting

MAX_TRACKED_VOCABULARY = 2**24


@serializable
class LatticeTokenizer(FullPrecisionLayer):
    """Turns each block of channels into a token from a fixed vocabulary.

    It takes the place of an FSQ or VQ bottleneck, with no codebook to learn, store or collapse,
    and no extra loss. With `levels`, the words are FSQ's grid, moved into a better packing, and
    every input gets the nearest. With `lattice` and `modulus` they are a Voronoi code, whose
    tokens can be added; input outside its region goes to a word on the near side.

    Args:
        lattice: A lattice's name. Leave it and `modulus` out if you give `levels`.
        modulus: The nesting ratio, at least 2, for `modulus ** dim` tokens: E8 has 256 at 2,
            and 65,536 at 4. Or one for each of a block's channels, and their product is the
            vocabulary. Any will do for Zn. For A2, Dn, Dn* and E8 they must be all even or all
            odd, and for E8 sum to a multiple of 4.
        scale: With `levels`, half the width of the words' box, and else the lattice's step. By
            default the words have about unit variance. `"gaussian"` picks the scale with the least
            error on unit Gaussian inputs. Every channel has the same range.
        blocks: If given, learned linear maps take the channels to this many blocks and back.
            Otherwise the channels must be a whole number of blocks.
        stages: Each further stage codes what is left over, finer by the levels or the modulus.
        relaxation: `"straight_through"`, or with a modulus `"dither"`, to train on `x - U` in
            place of the codeword. Tokens are those of the clean input either way.
        data_format: `"channels_last"` or `"channels_first"`. Tokens always come last.
        digits: Whether to give each token as one digit a channel. A vocabulary beyond 2^63
            needs this.
        track_usage: Whether to report `<name>_usage` and `<name>_perplexity` as metrics. That
            keeps a counter for each token, so the vocabulary must be at most 2^24.
        seed: Seeds the training dither and the stage dropout.
        levels: As in FSQ: how many values each of a block's channels takes, from 2 up. Their
            product is the vocabulary. `suggest_levels` finds some for a given size.
        return_tokens: If false, the only output is `quantized`, as `Sequential` needs.
        stage_dropout: In training, the share of examples whose `quantized` keeps only its first
            stages, a uniformly random number of them. The tokens are still those of all.
        stage_ratio: With a modulus, how much finer each stage is: one number, or one a channel.
            By default the modulus. At five eighths of it, later stages go on cutting the error.

    Call arguments:
        inputs: `(batch, ..., channels)`, or `(batch, channels, ...)`.
        training: Whether to use the dither or the stage dropout, if there is one.
        mask: Optional, `(batch, ...)`. Masked positions give zeros and token 0, get no
            gradient, and are not counted.

    Returns:
        `quantized`, shaped like the inputs, and `tokens`, `(batch, ..., stages * blocks)` with
        the first stage first: int32, or int64 for a vocabulary beyond 2^31.

    Example:
        >>> layer = kl.LatticeTokenizer(levels=(8, 5, 5, 5))
        >>> quantized, tokens = layer(np.random.default_rng(0).normal(size=(2, 5, 8)))
        >>> tokens.shape, layer.vocabulary_size
        (TensorShape([2, 5, 2]), 1000)
        >>> bool(np.array_equal(layer.detokenize(tokens), quantized))
        True
    """

    seed = Setting(checks.seed_setting, "int64")
    stage_dropout = Setting(checks.fraction, "float32")

    def __init__(
        self,
        lattice: str | Lattice = "E8",
        modulus: Modulus = 4,
        scale: float | str | None = None,
        blocks: int | None = None,
        stages: int = 1,
        relaxation: str = "straight_through",
        data_format: str = "channels_last",
        digits: bool = False,
        track_usage: bool = False,
        seed: int | None = None,
        *,
        levels: Sequence[int] | None = None,
        return_tokens: bool = True,
        stage_dropout: float = 0.0,
        stage_ratio: float | Sequence[float] | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.blocks = None if blocks is None else checks.integer("blocks", blocks)
        self.stages = checks.integer("stages", stages)
        self.relaxation = checks.one_of("relaxation", relaxation, ("straight_through", "dither"))
        self.stage_ratio = np.asarray(stage_ratio).tolist()
        create = self._choose_code(lattice, modulus, levels)
        if isinstance(scale, str) and scale == "gaussian":
            scale = gaussian_scale(create)
        self._stages = create(None if scale is None else checks.positive("scale", scale))
        self.scale, self._dim = self._stages.scale, len(self._stages.radices)
        self._numbering = Numbering(self._stages.radices, digits)
        self.digits, self.token_dtype = digits, self._numbering.dtype
        self.data_format = checks.one_of(
            "data_format", data_format, ("channels_last", "channels_first")
        )
        if track_usage and self.vocabulary_size > MAX_TRACKED_VOCABULARY:
            expected = (
                f"False: 2^{math.log2(self.vocabulary_size):.1f} tokens are too many to count"
            )
            raise checks.invalid("track_usage", expected, track_usage)
        self.track_usage, self.return_tokens = track_usage, return_tokens
        self.stage_dropout, self.seed = stage_dropout, resolve_seed(seed)
        self.seed_generator = keras.random.SeedGenerator(self.seed % 2**31)
        self.supports_masking = True

    def _choose_code(self, lattice: Any, modulus: Any, levels: Any) -> Callable[[Any], Any]:
        """Sets the code and its attributes, and returns a function from a scale to its stages."""
        self.lattice: Any = get_lattice(lattice)
        if levels is None:
            self.code: Any = VoronoiCode(self.lattice, modulus)
            self.modulus: Any = self.code.modulus
            self.levels: Any = None
            return functools.partial(VoronoiStages, self.code, self.stages, ratio=self.stage_ratio)
        for name, value, default in (
            ("lattice", self.lattice.name, "E8"),
            ("modulus", modulus, 4),
            ("relaxation", self.relaxation, "straight_through"),
            ("stage_ratio", self.stage_ratio, None),
        ):
            if np.any(value != default):
                raise checks.invalid(name, "left out when `levels` is given", value)
        self.code = BoxCode(levels)
        self.lattice, self.modulus, self.levels = None, None, self.code.levels
        return functools.partial(BoxStages, self.code, self.stages)

    @property
    def vocabulary_size(self) -> int:
        """The number of different tokens."""
        return self._numbering.size

    def build(self, input_shape: Shape) -> None:
        axis = 1 if self.data_format == "channels_first" else -1
        if len(input_shape) < 2 or input_shape[axis] is None:
            raise checks.invalid("inputs.shape", "a batch with known channels", input_shape)
        self._channels = channels = input_shape[axis]
        self.input_spec = keras.InputSpec(min_ndim=2, axes={axis: channels})
        self._blocks = self._count_blocks(channels)
        if self.blocks:
            size = self.blocks * self._dim
            self.project_in = keras.layers.Dense(size, dtype=self.dtype_policy, name="project_in")
            self.project_out = keras.layers.Dense(
                channels, dtype=self.dtype_policy, name="project_out"
            )
            self.project_in.build((None, channels))
            self.project_out.build((None, size))
        if self.track_usage:
            self.usage = CodeUsage(
                (self.stages * self._blocks, self.vocabulary_size), f"{self.name}_"
            )

    def _count_blocks(self, channels: int | None) -> int:
        if self.blocks or self.lattice:
            return self.blocks or int(self.lattice.count_blocks("channels", channels))
        if not channels or channels % self._dim:
            expected = f"a multiple of {self._dim}, the number of levels, unless `blocks` is set"
            raise checks.invalid("channels", expected, channels)
        return channels // self._dim

    def call(self, inputs: tf.Tensor, training: bool | None = False, mask: Any = None) -> Any:
        x = tf.cast(inputs, self.compute_dtype)
        if self.data_format == "channels_first":
            x = tf.transpose(x, [0, *range(2, x.shape.rank), 1])
        x = clear_masked(x, mask)
        x = self.project_in(x) if self.blocks else x
        rows = tf.reshape(x, [-1, self._dim])
        finite = tf.abs(rows) <= rows.dtype.max
        checks.require(finite, rows, "inputs", "finite")
        encoding = self._stages.encode(tf.where(finite, rows, 0.0))
        finite = tf.reduce_all(finite, -1, keepdims=True)

        parts = encoding.parts
        if training and self.relaxation == "dither":
            fractions = fresh_key(self, x).uniform(tf.shape(x)[1:], tf.float64)
            parts = [self._stages.dithered(encoding, tf.reshape(fractions, [-1, self._dim]))]
        total = _sum(parts)
        if training and self.stages > 1:
            total = self._drop_stages(total, encoding.parts, x)
        total = tf.where(finite, substitute(encoding.smooth, total), np.nan)
        quantized = self._output(total, x, self._blocks, mask)

        def by_stage(values: list[tf.Tensor]) -> tf.Tensor:
            shaped = (reshape_last(v, 1, [self._blocks, v.shape[-1]], x) for v in values)
            return tf.concat(list(shaped), -2)

        digits, valid = by_stage(encoding.digits), by_stage([finite] * self.stages)
        if self.track_usage and not exporting.target():
            counted = clear_masked(valid[..., 0], mask)
            self.usage.update_state(tf.where(counted, self._numbering.number(digits), -1))
        if not self.return_tokens:
            return quantized
        return quantized, clear_masked(self._numbering.pack(digits, valid), mask)

    def _drop_stages(self, total: tf.Tensor, parts: list[tf.Tensor], x: tf.Tensor) -> tf.Tensor:
        chance, depth = tf.unstack(fresh_key(self, x).uniform([2]), axis=1)
        drops = chance < LatticeTokenizer.stage_dropout.read(self)
        kept = tf.where(drops, tf.floor(depth * self.stages) + 1, self.stages)
        rows = tf.reduce_prod(tf.shape(x)[1:]) // self._dim
        kept = tf.reshape(tf.tile(kept[:, None], [1, rows]), [-1, 1])
        for count in range(1, self.stages):
            total = tf.where(kept == count, _sum(parts[:count]), total)
        return total

    def detokenize(self, tokens: Any, mask: Any = None) -> Any:
        """Returns the `quantized` that came with `tokens` at inference.

        Given the first stages alone, `tokens[..., : k * blocks]`, it returns their coarser sum.
        Given a `keras.Input`, it returns the output of a `LatticeDetokenizer`.
        """
        if keras.backend.is_keras_tensor(tokens):
            return LatticeDetokenizer(self, dtype=self.dtype_policy)(tokens, mask=mask)
        tokens = self._as_tokens(tokens)
        stages, blocks = self._count_stages(tuple(tokens.shape))
        digits, valid = self._numbering.unpack(tokens)
        digits = tf.where(valid, tf.cast(digits, self.compute_dtype), np.nan)
        parts = [
            self._stages.part(tf.reshape(values, [-1, self._dim]), stage)
            for stage, values in enumerate(tf.split(digits, stages, -2))
        ]
        return self._output(_sum(parts), tokens, blocks, mask)

    def detokenized_shape(self, token_shape: Shape) -> Shape:
        """Returns the shape that `detokenize` gives for tokens of this shape."""
        _, blocks = self._count_stages(tuple(token_shape))
        shape = list(token_shape[:-1])
        place = 1 if self.data_format == "channels_first" else len(shape)
        shape.insert(place, self._channels if self.built else blocks * self._dim)
        return tuple(shape)

    def add(self, first: Any, second: Any) -> tf.Tensor:
        """Adds tokens as the lattice points that they stand for, modulo the nesting."""
        (left, left_valid), (right, right_valid) = self._as_points(first), self._as_points(second)
        return self._numbering.pack(
            self.code.quotient.reduce(left + right), left_valid & right_valid
        )

    def negate(self, tokens: Any) -> tf.Tensor:
        """Returns the tokens that add to `tokens` to give token 0."""
        digits, valid = self._as_points(tokens)
        return self._numbering.pack(self.code.quotient.reduce(-digits), valid)

    def subtract(self, first: Any, second: Any) -> tf.Tensor:
        """Returns `add(first, negate(second))`."""
        return self.add(first, self.negate(second))

    def _as_points(self, tokens: Any) -> tuple[tf.Tensor, tf.Tensor]:
        if self.levels:
            raise checks.invalid("levels", "left out, for tokens that can be added", self.levels)
        tokens = self._as_tokens(tokens)
        self._count_stages(tuple(tokens.shape))
        digits, valid = self._numbering.unpack(tokens)
        return tf.cast(digits, tf.float64), valid

    def _as_tokens(self, tokens: Any) -> tf.Tensor:
        tokens = checks.as_tensor("tokens", streams.gather(tokens))
        if not tokens.dtype.is_integer:
            raise checks.invalid("tokens.dtype", "an integer type", tokens.dtype.name)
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
            expected = f"(..., {width * blocks})" + f", times up to {self.stages} stages" * (
                self.stages > 1
            )
            raise checks.invalid("tokens.shape", expected, shape)
        return stages, blocks

    def _output(self, total: tf.Tensor, like: tf.Tensor, blocks: int, mask: Any) -> tf.Tensor:
        x = reshape_last(
            self._stages.output(total, self.compute_dtype), 1, [blocks * self._dim], like
        )
        x = clear_masked(self.project_out(x) if self.blocks else x, mask)
        if self.data_format == "channels_first":
            return tf.transpose(x, [0, x.shape.rank - 1, *range(1, x.shape.rank - 1)])
        return x

    def compute_output_spec(
        self, inputs: Any, training: bool | None = False, mask: Any = None
    ) -> Any:
        quantized = keras.KerasTensor(inputs.shape, self.compute_dtype)
        if not self.return_tokens:
            return quantized
        return quantized, keras.KerasTensor(
            self.compute_output_shape(inputs.shape)[1], self.token_dtype
        )

    def compute_output_shape(self, input_shape: Shape) -> Any:
        positions = list(input_shape)
        blocks = self._count_blocks(
            positions.pop(1 if self.data_format == "channels_first" else -1)
        )
        token_shape = (*positions, self.stages * blocks * self._numbering.width)
        return (tuple(input_shape), token_shape) if self.return_tokens else tuple(input_shape)

    def get_config(self) -> dict[str, Any]:
        names = (
            *("scale", "blocks", "stages", "relaxation", "data_format", "digits", "track_usage"),
            *("seed", "return_tokens", "stage_dropout", "stage_ratio"),
            "levels" if self.levels else "modulus",
        )
        config = {name: getattr(self, name) for name in names}
        return (
            super().get_config() | config | ({} if self.levels else {"lattice": self.lattice.name})
        )


def _sum(parts: list[tf.Tensor]) -> tf.Tensor:
    return functools.reduce(tf.add, parts)
