"""Generalised divisive normalisation, the nonlinearity of most learned codecs."""

import math
from typing import Any

import keras
import numpy as np
from keras import ops

from keras_lattice import _backend, checks
from keras_lattice._backend import Tensor
from keras_lattice._base.layer import BaseLayer, Shape, serializable
from keras_lattice.layers._bounds import bounded
from keras_lattice.layers._channels import Channels

# These three have the values that tensorflow-compression and CompressAI use.
_PEDESTAL = 2.0**-36  # It is added under the root, so that a parameter of 0 still has a gradient.
_LEAST_BETA = 1e-6
_INITIAL_GAMMA = 0.1


@serializable
class GDN(BaseLayer):
    """Divides each channel by a learned norm of all the channels at the same position.

        y[i] = x[i] / (beta[i] + sum(gamma[j, i] * abs(x[j]) ** power for j)) ** (1 / power)

    This is the generalised divisive normalisation of Ballé, Laparra and Simoncelli (2016). `beta`
    starts at 1, and `gamma` at 0.1 times the identity. The layer's weights are their square roots,
    which keeps them from turning negative and gives small entries small steps in training.

    Args:
        inverse: Whether to multiply by the norm, as a codec's decoder does.
        power: 2, or 1 for the simpler form that needs no square root. CompressAI's `GDN` has 2.
            Its `GDN1` has 1, and so has tensorflow-compression's `GDN` by default.
        data_format: `"channels_last"` or `"channels_first"`. By default, Keras's own setting.

    Call arguments:
        inputs: `(batch, ..., channels)` or `(batch, channels, ...)`, with any number of axes.

    Example:
        >>> layer = kl.GDN()
        >>> layer.set_parameters(beta=[9.0, 1.0], gamma=[[1.0, 0.0], [0.0, 0.0]])
        >>> keras.ops.convert_to_numpy(layer(np.array([[4.0, 2.0]]))).round(3)
        array([[0.8, 2. ]], dtype=float32)
    """

    _keeps_precision = True

    def __init__(
        self, inverse: bool = False, power: int = 2, data_format: str | None = None, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        self.inverse = bool(inverse)
        self.power = checks.integer("power", power, 1, 2)
        data_format = keras.config.image_data_format() if data_format is None else data_format
        self._channels = Channels(data_format)
        self.data_format = self._channels.name
        self.supports_masking = True

    def build(self, input_shape: Shape) -> None:
        channels = self._channels.count(self, input_shape)
        self.beta_root = self.add_filled("beta_root", _to_root(np.ones(channels)))
        self.gamma_root = self.add_filled("gamma_root", _to_root(_INITIAL_GAMMA * np.eye(channels)))
        self.input_spec = keras.InputSpec(min_ndim=2, axes={self._channels.axis(2): channels})

    def call(self, inputs: Tensor) -> Tensor:
        beta, gamma = (ops.square(bounded(*root)) - _PEDESTAL for root in self._roots())
        x = self._channels.to_last(ops.cast(inputs, self.compute_dtype))
        rows = ops.reshape(ops.square(x) if self.power == 2 else ops.abs(x), (-1, beta.shape[0]))
        pool = ops.reshape(ops.matmul(rows, gamma) + beta, ops.shape(x))
        if self.power == 2:
            outputs = x * (ops.sqrt(pool) if self.inverse else ops.rsqrt(pool))
        else:
            outputs = x * pool if self.inverse else x / pool
        return self._channels.from_last(outputs)

    def get_parameters(self) -> tuple[np.ndarray, np.ndarray]:
        """Returns `beta` and `gamma` as float64 arrays, with the same bits on every machine."""
        if not self.built:
            raise ValueError("The layer has no parameters yet: call it, or call `set_parameters`.")
        beta, gamma = (
            np.square(np.maximum(_backend.to_numpy(root).astype(np.float64), least)) - _PEDESTAL
            for root, least in self._roots()
        )
        return beta, gamma

    def set_parameters(self, beta: Any, gamma: Any) -> None:
        """Loads the values that a trained codec uses, and builds the layer if need be.

        Args:
            beta: `(channels,)`. A value below 1e-6 counts as 1e-6.
            gamma: `(channels, channels)`, where `gamma[j, i]` weighs input `j` in the norm of
                output `i`. CompressAI keeps the transpose of this.
        """
        beta, gamma = _checked("beta", beta), _checked("gamma", gamma)
        channels = self.beta_root.shape[0] if self.built else beta.size
        for name, values, rank in (("beta", beta, 1), ("gamma", gamma, 2)):
            if values.shape != (channels,) * rank:
                raise checks.invalid(f"{name}.shape", str((channels,) * rank), values.shape)
        if not self.built:
            self.build((None, channels))
        self.beta_root.assign(_to_root(np.maximum(beta, _LEAST_BETA)))
        self.gamma_root.assign(_to_root(np.maximum(gamma, 0)))

    def _roots(self) -> list[tuple[keras.Variable, float]]:
        """Returns the two weights, each with its lower bound."""
        least_beta, least_gamma = (math.sqrt(least + _PEDESTAL) for least in (_LEAST_BETA, 0))
        return [(self.beta_root, least_beta), (self.gamma_root, least_gamma)]

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        return input_shape

    def get_config(self) -> dict[str, Any]:
        config = {"inverse": self.inverse, "power": self.power, "data_format": self.data_format}
        return {**super().get_config(), **config}


def _to_root(values: np.ndarray) -> np.ndarray:
    return np.sqrt(values + _PEDESTAL)


def _checked(name: str, values: Any) -> np.ndarray:
    array = checks.real_array(name, _backend.to_numpy(values)).astype(np.float64)
    # Taking the pedestal off in float32 can leave a parameter of 0 a little below it.
    if not (valid := np.isfinite(array) & (array >= -_PEDESTAL)).all():
        raise checks.invalid(name, "finite and at least 0", array[~valid][0].item())
    return array
