"""One or more instances of every public layer. Each takes 16 channels."""

import keras
import numpy as np

import keras_lattice as kl

LAYERS = {
    "quantizer": lambda: kl.LatticeQuantizer("E8", [0.5, 0.3]),
    "dithered": lambda: kl.DitheredLattice("D4", 0.5, True, return_scale=True, seed=1),
    "autoregressive": lambda: kl.LatticePrior("D4", hidden_units=20),
    "laplace": lambda: kl.LatticePrior("Z", "laplace", 0.5),
    "theta": lambda: kl.LatticePrior("A2", "theta", max_norm=20),
    "modulus tokenizer": lambda: kl.LatticeTokenizer(
        "D4", 3, 1.2, blocks=1, stages=2, relaxation="dither", seed=1
    ),
    "levels tokenizer": lambda: kl.LatticeTokenizer(
        levels=(8, 5, 5), scale=2.0, blocks=2, stages=2, stage_dropout=0.5, track_usage=True, seed=1
    ),
    "FSQ": lambda: kl.FSQ((8, 5, 5), blocks=2),
    "spherical": lambda: kl.SphericalTokenizer("Leech", blocks=1),
    "entropy model": lambda: kl.LatticeEntropyModel(states=4, seed=1),
}

# One takes row numbers and the other quantises nothing, so each has a test file of its own.
TESTED_APART = {kl.CompressedEmbedding, kl.GDN}


def functional(layer):
    inputs = keras.Input((None, 16))
    return keras.Model(inputs, layer(inputs))


def unseeded(create):
    """A new layer, with a name and a seed of its own, as each run of a user's script makes it."""
    layer = create()
    config = {**layer.get_config(), "name": None}
    return type(layer).from_config(config | ({"seed": None} if "seed" in config else {}))


def _embedding():
    table = keras.layers.Embedding(20, 16, weights=np.random.default_rng(0).normal(size=(20, 16)))
    return kl.CompressedEmbedding.from_embedding(table, 10)


def _detokenizer():
    tokenizer = kl.FSQ((8, 5, 5), blocks=16)
    tokenizer.build((None, 16))
    return kl.layers.LatticeDetokenizer(tokenizer)


# With the layers that the contract leaves out. These take `(batch, height, width, 16)`.
EVERY_LAYER = LAYERS | {
    "GDN": kl.GDN,
    "gated": lambda: kl.layers.GatedDense(4),
    "residual": kl.layers.ResidualBlock,
    "embedding": _embedding,
    "detokenizer": _detokenizer,
}
# How many trainable weights each has.
WEIGHTS = {
    **dict.fromkeys(("quantizer", "embedding"), 0),
    **dict.fromkeys(("dithered", "laplace"), 1),
    **dict.fromkeys(("entropy model", "GDN", "gated", "detokenizer"), 2),
    **dict.fromkeys(("modulus tokenizer", "levels tokenizer", "FSQ", "spherical", "residual"), 4),
    **dict.fromkeys(("autoregressive", "theta"), 6),
}


def takes_integers(layer):
    return isinstance(layer, kl.CompressedEmbedding | kl.layers.LatticeDetokenizer)
