"""A bottleneck with a fixed vocabulary and no codebook."""

import functools
import operator
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import keras
import numpy as np

from keras_lattice import _backend, checks
from keras_lattice._backend import Tensor, ops
from keras_lattice._base.layer import serializable
from keras_lattice._base.setting import Setting
from keras_lattice._tokens.box_code import BoxCode
from keras_lattice._tokens.numbering import Numbering
from keras_lattice._tokens.quotient import Modulus
from keras_lattice._tokens.stages import BoxStages, VoronoiStages, gaussian_scale
from keras_lattice._tokens.voronoi_code import VoronoiCode
from keras_lattice.lattices import Lattice, get_lattice
from keras_lattice.layers._channels import CHANNELS_LAST, DefaultName
from keras_lattice.layers._tokenizer import Tokenizer
from keras_lattice.layers.base import fresh_key, resolve_seed


class _DefaultNumber(int):
    """A default argument that can be told from the same number given by the caller."""


_LATTICE, _MODULUS = DefaultName("E8"), _DefaultNumber(4)


@serializable
class LatticeTokenizer(Tokenizer):
    """Turns each block of channels into a token from a fixed vocabulary.

    It takes the place of finite scalar quantisation (FSQ) or vector quantisation (VQ). There is no
    codebook to learn, store or collapse, and no extra loss. Each token stands for a *word*, the
    vector that replaces the block.

    Give it `levels`, as you would give FSQ. The words are then FSQ's grid, moved into a better
    packing, and every input gets the nearest. Or give it `lattice` and `modulus` for a Voronoi
    code, which is slower but has tokens that can be added.

    Args:
        levels: How many values each channel of a block takes, from 2 up. Their product is the
            vocabulary. `suggest_levels` finds some for a given size.
        scale: With `levels`, half the width of the box that the words fill. With a modulus, the
            lattice's step. By default the words have about unit variance. `"gaussian"` picks the
            scale with the least error on unit Gaussian inputs. Every channel has the same range.
        blocks: If given, the learned linear maps `project_in` and `project_out` take the channels
            to this many blocks and back. Otherwise the channels must be a whole number of blocks.
        stages: How many tokens each block gets. Each further stage codes what is left over, and
            is finer by the levels or the modulus. Give `scale` too, since no stage can reach an
            input that lies outside the first.
        stage_dropout: In training, the share of examples whose `quantized` keeps only its first
            stages, a uniformly random number of them. The tokens are still those of all stages.
        data_format: `"channels_last"` or `"channels_first"`. Tokens always come last.
        digits: Whether to give each token as one digit for each channel. A vocabulary beyond 2^31
            needs this, or beyond 2^63 on TensorFlow.
        track_usage: Whether to report `<name>_usage` and `<name>_perplexity` as metrics. That
            keeps a counter for each token, so the vocabulary must be at most 2^24.
        return_tokens: If false, the only output is `quantized`, as `Sequential` needs.
        seed: Seeds the stage dropout and the training dither.
        lattice: For a Voronoi code, a lattice's name.
        modulus: For a Voronoi code, an integer from 2 up, which gives `modulus ** dim` tokens. E8
            has 256 at 2, and 65,536 at 4. It may also be one integer for each channel of a block,
            and their product is then the vocabulary. Any will do for Zn. For A2, Dn, Dn* and E8
            they must be all even or all odd, and for E8 their sum must be a multiple of 4.
        relaxation: `"straight_through"`, or with a modulus `"dither"`, which trains on the inputs
            plus a cell's uniform noise. The tokens are those of the clean inputs either way.
        stage_ratio: With a modulus, how much finer each stage is, as one number or as one for each
            channel. By default it is the modulus. At five eighths of that, later stages go on
            cutting the error.

    Call arguments:
        inputs: `(batch, ..., channels)`, or `(batch, channels, ...)`.
        training: Whether to use the dither or the stage dropout, if there is one.
        mask: Optional, `(batch, ...)`. Masked positions give zeros and token 0, get no
            gradient, and are not counted. Both outputs carry the mask on to later layers.

    Returns:
        `quantized`, shaped like the inputs, and `tokens`, `(batch, ..., stages * blocks)` with
        the first stage first. Tokens are int32, or int64 for a vocabulary beyond 2^31.

    Example:
        >>> layer = kl.LatticeTokenizer(levels=(8, 5, 5, 5))
        >>> quantized, tokens = layer(np.random.default_rng(0).normal(size=(2, 5, 8)))
        >>> tuple(tokens.shape), layer.vocabulary_size
        ((2, 5, 2), 1000)
        >>> bool(np.array_equal(layer.detokenize(tokens), quantized))
        True
    """

    seed = Setting(checks.seed_setting, "int64")
    stage_dropout = Setting(checks.fraction, "float32")

    def __init__(
        self,
        lattice: str | Lattice = _LATTICE,
        modulus: Modulus = _MODULUS,
        scale: float | str | None = None,
        blocks: int | None = None,
        stages: int = 1,
        relaxation: str = "straight_through",
        data_format: str = CHANNELS_LAST,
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
        super().__init__(blocks, data_format, digits, track_usage, return_tokens, **kwargs)
        self.stages = checks.integer("stages", stages)
        self.relaxation = checks.one_of("relaxation", relaxation, ("straight_through", "dither"))
        self.stage_ratio = np.asarray(stage_ratio).tolist()
        create = self._choose_code(lattice, modulus, levels)
        if isinstance(scale, str) and scale == "gaussian":
            scale = gaussian_scale(create)
        default = create(None)
        self._stages = default if scale is None else create(checks.positive("scale", scale))
        self.scale, radices = self._stages.scale, self._stages.radices
        # With two values a channel, only the signs of the inputs matter.
        self._suitable_spread = self.scale / default.scale if radices.max() > 2 else None
        dim_is = "the number of levels" if self.levels else f"the dimension of {self.lattice.name}"
        self._set_code(len(radices), dim_is, Numbering(radices, digits))
        self.stage_dropout, self.seed = stage_dropout, resolve_seed(seed)
        self.seed_generator = keras.random.SeedGenerator(self.seed % 2**31)
        if scale is None and self.stages > 1:
            self._warn_of_idle_stages()

    def _choose_code(self, lattice: Any, modulus: Any, levels: Any) -> Callable[[Any], Any]:
        """Sets the code and its attributes, and returns a function from a scale to its stages."""
        self.lattice: Any = get_lattice(lattice)
        if levels is None:
            self.code: Any = VoronoiCode(self.lattice, modulus)
            self.modulus: Any = self.code.modulus
            self.levels: Any = None
            return functools.partial(VoronoiStages, self.code, self.stages, ratio=self.stage_ratio)
        for name, value, default in (
            ("lattice", self.lattice.name, _LATTICE),
            ("modulus", modulus, _MODULUS),
            ("relaxation", self.relaxation, "straight_through"),
            ("stage_ratio", self.stage_ratio, None),
        ):
            if np.any(value != default):
                raise checks.invalid(name, "left out when `levels` is given", value)
        if lattice is not _LATTICE or modulus is not _MODULUS:
            warnings.warn(
                "`levels` decides the words, so `lattice` and `modulus` are ignored.",
                stacklevel=3,
            )
        self.code = BoxCode(levels)
        self.lattice, self.modulus, self.levels = None, None, self.code.levels
        return functools.partial(BoxStages, self.code, self.stages)

    def _warn_of_idle_stages(self) -> None:
        needs_ratio = not self.levels and self.stage_ratio is None
        warnings.warn(
            "At the default `scale`, some inputs of unit variance lie outside the words, and later "
            'stages cannot cut their error. Pass `scale="gaussian"`'
            + (" and a `stage_ratio` of five eighths of the modulus" if needs_ratio else "")
            + f". If your inputs are bounded, `scale={self.scale!r}` keeps the default words.",
            stacklevel=3,
        )

    def _spread_remedy(self, ratio: float) -> str:
        return f"normalise them, or centre them and pass about `scale={self.scale * ratio:.2g}`."

    @_backend.wide
    def _encode(self, rows: Tensor, batch: Tensor, training: bool) -> tuple[Tensor, list[Tensor]]:
        encoding = self._stages.encode(rows)
        total = _sum(encoding.parts)
        if training and self.relaxation == "dither":
            fractions = fresh_key(self, batch).uniform(ops.shape(batch)[1:], total.dtype)
            total = self._stages.dithered(encoding, ops.reshape(fractions, [-1, self._dim]))
        if training and self.stages > 1:
            total = self._drop_stages(total, encoding.parts, batch)
        words = self._stages.output(total, rows.dtype)
        return _backend.substitute(encoding.inputs, words), encoding.digits

    def _drop_stages(self, total: Tensor, parts: list[Tensor], batch: Tensor) -> Tensor:
        chance, depth = ops.unstack(fresh_key(self, batch).uniform([2]), axis=1)
        drops = chance < LatticeTokenizer.stage_dropout.read(self)
        kept = ops.where(drops, ops.floor(depth * self.stages) + 1, self.stages)
        # Every row of an example keeps as many stages.
        kept = kept[(..., *[None] * (len(batch.shape) - 1))]
        kept = ops.reshape(ops.broadcast_to(kept, ops.shape(batch)), [-1, self._dim])
        for count in range(1, self.stages):
            total = ops.where(kept == count, _sum(parts[:count]), total)
        return total

    @_backend.wide
    def _decode(self, digits: list[Tensor]) -> Tensor:
        parts = [self._stages.part(values, stage) for stage, values in enumerate(digits)]
        return self._stages.output(_sum(parts), self.compute_dtype)

    @_backend.recorded
    @_backend.wide
    def add(self, first: Any, second: Any) -> Tensor:
        """Adds tokens as the lattice points that they stand for, modulo the nesting."""
        (left, left_valid), (right, right_valid) = self._as_points(first), self._as_points(second)
        return self._numbering.pack(
            self.code.quotient.reduce(left + right), left_valid & right_valid
        )

    @_backend.recorded
    @_backend.wide
    def negate(self, tokens: Any) -> Tensor:
        """Returns the tokens that add to `tokens` to give token 0."""
        digits, valid = self._as_points(tokens)
        return self._numbering.pack(self.code.quotient.reduce(-digits), valid)

    def subtract(self, first: Any, second: Any) -> Tensor:
        """Returns `add(first, negate(second))`."""
        return self.add(first, self.negate(second))

    def _as_points(self, tokens: Any) -> tuple[Tensor, Tensor]:
        if self.levels:
            raise checks.invalid("levels", "left out, for tokens that can be added", self.levels)
        tokens = self._as_tokens(tokens)
        self._count_stages(tuple(tokens.shape))
        digits, valid = self._numbering.unpack(tokens)
        return ops.cast(digits, _backend.widest_float()), valid

    def get_config(self) -> dict[str, Any]:
        names = ("scale", "stages", "relaxation", "seed", "stage_dropout", "stage_ratio")
        config = super().get_config() | {name: getattr(self, name) for name in names}
        if self.levels:
            return config | {"levels": self.levels}
        return config | {"lattice": self.lattice.name, "modulus": self.modulus}


def _sum(parts: list[Tensor]) -> Tensor:
    return functools.reduce(operator.add, parts)
