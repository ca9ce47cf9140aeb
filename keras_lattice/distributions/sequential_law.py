"""An exact, differentiable probability for the points of any lattice."""

from collections.abc import Callable

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

from keras_lattice.distributions.logistic_mixture import LogisticMixture
from keras_lattice.lattices import ProductLattice
from keras_lattice.lattices.base import transform
from keras_lattice.lattices.frame import get_frame

Conditioner = Callable[[tf.Tensor], tuple[LogisticMixture, tf.Tensor | None]]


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

    def log_mass(self, grid: ProductLattice, points: tf.Tensor, dither: tf.Tensor) -> tf.Tensor:
        """See `LatticeLaw`."""
        smooth, flag_logits = self.block_terms(grid, points - dither)
        return tf.reduce_sum(with_zero_flag(grid, points, smooth, flag_logits), -1)

    def block_terms(
        self, grid: ProductLattice, latents: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor | None]:
        """Maps `z - u` to each block's log product of intervals and flag logit."""
        frame = get_frame(grid.lattice)
        rotated = grid.join(transform(grid.split(latents), frame.rotation))
        mixture, flag_logits = self.conditioner(rotated)
        widths = grid.from_unit(tf.constant(np.tile(frame.steps, (grid.blocks, 1)), latents.dtype))
        smooth = tf.reduce_sum(grid.split(mixture.log_interval(rotated, widths)), -1)
        return smooth, None if flag_logits is None else flag_logits[..., :: grid.lattice.dim]

    def sample(self, grid: ProductLattice, dither: tf.Tensor, seed: tf.Tensor) -> tf.Tensor:
        """See `LatticeLaw`."""
        frame, dim, dtype = get_frame(grid.lattice), grid.lattice.dim, dither.dtype
        triangle = tf.constant(frame.triangle, dtype)
        scales = tf.cast(grid.scales, dtype)
        rows = tf.shape(dither)[:1]

        def visit(k: tf.Tensor, rotated: tf.Tensor, is_zero: tf.Tensor) -> tuple[tf.Tensor, ...]:
            # From k on, `rotated` holds the grid offsets that the symbols so far have set.
            block, row = k // dim, triangle[k % dim]
            value_seed, flag_seed = tfp.random.split_seed(tf.random.fold_in(seed, k))
            mixtures, flag_logits = self.conditioner(rotated)
            target = LogisticMixture(*(part[..., k] for part in mixtures)).sample(rows, value_seed)
            if flag_logits is not None:
                draw = tf.random.stateless_uniform(rows, flag_seed, dtype=dtype)
                is_zero = tf.where(k % dim == 0, draw < tf.sigmoid(flag_logits[..., k]), is_zero)
            symbol = tf.round((target - rotated[:, k]) / (scales[..., block] * row[k % dim]))
            symbol = tf.where(is_zero, tf.zeros_like(symbol), symbol)
            shift = tf.one_hot(block, grid.blocks, dtype=dtype)[:, None] * row
            moved = rotated + symbol[:, None] * grid.from_unit(shift)
            return k + 1, tf.ensure_shape(moved, rotated.shape), tf.reshape(is_zero, rows)

        start = -grid.join(transform(grid.split(dither), frame.rotation))
        _, rotated, _ = tf.while_loop(
            lambda k, *_: k < grid.dim, visit, (0, start, tf.zeros(rows, tf.bool))
        )
        unit = transform(grid.to_unit(rotated - start), frame.rotation.T)
        return grid.from_unit(grid.lattice.nearest(unit))


def with_zero_flag(
    grid: ProductLattice, points: tf.Tensor, smooth: tf.Tensor, flag_logits: tf.Tensor | None
) -> tf.Tensor:
    """Mixes each block's log mass, `(..., blocks)`, with a point mass at the origin."""
    if flag_logits is None:
        return smooth
    is_origin = tf.reduce_sum(tf.square(grid.to_unit(points)), -1) < 0.5
    unflagged = smooth + tf.math.log_sigmoid(-flag_logits)
    either = tfp.math.log_add_exp(tf.math.log_sigmoid(flag_logits), unflagged)
    return tf.where(is_origin, either, unflagged)
