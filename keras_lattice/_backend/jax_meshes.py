"""Runs the layers on arrays that are sharded over a mesh of devices.

On the explicit axes that `jax.make_mesh` gives, JAX refuses a reshape or a look-up unless it is
told how to shard the result. The layers are full of those, so they leave that to the compiler.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import NamedSharding, PartitionSpec

from keras_lattice._backend import pure


def with_auto_axes(function: Callable[..., Any]) -> Callable[..., Any]:
    """Lets the compiler shard the inside of a function. Results are sharded like its input."""

    def call(*arrays: Any) -> Any:
        if not any(isinstance(x, jax.Array) and _is_explicit(x) for x in arrays):
            return function(*arrays)
        return _automatically(lambda arrays: (function(*arrays),), list(arrays))[0]

    return call


def recorded(method: Callable[..., Any]) -> Callable[..., Any]:
    """`with_auto_axes` for a method of a layer, which may read and change its variables."""

    @functools.wraps(method)
    def call(layer: Any, *args: Any, **kwargs: Any) -> Any:
        leaves, structure = jax.tree.flatten((args, kwargs))
        arrays = [leaf for leaf in leaves if isinstance(leaf, jax.Array)]
        if not (layer.built and any(map(_is_explicit, arrays))):
            return method(layer, *args, **kwargs)
        variables = layer.variables

        def run(tensors: list[jax.Array]) -> Any:
            rest = iter(tensors)
            given = [next(rest) if isinstance(leaf, jax.Array) else leaf for leaf in leaves]
            args, kwargs = structure.unflatten(given)
            return pure.call(lambda: method(layer, *args, **kwargs), variables, list(rest))

        results = _automatically(run, arrays + [variable.value for variable in variables])
        return pure.commit(layer, variables, *results)

    return call


def shard_number(like: jax.Array) -> Any:
    """Returns which shard of a batch `like` is inside `jax.shard_map`, and 0 outside it."""
    kind = getattr(_type_of(like), "manual_axis_type", None)
    axes = kind.varying if kind else getattr(_type_of(like), "vma", ())  # Its name before JAX 0.10.
    return jax.lax.axis_index(tuple(sorted(axes))) if axes else 0


def _type_of(x: Any) -> Any:
    return jax.typeof(x) if hasattr(jax, "typeof") else None  # It came with JAX 0.6.


def _is_explicit(x: Any) -> bool:
    return (kind := _type_of(x)) is not None and bool(kind.sharding.mesh.explicit_axes)


def _automatically(function: Callable[..., Any], arrays: list[jax.Array]) -> Any:
    """Runs a function that returns its outputs, and then whatever every device holds whole."""
    like = jax.typeof(next(filter(_is_explicit, arrays)))
    mesh = like.sharding.mesh
    whole = NamedSharding(mesh, PartitionSpec())

    def sharding(output: Any) -> NamedSharding:
        axes = zip(output.shape, like.shape, like.sharding.spec, strict=False)
        shared = itertools.takewhile(lambda axis: axis[0] == axis[1], axes)
        return NamedSharding(mesh, PartitionSpec(*(name for *_, name in shared)))

    def run(shardings: Any) -> Callable[..., Any]:
        return jax.sharding.auto_axes(function, axes=mesh.explicit_axes, out_sharding=shardings)

    outputs, *others = jax.eval_shape(run(whole), arrays)
    return jax.jit(run((jax.tree.map(sharding, outputs), *[whole] * len(others))))(arrays)
