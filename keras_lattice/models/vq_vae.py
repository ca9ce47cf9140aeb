"""The vector-quantised baseline."""

import functools
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_lattice import checks, exporting
from keras_lattice.lattices import NoiseKey
from keras_lattice.lattices.base import batched_like, reshape_last
from keras_lattice.layers.lattice_quantizer import substitute
from keras_lattice.metrics import CodeUsage
from keras_lattice.models import replicas
from keras_lattice.models.autoencoder import Autoencoder, Relaxation
from keras_lattice.networks.base import serializable
from keras_lattice.networks.setting import Setting

# A vector is restarted when it gets less than this fraction of an even share of the inputs.
_DEAD_SHARE = 0.1


def _check_decay(name: str, value: Any) -> float:
    if checks.positive(name, value) >= 1:
        raise checks.invalid(name, "below 1", value)
    return float(value)


@serializable
class VQVAE(Autoencoder):
    """A VQ-VAE with several codebooks side by side.

    Codebooks follow moving averages of their inputs, and a vector that falls out of use
    restarts at a recent input. The rate is the code length under the vectors' running
    frequencies. `usage` and `perplexity` are reported with the other metrics.

    Args:
        latent_dim: The size of the latent, which the codes share evenly.
        architecture: See `Autoencoder`, which also lists the other arguments.
        codes: The number of codebooks.
        codebook_size: The vectors in each.
        commitment: The weight of the squared distance from the encoder's output to its vector.
        decay: The decay of the moving averages.
    """

    commitment = Setting(functools.partial(checks.positive, or_zero=True), "float64")
    decay = Setting(_check_decay, "float64")

    def __init__(
        self,
        latent_dim: int | None = None,
        architecture: str | None = None,
        codes: int = 4,
        codebook_size: int = 512,
        commitment: float = 0.25,
        decay: float = 0.95,
        **kwargs: Any,
    ) -> None:
        self.codes = checks.integer("codes", codes)
        super().__init__(latent_dim, architecture, **kwargs)
        self.codebook_size = checks.integer("codebook_size", codebook_size)
        self.commitment, self.decay = commitment, decay
        self.code_usage = CodeUsage((self.codes, self.codebook_size))

    def check_latent_dim(self, latent_dim: int) -> None:
        if latent_dim % self.codes:
            raise checks.invalid("latent_dim", f"a multiple of codes={self.codes}", latent_dim)

    @property
    def code_shape(self) -> tuple[int, ...]:
        return (*self.latent_shape[:-1], self.codes)

    def build_bottleneck(self, latent_shape: tuple[int, ...]) -> None:
        shape = (self.codes, self.codebook_size, latent_shape[-1] // self.codes)
        state = {"trainable": False, "autocast": False, "aggregation": "only_first_replica"}
        self.codebook = self.add_weight(
            shape, keras.initializers.RandomNormal(0, 0.3), name="codebook", **state
        )
        # Shares start at the limit, so the first step restarts every vector that it does not use.
        self.shares = self.add_weight(
            shape[:2], keras.initializers.Constant(_DEAD_SHARE), name="shares", **state
        )

    def relax(self, features: tf.Tensor, key: NoiseKey) -> Relaxation:
        codes = self._nearest(features)
        vectors, rate = self._lookup(codes)
        if self.trainable:
            self._follow(tf.stop_gradient(features), codes, key)
        distance = tf.reduce_sum(tf.square(features - vectors), -1)
        commitment = tf.cast(VQVAE.commitment.read(self), distance.dtype)
        return Relaxation(substitute(features, vectors), rate, commitment * distance)

    def infer(self, features: tf.Tensor, key: NoiseKey) -> tuple[tf.Tensor, tf.Tensor]:
        return self._lookup(self.to_codes(features, key))

    def to_codes(self, features: tf.Tensor, key: NoiseKey) -> tf.Tensor:
        checks.require(tf.math.is_finite(features), features, "encoder(x)", "finite")
        # In float32 a GPU would use TF32, and choose other codes than a CPU does.
        return self._nearest(tf.cast(features, exporting.widest_float()))

    def from_codes(self, codes: tf.Tensor, key: NoiseKey) -> tf.Tensor:
        values = tf.cast(codes, tf.float64)
        valid = (values >= 0) & (values < self.codebook_size) & (values == tf.round(values))
        checks.require(valid, codes, "codes", f"integers below {self.codebook_size}")
        vectors, _ = self._lookup(tf.cast(tf.where(valid, values, 0.0), tf.int32))
        return tf.where(tf.reduce_all(valid, -1, keepdims=True), vectors, np.nan)

    def draw(self, key: NoiseKey) -> tf.Tensor:
        bounds = tf.cumsum(self._frequencies(), 1)[:, :-1]
        draws = key.uniform(self.code_shape, bounds.dtype)
        return self._lookup(tf.reduce_sum(tf.cast(bounds <= draws[..., None], tf.int32), -1))[0]

    def observe(self, features: tf.Tensor) -> None:
        self.code_usage.update_state(self._nearest(features))

    def _by_code(self, features: tf.Tensor) -> tf.Tensor:
        """Reshapes to `(codes, rows, size)`."""
        return tf.transpose(
            tf.reshape(features, [-1, self.codes, self.codebook.shape[2]]), [1, 0, 2]
        )

    def _nearest(self, features: tf.Tensor) -> tf.Tensor:
        book = tf.cast(self.codebook, features.dtype)
        products = tf.matmul(self._by_code(tf.stop_gradient(features)), book, transpose_b=True)
        distances = tf.reduce_sum(tf.square(book), -1)[:, None] - 2 * products
        return batched_like(features, tf.transpose(tf.argmin(distances, -1, tf.int32)))

    def _frequencies(self) -> tf.Tensor:
        return self.shares / tf.reduce_sum(self.shares, 1, keepdims=True)

    def _lookup(self, codes: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        rows = codes + self.codebook_size * tf.range(self.codes)
        vectors = tf.gather(tf.reshape(self.codebook, [-1, self.codebook.shape[2]]), rows)
        lengths = tf.gather(tf.reshape(-tf.math.log(self._frequencies()), [-1]), rows)
        return reshape_last(vectors, 2, [self.latent_shape[-1]]), tf.reduce_sum(lengths, -1)

    def _follow(self, features: tf.Tensor, codes: tf.Tensor, key: NoiseKey) -> None:
        """Moves the codebooks toward the global batch, and restarts dead vectors from it."""
        inputs, shape = self._by_code(features), self.codebook.shape
        bins = tf.transpose(tf.reshape(codes, [-1, self.codes]) + shape[1] * tf.range(self.codes))
        sums = tf.math.unsorted_segment_sum(inputs, bins, shape[0] * shape[1])
        counts = tf.math.unsorted_segment_sum(
            tf.ones_like(inputs[..., 0]), bins, shape[0] * shape[1]
        )

        rows = tf.cast(tf.shape(inputs)[1], tf.int64)
        start, total = replicas.locate(rows)
        draws = NoiseKey.for_batch(key.seed, 1, 0, key.stream).uniform([shape[1]], tf.float64)[0]
        donor = tf.cast(draws * tf.cast(total, tf.float64), tf.int64) - start
        # A donor is an input at which a vector may restart. If another replica holds it, this one
        # contributes a row of zeros, so that the sum over the replicas is the donor itself.
        padded = tf.pad(inputs, [[0, 0], [0, 1], [0, 0]])
        donors = tf.gather(padded, tf.where((donor >= 0) & (donor < rows), donor, rows), axis=1)
        sums, counts, donors = replicas.total(
            [tf.reshape(sums, shape), tf.reshape(counts, shape[:2]), donors]
        )

        decay = tf.cast(VQVAE.decay.read(self), inputs.dtype)
        weight = (1 - decay) * shape[1] / tf.cast(total, inputs.dtype)
        kept = decay * self.shares
        shares = kept + weight * counts
        means = (kept[..., None] * self.codebook + weight * sums) / shares[..., None]
        dead = shares < _DEAD_SHARE
        self.codebook.assign(tf.where(dead[..., None], donors, means))
        self.shares.assign(tf.where(~dead, shares, 2 * _DEAD_SHARE))

    def get_config(self) -> dict[str, Any]:
        names = ("codes", "codebook_size", "commitment", "decay")
        return {**super().get_config(), **{name: getattr(self, name) for name in names}}
