"""The autoencoder in which the tokenizers are compared, and its bottlenecks."""

from collections.abc import Callable
from typing import Any, NamedTuple

import keras
import numpy as np
from keras import layers

import keras_lattice as kl
from keras_lattice.experiments import training

WIDTH = 48
BATCH_SIZE = 64
LEARNING_RATE = 0.02
STDDEV = 0.1
# At this learning rate, `tanh` saturates unless FSQ's inputs are shrunk. Tuned on validation data.
FSQ_GAIN = 0.25


class Trained(NamedTuple):
    model: keras.Model
    tokenize: Callable[[np.ndarray], np.ndarray]
    vocabulary_size: int

    def reconstruct(self, x: np.ndarray) -> np.ndarray:
        return np.asarray(self.model.predict(x, batch_size=1000, verbose=0))


def residual_blocks(x: Any) -> Any:
    for _ in range(2):
        hidden = layers.Dense(2 * WIDTH, "silu")(layers.RMSNormalization()(x))
        x += layers.Dense(WIDTH, kernel_initializer="zeros")(hidden)
    return x


def networks(shape: tuple[int, ...], channels: int) -> tuple[keras.Model, keras.Model]:
    """Returns an encoder and a decoder with one latent position for each 4x4 pixels."""
    images = keras.Input(shape)
    hidden = residual_blocks(layers.Conv2D(WIDTH, 8, 4, "same")(layers.Rescaling(2, -0.6)(images)))
    encoder = keras.Model(images, layers.Dense(channels)(layers.RMSNormalization()(hidden)))

    latents = keras.Input(encoder.output_shape[1:])
    hidden = residual_blocks(layers.Conv2D(WIDTH, 3, padding="same")(latents))
    patches = layers.Dense(16 * shape[-1], kernel_initializer="zeros")(hidden)
    pixels = kl.layers.PixelShuffle()(kl.layers.PixelShuffle()(patches))
    return encoder, keras.Model(latents, pixels)


def train(kind: str, setting: Any, bits: int, x: np.ndarray, epochs: int, seed: int) -> Trained:
    """Trains the autoencoder around `"VQ"`, or a kind of bottleneck that `fixed_code` knows."""
    keras.utils.set_random_seed(seed)
    batches = training.batches(x, BATCH_SIZE, shuffle=True)
    steps = epochs * len(batches)
    schedule = keras.optimizers.schedules.CosineDecay(
        0.0, steps - steps // 20, warmup_target=LEARNING_RATE, warmup_steps=steps // 20
    )
    optimizer = keras.optimizers.Adam(schedule, beta_2=0.95)
    if kind == "VQ":
        trained = with_codebooks(x.shape[1:], bits, *setting)
        trained.model.compile(optimizer)
    else:
        trained = with_fixed_codes(x.shape[1:], kind, setting)
        # The weight makes this the loss of the VQ model's Gaussian likelihood.
        trained.model.compile(optimizer, "mse", loss_weights=x[0].size / (2 * STDDEV**2))
    pairs = batches.map(lambda batch: (batch, batch))
    trained.model.fit(pairs, epochs=epochs, shuffle=False, verbose=0)
    return trained


def fixed_code(kind: str, setting: Any) -> tuple[Any, int, float]:
    """Returns a tokenizer, its number of channels, and a factor for its words.

    The setting is the levels or the moduli. For words on a sphere it is the factor, their radius.
    """
    if kind == "Leech":
        return kl.SphericalTokenizer("Leech"), 24, setting
    if kind == "BSQ":
        return kl.SphericalTokenizer("binary", dim=18), 18, setting
    if kind == "FSQ":
        return kl.FSQ(setting, preserve_symmetry=True), len(setting), 1
    name = "modulus" if kind == "E8 modulus" else "levels"
    return kl.LatticeTokenizer(**{name: setting}), len(setting), 1


def with_fixed_codes(shape: tuple[int, ...], kind: str, setting: Any) -> Trained:
    bottleneck, channels, factor = fixed_code(kind, setting)
    encoder, decoder = networks(shape, channels)
    images = keras.Input(shape)
    quantized, tokens = bottleneck(encoder(images) * (FSQ_GAIN if kind == "FSQ" else 1))
    tokenizer = keras.Model(images, tokens)
    return Trained(
        keras.Model(images, decoder(factor * quantized)),
        lambda x: tokenizer.predict(x, batch_size=1000, verbose=0),
        bottleneck.vocabulary_size,
    )


def with_codebooks(shape: tuple[int, ...], bits: int, channels: int, commitment: float) -> Trained:
    # A codebook beyond 1,024 is too slow to search on a CPU, so larger sizes are two books.
    books = 1 if bits <= 10 else 2
    size = 2 ** (bits // books)
    encoder, decoder = networks(shape, channels)
    model = kl.VQVAE(
        encoder=encoder,
        decoder=decoder,
        codes=books,
        codebook_size=size,
        commitment=commitment,
        likelihood=kl.likelihoods.Gaussian(STDDEV),
    )
    return Trained(model, lambda x: model.encode(x) @ size ** np.arange(books), 2**bits)
