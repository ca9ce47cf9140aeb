"""The paper's family of distributions by shell."""

import dataclasses
import functools
import math

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

from keras_lattice import checks
from keras_lattice.distributions.logistic_mixture import LogisticMixture
from keras_lattice.distributions.parameters import as_parameter
from keras_lattice.distributions.sequential_law import SequentialLaw
from keras_lattice.lattices import Lattice, ProductLattice, shells
from keras_lattice.lattices.base import transform

MAX_TABLE_SIZE = 4096
_IMPOSSIBLE = -1e30  # Finite, so that no gradient meets inf - inf.


def check_threshold(lattice: Lattice, threshold: int | None, max_norm: int) -> int:
    """Validates the threshold. `None` picks the largest up to 5 with at most 512 points."""
    table_sizes = np.cumsum(_theta(lattice, max_norm))
    if threshold is None:
        threshold = int(np.sum(table_sizes[: min(5, max_norm - 1)] <= 512))
    threshold = checks.integer("threshold", threshold, 1, max_norm - 1)
    if table_sizes[threshold - 1] > MAX_TABLE_SIZE:
        expected = f"low enough for a table of at most {MAX_TABLE_SIZE} points of {lattice.name}"
        raise checks.invalid("threshold", expected, threshold)
    if table_sizes[threshold - 1] == table_sizes[-1]:
        raise checks.invalid("max_norm", f"above a shell of norm {threshold} or more", max_norm)
    return threshold


@dataclasses.dataclass(frozen=True)
class ThetaLaw:
    """Blocks are independent, and a point's probability follows its squared norm.

    With `z` and `u` in units of Δ, a flag picks one of two parts:

    - below `threshold`, a table: a softmax over those points of
      `point_logits[norm] + z @ (dither_weights @ u)`;
    - from there to `max_norm`, a softmax over the shells that have points, uniform within
      each. A shell's logit is `point_logits[norm] + log(theta[norm])`.

    That is mixed with a tail of logistic intervals, so that every point has positive mass.

    Attributes:
        threshold: The squared norm at which the table ends.
        point_logits: `(blocks, max_norm)`.
        dither_weights: `(blocks, dim, dim)`.
        flag_weights: `(blocks, 2)`: the logit of the table is `w[0] + w[1] * |u| ** 2`.
        tail_logits: `(blocks,)`, the logit of the tail's weight.
        tail_log_scales: `(blocks,)`, the log scale of the tail's logistics, in units of Δ.
    """

    threshold: int
    point_logits: tf.Tensor
    dither_weights: tf.Tensor
    flag_weights: tf.Tensor
    tail_logits: tf.Tensor
    tail_log_scales: tf.Tensor

    def log_mass(self, grid: ProductLattice, points: tf.Tensor, dither: tf.Tensor) -> tf.Tensor:
        """See `LatticeLaw`."""
        law, lattice = self._cast(points.dtype), grid.lattice
        z, u = grid.to_unit(points), grid.to_unit(dither)
        max_norm = law.point_logits.shape[1]
        norms = tf.round(tf.reduce_sum(tf.square(z), -1))
        # A NaN norm must not index the table. The tail carries it into the result.
        shell = tf.cast(tf.where(norms < max_norm, norms, 0.0), tf.int32)
        logits = tf.gather(
            tf.reshape(law.point_logits, [-1]), shell + max_norm * tf.range(grid.blocks)
        )
        pull, flag = law._pull(u), law._flag_logits(u)
        in_table = (
            tf.math.log_sigmoid(flag)
            + tf.reduce_sum(z * pull, -1)
            - tf.reduce_logsumexp(law._table_logits(lattice, pull), -1)
        )
        in_shells = tf.math.log_sigmoid(-flag) - tf.reduce_logsumexp(law._shell_logits(lattice), -1)
        body = logits + tf.where(norms < law.threshold, in_table, in_shells)
        body = tf.where(norms < max_norm, body, _IMPOSSIBLE)
        tail, _ = law._tail(lattice).block_terms(_unit_grid(grid), grid.join(z - u))
        mixed = tf.reduce_logsumexp([body, tail + law.tail_logits], 0)
        return tf.reduce_sum(mixed - tf.nn.softplus(law.tail_logits), -1)

    def sample(self, grid: ProductLattice, dither: tf.Tensor, seed: tf.Tensor) -> tf.Tensor:
        """See `LatticeLaw`."""
        law, lattice, tfd = self._cast(dither.dtype), grid.lattice, tfp.distributions
        seeds = tfp.random.split_seed(seed, 6)
        u, count = grid.to_unit(dither), tf.shape(dither)[0]

        entries = tfd.Categorical(law._table_logits(lattice, law._pull(u))).sample(seed=seeds[0])
        table = tf.constant(shells.points_below(lattice, law.threshold), dither.dtype)
        use_table = tfd.Bernoulli(law._flag_logits(u), dtype=tf.bool).sample(seed=seeds[1])

        norms = tfd.Categorical(law._shell_logits(lattice)).sample(count, seeds[2])
        norms = tf.reshape(tf.where(use_table, 0, norms), [-1])
        outer = shells.sample_shells(lattice, norms, law.point_logits.shape[1], seeds[3])
        outer = tf.reshape(tf.cast(outer, dither.dtype), tf.shape(u))

        tail = grid.split(law._tail(lattice).sample(_unit_grid(grid), grid.join(u), seeds[4]))
        use_tail = tfd.Bernoulli(law.tail_logits, dtype=tf.bool).sample(count, seeds[5])

        body = tf.where(use_table[..., None], tf.gather(table, entries), outer)
        return grid.from_unit(lattice.nearest(tf.where(use_tail[..., None], tail, body)))

    def _cast(self, dtype: tf.DType) -> "ThetaLaw":
        names = [field.name for field in dataclasses.fields(self)[1:]]
        return ThetaLaw(self.threshold, *(as_parameter(getattr(self, n), dtype) for n in names))

    def _pull(self, u: tf.Tensor) -> tf.Tensor:
        return tf.einsum("bij,...bj->...bi", self.dither_weights, u)

    def _flag_logits(self, u: tf.Tensor) -> tf.Tensor:
        return self.flag_weights[:, 0] + self.flag_weights[:, 1] * tf.reduce_sum(tf.square(u), -1)

    def _table_logits(self, lattice: Lattice, pull: tf.Tensor) -> tf.Tensor:
        table = shells.points_below(lattice, self.threshold)
        norms = np.round(np.square(table).sum(1)).astype(np.int32)
        return transform(pull, table.T) + tf.gather(self.point_logits, norms, axis=1)

    def _shell_logits(self, lattice: Lattice) -> tf.Tensor:
        counts = _theta(lattice, self.point_logits.shape[1])
        return self.point_logits + [
            math.log(count) if count and norm >= self.threshold else _IMPOSSIBLE
            for norm, count in enumerate(counts)
        ]

    def _tail(self, lattice: Lattice) -> SequentialLaw:
        def conditioner(rotated: tf.Tensor) -> tuple[LogisticMixture, None]:
            shape = [1] * rotated.shape.rank + [-1]
            log_scales = tf.reshape(tf.repeat(self.tail_log_scales, lattice.dim), shape)
            zeros = tf.zeros_like(log_scales)
            return LogisticMixture(zeros, zeros, log_scales), None

        return SequentialLaw(conditioner)


def _unit_grid(grid: ProductLattice) -> ProductLattice:
    return ProductLattice(grid.lattice, tf.ones([grid.blocks]))


@functools.cache
def _theta(lattice: Lattice, max_norm: int) -> np.ndarray:
    return lattice.theta(max_norm).astype(np.float64)
