"""The conditional distributions of a `LatticePrior`, in reproducible arithmetic."""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from keras_lattice.compression._exact.functions import as_array
from keras_lattice.distributions.logistic_mixture import LOG_SCALE_LIMIT
from keras_lattice.layers import LatticePrior
from keras_lattice.networks.mixture_network import MixtureNetwork
from keras_lattice_runtime._klt import arithmetic
from keras_lattice_runtime._klt.arithmetic import exact_matmul, round_kernel


class Conditional(NamedTuple):
    """One coordinate's distribution: `cdf(rows, y)`, and the chance that its block is flagged."""

    cdf: Callable[[np.ndarray, np.ndarray], np.ndarray]
    flag: np.ndarray


# Given the `(n, size)` rotated latents, yields each coordinate's conditional. The caller fills
# in a coordinate before it asks for the next.
ExactPrior = Callable[[np.ndarray], Iterator[Conditional]]


def exact_prior(prior: LatticePrior) -> ExactPrior:
    """Returns the reproducible twin of `prior`, or raises if it has none."""
    if prior.kind == "theta":
        raise ValueError(
            "Compression needs the 'factorized', 'autoregressive' or 'laplace' prior, which give "
            "one coordinate at a time. Received: prior='theta'"
        )
    if prior.kind == "laplace":
        return _laplace(as_array(prior.probability_model.log_rate), prior.lattice.dim)
    return _mixtures(prior.probability_model)


def _laplace(log_rates: np.ndarray, dim: int) -> ExactPrior:
    # The frame of Zn visits each block's axes in reverse.
    rates = arithmetic.exp(log_rates).reshape(-1, dim)[:, ::-1].ravel()

    def conditionals(rotated: np.ndarray) -> Iterator[Conditional]:
        for rate in rates:

            def cdf(rows: np.ndarray, y: np.ndarray, rate: float = rate) -> np.ndarray:
                tail = arithmetic.exp(-rate * np.abs(y)) / 2
                return np.where(y < 0, tail, 1 - tail)

            yield Conditional(cdf, np.zeros(len(rotated)))

    return conditionals


def _mixtures(network: MixtureNetwork) -> ExactPrior:
    bias = as_array(network.bias)
    shifts = _masked_network(network) if network.autoregressive else None

    def conditionals(rotated: np.ndarray) -> Iterator[Conditional]:
        outputs = shifts(rotated) if shifts else itertools.repeat(np.zeros((len(rotated), 1)))
        for k in range(network.size):
            yield _mixture(next(outputs).T + bias[:, k, None], network.components)

    return conditionals


def _mixture(outputs: np.ndarray, count: int) -> Conditional:
    logits, locs, log_scales, flags = np.split(outputs, [count, 2 * count, 3 * count])
    weights = arithmetic.exp(logits - logits.max(0))
    weights /= arithmetic.ordered_sum(weights)
    precisions = arithmetic.exp(-np.clip(log_scales, -LOG_SCALE_LIMIT, LOG_SCALE_LIMIT))

    def cdf(rows: np.ndarray, y: np.ndarray) -> np.ndarray:
        parts = arithmetic.sigmoid((y - locs[:, rows]) * precisions[:, rows])
        return arithmetic.ordered_sum(weights[:, rows] * parts)

    return Conditional(cdf, arithmetic.sigmoid(flags[0]) if len(flags) else np.zeros(len(locs[0])))


def _masked_network(network: MixtureNetwork) -> Callable[[np.ndarray], Iterator[np.ndarray]]:
    """Evaluates each hidden unit once, as soon as the coordinates that it sees are known."""
    (first, first_unit), (second, second_unit), (last, last_unit) = (
        round_kernel(as_array(kernel)) for kernel in network.masked_kernels()
    )
    first_bias, second_bias = as_array(network.first_bias), as_array(network.second_bias)
    size = network.size
    ready = np.searchsorted(network.degrees, np.arange(size))

    def outputs(rotated: np.ndarray) -> Iterator[np.ndarray]:
        hidden, deeper = np.zeros((2, len(rotated), len(first_bias)))
        for k, end in enumerate(ready):
            new = slice(ready[max(k - 1, 0)], end)
            sums = exact_matmul(rotated[:, :k], first[:k, new], first_unit)
            hidden[:, new] = np.maximum(sums + first_bias[new], 0)
            sums = exact_matmul(hidden[:, :end], second[:end, new], second_unit)
            deeper[:, new] = np.maximum(sums + second_bias[new], 0)
            shortcut = exact_matmul(rotated[:, :k], last[:k, k::size], last_unit)
            yield shortcut + exact_matmul(
                deeper[:, :end], last[size : size + end, k::size], last_unit
            )

    return outputs
