"""The lattice tokenizer beside FSQ and VQ, in one small autoencoder, at 8 to 16 bits a token."""

import functools
from pathlib import Path
from typing import Any

import numpy as np
from common import parse
from token_models import Trained, train

from keras_lattice import data
from keras_lattice.experiments import plots, report

# For each size and kind of bottleneck, the settings to choose from: levels (FSQ's paper's first),
# moduli, or VQ's channels and commitment weight.
VQ = [(8, 2.5), (4, 2.5), (8, 0.5)]
ROWS: dict[int, dict[str, list[Any]]] = {
    8: {
        "levels": [(8, 4, 4, 2), (8, 8, 4), (10, 5, 5)],
        "FSQ": [(8, 6, 5), (10, 5, 5), (9, 3, 3, 3)],
        "VQ": VQ,
    },
    10: {
        "levels": [(8, 5, 5, 5), (8, 8, 4, 4), (8, 4, 4, 4, 2)],
        "FSQ": [(8, 5, 5, 5), (8, 8, 4, 4), (9, 7, 4, 4)],
        "VQ": VQ,
    },
    12: {
        "levels": [(8, 8, 4, 4, 4), (8, 8, 4, 4, 2, 2), (9, 6, 5, 5, 3)],
        "FSQ": [(7, 5, 5, 5, 5), (8, 8, 4, 4, 4), (9, 6, 5, 5, 3)],
        "VQ": VQ,
    },
    16: {
        "levels": [(8, 8, 4, 4, 4, 4, 2, 2), (8, 8, 8, 5, 5, 5), (8, 8, 4, 4, 4, 4, 4)],
        "E8 modulus": [(8, 8, 4, 4, 4, 4, 2, 2)],
        "FSQ": [(8, 8, 8, 5, 5, 5), (8, 8, 4, 4, 4, 4, 4), (15, 7, 5, 5, 5, 5)],
        "VQ": VQ,
    },
}
SIDE = 28


def error(trained: Trained, x: np.ndarray) -> float:
    """Returns 1,000 times the mean squared error."""
    return 1000 * float(np.mean(np.square(trained.reconstruct(x) - x)))


def tune_and_repeat(
    kind: str, settings: list[Any], bits: int, splits: data.Splits, epochs: int, seeds: int
) -> tuple[Any, list[Trained]]:
    """Picks a setting on validation data, and trains each seed with it."""

    @functools.cache
    def run(setting: Any, seed: int) -> tuple[float, Trained]:
        trained = train(kind, setting, bits, splits.train, epochs, seed)
        score = error(trained, splits.validation)
        print(f"{kind} {setting}, seed {seed}: validation {score:.3f}", flush=True)
        return score, trained

    setting = min(settings, key=lambda setting: run(setting, 0)[0])
    return setting, [run(setting, seed)[1] for seed in range(seeds)]


def compare(
    kinds: dict[str, list[Any]], bits: int, splits: data.Splits, epochs: int, seeds: int, out: Path
) -> None:
    """Prints a table with a row for each kind of bottleneck, and draws some reconstructions."""
    rows, shown = [], splits.test[:: max(len(splits.test) // 12, 1)][:12]
    pictures = {"original": shown}
    for kind, settings in kinds.items():
        setting, runs = tune_and_repeat(kind, settings, bits, splits, epochs, seeds)
        errors = [error(run, splits.test) for run in runs]
        spread = f"{np.mean(errors):.3f} ± {np.std(errors, ddof=min(seeds - 1, 1)):.3f}"
        used = np.mean([len(np.unique(run.tokenize(splits.test))) for run in runs])
        size = runs[0].vocabulary_size
        rows.append([f"{kind} {setting}", f"{size:,}", spread, f"{used / size:.0%}"])
        pictures[kind] = runs[0].reconstruct(shown)
    print(f"\n{report.markdown([f'{bits} bits', 'tokens', 'test MSE x 1000', 'usage'], rows)}\n")
    plots.image_rows(pictures, out / f"tokens_{bits}.png")


def patches(x: np.ndarray) -> np.ndarray:
    """Cuts images, grey or colour, into as many squares of at most `SIDE` as they hold."""
    side = min(SIDE, x.shape[1] // 4 * 4, x.shape[2] // 4 * 4)
    rows, columns = x.shape[1] // side, x.shape[2] // side
    grid = x[:, : rows * side, : columns * side].reshape(len(x), rows, side, columns, side, -1)
    return grid.swapaxes(2, 3).reshape(-1, side, side, grid.shape[-1]).astype(np.float32)


def main() -> None:
    args, splits = parse(
        "fashion_mnist", 2, "gaussian", seeds=3, bits=list(ROWS), kinds=list(ROWS[16])
    )
    splits = data.Splits(splits.name, *map(patches, (splits.train, splits.validation, splits.test)))
    for bits in args.bits:
        kinds = {kind: settings for kind, settings in ROWS[bits].items() if kind in args.kinds}
        compare(kinds, bits, splits, args.epochs, args.seeds, args.out)


if __name__ == "__main__":
    main()
