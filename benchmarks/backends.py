"""The time of an epoch of examples/mnist_e8.py's model, on each of Keras's back ends.

Each back end has a process of its own. They take turns, an epoch each, so that a drift in the
machine's speed hits all alike. TensorFlow and JAX compile with XLA, and PyTorch runs eagerly.
"""

import argparse
import os
import statistics
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

from keras_lattice_runtime._markdown import markdown

BACKENDS = ("tensorflow", "jax", "torch")
BATCH_SIZE = 200


def time_epochs(examples: int) -> None:
    """Trains for an epoch whenever a line comes in, and prints its seconds."""
    import keras

    import keras_lattice as kl
    from keras_lattice.experiments import training

    training.use_threads(1)
    keras.utils.set_random_seed(0)
    x = (np.random.default_rng(0).random((examples, 28, 28)) < 0.13).astype(np.uint8)
    model, batches = kl.LatticeVAE("E8", 32), training.batches(x, BATCH_SIZE, shuffle=True)
    model.adapt(x)
    optimizer = keras.optimizers.Adam(weight_decay=0.1)
    model.compile(optimizer, jit_compile=model.supports_jit, steps_per_execution=50)
    for _ in sys.stdin:
        start = time.perf_counter()
        model.fit(batches, shuffle=False, verbose=0)
        model.steps_trained.numpy()  # JAX may still be working when `fit` returns.
        print(time.perf_counter() - start, flush=True)


def start(backend: str, examples: int, checkout: Path | None = None) -> subprocess.Popen[str]:
    changes = {"KERAS_BACKEND": backend} | ({"PYTHONPATH": str(checkout)} if checkout else {})
    return subprocess.Popen(
        [sys.executable, __file__, "--worker", "--examples", str(examples)],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=os.environ | changes,
        text=True,
    )


def epoch(worker: subprocess.Popen[str]) -> float:
    assert worker.stdin
    assert worker.stdout
    print(file=worker.stdin, flush=True)
    if not (seconds := worker.stdout.readline()):
        sys.exit("error: a back end failed, as it says above.")
    return float(seconds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--examples", type=int, default=10_000)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--against", type=Path, help="another checkout, to time on TensorFlow")
    parser.add_argument("--worker", action="store_true", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.worker:
        time_epochs(args.examples)
        return
    workers = {backend: start(backend, args.examples) for backend in BACKENDS}
    if args.against:
        workers[f"tensorflow, {args.against}"] = start("tensorflow", args.examples, args.against)
    # The first round compiles.
    _, *rounds = ([epoch(worker) for worker in workers.values()] for _ in range(args.rounds + 1))
    for worker in workers.values():
        worker.communicate()
    rows = []
    for name, times in zip(workers, zip(*rounds, strict=True), strict=True):
        ratios = [ours / first for ours, (first, *_) in zip(times, rounds, strict=True)]
        figures = statistics.median(times), statistics.median(ratios), min(ratios), max(ratios)
        rows.append([name, *(f"{figure:.2f}" for figure in figures)])
    print(markdown(["back end", "seconds", "over TensorFlow", "least", "most"], rows))


if __name__ == "__main__":
    main()
