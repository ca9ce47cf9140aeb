"""The Concrete (Gumbel-softmax) baseline."""

from typing import Any

import numpy as np

from keras_lattice import checks
from keras_lattice._backend import Tensor, ops
from keras_lattice._base.layer import serializable
from keras_lattice._base.setting import Setting
from keras_lattice.lattices import NoiseKey
from keras_lattice.models import wiring
from keras_lattice.models.autoencoder import Autoencoder, Relaxation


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

    def relax(self, features: Tensor, key: NoiseKey) -> Relaxation:
        noisy = _noisy(features, key)
        latents = ops.tanh(noisy / (2 * ops.cast(ConcreteVAE.temperature.read(self), noisy.dtype)))
        return Relaxation(latents, self._log_ratio(ops.sigmoid(features), features))

    def infer(self, features: Tensor, key: NoiseKey) -> tuple[Tensor, Tensor]:
        bits = ops.cast(self.to_codes(features, key), features.dtype)
        return 2 * bits - 1, self._log_ratio(bits, features)

    def _noiseless(self, features: Tensor) -> Tensor:
        # This is the mean of a unit that is 1 with probability sigmoid(features), and else -1.
        return ops.tanh(features / 2)

    def _log_ratio(self, bits: Tensor, logits: Tensor) -> Tensor:
        prior = self.prior_logits.value
        normalizers = ops.softplus(prior) - ops.softplus(logits)
        return ops.sum(bits * (logits - prior) + normalizers, -1)

    def to_codes(self, features: Tensor, key: NoiseKey) -> Tensor:
        checks.require(ops.isfinite(features), features, "encoder(x)", "finite")
        return ops.cast(_noisy(features, key) > 0, "int32")

    def from_codes(self, codes: Tensor, key: NoiseKey) -> Tensor:
        bits = ops.cast(codes, self.likelihood.compute_dtype)
        valid = (bits == 0) | (bits == 1)
        checks.require(valid, codes, "codes", "0 or 1")
        return ops.where(valid, 2 * bits - 1, np.nan)

    def draw(self, key: NoiseKey) -> Tensor:
        logits = ops.broadcast_to(self.prior_logits.value, (1, *self.latent_shape))
        return self.from_codes(self.to_codes(logits, key), key)

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "temperature": self.temperature}


def _noisy(logits: Tensor, key: NoiseKey) -> Tensor:
    return logits + key.logistic(wiring.example_shape(logits), logits.dtype)
