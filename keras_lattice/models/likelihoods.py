"""Distributions of the data given the decoder's outputs."""

import abc
import math
from collections.abc import Iterable
from typing import Any

import keras
import numpy as np

from keras_lattice import _backend, checks
from keras_lattice._backend import Tensor, ops
from keras_lattice._base.layer import BaseLayer, Shape, serializable
from keras_lattice.compression.data_model import DataModel, _ClassModel
from keras_lattice.distributions.logistic_mixture import LOG_SCALE_LIMIT, log_logistic_interval
from keras_lattice.models._moments import Moments

__all__ = ["Bernoulli", "Categorical", "DiscretizedLogistic", "Gaussian", "Likelihood"]

_VALUES_PER_CHECK = 2**20
# Data is held in float32, whose whole numbers are exact up to here.
_MOST_CLASSES = 2**24
# Where a learned standard deviation starts, and how low a column's may go, in units of the data's
# spread. Without the floor, a constant column would drive the loss to minus infinity.
_INITIAL_STDDEV, _SMALLEST_STDDEV = 0.25, 1e-3


class Likelihood(BaseLayer, abc.ABC):
    """Scores flat data `(n, size)` under the decoder's outputs `(n, parameters, size)`.

    It also holds what `Autoencoder.adapt` learns: a centre to subtract from the encoder's
    inputs, and an offset to add to the decoder's outputs.
    """

    expected: str
    parameters = 1
    peak = 1.0
    _keeps_precision = True
    # How many classes a value may stand for, if it stands for one.
    _classes: int | None = None

    def build(self, input_shape: Shape) -> None:
        zeros = np.zeros(input_shape[-1] or 0)
        self.centre = self.add_filled("centre", zeros, trainable=False)
        self.offset = self.add_filled("offset", zeros, trainable=False)

    @abc.abstractmethod
    def supports(self, x: Tensor) -> Tensor:
        """Tells which values of a float tensor, or of a float array, are valid data."""

    @abc.abstractmethod
    def cost(self, x: Tensor, outputs: Tensor) -> Tensor:
        """Returns `-log p(x)` in nats, `(n,)`."""

    def mean(self, outputs: Tensor) -> Tensor:
        """Returns the reconstruction, `(n, size)`."""
        return outputs[:, 0] + _repeated(self.offset, outputs)

    def adapt(self, means: np.ndarray) -> None:
        """Starts the model at the data's means."""
        self.centre.assign(means / self.peak)
        self.offset.assign(means / self.peak)

    def _adapt_to(self, batches: Iterable[np.ndarray], size: int, is_squashed: bool) -> None:
        """Adapts to batches of rows. A row is an example of `size` values, or one position of it.

        An offset or a scale would move the range of a decoder that `is_squashed` into [0, 1].
        """
        moments = Moments()
        for rows in batches:
            moments.add(rows)
        checks.integer("len(x)", moments.count)
        self.adapt(np.resize(moments.means, size))
        if is_squashed:
            self.offset.assign(np.zeros(size))
        else:
            self._adapt_spread(moments.stddevs)

    def _adapt_spread(self, stddevs: np.ndarray) -> None:
        """Takes in each column's standard deviation, which most likelihoods have no use for."""

    def data_model(self, decoder: keras.Model) -> DataModel | None:
        """Returns what entropy-codes the data, or `None` if it is not discrete."""
        return None

    def normalize(self, x: Tensor) -> Tensor:
        """Returns what the encoder sees."""
        return x / self.peak - _repeated(self.centre, x)

    def check(self, x: Tensor) -> Tensor:
        """Returns `x` as floats. Invalid values raise, or under XLA become NaN."""
        x = x if _backend.dtype_name(x) == "float64" else ops.cast(x, "float32")
        valid = self.supports(x)
        checks.require(valid, x, "x", self.expected)
        return ops.where(valid, ops.cast(x, self.compute_dtype), np.nan)

    def check_array(self, x: np.ndarray) -> None:
        """Raises for invalid values, without sending any to a device."""
        step = max(_VALUES_PER_CHECK // math.prod(x.shape[1:]), 1)
        for start in range(0, len(x), step):
            part = x[start : start + step].astype(np.result_type(x, np.float32), copy=False)
            with np.errstate(invalid="ignore"):
                checks.require(np.asarray(self.supports(part)), part, "x", self.expected)


def _repeated(weight: Any, like: Tensor) -> Any:
    """Fits a weight that has a number for each value to examples of another size."""
    size = weight.shape[-1]
    if like.shape[-1] == size:
        return weight.value
    return ops.take(weight.value, ops.arange(ops.shape(like)[-1]) % size, len(weight.shape) - 1)


@serializable
class Bernoulli(Likelihood):
    """For binary data. The decoder gives logits. Grey values are scored by cross-entropy."""

    expected = "between 0 and 1 for the Bernoulli likelihood (divide 8-bit images by 255)"

    def supports(self, x: Tensor) -> Tensor:
        return (x >= 0) & (x <= 1)

    def cost(self, x: Tensor, outputs: Tensor) -> Tensor:
        logits = super().mean(outputs)
        return ops.sum(ops.softplus(logits) - x * logits, -1)

    def mean(self, outputs: Tensor) -> Tensor:
        return ops.sigmoid(super().mean(outputs))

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
        return np.exp(_backend.to_numpy(self._log_stddev()))

    def _log_stddev(self) -> Tensor:
        log_stddev = _backend.convert(self.log_stddev)
        if self.per_column and self.stddev is None:
            # The weight is relative to the spread. A soft floor lets it rise again.
            floor = math.log(_SMALLEST_STDDEV)
            return floor + ops.softplus(log_stddev - floor) + ops.log(self.spread.value)
        return log_stddev

    def _adapt_spread(self, stddevs: np.ndarray) -> None:
        if self.per_column:
            self.spread.assign(np.where(stddevs > np.finfo(np.float32).tiny, stddevs, 1))

    def normalize(self, x: Tensor) -> Tensor:
        centred = super().normalize(x)
        return centred / self.spread.value if self.per_column else centred

    def mean(self, outputs: Tensor) -> Tensor:
        return super().mean(outputs * self.spread.value if self.per_column else outputs)

    def supports(self, x: Tensor) -> Tensor:
        if isinstance(x, np.ndarray):
            return np.abs(x) <= np.float64(np.finfo(self.compute_dtype).max)
        return ops.isfinite(ops.cast(x, self.compute_dtype))

    def cost(self, x: Tensor, outputs: Tensor) -> Tensor:
        log_stddev = self._log_stddev()
        errors = (x - self.mean(outputs)) * ops.exp(-log_stddev)
        return ops.sum(ops.square(errors) / 2 + log_stddev + math.log(2 * math.pi) / 2, -1)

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

    def supports(self, x: Tensor) -> Tensor:
        return (x >= 0) & (x <= 255) & (x == x // 1)

    def cost(self, x: Tensor, outputs: Tensor) -> Tensor:
        log_scales = self.log_scale.value + ops.sum(outputs[:, 1:], 1)
        width = ops.exp(-ops.clip(log_scales, -LOG_SCALE_LIMIT, LOG_SCALE_LIMIT)) / 255
        centre = (x - 255 * super().mean(outputs)) * width
        at_an_end = ops.log_sigmoid(ops.where(x == 0, centre, -centre) + width / 2)
        inside = log_logistic_interval(centre, width)
        return -ops.sum(ops.where((x == 0) | (x == 255), at_an_end, inside), -1)

    def mean(self, outputs: Tensor) -> Tensor:
        return 255 * ops.clip(super().mean(outputs), 0, 1)

    def data_model(self, decoder: keras.Model) -> DataModel:
        return DataModel(decoder, self.offset, self.log_scale)


@serializable
class Categorical(Likelihood):
    """For tokens and categories: whole numbers below `classes`. The decoder gives logits.

    Those are `(*data_shape, classes)`. The built-in encoders see each value as a one-hot vector.
    So does one of your own whose input is shaped for that; otherwise it gets int32 class numbers,
    as an `Embedding` takes them. Reconstructions are the likeliest classes.

    Args:
        classes: How many classes there are.

    Example:
        >>> tokens = np.random.default_rng(0).integers(0, 20, (64, 6))
        >>> model = kl.LatticeVAE("D4", 4, width=8, likelihood=kl.likelihoods.Categorical(20))
        >>> model.adapt(tokens)
        >>> bool(np.array_equal(model.decompress(model.compress(tokens)), tokens))
        True
    """

    def __init__(self, classes: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.classes = checks.integer("classes", classes, 2, _MOST_CLASSES)
        self.parameters = self._classes = self.classes
        self.expected = f"whole numbers from 0 to {self.classes - 1} for the categorical likelihood"

    def build(self, input_shape: Shape) -> None:
        zeros = np.zeros((self.classes, input_shape[-1] or 0))
        self.centre = self.add_filled("centre", zeros[0], trainable=False)
        self.offset = self.add_filled("offset", zeros, trainable=False)

    def supports(self, x: Tensor) -> Tensor:
        return (x >= 0) & (x < self.classes) & (x == x // 1)

    def cost(self, x: Tensor, outputs: Tensor) -> Tensor:
        logits = outputs + _repeated(self.offset, outputs)
        is_true = x[:, None] == ops.arange(self.classes, dtype=x.dtype)[:, None]
        # The last term carries an invalid value's NaN into the cost.
        return ops.sum(
            ops.logsumexp(logits, 1) - ops.sum(ops.where(is_true, logits, 0.0), 1) + 0 * x, -1
        )

    def mean(self, outputs: Tensor) -> Tensor:
        logits = outputs + _repeated(self.offset, outputs)
        return ops.cast(ops.argmax(logits, 1), logits.dtype)

    def adapt(self, means: np.ndarray) -> None:
        """Starts the model at each value's frequencies of the classes, `(classes, size)`."""
        self.offset.assign(np.log(means))

    def _adapt_to(self, batches: Iterable[np.ndarray], size: int, is_squashed: bool) -> None:
        counts: Any = 0
        for rows in batches:
            columns = rows.shape[1]
            cells = rows.astype(np.int64) * columns + np.arange(columns)
            counts += np.bincount(cells.ravel(), minlength=self.classes * columns)
        counts = counts.reshape(self.classes, -1)
        checks.integer("len(x)", int(counts.sum()))
        # Half a count more keeps a class that the data lacks within reach.
        shares = (counts + 0.5) / (counts + 0.5).sum(0)
        if not is_squashed:
            self.adapt(np.tile(shares, size // shares.shape[1]))

    def data_model(self, decoder: keras.Model) -> DataModel:
        return _ClassModel(decoder, self.offset)

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "classes": self.classes}


_BY_NAME = {"bernoulli": Bernoulli, "gaussian": Gaussian, "logistic": DiscretizedLogistic}


def name_of(likelihood: Likelihood) -> str:
    """Returns the name of a built-in likelihood."""
    for name, kind in {**_BY_NAME, "categorical": Categorical}.items():
        if isinstance(likelihood, kind):
            return name
    raise checks.invalid("likelihood", "a built-in one", type(likelihood).__name__)


def get(likelihood: str | Likelihood) -> Likelihood:
    """Returns a likelihood from `"bernoulli"`, `"gaussian"`, `"logistic"` or an instance."""
    if isinstance(likelihood, Likelihood):
        return likelihood
    if isinstance(likelihood, str) and likelihood == "categorical":
        raise checks.invalid("likelihood", "`Categorical(classes)`, with its size", likelihood)
    return _BY_NAME[checks.one_of("likelihood", likelihood, _BY_NAME)](name="likelihood")
