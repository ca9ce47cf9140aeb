"""The E8 tokenizer beside FSQ and VQ, in one small autoencoder, at 8 and 16 bits a token."""

import math
from collections.abc import Callable
from typing import Any

import keras
import numpy as np
import tensorflow as tf
from common import parse
from keras import layers

import keras_lattice as kl
from keras_lattice.experiments import plots, training

BATCH_SIZE = 64
# The FSQ paper's recommended levels, and even ones. The better on validation data is kept.
FSQ_LEVELS = {8: [(8, 6, 5), (4, 4, 4, 4)], 16: [(8, 8, 8, 5, 5, 5), (4,) * 8]}
Trained = tuple[keras.Model, Callable[[np.ndarray], Any], int]


class FSQ(layers.Layer):
    """Finite scalar quantisation (Mentzer et al., 2023): squash each channel, then round it."""

    def __init__(self, levels: tuple[int, ...]) -> None:
        super().__init__()
        self.levels = np.array(levels, np.float32)

    def call(self, inputs: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        half = (self.levels - 1) / 2
        bounded = half * (1 + tf.tanh(inputs))
        digits = tf.round(bounded)
        tokens = tf.reduce_sum(digits * np.cumprod([1, *self.levels[:-1]]), -1, keepdims=True)
        return (bounded + tf.stop_gradient(digits - bounded)) / half - 1, tf.cast(tokens, tf.int32)


def networks(shape: tuple[int, ...], channels: int) -> tuple[keras.Model, keras.Model]:
    """Returns an encoder and a decoder with one latent position for each 4x4 pixels."""
    encoder = [
        keras.Input((*shape, 1)),
        layers.Conv2D(16, 4, 2, "same", activation="silu"),
        layers.Conv2D(48, 4, 2, "same", activation="silu"),
        layers.Dense(channels),
    ]
    decoder = [
        keras.Input((shape[0] // 4, shape[1] // 4, channels)),
        layers.Conv2D(64, 3, padding="same", activation="silu"),
        layers.Dense(64, "silu"),
        kl.layers.PixelShuffle(),
        layers.Conv2D(4, 3, padding="same"),
        kl.layers.PixelShuffle(),
    ]
    return keras.Sequential(encoder), keras.Sequential(decoder)


def train(kind: str | tuple[int, ...], bits: int, x: np.ndarray, epochs: int, seed: int) -> Trained:
    """Returns the autoencoder, a function from images to tokens, and the vocabulary's size."""
    keras.utils.set_random_seed(seed)
    encoder, decoder = networks(x.shape[1:3], 8 if isinstance(kind, str) else len(kind))
    batches = training.batches(x, BATCH_SIZE, shuffle=True)
    optimizer = keras.optimizers.Adam(
        keras.optimizers.schedules.CosineDecay(1e-2, epochs * len(batches))
    )
    if kind == "VQ":
        # One codebook of 65,536 is too slow to search, so 16 bits are two books of 256.
        model = kl.VQVAE(
            encoder=encoder,
            decoder=decoder,
            codes=bits // 8,
            codebook_size=256,
            likelihood=kl.likelihoods.Gaussian(0.1),
        )
        model.compile(optimizer)
        model.fit(batches, epochs=epochs, shuffle=False, verbose=0)
        return model, lambda images: model.encode(images) @ 256 ** np.arange(bits // 8), 2**bits
    bottleneck = kl.LatticeTokenizer("E8", 2 ** (bits // 8)) if isinstance(kind, str) else FSQ(kind)
    images = keras.Input(x.shape[1:])
    quantized, tokens = bottleneck(encoder(images))
    model = keras.Model(images, decoder(quantized))
    model.compile(optimizer, "mse")
    model.fit(batches.map(lambda batch: (batch, batch)), epochs=epochs, shuffle=False, verbose=0)
    return model, keras.Model(images, tokens), 2**bits if isinstance(kind, str) else math.prod(kind)


def mse(trained: Trained, x: np.ndarray) -> float:
    return float(np.mean(np.square(trained[0].predict(x, batch_size=1000, verbose=0) - x)))


def main() -> None:
    args, splits = parse("fashion_mnist", epochs=3, likelihood="gaussian", seeds=3)
    x, validation, test = (
        s.reshape(*s.shape[:3], 1).astype(np.float32)
        for s in (splits.train, splits.validation, splits.test)
    )
    rows = {"original": test[:12]}
    print("| bits | bottleneck | test MSE x 1000 | usage |\n| --- | --- | --- | --- |")
    for bits, candidates in FSQ_LEVELS.items():
        first: dict[Any, Trained] = {
            levels: train(levels, bits, x, args.epochs, 0) for levels in candidates
        }
        levels = min(first, key=lambda key: mse(first[key], validation))
        for name, kind in (("E8", "E8"), (f"FSQ {list(levels)}", levels), ("VQ", "VQ")):
            runs = [
                first[kind]
                if seed == 0 and kind in first
                else train(kind, bits, x, args.epochs, seed)
                for seed in range(args.seeds)
            ]
            errors = [1000 * mse(run, test) for run in runs]
            usage = np.mean([len(np.unique(tokenize(test))) / size for _, tokenize, size in runs])
            print(
                f"| {bits} | {name} | {np.mean(errors):.3f} ± {np.std(errors):.3f} | {usage:.0%} |",
                flush=True,
            )
            rows[f"{name.split()[0]}, {bits} bits"] = np.asarray(runs[0][0](test[:12]))
    plots.image_rows(rows, args.out / "tokens.png")


if __name__ == "__main__":
    main()
