"""A bottleneck with a fixed vocabulary and no codebook."""

import math
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_lattice import checks
from keras_lattice.lattices import Lattice, get_lattice
from keras_lattice.lattices.base import reshape_last
from keras_lattice.lattices.quotient import Modulus
from keras_lattice.lattices.voronoi_code import VoronoiCode
from keras_lattice.layers.base import (
    FullPrecisionLayer,
    Shape,
    clear_masked,
    fresh_key,
    resolve_seed,
    serializable,
)
from keras_lattice.layers.lattice_quantizer import substitute
from keras_lattice.metrics import CodeUsage
from keras_lattice.networks.setting import Setting

MAX_TRACKED_VOCABULARY = 2**24


@serializable
class LatticeTokenizer(FullPrecisionLayer):
    """Turns each block of channels into a token from a fixed vocabulary.

    It takes the place of a VQ or FSQ bottleneck. The codewords are a Voronoi code, the lattice
    modulo `modulus` times itself, so there is no codebook to learn, store or collapse, and no
    extra loss. Input outside the code's region goes to a codeword on the near side.

    Args:
        lattice: A lattice's name.
        modulus: The nesting ratio, at least 2, for `modulus ** dim` tokens: E8 has 256 at 2,
            and 65,536 at 4. Or, like FSQ's levels, one for each of a block's channels, and
            their product is the vocabulary: `(8, 8, 4, 4, 4, 4, 2, 2)` spends the same 16
            bits unevenly, which suits images. Any will do for Zn. For A2, Dn, Dn* and E8 they
            must be all even or all odd, and for E8 sum to a multiple of 4.
        scale: The lattice's step. By default the codewords have about unit variance. A channel
            with less than the largest modulus has a longer step, and so the same range.
        blocks: If given, learned linear maps take the channels to this many blocks and back.
            Otherwise the channels must be a whole number of blocks.
        stages: Each further stage codes what is left over, `modulus` times finer.
        relaxation: `"straight_through"`, or `"dither"` to train on `x - U` in place of the
            codeword. Tokens are those of the clean input either way.
        data_format: `"channels_last"` or `"channels_first"`. Tokens always come last.
        digits: Whether to give each token as `dim` digits, each below a modulus. A vocabulary
            beyond 2^63 needs this.
        track_usage: Whether to report `<name>_usage` and `<name>_perplexity` as metrics. That
            keeps a counter for each token, so the vocabulary must be at most 2^24.
        seed: Seeds the training dither.

    Call arguments:
        inputs: `(batch, ..., channels)`, or `(batch, channels, ...)`.
        training: Whether to use the dither, if that is the relaxation.
        mask: Optional, `(batch, ...)`. Masked positions give zeros and token 0, get no
            gradient, and are not counted.

    Returns:
        `quantized`, shaped like the inputs, and `tokens`, `(batch, ..., stages * blocks)` with
        the first stage first: int32, or int64 for a vocabulary beyond 2^31.

    Example:
        >>> layer = kl.LatticeTokenizer("E8", modulus=4)
        >>> quantized, tokens = layer(np.random.default_rng(0).normal(size=(2, 5, 16)))
        >>> tokens.shape, layer.vocabulary_size
        (TensorShape([2, 5, 2]), 65536)
        >>> bool(np.array_equal(layer.detokenize(tokens), quantized))
        True
    """

    seed = Setting(checks.seed_setting, "int64")

    def __init__(
        self,
        lattice: str | Lattice = "E8",
        modulus: Modulus = 4,
        scale: float | None = None,
        blocks: int | None = None,
        stages: int = 1,
        relaxation: str = "straight_through",
        data_format: str = "channels_last",
        digits: bool = False,
        track_usage: bool = False,
        seed: int | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.lattice = get_lattice(lattice)
        self.code = VoronoiCode(self.lattice, modulus)
        self.modulus = self.code.modulus
        self._quotient = self.code.quotient
        moduli = self._quotient.moduli.astype(np.float64)
        unit_variance = 1 / (float(moduli.max()) * math.sqrt(self.lattice.second_moment))
        self.scale = unit_variance if scale is None else checks.positive("scale", scale)
        self.blocks = None if blocks is None else checks.integer("blocks", blocks)
        self.stages = checks.integer("stages", stages)
        self.relaxation = checks.one_of("relaxation", relaxation, ("straight_through", "dither"))
        self._steps = self.scale * (moduli.max() / moduli)
        self._stage_gains = moduli ** np.arange(self.stages)[:, None]
        self.data_format = checks.one_of(
            "data_format", data_format, ("channels_last", "channels_first")
        )
        self.digits, self.track_usage = digits, track_usage
        vocabulary = f"2^{math.log2(self.vocabulary_size):.1f} tokens"
        if not digits and self.vocabulary_size > 2**63:
            raise checks.invalid("digits", f"True: {vocabulary} do not fit in an int64", digits)
        if track_usage and self.vocabulary_size > MAX_TRACKED_VOCABULARY:
            raise checks.invalid(
                "track_usage", f"False: {vocabulary} are too many to count", track_usage
            )
        self.token_dtype = "int32" if digits or self.vocabulary_size <= 2**31 else "int64"
        self.seed = resolve_seed(seed)
        self.seed_generator = keras.random.SeedGenerator(self.seed % 2**31)
        self.supports_masking = True

    @property
    def vocabulary_size(self) -> int:
        """The number of different tokens."""
        return self.code.size

    def build(self, input_shape: Shape) -> None:
        axis = 1 if self.data_format == "channels_first" else -1
        if len(input_shape) < 2 or input_shape[axis] is None:
            raise checks.invalid("inputs.shape", "a batch with known channels", input_shape)
        channels = input_shape[axis]
        self.input_spec = keras.InputSpec(min_ndim=2, axes={axis: channels})
        self._blocks = self.blocks or self.lattice.count_blocks("channels", channels)
        if self.blocks:
            size = self.blocks * self.lattice.dim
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

    def call(
        self, inputs: tf.Tensor, training: bool | None = False, mask: Any = None
    ) -> tuple[tf.Tensor, tf.Tensor]:
        x = tf.cast(inputs, self.compute_dtype)
        if self.data_format == "channels_first":
            x = tf.experimental.numpy.moveaxis(x, 1, -1)
        x = clear_masked(x, mask)
        x = reshape_last(
            self.project_in(x) if self.blocks else x, 1, [self._blocks, self.lattice.dim]
        )
        finite = tf.math.is_finite(x)
        checks.require(finite, x, "inputs", "finite")
        finite = tf.reduce_all(finite, -1, keepdims=True)

        exact = tf.cast(tf.where(finite, x, 0.0), tf.float64)
        unit = exact / self._steps
        total, stages = tf.zeros_like(unit), []
        for gain in self._stage_gains:
            digits, overloaded = self.code.nearest((unit - total) * gain)
            total += self.code.codewords(digits) / gain
            stages.append((digits, overloaded))
        smooth = _bounded(exact, total * self._steps, stages[0][1]) / self._steps
        if training and self.relaxation == "dither":
            fractions = fresh_key(self, x).uniform(tf.shape(x)[1:], tf.float64)
            noise = self.lattice.fold(fractions) / self._stage_gains[-1]
            total = tf.where(overloaded, total, unit) - noise
        quantized = tf.where(finite, substitute(smooth, total), np.nan)

        digits = tf.cast(tf.concat([digits for digits, _ in stages], -2), tf.int64)
        valid = tf.concat([finite] * self.stages, -2)
        if self.track_usage:
            counted = clear_masked(tf.cast(valid[..., 0], tf.int64), mask) > 0
            self.usage.update_state(tf.where(counted, self._quotient.number(digits), -1))
        return self._output(quantized, mask), clear_masked(self._pack(digits, valid), mask)

    def detokenize(self, tokens: Any, mask: Any = None) -> tf.Tensor:
        """Returns the `quantized` that came with `tokens` at inference."""
        digits, valid = self._unpack(tokens)
        by_stage = tf.split(tf.where(valid, tf.cast(digits, tf.float64), np.nan), self.stages, -2)
        total = sum(
            self.code.codewords(d) / gain
            for d, gain in zip(by_stage, self._stage_gains, strict=True)
        )
        return self._output(total, mask)

    def add(self, first: Any, second: Any) -> tf.Tensor:
        """Adds tokens as the lattice points that they stand for, modulo the nesting."""
        (left, left_valid), (right, right_valid) = self._unpack(first), self._unpack(second)
        return self._pack(self._quotient.reduce(left + right), left_valid & right_valid)

    def negate(self, tokens: Any) -> tf.Tensor:
        """Returns the tokens that add to `tokens` to give token 0."""
        digits, valid = self._unpack(tokens)
        return self._pack(self._quotient.reduce(-digits), valid)

    def subtract(self, first: Any, second: Any) -> tf.Tensor:
        """Returns `add(first, negate(second))`."""
        return self.add(first, self.negate(second))

    def _output(self, unit: tf.Tensor, mask: Any) -> tf.Tensor:
        x = tf.cast(
            reshape_last(unit * self._steps, 2, [math.prod(unit.shape[-2:])]), self.compute_dtype
        )
        x = clear_masked(self.project_out(x) if self.blocks else x, mask)
        return (
            tf.experimental.numpy.moveaxis(x, -1, 1) if self.data_format == "channels_first" else x
        )

    def _pack(self, digits: tf.Tensor, valid: tf.Tensor) -> tf.Tensor:
        """Maps `(..., tokens, dim)` digits to tokens. Invalid ones, under XLA, become -1."""
        if self.digits:
            tokens = reshape_last(tf.where(valid, digits, -1), 2, [math.prod(digits.shape[-2:])])
        else:
            tokens = tf.where(valid[..., 0], self._quotient.number(digits), -1)
        return tf.cast(tokens, self.token_dtype)

    def _unpack(self, tokens: Any) -> tuple[tf.Tensor, tf.Tensor]:
        """The inverse of `_pack`. An unbuilt layer takes any number of blocks."""
        tokens, dim = checks.as_tensor("tokens", tokens), self.lattice.dim
        if not tokens.dtype.is_integer:
            raise checks.invalid("tokens.dtype", "an integer type", tokens.dtype.name)
        if self.blocks and not self.built:
            raise ValueError("A tokenizer with projections must be called or built first.")
        width = self.stages * (dim if self.digits else 1)
        size = tokens.shape[-1] if tokens.shape.rank else 0
        if not size or size % width or (self.built and size != width * self._blocks):
            expected = width * self._blocks if self.built else f"a multiple of {width}"
            raise checks.invalid("tokens.shape", f"(..., {expected})", tuple(tokens.shape))
        tokens = tf.cast(tokens, tf.int64)
        largest = self._quotient.radices - 1 if self.digits else [self.vocabulary_size - 1]
        valid = (tokens >= 0) & (tokens <= np.resize(largest, size))
        bound = largest[0] if len(set(largest)) == 1 else f"{np.array(largest)}, in turn"
        checks.require(valid, tokens, "tokens", f"from 0 to {bound}")
        if not self.digits:
            return self._quotient.digits(tokens), valid[..., None]
        digits, valid = (reshape_last(t, 1, [size // dim, dim]) for t in (tokens, valid))
        return digits, tf.reduce_all(valid, -1, keepdims=True)

    def compute_output_spec(
        self, inputs: Any, training: bool | None = False, mask: Any = None
    ) -> Any:
        shape, token_shape = self.compute_output_shape(inputs.shape)
        return keras.KerasTensor(shape, self.compute_dtype), keras.KerasTensor(
            token_shape, self.token_dtype
        )

    def compute_output_shape(self, input_shape: Shape) -> tuple[Shape, Shape]:
        positions = list(input_shape)
        channels = positions.pop(1 if self.data_format == "channels_first" else -1)
        count = self.stages * (self.blocks or self.lattice.count_blocks("channels", channels))
        return tuple(input_shape), (*positions, count * (self.lattice.dim if self.digits else 1))

    def get_config(self) -> dict[str, Any]:
        names = (
            "modulus",
            "scale",
            "blocks",
            "stages",
            "relaxation",
            "data_format",
            "digits",
            "track_usage",
            "seed",
        )
        config = {name: getattr(self, name) for name in names}
        return {**super().get_config(), "lattice": self.lattice.name, **config}


@tf.custom_gradient
def _bounded(x: tf.Tensor, codewords: tf.Tensor, overloaded: tf.Tensor) -> tuple[tf.Tensor, Any]:
    """Returns `x`, with a gradient that can draw an overloaded input in but not push it out.

    Moving outward changes nothing. But steps along the boundary drift outward too, so without
    the inward part every input would end up there, and the inner codewords go unused.
    """

    def gradient(upstream: tf.Tensor) -> tuple[tf.Tensor, None, None]:
        length, reach = (tf.norm(v, axis=-1, keepdims=True) + 1e-12 for v in (x, codewords))
        direction = x / length
        outward = tf.minimum(tf.reduce_sum(upstream * direction, -1, keepdims=True), 0)
        damped = tf.minimum(reach / length, 1) * (upstream - outward * direction)
        return tf.where(overloaded, damped, upstream), None, None

    return tf.identity(x), gradient
