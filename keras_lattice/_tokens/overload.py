"""Repeats a step on the rows of a search that still need it, as each runtime does that best."""

from collections.abc import Callable
from typing import Any, NamedTuple

from keras_lattice import _backend
from keras_lattice._backend import Tensor, exporting, ops

# A row that is still overloaded after this many steps goes to the origin. Ordinary ones need few.
_MAX_ROUNDS = 64
# How many rows XLA steps at a time: enough to fill the processor, and few enough to stay in cache.
_LANES = 1024


class Search(NamedTuple):
    """Rows of positions, their nearest lattice points, and the coarse cells those lie in."""

    position: Tensor
    point: Tensor
    cell: Tensor

    @property
    def overloaded(self) -> Tensor:
        """`(n, 1)`, whether each point is outside the central cell."""
        return ops.sum(ops.square(self.cell), -1, keepdims=True) > 0.25


# Takes a search, and how many steps each row has had.
Step = Callable[[Search, Tensor], Search]


def resolve(search: Search, step: Step) -> Tensor:
    """Returns each row's first point that is not overloaded, or the origin after 64 steps."""
    if _backend.in_xla():
        return _in_lanes(search, step)
    advance = _step_all if exporting.target() or _backend.is_recording() else _step_overloaded
    _, last = _backend.while_loop(
        lambda state: (state[0] < _MAX_ROUNDS) & ops.any(state[1].overloaded),
        lambda state: (state[0] + 1, advance(state[1], step, state[0])),
        (_backend.constant(0, search.point.dtype), search),
    )
    return ops.where(last.overloaded, ops.zeros_like(last.point), last.point)


def _step_all(search: Search, step: Step, rounds: Tensor) -> Search:
    return _choose(search.overloaded, step(search, rounds), search)


def _step_overloaded(search: Search, step: Step, rounds: Tensor) -> Search:
    rows = ops.nonzero(search.overloaded[:, 0])[0]
    pairs = zip(search, step(_take(search, rows), rounds), strict=True)
    return Search(*(_backend.put_rows(old, rows, new) for old, new in pairs))


def _in_lanes(search: Search, step: Step) -> Tensor:
    """XLA needs fixed shapes. So a fixed number of lanes each take the next row when free."""
    size, dtype = ops.shape(search.point)[0], search.point.dtype
    flags = ops.cast(search.overloaded[:, 0], "int32")
    count = ops.sum(flags)
    # Past the overloaded rows, the queue holds the number of a row that does not exist.
    places = ops.where(flags > 0, ops.cumsum(flags) - 1, size + 1)
    spare = ops.zeros_like(ops.arange(size + 2)) + size
    queue = _backend.put_rows(spare, places, ops.arange(size))
    search = Search(*(ops.pad(values, [[0, 1], [0, 0]]) for values in search))

    def body(state: tuple[Any, ...]) -> tuple[Any, ...]:
        taken, rows, rounds, lanes, points = state
        free = ~lanes.overloaded
        wants = ops.cast(free[:, 0], "int32")
        fresh = ops.take(queue, ops.minimum(taken + ops.cumsum(wants) - wants, count))
        rows = ops.where(free[:, 0], fresh, rows)
        rounds = ops.where(free, ops.zeros_like(rounds), rounds)
        moved = step(_choose(free, _take(search, rows), lanes), rounds)
        gives_up = (rows == size)[:, None] | (moved.overloaded & (rounds + 1 >= _MAX_ROUNDS))
        moved = _choose(gives_up, Search(*map(ops.zeros_like, moved)), moved)
        points = _backend.put_rows(points, rows, moved.point)
        return taken + ops.sum(wants), rows, rounds + 1, moved, points

    # Under `jax.shard_map`, what will depend on the shard's rows must do so from the start.
    idle = spare[1 : _LANES + 1] + 0 * count
    rounds = ops.cast(0 * idle, dtype)[:, None]
    *_, points = _backend.while_loop(
        lambda state: (state[0] < count) | ops.any(state[3].overloaded),
        body,
        (0 * count, idle, rounds, _take(search, idle), search.point),
    )
    return points[:-1]


def _take(search: Search, rows: Tensor) -> Search:
    return Search(*(ops.take(values, rows) for values in search))


def _choose(flags: Tensor, first: Search, second: Search) -> Search:
    return Search(*(ops.where(flags, *pair) for pair in zip(first, second, strict=True)))
