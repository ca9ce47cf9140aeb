"""Fits the vector codec's trellis tables to a Gaussian, and prints how near the bound each comes.

    python scripts/fit_vector_tables.py

A saved codec holds its own copy of the tables, so new ones change no existing file.
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import ndtri

from keras_lattice_runtime import _files as files
from keras_lattice_runtime import vectors
from keras_lattice_runtime.vectors._additive_trellis import CHOICES, DEPTH, TABLE_UNIT, half_bytes
from keras_lattice_runtime.vectors._rates import Pattern, join

# The axes that each stage completes, from 8 bits an axis down to a third of a bit.
PATTERNS = (
    *((0, 1), (0, 1, 1), (0, 1, 1, 1, 1), (1,), (1, 1, 2), (1, 2)),
    *((2,), (2, 3), (3,), (4,), (6,), (8,), (12,)),
)
STAGES, ROWS = 120, 100
# Whatever the start, the middle table ends up about half as wide as the other two.
WIDTHS = np.array([0.7, 0.4, 0.7])
MOMENTUM, PACE = 0.9, 0.7


def as_steps(tables: np.ndarray) -> np.ndarray:
    """Rounds the tables, and limits each so that the sum of the three fits in int16."""
    centred = tables - tables.mean(axis=2, keepdims=True) + tables.mean(axis=(1, 2), keepdims=True)
    excess = np.maximum(np.abs(centred).max(axis=2).sum(axis=1) / (32_760 * TABLE_UNIT), 1)
    return np.rint(centred / excess[:, None, None] / TABLE_UNIT).astype(np.int16)


def quantise(
    axes: tuple[int, ...], tables: np.ndarray, rows: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Codes fresh Gaussian values. Returns the entries that each was given, and its error."""
    trellis = join([Pattern(axes, as_steps(tables), np.ones(len(tables)))] * (STAGES // len(axes)))
    targets = rng.standard_normal((rows, len(trellis.stages)), np.float32)
    codes = np.zeros((rows, trellis.size), np.uint8)
    trellis.find_bits(targets, np.ones(len(trellis.stages)), codes)
    entries = half_bytes(codes)[:, trellis.sources].reshape(-1, len(tables), DEPTH)
    return entries, (targets - trellis.read(codes)).reshape(-1, len(tables))


def distortions(axes: tuple[int, ...], tables: np.ndarray, seed: int) -> np.ndarray:
    return np.square(quantise(axes, tables, 20 * ROWS, np.random.default_rng(seed))[1]).mean(axis=0)


def improve(
    axes: tuple[int, ...], tables: np.ndarray, rounds: int, rng: np.random.Generator
) -> np.ndarray:
    """Alternates the search with moving each entry towards the mean error of its targets."""
    step, firsts = np.zeros_like(tables), np.arange(0, tables.size, CHOICES).reshape(-1, DEPTH)
    for index in range(rounds):
        entries, errors = quantise(axes, tables, ROWS, rng)
        places = (firsts + entries).ravel()
        counts = np.bincount(places, minlength=tables.size)
        pull = np.bincount(places, errors.repeat(DEPTH), tables.size) / (counts + 4)
        # Plain means creep, so the steps gather momentum, and shrink to nothing by the end.
        step = MOMENTUM * step + pull.reshape(tables.shape)
        tables = tables + PACE * (1 - index / rounds) * step
    return tables


def fit(axes: tuple[int, ...], starts: int, rounds: int, rng: np.random.Generator) -> np.ndarray:
    """Tries some starts briefly, and goes on with the best. Fine rates vary most, so get more."""
    quantiles = np.tile(ndtri((np.arange(CHOICES) + 0.5) / CHOICES), (sum(axes), DEPTH, 1))
    tried = [
        improve(axes, WIDTHS[:, None] * rng.permuted(quantiles, axis=2), rounds // 8, rng)
        for _ in range(max(starts // sum(axes), 1))
    ]
    best = min(tried, key=lambda tables: distortions(axes, tables, seed=1).mean())
    return improve(axes, best, rounds, rng)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--starts", type=int, default=24)
    parser.add_argument("--rounds", type=int, default=1200)
    parser.add_argument("--out", type=Path, default=Path(vectors.__file__).parent / "tables.npz")
    args = parser.parse_args()
    rng, arrays = np.random.default_rng(0), dict[str, Any]()
    for number, axes in enumerate(PATTERNS):
        tables = fit(axes, args.starts, args.rounds, rng)
        pattern, bits = (
            Pattern(axes, as_steps(tables), distortions(axes, tables, 2)),
            4 * len(axes) / sum(axes),
        )
        arrays |= {f"{name}{number}": value for name, value in pattern._asdict().items()}
        gap = 10 * np.log10(pattern.errors.mean() * 4**bits)
        print(f"{bits:.2f} bits an axis: {gap:.2f} dB from the bound", flush=True)
    with files.atomic(args.out) as scratch:
        np.savez(scratch, **arrays)


if __name__ == "__main__":
    main()
