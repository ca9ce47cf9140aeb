"""The layer that takes the place of rounding."""

import functools
from collections.abc import Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_lattice import checks, exporting, streams
from keras_lattice.entropy import arrays, densities, fitting
from keras_lattice.entropy.arguments import Conditions, common_shape, on_host
from keras_lattice.entropy.arrays import Array, as_rows
from keras_lattice.entropy.passes import PassReader, PassWriter
from keras_lattice.entropy.quantizer import NAMES, Plan, Quantizer, get_code
from keras_lattice.entropy.stream import Stream
from keras_lattice.entropy.tables import Tables, default_tables
from keras_lattice.entropy.trellis import PARITY_CHECKS
from keras_lattice.layers.base import fresh_key, resolve_seed
from keras_lattice.layers.lattice_quantizer import substitute
from keras_lattice.networks.base import FullPrecisionLayer, Shape, serializable
from keras_lattice.networks.setting import Setting
from keras_lattice_runtime._errors import FormatError
from keras_lattice_runtime.entropy import _header as header


@serializable
class LatticeEntropyModel(FullPrecisionLayer):
    """Quantises `y` around `loc`, and codes it under a distribution of that `scale`.

    It takes the place of `loc + round(y - loc)` and its code length, in a model that was trained
    with rounding or with unit noise. Rounding is 1.53 dB from Shannon's bound on a value that
    carries a bit or more. This layer searches a coset code for the symbols with the least
    `squared error + nats / 6`, which gives about rounding's error in fewer bits.

    Called without `loc` and `scale`, as for a hyper-latent, it learns one of each for every
    channel of the last axis.

    Args:
        quantizer: `"trellis"`; `"E8"`; `"Z"`, a scalar quantiser with tuned thresholds and
            centroids; or `"round"`, plain rounding.
        states: Of the trellis: a power of two from 4 to 256. More come closer, more slowly.
        distribution: `"normal"`, whose `scale` is the standard deviation, or `"laplace"`, whose
            `scale` is the mean absolute deviation. It picks the tables and the training rate.
        learn_prior: Whether to learn `loc` and `scale`. By default the first call decides.
        seed: Seeds the training noise.
        run_length: Of the trellis: the most values that it searches together, from 64 to 1,024.
            Shorter runs cost a few bits each, and make small tensors quicker to decode.

    Call arguments:
        y: `(batch, ...)`. Each example is quantised by itself, and gains most with hundreds of
            values or more. A single axis is quantised as one sequence.
        loc: The predicted means. They broadcast to `y`, as do `scale` and `step`.
        scale: The predicted scales, from 0 up.
        training: In training, values are rounded, and nats are those of `y` plus uniform noise,
            with gradients to `y`, `loc` and `scale`. Either way, the values' gradient passes
            straight through to `y`.
        mask: Optional. Masked values give 0, cost nothing and get no gradient. One with fewer
            axes than `y` covers its last or its first axes, whichever it fits.
        step: Optional. A larger one gives fewer bits and more error.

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

    seed = Setting(checks.seed_setting, "int64")

    def __init__(
        self,
        quantizer: str = "trellis",
        states: int = 32,
        distribution: str = "normal",
        learn_prior: bool | None = None,
        seed: int | None = None,
        run_length: int = 1024,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.quantizer = checks.one_of("quantizer", quantizer, NAMES)
        self.states = checks.integer("states", states, 4, 256)
        if states not in PARITY_CHECKS:
            raise checks.invalid("states", "a power of two from 4 to 256", states)
        self.distribution = checks.one_of("distribution", distribution, densities.SURVIVALS)
        self.learn_prior = learn_prior
        self.seed = resolve_seed(seed)
        self.seed_generator = keras.random.SeedGenerator(self.seed % 2**31)
        self.run_length = checks.integer("run_length", run_length, 64, 1024)
        self._code = get_code(quantizer, *((states, run_length) if quantizer == "trellis" else ()))
        # int64, because TensorFlow keeps no int32 variable on a GPU.
        self._tables = [
            self.add_filled(name, values, dtype="int64", trainable=False)
            for name, values in default_tables(self._code.name, distribution)._asdict().items()
        ]

    def build(self, input_shape: Shape) -> None:
        if self.learn_prior:
            if len(input_shape) < 2 or not input_shape[-1]:
                expected = "a batch with known channels, to learn `loc` and `scale` for"
                raise checks.invalid("y.shape", expected, input_shape)
            self.prior_loc = self.add_filled("prior_loc", np.zeros(input_shape[-1]))
            self.prior_log_scale = self.add_filled("prior_log_scale", np.zeros(input_shape[-1]))

    def __call__(
        self, y: Any, loc: Any = None, scale: Any = None, *args: Any, **kwargs: Any
    ) -> Any:
        self._decide_prior(loc, scale)
        # Keras takes only tensors by position, and a list for a structure of them.
        y = np.asarray(y) if isinstance(y, list | float | int) else y
        kwargs |= dict(zip(("training", "mask", "step"), args, strict=False))
        arguments = {"loc": loc, "scale": scale, **kwargs}
        return super().__call__(y, **{name: _for_keras(v) for name, v in arguments.items()})

    def call(
        self,
        y: tf.Tensor,
        loc: Any = None,
        scale: Any = None,
        training: bool | None = False,
        mask: Any = None,
        step: Any = None,
        y_mask: Any = None,
    ) -> tuple[tf.Tensor, tf.Tensor]:
        exporting.refuse("LatticeEntropyModel")
        y = self._as_tensor(y)
        given = self._conditions(y, loc, scale, y_mask if mask is None else mask, step)
        residuals, valid = given.residuals(y)
        if training:
            noise = fresh_key(self, y).uniform(tf.shape(as_rows(y))[1:], y.dtype) - 0.5
            noisy = residuals + tf.reshape(noise, tf.shape(y))
            nats = densities.noisy_nats(self.distribution, noisy, given.scale)
            values = given.loc + tf.cast(given.step, y.dtype) * tf.round(residuals)
        else:
            quantizer, plan = self._plan(given, self.tables)
            symbols = quantizer.quantize(as_rows(tf.stop_gradient(residuals)), plan)
            nats = tf.reshape(quantizer.nats(symbols, plan), tf.shape(y))
            values = given.values(quantizer.reconstruct(symbols, plan))
        values = substitute(tf.where(given.active, y, 0.0), tf.where(valid, values, np.nan))
        nats = tf.where(valid, tf.where(given.active, nats, 0.0), np.nan)
        totals = tf.cast(tf.reduce_sum(nats, list(range(1, y.shape.rank))), y.dtype)
        return tf.ensure_shape(values, y.shape), tf.ensure_shape(totals, y.shape[:1])

    def compress(
        self, y: Any, loc: Any = None, scale: Any = None, mask: Any = None, step: Any = None
    ) -> bytes:
        """Returns the bytes of the layer's values: its nats, and about 8 bytes more.

        They also hold the shape of `y`, unless `loc` and `scale` broadcast to just that.
        """
        loc, scale = map(streams.gather, (loc, scale))
        y = self._on_host(y)
        given, shape = self._conditions(y, loc, scale, mask, step), y.shape
        if len(shape) > header.MAX_RANK or np.prod(shape) > header.MAX_VALUES:
            raise checks.invalid("y.shape", "of at most 8 axes and 2^28 values", shape)
        stream = self._stream(given, self.tables.numpy())
        is_implied = common_shape(*self._prior(loc, scale)) == shape
        lead = header.Header(
            stream.tables_check % 256, stream.plan_check % 256, None if is_implied else shape
        )
        return lead.pack() + stream.write(stream.quantize(given.residuals(y)[0]))

    def decompress(
        self, data: bytes, loc: Any = None, scale: Any = None, mask: Any = None, step: Any = None
    ) -> tf.Tensor:
        """Returns the layer's values, to the last bit, given the other arguments of `compress`.

        Raises:
            FormatError: If the bytes are damaged, or were written with other tables, another
                shape, mask or step, or scales in other bins. `loc` is not checked.
        """
        lead, payload = header.Header.unpack(checks.as_bytes("data", data))
        loc, scale = map(streams.gather, (loc, scale))
        shape = common_shape(*self._prior(loc, scale)) if lead.shape is None else lead.shape
        given = self._conditions(np.zeros(shape, self.compute_dtype), loc, scale, mask, step)
        stream = self._stream(given, self.tables.numpy())
        if lead.tables_check != stream.tables_check % 256:
            raise FormatError("The bytes are damaged, or are of another quantiser or other tables.")
        if lead.plan_check != stream.plan_check % 256:
            raise FormatError(
                f"The bytes are damaged, or were written with another shape than {shape}, another "
                "`mask` or `step`, or a `scale` that falls in other bins."
            )
        return given.values(stream.reconstruct(stream.read(payload)))

    def writer(self) -> PassWriter:
        """Starts bytes for several passes, whose overhead is that of one call to `compress`."""
        return PassWriter(functools.partial(self._plan_pass, self.tables.numpy()))

    def reader(self, data: bytes) -> PassReader:
        """Starts to decode what a `writer` finished."""
        return PassReader(functools.partial(self._plan_pass, self.tables.numpy()), data)

    def adapt(
        self, y: Any, loc: Any = None, scale: Any = None, mask: Any = None, step: Any = None
    ) -> None:
        """Fits the tables to these residuals. Bytes that were written before no longer decode.

        A learned `loc` and `scale` stay as they are. Give it 100,000 values or more.
        """
        y, loc, scale = map(streams.gather, (y, loc, scale))
        y = self._as_tensor(y)
        given = self._conditions(y, loc, scale, mask, step)
        quantizer, plan = self._plan(given, self.tables)
        self.tables = fitting.fit(quantizer, as_rows(given.residuals(y)[0]), plan, rounds=6)

    @property
    def tables(self) -> Tables:
        """The integer tables, as int32 tensors. They are among the layer's weights."""
        return Tables(*(tf.cast(weight, tf.int32) for weight in self._tables))

    @tables.setter
    def tables(self, tables: Sequence[Any]) -> None:
        for weight, values in zip(self._tables, tables, strict=True):
            weight.assign(np.asarray(values, np.int64))

    def _decide_prior(self, loc: Any, scale: Any) -> None:
        if self.learn_prior is None and not self.built:
            self.learn_prior = scale is None and loc is None

    def _prior(self, loc: Any, scale: Any) -> tuple[Any, Any]:
        if scale is not None:
            return 0.0 if loc is None else loc, scale
        if loc is not None or not (self.learn_prior and self.built):
            expected = "given, unless the layer has been built with a learned prior and no `loc`"
            raise checks.invalid("scale", expected, scale)
        # Nearly the exponential, in operations that every machine rounds alike.
        scale = 1 + self.prior_log_scale * (1 / 16)
        for _ in range(4):
            scale = tf.square(scale)
        return tf.convert_to_tensor(self.prior_loc), scale

    def _as_tensor(self, y: Any) -> tf.Tensor:
        return tf.cast(checks.as_tensor("y", y), self.compute_dtype)

    @np.errstate(over="ignore")
    def _on_host(self, y: Any) -> np.ndarray:
        return on_host("y", streams.gather(y)).astype(self.compute_dtype, copy=False)

    def _conditions(self, y: Array, loc: Any, scale: Any, mask: Any, step: Any) -> Conditions:
        if not self.built:
            self._decide_prior(loc, scale)
            self.build(tuple(y.shape))
        return Conditions.of(y, *self._prior(loc, scale), mask, step)

    def _plan(self, given: Conditions, tables: Tables) -> tuple[Quantizer, Plan]:
        quantizer, scales = Quantizer(self._code, tables), arrays.cast(given.scale, "float32")
        return quantizer, quantizer.plan(as_rows(scales), as_rows(given.active))

    @np.errstate(over="ignore")
    def _stream(self, given: Conditions, tables: Tables) -> Stream:
        return Stream(*self._plan(given, tables), _context(given))

    def _plan_pass(
        self, tables: Tables, y: Any, loc: Any, scale: Any, mask: Any, step: Any
    ) -> tuple[np.ndarray, Conditions, Stream]:
        loc, scale = map(streams.gather, (loc, scale))
        y = self._on_host(np.zeros(common_shape(*self._prior(loc, scale))) if y is None else y)
        given = self._conditions(y, loc, scale, mask, step)
        if y.shape != (shape := common_shape(*self._prior(loc, scale))):
            raise checks.invalid("y.shape", f"{shape}, as `loc` and `scale` give", y.shape)
        return y, given, self._stream(given, tables)

    def compute_mask(self, inputs: Any, previous_mask: Any) -> list[Any]:
        is_positions = (
            previous_mask is not None and len(previous_mask.shape) == len(inputs.shape) - 1
        )
        return [previous_mask if is_positions else None, None]

    def compute_output_shape(self, y_shape: Shape) -> tuple[Shape, Shape]:
        return tuple(y_shape), tuple(y_shape[:1])

    def get_config(self) -> dict[str, Any]:
        names = ("quantizer", "states", "distribution", "learn_prior", "seed", "run_length")
        return {**super().get_config(), **{name: getattr(self, name) for name in names}}


def _for_keras(value: Any) -> Any:
    return np.asarray(value) if isinstance(value, list | tuple) else value


def _context(given: Conditions) -> bytes:
    """Returns what, beside the plan, the decoder must have right: the shape and the steps."""
    steps = np.asarray(given.step, "<f4")
    if steps.size and (steps == steps.flat[0]).all():
        steps = steps.flat[0]
    else:
        steps = np.broadcast_to(steps, given.loc.shape)
    return np.array(given.loc.shape, "<u4").tobytes() + steps.tobytes()
