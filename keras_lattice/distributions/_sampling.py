"""The random numbers from which the laws draw their points."""

from typing import Any

from keras_lattice import _backend, checks
from keras_lattice._backend import Tensor, as_words, ops
from keras_lattice.lattices import NoiseKey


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
