"""Repeats a step on the rows of a search that still need it, as each runtime does that best."""

from collections.abc import Callable
from typing import Any, NamedTuple

import tensorflow as tf

from keras_lattice import checks, exporting

_MAX_ROUNDS = 64
_LANES = 1024


class Search(NamedTuple):
    """Rows of positions, their nearest lattice points, and the coarse cells those lie in."""

    position: tf.Tensor
    point: tf.Tensor
    cell: tf.Tensor

    @property
    def overloaded(self) -> tf.Tensor:
        """`(n, 1)`, whether each point is outside the central cell."""
        return tf.reduce_sum(tf.square(self.cell), -1, keepdims=True) > 0.25


# Takes a search, and how many steps each row has had.
Step = Callable[[Search, tf.Tensor], Search]


def resolve(search: Search, step: Step) -> tf.Tensor:
    """Returns each row's first point that is not overloaded, or the origin after 64 steps."""
    if checks.in_xla():
        return _in_lanes(search, step)
    advance = _step_all if exporting.target() else _step_overloaded

    def body(rounds: tf.Tensor, state: Search) -> tuple[tf.Tensor, Search]:
        return rounds + 1, _shaped_like(state, advance(state, step, rounds))

    _, last = tf.while_loop(
        lambda rounds, state: (rounds < _MAX_ROUNDS) & tf.reduce_any(state.overloaded),
        body,
        (tf.zeros([], search.point.dtype), search),
    )
    return tf.where(last.overloaded, tf.zeros_like(last.point), last.point)


def _step_all(search: Search, step: Step, rounds: tf.Tensor) -> Search:
    return _choose(search.overloaded, step(search, rounds), search)


def _step_overloaded(search: Search, step: Step, rounds: tf.Tensor) -> Search:
    rows = tf.where(search.overloaded[:, 0])
    updated = step(Search(*(tf.gather(values, rows[:, 0]) for values in search)), rounds)
    pairs = zip(search, updated, strict=True)
    return Search(*(tf.tensor_scatter_nd_update(old, rows, new) for old, new in pairs))


def _in_lanes(search: Search, step: Step) -> tf.Tensor:
    """XLA needs fixed shapes. So a fixed number of lanes each take the next row when free."""
    size, dtype = tf.shape(search.point)[0], search.point.dtype
    flags = tf.cast(search.overloaded[:, 0], tf.int32)
    count = tf.reduce_sum(flags)
    # Past the overloaded rows, the queue holds the number of a row that does not exist.
    places = tf.where(flags > 0, tf.cumsum(flags, exclusive=True), size + 1)
    queue = tf.tensor_scatter_nd_update(tf.fill([size + 2], size), places[:, None], tf.range(size))
    search = Search(*(tf.pad(values, [[0, 1], [0, 0]]) for values in search))

    def body(
        taken: tf.Tensor, rows: tf.Tensor, rounds: tf.Tensor, lanes: Search, points: tf.Tensor
    ) -> tuple[Any, ...]:
        free = ~lanes.overloaded
        wants = tf.cast(free[:, 0], tf.int32)
        fresh = tf.gather(queue, tf.minimum(taken + tf.cumsum(wants, exclusive=True), count))
        rows, rounds = (
            tf.where(free[:, 0], fresh, rows),
            tf.where(free, tf.zeros_like(rounds), rounds),
        )
        loaded = _choose(free, Search(*(tf.gather(values, rows) for values in search)), lanes)
        moved = step(loaded, rounds)
        gives_up = (rows == size)[:, None] | (moved.overloaded & (rounds + 1 >= _MAX_ROUNDS))
        moved = _shaped_like(lanes, _choose(gives_up, Search(*map(tf.zeros_like, moved)), moved))
        points = tf.tensor_scatter_nd_update(points, rows[:, None], moved.point)
        return taken + tf.reduce_sum(wants), rows, rounds + 1, moved, points

    idle = tf.fill([tf.minimum(size + 1, _LANES)], size)
    lanes = Search(*(tf.gather(values, idle) for values in search))
    *_, points = tf.while_loop(
        lambda taken, rows, rounds, lanes, points: (
            (taken < count) | tf.reduce_any(lanes.overloaded)
        ),
        body,
        (0, idle, tf.zeros_like(idle, dtype)[:, None], lanes, search.point),
    )
    return points[:-1]


def _choose(flags: tf.Tensor, first: Search, second: Search) -> Search:
    return Search(*(tf.where(flags, *pair) for pair in zip(first, second, strict=True)))


def _shaped_like(model: Search, search: Search) -> Search:
    return Search(*(tf.ensure_shape(values, model.position.shape) for values in search))
