"""The whole tokenizer layer, values and tokens, beside FSQ in TensorFlow."""

import argparse
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf
from measure import median_seconds

import keras_lattice as kl
from keras_lattice.experiments import report, training

LEVELS = (8, 8, 4, 4, 4, 4, 2, 2)
X = np.random.default_rng(0).standard_normal((65_536, 8), np.float32)


def plain_fsq(x: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Bounds, rounds and numbers, as in Mentzer et al. (2023), with no checks."""
    levels = np.array(LEVELS, np.float32)
    half, offset, middle = (levels - 1) * 1.001 / 2, (1 - levels % 2) / 2, levels // 2
    bounded = tf.tanh(x + np.arctanh(offset / half)) * half - offset
    rounded = bounded + tf.stop_gradient(tf.round(bounded) - bounded)
    tokens = tf.reduce_sum((rounded + middle) * np.cumprod([1, *levels[:-1]]), -1)
    return rounded / middle, tf.cast(tokens, tf.int32)


def traced(layer: Any, xla: bool) -> Callable[[], Any]:
    function, x = tf.function(layer, autograph=False, jit_compile=xla), tf.constant(X)
    # A view waits for the result without copying it.
    return lambda: [memoryview(output) for output in function(x)]


def nanoseconds(calls: dict[str, Callable[[], Any]]) -> dict[str, float]:
    times = median_seconds(list(calls.values()), rounds=11)
    return {name: time / len(X) * 1e9 for name, time in zip(calls, times, strict=True)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--threads", type=int, default=1)
    training.use_threads(parser.parse_args().threads)
    layers = {
        "plain TensorFlow FSQ": plain_fsq,
        "`kl.FSQ`": kl.FSQ(LEVELS, preserve_symmetry=True),
        "`levels=`": kl.LatticeTokenizer(levels=LEVELS),
        "`modulus=4`": kl.LatticeTokenizer("E8", 4),
        '`modulus=16, scale="gaussian"`': kl.LatticeTokenizer("E8", 16, "gaussian"),
    }
    compiled, graph = (
        nanoseconds({n: traced(layer, xla) for n, layer in layers.items()}) for xla in (True, False)
    )
    rows = [
        [
            name,
            *(
                f"{t[name]:,.0f} ({t[name] / t['plain TensorFlow FSQ']:.1f})"
                for t in (compiled, graph)
            ),
        ]
        for name in layers
    ]
    print(report.markdown(["nanoseconds a vector", "XLA", "graph"], rows))


if __name__ == "__main__":
    main()
