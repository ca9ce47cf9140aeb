"""A gradient by a rule of our own, which leaves forward derivatives possible.

`jax.custom_vjp` forbids those. So the tangent goes through a primitive that does nothing and
compiles to nothing, and whose transpose is the rule.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

Rule = Callable[..., jax.Array]

_MARK = Primitive("keras_lattice_gradient")


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def with_gradient(x: jax.Array, rule: Rule, *context: jax.Array) -> jax.Array:
    return x


@with_gradient.defjvp
def _tangent(rule: Rule, values: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    x, *context = values
    return with_gradient(x, rule, *context), _MARK.bind(tangents[0], *values, rule=rule)


def _unchanged(tangent: Any, *_: Any, rule: Rule) -> Any:
    return tangent


def _transpose(upstream: Any, _: Any, *values: jax.Array, rule: Rule) -> list[Any]:
    return [rule(ad.instantiate_zeros(upstream), *values), *[None] * len(values)]


def _batch(arrays: Any, axes: Any, rule: Rule) -> tuple[jax.Array, int]:
    pairs = list(zip(arrays, axes, strict=True))
    size = next(x.shape[axis] for x, axis in pairs if axis is not None)
    moved = (batching.bdim_at_front(x, axis, size) for x, axis in pairs)
    return _MARK.bind(*moved, rule=jax.vmap(rule)), 0


_MARK.def_impl(_unchanged)
_MARK.def_abstract_eval(_unchanged)
mlir.register_lowering(_MARK, lambda context, tangent, *_, rule: [tangent])
ad.primitive_jvps[_MARK] = lambda xs, dxs, rule: (_MARK.bind(*xs, rule=rule), dxs[0])
ad.primitive_transposes[_MARK] = _transpose
batching.primitive_batchers[_MARK] = _batch
