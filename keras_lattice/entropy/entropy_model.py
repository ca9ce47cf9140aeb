"""The layer that takes the place of rounding."""

import math
from collections.abc import Sequence
from typing import Any

import keras
import numpy as np

from keras_lattice import _backend, checks, streams
from keras_lattice._backend import Tensor, exporting, ops
from keras_lattice._base.layer import BaseLayer, Shape, serializable
from keras_lattice._base.setting import Setting
from keras_lattice.entropy import densities
from keras_lattice.entropy.arguments import Conditions, expand_mask
from keras_lattice.entropy.quantizer import Quantizer, get_code
from keras_lattice.layers._channels import Channels
from keras_lattice.layers.base import broadcast_mask, fresh_key, resolve_seed
from keras_lattice_runtime.entropy import EntropyCoder, PassReader, PassWriter
from keras_lattice_runtime.entropy._tables import Tables


@serializable
class LatticeEntropyModel(BaseLayer):
    """Quantises `y` around its predicted mean `loc`, and codes it under its predicted `scale`.

    It takes the place of `loc + round(y - loc)` and its code length, in a model that was trained
    with rounding or with unit noise. It looks for the symbols with the least
    `squared error + nats / 6`, which gives about rounding's error in fewer bits. A nat is 1.44
    bits. Call `adapt` once training is over, so that the tables suit your model's latents.

    Called without `loc` and `scale`, as for a hyper-latent, it learns one of each for every
    channel.

    Args:
        quantizer: `"trellis"`; `"E8"`; `"Z"`, a scalar quantiser with tuned thresholds and
            centroids; or `"round"`, plain rounding.
        states: Of the trellis: a power of two from 4 to 256. More states save a few more bits, and
            take longer to search.
        distribution: Picks the training rate and the default tables. For `"normal"`, `scale` is
            the standard deviation. For `"laplace"`, it is the mean absolute deviation.
        learn_prior: Whether to learn `loc` and `scale`. By default the first call decides.
        seed: Seeds the training noise.
        run_length: Of the trellis: the most values that it searches together, from 64 to 1,024.
            Shorter runs cost a few bits each, and are quicker to search inside a graph.
        data_format: Where the channels of a learned prior are: `"channels_last"`, the default, or
            `"channels_first"`.

    Call arguments:
        y: `(batch, ...)`. Each example is quantised by itself, and gains most with hundreds of
            values or more. A single axis is quantised as one sequence.
        loc: The predicted means. They broadcast to `y`, as do `scale` and `step`.
        scale: The predicted scales, from 0 up.
        training: In training, the values are rounded, and the nats are those of `y` plus uniform
            noise, with gradients to `y`, `loc` and `scale`. In either mode, the values' gradient
            passes straight through to `y`.
        mask: Optional, and by default the Keras mask of `y`. Where it is false, values give 0,
            cost nothing and get no gradient. A mask with fewer axes than `y` covers its last or
            its first axes, whichever it fits.
        step: Optional. A step above the default of 1 gives fewer bits and more error.

    Returns:
        `values`, shaped like `y`, and `nats`, `(batch,)`.

    Example:
        >>> layer = kl.LatticeEntropyModel()
        >>> y = np.random.default_rng(0).normal(0, 3, (2, 500))
        >>> values, nats = layer(y, 0.0, 3.0)
        >>> data = layer.compress(y, 0.0, 3.0)
        >>> bool(np.array_equal(layer.decompress(data, 0.0, 3.0), values))
        True
    """

    _keeps_precision = True
    seed = Setting(checks.seed_setting, "int64")

    def __init__(
        self,
        quantizer: str = "trellis",
        states: int = 32,
        distribution: str = "normal",
        learn_prior: bool | None = None,
        seed: int | None = None,
        run_length: int = 1024,
        data_format: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        default = EntropyCoder(quantizer, states, distribution, run_length)
        self.quantizer, self.states = default.quantizer, default.states
        self.distribution, self.run_length = default.distribution, default.run_length
        self.learn_prior = learn_prior
        self.seed = resolve_seed(seed)
        self.seed_generator = keras.random.SeedGenerator(self.seed % 2**31)
        self._channels, self.data_format = Channels(data_format), data_format
        self._code = get_code(self.quantizer, self.states, self.run_length)
        # Not int32, because TensorFlow keeps no such variable on a GPU.
        self._tables = [
            self.add_filled(name, np.array(table), dtype=_backend.widest_int(), trainable=False)
            for name, table in default.tables._asdict().items()
        ]

    def build(self, input_shape: Shape) -> None:
        if not self.learn_prior:
            return
        channels = self._channels.count(self, input_shape, "y")
        later_axes = input_shape[self._channels.axis(len(input_shape)) :][1:]
        zeros = np.zeros([channels, *[1] * len(later_axes)])
        self.prior_loc = self.add_filled("prior_loc", zeros)
        self.prior_log_scale = self.add_filled("prior_log_scale", zeros)

    def __call__(
        self, y: Any, loc: Any = None, scale: Any = None, *args: Any, **kwargs: Any
    ) -> Any:
        self._decide_prior(loc, scale)
        # Keras takes only tensors by position, and takes a list for a structure of them.
        y = np.asarray(y) if isinstance(y, list | float | int) else y
        by_place = dict(zip(("training", "mask", "step"), args, strict=False))
        arguments = {"loc": loc, "scale": scale, **kwargs, **by_place}
        return super().__call__(y, **{name: _for_keras(v) for name, v in arguments.items()})

    def call(
        self,
        y: Tensor,
        loc: Any = None,
        scale: Any = None,
        training: bool | None = False,
        mask: Any = None,
        step: Any = None,
        y_mask: Any = None,
    ) -> tuple[Tensor, Tensor]:
        exporting.refuse("LatticeEntropyModel")
        mask = _choose_mask(y, mask, y_mask)
        y = ops.cast(checks.as_tensor("y", y), self.compute_dtype)
        self._build_for(tuple(y.shape), loc, scale)
        quantize = self._with_noise if training else self._search
        values, nats = quantize(y, *self._loc_and_scale(loc, scale), mask, step)
        passing = y if mask is None else ops.where(expand_mask(mask, y), y, 0.0)
        return _backend.substitute(passing, values), nats

    def coder(self) -> EntropyCoder:
        """Returns a coder that gives this layer's values and bytes, and needs no framework.

        It has a copy of the tables and of a learned prior, so later training does not change it.
        """
        has_prior = self.learn_prior and self.built
        return EntropyCoder(
            self.quantizer,
            self.states,
            self.distribution,
            self.run_length,
            tables=[_backend.to_numpy(table) for table in self._tables],
            prior=self._loc_and_scale(None, None) if has_prior else None,
            dtype=self.compute_dtype,
        )

    def compress(
        self, y: Any, loc: Any = None, scale: Any = None, mask: Any = None, step: Any = None
    ) -> bytes:
        """Returns the bytes of the layer's values. They take its nats and about 8 bytes more.

        They also hold the shape of `y`, unless `loc` and `scale` broadcast to just that. They hold
        no mask, so if `y` has a Keras mask, pass that to `decompress`.
        """
        arguments = self._for_coder(y, loc, scale, mask, step)
        return self.coder().compress(*arguments)

    def decompress(
        self, data: bytes, loc: Any = None, scale: Any = None, mask: Any = None, step: Any = None
    ) -> Tensor:
        """Returns the layer's values, to the last bit, given the other arguments of `compress`.

        Raises:
            FormatError: If the bytes are damaged, or were written with other tables, another
                shape, mask or step, or scales in other bins. `loc` is not checked.
        """
        arguments = self._for_coder(None, loc, scale, mask, step)[1:]
        return _backend.convert(self.coder().decompress(data, *arguments))

    def writer(self) -> PassWriter:
        """Starts bytes for several passes, whose overhead is that of one call to `compress`."""
        return PassWriter(self._pass_planner(), _backend.convert)

    def reader(self, data: bytes) -> PassReader:
        """Starts to decode what a `writer` finished."""
        return PassReader(self._pass_planner(), data, _backend.convert)

    def adapt(
        self, y: Any, loc: Any = None, scale: Any = None, mask: Any = None, step: Any = None
    ) -> None:
        """Fits the tables to these latents. Bytes that were written before no longer decode.

        Give it 100,000 values or more. Each argument may be a stream of batches, or a list of
        batches that differ in shape. A learned `loc` and `scale` stay as they are.
        """
        arguments = self._for_coder(y, loc, scale, mask, step)
        coder = self.coder()
        coder.adapt(*arguments)
        self.tables = coder.tables

    @property
    def tables(self) -> Tables:
        """The integer tables, as int32 tensors. They are among the layer's weights."""
        return Tables(*(ops.cast(_backend.convert(table), "int32") for table in self._tables))

    @tables.setter
    def tables(self, tables: Sequence[Any]) -> None:
        checked = EntropyCoder(self.quantizer, tables=tables).tables
        for weight, table in zip(self._tables, checked, strict=True):
            weight.assign(table.astype(weight.dtype))

    def _with_noise(
        self, y: Tensor, loc: Any, scale: Any, mask: Any, step: Any
    ) -> tuple[Tensor, Tensor]:
        given = Conditions.of(y, loc, scale, mask, step, training=True)
        residuals, valid = given.residuals(y, training=True)
        noise = fresh_key(self, y).uniform(ops.shape(as_rows(y))[1:], self.compute_dtype) - 0.5
        noisy = residuals + ops.reshape(noise, ops.shape(y))
        nats = densities.noisy_nats(self.distribution, noisy, given.scale)
        values = given.loc + ops.cast(given.step, y.dtype) * ops.round(residuals)
        return _outputs(values, ops.where(given.active, nats, 0.0), valid)

    @_backend.uncompiled
    def _search(
        self, y: Tensor, loc: Any, scale: Any, mask: Any, step: Any
    ) -> tuple[Tensor, Tensor]:
        inputs = [y, loc, scale, mask, step, *map(_backend.convert, self._tables)]
        if all(_backend.is_concrete(x) for x in inputs if _backend.is_tensor(x)):
            # Outside a trace, the runtime finds the same values many times faster than single ops.
            values, nats = self.coder().quantize(y, loc, scale, mask, step)
            return _backend.convert(values), _backend.convert(nats)
        given = Conditions.of(y, loc, scale, mask, step)
        residuals, valid = given.residuals(y)
        quantizer = Quantizer(self._code, self.tables)
        plan = quantizer.plan(as_rows(ops.stop_gradient(given.scale)), as_rows(given.active))
        symbols = quantizer.quantize(as_rows(ops.stop_gradient(residuals)), plan)
        nats = ops.reshape(quantizer.nats(symbols, plan), ops.shape(y))
        return _outputs(given.values(quantizer.reconstruct(symbols, plan)), nats, valid)

    def _decide_prior(self, loc: Any, scale: Any) -> None:
        if self.learn_prior is None and not self.built:
            self.learn_prior = scale is None and loc is None

    def _expect_weights(self, names: list[str]) -> None:
        if self.learn_prior is None:
            self.learn_prior = "prior_loc" in names

    def _fits_in_graph(self, training: bool | None) -> bool:
        return bool(training)

    def _build_for(self, shape: Shape, loc: Any, scale: Any) -> None:
        if not self.built:
            self._decide_prior(loc, scale)
            self.build(shape)

    def _loc_and_scale(self, loc: Any, scale: Any) -> tuple[Any, Any]:
        if scale is not None:
            return 0.0 if loc is None else loc, scale
        if loc is not None or not (self.learn_prior and self.built):
            expected = "given, unless the layer has been built with a learned prior and no `loc`"
            raise checks.invalid("scale", expected, scale)
        # This is nearly the exponential, in operations that every machine rounds alike.
        scale = 1 + _backend.convert(self.prior_log_scale) * (1 / 16)
        for _ in range(4):
            scale = ops.square(scale)
        return _backend.convert(self.prior_loc), scale

    def _for_coder(self, y: Any, loc: Any, scale: Any, mask: Any, step: Any) -> tuple[Any, ...]:
        """Resolves what only the layer knows of: streams, Keras masks and being unbuilt."""
        mask = _choose_mask(y, mask)
        y, loc, scale, mask, step = map(streams.gather, (y, loc, scale, mask, step))
        if y is not None and not self.built:
            is_batches = isinstance(y, list | tuple) and len(y) and hasattr(y[0], "shape")
            self._build_for(tuple(np.shape(y[0] if is_batches else y)), loc, scale)
        return y, *self._loc_and_scale(loc, scale), mask, step

    def _pass_planner(self) -> Any:
        plan = self.coder()._pass_planner()
        return lambda *arguments: plan(*self._for_coder(*arguments))

    def compute_mask(self, inputs: Any, previous_mask: Any) -> list[Any]:
        is_positions = (
            previous_mask is not None and len(previous_mask.shape) == len(inputs.shape) - 1
        )
        return [previous_mask if is_positions else None, None]

    def compute_output_shape(self, y_shape: Shape) -> tuple[Shape, Shape]:
        return tuple(y_shape), tuple(y_shape[:1])

    def get_config(self) -> dict[str, Any]:
        names = ("quantizer", "states", "distribution", "learn_prior", "seed", "run_length")
        config = {name: getattr(self, name) for name in (*names, "data_format")}
        return {**super().get_config(), **config}


def as_rows(x: Tensor) -> Tensor:
    """Reshapes to `(examples, size)`. With fewer than two axes, all is one example."""
    shape = tuple(ops.shape(x))
    examples, rest = (shape[0], shape[1:]) if len(shape) > 1 else (1, shape)
    return ops.reshape(x, (examples, math.prod(rest)))


def _outputs(values: Tensor, nats: Tensor, valid: Tensor) -> tuple[Tensor, Tensor]:
    """Sums each example's nats, and marks with NaN whatever comes from an invalid argument."""
    nats, rank = ops.where(valid, nats, math.nan), len(values.shape)
    totals = ops.sum(nats, tuple(range(1, rank))) if rank > 1 else nats
    return ops.where(valid, values, math.nan), ops.cast(totals, values.dtype)


def _choose_mask(y: Any, mask: Any, keras_mask: Any = None) -> Any:
    """Returns `mask`, or else the Keras mask of `y`, which always covers the leading axes."""
    keras_mask = _backend.keras_mask(y) if keras_mask is None else keras_mask
    if keras_mask is not None and (mask is None or mask is keras_mask):
        return broadcast_mask(keras_mask, y)
    return mask


def _for_keras(value: Any) -> Any:
    return np.asarray(value) if isinstance(value, list | tuple) else value
