"""The photo codec's speed beside AVIF's, its command's time, and its growth with the pixels.

Both codecs get the same threads: `OMP_NUM_THREADS`, or one a core. Measuring memory needs Linux.
"""

import argparse
import functools
import multiprocessing
import os
import subprocess
import sys
import tempfile
import timeit
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from measure import peak_bytes
from PIL import AvifImagePlugin

import keras_lattice_runtime as rt
from keras_lattice_runtime import _threads as threads
from keras_lattice_runtime._markdown import markdown
from keras_lattice_runtime.photo import _images as images
from keras_lattice_runtime.photo import _peers as peers
from keras_lattice_runtime.photo import _pictures as pictures

# Our files of Kodak's pictures are then on either side of AVIF's at its default, 75.
SETTINGS = (("AVIF", 75), ("PhotoCodec", 50), ("PhotoCodec", 70))
LARGE_SIZES = ((1265, 1897), (2000, 3000), (4000, 6000))
COMMAND = "import sys, keras_lattice_cli; sys.exit(keras_lattice_cli.main())"


def seconds(call: Callable[[], Any], repeats: int = 3) -> float:
    return float(np.median(timeit.repeat(call, number=1, repeat=repeats)))


def warm_table(photos: Sequence[np.ndarray]) -> str:
    """Times the codecs in turn on each picture, so that a drift in speed affects them alike."""
    AvifImagePlugin.DEFAULT_MAX_THREADS = threads.count()
    codecs = {"AVIF": peers.PEERS["AVIF"], "PhotoCodec": peers.ours(rt.PhotoCodec.pretrained())}

    def measure(codec: peers.Contender, quality: int, pixels: np.ndarray) -> list[float]:
        data = codec.encode(pixels, quality)
        encoding = seconds(functools.partial(codec.encode, pixels, quality))
        decoding = seconds(functools.partial(codec.decode, data))
        return [encoding, decoding, 8 * len(data) / pixels[..., 0].size]

    means = np.mean([[measure(codecs[name], q, x) for name, q in SETTINGS] for x in photos], 0)
    rows = [
        [
            f"{name}, quality {quality}",
            f"{mean[2]:.2f}",
            *(f"{1000 * mean[i]:.0f} ms ({mean[i] / means[0, i]:.2f})" for i in (0, 1)),
        ]
        for (name, quality), mean in zip(SETTINGS, means, strict=True)
    ]
    return markdown(["one picture", "bits a pixel", "encode", "decode"], rows)


def command_table(photos: Sequence[np.ndarray]) -> str:
    """Times whole commands on the first picture. Their compiled code starts from an empty cache."""
    with tempfile.TemporaryDirectory() as folder:
        rt.photo.write(Path(folder, "a.png"), rt.photo.Picture(photos[0]))
        settings = {**os.environ, "NUMBA_CACHE_DIR": folder, "KERAS_BACKEND": "tensorflow"}
        # After an ordinary install, Python has its bytecode at hand.
        settings.pop("PYTHONDONTWRITEBYTECODE", None)

        def python(*arguments: str) -> Callable[[], Any]:
            line = [sys.executable, "-c", *arguments]
            return lambda: subprocess.run(
                line, cwd=folder, env=settings, check=True, capture_output=True
            )

        encode = python(COMMAND, "photo", "encode", "a.png", "a.klp", "--overwrite")
        decode = python(COMMAND, "photo", "decode", "a.klp", "b.png", "--overwrite")
        times = {
            "the first `photo encode`, which compiles": seconds(encode, repeats=1),
            "`photo encode`": seconds(encode),
            "`photo decode`": seconds(decode),
        }
        reference = times['`python -c "import keras"`'] = seconds(python("import keras"))
    rows = [[name, f"{time:.2f} s", f"{time / reference:.2f}"] for name, time in times.items()]
    return markdown(["command", "time", "over the import"], rows)


def large_table(photos: Sequence[np.ndarray]) -> str:
    """Mirrors the first picture up to each size, and codes it once in each direction."""
    rows = []
    context = multiprocessing.get_context("spawn")
    # Each job has a process of its own, so that the peak memory is that job's alone.
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        for height, width in LARGE_SIZES:
            data, *encoding = pool.submit(encode_large, photos[0], height, width).result()
            decoding = pool.submit(decode_large, data).result()
            megapixels = height * width / 1e6
            rows.append([f"{megapixels:.1f}"])
            for time, peak in (encoding, decoding):
                rows[-1] += [f"{time:.2f} s ({time / megapixels:.2f})", f"{peak / 1e9:.2f} GB"]
    return markdown(["megapixels", "encode", "peak memory", "decode", "peak memory"], rows)


def encode_large(photo: np.ndarray, height: int, width: int) -> tuple[bytes, float, float]:
    more = [(0, height - photo.shape[0]), (0, width - photo.shape[1]), (0, 0)]
    codec, pixels, files = warm_codec(), np.pad(photo, more, "symmetric"), []
    time = seconds(lambda: files.append(codec.compress(pixels)), repeats=1)
    return files[0], time, peak_bytes()


def decode_large(data: bytes) -> tuple[float, float]:
    return seconds(functools.partial(warm_codec().decompress, data), repeats=1), peak_bytes()


def warm_codec() -> rt.PhotoCodec:
    """Returns a codec whose compiled code is loaded."""
    codec = rt.PhotoCodec.pretrained()
    codec.decompress(codec.compress(np.zeros((64, 64, 3), np.uint8)))
    return codec


def main() -> None:
    tables = {"warm": warm_table, "command": command_table, "large": large_table}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a folder of pictures. Every fourth is timed.")
    parser.add_argument("--only", nargs="+", choices=tables, default=tables, help="which tables")
    args = parser.parse_args()
    paths = images.list_images(args.data)[::4]
    photos = [pictures.as_rgb(pictures.read(path).pixels) for path in paths]
    print(f"{threads.count()} thread(s)")
    warm_codec()
    for name in args.only:
        print(f"\n{tables[name](photos)}", flush=True)


if __name__ == "__main__":
    main()
