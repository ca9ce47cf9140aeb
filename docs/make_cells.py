"""Draws images/cells.png."""

from pathlib import Path

import numpy as np

import keras_lattice as kl
from keras_lattice.experiments import plots


def main() -> None:
    x = np.array([0.62, 0.38])
    grid = np.stack(np.meshgrid(*[np.linspace(-2, 2, 700)] * 2), -1)
    with plots.figure(Path(__file__).parent / "images" / "cells.png", 9.6, 3.5) as figure:
        panels = zip(figure.subplots(1, 3), ("Z2", "A2", "A2"), strict=True)
        for number, (axes, name) in enumerate(panels):
            lattice = kl.get_lattice(name)
            nearest = lattice.quantize(grid).numpy()
            edges = (
                np.abs(nearest[1:, 1:] - nearest[:-1, :-1]).sum(-1)
                + np.abs(nearest[1:, :-1] - nearest[:-1, 1:]).sum(-1)
                > 0.1
            )
            shade = np.maximum(0.6 * edges, 0.12 * (np.abs(nearest[1:, 1:]).sum(-1) < 0.1))
            axes.imshow(shade, "gray_r", vmin=0, vmax=1, extent=(-2, 2, -2, 2), origin="lower")
            axes.plot(*np.unique(nearest.reshape(-1, 2).round(6), axis=0).T, "k.")
            title = f"{name}: NSM {lattice.nsm:.4f}"
            if number == 2:
                dither = lattice.sample_cell(1500).numpy()
                points = lattice.quantize(x + dither).numpy()
                colours = np.unique(points.round(6), axis=0, return_inverse=True)[1]
                axes.scatter(*(points - dither).T, s=3, c=colours, cmap="tab10", vmin=0, vmax=9)
                axes.plot(*x, "k*", markersize=12)
                title = "K(x + U) - U, coloured by code"
            axes.set(title=title, xlim=(-2, 2), ylim=(-2, 2), xticks=[], yticks=[])


if __name__ == "__main__":
    main()
