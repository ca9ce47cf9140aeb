"""The figures that the examples and the report of a sweep draw."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from keras_lattice_runtime import _files as files
from keras_lattice_runtime._plots import figure

__all__ = ["figure", "image_rows", "learning_curve", "nll_against_nsm"]


def image_rows(rows: Mapping[str, np.ndarray], path: files.PathLike) -> None:
    """Draws each batch of images in [0, 1] as a labelled row. Flat ones must be square."""
    columns = max(map(len, rows.values()))
    with figure(path, 1.6 + 0.55 * columns, 0.1 + 0.62 * len(rows)) as canvas:
        for axes, (label, images) in zip(
            canvas.subplots(len(rows), squeeze=False)[:, 0], rows.items(), strict=True
        ):
            if images.ndim == 2:
                images = images.reshape(len(images), math.isqrt(images.shape[1]), -1)
            axes.imshow(
                np.hstack(list(images)).astype(float).clip(0, 1), cmap="gray_r", vmin=0, vmax=1
            )
            axes.set(xticks=[], yticks=[], anchor="W")
            axes.set_ylabel(label, rotation=0, ha="right", va="center")


def learning_curve(history: Mapping[str, Sequence[float]], path: files.PathLike) -> None:
    """Draws the loss and its two parts by epoch."""
    with figure(path, 10, 3) as canvas:
        for axes, name in zip(
            canvas.subplots(1, 3), ("loss", "rate", "reconstruction"), strict=True
        ):
            epochs = np.arange(len(history[name])) + 1
            axes.plot(epochs, history[name], ".-", label="training")
            axes.plot(epochs, history[f"val_{name}"], ".-", label="validation")
            axes.set(title=name, xlabel="epoch", ylabel="nats an example")
            axes.xaxis.get_major_locator().set_params(integer=True)
        axes.legend()


def nll_against_nsm(
    panels: Mapping[str, Mapping[str, Sequence[tuple[str, float, float]]]], path: files.PathLike
) -> None:
    """Draws panels of labelled lines through `(lattice, NSM, NLL)` points."""
    with figure(path, 3.2 * len(panels), 3.6) as canvas:
        for axes, (title, lines) in zip(
            canvas.subplots(1, len(panels), squeeze=False)[0], panels.items(), strict=True
        ):
            ticks: dict[float, str] = {}
            for label, points in lines.items():
                names, nsms, nlls = zip(*sorted(points, key=lambda point: point[1]), strict=True)
                axes.plot(nsms, nlls, "o-", label=label)
                ticks |= {nsm: f"{name}\n{nsm:.3f}" for name, nsm in zip(names, nsms, strict=True)}
            axes.set_xticks(list(ticks), list(ticks.values()))
            axes.set(title=title, xlabel="normalised second moment", ylabel="test NLL, nats")
        canvas.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4)
