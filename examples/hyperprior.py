"""Trains a standard image codec with rounding, and then switches it to a trellis.

The networks stay as they were trained. The script prints the size of real files before and after
the switch, at equal PSNR, and then decodes the new files in another process with other threads.
"""

import argparse
import math
import os
import struct
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import keras
import numpy as np
from keras import layers, ops
from PIL import Image

import keras_lattice as kl
import keras_lattice_runtime as rt

WIDTH, LATENTS = 32, 64  # The published codec has 128 and 192 channels.
ERROR_WEIGHT = 0.013  # Bits a pixel for a unit of mean squared error: CompressAI's quality 4.
LATENT_GAIN = 8.0  # Latents start well above the rounding step, which shortens the training.
# Each stage's crop, batch and share of the steps. Small crops are cheap, and large ones show the
# hyper-networks what the inside of a picture looks like.
STAGES = ((64, 8, 0.9), (192, 2, 0.1))
STRIDE = 64  # Of the side latent. The main latent's is 16.
VALIDATION_SHARE = 0.05
HEADER = struct.Struct("<HHfI")  # A file's height, width, step, and the length of its side latent.


def down(filters: int, **kwargs: Any) -> layers.Layer:
    return layers.Conv2D(filters, 5, 2, "same", **kwargs)


def up(filters: int, **kwargs: Any) -> layers.Layer:
    return layers.Conv2DTranspose(filters, 5, 2, "same", **kwargs)


def chain(channels: int, *steps: layers.Layer) -> keras.Sequential:
    return keras.Sequential([keras.Input((None, None, channels)), *steps])


class Codec(keras.Model):
    """The codec of Minnen, Ballé and Toderici (2018), without its context model."""

    def __init__(self, width: int = WIDTH, latents: int = LATENTS) -> None:
        super().__init__()
        self.analysis = chain(
            3,
            layers.Rescaling(1 / 64, -2),
            *(layer for _ in range(3) for layer in (down(width), kl.GDN())),
            down(latents),
            layers.Rescaling(LATENT_GAIN),
        )
        self.synthesis = chain(
            latents,
            layers.Rescaling(1 / LATENT_GAIN),
            *(layer for _ in range(3) for layer in (up(width), kl.GDN(inverse=True))),
            up(3),
            layers.Rescaling(64, 128),
        )
        self.hyper_analysis = chain(
            latents,
            layers.Conv2D(width, 3, padding="same", activation="leaky_relu"),
            down(width, activation="leaky_relu"),
            down(width),
        )
        z = keras.Input((None, None, width))
        hidden = up(latents, activation="leaky_relu")(up(width, activation="leaky_relu")(z))
        loc, log_scale = ops.split(layers.Conv2D(2 * latents, 3, padding="same")(hidden), 2, -1)
        self.hyper_synthesis = keras.Model(z, [loc, ops.exp(ops.clip(log_scale, -8, 8))])
        self.side_model = kl.LatticeEntropyModel("round", learn_prior=True)
        self.rounding = kl.LatticeEntropyModel("round", learn_prior=False)

    def call(self, pictures: Any) -> Any:
        """Returns each picture's loss: its bits a pixel, plus its weighted error."""
        y = self.analysis(pictures)
        z, side_nats = self.side_model(self.hyper_analysis(y), training=True)
        values, nats = self.rounding(y, *self.hyper_synthesis(z), training=True)
        error = ops.mean(ops.square(self.synthesis(values) - pictures), (1, 2, 3))
        pixels = ops.cast(ops.shape(pictures)[1] * ops.shape(pictures)[2], "float32")
        return (side_nats + nats) / (math.log(2) * pixels) + ERROR_WEIGHT * error


