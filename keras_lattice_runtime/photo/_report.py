"""A photo codec beside JPEG, WebP and AVIF on the user's pictures: a table, a plot and crops."""

import importlib.util
import math
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from PIL import Image

from keras_lattice_runtime import _checks as checks
from keras_lattice_runtime import _files as files
from keras_lattice_runtime import _installing as installing
from keras_lattice_runtime import _plots as plots
from keras_lattice_runtime import _progress
from keras_lattice_runtime import _stderr as stderr
from keras_lattice_runtime._markdown import markdown
from keras_lattice_runtime.photo import _images as images
from keras_lattice_runtime.photo import _peers as peers
from keras_lattice_runtime.photo import _pictures as pictures
from keras_lattice_runtime.photo._codec import PhotoCodec
from keras_lattice_runtime.photo._quality import SizeError

OURS = "PhotoCodec"
OUTPUTS = ("table.md", "rate_distortion.png", "crops.png")
_CROP = 160  # Pixels on a side.
_MOST_CROPS = 6
_LONGEST_SIDE = 16_383  # WebP's limit.

Crops = dict[str, np.ndarray]


def compare(
    codec: PhotoCodec, inputs: Sequence[Path], out: Path, bpp: float, progress: bool = True
) -> str:
    """Writes `OUTPUTS` to `out`, and returns the table. The crops are of files of about `bpp`."""
    checks.positive("bpp", bpp)
    if not all(map(importlib.util.find_spec, ("matplotlib", "scipy"))):
        raise OSError(f"Comparing needs Matplotlib and SciPy. {installing.advice('plots')}")
    paths = [p for path in inputs for p in (images.list_images(path) if path.is_dir() else [path])]
    for name in OUTPUTS:
        files.refuse_input_as_output(out / name, paths)
    contenders = {OURS: peers.ours(codec), **peers.available()}
    for name in peers.PEERS.keys() - contenders.keys():
        stderr.warn(f"Left out: this build of Pillow cannot write {name}.", stacklevel=2)
    measured: list[dict[str, np.ndarray]] = []
    crops: list[Crops] = []
    for path in _progress.counted(paths, progress, "picture"):
        try:
            pixels = _read(path)
            measured.append({name: peers.measure(c, pixels) for name, c in contenders.items()})
        except (ValueError, OSError, Image.DecompressionBombError) as error:
            stderr.warn(f"Left out: {error}", stacklevel=2)
            continue
        if len(crops) < _MOST_CROPS:
            crops.append(equal_size_crops(codec, pixels, bpp))
    if not measured:
        raise checks.invalid("inputs", "pictures that can be read", list(map(str, inputs)))
    curves = {
        name: np.mean([np.minimum(m[name], [np.inf, peers.HIGHEST_PSNR]) for m in measured], 0)
        for name in contenders
    }
    table = f"Means over {len(measured)} picture(s), in RGB.\n\n{tabulate(curves)}\n"
    files.write_text(out / OUTPUTS[0], table)
    draw_curves(curves, out / OUTPUTS[1])
    draw_crops(crops, out / OUTPUTS[2])
    return table


def tabulate(curves: Mapping[str, np.ndarray]) -> str:
    """Returns a table of each codec's PSNR at some sizes, and of our bytes beside its own."""
    rates, rows = (0.25, 0.5, 1, 2), []
    for name, curve in curves.items():
        sizes, scores = curve[np.argsort(curve[:, 0])].T
        at_rates = np.interp(np.log(rates), np.log(sizes), scores, math.nan, math.nan)
        change = math.nan if name == OURS else peers.bjontegaard(curves[OURS], curve)
        cells = [*(f"{score:.2f}" for score in at_rates), f"{change:+.1f}%"]
        rows.append([name, *("" if "nan" in cell else cell for cell in cells)])
    header = ["codec", *(f"dB at {rate} bpp" for rate in rates), f"{OURS}'s bytes at equal PSNR"]
    return markdown(header, rows)


def equal_size_crops(codec: PhotoCodec, pixels: np.ndarray, bpp: float) -> Crops:
    """Returns the centre from each codec, under a title. No peer gets fewer bytes than ours."""
    try:
        data = codec.compress(pixels, bpp=bpp)
    except SizeError as error:
        data = error.data or codec.compress(pixels, 0)
    results = {OURS: (data, codec.decompress(data))}
    for name, peer in peers.available().items():
        theirs = _smallest_of_at_least(peer, pixels, len(data))
        results[name] = theirs, peer.decode(theirs)
    top, left = (max(side - _CROP, 0) // 2 for side in pixels.shape[:2])
    centre = np.s_[top : top + _CROP, left : left + _CROP]
    crops = {"original": pixels[centre].copy()}
    for name, (data, decoded) in results.items():
        title = f"{name}\n{len(data):,} bytes, {peers.psnr(pixels, decoded):.1f} dB"
        crops[title] = decoded[centre].copy()
    return crops


def draw_curves(curves: Mapping[str, np.ndarray], path: files.PathLike) -> None:
    """Draws PSNR against bits a pixel."""
    with plots.figure(path, 6.4, 4.2) as canvas:
        axes = canvas.subplots()
        for name, curve in curves.items():
            style = "o-" if name == OURS else ":" if "published" in name else ".-"
            axes.plot(curve[:, 0], curve[:, 1], style, label=name, markersize=4)
        axes.set(xscale="log", xlabel="bits a pixel", ylabel="RGB PSNR, dB")
        axes.xaxis.get_major_locator().set_params(base=2)
        axes.xaxis.set_major_formatter("{x:g}")
        axes.minorticks_off()
        axes.grid(alpha=0.3)
        axes.legend(fontsize="small")


def draw_crops(rows: Sequence[Crops], path: files.PathLike) -> None:
    """Draws a row of titled crops for each picture."""
    with plots.figure(path, 2.2 * len(rows[0]), 2.9 * len(rows)) as canvas:
        grid = canvas.subplots(len(rows), len(rows[0]), squeeze=False)
        for row, crops in zip(grid, rows, strict=True):
            for axes, (title, crop) in zip(row, crops.items(), strict=True):
                axes.imshow(crop, interpolation="nearest")
                axes.set_title(title, fontsize=10)
                axes.set_axis_off()


def _read(path: Path) -> np.ndarray:
    pixels = pictures.as_rgb(pictures.read(path).pixels)
    if max(pixels.shape) > _LONGEST_SIDE:
        raise ValueError(
            f"{path} has a side of more than {_LONGEST_SIDE:,}, which WebP cannot hold."
        )
    return np.ascontiguousarray(pixels)


def _smallest_of_at_least(peer: peers.Contender, pixels: np.ndarray, size: int) -> bytes:
    low, high = 0, 100
    while low < high:
        middle = (low + high) // 2
        is_enough = len(peer.encode(pixels, middle)) >= size
        low, high = (low, middle) if is_enough else (middle + 1, high)
    return peer.encode(pixels, low)
