"""The steps that turn a trained Gaussian VAE into a lattice one."""

import math
from typing import Any, NamedTuple

import keras
import numpy as np
from keras import layers

from keras_lattice import checks
from keras_lattice.lattices import Lattice
from keras_lattice.layers import DitheredLattice, LatticePrior
from keras_lattice.models import likelihoods, wiring
from keras_lattice.models.gaussian_vae import GaussianVAE

# A block whose means vary less than this share of its noise's variance carries nothing.
_UNUSED_SIGNAL = 0.02
_BATCH_SIZE = 200


class Layout(NamedTuple):
    """Where each Gaussian dimension goes: `(mean - centre) @ forward` is the lattice's input."""

    centre: np.ndarray
    forward: np.ndarray
    backward: np.ndarray
    scales: np.ndarray


class Source(NamedTuple):
    """A Gaussian VAE's networks, a likelihood for its conversion, and its posterior on the data."""

    encoder: keras.Model
    decoder: keras.Model
    likelihood: likelihoods.Likelihood
    means: np.ndarray
    variances: np.ndarray


def describe(source: Any, x: np.ndarray, likelihood: Any) -> Source:
    """Reads a `GaussianVAE`, or a user's pair of networks."""
    if x.ndim < 2 or len(x) < 2:
        raise checks.invalid("x.shape", "a batch of at least two examples", x.shape)
    if isinstance(source, GaussianVAE) and source.built:
        if likelihood is not None:
            raise checks.invalid("likelihood", "left out: a GaussianVAE has its own", likelihood)
        copy = type(source.likelihood).from_config(source.likelihood.get_config())
        copy.build((None, source.data_size))
        copy.set_weights(source.likelihood.get_weights())
        return Source(source.encoder, source.decoder, copy, *source.moments(x))
    is_pair = isinstance(source, (tuple, list)) and len(source) == 2
    if not (is_pair and all(isinstance(network, keras.Model) for network in source)):
        raise checks.invalid("source", "a trained GaussianVAE, or (encoder, decoder)", source)
    encoder, decoder = source
    likelihood = likelihoods.get(likelihood or "bernoulli")
    inputs = likelihood.check(checks.as_tensor("x", x)).numpy() / likelihood.peak
    return Source(encoder, decoder, likelihood, *_read_posterior(encoder, decoder, inputs))


