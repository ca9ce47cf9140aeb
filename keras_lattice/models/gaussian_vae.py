"""The Gaussian baseline."""

import math
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_lattice import checks
from keras_lattice.distributions import LogisticMixture
from keras_lattice.lattices import NoiseKey
from keras_lattice.models import wiring
from keras_lattice.models.autoencoder import Autoencoder, Relaxation
from keras_lattice.networks.base import serializable
from keras_lattice.networks.mixture_network import MixtureNetwork

INITIAL_STDDEV = 0.3
_HALF_LOG_TWO_PI = math.log(2 * math.pi) / 2


def normal_divergence(mean: tf.Tensor, stddev: tf.Tensor) -> tf.Tensor:
    """Returns `KL(N(mean, stddev) || N(0, 1))`, summed over the last axis."""
    return tf.reduce_sum((tf.square(mean) + tf.square(stddev) - 1) / 2 - tf.math.log(stddev), -1)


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

    code_dtype = tf.float32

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

    def posterior(self, features: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Returns the means and standard deviations that the encoder's outputs stand for."""
        if self.data_dependent_variance:
            mean, log_variance = tf.split(features, 2, -1)
            return mean, tf.exp(log_variance / 2)
        return features, tf.exp(self.log_stddev)

    def moments(self, x: Any) -> tuple[np.ndarray, np.ndarray]:
        """Returns the posterior's means and variances for `x`, each `(n, *latent_shape)`."""
        features = self._in_batches(
            lambda batch, _: self._features(self._shaped(batch)), self._checked_array(x), 0
        )
        mean, stddev = self.posterior(tf.constant(features))
        return mean.numpy(), np.broadcast_to(np.square(stddev), mean.shape)

    def _noiseless(self, features: tf.Tensor) -> tf.Tensor:
        return self.posterior(features)[0]

    def relax(self, features: tf.Tensor, key: NoiseKey) -> Relaxation:
        if self.prior_kind == "normal":
            rate = normal_divergence(*self.posterior(features))
            return Relaxation(self.to_codes(features, key), rate)
        return Relaxation(*self.infer(features, key))

    def infer(self, features: tf.Tensor, key: NoiseKey) -> tuple[tf.Tensor, tf.Tensor]:
        mean, stddev = self.posterior(features)
        noise = key.normal(wiring.example_shape(mean), features.dtype)
        latents = mean + stddev * noise
        log_posterior = -tf.square(noise) / 2 - tf.math.log(stddev) - _HALF_LOG_TWO_PI
        if self.prior_kind == "normal":
            log_prior = -tf.square(latents) / 2 - _HALF_LOG_TWO_PI
        else:
            log_prior = self.prior.conditionals(latents)[0].log_prob(latents)
        return latents, tf.reduce_sum(log_posterior - log_prior, -1)

    def to_codes(self, features: tf.Tensor, key: NoiseKey) -> tf.Tensor:
        mean, stddev = self.posterior(features)
        return mean + stddev * key.normal(wiring.example_shape(mean), features.dtype)

    def from_codes(self, codes: tf.Tensor, key: NoiseKey) -> tf.Tensor:
        codes = tf.cast(codes, self.likelihood.compute_dtype)
        checks.require(tf.math.is_finite(codes), codes, "codes", "finite")
        return codes

    def draw(self, key: NoiseKey) -> tf.Tensor:
        latents = key.normal(self.latent_shape, self.likelihood.compute_dtype)
        if self.prior_kind == "autoregressive":
            size = self.latent_shape[-1]
            for k in range(size):
                mixture = LogisticMixture(*(p[..., k] for p in self.prior.conditionals(latents)[0]))
                drawn = mixture.sample(
                    tf.shape(latents)[:-1], tf.random.fold_in(key.stateless_seed(), k)
                )
                latents = tf.where(tf.range(size) == k, drawn[..., None], latents)
        return latents

    def get_config(self) -> dict[str, Any]:
        config = {
            "prior": self.prior_kind,
            "data_dependent_variance": self.data_dependent_variance,
            "prior_options": dict(self.prior_options),
        }
        return {**super().get_config(), **config}
