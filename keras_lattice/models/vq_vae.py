"""The vector-quantised baseline."""

import functools
from typing import Any

import keras
import numpy as np

from keras_lattice import _backend, checks
from keras_lattice._backend import Tensor, exporting, ops
from keras_lattice._backend import training as engine
from keras_lattice._base.layer import serializable
from keras_lattice._base.setting import Setting
from keras_lattice.lattices import NoiseKey
from keras_lattice.lattices.base import batched_like, reshape_last
from keras_lattice.metrics import CodeUsage
from keras_lattice.models.autoencoder import Autoencoder, Relaxation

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

    def relax(self, features: Tensor, key: NoiseKey) -> Relaxation:
        codes = self._nearest(features)
        vectors, rate = self._lookup(codes)
        if self.trainable:
            self._follow(ops.stop_gradient(features), codes, key)
        distance = ops.sum(ops.square(features - vectors), -1)
        commitment = ops.cast(VQVAE.commitment.read(self), distance.dtype)
        return Relaxation(_backend.substitute(features, vectors), rate, commitment * distance)

    def infer(self, features: Tensor, key: NoiseKey) -> tuple[Tensor, Tensor]:
        return self._lookup(self.to_codes(features, key))

    @_backend.wide
    def to_codes(self, features: Tensor, key: NoiseKey) -> Tensor:
        checks.require(ops.isfinite(features), features, "encoder(x)", "finite")
        # In float32 a GPU would use TF32, and choose other codes than a CPU does.
        return self._nearest(ops.cast(features, exporting.widest_float()))

    @_backend.wide
    def from_codes(self, codes: Tensor, key: NoiseKey) -> Tensor:
        values = ops.cast(codes, _backend.widest_float())
        valid = (values >= 0) & (values < self.codebook_size) & (values == ops.round(values))
        checks.require(valid, codes, "codes", f"integers below {self.codebook_size}")
        vectors, _ = self._lookup(ops.cast(ops.where(valid, values, 0.0), "int32"))
        return ops.where(ops.all(valid, -1, keepdims=True), vectors, np.nan)

    def draw(self, key: NoiseKey) -> Tensor:
        bounds = ops.cumsum(self._frequencies(), 1)[:, :-1]
        draws = key.uniform(self.code_shape, bounds.dtype)
        return self._lookup(ops.sum(ops.cast(bounds <= draws[..., None], "int32"), -1))[0]

    def observe(self, features: Tensor) -> None:
        self.code_usage.update_state(self._nearest(features))

    def _by_code(self, features: Tensor) -> Tensor:
        """Reshapes to `(codes, rows, size)`."""
        return ops.transpose(
            ops.reshape(features, [-1, self.codes, self.codebook.shape[2]]), [1, 0, 2]
        )

    def _nearest(self, features: Tensor) -> Tensor:
        book = ops.cast(self.codebook.value, features.dtype)
        products = self._by_code(ops.stop_gradient(features)) @ ops.transpose(book, [0, 2, 1])
        distances = ops.sum(ops.square(book), -1)[:, None] - 2 * products
        return batched_like(features, ops.transpose(engine.argmin(distances)))

    def _frequencies(self) -> Tensor:
        return self.shares.value / ops.sum(self.shares.value, 1, keepdims=True)

    def _lookup(self, codes: Tensor) -> tuple[Tensor, Tensor]:
        rows = codes + self.codebook_size * ops.arange(self.codes)
        vectors = ops.take(ops.reshape(self.codebook.value, [-1, self.codebook.shape[2]]), rows)
        lengths = ops.take(ops.reshape(-ops.log(self._frequencies()), [-1]), rows)
        return reshape_last(vectors, 2, [self.latent_shape[-1]]), ops.sum(lengths, -1)

    def _follow(self, features: Tensor, codes: Tensor, key: NoiseKey) -> None:
        """Moves the codebooks toward the global batch, and restarts dead vectors from it."""
        inputs, shape = self._by_code(features), self.codebook.shape
        bins = ops.transpose(
            ops.reshape(codes, [-1, self.codes]) + shape[1] * ops.arange(self.codes)
        )
        # The column of ones counts the inputs of each vector.
        counted = ops.concatenate([inputs, ops.ones_like(inputs[..., :1])], -1)
        sums = ops.segment_sum(
            ops.reshape(counted, [-1, shape[2] + 1]), ops.reshape(bins, [-1]), shape[0] * shape[1]
        )

        rows = ops.shape(inputs)[1]
        start, total = (ops.cast(number, "int32") for number in engine.locate(rows))
        draws = NoiseKey.for_batch(key.seed, 1, 0, key.stream).uniform([shape[1]], "float64")[0]
        donor = (
            ops.minimum(ops.cast(draws * ops.cast(total, draws.dtype), "int32"), total - 1) - start
        )
        # A donor is an input at which a vector may restart. If another replica holds it, this one
        # contributes a row of zeros, so that the sum over the replicas is the donor itself.
        padded = ops.pad(inputs, [[0, 0], [0, 1], [0, 0]])
        donors = ops.take(padded, ops.where((donor >= 0) & (donor < rows), donor, rows), 1)
        sums, donors = engine.total([ops.reshape(sums, [*shape[:2], -1]), donors])
        sums, counts = sums[..., :-1], sums[..., -1]

        decay = ops.cast(VQVAE.decay.read(self), inputs.dtype)
        weight = (1 - decay) * shape[1] / ops.cast(total, inputs.dtype)
        kept = decay * self.shares.value
        shares = kept + weight * counts
        means = (kept[..., None] * self.codebook.value + weight * sums) / shares[..., None]
        dead = shares < _DEAD_SHARE
        self.codebook.assign(ops.where(dead[..., None], donors, means))
        self.shares.assign(ops.where(~dead, shares, 2 * _DEAD_SHARE))

    def get_config(self) -> dict[str, Any]:
        names = ("codes", "codebook_size", "commitment", "decay")
        return {**super().get_config(), **{name: getattr(self, name) for name in names}}
