"""The time and memory of `EntropyCoder`, beside constriction's. Memory needs Linux."""

import functools
import math
import os
import subprocess
import sys
import tempfile
import timeit
from collections.abc import Callable
from typing import Any

import constriction
import numpy as np
from measure import extra_memory

import keras_lattice_runtime as rt
from keras_lattice_runtime._markdown import markdown

MILLION = 10**6
FIRST_USE = """
import keras_lattice_runtime as rt
coder = rt.EntropyCoder()
coder.decompress(coder.compress([1.0] * 100, 0, 3), 0, 3)
"""

Calls = list[Callable[[], Any]]


def draw(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    scale = np.exp(rng.uniform(math.log(0.8), math.log(12), count)).astype(np.float32)
    loc, noise = rng.standard_normal((2, count), np.float32)
    return loc + scale * noise, loc, scale


def constriction_calls(count: int) -> Calls:
    """Returns the bare coder's two directions, on values that are already rounded."""
    y, loc, scale = draw(count)
    symbols, coder = np.rint(y - loc).astype(np.int32), constriction.stream.stack.AnsCoder
    model = constriction.stream.model.QuantizedGaussian(-100, 100, mean=0.0)

    def encode() -> Any:
        stack = coder()
        stack.encode_reverse(symbols, model, scale)
        return stack.get_compressed()

    words = encode()
    return [encode, lambda: coder(words).decode(model, scale)]


def calls(coder: rt.EntropyCoder, count: int, threads: int = 1) -> Calls:
    """Returns a warm `compress` and `decompress` of that many values."""
    y, loc, scale = draw(count)

    def run(method: Callable[..., Any], first: Any) -> Any:
        os.environ["OMP_NUM_THREADS"] = str(threads)
        return method(first, loc, scale)

    data = run(coder.compress, y)
    run(coder.decompress, data)
    return [
        functools.partial(run, coder.compress, y),
        functools.partial(run, coder.decompress, data),
    ]


def seconds(call: Callable[[], Any], repeats: int = 1) -> float:
    return float(np.median(timeit.repeat(call, number=1, repeat=repeats)))


def print_ratios() -> None:
    pairs = {
        "constriction's `QuantizedGaussian`": constriction_calls(MILLION),
        "32 states, the default": calls(rt.EntropyCoder(), MILLION),
        "32 states, on two threads": calls(rt.EntropyCoder(), MILLION, threads=2),
        "8 states": calls(rt.EntropyCoder(states=8), MILLION),
        "256 states": calls(rt.EntropyCoder(states=256), MILLION),
        "E8": calls(rt.EntropyCoder("E8"), MILLION),
        "tuned scalar": calls(rt.EntropyCoder("Z"), MILLION),
        "rounding": calls(rt.EntropyCoder("round"), MILLION),
    }
    # The coders take turns, so that a drift in the machine's speed reaches them all.
    rounds = [[list(map(seconds, pair)) for pair in pairs.values()] for _ in range(9)]
    times = np.median(rounds, 0)
    rows = [
        [name, *(f"{1000 * t:.0f} ms ({t / r:.2f})" for t, r in zip(pair, times[0], strict=True))]
        for name, pair in zip(pairs, times, strict=True)
    ]
    print(markdown(["a million values", "compress", "decompress"], rows), end="\n\n")


def print_growth() -> None:
    rows = []
    for count in (100, 10_000, MILLION, 10 * MILLION):
        rows.append([f"{count:,}"])
        for call in calls(rt.EntropyCoder(), count):
            with extra_memory() as memory:
                elapsed = seconds(call, 3 if count >= MILLION else 51)
            rows[-1].append(f"{1000 * elapsed:.{int(count < MILLION)}f} ms, {memory[0]:.0f} MB")
    print(markdown(["values", "compress", "decompress"], rows), end="\n\n")


def print_start() -> None:
    with tempfile.TemporaryDirectory() as cache:
        command, variables = [sys.executable, "-c", FIRST_USE], {"NUMBA_CACHE_DIR": cache}
        run = functools.partial(subprocess.run, command, env=os.environ | variables, check=True)
        first, later = seconds(run), seconds(run, 3)
    print(f"A process that codes once takes {first:.1f} s the first time, and then {later:.2f} s.")


def main() -> None:
    print_ratios()
    print_growth()
    print_start()


if __name__ == "__main__":
    main()
