"""A hyperprior codec, trained once with rounding, and then coded with each quantiser."""

import math
from pathlib import Path
from typing import Any

import keras
import numpy as np
import tensorflow as tf
from common import parse
from keras import layers

import keras_lattice as kl
from keras_lattice.experiments import plots, report, training

Coder = kl.LatticeEntropyModel

# Pixels run from 0 to 1. One model serves all these steps.
STEPS = (0.6, 0.42, 0.3, 0.2, 0.14, 0.1)
QUANTIZERS = {"rounding": "round", "tuned scalar": "Z", "E8": "E8", "trellis": "trellis"}


class Codec(keras.Model):
    """Each 4x4 pixels become 16 latents, whose means and scales a hyper-latent predicts."""

    def __init__(self, height: int, width: int) -> None:
        super().__init__()
        grid = (height // 4, width // 4)
        self.analysis = layers.Conv2D(16, 4, 4, kernel_initializer="orthogonal")
        self.synthesis = layers.Conv2DTranspose(1, 4, 4)
        self.hyper_analysis = keras.Sequential(
            [layers.Flatten(), layers.Dense(256, "silu"), layers.Dense(32)]
        )
        self.hyper_synthesis = keras.Sequential(
            [
                keras.Input((33,)),
                layers.Dense(256, "silu"),
                layers.Dense(math.prod(grid) * 32, kernel_initializer="zeros"),
                layers.Reshape((*grid, 32)),
            ]
        )
        self.side_model = kl.LatticeEntropyModel("round", learn_prior=True)
        self.entropy_model = kl.LatticeEntropyModel("round", learn_prior=False)

    def predict_latents(self, network: Any, z: Any, step: Any) -> tuple[Any, Any]:
        """Returns `loc` and `scale`. Beyond the network, each operation rounds alike anywhere."""
        steps = tf.reshape(step, [-1, 1]) * tf.ones_like(z[:, :1])
        loc, root = tf.split(network(tf.concat([z, steps], 1)), 2, -1)
        return loc, tf.square(root + 0.4)

    def call(self, images: tf.Tensor) -> tf.Tensor:
        """Returns each image's training loss, at a random step."""
        logs = np.log([min(STEPS), max(STEPS)])
        step = tf.exp(tf.random.uniform([tf.shape(images)[0], 1, 1, 1], *logs))
        y = self.analysis(images)
        z, side_nats = self.side_model(self.hyper_analysis(y), training=True)
        loc, scale = self.predict_latents(self.hyper_synthesis, z, step)
        values, nats = self.entropy_model(y, loc, scale, training=True, step=step)
        errors = tf.reduce_sum(tf.square((self.synthesis(values) - images) / step), [1, 2, 3])
        return side_nats + nats + 6 * errors

    def compress(self, images: np.ndarray, coder: Coder, step: float) -> tuple[bytes, bytes]:
        y = self.analysis(images)
        side = self.side_model.compress(self.hyper_analysis(y))
        return side, coder.compress(y, *self._conditions(side, step), step=step)

    def decompress(self, side: bytes, data: bytes, coder: Coder, step: float) -> np.ndarray:
        values = coder.decompress(data, *self._conditions(side, step), step=step)
        return np.clip(self.synthesis(values), 0, 1)

    def _conditions(self, side: bytes, step: float) -> tuple[Any, Any]:
        exact = kl.compression.reproducible(self.hyper_synthesis)
        return self.predict_latents(exact, self.side_model.decompress(side), step)


def train(images: np.ndarray, epochs: int) -> Codec:
    codec = Codec(*images.shape[1:3])
    codec(images[:1])
    codec.synthesis.kernel.assign(codec.analysis.kernel)  # Its inverse, being orthogonal.
    batches = training.batches(images, 64, shuffle=True).map(lambda x: (x, x[:, 0, 0, 0]))
    schedule = keras.optimizers.schedules.CosineDecay(3e-3, epochs * len(batches))
    codec.compile(keras.optimizers.Adam(schedule, global_clipnorm=100.0), lambda _, loss: loss)
    codec.fit(batches, epochs=epochs, shuffle=False, verbose=0)
    return codec


def measure(codec: Codec, images: np.ndarray, coder: Coder, step: float) -> tuple[float, float]:
    """Returns the bits an image of the real bytes, and the PSNR that they decode to."""
    side, data = codec.compress(images, coder, step)
    error = np.mean(np.square(codec.decompress(side, data, coder, step) - images))
    return 8 * len(side + data) / len(images), -10 * math.log10(error)


def saving(curve: np.ndarray, reference: np.ndarray) -> float:
    """Returns the mean share of bits saved at equal PSNR, where both curves have been measured."""
    low, high = max(curve[0, 1], reference[0, 1]), min(curve[-1, 1], reference[-1, 1])
    ours, theirs = (
        np.interp(np.linspace(low, high), c[:, 1], np.log(c[:, 0])) for c in (curve, reference)
    )
    return float(1 - np.exp(np.mean(ours - theirs))) if low < high else math.nan


def draw(curves: dict[str, np.ndarray], path: Path) -> None:
    with plots.figure(path, 5.5, 3.8) as figure:
        axes = figure.subplots()
        for name, curve in curves.items():
            axes.plot(*curve.T, ".-", label=name)
        axes.set(xlabel="bits an image, in real bytes", ylabel="PSNR, dB")
        axes.legend()


def main() -> None:
    args, splits = parse("fashion_mnist", epochs=5, likelihood="gaussian")
    images, test = (
        x.reshape(*x.shape[:3], 1).astype(np.float32) for x in (splits.train, splits.test)
    )
    codec, curves, rows = train(images, args.epochs), {}, []
    for name, quantizer in QUANTIZERS.items():
        coder = kl.LatticeEntropyModel(quantizer)
        curve = curves[name] = np.array([measure(codec, test, coder, step) for step in STEPS])
        ends = (f"{bits:.0f}, {psnr:.2f}" for bits, psnr in curve[[0, -1]])
        rows.append([name, *ends, f"{saving(curve, curves['rounding']):.1%}"])
    header = ["", *(f"bits, dB at step {STEPS[i]}" for i in (0, -1)), "bits saved on rounding"]
    print(report.markdown(header, rows))
    draw(curves, args.out / "rate_distortion.png")


if __name__ == "__main__":
    main()
