"""Nearest-point speed and memory, beside vector-quantize-pytorch's FSQ([4] * 8).

Each case runs alone in a fresh process, on the same number of threads. Memory needs Linux.
"""

import argparse
import multiprocessing
import os
import statistics
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from measure import extra_memory

BATCHES = (256, 26_214, 262_144)


def fsq(threads: int) -> tuple[int, Callable[[Any], Any], Callable[[Any], Any]]:
    import torch
    from vector_quantize_pytorch import FSQ

    torch.set_num_threads(threads)
    torch.set_grad_enabled(False)
    return 8, lambda x: torch.from_numpy(x[None]), FSQ([4] * 8).eval()


def lattice(
    name: str, xla: bool, threads: int
) -> tuple[int, Callable[[Any], Any], Callable[[Any], Any]]:
    import tensorflow as tf

    import keras_lattice as kl
    from keras_lattice.experiments.training import use_threads

    use_threads(threads)
    chosen = kl.get_lattice(name)
    quantize = tf.function(chosen.quantize, jit_compile=xla)
    # A view waits for the result without copying it.
    return chosen.dim, tf.constant, lambda x: memoryview(quantize(x))


def measure(name: str, xla: bool, threads: int) -> list[tuple[float, float]]:
    """Returns nanoseconds a vector and peak megabytes beyond the input, for each batch."""
    dim, convert, quantize = fsq(threads) if name == "FSQ" else lattice(name, xla, threads)
    inputs = [
        convert(3 * np.random.default_rng(0).standard_normal((n, dim), np.float32)) for n in BATCHES
    ]
    results = []
    for batch, x in zip(BATCHES, inputs, strict=True):
        quantize(x)
        with extra_memory() as memory:
            quantize(x)
        times: list[float] = []
        while len(times) < 3 or sum(times) < 1:
            start = time.perf_counter()
            quantize(x)
            times.append(time.perf_counter() - start)
        results.append((statistics.median(times) / batch * 1e9, memory[0]))
    return results


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--threads", type=int, default=os.cpu_count())
    threads = parser.parse_args().threads
    cases = [
        ("FSQ", False),
        *((name, xla) for name in ("E8", "BW16", "Leech") for xla in (True, False)),
    ]
    print(
        "| | XLA |",
        *(f"ns a vector at {n:,} |" for n in BATCHES),
        "over FSQ |",
        *(f"peak MB at {n:,} |" for n in BATCHES[1:]),
    )
    print("|" + " --- |" * 8)
    reference = None
    for name, xla in cases:
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            times, memory = zip(*pool.apply(measure, (name, xla, threads)), strict=True)
        reference = reference or times[-1]
        cells = [
            *(f"{t:,.0f}" for t in times),
            f"{times[-1] / reference:.2f}",
            *(f"{m:.0f}" for m in memory[1:]),
        ]
        print(f"| {name} | {'on' if xla else 'off'} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
