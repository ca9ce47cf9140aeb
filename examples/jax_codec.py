"""A small learned codec on JAX that writes real bytes.

    pip install jax matplotlib mlxtend
    python examples/jax_codec.py

It trains on 4,500 MNIST digits, compresses 500 others to one file, and decodes that file.
TensorFlow need not be installed.
"""

import argparse
import math
import os
from pathlib import Path
from typing import Any

os.environ["KERAS_BACKEND"] = "jax"  # Keras reads this when it is first imported.

import keras
import numpy as np
from keras import layers, ops
from matplotlib.image import imsave
from mlxtend.data import mnist_data

import keras_lattice as kl

PIXELS, WIDTH, LATENTS, TEST_DIGITS = 28 * 28, 256, 32, 500
ERROR_WEIGHT = 15.0  # The nats that a unit of a digit's summed squared error is worth.
LATENT_GAIN = 4.0  # Latents start well above the rounding step, which shortens the training.


class Codec(keras.Model):
    def __init__(self) -> None:
        super().__init__()
        self.encoder = keras.Sequential(
            [layers.Dense(WIDTH, "silu"), layers.Dense(LATENTS), layers.Rescaling(LATENT_GAIN)]
        )
        # It is given no means and scales, so it learns one of each for every latent.
        self.entropy_model = kl.LatticeEntropyModel()
        self.decoder = keras.Sequential(
            [layers.Rescaling(1 / LATENT_GAIN), layers.Dense(WIDTH, "silu"), layers.Dense(PIXELS)]
        )

    def call(self, digits: Any, training: bool = False) -> Any:
        """Returns each digit's loss: its code length in nats, plus its weighted error."""
        values, nats = self.entropy_model(self.encoder(digits), training=training)
        return nats + ERROR_WEIGHT * ops.sum(ops.square(self.decoder(values) - digits), -1)

    def latents(self, digits: np.ndarray) -> Any:
        """Joins the digits into one example, since the trellis gains most on long runs."""
        return self.encoder(digits)[None]

    def compress(self, digits: np.ndarray) -> bytes:
        return self.entropy_model.compress(self.latents(digits))

    def decompress(self, data: bytes) -> np.ndarray:
        return np.clip(self.decoder(self.entropy_model.decompress(data)[0]), 0, 1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--epochs", type=int, default=40, help="(%(default)s)")
    parser.add_argument("--out", type=Path, default=Path("runs/jax_codec"))
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    keras.utils.set_random_seed(0)
    digits = np.random.default_rng(0).permutation(np.float32(mnist_data()[0] / 255))
    test, training = digits[:TEST_DIGITS], digits[TEST_DIGITS:]

    codec, batch_size = Codec(), 50
    steps = args.epochs * math.ceil(len(training) / batch_size)
    optimizer = keras.optimizers.Adam(keras.optimizers.schedules.CosineDecay(3e-3, steps))
    codec.compile(optimizer, lambda _, loss: loss, jit_compile=True)
    codec.fit(training, np.zeros(len(training)), batch_size, args.epochs, verbose=2)
    codec.entropy_model.adapt(codec.latents(training))  # Fits its tables to the real latents.

    path = args.out / "digits.bin"
    path.write_bytes(codec.compress(test))
    restored = codec.decompress(path.read_bytes())
    size, psnr = path.stat().st_size, -10 * np.log10(np.mean(np.square(restored - test)))
    print(f"{len(test)} digits take {size:,} bytes, {size / len(test):.1f} each, at {psnr:.1f} dB.")
    rows = [np.concatenate(images[:16].reshape(-1, 28, 28), 1) for images in (test, restored)]
    imsave(args.out / "digits.png", np.vstack(rows), cmap="gray", vmin=0, vmax=1)
    print(f"{args.out / 'digits.png'} shows some digits above their reconstructions.")


if __name__ == "__main__":
    main()
