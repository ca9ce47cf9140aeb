"""The Concrete (Gumbel-softmax) baseline."""

from typing import Any

import numpy as np
import tensorflow as tf

from keras_lattice import checks
from keras_lattice.lattices import NoiseKey
from keras_lattice.models import wiring
from keras_lattice.models.autoencoder import Autoencoder, Relaxation
from keras_lattice.networks.base import serializable
from keras_lattice.networks.setting import Setting


@serializable
class ConcreteVAE(Autoencoder):
    """A VAE with stochastic binary units, which the decoder sees as -1 and 1.

    Training decodes relaxed samples and charges the divergence between the discrete
    distributions, which is no bound. Evaluation samples real bits, and is one. Its rate is
    `log q - log p`, not the length of an explicit code.

    Args:
        latent_dim: The number of units.
        architecture: See `Autoencoder`, which also lists the other arguments.
        temperature: The softness of the relaxed samples. It may be changed at any time.
    """

    temperature = Setting(checks.positive, "float64")

    def __init__(
        self,
        latent_dim: int | None = None,
        architecture: str | None = None,
        temperature: float = 0.1,
        **kwargs: Any,
    ) -> None:
        super().__init__(latent_dim, architecture, **kwargs)
        self.temperature = temperature

    def build_bottleneck(self, latent_shape: tuple[int, ...]) -> None:
        self.prior_logits = self.add_weight(
            latent_shape[-1:], "zeros", autocast=False, name="prior_logits"
        )

    def relax(self, features: tf.Tensor, key: NoiseKey) -> Relaxation:
        noisy = _noisy(features, key)
        latents = tf.tanh(noisy / (2 * tf.cast(ConcreteVAE.temperature.read(self), noisy.dtype)))
        return Relaxation(latents, self._log_ratio(tf.sigmoid(features), features))

    def infer(self, features: tf.Tensor, key: NoiseKey) -> tuple[tf.Tensor, tf.Tensor]:
        bits = tf.cast(self.to_codes(features, key), features.dtype)
        return 2 * bits - 1, self._log_ratio(bits, features)

    def _noiseless(self, features: tf.Tensor) -> tf.Tensor:
        # This is the mean of a unit that is 1 with probability sigmoid(features), and else -1.
        return tf.tanh(features / 2)

    def _log_ratio(self, bits: tf.Tensor, logits: tf.Tensor) -> tf.Tensor:
        normalizers = tf.nn.softplus(self.prior_logits) - tf.nn.softplus(logits)
        return tf.reduce_sum(bits * (logits - self.prior_logits) + normalizers, -1)

    def to_codes(self, features: tf.Tensor, key: NoiseKey) -> tf.Tensor:
        checks.require(tf.math.is_finite(features), features, "encoder(x)", "finite")
        return tf.cast(_noisy(features, key) > 0, tf.int32)

    def from_codes(self, codes: tf.Tensor, key: NoiseKey) -> tf.Tensor:
        bits = tf.cast(codes, self.likelihood.compute_dtype)
        valid = (bits == 0) | (bits == 1)
        checks.require(valid, codes, "codes", "0 or 1")
        return tf.where(valid, 2 * bits - 1, np.nan)

    def draw(self, key: NoiseKey) -> tf.Tensor:
        logits = tf.broadcast_to(self.prior_logits, (1, *self.latent_shape))
        return self.from_codes(self.to_codes(logits, key), key)

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "temperature": self.temperature}


def _noisy(logits: tf.Tensor, key: NoiseKey) -> tf.Tensor:
    return logits + key.logistic(wiring.example_shape(logits), logits.dtype)
