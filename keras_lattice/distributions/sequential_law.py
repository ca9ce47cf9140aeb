"""An exact, differentiable probability for the points of any lattice."""

from collections.abc import Callable
from typing import Any

import numpy as np

from keras_lattice import _backend
from keras_lattice._backend import Tensor, constant_like, ops
from keras_lattice.distributions import _sampling
from keras_lattice.distributions.logistic_mixture import LogisticMixture
from keras_lattice.lattices import ProductLattice
from keras_lattice.lattices.base import transform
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
        """See `LatticeLaw`. Each point is drawn a coordinate at a time."""
        frame, dim = get_frame(grid.lattice), grid.lattice.dim
        triangle, scales = (
            constant_like(dither, frame.triangle),
            ops.cast(grid.scales, dither.dtype),
        )
        keys = _sampling.split(_sampling.as_key(seed, ops.shape(dither)[0]), 3)
        choices = _sampling.uniform_like(keys[0], dither)
        flags, noise = (_sampling.logistic_like(key, dither) for key in keys[1:])

        def visit(state: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
            # From k on, `rotated` holds the grid offsets that the symbols so far have set.
            k, rotated, is_zero = state

            def at(values: Tensor, place: Tensor = k) -> Tensor:
                return ops.take(values, place, len(values.shape) - 1)

            block, row = k // dim, ops.take(triangle, k % dim)
            mixtures, flag_logits = self.conditioner(rotated)
            target = type(mixtures)(*map(at, mixtures))._draw(at(choices), at(noise))
            if flag_logits is not None:
                is_zero = ops.where(k % dim == 0, at(flags) < at(flag_logits), is_zero)
            symbol = ops.round((target - at(rotated)) / (at(scales, block) * at(row, k % dim)))
            shift = ops.cast(ops.arange(grid.blocks) == block, dither.dtype)[:, None] * row
            moved = rotated + ops.where(is_zero, 0.0, symbol)[..., None] * grid.from_unit(shift)
            return k + 1, moved, is_zero

        start = -grid.join(transform(grid.split(dither), frame.rotation))
        first = _backend.constant(0, "int32"), start, ops.zeros_like(start[..., 0] > 0)
        _, rotated, _ = _backend.while_loop(lambda state: state[0] < grid.dim, visit, first)
        unit = transform(grid.to_unit(rotated - start), frame.rotation.T)
        return grid.from_unit(grid.lattice.nearest(unit))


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
