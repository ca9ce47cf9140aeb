"""Mixtures of logistic distributions on the line."""

from typing import NamedTuple

from keras_lattice import _backend
from keras_lattice._backend import Tensor, ops

# Scales are held between exp(-10) and exp(10), so that no density overflows.
LOG_SCALE_LIMIT = 10.0


class LogisticMixture(NamedTuple):
    """The parameters of mixtures of logistics, each `(components, ...)`.

    Components come first because a short last axis would not vectorise. Values broadcast
    against the other axes.
    """

    logits: Tensor
    locs: Tensor
    log_scales: Tensor

    def log_prob(self, x: Tensor) -> Tensor:
        """Returns the log density."""
        log_scales = self._bounded_log_scales()
        distance = ops.abs(x - self.locs) * ops.exp(-log_scales)
        return self._mix(-distance - 2 * ops.log1p(ops.exp(-distance)) - log_scales)

    @_backend.fused
    def log_interval(self, centre: Tensor, width: Tensor) -> Tensor:
        """Returns `log(cdf(centre + width / 2) - cdf(centre - width / 2))`."""
        precision = ops.exp(-self._bounded_log_scales())
        return self._mix(log_logistic_interval((centre - self.locs) * precision, width * precision))

    def sample(self, shape: Tensor, seed: Tensor) -> Tensor:
        """Draws values of that shape from a stateless seed. This needs TensorFlow."""
        from keras_lattice.distributions import _sampling

        scales = ops.exp(self._bounded_log_scales())
        return _sampling.from_mixture(self.logits, self.locs, scales, shape, seed)

    def _bounded_log_scales(self) -> Tensor:
        return ops.clip(self.log_scales, -LOG_SCALE_LIMIT, LOG_SCALE_LIMIT)

    def _mix(self, log_values: Tensor) -> Tensor:
        return ops.logsumexp(self.logits + log_values, 0) - ops.logsumexp(self.logits, 0)


def log_logistic_interval(centre: Tensor, width: Tensor) -> Tensor:
    """Returns the log mass of an interval under the standard logistic distribution.

    `sigmoid(b) - sigmoid(a) = sigmoid(b) sigmoid(-a) (1 - exp(a - b))` subtracts no near
    equals, so it holds its precision in both tails and for narrow intervals.
    """
    return (
        ops.log(-ops.expm1(-width))
        - ops.softplus(centre - width / 2)
        - ops.softplus(-centre - width / 2)
    )
