"""The time and memory of `LatticeEntropyModel`, beside constriction's. Memory needs Linux."""

import functools
import math
import timeit
from collections.abc import Callable
from typing import Any

import constriction
import numpy as np
from measure import extra_memory

import keras_lattice as kl
from keras_lattice.experiments import report, training

MILLION = 10**6


def draw(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    scale = np.exp(rng.uniform(math.log(0.8), math.log(12), count)).astype(np.float32)
    loc, noise = rng.standard_normal((2, count), np.float32)
    return loc + scale * noise, loc, scale


def constriction_calls(count: int) -> list[Callable[[], Any]]:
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


def calls(layer: kl.LatticeEntropyModel, count: int) -> list[Callable[[], Any]]:
    """Returns a warm `compress` and `decompress` of that many values."""
    y, loc, scale = draw(count)
    compress = functools.partial(layer.compress, y, loc, scale)
    return [compress, functools.partial(layer.decompress, compress(), loc, scale)]


def seconds(call: Callable[[], Any], repeats: int) -> float:
    return float(np.median(timeit.repeat(call, number=1, repeat=repeats)))


def main() -> None:
    training.use_threads(1)
    coders = {
        "32 states": kl.LatticeEntropyModel(),
        "256 states": kl.LatticeEntropyModel(states=256),
        "E8": kl.LatticeEntropyModel("E8"),
        "tuned scalar": kl.LatticeEntropyModel("Z"),
    }
    pairs = {"constriction's `QuantizedGaussian`": constriction_calls(MILLION)}
    pairs |= {name: calls(layer, MILLION) for name, layer in coders.items()}
    times = {name: [seconds(call, 9) for call in pair] for name, pair in pairs.items()}
    reference = next(iter(times.values()))
    rows = [
        [name, *(f"{1000 * t:.0f} ms ({t / r:.1f})" for t, r in zip(pair, reference, strict=True))]
        for name, pair in times.items()
    ]
    print(report.markdown(["a million values", "compress", "decompress"], rows), end="\n\n")

    rows = []
    for count in (MILLION, 10 * MILLION):
        rows.append([f"{count:,}"])
        for call in calls(coders["32 states"], count):
            with extra_memory() as memory:
                elapsed = seconds(call, 3)
            rows[-1].append(f"{elapsed:.2f} s, {memory[0]:.0f} MB")
    print(report.markdown(["values", "compress", "decompress"], rows))


if __name__ == "__main__":
    main()
