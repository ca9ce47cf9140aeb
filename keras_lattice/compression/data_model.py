"""Entropy coding of the data, given its latents."""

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

    def __init__(self, decoder: keras.Model, offset: Any, log_scale: Any = None) -> None:
        self._offset = as_array(offset)
        self._log_scale = None if log_scale is None else as_array(log_scale)
        self._plain: Function = lambda latents: as_array(decoder(latents.astype(np.float32)))
        self.obstacle: str | None = None
        try:
            self._exact = exact_network(decoder)
        except NotReproducibleError as error:
            self.obstacle = str(error)

    def code(
        self,
        coder: Coder,
        values: np.ndarray | None,
        latents: np.ndarray,
        portable: bool,
        size: int | None = None,
    ) -> np.ndarray:
        """Writes `(n, size)` values, or reads them if `None`. Returns them as uint8."""
        network, size = self._exact if portable else self._plain, size or len(self._offset)
        step = max(_VALUES_PER_PASS // size, 1)
        outputs = np.concatenate(
            [network(latents[i : i + step]) for i in range(0, len(latents), step)]
        )
        first, *rest = np.split(outputs, outputs[0].size // size, -1)
        locations = (first.reshape(-1, size) + np.resize(self._offset, size)).ravel()
        flat = None if values is None else values.ravel()
        if self._log_scale is None:
            found = coder.code(arithmetic.tabulated_sigmoid(locations), flat)
        else:
            log_scales = self._log_scale + (rest[0].ravel() if rest else np.zeros_like(locations))
            precisions = arithmetic.exp(-np.clip(log_scales, -LOG_SCALE_LIMIT, LOG_SCALE_LIMIT))

            def cdf(rows: np.ndarray, pivots: np.ndarray) -> np.ndarray:
                return arithmetic.sigmoid(
                    ((pivots + 0.5) / 255 - locations[rows]) * precisions[rows]
                )

            found, _ = code_integers(coder, flat, len(locations), (0, 255), cdf)
        return found.astype(np.uint8).reshape(-1, size)
