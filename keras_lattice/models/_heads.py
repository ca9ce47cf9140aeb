"""Finds the means and the variances among the outputs of a user's own Gaussian encoder."""

import re
import warnings
from typing import Any, NamedTuple

import keras
import numpy as np

from keras_lattice import _backend, checks

# Enough examples to tell the outputs apart.
PROBE_SIZE = 256
_MEAN = re.compile(r"(^|[^a-z])z?(means?|mu|loc)($|[^a-z])")
_LOG_VARIANCE = re.compile(r"(log|ln)[^a-z]?var")
_OTHER_SPREAD = re.compile(r"(^|[^a-z]|log|ln)(var|variance|std|stddev|sd|sigma|scale)($|[^a-z])")


class Posterior(NamedTuple):
    """The means and variances of each example, and which flattened output holds the means."""

    means: np.ndarray
    variances: np.ndarray
    mean_output: int


def read(encoder: keras.Model, decoder: keras.Model, x: np.ndarray) -> Posterior:
    """Returns the posterior of `x`, or raises if the encoder's outputs are not as expected."""
    structure = encoder.predict(x, batch_size=1000, verbose=0)
    outputs = [np.asarray(output, np.float64) for output in keras.tree.flatten(structure)]
    if len(outputs) == 1:
        index, (means, log_variances) = 0, _halves(outputs[0], decoder)
    else:
        index, other = _choose(encoder, structure, x[:PROBE_SIZE])
        means, log_variances = outputs[index], outputs[other]
    if means.shape != log_variances.shape:
        shapes = [output.shape[1:] for output in outputs]
        raise checks.invalid("encoder.output_shape", "the same for means and variances", shapes)
    _refuse_swapped(decoder, x[:PROBE_SIZE], means[:PROBE_SIZE], log_variances[:PROBE_SIZE])
    # A trained posterior is narrower than the prior, so some log variances are negative.
    if (log_variances > 0).all():
        raise ValueError(
            "The `encoder` must give log variances. If it gives standard deviations, wrap it in "
            "a model that returns 2 * log(stddev). Received: values that are all positive"
        )
    return Posterior(means, np.exp(log_variances), index)


def _halves(output: np.ndarray, decoder: keras.Model) -> list[np.ndarray]:
    size, inputs = output.shape[-1], getattr(decoder, "inputs", None)
    if size % 2 or (inputs and size != 2 * inputs[0].shape[-1]):
        expected = "means and log variances, as two outputs or as the halves of one"
        raise checks.invalid("encoder.output_shape", expected, output.shape)
    return np.split(output, 2, -1)


def _choose(encoder: keras.Model, structure: Any, probe: np.ndarray) -> tuple[int, int]:
    """Returns where the means and the log variances are among the flattened outputs."""
    names = _names(encoder, structure)
    first, second = (keras.tree.flatten(encoder(probe, training=False)) for _ in range(2))
    first, second = (list(map(_backend.to_numpy, outputs)) for outputs in (first, second))
    # An output that changes from call to call is a sample.
    steady = [i for i in range(len(names)) if np.array_equal(first[i], second[i])]
    places = steady if len(steady) > 1 else list(range(len(names)))
    means = [i for i in places if _MEAN.search(names[i])]
    spreads = [i for i in places if _LOG_VARIANCE.search(names[i])]
    spreads = spreads or [i for i in places if _OTHER_SPREAD.search(names[i])]
    if isinstance(structure, dict) and not (means and spreads):
        expected = "named for what they hold, such as 'z_mean' and 'z_log_var', or be a list"
        raise checks.invalid("encoder.outputs", expected, sorted(structure))
    mean = (means or [i for i in places if i not in spreads] or places)[0]
    spread = next(i for i in spreads + places if i != mean)
    if spread in spreads and not _LOG_VARIANCE.search(names[spread]):
        warnings.warn(
            f"The encoder's output {names[spread]!r} is taken for a log variance. If it is a log "
            "standard deviation, wrap the encoder in a model that doubles it.",
            stacklevel=5,
        )
    return mean, spread


def _names(encoder: keras.Model, structure: Any) -> list[str]:
    """Returns each flattened output's key, or else the name of the layer that gives it."""
    paths = ["/".join(map(str, path)) for path, _ in keras.tree.flatten_with_path(structure)]
    layers = getattr(encoder, "output_names", None) or ()
    if hasattr(structure, "_fields"):
        paths = list(structure._fields) if len(structure) == len(paths) else paths
    elif not isinstance(structure, dict) and len(layers) == len(paths):
        paths = list(layers)
    return [path.lower() for path in paths]


def _refuse_swapped(
    decoder: keras.Model, x: np.ndarray, means: np.ndarray, log_variances: np.ndarray
) -> None:
    """Raises if the decoder restores the data from the supposed variances, and not the means."""
    rows = x.reshape(len(x), -1)

    def error(latents: np.ndarray) -> float:
        outputs = keras.tree.flatten(decoder(latents.astype(np.float32), training=False))[0]
        restored = _backend.to_numpy(outputs).astype(np.float64).reshape(len(x), -1)
        if restored.shape != rows.shape:
            return np.inf
        # The decoder may give values or logits.
        squashed = (1 + np.tanh(restored / 2)) / 2
        return min(np.square(guess - rows).mean() for guess in (restored, squashed))

    # To count, a reconstruction must beat both the other one and the data's own mean.
    if error(log_variances) < min(error(means) / 2, 0.9 * rows.var(0).mean()):
        raise ValueError(
            "The `encoder` must give means first and log variances second. "
            "Received: an encoder whose second output is the one that restores the data"
        )
