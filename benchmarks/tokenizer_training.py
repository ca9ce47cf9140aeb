"""The tokenizers' forward and backward pass beside FSQ's, in PyTorch or under `jax.jit`.

OMP_NUM_THREADS=1 KERAS_BACKEND=torch python benchmarks/tokenizer_training.py [--compile]
KERAS_BACKEND=jax taskset -c 0 python benchmarks/tokenizer_training.py
"""

import argparse
import functools
from collections.abc import Callable
from typing import Any

import keras
import numpy as np
from measure import median_seconds

import keras_lattice as kl
from keras_lattice_runtime._markdown import markdown

LEVELS = ((8, 5, 5, 5), (8, 8, 4, 4, 4, 4, 2, 2))
COUNTS = (65_536, 256)

Step = Callable[[], Any]


def our_layers(levels: tuple[int, ...]) -> list[keras.Layer]:
    return [kl.LatticeTokenizer(levels=levels), kl.FSQ(levels, preserve_symmetry=True)]


def pytorch_steps(
    levels: tuple[int, ...], x: np.ndarray, upstream: np.ndarray, compiled: bool = False
) -> list[Step]:
    import torch
    from vector_quantize_pytorch import FSQ

    inputs, gradient = torch.from_numpy(x).requires_grad_(), torch.from_numpy(upstream)

    def step(module: torch.nn.Module) -> Step:
        module.train()(inputs)
        run = torch.compile(module, fullgraph=True) if compiled else module
        return lambda: torch.autograd.grad(run(inputs)[0], inputs, gradient)

    torch.compiler.reset()  # Otherwise a second size would be compiled as a dynamic one.
    peer = FSQ(list(levels), preserve_symmetry=True)
    return [step(module) for module in (peer, *our_layers(levels))]


def jax_steps(levels: tuple[int, ...], x: np.ndarray, upstream: np.ndarray) -> list[Step]:
    import jax
    from jax import numpy as jnp

    def plain_fsq(x: Any) -> tuple[Any, Any]:
        """Bounds, rounds and numbers, as in Mentzer et al. (2023), with no checks."""
        sizes = np.array(levels, np.float32)
        half, offset, middle = (sizes - 1) * 1.001 / 2, (1 - sizes % 2) / 2, sizes // 2
        bounded = jnp.tanh(x + np.arctanh(offset / half)) * half - offset
        rounded = bounded + jax.lax.stop_gradient(jnp.round(bounded) - bounded)
        tokens = jnp.sum((rounded + middle) * np.cumprod([1, *levels[:-1]]), -1)
        return rounded / middle, tokens.astype(jnp.int32)

    def stateless(layer: keras.Layer) -> Callable[[Any], Any]:
        layer.build(x.shape)
        state = [variable.value for variable in layer.non_trainable_variables]
        return lambda x: layer.stateless_call([], state, x, training=True)[0]

    def step(function: Callable[[Any], Any]) -> Step:
        @jax.jit
        def both_ways(x: Any, upstream: Any) -> Any:
            quantized, backward, tokens = jax.vjp(function, x, has_aux=True)
            return quantized, tokens, backward(upstream)

        arguments = jnp.asarray(x), jnp.asarray(upstream)
        return lambda: jax.block_until_ready(both_ways(*arguments))

    return [step(function) for function in (plain_fsq, *map(stateless, our_layers(levels)))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--compile", action="store_true", help="use `torch.compile` on PyTorch")
    on_pytorch = functools.partial(pytorch_steps, compiled=parser.parse_args().compile)
    peers: dict[str, tuple[str, Callable[..., list[Step]]]] = {
        "torch": ("vector-quantize-pytorch's FSQ", on_pytorch),
        "jax": ("FSQ in plain JAX", jax_steps),
    }
    if keras.backend.backend() not in peers:
        raise SystemExit("Set KERAS_BACKEND to torch or jax.")
    peer, steps = peers[keras.backend.backend()]
    rows = []
    for levels in LEVELS:
        for count in COUNTS:
            shape = (2, 4, count // 4, len(levels))
            x, upstream = np.random.default_rng(0).standard_normal(shape, np.float32)
            times = median_seconds(steps(levels, x, upstream), rounds=31)
            cells = [f"{1000 * time:.3g} ms ({time / times[0]:.2f})" for time in times]
            rows.append([str(levels), f"{count:,}", *cells])
    print(markdown(["levels", "vectors", peer, "`LatticeTokenizer`", "`kl.FSQ`"], rows))


if __name__ == "__main__":
    main()
