"""The steps that turn a trained Gaussian VAE into a lattice one."""

import math
from typing import Any, NamedTuple

import keras
import numpy as np
from keras import layers

from keras_lattice import _backend, checks
from keras_lattice.lattices import Lattice
from keras_lattice.layers import DitheredLattice, LatticePrior
from keras_lattice.models import _conditions, _heads, likelihoods, wiring
from keras_lattice.models.gaussian_vae import GaussianVAE

# A block whose means vary less than this share of its noise's variance carries nothing.
_UNUSED_SIGNAL = 0.02
_BATCH_SIZE = 200
# A copy may differ by this share of the largest output, which covers rounding in bfloat16.
_COPY_TOLERANCE = 0.01


class Layout(NamedTuple):
    """Where each Gaussian dimension goes: `(mean - centre) @ forward` is the lattice's input."""

    centre: np.ndarray
    forward: np.ndarray
    backward: np.ndarray
    scales: np.ndarray


class Source(NamedTuple):
    """A Gaussian VAE's networks, a likelihood for its conversion, and its posterior on the data.

    Attributes:
        mean_output: Which of the encoder's flattened outputs holds the means.
        probe: A few of the encoder's inputs, on which its copy is checked.
        input_shape: The shape in which the encoder takes an example, if it is known.
        condition_dim: The size of the condition, if there is one.
    """

    encoder: keras.Model
    decoder: keras.Model
    likelihood: likelihoods.Likelihood
    means: np.ndarray
    variances: np.ndarray
    mean_output: int = 0
    probe: Any = None
    input_shape: tuple[int, ...] | None = None
    condition_dim: int | None = None


def describe(source: Any, x: np.ndarray, likelihood: Any, condition: Any = None) -> Source:
    """Reads a `GaussianVAE`, or a user's pair of networks."""
    if x.ndim < 2 or len(x) < 2:
        raise checks.invalid("x.shape", "a batch of at least two examples", x.shape)
    if isinstance(source, GaussianVAE) and source.built:
        if likelihood is not None:
            raise checks.invalid("likelihood", "left out: a GaussianVAE has its own", likelihood)
        copy = type(source.likelihood).from_config(source.likelihood.get_config())
        copy.build((None, source.data_size))
        copy.set_weights(source.likelihood.get_weights())
        moments = source.moments(x, condition)
        rows = _backend.to_numpy(source._encoder_inputs(source._shaped(x[: _heads.PROBE_SIZE])))
        rows = rows.astype(np.float32)
        probe = _conditions.joined(
            source.encoder, rows, _some_conditions(source.condition_dim, rows)
        )
        return Source(
            source.encoder,
            source.decoder,
            copy,
            *moments,
            0,
            probe,
            rows.shape[1:],
            source.condition_dim,
        )
    is_pair = isinstance(source, (tuple, list)) and len(source) == 2
    if not (is_pair and all(isinstance(network, keras.Model) for network in source)):
        raise checks.invalid("source", "a trained GaussianVAE, or (encoder, decoder)", source)
    if condition is not None:
        expected = "left out, unless the source is a GaussianVAE"
        raise checks.invalid("condition", expected, type(condition).__name__)
    encoder, decoder = source
    likelihood = likelihoods.get(likelihood or "bernoulli")
    inputs = _backend.to_numpy(likelihood.check(checks.as_tensor("x", x))) / likelihood.peak
    inputs = inputs.reshape(-1, *wiring.input_shape(encoder, x.shape[1:]))
    posterior = _heads.read(encoder, decoder, inputs)
    return Source(encoder, decoder, likelihood, *posterior, inputs[: _heads.PROBE_SIZE])


