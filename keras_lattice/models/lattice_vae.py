"""The lattice variational autoencoder."""

import functools
import io
import itertools
import math
from collections.abc import Callable
from typing import Any, BinaryIO, NamedTuple

import keras
import numpy as np

from keras_lattice import _backend, checks, streams
from keras_lattice._backend import Tensor, ops
from keras_lattice._backend import training as engine
from keras_lattice._base.layer import serializable
from keras_lattice.compression.example_codec import ExampleCodec
from keras_lattice.compression.latent_model import LatentModel, fingerprint
from keras_lattice.distributions import sampled_log_density
from keras_lattice.lattices import Code, Lattice, NoiseKey, get_lattice
from keras_lattice.layers import DitheredLattice, LatticePrior
from keras_lattice.layers.lattice_prior import KINDS
from keras_lattice.models import _conditions, conversion, refinement, sparsity, wiring
from keras_lattice.models.autoencoder import Autoencoder, Relaxation
from keras_lattice.models.gaussian_vae import INITIAL_STDDEV, GaussianVAE, normal_divergence
from keras_lattice_runtime._klt.container import Content, as_file

METHODS = ("direct", "gaussian_proxy")


class _Normal(NamedTuple):
    """A source of independent normal coordinates about zero, for `sampled_log_density`."""

    stddev: Tensor
    event_shape: tuple[()] = ()

    @property
    def dtype(self) -> Any:
        return self.stddev.dtype

    def log_prob(self, x: Tensor) -> Tensor:
        return -ops.square(x / self.stddev) / 2 - ops.log(math.sqrt(2 * math.pi) * self.stddev)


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
        # The zero flag makes unused blocks cheap. A latent of one block has none to spare.
        self.prior_options = {
            "zero_flag": self.latent_dim != self.lattice.dim,
            **(prior_options or {}),
        }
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

    def relax(self, features: Tensor, key: NoiseKey) -> Relaxation:
        latents = features - self.quantizer.dither(features, key, features.dtype)
        if self.method == "direct" and not self.source_samples:
            return self._relax_directly(features, latents)
        return self._relax_by_stand_in(features, latents, key)

    def _relax_directly(self, features: Tensor, latents: Tensor) -> Relaxation:
        rate = self.prior(latents, scale=self.quantizer.scale, training=True)
        if self.prior.kind == "laplace" or not self.prior.zero_flag:
            return Relaxation(latents, rate)
        signal = sparsity.block_signal(self.quantizer.grid, features)
        settling = ops.maximum(2 * LatticeVAE.warmup_steps.read(self), sparsity.SETTLING_STEPS)
        progress = ops.cast(self.steps_trained.value, signal.dtype) / ops.cast(
            settling, signal.dtype
        )
        beta = ops.cast(LatticeVAE.beta.read(self), signal.dtype)
        return Relaxation(
            latents,
            rate + sparsity.origin_pull(self.lattice, signal),
            beta * sparsity.ordering_penalty(self.lattice, signal, progress),
        )

    def _relax_by_stand_in(self, features: Tensor, latents: Tensor, key: NoiseKey) -> Relaxation:
        """Trains the networks on a stand-in rate and the prior on the real one, as in the paper."""
        grid = self.quantizer.grid
        # These latents have the same distribution as quantised ones (the paper's Crypto-Lemma).
        prior_fit = self.prior(ops.stop_gradient(latents), scale=ops.stop_gradient(grid.scales))
        source_stddev = ops.repeat(ops.exp(self.log_source_stddev.value), self.lattice.dim)
        if self.source_samples:
            source = _Normal(source_stddev)
            log_density = sampled_log_density(
                source, grid, latents, self.source_samples, key.fork()
            )
            return Relaxation(latents, -grid.log_volume - log_density, prior_fit)
        stddev = self._dither_stddev()
        noisy = features - stddev * key.fork().normal(
            wiring.example_shape(features), features.dtype
        )
        marginal = ops.sqrt(ops.square(stddev) + ops.square(source_stddev))
        return Relaxation(
            noisy, normal_divergence(features / marginal, stddev / marginal), prior_fit
        )

    @_backend.wide
    def infer(self, features: Tensor, key: NoiseKey) -> tuple[Tensor, Tensor]:
        grid, dither = self.quantizer.grid, self.quantizer.dither(features, key)
        points = grid.points(grid.encode(features, dither))
        narrow = (ops.cast(values, self.prior.compute_dtype) for values in (points, dither))
        rate = -self.prior.probability_model.law().log_mass(grid, *narrow)
        return ops.cast(points - dither, features.dtype), rate

    def to_codes(self, features: Tensor, key: NoiseKey) -> Tensor:
        return self.quantizer.encode(features, key)

    def from_codes(self, codes: Tensor, key: NoiseKey) -> Tensor:
        return self.quantizer.decode(codes, key)

    def draw(self, key: NoiseKey) -> Tensor:
        grid = self.quantizer.grid
        dither = ops.cast(grid.dither(key, self.latent_shape[:-1]), self.prior.compute_dtype)
        return self.prior.probability_model.law().sample(grid, dither, key) - dither

    def decode(
        self, codes: Any, seed: Any = 0, first_index: int = 0, condition: Any = None
    ) -> np.ndarray:
        """See `Autoencoder.decode`. `codes` may also be a `Code`, which knows its own dither."""
        if not isinstance(codes, Code):
            return super().decode(codes, seed, first_index, condition)
        condition = self._checked_condition(condition, len(self._check_codes(codes.coordinates)))
        latents = _backend.to_numpy(self.quantizer.decode(codes))
        return self._in_batches(lambda z, _, given: self._means(z, given), latents, condition)

    @classmethod
    def from_gaussian(
        cls,
        source: GaussianVAE | tuple[keras.Model, keras.Model],
        x: Any,
        lattice: str | Lattice = "E8",
        epochs: int = 10,
        verbose: Any = 0,
        condition: Any = None,
        **kwargs: Any,
    ) -> "LatticeVAE":
        """Converts a trained Gaussian VAE, leaving its networks as they are.

        Steps are matched to the noise, dimensions of like variance share a block, and the prior
        is fitted to `x`. The result holds copies of the networks. To fine-tune it, `compile` and
        `fit` as usual.

        Args:
            source: A `GaussianVAE`, or your own `(encoder, decoder)`. The encoder gives means
                and log variances: as two outputs, or as the halves of its only one. Outputs are
                told apart by names such as `z_mean` and `z_log_var`, and otherwise by their
                order. A Bernoulli decoder gives logits, or ends in a sigmoid activation.
            x: Training data.
            lattice: Any lattice. The latent is padded to a whole number of blocks.
            epochs: Passes over `x` to fit the prior.
            verbose: As in `fit`.
            condition: The condition of `x`, for a `GaussianVAE` that has a `condition_dim`.
            **kwargs: Further arguments of `LatticeVAE`, such as `prior` or `likelihood`.
        """
        if isinstance(source, GaussianVAE):
            x, condition = source._gather(x, condition)
        x, lattice = streams.as_array(x), get_lattice(lattice)
        epochs = checks.integer("epochs", epochs)
        gaussian = conversion.describe(source, x, kwargs.pop("likelihood", None), condition)
        layout = conversion.plan_layout(lattice, gaussian.means, gaussian.variances)
        encoder, decoder = conversion.wrap_networks(gaussian, layout, x.shape[1:])
        kwargs = {"beta": getattr(source, "beta", 1.0), "likelihood": gaussian.likelihood, **kwargs}
        kwargs.setdefault("condition_dim", gaussian.condition_dim)
        model = cls(lattice, encoder=encoder, decoder=decoder, **kwargs)
        model.build(x.shape)
        model.quantizer.log_scale.assign(np.log(layout.scales))
        model.steps_trained.assign(sparsity.SETTLING_STEPS)  # Its blocks are already in order.
        conversion.fit_prior(model.prior, layout, gaussian.means, epochs, verbose)
        return model

    def compress(
        self,
        x: Any,
        lossless: bool = True,
        effort: int = 1,
        seed: int = 0,
        refine: int = 0,
        condition: Any = None,
    ) -> bytes:
        """Returns the bytes of `x`, which `decompress` reads on any machine.

        Args:
            x: A batch of examples.
            lossless: Whether to follow each latent code with the data given it. That needs
                binary data, or 8-bit data and the logistic likelihood, or the categorical one.
            effort: How many dithers to try for each example. The best one's index is stored.
                16 saves about two nats an example; far more save less.
            seed: The dither's seed. It is stored in the bytes.
            refine: Gradient steps that improve on the encoder's output for each example, which
                keeps the better of the two codes. Try 10. Decoding takes no longer.
            condition: The condition of each example. It is not stored, and `decompress` needs it.
        """
        file = io.BytesIO()
        codec, (x, condition) = self.codec(refine), self._gather(x, condition)
        codec.write(file, x, lossless, effort, seed, condition=condition)
        return file.getvalue()

    def decompress(
        self, data: bytes | BinaryIO, start: int = 0, stop: int | None = None, condition: Any = None
    ) -> np.ndarray:
        """Returns what `compress` was given, or its reconstruction if that was lossy.

        Args:
            data: The bytes, or an open binary file.
            start: The first example to return. Only the chunks needed are decoded.
            stop: The example after the last to return.
            condition: What `compress` was given, for every example, whatever `start` and `stop`.

        Raises:
            FormatError: If the data is damaged, of a newer format, another model's, or was
                written under another condition.
        """
        header, batches = self.codec().read(as_file(data), start, stop, condition)
        dtype = np.dtype(np.float32) if header.content == Content.LOSSY else header.dtype
        return np.concatenate([np.zeros((0, *header.shape[1:]), dtype), *batches], dtype=dtype)

    def codec(self, refine: int = 0) -> ExampleCodec:
        """Returns a snapshot that writes and reads files a chunk at a time, in bounded memory.

        `refine` is as in `compress`.
        """
        refine = checks.integer("refine", refine, 0)
        self._require_built("compress")
        latent_model = LatentModel(self.quantizer, self.prior)
        weights = [*self.decoder.weights, *self.likelihood.weights]
        return ExampleCodec(
            fingerprint=fingerprint(latent_model.fingerprint, weights),
            latent_model=latent_model,
            data_model=self.likelihood.data_model(self.decoder),
            latent_shape=self.latent_shape,
            accepts=self._accepts,
            search=functools.partial(self._search_codes, refine=refine),
            reconstruct=self._reconstruct_codes,
            positions=self._latent_positions,
            renew=functools.partial(self.codec, refine),
            conditions=self._conditions_by_slice,
            decoder_inputs=functools.partial(_conditions.joined, self.decoder),
        )

    def _accepts(self, shape: tuple[int, ...]) -> bool:
        free = self._free_axes
        is_resized = wiring.has_channels(shape, free, self.data_shape[free:])
        return is_resized or wiring.same_example_shape(shape, self.data_shape)

    def _conditions_by_slice(self, condition: Any, rows: int) -> Callable[[slice], Any]:
        values, size = self._checked_condition(condition, rows), self.condition_dim or 0
        return lambda part: None if values is None else _conditions.as_array(values[part], size)

    def _reconstruct_codes(self, codes: np.ndarray, key: NoiseKey, condition: Any = None) -> Any:
        with engine.inference():
            return _backend.to_numpy(self._decode(_backend.convert(codes), key, condition))

    def _search_codes(
        self,
        x: np.ndarray,
        key: NoiseKey,
        effort: int,
        lossless: bool,
        condition: Any = None,
        refine: int = 0,
    ) -> tuple[np.ndarray, np.ndarray]:
        rate_weight = 1 if lossless else self.beta
        with engine.inference():
            batch, condition = self._shaped(self.conform(np.asarray(x))), self._vectors(condition)
            candidates = [self._features(batch, condition)]
            if refine:
                cost = functools.partial(self._relaxed_cost, batch, key, condition, rate_weight)
                stddev = self._dither_stddev()
                candidates.append(refinement.descend(cost, candidates[0], stddev, refine))
            trials = list(itertools.product(candidates, range(effort)))
            chosen, streams = np.array(_backend.to_numpy(candidates[0])), np.zeros(len(x), np.int64)
            best = np.full(len(x), np.inf)
            for features, stream in trials if len(trials) > 1 else ():
                costs = self._score(batch, features, key._replace(stream=stream), condition)
                total = _backend.to_numpy(costs.reconstruction + rate_weight * costs.rate)
                wins, best = total < best, np.fmin(total, best)
                chosen[wins], streams[wins] = _backend.to_numpy(features)[wins], stream
            codes = self.to_codes(_backend.convert(chosen), key._replace(stream=streams))
        return streams, _backend.to_numpy(codes)

    def _relaxed_cost(
        self,
        x: Tensor,
        key: NoiseKey,
        condition: Any,
        rate_weight: float,
        features: Tensor,
        step: int,
    ) -> Tensor:
        noise = key.fork()._replace(stream=step)
        latents = features - self.quantizer.dither(features, noise, features.dtype)
        rate = self._relax_directly(features, latents).rate
        # The decoder gets no dither here, because a few steps could not average its noise out.
        reconstruction = self._reconstruction_cost(x, features, condition)
        return ops.sum(reconstruction) + rate_weight * ops.sum(rate)

    def _dither_stddev(self) -> Tensor:
        scales = ops.repeat(self.quantizer.grid.scales, self.lattice.dim)
        return scales * math.sqrt(self.lattice.second_moment)

    def get_config(self) -> dict[str, Any]:
        config = {
            "lattice": self.lattice.name,
            "method": self.method,
            "prior": self.prior.kind,
            "prior_options": dict(self.prior_options),
            "source_samples": self.source_samples,
        }
        return {**super().get_config(), **config}
