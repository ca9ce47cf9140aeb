"""The speed and memory of the bare nearest-point searches.

Each case runs alone in a fresh process, on the same number of threads. Memory needs Linux.
"""

import argparse
import functools
import multiprocessing
import os
import statistics
import timeit
from collections.abc import Callable
from typing import Any

import numpy as np
from measure import extra_memory

BATCHES = (256, 26_214, 262_144)


def prepare(name: str, xla: bool, threads: int) -> list[Callable[[], Any]]:
    """Returns a function for each batch size that quantises such a batch."""
    import tensorflow as tf

    import keras_lattice as kl
    from keras_lattice.experiments.training import use_threads

    use_threads(threads)
    lattice, rng = kl.get_lattice(name), np.random.default_rng(0)
    quantize = tf.function(lattice.quantize, jit_compile=xla)
    batches = (3 * rng.standard_normal((n, lattice.dim), np.float32) for n in BATCHES)
    # A view waits for the result without copying it.
    return [functools.partial(lambda x: memoryview(quantize(x)), tf.constant(x)) for x in batches]


def nanoseconds(name: str, xla: bool, threads: int) -> list[float]:
    """Returns the median time a vector, for each batch."""
    results = []
    for batch, run in zip(BATCHES, prepare(name, xla, threads), strict=True):
        run()
        times: list[float] = []
        while len(times) < 3 or sum(times) < 1:
            times.append(timeit.timeit(run, number=1))
        results.append(statistics.median(times) / batch * 1e9)
    return results


def megabytes(name: str, xla: bool, threads: int) -> list[float]:
    """Returns the peak memory beyond the input, the output included, for each batch."""
    # oneDNN's allocator keeps what the first call freed, which would hide the peak.
    os.environ["TF_ENABLE_ONEDNN_OPTS"] = "0"
    results = []
    for run in prepare(name, xla, threads):
        run()
        with extra_memory() as memory:
            run()
        results += memory
    return results


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--threads", type=int, default=os.cpu_count())
    parser.add_argument("--only", choices=("nanoseconds", "megabytes"))
    args = parser.parse_args()
    lattices = [(name, xla) for name in ("E8", "BW16", "Leech") for xla in (True, False)]
    for measure in (nanoseconds, megabytes):
        if args.only not in (None, measure.__name__):
            continue
        print(f"| {measure.__name__} | XLA |", *(f"{n:,} |" for n in BATCHES))
        print("|" + " --- |" * (len(BATCHES) + 2))
        for name, xla in lattices:
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                values = pool.apply(measure, (name, xla, args.threads))
            cells = (f"{value:,.0f} |" for value in values)
            print(f"| {name} | {'on' if xla else 'off'} |", *cells, flush=True)


if __name__ == "__main__":
    main()
