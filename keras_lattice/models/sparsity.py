"""Training terms that let a wide latent leave the blocks that it does not need at the origin.

A block is one lattice point's share of the latent. A block in use costs some overhead beyond its
information, so a few strong blocks are cheaper than many weak ones. Neither term enters a reported
figure. Both take `signal`, `(n, ..., blocks)`: the length of each block of the encoder's output,
in standard deviations of the dither.
"""

import math

import numpy as np
import tensorflow as tf

from keras_lattice.lattices import Lattice, ProductLattice

# The fewest training steps over which `ordering_penalty` fades out.
SETTLING_STEPS = 1500


def block_signal(grid: ProductLattice, features: tf.Tensor) -> tf.Tensor:
    """Returns the `signal` of the encoder's outputs."""
    norms = tf.reduce_sum(tf.square(grid.to_unit(features)), -1)
    return tf.sqrt(norms / grid.lattice.second_moment + 1e-6)


def origin_pull(lattice: Lattice, signal: tf.Tensor) -> tf.Tensor:
    """Returns zeros, `(n, ...)`, whose gradient pulls weak blocks towards the origin.

    A block at the origin saves the lattice's overhead. But that is a step in the code length,
    which backpropagation cannot see, so this stands in for it with a slope.
    """
    cost = -_overhead(lattice) * tf.reduce_sum(_in_use(lattice, signal) * tf.exp(-signal), -1)
    return cost - tf.stop_gradient(cost)


def ordering_penalty(lattice: Lattice, signal: tf.Tensor, progress: tf.Tensor) -> tf.Tensor:
    """Returns a cost, `(n, ...)`, that is higher for later blocks and gone at `progress` 1.

    Without it a new model spreads its information thinly over every block, and pays the
    overhead of each.
    """
    ranks = np.minimum(np.arange(signal.shape[-1]) * lattice.dim / 64, 3)
    weights = _in_use(lattice, signal) * (_overhead(lattice) * ranks)
    return tf.maximum(1 - progress, 0) * tf.reduce_sum(weights * tf.math.log1p(signal), -1)


def _overhead(lattice: Lattice) -> float:
    """Returns the nats that a block in use costs more than Gaussian noise would."""
    return lattice.dim / 2 * math.log(2 * math.pi * math.e * lattice.nsm)


def _in_use(lattice: Lattice, signal: tf.Tensor) -> tf.Tensor:
    """Returns a weight that nears 1 once any block of an example carries a signal.

    Pulling on the blocks before then could switch all of them off.
    """
    strongest = tf.reduce_max(signal, list(range(1, signal.shape.rank)), keepdims=True)
    return tf.stop_gradient(-tf.math.expm1(-tf.square(strongest) / lattice.dim))
