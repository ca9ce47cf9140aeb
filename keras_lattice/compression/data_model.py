"""Entropy coding of the data, given its latents."""

import functools
import operator
from collections.abc import Callable, Iterator
from typing import Any

import keras
import numpy as np

from keras_lattice.compression._exact.functions import as_array
from keras_lattice.compression.exact_network import Function, NotReproducibleError, exact_network
from keras_lattice.distributions.logistic_mixture import LOG_SCALE_LIMIT
from keras_lattice_runtime._klt import arithmetic
from keras_lattice_runtime._klt.coder import Coder, code_integers

# Small passes keep a convolution's patches in cache.
_VALUES_PER_PASS = 2**16
# The format fixes this. It bounds the memory that the probabilities of classes take.
_LOGITS_PER_PASS = 2**20

# `DataModel._passes`, which has yet to be told how many examples a pass has.
_Passes = Callable[[int], Iterator[tuple[slice, np.ndarray]]]


class DataModel:
    """A snapshot of a decoder and its likelihood.

    Args:
        decoder: The network.
        offset: Added to its first `size` outputs, and repeated for a larger example.
        log_scale: `None` for bits with those logits. For 8-bit values, the log scale of the
            logistics at those locations, to which any further outputs add.

    Attributes:
        obstacle: The layer that keeps the decoder from being reproducible, or `None`.
    """

    _dtype: np.dtype = np.dtype(np.uint8)

    def __init__(self, decoder: keras.Model, offset: Any, log_scale: Any = None) -> None:
        self._offset = as_array(offset)
        self._log_scale = None if log_scale is None else as_array(log_scale)
        self._plain: Function = lambda inputs: as_array(
            decoder(keras.tree.map_structure(np.float32, inputs))
        )
        self.obstacle: str | None = None
        try:
            self._exact = exact_network(decoder)
        except NotReproducibleError as error:
            self.obstacle = str(error)

    def code(
        self,
        coder: Coder,
        values: np.ndarray | None,
        latents: Any,
        portable: bool,
        size: int | None = None,
    ) -> np.ndarray:
        """Writes `(n, size)` values, or reads them if `None`. Returns them as unsigned integers.

        `latents` is what the decoder takes: an array, or a list of it and a condition.
        """
        size = size or self._offset.shape[-1]
        passes = functools.partial(self._passes, latents, portable)
        return self._code(coder, values, passes, size).astype(self._dtype).reshape(-1, size)

    def _code(self, coder: Coder, values: Any, passes: _Passes, size: int) -> np.ndarray:
        outputs = np.concatenate([part for _, part in passes(max(_VALUES_PER_PASS // size, 1))])
        first, *rest = np.split(outputs, outputs[0].size // size, -1)
        locations = (first.reshape(-1, size) + np.resize(self._offset, size)).ravel()
        flat = None if values is None else values.ravel()
        if self._log_scale is None:
            return coder.code(arithmetic.tabulated_sigmoid(locations), flat)
        log_scales = self._log_scale + (rest[0].ravel() if rest else np.zeros_like(locations))
        precisions = arithmetic.exp(-np.clip(log_scales, -LOG_SCALE_LIMIT, LOG_SCALE_LIMIT))

        def cdf(rows: np.ndarray, pivots: np.ndarray) -> np.ndarray:
            return arithmetic.sigmoid(((pivots + 0.5) / 255 - locations[rows]) * precisions[rows])

        return code_integers(coder, flat, len(locations), (0, 255), cdf)[0]

    def _passes(self, inputs: Any, portable: bool, step: int) -> Iterator[tuple[slice, np.ndarray]]:
        """Yields `step` examples at a time, with the decoder's outputs for them."""
        network = self._exact if portable else self._plain
        for start in range(0, len(keras.tree.flatten(inputs)[0]), step):
            rows = slice(start, start + step)
            yield rows, network(keras.tree.map_structure(operator.itemgetter(rows), inputs))


class _ClassModel(DataModel):
    """The same for class numbers. The decoder gives logits, and `offset` is `(classes, size)`."""

    _dtype = np.dtype("<u4")

    def _code(self, coder: Coder, values: Any, passes: _Passes, size: int) -> np.ndarray:
        classes = len(self._offset)
        offset = self._offset.T[np.arange(size) % self._offset.shape[1]]
        step, found = max(_LOGITS_PER_PASS // (size * classes), 1), []
        for rows, outputs in passes(step):
            by_class = outputs.reshape(len(outputs), -1, classes, outputs.shape[-1] // classes)
            logits = by_class.swapaxes(2, 3).reshape(-1, size, classes) + offset
            known = None if values is None else values[rows].ravel()
            found.append(_code_classes(coder, known, logits.reshape(-1, classes)))
        return np.concatenate(found)


def _code_classes(coder: Coder, values: np.ndarray | None, logits: np.ndarray) -> np.ndarray:
    # A running sum has one order, so every machine rounds it alike.
    totals = np.cumsum(arithmetic.exp(logits - logits.max(1, keepdims=True)), 1)

    def cdf(rows: np.ndarray, pivots: np.ndarray) -> np.ndarray:
        return np.asarray(totals[rows, pivots] / totals[rows, -1])

    return code_integers(coder, values, len(logits), (0, logits.shape[1] - 1), cdf)[0]
