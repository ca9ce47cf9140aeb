"""An exact, differentiable probability for the points of any lattice."""

from collections.abc import Callable
from typing import Any

import numpy as np

from keras_lattice._backend import Tensor, ops
from keras_lattice.distributions import _sampling
from keras_lattice.distributions.logistic_mixture import LogisticMixture
from keras_lattice.lattices import ProductLattice
from keras_lattice.lattices.base import constant_like, transform
from keras_lattice.lattices.frame import get_frame

Conditioner = Callable[[Tensor], tuple[LogisticMixture, Tensor | None]]


class SequentialLaw:
    """A product of one-dimensional interval probabilities.

    In the lattice's `Frame`, coordinate `k` of `y = (z - u) @ rotation` lies on a grid of
    spacing `d[k]` once the earlier ones are known. So for any distribution functions `F[k]`,

        p(z | u) = prod_k F[k](y[k] + d[k] / 2) - F[k](y[k] - d[k] / 2)

    sums to 1: each factor telescopes. With a zero flag, each block is instead the origin
    with probability `sigmoid(logit)`, and follows that product otherwise.

    Args:
        conditioner: Maps `y`, `(..., size)`, to the mixtures `F`, `(components, ..., size)`,
            and to the flags' logits, `(..., size)` or `None`. A block's flag is the one at its
            first coordinate. Entry `k` of either may depend on `y[..., :k]` alone.
    """

    def __init__(self, conditioner: Conditioner) -> None:
        self.conditioner = conditioner

    def log_mass(self, grid: ProductLattice, points: Tensor, dither: Tensor) -> Tensor:
        """See `LatticeLaw`."""
        smooth, flag_logits = self.block_terms(grid, points - dither)
        return ops.sum(with_zero_flag(grid, points, smooth, flag_logits), -1)

    def block_terms(self, grid: ProductLattice, latents: Tensor) -> tuple[Tensor, Tensor | None]:
        """Maps `z - u` to each block's log product of intervals and flag logit."""
        frame = get_frame(grid.lattice)
        rotated = grid.join(transform(grid.split(latents), frame.rotation))
        mixture, flag_logits = self.conditioner(rotated)
        widths = grid.from_unit(constant_like(latents, np.tile(frame.steps, (grid.blocks, 1))))
        smooth = ops.sum(grid.split(mixture.log_interval(rotated, widths)), -1)
        return smooth, None if flag_logits is None else flag_logits[..., :: grid.lattice.dim]

    def sample(self, grid: ProductLattice, dither: Tensor, seed: Any) -> Tensor:
        """See `LatticeLaw`."""
        key = _sampling.as_key(seed, ops.shape(dither)[0])
        return _sampling.from_sequential(self, grid, dither, key)


def with_zero_flag(
    grid: ProductLattice, points: Tensor, smooth: Tensor, flag_logits: Tensor | None
) -> Tensor:
    """Mixes each block's log mass, `(..., blocks)`, with a point mass at the origin."""
    if flag_logits is None:
        return smooth
    is_origin = ops.sum(ops.square(grid.to_unit(points)), -1) < 0.5
    unflagged = smooth + ops.log_sigmoid(-flag_logits)
    either = _log_add_exp(ops.log_sigmoid(flag_logits), unflagged)
    return ops.where(is_origin, either, unflagged)


def _log_add_exp(first: Tensor, second: Tensor) -> Tensor:
    larger = ops.maximum(first, second)
    return larger + ops.softplus((first - larger) + (second - larger))
