"""The paper's family of distributions by shell."""

import dataclasses
import functools
import math
from typing import Any

import numpy as np

from keras_lattice import checks
from keras_lattice._backend import Tensor, constant_like, ops
from keras_lattice.distributions import _sampling
from keras_lattice.distributions._shell_sampling import sample_shells
from keras_lattice.distributions.logistic_mixture import LogisticMixture
from keras_lattice.distributions.sequential_law import SequentialLaw
from keras_lattice.lattices import Lattice, ProductLattice
from keras_lattice.lattices.base import transform
from keras_lattice.lattices.frame import points_below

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
    point_logits: Tensor
    dither_weights: Tensor
    flag_weights: Tensor
    tail_logits: Tensor
    tail_log_scales: Tensor

    def log_mass(self, grid: ProductLattice, points: Tensor, dither: Tensor) -> Tensor:
        """See `LatticeLaw`."""
        law, lattice = self._cast(points.dtype), grid.lattice
        z, u = grid.to_unit(points), grid.to_unit(dither)
        max_norm = law.point_logits.shape[1]
        norms = ops.round(ops.sum(ops.square(z), -1))
        # A NaN norm must not index the table. The tail carries it into the result.
        shell = ops.cast(ops.where(norms < max_norm, norms, 0.0), "int32")
        logits = ops.take(
            ops.reshape(law.point_logits, [-1]), shell + max_norm * ops.arange(grid.blocks)
        )
        pull, flag = law._pull(u), law._flag_logits(u)
        in_table = (
            ops.log_sigmoid(flag)
            + ops.sum(z * pull, -1)
            - ops.logsumexp(law._table_logits(lattice, pull), -1)
        )
        in_shells = ops.log_sigmoid(-flag) - ops.logsumexp(law._shell_logits(lattice), -1)
        body = logits + ops.where(norms < law.threshold, in_table, in_shells)
        body = ops.where(norms < max_norm, body, _IMPOSSIBLE)
        tail, _ = law._tail(lattice).block_terms(law._unit_grid(grid), grid.join(z - u))
        mixed = ops.logsumexp(ops.stack([body, tail + law.tail_logits]), 0)
        return ops.sum(mixed - ops.softplus(law.tail_logits), -1)

    def sample(self, grid: ProductLattice, dither: Tensor, seed: Any) -> Tensor:
        """See `LatticeLaw`. A point comes from the table, a shell or the tail."""
        law, lattice, u = self._cast(dither.dtype), grid.lattice, grid.to_unit(dither)
        keys = _sampling.split(_sampling.as_key(seed, ops.shape(dither)[0]), 6)
        entry, shell = (_sampling.uniform_like(key, u[..., 0]) for key in keys[:2])
        flag, tail_flag = (_sampling.logistic_like(key, u[..., 0]) for key in keys[2:4])
        use_table, use_tail = flag < law._flag_logits(u), tail_flag < law.tail_logits

        table = constant_like(u, points_below(lattice, law.threshold))
        inner = ops.take(table, _sampling.choose(law._table_logits(lattice, law._pull(u)), entry))
        norms = ops.where(use_table, 0, _sampling.choose(law._shell_logits(lattice), shell))
        outer = sample_shells(lattice, norms, law.point_logits.shape[1], keys[4])
        body = ops.where(use_table[..., None], inner, ops.cast(outer, u.dtype))
        tail = grid.split(law._tail(lattice).sample(law._unit_grid(grid), grid.join(u), keys[5]))
        return grid.from_unit(lattice.nearest(ops.where(use_tail[..., None], tail, body)))

    def _cast(self, dtype: Any) -> "ThetaLaw":
        names = [field.name for field in dataclasses.fields(self)[1:]]
        return ThetaLaw(self.threshold, *(ops.cast(getattr(self, n), dtype) for n in names))

    def _pull(self, u: Tensor) -> Tensor:
        return ops.einsum("bij,...bj->...bi", self.dither_weights, u)

    def _flag_logits(self, u: Tensor) -> Tensor:
        return self.flag_weights[:, 0] + self.flag_weights[:, 1] * ops.sum(ops.square(u), -1)

    def _table_logits(self, lattice: Lattice, pull: Tensor) -> Tensor:
        table = points_below(lattice, self.threshold)
        norms = np.round(np.square(table).sum(1)).astype(np.int32)
        return transform(pull, table.T) + ops.take(self.point_logits, norms, axis=1)

    def _shell_logits(self, lattice: Lattice) -> Tensor:
        counts = _theta(lattice, self.point_logits.shape[1])
        log_counts = [
            math.log(count) if count and norm >= self.threshold else _IMPOSSIBLE
            for norm, count in enumerate(counts)
        ]
        return self.point_logits + constant_like(self.point_logits, log_counts)

    def _tail(self, lattice: Lattice) -> SequentialLaw:
        def conditioner(rotated: Tensor) -> tuple[LogisticMixture, None]:
            shape = [1] * len(rotated.shape) + [-1]
            log_scales = ops.reshape(ops.repeat(self.tail_log_scales, lattice.dim), shape)
            zeros = ops.zeros_like(log_scales)
            return LogisticMixture(zeros, zeros, log_scales), None

        return SequentialLaw(conditioner)

    @staticmethod
    def _unit_grid(grid: ProductLattice) -> ProductLattice:
        return ProductLattice(grid.lattice, np.ones(grid.blocks, np.float32))


@functools.cache
def _theta(lattice: Lattice, max_norm: int) -> np.ndarray:
    return lattice.theta(max_norm).astype(np.float64)
