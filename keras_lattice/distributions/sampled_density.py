"""The paper's Monte Carlo estimate of the density of a dithered source."""

import math
from typing import Any

import tensorflow as tf

from keras_lattice import checks
from keras_lattice.lattices import NoiseKey, ProductLattice


def sampled_log_density(
    source: Any, grid: ProductLattice, x: Any, samples: int = 16, seed: int | NoiseKey = 0
) -> tf.Tensor:
    """Estimates `log f(x)` for `S - U` as `log mean_k f_S(x + V_k)`, with `V_k` in the cell.

    The mean is unbiased but its logarithm is too low. Train on it if you like; it is no
    code length.

    Args:
        source: The TFP distribution of `S`. With scalar events its coordinates are
            independent, so each block gets its own, less noisy, estimate. Otherwise its events
            are `(grid.dim,)`.
        grid: The lattice whose Voronoi cell `U` is uniform on.
        x: `(n, ..., grid.dim)`.
        samples: How many `V_k` to average over.
        seed: An integer, or the key of the `n` examples.

    Returns:
        `(n, ...)`, differentiable in `x`, the source and the scales.
    """
    samples = checks.integer("samples", samples)
    x = tf.cast(checks.as_float("x", x), source.dtype)
    key = seed if isinstance(seed, NoiseKey) else NoiseKey.for_batch(seed, tf.shape(x)[0])
    cell = grid.dither(key, [samples, *x.shape[1:-1]], x.dtype)
    log_probs = source.log_prob(x + tf.experimental.numpy.swapaxes(cell, 0, 1))
    if source.event_shape.rank == 0:
        by_block = tf.reduce_sum(grid.split(log_probs), -1)
    else:
        by_block = log_probs[..., None]
    return tf.reduce_sum(tf.reduce_logsumexp(by_block, 0) - math.log(samples), -1)
