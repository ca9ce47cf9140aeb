"""Draws from the laws. Each takes a dither `(n, ..., size)`, and the key of its `n` rows."""

from typing import TYPE_CHECKING, Any

from keras_lattice import _backend, checks
from keras_lattice._backend import Tensor, as_words, ops
from keras_lattice.lattices import NoiseKey, ProductLattice
from keras_lattice.lattices.base import constant_like, transform
from keras_lattice.lattices.frame import get_frame

if TYPE_CHECKING:
    from keras_lattice.distributions.sequential_law import SequentialLaw


def as_key(seed: Any, rows: Any) -> NoiseKey:
    """Returns a key as it is, and makes one from a stateless seed, which is two integers."""
    if isinstance(seed, NoiseKey):
        return seed
    high, low = ops.unstack(ops.cast(checks.as_tensor("seed", seed), "int32"))
    word = as_words(high) * as_words(2**32) + as_words(low)
    return NoiseKey.for_batch(_backend.words_as_seed(word), rows)


def split(key: NoiseKey, count: int) -> list[NoiseKey]:
    """Returns keys whose numbers are independent of each other's, and of those of `key`."""
    return [key := key.fork() for _ in range(count)]


def uniform_like(key: NoiseKey, x: Tensor) -> Tensor:
    """Returns fractions of the shape and type of `x`."""
    return key.uniform(ops.shape(x)[1:], x.dtype)


def logistic_like(key: NoiseKey, x: Tensor) -> Tensor:
    """Returns standard logistic numbers of the shape and type of `x`."""
    return key.logistic(ops.shape(x)[1:], x.dtype)


def choose(logits: Tensor, fractions: Tensor, axis: int = -1) -> Tensor:
    """Turns fractions into int32 draws from the softmax along `axis`, which they lack."""
    totals = ops.cumsum(ops.exp(logits - ops.max(logits, axis, keepdims=True)), axis)
    passed = totals <= ops.expand_dims(fractions, axis) * ops.max(totals, axis, keepdims=True)
    return ops.sum(ops.cast(passed, "int32"), axis)


def from_laplace(rate: Tensor, dither: Tensor, key: NoiseKey) -> Tensor:
    """Returns the dither plus Laplace noise of that decay rate."""
    first, second = (ops.log1p(-uniform_like(part, dither)) for part in split(key, 2))
    return dither + (first - second) / rate


def from_sequential(
    law: "SequentialLaw", grid: ProductLattice, dither: Tensor, key: NoiseKey
) -> Tensor:
    """Draws one point for each dither, a coordinate at a time."""
    frame, dim = get_frame(grid.lattice), grid.lattice.dim
    triangle, scales = constant_like(dither, frame.triangle), ops.cast(grid.scales, dither.dtype)
    keys = split(key, 3)
    choices, flags = uniform_like(keys[0], dither), logistic_like(keys[1], dither)
    noise = logistic_like(keys[2], dither)

    def visit(state: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
        # From k on, `rotated` holds the grid offsets that the symbols so far have set.
        k, rotated, is_zero = state

        def at(values: Tensor, place: Tensor = k) -> Tensor:
            return ops.take(values, place, len(values.shape) - 1)

        block, row = k // dim, ops.take(triangle, k % dim)
        mixtures, flag_logits = law.conditioner(rotated)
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
