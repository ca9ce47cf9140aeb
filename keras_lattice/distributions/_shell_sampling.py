"""Uniform draws from a shell, which is the set of a lattice's points with one squared norm."""

import math
from typing import Any

import numpy as np

from keras_lattice import _backend, checks
from keras_lattice._backend import Tensor, constant_like, ops
from keras_lattice.distributions import _sampling
from keras_lattice.lattices import Lattice, NoiseKey
from keras_lattice.lattices.base import reshape_last, transform
from keras_lattice.lattices.frame import get_frame

# Each round makes this many more tries than there are norms, so the last few rows get many.
_SPARE_TRIES = 2048


@_backend.wide
def sample_shells(lattice: Lattice, norms: Tensor, max_norm: int, seed: Any) -> Tensor:
    """Draws a uniform point from the shell of each of the `(n, ...)` squared norms, in float64.

    A discrete Gaussian is uniform on every shell. This draws from one by rejection, a
    coordinate at a time, and keeps the draws that have the norm asked for. No shell may be
    empty, or beyond `max_norm`.
    """
    norms = ops.cast(checks.as_tensor("norms", norms), _backend.widest_float())
    key = _sampling.as_key(seed, ops.shape(norms)[0])
    flat = ops.reshape(norms, [-1])
    seeds = ops.cast(ops.reshape(_sampling.uniform_like(key, norms), [-1]) * 2**30, "int32")
    count = ops.shape(flat)[0]
    tries = ops.arange(count + _SPARE_TRIES)

    def attempt(state: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
        round_, points, pending = state
        # The tries go round the rows that are still pending.
        queue = ops.sort(ops.where(pending, tries[:count], count))
        rows = ops.take(queue, tries % ops.sum(ops.cast(pending, "int32")))
        draws = NoiseKey(ops.take(seeds, rows), tries, round_).uniform(
            [lattice.dim + 1], flat.dtype
        )
        drawn, accepted = _propose(lattice, ops.take(flat, rows), max_norm, draws)
        winner = ops.cast(ops.segment_max(ops.where(accepted, tries, -1), rows, count), "int32")
        found = pending & (winner >= 0)
        points = ops.where(found[:, None], ops.take(drawn, ops.maximum(winner, 0)), points)
        return round_ + 1, points, pending & ~found

    origins = ops.zeros_like(flat)[:, None] + constant_like(flat, np.zeros(lattice.dim))
    state = _backend.constant(0, "int32"), origins, flat > 0
    if flat.shape[0] != 0:
        state = _backend.while_loop(lambda state: ops.any(state[2]), attempt, state)
    return reshape_last(state[1], 0, [lattice.dim], like=norms)


def _propose(
    lattice: Lattice, norms: Tensor, max_norm: int, draws: Tensor
) -> tuple[Tensor, Tensor]:
    frame = get_frame(lattice)
    decay = (lattice.dim / (2 * norms))[:, None]
    rotated, log_acceptance = ops.zeros_like(draws[:, 1:]), ops.zeros_like(norms)
    for k, (row, step) in enumerate(zip(frame.triangle, frame.steps.tolist(), strict=True)):
        reach = math.ceil(math.sqrt(max_norm * max(1, 36 / lattice.dim)) / step)  # 6 deviations
        window = constant_like(norms, np.arange(-reach, reach + 1) * step)
        centre = ops.round(-rotated[:, k] / step)
        logits = -decay * ops.square((rotated[:, k] + centre * step)[:, None] + window)
        # Rejection cancels the normaliser, which varies with the offset and peaks at none.
        bound = ops.logsumexp(-decay * ops.square(window), 1)
        log_acceptance = log_acceptance + ops.logsumexp(logits, 1) - bound
        symbol = centre - reach + ops.cast(_sampling.choose(logits, draws[:, k]), norms.dtype)
        rotated = rotated + symbol[:, None] * constant_like(norms, row)
    on_shell = ops.abs(ops.sum(ops.square(rotated), 1) - norms) < 0.5
    accepted = on_shell & (ops.log(draws[:, -1]) < log_acceptance)
    return transform(rotated, frame.rotation.T), accepted
