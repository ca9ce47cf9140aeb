"""Distributions of the data given the decoder's outputs."""

import abc
import math
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_lattice import checks
from keras_lattice.compression.data_model import DataModel
from keras_lattice.distributions.logistic_mixture import LOG_SCALE_LIMIT, log_logistic_interval
from keras_lattice.networks.base import FullPrecisionLayer, Shape, serializable

__all__ = ["Bernoulli", "DiscretizedLogistic", "Gaussian", "Likelihood"]

_VALUES_PER_CHECK = 2**20
# Where a learned standard deviation starts, and how low a column's may go, in units of the data's
# spread. Without the floor, a constant column would drive the loss to minus infinity.
_INITIAL_STDDEV, _SMALLEST_STDDEV = 0.25, 1e-3


class Likelihood(FullPrecisionLayer, abc.ABC):
    """Scores flat data `(n, size)` under the decoder's outputs `(n, parameters, size)`.

    It also holds what `Autoencoder.adapt` learns: a centre to subtract from the encoder's
    inputs, and an offset to add to the decoder's outputs.
    """

    expected: str
    parameters = 1
    peak = 1.0

    def build(self, input_shape: Shape) -> None:
        zeros = np.zeros(input_shape[-1] or 0)
        self.centre = self.add_filled("centre", zeros, trainable=False)
        self.offset = self.add_filled("offset", zeros, trainable=False)

    @abc.abstractmethod
    def supports(self, x: tf.Tensor) -> tf.Tensor:
        """Tells which values of a float tensor, or of a float array, are valid data."""

    @abc.abstractmethod
    def cost(self, x: tf.Tensor, outputs: tf.Tensor) -> tf.Tensor:
        """Returns `-log p(x)` in nats, `(n,)`."""

    def mean(self, outputs: tf.Tensor) -> tf.Tensor:
        """Returns the reconstruction, `(n, size)`."""
        return outputs[:, 0] + _repeated(self.offset, outputs)

    def adapt(self, means: np.ndarray) -> None:
        """Starts the model at the data's means."""
        self.centre.assign(means / self.peak)
        self.offset.assign(means / self.peak)

    def data_model(self, decoder: keras.Model) -> DataModel | None:
        """Returns what entropy-codes the data, or `None` if it is not discrete."""
        return None

    def normalize(self, x: tf.Tensor) -> tf.Tensor:
        """Returns what the encoder sees."""
        return x / self.peak - _repeated(self.centre, x)

    def check(self, x: tf.Tensor) -> tf.Tensor:
        """Returns `x` as floats. Invalid values raise, or under XLA become NaN."""
        x = x if x.dtype == tf.float64 else tf.cast(x, tf.float32)
        valid = self.supports(x)
        checks.require(valid, x, "x", self.expected)
        return tf.where(valid, tf.cast(x, self.compute_dtype), np.nan)

    def check_array(self, x: np.ndarray) -> None:
        """Raises for invalid values, without sending any to a device."""
        step = max(_VALUES_PER_CHECK // math.prod(x.shape[1:]), 1)
        for start in range(0, len(x), step):
            part = x[start : start + step].astype(np.result_type(x, np.float32), copy=False)
            with np.errstate(invalid="ignore"):
                checks.require(np.asarray(self.supports(part)), part, "x", self.expected)


def _repeated(weight: Any, like: tf.Tensor) -> Any:
    """Fits a weight that has a number for each value to examples of another size."""
    if like.shape[-1] == weight.shape[0]:
        return weight
    return tf.gather(weight, tf.range(tf.shape(like)[-1]) % weight.shape[0])


@serializable
class Bernoulli(Likelihood):
    """For binary data. The decoder gives logits. Grey values are scored by cross-entropy."""

    expected = "between 0 and 1 for the Bernoulli likelihood (divide 8-bit images by 255)"

    def supports(self, x: tf.Tensor) -> tf.Tensor:
        return (x >= 0) & (x <= 1)

    def cost(self, x: tf.Tensor, outputs: tf.Tensor) -> tf.Tensor:
        logits = super().mean(outputs)
        return tf.reduce_sum(tf.nn.sigmoid_cross_entropy_with_logits(x, logits), -1)

    def mean(self, outputs: tf.Tensor) -> tf.Tensor:
        return tf.sigmoid(super().mean(outputs))

    def adapt(self, means: np.ndarray) -> None:
        self.centre.assign(means)
        self.offset.assign(np.log((means + 1e-4) / (1 - means + 1e-4)))

    def data_model(self, decoder: keras.Model) -> DataModel:
        return DataModel(decoder, self.offset)


@serializable
class Gaussian(Likelihood):
    """For real data. The decoder gives means.

    For a table whose columns have different units, give each column its own standard deviation
    and call the model's `adapt`. The networks then work on standardised columns, while the data
    and the reconstructions stay in their own units.

    Args:
        stddev: The standard deviation of the reconstruction's error: one number, or one for each
            column. If `None`, it is learned.
        per_column: Whether to learn one for each column, in place of one for all. Every value
            of an example counts as a column.

    Example:
        >>> table = np.random.default_rng(0).normal([0, 5e4], [0.1, 2e4], (64, 2))
        >>> likelihood = kl.likelihoods.Gaussian(per_column=True)
        >>> model = kl.LatticeVAE("A2", 2, "linear", likelihood=likelihood)
        >>> model.adapt(table)
        >>> likelihood.current_stddev().shape
        (2,)
    """

    expected = "finite"

    def __init__(self, stddev: Any = None, per_column: bool = False, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.per_column = bool(per_column or np.ndim(stddev))
        if np.ndim(stddev):
            values = checks.real_array("stddev", stddev).ravel().tolist()
            stddev = tuple(checks.positive("stddev", value) for value in values)
        elif stddev is not None:
            stddev = checks.positive("stddev", stddev)
        self.stddev = stddev

    def build(self, input_shape: Shape) -> None:
        size = input_shape[-1] or 0
        if np.ndim(self.stddev) and len(self.stddev) != size:
            raise checks.invalid("len(stddev)", f"{size}, one for each column", len(self.stddev))
        super().build(input_shape)
        initial = np.log(_INITIAL_STDDEV if self.stddev is None else np.asarray(self.stddev))
        if self.per_column:
            initial = np.broadcast_to(initial, [size])
            self.spread = self.add_filled("spread", np.ones(size), trainable=False)
        self.log_stddev = self.add_filled("log_stddev", initial, trainable=self.stddev is None)

    def current_stddev(self) -> np.ndarray:
        """Returns the standard deviation, or each column's, in the data's own units."""
        return np.exp(self._log_stddev().numpy())

    def _log_stddev(self) -> tf.Tensor:
        log_stddev = tf.convert_to_tensor(self.log_stddev)
        if self.per_column and self.stddev is None:
            # The weight is relative to the spread. A soft floor lets it rise again.
            floor = math.log(_SMALLEST_STDDEV)
            return floor + tf.nn.softplus(log_stddev - floor) + tf.math.log(self.spread)
        return log_stddev

    def _adapt_spread(self, stddevs: np.ndarray) -> None:
        self.spread.assign(np.where(stddevs > np.finfo(np.float32).tiny, stddevs, 1))

    def normalize(self, x: tf.Tensor) -> tf.Tensor:
        centred = super().normalize(x)
        return centred / self.spread if self.per_column else centred

    def mean(self, outputs: tf.Tensor) -> tf.Tensor:
        return super().mean(outputs * self.spread if self.per_column else outputs)

    def supports(self, x: tf.Tensor) -> tf.Tensor:
        if isinstance(x, np.ndarray):
            return np.abs(x) <= np.float64(np.finfo(self.compute_dtype).max)
        return tf.math.is_finite(tf.cast(x, self.compute_dtype))

    def cost(self, x: tf.Tensor, outputs: tf.Tensor) -> tf.Tensor:
        log_stddev = self._log_stddev()
        errors = (x - self.mean(outputs)) * tf.exp(-log_stddev)
        return tf.reduce_sum(tf.square(errors) / 2 + log_stddev + math.log(2 * math.pi) / 2, -1)

    def get_config(self) -> dict[str, Any]:
        stddev = list(self.stddev) if np.ndim(self.stddev) else self.stddev
        return {**super().get_config(), "stddev": stddev, "per_column": self.per_column}


@serializable
class DiscretizedLogistic(Likelihood):
    """For 8-bit data: a logistic rounded to 0, ..., 255, whose ends take in its tails.

    The encoder sees `x / 255`, and the decoder gives locations in those units. If it gives
    twice as many values, the second half of its last axis adds to a learned log scale.
    Reconstructions are the locations, in 0..255.
    """

    expected = "integers from 0 to 255 for the logistic likelihood"
    parameters = 2
    peak = 255.0

    def build(self, input_shape: Shape) -> None:
        super().build(input_shape)
        self.log_scale = self.add_filled("log_scale", -2.5)

    def supports(self, x: tf.Tensor) -> tf.Tensor:
        return (x >= 0) & (x <= 255) & (x == x // 1)

    def cost(self, x: tf.Tensor, outputs: tf.Tensor) -> tf.Tensor:
        log_scales = self.log_scale + tf.reduce_sum(outputs[:, 1:], 1)
        width = tf.exp(-tf.clip_by_value(log_scales, -LOG_SCALE_LIMIT, LOG_SCALE_LIMIT)) / 255
        centre = (x - 255 * super().mean(outputs)) * width
        at_an_end = tf.math.log_sigmoid(tf.where(x == 0, centre, -centre) + width / 2)
        inside = log_logistic_interval(centre, width)
        return -tf.reduce_sum(tf.where((x == 0) | (x == 255), at_an_end, inside), -1)

    def mean(self, outputs: tf.Tensor) -> tf.Tensor:
        return 255 * tf.clip_by_value(super().mean(outputs), 0, 1)

    def data_model(self, decoder: keras.Model) -> DataModel:
        return DataModel(decoder, self.offset, self.log_scale)


_BY_NAME = {"bernoulli": Bernoulli, "gaussian": Gaussian, "logistic": DiscretizedLogistic}


def name_of(likelihood: Likelihood) -> str:
    """Returns the name that `get` knows a built-in likelihood by."""
    for name, kind in _BY_NAME.items():
        if isinstance(likelihood, kind):
            return name
    raise checks.invalid("likelihood", "a built-in one", type(likelihood).__name__)


def get(likelihood: str | Likelihood) -> Likelihood:
    """Returns a likelihood from `"bernoulli"`, `"gaussian"`, `"logistic"` or an instance."""
    if isinstance(likelihood, Likelihood):
        return likelihood
    return _BY_NAME[checks.one_of("likelihood", likelihood, _BY_NAME)](name="likelihood")