def _some_conditions(size: int | None, rows: np.ndarray) -> np.ndarray | None:
    """Returns a condition for each row. Any will do, to compare a network with its copy."""
    return np.random.default_rng(0).random((len(rows), size), np.float32) if size else None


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
    encoder, output = source.encoder, source.mean_output
    logits = isinstance(source.likelihood, likelihoods.Bernoulli)
    if len(getattr(encoder, "outputs", None) or ()) > 1:
        # This also leaves out the sampling layer, which need not be serialisable.
        encoder, output = keras.Model(encoder.inputs[0], encoder.outputs[output], name="mean"), 0
    shape, size = (
        source.input_shape or wiring.input_shape(encoder, data_shape),
        source.condition_dim,
    )
    inputs = _inputs(encoder, shape, size)
    features = _apply_copy("encoder", encoder, inputs, source.probe, output)
    # Rows of zeros pass over any log variances that follow the means.
    forward = np.pad(layout.forward, [(0, features.shape[-1] - len(layout.forward)), (0, 0)])
    encoded = _affine(features, forward, -layout.centre @ layout.forward, "to_blocks")
    latents = _inputs(source.decoder, encoded.shape[1:], size)
    first, *rest = keras.tree.flatten(latents)
    # A condition that is appended to the latents passes through the map as it is.
    extra = _conditions.appended(source.decoder, size)
    backward = np.pad(layout.backward, (0, extra))
    backward[len(layout.backward) :, len(layout.centre) :] = np.eye(extra)
    unpacked = _affine(first, backward, np.pad(layout.centre, (0, extra)), "from_blocks")
    unpacked = [unpacked, *rest] if rest else unpacked
    probe = source.means[: _heads.PROBE_SIZE].astype(np.float32)
    probe = _conditions.joined(source.decoder, probe, _some_conditions(size, probe))
    outputs = _apply_copy("decoder", source.decoder, unpacked, probe, strip_sigmoid=logits)
    decoder = keras.Model(latents, outputs, name="decoder")
    if logits and wiring.gives_probabilities(decoder, tuple(encoded.shape[1:]), size):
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


def _inputs(network: keras.Model, shape: tuple[int, ...], condition_dim: int | None) -> Any:
    """Returns the inputs of a model that takes a condition in the way that `network` does."""
    symbolic = _conditions.symbolic("source", network, shape, condition_dim)
    return keras.tree.map_structure(lambda x: keras.Input(x.shape[1:]), symbolic)


def _affine(inputs: Any, kernel: np.ndarray, bias: np.ndarray, name: str) -> Any:
    layer = layers.Dense(len(bias), dtype="float32", name=name)
    outputs = layer(inputs)
    layer.set_weights([kernel, bias])
    return outputs


def _apply_copy(
    name: str,
    network: keras.Model,
    inputs: Any,
    probe: Any,
    output: int = 0,
    strip_sigmoid: bool = False,
) -> Any:
    """Returns one output of a copy of `network`, so that fine-tuning leaves the original alone."""
    if type(network).__name__ in ("Functional", "Sequential"):
        copy = keras.models.clone_model(network, recursive=True)
    else:
        copy = type(network).from_config(network.get_config())
    is_stripped = strip_sigmoid and _strip_sigmoid(copy)
    outputs = keras.tree.flatten(copy(inputs))
    copy.set_weights(network.get_weights())
    for layer in _backend.layers_in(copy):
        if isinstance(layer, layers.Normalization):
            layer.finalize_state()  # It keeps a copy of its weights.

    def run(model: keras.Model) -> np.ndarray:
        values = keras.tree.flatten(model(probe, training=False))[output]
        return np.asarray(_backend.to_numpy(values), np.float64)

    # A network that is random outside training cannot be compared with its copy.
    if probe is not None and np.array_equal(expected := run(network), run(network)):
        found = (1 + np.tanh(run(copy) / 2)) / 2 if is_stripped else run(copy)
        if np.abs(found - expected).max() > _COPY_TOLERANCE * np.abs(expected).max():
            raise ValueError(
                f"The `{name}` must keep all of its state in its weights and in `get_config`. "
                "Received: a network whose copy gives other outputs than it does"
            )
    return outputs[output]


def _strip_sigmoid(network: keras.Model) -> bool:
    """Removes a last sigmoid activation, and tells whether there was one."""
    computing = [
        layer for layer in network.layers if not isinstance(layer, (layers.Reshape, layers.Flatten))
    ]
    last = computing[-1] if computing else None
    if isinstance(last, keras.Model):
        return _strip_sigmoid(last)
    if last is None or getattr(last, "activation", None) is not keras.activations.sigmoid:
        return False
    last.activation = keras.activations.linear
    return True
