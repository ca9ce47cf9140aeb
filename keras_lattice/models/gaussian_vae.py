"""The Gaussian baseline."""

import math
from typing import Any

import keras
import numpy as np

from keras_lattice import _backend, checks
from keras_lattice._backend import Tensor, ops
from keras_lattice._backend import training as engine
from keras_lattice._base.layer import serializable
from keras_lattice.distributions import _sampling
from keras_lattice.lattices import NoiseKey
from keras_lattice.models import wiring
from keras_lattice.models.autoencoder import Autoencoder, Relaxation
from keras_lattice.networks.mixture_network import MixtureNetwork

INITIAL_STDDEV = 0.3
_HALF_LOG_TWO_PI = math.log(2 * math.pi) / 2


def normal_divergence(mean: Tensor, stddev: Tensor) -> Tensor:
    """Returns `KL(N(mean, stddev) || N(0, 1))`, summed over the last axis."""
    return ops.sum((ops.square(mean) + ops.square(stddev) - 1) / 2 - ops.log(stddev), -1)


@serializable
class GaussianVAE(Autoencoder):
    """The continuous VAE that lattices approximate. Its "codes" are real samples.

    Args:
        latent_dim: The size of the latent.
        architecture: See `Autoencoder`, which also lists the other arguments.
        prior: `"normal"`, or `"autoregressive"`: the density of the lattice models' prior.
        data_dependent_variance: Whether the encoder gives the noise's log variances, in the
            second half of its last axis. Otherwise each dimension has one learned variance,
            as each block of a lattice has one step.
        prior_options: `components` and `hidden_units`, as in `LatticePrior`.
    """

    code_dtype = engine.as_dtype("float32")

    def __init__(
        self,
        latent_dim: int | None = None,
        architecture: str | None = None,
        prior: str = "normal",
        data_dependent_variance: bool = False,
        *,
        prior_options: dict[str, Any] | None = None,
        **kwargs: Any,
    ) -> None:
        self.features_per_latent = 2 if data_dependent_variance else 1
        super().__init__(latent_dim, architecture, **kwargs)
        self.data_dependent_variance = data_dependent_variance
        self.prior_kind = checks.one_of("prior", prior, ("normal", "autoregressive"))
        self.prior_options = dict(prior_options or {})
        if prior == "autoregressive":
            self.prior = MixtureNetwork(True, name="prior", **self.prior_options)
        elif prior_options:
            raise checks.invalid("prior_options", "left out for the normal prior", prior_options)

    def build_bottleneck(self, latent_shape: tuple[int, ...]) -> None:
        if not self.data_dependent_variance:
            initial = keras.initializers.Constant(math.log(INITIAL_STDDEV))
            self.log_stddev = self.add_weight(
                latent_shape[-1:], initial, autocast=False, name="log_stddev"
            )
        if self.prior_kind == "autoregressive":
            self.prior.build((None, *latent_shape))

    def posterior(self, features: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the means and standard deviations that the encoder's outputs stand for."""
        if self.data_dependent_variance:
            mean, log_variance = ops.split(features, 2, -1)
            return mean, ops.exp(log_variance / 2)
        return features, ops.exp(self.log_stddev.value)

    def moments(self, x: Any, condition: Any = None) -> tuple[np.ndarray, np.ndarray]:
        """Returns the posterior's means and variances for `x`, each `(n, *latent_shape)`."""
        x, condition = self._checked_arrays(x, condition)
        features = self._in_batches(
            lambda batch, _, given: self._features(self._shaped(batch), given), x, condition
        )
        mean, stddev = map(_backend.to_numpy, self.posterior(_backend.convert(features)))
        return mean, np.broadcast_to(np.square(stddev), mean.shape)

    def _noiseless(self, features: Tensor) -> Tensor:
        return self.posterior(features)[0]

    def relax(self, features: Tensor, key: NoiseKey) -> Relaxation:
        if self.prior_kind == "normal":
            rate = normal_divergence(*self.posterior(features))
            return Relaxation(self.to_codes(features, key), rate)
        return Relaxation(*self.infer(features, key))

    def infer(self, features: Tensor, key: NoiseKey) -> tuple[Tensor, Tensor]:
        mean, stddev = self.posterior(features)
        noise = key.normal(wiring.example_shape(mean), features.dtype)
        latents = mean + stddev * noise
        log_posterior = -ops.square(noise) / 2 - ops.log(stddev) - _HALF_LOG_TWO_PI
        if self.prior_kind == "normal":
            log_prior = -ops.square(latents) / 2 - _HALF_LOG_TWO_PI
        else:
            log_prior = self.prior.conditionals(latents)[0].log_prob(latents)
        return latents, ops.sum(log_posterior - log_prior, -1)

    def to_codes(self, features: Tensor, key: NoiseKey) -> Tensor:
        mean, stddev = self.posterior(features)
        return mean + stddev * key.normal(wiring.example_shape(mean), features.dtype)

    def from_codes(self, codes: Tensor, key: NoiseKey) -> Tensor:
        codes = ops.cast(codes, self.likelihood.compute_dtype)
        checks.require(ops.isfinite(codes), codes, "codes", "finite")
        return codes

    def draw(self, key: NoiseKey) -> Tensor:
        latents = key.normal(self.latent_shape, self.likelihood.compute_dtype)
        if self.prior_kind == "normal":
            return latents
        size, keys = self.latent_shape[-1], _sampling.split(key, 2)
        choices = _sampling.uniform_like(keys[0], latents)
        noise = _sampling.logistic_like(keys[1], latents)

        def visit(state: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
            k, known = state
            mixtures = self.prior.conditionals(known)[0]
            return k + 1, ops.where(ops.arange(size) == k, mixtures._draw(choices, noise), known)

        first = _backend.constant(0, "int32"), latents
        return _backend.while_loop(lambda state: state[0] < size, visit, first)[1]

    def get_config(self) -> dict[str, Any]:
        config = {
            "prior": self.prior_kind,
            "data_dependent_variance": self.data_dependent_variance,
            "prior_options": dict(self.prior_options),
        }
        return {**super().get_config(), **config}
