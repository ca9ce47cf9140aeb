"""How far `EntropyCoder`'s real bytes are from Shannon's bound for Gaussian values."""

import argparse
import math
from pathlib import Path
from typing import Any

import numpy as np

import keras_lattice_runtime as rt
from keras_lattice_runtime import _plots as plots
from keras_lattice_runtime._markdown import markdown

VALUES = 300_000
QUANTIZERS: dict[str, dict[str, Any]] = {
    "rounding": {"quantizer": "round"},
    "tuned scalar": {"quantizer": "Z"},
    "E8": {"quantizer": "E8"},
    **{f"{states} states": {"states": states} for states in (4, 8, 16, 32, 64, 128, 256)},
}
PLOTTED = ("rounding", "tuned scalar", "E8", "4 states", "32 states", "256 states")


def measure(coder: rt.EntropyCoder, y: np.ndarray, scale: np.ndarray) -> tuple[float, ...]:
    """Returns the bits a value, the error, the gap in dB, and the size over the coder's nats."""
    data = coder.compress(y, 0.0, scale)
    bits = 8 * len(data) / y.size
    error = float(np.mean(np.square(coder.decompress(data, 0.0, scale) - y)))
    gap = 10 * math.log10(error * 4**bits / np.exp(np.mean(np.log(np.square(scale)))))
    return (
        bits,
        error,
        gap,
        bits * y.size * math.log(2) / float(coder.quantize(y, 0.0, scale)[1][0]),
    )


def print_table(coders: dict[str, rt.EntropyCoder], noise: np.ndarray) -> None:
    scale = np.exp(np.random.default_rng(2).uniform(math.log(0.8), math.log(12), noise.shape))
    rows = []
    for name, coder in coders.items():
        bits, error, gap, size = measure(coder, noise * scale, scale)
        rows.append([name, f"{bits:.3f}", f"{error:.4f}", f"{gap:.3f}", f"{size - 1:+.3%}"])
    print(markdown(["", "bits a value", "MSE", "gap, dB", "size over nats"], rows))


def draw_curves(coders: dict[str, rt.EntropyCoder], noise: np.ndarray, path: Path) -> None:
    # Scales that fall anywhere in their bins, closer together at low rates.
    scales = [*np.geomspace(0.19, 0.8, 30), *np.geomspace(0.9, 22, 14)]
    curves = {
        name: np.array([measure(coders[name], noise * s, np.array(s))[:3:2] for s in scales]).T
        for name in PLOTTED
    }
    rates = np.geomspace(0.05, 6, 200)
    for name in ("rounding", "tuned scalar"):
        lead = np.interp(rates, *curves[name]) - np.interp(rates, *curves["32 states"])
        print(f"The default's least lead over {name}: {lead.min():.3f} dB")
    with plots.figure(path, 7, 4) as figure:
        axes = figure.subplots()
        for name, curve in curves.items():
            axes.plot(*curve, ".-", label=name)
        axes.set(xlim=(0.05, 6), ylim=0, xlabel="bits a value", ylabel="dB from Shannon's bound")
        axes.grid(alpha=0.3)
        figure.legend(loc="outside right upper")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--plot", type=Path, help="also draw the gap against the rate, to this file"
    )
    args = parser.parse_args()
    coders = {name: rt.EntropyCoder(**options) for name, options in QUANTIZERS.items()}
    noise = np.random.default_rng(1).standard_normal((1, VALUES))
    print_table(coders, noise)
    if args.plot:
        draw_curves(coders, noise, args.plot)


if __name__ == "__main__":
    main()
