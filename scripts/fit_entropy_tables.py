"""Fits the default tables of the entropy coder.

Stored bytes depend on the shipped tables, so never replace those. Give new ones a new name.
"""

import argparse
from pathlib import Path

import numpy as np

from keras_lattice_runtime import _files as files
from keras_lattice_runtime.entropy import _fitting as fitting
from keras_lattice_runtime.entropy._codes import PARITY_CHECKS, CosetCode, get_code
from keras_lattice_runtime.entropy._quantizer import Quantizer
from keras_lattice_runtime.entropy._tables import BINS, EVEN_STATE, SCALAR, UNIT, Tables, bin_scales

SCALES = bin_scales()
# Below these scales all is zero, and above them the best step no longer changes.
TUNED = np.flatnonzero((SCALES > 0.17) & (SCALES < 3.1))
HALF_STEPS = {
    "Z": (112, 120, 128),
    "E8": (82, 88, 94, 98, 102),
    "trellis": (112, 124, 134, 142, 150, 158),
}


def draw(distribution: str, bins: np.ndarray, runs: int) -> tuple[np.ndarray, np.ndarray]:
    """Returns residuals and their scales. Each row is one run, and each bin has `runs` rows."""
    rng = np.random.default_rng(0)
    scales = np.repeat(SCALES[bins], runs)[:, None] * np.ones(1024)
    spread = scales * rng.uniform(0.96, 1.04, scales.shape)
    residuals = spread * getattr(rng, distribution)(size=scales.shape)
    return residuals.astype(np.float32), scales.astype(np.float32)


def tune(
    code: CosetCode, distribution: str, half_steps: tuple[int, ...], runs: int
) -> tuple[np.ndarray, np.ndarray]:
    """Returns each bin's best half-step, and the cost of a value with it in the tuned bins."""
    residuals, scales = draw(distribution, TUNED, runs)
    coded, costs = np.full(BINS, SCALAR not in code.kinds), []
    for half_step in half_steps:
        start = Quantizer(
            code, fitting.smooth_tables(distribution, coded, np.full((BINS, 3), half_step))
        )
        plan = start.plan(scales)
        fitted = Quantizer(code, fitting.fit(start, residuals, plan, rounds=4))
        costs.append(fitting.measure(fitted, residuals, plan)[0][TUNED] / (runs * 1024))
    # Neighbouring bins want about the same step, and share their evidence.
    pooled = [np.convolve(cost - np.mean(costs, 0), [1, 2, 3, 2, 1], "same") for cost in costs]
    best = np.argmin(pooled, 0)
    nearest = np.clip(np.arange(BINS) - TUNED[0], 0, len(TUNED) - 1)
    return np.array(half_steps)[best][nearest], np.choose(best, costs)


def polish(start: Quantizer, distribution: str, runs: int) -> Tables:
    """Fits on runs of one scale, and on as many of mixed scales, as real latents have."""
    residuals, scales = draw(distribution, np.arange(BINS), 2 * runs)
    order = np.arange(np.size(scales)).reshape(scales.shape)
    order[::2] = np.random.default_rng(1).permutation(order[::2].ravel()).reshape(-1, 1024)
    residuals, scales = (values.take(order) for values in (residuals, scales))
    return fitting.fit(start, residuals, start.plan(scales), rounds=6).numpy()


def fit_all(distribution: str, states: list[int], runs: int) -> dict[str, Tables]:
    nowhere, half_steps = np.zeros(BINS), np.full((BINS, 3), UNIT // 2)
    found = {"round": fitting.smooth_tables(distribution, nowhere, half_steps)}
    half_steps[:, SCALAR], scalar_costs = tune(get_code("Z"), distribution, HALF_STEPS["Z"], runs)
    half_steps[0] = UNIT // 2
    start = fitting.smooth_tables(distribution, nowhere, half_steps)
    scalar = found["Z"] = polish(Quantizer(get_code("Z"), start), distribution, 2 * runs)
    for name, count in [("E8", 0), *(("trellis", count) for count in states)]:
        code = get_code(name, count)
        steps, costs = tune(code, distribution, HALF_STEPS[name], runs)
        # The code takes over from the bin above the last in which it is not clearly better.
        first = TUNED[np.flatnonzero(costs > 0.997 * scalar_costs).max()] + 1
        half_steps[:, EVEN_STATE:] = steps[:, None]
        start = fitting.smooth_tables(distribution, np.arange(BINS) >= first, half_steps)
        tables = found[code.name] = polish(Quantizer(code, start), distribution, 2 * runs)
        for ours, theirs in zip(tables[1:], scalar[1:], strict=True):
            ours[:, SCALAR] = theirs[:, SCALAR]
        print(
            f"{distribution} {code.name}: from a scale of {SCALES[first]}, {steps[first::4]}",
            flush=True,
        )
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path, help="the .npz to write")
    parser.add_argument("--states", type=int, nargs="*", default=list(PARITY_CHECKS))
    parser.add_argument("--distributions", nargs="+", default=["normal", "laplace"])
    parser.add_argument("--runs", type=int, default=16, help="of 1,024 values for each bin (16)")
    args = parser.parse_args()
    arrays = {
        f"{distribution} {code} {name}": values
        for distribution in args.distributions
        for code, tables in fit_all(distribution, args.states, args.runs).items()
        for name, values in tables._asdict().items()
    }
    with files.atomic(args.out) as scratch:
        np.savez_compressed(scratch, allow_pickle=False, **arrays)


if __name__ == "__main__":
    main()