def crops(pictures: list[np.ndarray], size: int, batch: int) -> Iterator[Any]:
    """Yields batches of random crops without end, with the labels that `fit` expects."""
    rng = np.random.default_rng(size)
    size = min(size, *(min(x.shape[:2]) // STRIDE * STRIDE for x in pictures))
    while True:
        chosen = [pictures[i] for i in rng.integers(len(pictures), size=batch)]
        corners = [rng.integers(np.subtract(x.shape[:2], size - 1)) for x in chosen]
        cut = [x[i : i + size, j : j + size] for x, (i, j) in zip(chosen, corners, strict=True)]
        yield np.array(cut, np.float32), np.zeros(batch, np.float32)


def train(codec: Codec, pictures: list[np.ndarray], steps: int) -> None:
    rate = keras.optimizers.schedules.CosineDecay(
        1e-4, steps, alpha=0.02, warmup_target=2e-3, warmup_steps=max(steps // 50, 1)
    )
    optimizer = keras.optimizers.Adam(rate, global_clipnorm=1.0)
    codec.compile(optimizer, lambda _, loss: loss, jit_compile=False)
    for size, batch, share in STAGES:
        count = math.ceil(share * steps)
        codec.fit(crops(pictures, size, batch), steps_per_epoch=count, shuffle=False, verbose=2)


class Files:
    """Turns pictures into bytes and back, with any entropy coder for the main latent."""

    def __init__(self, codec: Codec) -> None:
        self.codec = codec
        # The decoder must find exactly the encoder's scales, so both run this copy of the network.
        self.predict = kl.compression.reproducible(codec.hyper_synthesis)

    def analyse(self, picture: np.ndarray) -> tuple[bytes, Any]:
        """Returns the bytes of the side latent, and the main latent with its means and scales."""
        margins = [(0, -size % STRIDE) for size in picture.shape[:2]]
        y = self.codec.analysis(np.pad(picture, [*margins, (0, 0)], "edge")[None].astype("float32"))
        side = self.codec.side_model.compress(self.codec.hyper_analysis(y))
        return side, (
            ops.convert_to_numpy(y),
            *self.predict(self.codec.side_model.decompress(side)),
        )

    def synthesise(self, values: np.ndarray, height: int, width: int) -> np.ndarray:
        pixels = ops.convert_to_numpy(self.codec.synthesis(values))[0, :height, :width]
        return np.clip(np.rint(pixels), 0, 255).astype(np.uint8)

    def compress(self, picture: np.ndarray, coder: rt.EntropyCoder, step: float) -> bytes:
        side, (y, loc, scale) = self.analyse(picture)
        header = HEADER.pack(*picture.shape[:2], step, len(side))
        return header + side + coder.compress(y, loc, scale, step=np.float32(step))

    def decompress(self, data: bytes, coder: rt.EntropyCoder) -> np.ndarray:
        height, width, step, length = HEADER.unpack_from(data)
        side, main = data[HEADER.size :][:length], data[HEADER.size + length :]
        loc, scale = self.predict(self.codec.side_model.decompress(side))
        return self.synthesise(coder.decompress(main, loc, scale, step=step), height, width)


def switched(quantizer: str, sample: list[np.ndarray]) -> rt.EntropyCoder:
    """The whole switch: a new quantiser, whose tables are fitted to some of the codec's latents."""
    coder = rt.EntropyCoder(quantizer)
    coder.adapt(*sample)
    return coder


def psnr(pictures: list[np.ndarray], decoded: list[np.ndarray]) -> float:
    """The mean over the pictures of the peak signal-to-noise ratio, in decibels."""
    errors = [np.mean((a - b.astype(float)) ** 2) for a, b in zip(pictures, decoded, strict=True)]
    return float(np.mean(10 * np.log10(255**2 / np.array(errors))))


def step_for(
    target: float, files: Files, coder: rt.EntropyCoder, pictures: list[np.ndarray], latents: Any
) -> float:
    """Finds the step at which `coder` gives the PSNR `target`, by the secant method."""

    def excess(step: float) -> float:
        values = (coder.quantize(y, loc, scale, step=step)[0] for y, loc, scale in latents)
        decoded = [files.synthesise(v, *x.shape[:2]) for v, x in zip(values, pictures, strict=True)]
        return psnr(pictures, decoded) - target

    (before, missed_before), step = (1.0, excess(1.0)), 1.05
    for _ in range(4):
        missed = excess(step)
        if abs(missed) < 0.001 or missed == missed_before:
            break
        move = missed * (step - before) / (missed_before - missed)
        before, missed_before, step = step, missed, float(np.clip(step + move, 0.5, 2))
    return step


def compare(files: Files, validation: list[np.ndarray], test: list[np.ndarray], out: Path) -> None:
    """Prints the table, and leaves the last row's coder, files and pictures in `out`."""
    latents = [files.analyse(picture)[1] for picture in validation]
    sample = [np.concatenate(arrays, None)[None] for arrays in zip(*latents, strict=True)]
    coders = {
        "rounding, as trained": rt.EntropyCoder("round"),
        "rounding, adapted": switched("round", sample),
        "tuned scalar, adapted": switched("Z", sample),
        "trellis, default tables": rt.EntropyCoder("trellis"),
        "trellis, adapted": switched("trellis", sample),
    }
    latents = [files.analyse(picture)[1] for picture in test]
    print("| quantiser | step | PSNR, dB | bytes | bits a pixel | against the first row |")
    print("| --- " * 6 + "|")
    target = reference = 0.0
    for name, coder in coders.items():
        step = step_for(target, files, coder, test, latents) if reference else 1.0
        data = [files.compress(picture, coder, step) for picture in test]
        decoded = [files.decompress(file, coder) for file in data]
        rate = np.mean([8 * len(d) / x[..., 0].size for d, x in zip(data, test, strict=True)])
        quality, size = psnr(test, decoded), sum(map(len, data))
        if not reference:
            target, reference = quality, size
        change = size / reference - 1
        print(f"| {name} | {step:.3f} | {quality:.3f} | {size:,} | {rate:.4f} | {change:+.1%} |")
    coder.save(out / "coder.kle")
    for index, (file, picture) in enumerate(zip(data, decoded, strict=True)):
        (out / f"{index}.bin").write_bytes(file)
        Image.fromarray(picture).save(out / f"{index}.png", compress_level=1)


def decode_again(files: Files, out: Path, count: int) -> None:
    """Decodes what `compare` left. One wrong symbol would fail the checksum, and raise."""
    coder, largest = rt.EntropyCoder.load(out / "coder.kle"), 0
    for index in range(count):
        picture = files.decompress((out / f"{index}.bin").read_bytes(), coder).astype(int)
        largest = max(largest, np.abs(picture - read(out / f"{index}.png")).max())
    print(f"Another process decoded {count} files. Its pixels differ by at most {largest} in 255.")


def read(path: Path) -> np.ndarray:
    with Image.open(path) as picture:
        return np.asarray(picture.convert("RGB"))


def pictures_in(folder: str) -> list[Path]:
    readable = Image.registered_extensions()
    paths = sorted(path for path in Path(folder).glob("*") if path.suffix.lower() in readable)
    if not paths:
        raise argparse.ArgumentTypeError(f"{folder} is not a folder with pictures in it")
    return paths


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("train", type=pictures_in, help="a folder of photographs; the last 5%% are for `adapt`")
    add("test", type=pictures_in, help="another folder, such as the Kodak set")
    add("--steps", type=int, default=4_500, help="of training (%(default)s)")
    add("--weights", type=Path, help="of an earlier run, to skip the training")
    add("--out", type=Path, default=Path("runs/hyperprior"), help="(%(default)s)")
    add("--decode", action="store_true", help="only decode the files of an earlier run")
    args = parser.parse_args()

    keras.utils.set_random_seed(0)
    codec, saved = Codec(), args.out / "codec.weights.h5"
    codec(np.zeros((1, STRIDE, STRIDE, 3), "float32"))
    if args.decode:
        codec.load_weights(saved)
        return decode_again(Files(codec), args.out, len(args.test))

    kept = math.floor(len(args.train) * (1 - VALIDATION_SHARE))
    training, validation = ([read(p) for p in ps] for ps in (args.train[:kept], args.train[kept:]))
    if not training or any(min(x.shape[:2]) < STRIDE for x in training + validation):
        parser.error(f"training needs two pictures or more, of at least {STRIDE} pixels a side")
    args.out.mkdir(parents=True, exist_ok=True)
    if args.weights:
        codec.load_weights(args.weights)
    else:
        train(codec, training, args.steps)
    codec.save_weights(saved)

    # Padding would show `adapt` latents that are not a photograph's.
    validation = [
        x[: len(x) // STRIDE * STRIDE, : x.shape[1] // STRIDE * STRIDE] for x in validation
    ]
    compare(Files(codec), validation, [read(path) for path in args.test], args.out)
    threads = dict.fromkeys(
        ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "TF_NUM_INTRAOP_THREADS"), "3"
    )
    sys.stdout.flush()
    subprocess.run([sys.executable, *sys.argv, "--decode"], env=os.environ | threads, check=True)
    return None


if __name__ == "__main__":
    main()