def _read_posterior(
    encoder: keras.Model, decoder: keras.Model, x: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    shaped = x.reshape(-1, *wiring.input_shape(encoder, x.shape[1:]))
    outputs = keras.tree.flatten(encoder.predict(shaped, batch_size=1000, verbose=0))
    inputs = getattr(decoder, "inputs", None)
    if len(outputs) == 1:
        size = outputs[0].shape[-1]
        if size % 2 or (inputs and size != 2 * inputs[0].shape[-1]):
            expected = "means and log variances, as two outputs or as the halves of one"
            raise checks.invalid("encoder.output_shape", expected, outputs[0].shape)
        outputs = np.split(outputs[0], 2, -1)
    return outputs[0], np.exp(outputs[1].astype(np.float64))


def plan_layout(lattice: Lattice, means: np.ndarray, variances: np.ndarray) -> Layout:
    """Groups dimensions of like variance into blocks, and matches each block's step to them.

    A gain for each dimension makes up what difference remains within a block. Zeros fill the
    last block, and a block that carries nothing is held at the origin, where it costs nothing.
    """
    size, dim = means.shape[-1], lattice.dim
    noise = np.broadcast_to(variances, means.shape).reshape(-1, size).mean(0)
    means = means.reshape(-1, size).astype(np.float64)
    if not (np.isfinite(means).all() and np.isfinite(noise).all() and noise.all()):
        raise ValueError(
            "The encoder's means and variances must be finite, and its variances positive."
        )
    order = np.argsort(noise, kind="stable")
    blocks = [order[start : start + dim] for start in range(0, size, dim)]
    forward, backward, scales = (
        np.zeros((size, len(blocks) * dim)),
        np.zeros((len(blocks) * dim, size)),
        [],
    )
    for number, members in enumerate(blocks):
        stddev = math.exp(np.log(noise[members]).mean() / 2)
        gains, slots = stddev / np.sqrt(noise[members]), number * dim + np.arange(len(members))
        if (means[:, members].var(0) / noise[members]).mean() > _UNUSED_SIGNAL:
            forward[members, slots] = gains
        backward[slots, members] = 1 / gains
        scales.append(stddev / math.sqrt(lattice.second_moment))
    return Layout(means.mean(0), forward, backward, np.array(scales))


def wrap_networks(
    source: Source, layout: Layout, data_shape: tuple[int, ...]
) -> tuple[keras.Model, keras.Model]:
    """Returns copies of the networks, with the layout's linear maps on their latent sides."""
    encoder, decoder = source.encoder, source.decoder
    logits = isinstance(source.likelihood, likelihoods.Bernoulli)
    if len(getattr(encoder, "outputs", None) or ()) > 1:
        # This also leaves out the sampling layer, which need not be serialisable.
        encoder = keras.Model(encoder.inputs[0], encoder.outputs[0], name="mean")
    inputs = keras.Input(wiring.input_shape(encoder, data_shape))
    features = keras.tree.flatten(_copy(encoder, inputs))[0]
    # Rows of zeros pass over any log variances that follow the means.
    forward = np.pad(layout.forward, [(0, features.shape[-1] - len(layout.forward)), (0, 0)])
    encoded = _affine(features, forward, -layout.centre @ layout.forward, "to_blocks")
    latents = keras.Input(encoded.shape[1:])
    outputs = _copy(
        decoder, _affine(latents, layout.backward, layout.centre, "from_blocks"), logits
    )
    decoder = keras.Model(latents, outputs, name="decoder")
    if logits and wiring.gives_probabilities(decoder, tuple(encoded.shape[1:])):
        raise ValueError(
            "A Bernoulli `decoder` must give logits, or end in a layer whose activation is the "
            "sigmoid. Received: a decoder whose outputs all lie in [0, 1]"
        )
    return keras.Model(inputs, encoded, name="encoder"), decoder


def fit_prior(
    prior: LatticePrior, layout: Layout, means: np.ndarray, epochs: int, verbose: Any
) -> None:
    """Trains the prior alone, on the encoder's outputs under fresh dither."""
    features = ((means - layout.centre) @ layout.forward).astype(np.float32)
    inputs = keras.Input(features.shape[1:])
    latents, scales = DitheredLattice(prior.lattice, layout.scales.tolist(), return_scale=True)(
        inputs
    )
    fitter = keras.Model(inputs, prior(latents, scale=scales))
    steps = epochs * math.ceil(len(features) / _BATCH_SIZE)
    optimizer = keras.optimizers.Adam(keras.optimizers.schedules.CosineDecay(1e-2, steps))
    fitter.compile(optimizer, loss=lambda _, rate: rate)
    fitter.fit(features, np.zeros(len(features)), _BATCH_SIZE, epochs, verbose)


def _affine(inputs: Any, kernel: np.ndarray, bias: np.ndarray, name: str) -> Any:
    layer = layers.Dense(len(bias), dtype="float32", name=name)
    outputs = layer(inputs)
    layer.set_weights([kernel, bias])
    return outputs


def _copy(network: keras.Model, inputs: Any, strip_sigmoid: bool = False) -> Any:
    """Applies a copy of `network`, so that fine-tuning leaves the original alone."""
    if type(network).__name__ in ("Functional", "Sequential"):
        copy = keras.models.clone_model(network, recursive=True)
    else:
        copy = type(network).from_config(network.get_config())
    if strip_sigmoid:
        _strip_sigmoid(copy)
    outputs = copy(inputs)
    copy.set_weights(network.get_weights())
    return outputs


def _strip_sigmoid(network: keras.Model) -> None:
    computing = [
        layer for layer in network.layers if not isinstance(layer, (layers.Reshape, layers.Flatten))
    ]
    if computing and isinstance(computing[-1], keras.Model):
        _strip_sigmoid(computing[-1])
    elif computing and getattr(computing[-1], "activation", None) is keras.activations.sigmoid:
        computing[-1].activation = keras.activations.linear
