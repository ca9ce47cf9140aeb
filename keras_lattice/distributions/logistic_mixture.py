"""Mixtures of logistic distributions on the line."""

from typing import Any, NamedTuple

from keras_lattice import _backend
from keras_lattice._backend import Tensor, ops
from keras_lattice.distributions import _sampling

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

    def sample(self, shape: Any, seed: Any) -> Tensor:
        """Draws values of that shape from a stateless seed, which is two integers."""
        first, second = _sampling.split(_sampling.as_key(seed, 1), 2)
        dtype = self.locs.dtype
        return self._draw(first.uniform(shape, dtype)[0], second.logistic(shape, dtype)[0])

    def _draw(self, fractions: Tensor, noise: Tensor) -> Tensor:
        """Picks a component by each fraction, and then moves and scales the logistic noise."""
        values = self.locs + ops.exp(self._bounded_log_scales()) * noise
        chosen = _sampling.choose(self.logits, fractions, 0)
        components = ops.reshape(ops.arange(values.shape[0]), [-1, *[1] * len(chosen.shape)])
        return ops.sum(ops.where(components == chosen, values, 0.0), 0)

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
