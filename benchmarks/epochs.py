"""The time of a training epoch, for lattice models over the matching Gaussian one.

The models take turns, an epoch each, so that a drift in the machine's speed hits all alike. It
runs on any back end: under XLA on TensorFlow and JAX, and eagerly on PyTorch.
"""

import argparse
import statistics
import time

import keras
import numpy as np

import keras_lattice as kl
from keras_lattice.experiments import training


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--examples", type=int, default=20_000)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--only", default="", help="time the rows whose name holds this text")
    args = parser.parse_args()
    training.use_threads(args.threads)
    keras.utils.set_random_seed(0)
    pairs = {
        "E8, 32, theta prior by proxy": (
            kl.LatticeVAE("E8", 32, method="gaussian_proxy", prior="theta"),
            kl.GaussianVAE(32),
        ),
        "E8, 32, autoregressive prior": (
            kl.LatticeVAE("E8", 32),
            kl.GaussianVAE(32, prior="autoregressive"),
        ),
        "Leech, 24, autoregressive prior": (
            kl.LatticeVAE("Leech", 24),
            kl.GaussianVAE(24, prior="autoregressive"),
        ),
    }
    x = (np.random.default_rng(0).random((args.examples, 784)) < 0.13).astype(np.uint8)
    batches = training.batches(x, 200, shuffle=True)

    def epoch(model: keras.Model) -> float:
        start = time.perf_counter()
        model.fit(batches, shuffle=False, verbose=0)
        return time.perf_counter() - start

    print("| gated model | seconds | Gaussian's seconds | ratio |\n| --- | --- | --- | --- |")
    for name, models in pairs.items():
        if args.only not in name:
            continue
        for model in models:
            model.compile("adam", jit_compile=model.supports_jit, steps_per_execution=50)
            epoch(model)
        rounds = [[epoch(model) for model in models] for _ in range(args.rounds)]
        ours, theirs = (statistics.median(times) for times in zip(*rounds, strict=True))
        print(f"| {name} | {ours:.2f} | {theirs:.2f} | {ours / theirs:.2f} |", flush=True)


if __name__ == "__main__":
    main()
