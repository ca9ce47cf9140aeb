"""Runs the code of guides/tutorial.md, and draws its pictures."""

import re
from pathlib import Path
from typing import Any

import numpy as np

import keras_lattice as kl
from keras_lattice.experiments import plots

DOCS = Path(__file__).parent
PAGE = DOCS / "guides" / "tutorial.md"
# The part of the plane that is drawn, in units of the distance between lattice points.
REACH = np.array([7.5, 4.6])


def draw_plane(model: kl.LatticeVAE, digits: np.ndarray, path: Path) -> None:
    """Draws the decoder's picture in each cell of A2 near the digits' median code."""
    offsets = np.indices((25, 25)).reshape(2, -1).T - 12
    points = offsets @ np.asarray(kl.get_lattice("A2").basis)
    points /= np.sort(np.linalg.norm(points, axis=1))[1]
    shown = (np.abs(points) < REACH).all(1)
    codes = np.median(model.encode(digits), 0).astype(int) + offsets[shown]
    # Equal seeds give every point the same dither, so the points keep the lattice's shape.
    pictures = np.asarray(model.decode(codes, seed=np.zeros(len(codes), int)))
    corners = np.exp(1j * np.pi / 3 * np.arange(7)) / np.sqrt(3)
    with plots.figure(path, 8.5, 5.8) as figure:
        axes = figure.subplots()
        for (x, y), picture in zip(points[shown], pictures, strict=True):
            box = (x - 0.42, x + 0.42, y - 0.42, y + 0.42)
            axes.imshow(picture, "gray_r", vmin=0, vmax=1, extent=box)
            axes.plot(x + corners.real, y + corners.imag, color="0.75", linewidth=0.6)
        width, height = REACH + 0.6
        axes.set(xlim=(-width, width), ylim=(-height, height))
        axes.set_axis_off()


def main(folder: Path) -> None:
    blocks = re.findall(r"^```python\n(.*?)^```", PAGE.read_text("utf-8"), re.M | re.S)
    names: dict[str, Any] = {}
    exec(compile("\n".join(blocks), str(PAGE), "exec"), names)
    test = names["digits"].test
    draw_plane(names["flat"], test, folder / "tutorial_plane.png")
    rows = {"test": test, "rebuilt": names["rebuilt"], "samples": names["samples"]}
    plots.image_rows(
        {label: np.asarray(row)[:16] for label, row in rows.items()},
        folder / "tutorial_digits.png",
    )


if __name__ == "__main__":
    main(DOCS / "images")
