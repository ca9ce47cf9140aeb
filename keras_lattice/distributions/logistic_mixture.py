"""Mixtures of logistic distributions on the line."""

from typing import NamedTuple

import tensorflow as tf
import tensorflow_probability as tfp

LOG_SCALE_LIMIT = 10.0


class LogisticMixture(NamedTuple):
    """The parameters of mixtures of logistics, each `(components, ...)`.

    Components come first because a short last axis would not vectorise. Values broadcast
    against the other axes.
    """

    logits: tf.Tensor
    locs: tf.Tensor
    log_scales: tf.Tensor

    def log_prob(self, x: tf.Tensor) -> tf.Tensor:
        """Returns the log density."""
        log_scales = self._bounded_log_scales()
        distance = tf.abs(x - self.locs) * tf.exp(-log_scales)
        return self._mix(-distance - 2 * tf.math.log1p(tf.exp(-distance)) - log_scales)

    def log_interval(self, centre: tf.Tensor, width: tf.Tensor) -> tf.Tensor:
        """Returns `log(cdf(centre + width / 2) - cdf(centre - width / 2))`."""
        precision = tf.exp(-self._bounded_log_scales())
        return self._mix(log_logistic_interval((centre - self.locs) * precision, width * precision))

    def sample(self, shape: tf.Tensor, seed: tf.Tensor) -> tf.Tensor:
        """Draws values of that shape from a stateless seed."""
        choice_seed, value_seed = tfp.random.split_seed(seed)
        zero, count = tf.zeros([], self.locs.dtype), self.locs.shape[0]
        gumbel = tfp.distributions.Gumbel(zero, 1).sample(
            tf.concat([[count], shape], 0), choice_seed
        )
        chosen = tf.one_hot(tf.argmax(self.logits + gumbel), count, axis=0, dtype=zero.dtype)
        noise = tfp.distributions.Logistic(zero, 1).sample(shape, value_seed)
        return tf.reduce_sum(chosen * (self.locs + tf.exp(self._bounded_log_scales()) * noise), 0)

    def _bounded_log_scales(self) -> tf.Tensor:
        return tf.clip_by_value(self.log_scales, -LOG_SCALE_LIMIT, LOG_SCALE_LIMIT)

    def _mix(self, log_values: tf.Tensor) -> tf.Tensor:
        return tf.reduce_logsumexp(self.logits + log_values, 0) - tf.reduce_logsumexp(
            self.logits, 0
        )


def log_logistic_interval(centre: tf.Tensor, width: tf.Tensor) -> tf.Tensor:
    """Returns the log mass of an interval under the standard logistic distribution.

    `sigmoid(b) - sigmoid(a) = sigmoid(b) sigmoid(-a) (1 - exp(a - b))` subtracts no near
    equals, so it holds its precision in both tails and for narrow intervals.
    """
    return (
        tf.math.log(-tf.math.expm1(-width))
        - tf.nn.softplus(centre - width / 2)
        - tf.nn.softplus(-centre - width / 2)
    )
