"""Training terms that let a wide latent leave the blocks that it does not need at the origin.

A block is one lattice point's share of the latent. A block in use costs some overhead beyond its
information, so a few strong blocks are cheaper than many weak ones. Neither term enters a reported
figure. Both take `signal`, `(n, ..., blocks)`: the length of each block of the encoder's output,
in standard deviations of the dither.
"""

import math

import numpy as np

from keras_lattice._backend import Tensor, constant_like, ops
from keras_lattice.lattices import Lattice, ProductLattice

# The fewest training steps over which `ordering_penalty` fades out.
SETTLING_STEPS = 1500


def block_signal(grid: ProductLattice, features: Tensor) -> Tensor:
    """Returns the `signal` of the encoder's outputs."""
    norms = ops.sum(ops.square(grid.to_unit(features)), -1)
    return ops.sqrt(norms / grid.lattice.second_moment + 1e-6)


def origin_pull(lattice: Lattice, signal: Tensor) -> Tensor:
    """Returns zeros, `(n, ...)`, whose gradient pulls weak blocks towards the origin.

    A block at the origin saves the lattice's overhead. But that is a step in the code length,
    which backpropagation cannot see, so this stands in for it with a slope.
    """
    cost = -_overhead(lattice) * ops.sum(_in_use(lattice, signal) * ops.exp(-signal), -1)
    return cost - ops.stop_gradient(cost)


def ordering_penalty(lattice: Lattice, signal: Tensor, progress: Tensor) -> Tensor:
    """Returns a cost, `(n, ...)`, that is higher for later blocks and gone at `progress` 1.

    Without it a new model spreads its information thinly over every block, and pays the
    overhead of each.
    """
    ranks = np.minimum(np.arange(signal.shape[-1]) * lattice.dim / 64, 3)
    weights = _in_use(lattice, signal) * constant_like(signal, _overhead(lattice) * ranks)
    return ops.maximum(1 - progress, 0) * ops.sum(weights * ops.log1p(signal), -1)


def _overhead(lattice: Lattice) -> float:
    """Returns the nats that a block in use costs more than Gaussian noise would."""
    return lattice.dim / 2 * math.log(2 * math.pi * math.e * lattice.nsm)


def _in_use(lattice: Lattice, signal: Tensor) -> Tensor:
    """Returns a weight that nears 1 once any block of an example carries a signal.

    Pulling on the blocks before then could switch all of them off.
    """
    strongest = ops.max(signal, list(range(1, len(signal.shape))), keepdims=True)
    return ops.stop_gradient(-ops.expm1(-ops.square(strongest) / lattice.dim))
