"""The lattice tokenizer beside FSQ and VQ, in one small autoencoder, at 8 and 16 bits a token."""

import functools
from pathlib import Path
from typing import Any

import numpy as np
from common import parse
from token_models import Trained, train

from keras_lattice import data
from keras_lattice.experiments import plots, report

# Each row's kind of bottleneck, and the settings that it may choose from: moduli for a lattice,
# levels for FSQ (its paper's first), and channels and commitment weight for VQ.
ROWS: dict[int, list[tuple[str, list[Any]]]] = {
    8: [
        ("E8", [2]),
        ("D4", [4, (8, 4, 4, 2), (9, 3, 3, 3)]),
        ("FSQ", [(8, 6, 5), (4, 4, 4, 4), (9, 3, 3, 3), (10, 5, 5), (17, 5, 3)]),
        ("VQ", [(8, 0.25), (8, 2.5), (4, 0.25)]),
    ],
    16: [
        ("E8", [4]),
        ("E8", [(8, 8, 4, 4, 4, 4, 2, 2), (17, 5, 3, 3, 3, 3, 3, 3)]),
        (
            "FSQ",
            [
                (8, 8, 8, 5, 5, 5),
                (4, 4, 4, 4, 4, 4, 4, 4),
                (7, 5, 5, 5, 5, 5, 3),
                (13, 7, 5, 5, 3, 3, 3),
                (15, 7, 5, 5, 5, 5),
                (11, 7, 7, 5, 5, 5),
                (15, 9, 9, 7, 7),
            ],
        ),
        ("VQ", [(8, 0.25), (8, 2.5)]),
    ],
}
LEARNING_RATES = (0.02, 0.01, 0.04)


def error(trained: Trained, x: np.ndarray) -> float:
    """Returns 1,000 times the mean squared error."""
    return 1000 * float(np.mean(np.square(trained.reconstruct(x) - x)))


def tune_and_repeat(
    kind: str, settings: list[Any], bits: int, splits: data.Splits, epochs: int, seeds: int
) -> tuple[Any, float, list[Trained]]:
    """Picks a setting and then a learning rate on validation data, and trains each seed."""

    @functools.cache
    def run(setting: Any, learning_rate: float, seed: int) -> tuple[float, Trained]:
        trained = train(kind, setting, bits, splits.train, epochs, learning_rate, seed)
        score = error(trained, splits.validation)
        print(
            f"{kind} {setting} at {learning_rate}, seed {seed}: validation {score:.3f}", flush=True
        )
        return score, trained

    setting = min(settings, key=lambda setting: run(setting, LEARNING_RATES[0], 0)[0])
    rate = min(LEARNING_RATES, key=lambda rate: run(setting, rate, 0)[0])
    return setting, rate, [run(setting, rate, seed)[1] for seed in range(seeds)]


def compare(bits: int, splits: data.Splits, epochs: int, seeds: int, out: Path) -> None:
    header = [
        f"{bits} bits",
        "learning rate",
        "test MSE x 1000 (each seed)",
        "tokens used",
        "usage",
    ]
    rows = []
    pictures = {"original": splits.test[:12]}
    for kind, settings in ROWS[bits]:
        setting, rate, runs = tune_and_repeat(kind, settings, bits, splits, epochs, seeds)
        errors = [error(run, splits.test) for run in runs]
        each = ", ".join(f"{value:.2f}" for value in errors)
        used = np.mean([len(np.unique(run.tokenize(splits.test))) for run in runs])
        name, usage = f"{kind} {setting}", f"{used / runs[0].vocabulary_size:.0%}"
        rows.append([name, str(rate), f"{np.mean(errors):.2f} ({each})", f"{used:,.0f}", usage])
        pictures[name] = runs[0].reconstruct(splits.test[:12])
    print(f"\n{report.markdown(header, rows)}\n")
    plots.image_rows(pictures, out / f"tokens_{bits}.png")


def main() -> None:
    args, splits = parse("fashion_mnist", epochs=3, likelihood="gaussian", seeds=3, bits=list(ROWS))
    images = (
        x.reshape(*x.shape[:3], 1).astype(np.float32)
        for x in (splits.train, splits.validation, splits.test)
    )
    splits = data.Splits(splits.name, *images)
    for bits in args.bits:
        compare(bits, splits, args.epochs, args.seeds, args.out)


if __name__ == "__main__":
    main()
