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

    Args:
        stddev: The standard deviation. If `None`, one is learned for all values.
    """

    expected = "finite"

    def __init__(self, stddev: float | None = None, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.stddev = None if stddev is None else checks.positive("stddev", stddev)

    def build(self, input_shape: Shape) -> None:
        super().build(input_shape)
        initial = math.log(self.stddev or 0.25)
        self.log_stddev = self.add_filled("log_stddev", initial, trainable=self.stddev is None)

    def supports(self, x: tf.Tensor) -> tf.Tensor:
        if isinstance(x, np.ndarray):
            return np.abs(x) <= np.float64(np.finfo(self.compute_dtype).max)
        return tf.math.is_finite(tf.cast(x, self.compute_dtype))

    def cost(self, x: tf.Tensor, outputs: tf.Tensor) -> tf.Tensor:
        errors = (x - self.mean(outputs)) * tf.exp(-self.log_stddev)
        return tf.reduce_sum(
            tf.square(errors) / 2 + self.log_stddev + math.log(2 * math.pi) / 2, -1
        )

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "stddev": self.stddev}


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
