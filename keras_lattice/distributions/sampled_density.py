"""The paper's Monte Carlo estimate of the density of a dithered source."""

import math
from typing import Any

from keras_lattice import checks
from keras_lattice._backend import Tensor, ops
from keras_lattice.lattices import NoiseKey, ProductLattice


def sampled_log_density(
    source: Any, grid: ProductLattice, x: Any, samples: int = 16, seed: int | NoiseKey = 0
) -> Tensor:
    """Estimates `log f(x)` for `S - U` as `log mean_k f_S(x + V_k)`, with `V_k` in the cell.

    The mean is unbiased but its logarithm is too low. Train on it if you like; it is no
    code length.

    Args:
        source: The distribution of `S`, with a `log_prob`, a `dtype` and an `event_shape` as TFP's
            have. With scalar events its coordinates are independent, so each block gets its own,
            less noisy, estimate. Otherwise its events are `(grid.dim,)`.
        grid: The lattice whose Voronoi cell `U` is uniform on.
        x: `(n, ..., grid.dim)`.
        samples: How many `V_k` to average over.
        seed: An integer, or the key of the `n` examples.

    Returns:
        `(n, ...)`, differentiable in `x`, the source and the scales.
    """
    samples = checks.integer("samples", samples)
    x = ops.cast(checks.as_float("x", x), source.dtype)
    key = seed if isinstance(seed, NoiseKey) else NoiseKey.for_batch(seed, ops.shape(x)[0])
    cell = grid.dither(key, [samples, *x.shape[1:-1]], x.dtype)
    log_probs = source.log_prob(x + ops.transpose(cell, [1, 0, *range(2, len(cell.shape))]))
    if len(source.event_shape) == 0:
        by_block = ops.sum(grid.split(log_probs), -1)
    else:
        by_block = log_probs[..., None]
    return ops.sum(ops.logsumexp(by_block, 0) - math.log(samples), -1)
