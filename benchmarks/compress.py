"""A binary model's files beside general-purpose ones, and its speed beside `predict`.

JBIG needs `pbmtojbg` (Debian's jbigkit-bin). Memory needs Linux.
"""

import argparse
import bz2
import gzip
import io
import lzma
import math
import shutil
import subprocess
import tempfile
import timeit
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from measure import extra_memory
from PIL import Image, ImageChops

import keras_lattice as kl
from keras_lattice import data
from keras_lattice.data import _archives as archives
from keras_lattice.experiments import jobs


def other_sizes(x: np.ndarray) -> dict[str, int]:
    """Gives each compressor the better of packed and unpacked bits, or the images stacked."""
    forms = (np.packbits(x).tobytes(), x.astype(np.uint8).tobytes())
    tools: dict[str, Any] = {"gzip": gzip, "bzip2": bz2, "xz": lzma}
    sizes = {name: min(len(tool.compress(form)) for form in forms) for name, tool in tools.items()}
    stacked, png, pbm = Image.fromarray(x.reshape(-1, x.shape[2]) > 0), io.BytesIO(), io.BytesIO()
    stacked.save(png, "png", optimize=True)
    sizes["PNG"] = png.tell()
    if shutil.which("pbmtojbg"):
        ImageChops.invert(stacked).save(pbm, "ppm")
        jbig = subprocess.run(
            ["pbmtojbg", "-q"], input=pbm.getvalue(), capture_output=True, check=True
        )
        sizes["JBIG"] = len(jbig.stdout)
    return sizes


def report_sizes(model: kl.LatticeVAE, x: np.ndarray) -> None:
    sizes = {"ideal, effort=1": model.negative_log_likelihood(x).sum(dtype=float) / math.log(256)}
    for effort, refine in ((1, 0), (16, 0), (16, 10)):
        compressed = model.compress(x, effort=effort, refine=refine)
        np.testing.assert_array_equal(model.decompress(compressed), x)
        sizes[f"file, {effort=}, {refine=}"] = len(compressed)
    print("| | bytes | bits a pixel | nats an image |\n| --- | --- | --- | --- |")
    for name, size in (sizes | other_sizes(x)).items():
        nats = size * math.log(256) / len(x)
        print(f"| {name} | {size:,.0f} | {8 * size / x.size:.4f} | {nats:.2f} |")


def seconds(action: Callable[[], Any], repeats: int = 3) -> float:
    return min(timeit.repeat(action, number=1, repeat=repeats))


def report_speed(model: kl.LatticeVAE, x: np.ndarray) -> None:
    compressed = model.compress(x)
    predict = seconds(lambda: model.predict(x, batch_size=1000, verbose=0))
    print(f"predict: {predict:.2f} s")
    for name, action in (
        ("compress", lambda: model.compress(x)),
        ("decompress", lambda: model.decompress(compressed)),
    ):
        taken = seconds(action)
        print(f"{name}: {taken:.2f} s, {taken / predict:.1f} times predict")


def report_scaling(model: kl.LatticeVAE, x: np.ndarray, folder: Path) -> None:
    """Runs what the command line runs, on one and on ten copies of `x`."""
    steps = {
        "compress": lambda: archives.compress(
            model, folder / "x.npy", folder / "x.klt", progress=False
        ),
        "decompress": lambda: archives.decompress(
            model, folder / "x.klt", folder / "y.npy", overwrite=True, progress=False
        ),
    }
    for copies in (1, 10):
        np.save(folder / "x.npy", np.concatenate([x] * copies))
        for name, action in steps.items():
            with extra_memory() as memory:
                taken = seconds(action, 1)
            print(f"{name} {copies * len(x):,} from disk: {taken:.1f} s, {memory[0]:.0f} MB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", required=True, type=Path)
    parser.add_argument("--data", required=True, help="its test split is used")
    parser.add_argument("--only", choices=("sizes", "speed"))
    args = parser.parse_args()
    model, x = jobs.load_model(args.model), data.load(args.data).test
    if not isinstance(model, kl.LatticeVAE):
        parser.error("--model must be a LatticeVAE")
    if args.only != "speed":
        report_sizes(model, x)
        count = sum(math.prod(weight.shape) for weight in model.trainable_weights)
        print(f"\nThe model has {count:,} parameters, {4 * count / 1e6:.1f} MB in float32.\n")
    if args.only != "sizes":
        report_speed(model, x)
        with tempfile.TemporaryDirectory() as folder:
            report_scaling(model, x, Path(folder))


if __name__ == "__main__":
    main()
