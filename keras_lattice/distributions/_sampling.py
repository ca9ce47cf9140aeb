"""Draws from the laws. This needs TensorFlow, so the laws import it only when asked to sample."""

from typing import TYPE_CHECKING

import tensorflow as tf
import tensorflow_probability as tfp

from keras_lattice.distributions._shell_sampling import sample_shells
from keras_lattice.lattices import ProductLattice
from keras_lattice.lattices.base import transform
from keras_lattice.lattices.frame import get_frame, points_below

if TYPE_CHECKING:
    from keras_lattice.distributions.sequential_law import SequentialLaw
    from keras_lattice.distributions.theta_law import ThetaLaw


def from_laplace(rate: tf.Tensor, dither: tf.Tensor, seed: tf.Tensor) -> tf.Tensor:
    """Returns the dither plus Laplace noise of that decay rate."""
    return tfp.distributions.Laplace(dither, 1 / rate).sample(seed=seed)


def from_mixture(
    logits: tf.Tensor, locs: tf.Tensor, scales: tf.Tensor, shape: tf.Tensor, seed: tf.Tensor
) -> tf.Tensor:
    """Draws from mixtures of logistics, whose components lie along the first axis."""
    choice_seed, value_seed = tfp.random.split_seed(seed)
    zero, count = tf.zeros([], locs.dtype), locs.shape[0]
    gumbel = tfp.distributions.Gumbel(zero, 1).sample(tf.concat([[count], shape], 0), choice_seed)
    chosen = tf.one_hot(tf.argmax(logits + gumbel), count, axis=0, dtype=zero.dtype)
    noise = tfp.distributions.Logistic(zero, 1).sample(shape, value_seed)
    return tf.reduce_sum(chosen * (locs + scales * noise), 0)


def from_sequential(
    law: "SequentialLaw", grid: ProductLattice, dither: tf.Tensor, seed: tf.Tensor
) -> tf.Tensor:
    """Draws one point for each row of the dither, a coordinate at a time."""
    frame, dim, dtype = get_frame(grid.lattice), grid.lattice.dim, dither.dtype
    triangle = tf.constant(frame.triangle, dtype)
    scales = tf.cast(grid.scales, dtype)
    rows = tf.shape(dither)[:1]

    def visit(k: tf.Tensor, rotated: tf.Tensor, is_zero: tf.Tensor) -> tuple[tf.Tensor, ...]:
        # From k on, `rotated` holds the grid offsets that the symbols so far have set.
        block, row = k // dim, triangle[k % dim]
        value_seed, flag_seed = tfp.random.split_seed(tf.random.fold_in(seed, k))
        mixtures, flag_logits = law.conditioner(rotated)
        target = type(mixtures)(*(part[..., k] for part in mixtures)).sample(rows, value_seed)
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


def from_theta(
    law: "ThetaLaw", grid: ProductLattice, dither: tf.Tensor, seed: tf.Tensor
) -> tf.Tensor:
    """Draws one point for each row of the dither: from the table, a shell or the tail."""
    lattice, tfd = grid.lattice, tfp.distributions
    seeds = tfp.random.split_seed(seed, 6)
    u, count = grid.to_unit(dither), tf.shape(dither)[0]

    entries = tfd.Categorical(law._table_logits(lattice, law._pull(u))).sample(seed=seeds[0])
    table = tf.constant(points_below(lattice, law.threshold), dither.dtype)
    use_table = tfd.Bernoulli(law._flag_logits(u), dtype=tf.bool).sample(seed=seeds[1])

    norms = tfd.Categorical(law._shell_logits(lattice)).sample(count, seeds[2])
    norms = tf.reshape(tf.where(use_table, 0, norms), [-1])
    outer = sample_shells(lattice, norms, law.point_logits.shape[1], seeds[3])
    outer = tf.reshape(tf.cast(outer, dither.dtype), tf.shape(u))

    tail = grid.split(law._tail(lattice).sample(law._unit_grid(grid), grid.join(u), seeds[4]))
    use_tail = tfd.Bernoulli(law.tail_logits, dtype=tf.bool).sample(count, seeds[5])

    body = tf.where(use_table[..., None], tf.gather(table, entries), outer)
    return grid.from_unit(lattice.nearest(tf.where(use_tail[..., None], tail, body)))
