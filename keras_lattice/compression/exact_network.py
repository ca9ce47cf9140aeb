"""Keras networks run in arithmetic that every machine does alike."""

import numbers
from collections.abc import Callable, Iterable
from typing import Any

import keras
import numpy as np

from keras_lattice import checks, streams
from keras_lattice.compression._exact.copier import Copier, is_functional
from keras_lattice.compression._exact.functions import Function as Function
from keras_lattice.compression._exact.functions import NotReproducibleError as NotReproducibleError
from keras_lattice.compression._exact.layers import describe

_VALUES_PER_BATCH = 2**14  # Small batches keep a network's values in the cache.
# An example's outputs may move by this share of their size when it joins a batch. Rounding moves
# them far less, and an op across the examples far more.
_MIXING_TOLERANCE = 1e-3


def reproducible(network: keras.Layer) -> Callable[..., Any]:
    """Returns a snapshot of `network` whose outputs have the same bits on every machine.

    An entropy decoder must be given exactly the scales that the encoder had, but the last bits of a
    network's outputs vary. Those of the snapshot depend on neither the processor, the threads, the
    back end nor the batch. They agree with the network's own at inference to about four digits.
    Compute `loc` and `scale` with it, both to compress and to decompress.

    Args:
        network: A built model or layer. It may have several inputs and outputs, and layers of
            your own whose `call` uses `keras.ops`. docs/reference/reproducible.md lists what can
            be copied.

    Returns:
        A function that takes the network's arguments, as arrays or tensors with the examples first.
        It returns float32 NumPy arrays, in the network's structure of lists and dicts.

    Raises:
        ValueError: If a part of the network cannot be copied. The message names the part.

    Example:
        >>> z = keras.Input((4,))
        >>> loc, log_scale = keras.ops.split(keras.layers.Dense(6, "gelu")(z), 2, -1)
        >>> exact = kl.compression.reproducible(keras.Model(z, [loc, keras.ops.exp(log_scale)]))
        >>> [output.shape for output in exact(np.ones((5, 4)))]
        [(5, 3), (5, 3)]
    """
    if not isinstance(network, keras.Layer):
        raise checks.invalid("network", "a Keras model or layer", network)
    run = _refusing(exact_network, network)
    declared = getattr(network, "inputs", None) or []
    has_one_output = is_functional(network) and len(declared) == len(network.outputs) == 1

    def in_batches(*args: Any, **kwargs: Any) -> Any:
        if args and _is_one_array(args[0], declared):
            args = np.asarray(keras.tree.map_structure(_as_array, args[0])), *args[1:]
        arguments = keras.tree.map_structure(_as_array, (args, kwargs))
        count, size = _measure(arguments)
        step = max(_VALUES_PER_BATCH // max(size, 1), 2)
        parts = (_rows(arguments, slice(i, i + step), count) for i in range(0, count, step))
        outputs = _join(_narrow(_refusing(run, *args, **kwargs)) for args, kwargs in parts)
        return keras.tree.flatten(outputs)[0] if has_one_output else outputs

    return in_batches


def exact_network(layer: Any) -> Function:
    """Returns a NumPy function of float64 batches that computes `layer` at inference.

    It differs from the layer by rounding, about one part in a million at each product.
    """
    copier = Copier()
    twin = copier.copy_as_built(layer)
    return _one_at_a_time(twin, describe(layer)) if copier.may_mix_examples else twin


def _one_at_a_time(twin: Function, name: str) -> Function:
    """Runs `twin` on each example alone, so that nothing can depend on the rest of the batch."""
    checked: set[str] = set()

    def run(*args: Any, **kwargs: Any) -> Any:
        count, _ = _measure((args, kwargs))

        def on(rows: Any) -> Any:
            some_args, some_kwargs = _rows((args, kwargs), rows, count)
            return twin(*some_args, **some_kwargs)

        alone = [on([i]) for i in range(count)]
        shapes = repr([x.shape[1:] for x in _arrays((args, kwargs))])
        if count > 1 and shapes not in checked:
            # Two examples that differ show whether the network lets one affect the other.
            other = _first_to_differ((args, kwargs), count)
            if not _agree(on([0, other or 1]), alone[0], alone[other or 1]):
                raise NotReproducibleError(f"{name} (it mixes the examples of a batch)")
            if other:
                checked.add(shapes)
        return _join(alone)

    return run


def _first_to_differ(arguments: Any, count: int) -> int:
    """Returns the index of the first example that is not like example 0, or else 0."""
    batches = [x.reshape(count, -1) for x in _arrays(arguments) if x.shape[:1] == (count,)]
    return int(np.argmax(np.any([(x != x[:1]).any(1) for x in batches], 0)))


@np.errstate(all="ignore")
def _agree(together: Any, first: Any, second: Any) -> bool:
    for both, *parts in zip(*map(keras.tree.flatten, (together, first, second)), strict=True):
        if not both.ndim or both.shape != (apart := np.concatenate(parts, dtype=float)).shape:
            return False
        if np.linalg.norm(both - apart) > _MIXING_TOLERANCE * np.linalg.norm(apart):
            return False
    return True


def _refusing(function: Function, /, *args: Any, **kwargs: Any) -> Any:
    try:
        return function(*args, **kwargs)
    except NotReproducibleError as error:
        expected = "made of the layers and ops that docs/reference/reproducible.md lists"
        raise ValueError(f"`network` must be {expected}. Received: the {error}") from None


def _is_one_array(given: Any, declared: list[keras.KerasTensor]) -> bool:
    """Tells whether `given` is a list of examples or of numbers, and not a list of inputs."""
    if not isinstance(given, list | tuple):
        return False
    if len(declared) == 1:
        return len(given) != 1 or np.ndim(given[0]) != declared[0].ndim
    return all(isinstance(x, numbers.Real) for x in keras.tree.flatten(given))


def _as_array(value: Any) -> Any:
    """Converts a tensor or a stream of batches. A setting, such as a number, stays as it is."""
    if value is None or isinstance(value, str | numbers.Real):
        return value
    return checks.real_array("inputs", streams.gather(value))


def _arrays(arguments: Any) -> list[np.ndarray]:
    return [x for x in keras.tree.flatten(arguments) if isinstance(x, np.ndarray)]


def _measure(arguments: Any) -> tuple[int, int]:
    """Returns the number of examples, and the number of values in each."""
    batches = [x for x in _arrays(arguments) if x.ndim]
    lengths = {len(x) for x in batches}
    if not lengths or 0 in lengths or lengths - {1, max(lengths)}:
        expected = "arrays with the same number of examples, at least one, along their first axes"
        raise checks.invalid("inputs", expected, [x.shape for x in _arrays(arguments)])
    return max(lengths), sum(x[0].size for x in batches)


def _rows(arguments: Any, rows: Any, count: int) -> Any:
    """Takes some of the `count` examples. An array with one example serves all of them."""

    def take(x: Any) -> Any:
        if not isinstance(x, np.ndarray):
            return x
        return np.asarray(x[rows] if x.shape[:1] == (count,) else x, np.float64)

    return keras.tree.map_structure(take, arguments)


def _narrow(outputs: Any) -> Any:
    return keras.tree.map_structure(lambda x: np.asarray(x, np.float32), outputs)


def _join(parts: Iterable[Any]) -> Any:
    first, *rest = parts
    return keras.tree.map_structure(lambda *x: np.concatenate(x), first, *rest) if rest else first
