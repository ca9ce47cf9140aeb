"""The photo codec's time beside AVIF's, and its time and memory by size. Memory needs Linux."""

import argparse
import functools
import multiprocessing
import time
import timeit
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from measure import peak_bytes

import keras_lattice as kl
from keras_lattice.experiments import report
from keras_lattice_runtime.photo import _images as images
from keras_lattice_runtime.photo import _peers as peers
from keras_lattice_runtime.photo import _pictures as pictures

# Our files of Kodak are then on either side of AVIF's at its default, 75.
QUALITIES = {"PhotoCodec": (50, 70), "AVIF": (75,)}
LARGE_SIZES = ((2000, 3000), (4000, 6000))


def seconds(call: Callable[[], Any]) -> float:
    return float(np.median(timeit.repeat(call, number=1, repeat=3)))


def warm_times(codec: peers.Contender, pixels: np.ndarray, quality: int) -> list[float]:
    data = codec.encode(pixels, quality)
    codec.decode(data)
    calls: tuple[Any, ...] = (
        functools.partial(codec.encode, pixels, quality),
        functools.partial(codec.decode, data),
    )
    return [*map(seconds, calls), 8 * len(data) / pixels[..., 0].size]


def large_row(photo: np.ndarray, size: tuple[int, int]) -> list[str]:
    """Mirrors a photograph up to `size`, and codes it once, with a warm codec."""
    codec = kl.PhotoCodec.pretrained()
    codec.decompress(codec.compress(photo))
    more = [(0, size[0] - photo.shape[0]), (0, size[1] - photo.shape[1]), (0, 0)]
    pixels, start = np.pad(photo, more, "symmetric"), time.perf_counter()
    data, middle = codec.compress(pixels), time.perf_counter()
    codec.decompress(data)
    times = [f"{middle - start:.1f} s", f"{time.perf_counter() - middle:.1f} s"]
    return [f"{size[0] * size[1] / 1e6:.0f}", *times, f"{peak_bytes() / 1e9:.2f} GB"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a folder of pictures. Every fourth is timed.")
    paths = images.list_images(parser.parse_args().data)[::4]
    photos = [pictures.as_rgb(pictures.read(path).pixels) for path in paths]
    codec = kl.PhotoCodec.pretrained()
    contenders = {"AVIF": peers.PEERS["AVIF"], "PhotoCodec": peers.ours(codec)}
    means = {
        f"{name}, quality {quality}": np.mean([warm_times(c, x, quality) for x in photos], 0)
        for name, c in contenders.items()
        for quality in QUALITIES[name]
    }
    reference = next(iter(means.values()))
    rows = [
        [
            name,
            f"{m[2]:.2f}",
            *(f"{1000 * m[i]:.0f} ms ({m[i] / reference[i]:.1f})" for i in (0, 1)),
        ]
        for name, m in means.items()
    ]
    print(report.markdown(["one picture", "bits a pixel", "encode", "decode"], rows), end="\n\n")

    # A process for each size, so that its peak is that picture's alone.
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        rows = list(pool.map(functools.partial(large_row, photos[0]), LARGE_SIZES))
    print(report.markdown(["megapixels", "encode", "decode", "the whole process's peak"], rows))


if __name__ == "__main__":
    main()
