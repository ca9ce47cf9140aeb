"""Fits the vector codec's trellis tables to a Gaussian, and prints how near the bound each comes.

    python scripts/fit_vector_tables.py

A saved codec holds its own copy of the tables, so new ones change no existing file.
"""

import argparse
from pathlib import Path

import numpy as np
from scipy.special import ndtri

from keras_lattice_runtime import _files as files
from keras_lattice_runtime import vectors
from keras_lattice_runtime.vectors._trellis import MAX_BITS, TABLE_UNIT, Trellis, table_sizes

# The search's time doubles with each bit of a window, so windows stop at 12 bits.
MEMORIES = np.array([8, 8, 8, 8, 7, 6, 5, 4], np.uint8)
AXES = 256
# A scalar quantiser's best points are spread 1.73 times as widely as the Gaussian, and an
# ideal code's no more widely than it. A trellis lies between.
WIDTHS = (0.85, 1.0, 1.15, 1.3, 1.45, 1.6)


def first_ranks(bits: int, rng: np.random.Generator) -> np.ndarray:
    """Orders the windows so that the branches into and out of each state cover all quantiles."""
    memory = int(MEMORIES[bits - 1])
    new, old = np.divmod(np.arange(1 << (bits + memory)), 1 << memory)
    if memory < bits:
        # Neighbouring values lead to different states, in an order that differs for each state.
        state, rest = np.divmod(new, 1 << (bits - memory))
        orders = rng.permuted(np.tile(np.arange(1 << memory), (1 << memory, 1)), axis=1)
        stratum = (rest << memory) + orders[old, state]
    else:
        middle, oldest = np.divmod(old, 1 << bits)
        orders = np.tile(np.arange(1 << bits), (2, 1 << (memory - bits), 1))
        orders = rng.permuted(orders, axis=2)
        stratum = (orders[0, middle, new] + orders[1, middle, oldest]) % (1 << bits)
    # Within a stratum, each state keeps one place, so that its own values are evenly spaced.
    return (stratum << memory) + rng.permutation(1 << memory)[old]


def quantise(
    bits: int, table: np.ndarray, rows: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Codes fresh Gaussian values. Returns the window that each was given, and its error."""
    sizes = table_sizes(MEMORIES)

    def trellis(values: np.ndarray) -> Trellis:
        placed = np.pad(values, (sizes[: bits - 1].sum(), sizes[bits:].sum()))
        return Trellis.lay_out(np.full(AXES, bits), MEMORIES, placed, header=0)

    targets = rng.standard_normal((rows, AXES), np.float32)
    codes = np.zeros((rows, AXES * bits // 8), np.uint8)
    trellis(table).find_bits(targets, np.ones(AXES), codes)
    windows = trellis(np.arange(len(table))).read(codes).astype(int).ravel()
    return windows, targets.ravel() - table[windows]


def distortion(bits: int, table: np.ndarray, rows: int, rng: np.random.Generator) -> float:
    return float(np.square(quantise(bits, table, rows, rng)[1]).mean())


def fit(bits: int, rounds: int, rng: np.random.Generator) -> np.ndarray:
    """Alternates the search with moving each value towards the mean of its targets."""
    ranks = first_ranks(bits, rng)
    quantiles = ndtri((ranks + 0.5) / len(ranks))
    starts = [width * quantiles for width in WIDTHS]
    table = min(starts, key=lambda start: distortion(bits, start, 256, np.random.default_rng(1)))
    step = np.zeros_like(table)
    for index in range(rounds):
        windows, errors = quantise(bits, table, 512, rng)
        counts = np.bincount(windows, minlength=len(table))
        pull = np.bincount(windows, errors, len(table)) / (counts + 4)
        # Plain means creep, so the steps gather momentum, and shrink to nothing by the end.
        step = 0.9 * step + pull
        table = table + (1 - index / rounds) * step
    return table


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rounds", type=int, default=160)
    parser.add_argument("--out", type=Path, default=Path(vectors.__file__).parent / "tables.npz")
    args = parser.parse_args()
    rng = np.random.default_rng(0)
    tables, distortions = [], []
    for bits in range(1, MAX_BITS + 1):
        table = np.rint(fit(bits, args.rounds, rng) / TABLE_UNIT).astype(np.int16)
        tables.append(table)
        distortions.append(distortion(bits, table * TABLE_UNIT, 4096, rng))
        print(f"{bits} bits: {10 * np.log10(distortions[-1] * 4**bits):.2f} dB from the bound")
    with files.atomic(args.out) as scratch:
        np.savez(scratch, memories=MEMORIES, tables=np.concatenate(tables), distortions=distortions)


if __name__ == "__main__":
    main()
