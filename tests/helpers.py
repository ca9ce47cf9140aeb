"""Small data and models for the tests that use Keras."""

import keras
import numpy as np
from scipy import stats

import keras_lattice as kl

MODELS = {
    "direct": lambda: kl.LatticeVAE("E8", 16, width=16, prior_options={"hidden_units": 24}),
    "proxy": lambda: kl.LatticeVAE("D4", 8, "linear", "gaussian_proxy", "theta"),
    "laplace": lambda: kl.LatticeVAE("Z", 8, "linear", prior="laplace"),
    "sampled": lambda: kl.LatticeVAE("A2", 8, "linear", prior="theta", source_samples=4),
    "gaussian": lambda: kl.GaussianVAE(8, "linear", data_dependent_variance=True),
    "gaussian autoregressive": lambda: kl.GaussianVAE(6, "linear", prior="autoregressive"),
    "concrete": lambda: kl.ConcreteVAE(12, "linear"),
    "vq": lambda: kl.VQVAE(8, "linear", codes=2, codebook_size=16),
}


def stripes(count, side=8, seed=0):
    """Binary images with something to learn: random rows, lightly corrupted."""
    rng = np.random.default_rng(seed)
    rows = rng.random((count, side, 1)) < 0.4
    return (rows ^ (rng.random((count, side, side)) < 0.03)).astype(np.uint8)


def perturb(layer, size=0.3, seed=0):
    """Moves a layer's trainable weights off their start, where zeros could hide a fault."""
    rng = np.random.default_rng(seed)
    for weight in layer.trainable_weights:
        fan_in = weight.shape[0] if "kernel" in weight.name else 1
        weight.assign_add(size * rng.normal(size=weight.shape) / np.sqrt(fan_in))
    return layer


def built(model, x):
    model.build(x.shape)
    return perturb(model)


def reloaded(model, folder):
    model.save(folder / "model.keras")
    return keras.saving.load_model(folder / "model.keras")


def nodes(function):
    """Every node of a concrete function, and of the functions that it calls."""
    graph = function.graph.as_graph_def()
    return [*graph.node, *(node for inner in graph.library.function for node in inner.node_def)]


def op_types(function):
    return {node.op for node in nodes(function)}


def spatial_networks(channels=8, outputs=1, activation=None):
    """A user's own pair of convolutional networks, for 8x8 images and 4x4 latents."""
    layers = keras.layers
    encoder = keras.Sequential([keras.Input((8, 8, 1)), layers.Conv2D(channels, 3, 2, "same")])
    decoder = keras.Sequential(
        [
            keras.Input((4, 4, channels)),
            layers.Conv2DTranspose(6, 3, 2, "same", activation=activation),
            layers.Conv2D(outputs, 1),
        ]
    )
    return {"encoder": encoder, "decoder": decoder}


def assert_frequencies(counts, probabilities):
    """A chi-squared test, with the rare and the unlisted outcomes pooled in the last count."""
    total = counts.sum()
    common = np.flatnonzero(probabilities * total >= 8)
    assert len(common) >= 2
    observed = np.append(counts[common], total - counts[common].sum())
    expected = np.append(probabilities[common], max(1 - probabilities[common].sum(), 1e-9)) * total
    assert stats.chi2.sf(((observed - expected) ** 2 / expected).sum(), len(common)) > 1e-4
