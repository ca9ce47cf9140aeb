"""Rate against distortion, from real file sizes, for Z, E8 and Leech with the same networks."""

import math
from pathlib import Path

import keras
import numpy as np
from common import parse

import keras_lattice as kl
from keras_lattice import data
from keras_lattice.experiments import plots, training

BETAS = (12, 3, 0.5)


def measure(lattice: str, beta: float, splits: data.Splits, epochs: int) -> tuple[float, float]:
    """Returns the bits an image of the test split's file, and the PSNR that it decodes to."""
    keras.utils.set_random_seed(0)
    model = kl.LatticeVAE(
        lattice,
        96,
        width=400,
        likelihood=kl.likelihoods.Gaussian(0.1),
        beta=beta,
        prior_options={"hidden_units": 192},
    )
    training.train(
        model, splits, training.Schedule(epochs, 5e-3, weight_decay=0.02), validate=False
    )
    compressed = model.compress(splits.test, lossless=False)
    error = np.mean(np.square(np.clip(model.decompress(compressed), 0, 1) - splits.test))
    return 8 * len(compressed) / len(splits.test), -10 * math.log10(error)


def saving(curve: np.ndarray, reference: np.ndarray) -> float:
    """Returns the mean share of bits saved at equal PSNR, where both curves have been measured."""
    low, high = (
        max(curve[:, 1].min(), reference[:, 1].min()),
        min(curve[:, 1].max(), reference[:, 1].max()),
    )
    ours, theirs = (
        np.interp(np.linspace(low, high), c[:, 1], np.log(c[:, 0])) for c in (curve, reference)
    )
    return float(1 - np.exp(np.mean(ours - theirs))) if low < high else math.nan


def draw(curves: dict[str, np.ndarray], path: Path) -> None:
    with plots.figure(path, 5.5, 3.8) as figure:
        axes = figure.subplots()
        for lattice, curve in curves.items():
            axes.plot(*curve.T, "o-", label=lattice)
        # On a log axis the lines are those that `saving` interpolates along.
        axes.set_xscale("log", base=2)
        axes.xaxis.set_major_formatter("{x:g}")
        axes.set(xlabel="bits an image, in the file", ylabel="PSNR, dB")
        axes.legend()


def main() -> None:
    args, splits = parse("fashion_mnist", epochs=10, likelihood="gaussian")
    curves = {}
    print("| lattice |", *(f"bits, dB at beta {beta} |" for beta in BETAS), "bits saved on Z |")
    print("|" + " --- |" * (len(BETAS) + 2))
    for lattice in ("Z", "E8", "Leech"):
        curve = curves[lattice] = np.array(
            [measure(lattice, b, splits, args.epochs) for b in BETAS]
        )
        points = (f"{bits:.1f}, {psnr:.2f} |" for bits, psnr in curve)
        print(f"| {lattice} |", *points, f"{saving(curve, curves['Z']):.1%} |", flush=True)
    draw(curves, args.out / "rate_distortion.png")


if __name__ == "__main__":
    main()
