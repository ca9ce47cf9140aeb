"""The lattice variational autoencoder."""

import math
import os
from typing import Any

import tensorflow as tf
import tensorflow_probability as tfp

from keras_lattice import checks
from keras_lattice.distributions import sampled_log_density
from keras_lattice.lattices import Lattice, NoiseKey, get_lattice
from keras_lattice.layers import DitheredLattice, LatticePrior
from keras_lattice.layers.base import serializable
from keras_lattice.layers.lattice_prior import KINDS
from keras_lattice.models.autoencoder import Autoencoder, Relaxation
from keras_lattice.models.gaussian_vae import INITIAL_STDDEV, normal_divergence

METHODS = ("direct", "gaussian_proxy")


@serializable
class LatticeVAE(Autoencoder):
    """An autoencoder whose code is a point of a product lattice, with a learned step a block.

    Args:
        lattice: A lattice's name, such as `"E8"` or `"Leech"`.
        latent_dim: A multiple of the lattice's dimension. By default the one nearest 32.
        architecture: See `Autoencoder`, which also lists the other arguments.
        method: `"direct"` trains on `e(x) - U` and the code length itself.
            `"gaussian_proxy"` trains a Gaussian VAE whose noise has the cell's second moment,
            and fits the prior to the quantised codes on the side.
        prior: A `kind` of `LatticePrior`.
        prior_options: Further arguments of that layer, such as `{"threshold": 3}`.
        source_samples: The theta prior gives the encoder no gradient. To use it with the
            direct method, set this: the encoder then trains on the estimate of `f(S - U)`, for
            a Gaussian `S`, from this many samples.

    Example:
        >>> x = np.random.default_rng(0).random((64, 6, 6)) < 0.3
        >>> model = kl.LatticeVAE("E8", latent_dim=16)
        >>> model.compile(optimizer="adam")
        >>> _ = model.fit(x, verbose=0)
        >>> model.decode(model.encode(x)).shape
        (64, 6, 6)
    """

    def __init__(
        self,
        lattice: str | Lattice = "E8",
        latent_dim: int | None = None,
        architecture: str | None = None,
        method: str = "direct",
        prior: str = "autoregressive",
        *,
        prior_options: dict[str, Any] | None = None,
        source_samples: int | None = None,
        **kwargs: Any,
    ) -> None:
        self.lattice = get_lattice(lattice)
        super().__init__(latent_dim, architecture, **kwargs)
        self.method = checks.one_of("method", method, METHODS)
        checks.one_of("prior", prior, KINDS)
        if (method, prior) == ("direct", "theta"):
            if source_samples is None:
                raise ValueError(
                    "The 'theta' prior gives the encoder no gradient. Use "
                    "method='gaussian_proxy', or set `source_samples` to train on a sampled "
                    "density. Received: method='direct', prior='theta', source_samples=None"
                )
            source_samples = checks.integer("source_samples", source_samples)
        elif source_samples is not None:
            expected = "left out unless method='direct' and prior='theta'"
            raise checks.invalid("source_samples", expected, source_samples)
        self.source_samples = source_samples
        self.prior_options = dict(prior_options or {})
        step = INITIAL_STDDEV / math.sqrt(self.lattice.second_moment)
        self.quantizer = DitheredLattice(
            self.lattice, step, learn_scale=True, seed=0, name="quantizer"
        )
        self.prior = LatticePrior(self.lattice, prior, name="prior", **self.prior_options)

    def default_latent_dim(self) -> int:
        return self.lattice.dim * max(round(32 / self.lattice.dim), 1)

    def check_latent_dim(self, latent_dim: int) -> None:
        self.lattice.count_blocks("latent_dim", latent_dim)

    def build_bottleneck(self, latent_shape: tuple[int, ...]) -> None:
        self.quantizer.build((None, *latent_shape))
        self.prior.build((None, *latent_shape))
        if self.method == "gaussian_proxy" or self.source_samples:
            self.log_source_stddev = self.add_weight(
                (self.quantizer.blocks,), "zeros", autocast=False, name="log_source_stddev"
            )

    def relax(self, features: tf.Tensor, key: NoiseKey) -> Relaxation:
        grid = self.quantizer.grid
        latents = features - self.quantizer.dither(features, key, features.dtype)
        if self.method == "direct" and not self.source_samples:
            rate = self.prior(latents, scale=grid.scales, training=True)
            return Relaxation(latents, rate + self._pull_to_origin(features))

        # The composite loss. By the Crypto-Lemma these latents are as good as quantised ones.
        prior_fit = self.prior(tf.stop_gradient(latents), scale=tf.stop_gradient(grid.scales))
        source_stddev = tf.repeat(tf.exp(self.log_source_stddev), self.lattice.dim)
        if self.source_samples:
            source = tfp.distributions.Normal(tf.zeros_like(source_stddev), source_stddev)
            log_density = sampled_log_density(
                source, grid, latents, self.source_samples, key.fork()
            )
            return Relaxation(latents, -grid.log_volume - log_density, prior_fit)
        stddev = tf.repeat(grid.scales, self.lattice.dim) * math.sqrt(self.lattice.second_moment)
        noisy = features - stddev * key.fork().normal(self.latent_shape, features.dtype)
        marginal = tf.sqrt(tf.square(stddev) + tf.square(source_stddev))
        return Relaxation(
            noisy, normal_divergence(features / marginal, stddev / marginal), prior_fit
        )

    def _pull_to_origin(self, features: tf.Tensor) -> Any:
        """Returns zero, with the gradient that the zero flag's saving lacks.

        A block at the origin saves the lattice's overhead, but that is a step in the code
        length, which backpropagation cannot see. This is a smooth stand-in for the step.
        """
        if self.prior.kind == "laplace" or not self.prior.zero_flag:
            return 0.0
        C, K = map(float, os.environ.get("PULL", "1,1").split(","))
        overhead = C * self.lattice.dim / 2 * math.log(2 * math.pi * math.e * self.lattice.nsm)
        norms = tf.reduce_sum(tf.square(self.quantizer.grid.to_unit(features)), -1)
        distances = tf.sqrt(norms / self.lattice.second_moment + 1e-6)
        cost = -overhead * tf.reduce_sum(tf.exp(-K * distances), -1)
        return cost - tf.stop_gradient(cost)

    def infer(self, features: tf.Tensor, key: NoiseKey) -> tuple[tf.Tensor, tf.Tensor]:
        grid, dither = self.quantizer.grid, self.quantizer.dither(features, key)
        points = grid.points(grid.encode(features, dither))
        rate = -self.prior.distribution(dither, grid.scales).log_prob(
            tf.cast(points, features.dtype)
        )
        return tf.cast(points - dither, features.dtype), rate

    def to_codes(self, features: tf.Tensor, key: NoiseKey) -> tf.Tensor:
        return self.quantizer.encode(features, key)

    def from_codes(self, codes: tf.Tensor, key: NoiseKey) -> tf.Tensor:
        return self.quantizer.decode(codes, key)

    def draw(self, key: NoiseKey) -> tf.Tensor:
        grid = self.quantizer.grid
        pmf = self.prior.distribution(grid.dither(key, self.latent_shape[:-1]), grid.scales)
        return pmf.sample(seed=key.stateless_seed()) - pmf.dither

    def get_config(self) -> dict[str, Any]:
        config = {
            "lattice": self.lattice.name,
            "method": self.method,
            "prior": self.prior.kind,
            "prior_options": dict(self.prior_options),
            "source_samples": self.source_samples,
        }
        return {**super().get_config(), **config}
