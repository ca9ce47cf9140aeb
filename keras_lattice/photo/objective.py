"""What training minimises: nats, plus six times the squared error in steps.

The transform is fixed, so no gradient has to cross a quantiser. Each prediction and each
correction is fitted to its own target, from inputs that are quantised as the decoder's will be.
"""

from collections.abc import Callable
from typing import NamedTuple

from keras_lattice._backend.tensorflow_only import tf
from keras_lattice.entropy import LatticeEntropyModel
from keras_lattice.photo import network, pyramid, wavelet
from keras_lattice.photo.fixed_point import on_grid

ERROR_WEIGHT = 6.0
# The mean absolute deviation of a logistic distribution, in its own scale.
_DEVIATION = 1.386
_VALUES_PER_SEARCH = 2**13

Quantize = Callable[[tf.Tensor, tf.Tensor, tf.Tensor], tuple[tf.Tensor, tf.Tensor]]
"""Maps latents, `loc` and `scale` to the values, and to the nats of each picture."""


class Outcome(NamedTuple):
    """The decoded pixels, and each picture's nats and cost."""

    pixels: tf.Tensor
    nats: tf.Tensor
    cost: tf.Tensor


def simulate(
    level: network.Level, quantize: Quantize, pixels: tf.Tensor, step: tf.Tensor, levels: int
) -> Outcome:
    """Encodes and decodes a batch in stock ops, without bytes."""
    picture = wavelet.from_pixels(pixels, step)
    latents, targets = pyramid.ascend(network.analyse, picture, levels)
    nats, costs = [], []

    def code(loc: tf.Tensor, scale: tf.Tensor) -> tf.Tensor:
        y = latents.pop(0)
        values, length = quantize(y, tf.stop_gradient(loc), tf.stop_gradient(scale))
        nats.append(length)
        costs.append(_prediction_cost(y, loc, scale))
        return on_grid(values)

    for picture in pyramid.descend(level, code, pyramid.size_of(pixels), step, levels):
        costs.append(ERROR_WEIGHT * _totals(tf.square(picture - targets.pop(0))))
    return Outcome(wavelet.to_pixels(picture, step), tf.add_n(nats), tf.add_n(costs))


def dead_zone(y: tf.Tensor, loc: tf.Tensor, scale: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """A cheap stand-in for the search: rounding, with thresholds moved out to save bits."""
    width = _logistic_scale(scale)
    shift = tf.minimum(1 / (2 * ERROR_WEIGHT * width), 0.5)
    symbols = tf.floor(tf.abs(y - loc) + 0.5 - shift)
    return loc + tf.sign(y - loc) * symbols, _totals(_nats(symbols, width))


def searching(layer: LatticeEntropyModel, pooled: bool) -> Quantize:
    """Runs the layer on rows of one length, so that XLA compiles its search only once.

    With `pooled`, which is faster on small crops, the batch is one sequence and shares its nats.
    """

    def search(*row: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        y, loc, scale, present = (part[None] for part in row)
        values, nats = layer(y, loc, scale, training=False, mask=present > 0)
        return values[0], nats[0]

    compiled = tf.function(search, autograph=False, jit_compile=True)

    def quantize(y: tf.Tensor, loc: tf.Tensor, scale: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        batch = tf.shape(y)[0]
        groups, size = (1, tf.size(y)) if pooled else (batch, tf.reduce_prod(tf.shape(y)[1:]))
        padded = size + -size % _VALUES_PER_SEARCH
        rows = tuple(
            tf.reshape(
                tf.pad(tf.reshape(part, [groups, size]), [[0, 0], [0, padded - size]]),
                [-1, _VALUES_PER_SEARCH],
            )
            for part in (y, loc, scale, tf.ones_like(y))
        )
        values, nats = tf.map_fn(
            lambda row: compiled(*row), rows, fn_output_signature=(tf.float32, tf.float32)
        )
        values = tf.reshape(tf.reshape(values, [groups, padded])[:, :size], tf.shape(y))
        nats = tf.reduce_sum(tf.reshape(nats, [groups, padded // _VALUES_PER_SEARCH]), 1)
        nats = tf.fill([batch], nats[0] / tf.cast(batch, tf.float32)) if pooled else nats
        return tf.stop_gradient(tf.ensure_shape(values, y.shape)), tf.stop_gradient(nats)

    return quantize


def _prediction_cost(y: tf.Tensor, loc: tf.Tensor, scale: tf.Tensor) -> tf.Tensor:
    """Fits the scale to the code length, and the mean to the error that it saves.

    A detail that is sent as 0 decodes to its mean, so the mean matters even where no bit is spent.
    """
    width = _logistic_scale(scale)
    variance = 1 / (2 * ERROR_WEIGHT) + 3 * tf.square(tf.stop_gradient(width))
    misses = 4 * tf.math.log1p(tf.square(y - loc) / (8 * variance))
    return _totals(_nats(tf.stop_gradient(tf.abs(y - loc)), width) + misses)


def _logistic_scale(scale: tf.Tensor) -> tf.Tensor:
    # The narrowest distributions are narrower than the entropy model's narrowest bin.
    return (scale - network.SMALLEST_SCALE) / _DEVIATION + 0.02


def _nats(distances: tf.Tensor, width: tf.Tensor) -> tf.Tensor:
    """Returns minus the log of a logistic distribution's mass on a unit interval."""
    inner = (distances - 0.5) / width
    tails = tf.nn.softplus(inner) + tf.nn.softplus(-inner - 1 / width)
    return tails - tf.math.log(-tf.math.expm1(-1 / width))


def _totals(x: tf.Tensor) -> tf.Tensor:
    return tf.reduce_sum(x, [1, 2, 3])
