"""Everything that the models share: all but the bottleneck."""

import abc
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import keras
import numpy as np
import tensorflow as tf

from keras_lattice import checks, files
from keras_lattice.lattices import NoiseKey
from keras_lattice.layers.base import Shape
from keras_lattice.models import likelihoods, networks, serving, wiring
from keras_lattice.models.trainer import Costs, Trainer

# How many data values are in flight at once, whatever the number of examples and samples.
_VALUES_PER_BATCH = 2**21


class Relaxation(NamedTuple):
    """A bottleneck in training: the decoder's input, the rate, and any further loss."""

    latents: tf.Tensor
    rate: tf.Tensor
    penalty: Any = 0.0


class Autoencoder(Trainer):
    """An encoder, a bottleneck, a decoder and a likelihood. Subclasses supply the bottleneck.

    Data may be boolean, integer or float, flat or shaped. The model builds itself on the
    first that it sees, and `decode` and `sample` return that shape.

    Args:
        latent_dim: The size of the latent's last axis. By default 32, or the encoder's.
        architecture: `"gated"` (the default), `"linear"` or `"convolutional"`.
        width: Units of a gated layer (300), or channels of the convolutional networks (64).
        depth: Gated layers, or residual blocks, in each network (1).
        encoder: Your own model from the data to latents, flat or `(h, w, channels)`.
        decoder: Your own model from the latents to the likelihood's parameters.
        likelihood: `"bernoulli"`, `"gaussian"`, `"logistic"` (8-bit data) or a `Likelihood`.
        beta: The weight of the rate in the loss.
        warmup_steps: In training, that weight rises from 0 over this many steps, which keeps
            latent dimensions alive. Reported figures always have the full weight.
        seed: Seeds the training noise. If `None`, one is drawn, and saved with the model.
    """

    features_per_latent = 1
    code_dtype = tf.int32

    def __init__(
        self,
        latent_dim: int | None = None,
        architecture: str | None = None,
        *,
        width: int | None = None,
        depth: int | None = None,
        encoder: keras.Model | None = None,
        decoder: keras.Model | None = None,
        likelihood: str | likelihoods.Likelihood = "bernoulli",
        beta: float = 1.0,
        warmup_steps: int = 0,
        seed: int | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(beta, warmup_steps, seed, **kwargs)
        self.likelihood = likelihoods.get(likelihood)
        self.architecture, self.width, self.depth = networks.resolve(
            architecture, width, depth, encoder, decoder
        )
        # The built-in networks are made in `build`, once the shape of the data is known.
        self.encoder: Any = encoder
        self.decoder: Any = decoder
        if latent_dim is None and encoder is None:
            latent_dim = self.default_latent_dim()
        self.latent_dim = None if latent_dim is None else checks.integer("latent_dim", latent_dim)
        if getattr(encoder, "outputs", None):
            self._read_latent_shape(encoder.outputs)  # type: ignore[union-attr]
        elif self.latent_dim is not None:
            self.check_latent_dim(self.latent_dim)

    # The bottleneck. Features are the encoder's outputs; rates are `(n, *positions)`.

    def default_latent_dim(self) -> int:
        """Returns the latent size of the built-in networks, when none is given."""
        return 32

    def check_latent_dim(self, latent_dim: int) -> None:
        """Raises if the bottleneck cannot have that size."""

    @abc.abstractmethod
    def build_bottleneck(self, latent_shape: tuple[int, ...]) -> None:
        """Creates the bottleneck's weights."""

    @abc.abstractmethod
    def relax(self, features: tf.Tensor, key: NoiseKey) -> Relaxation:
        """Returns the differentiable stand-in that training uses."""

    @abc.abstractmethod
    def infer(self, features: tf.Tensor, key: NoiseKey) -> tuple[tf.Tensor, tf.Tensor]:
        """Returns the latents of the real codes, and `log q - log p` of those codes."""

    @abc.abstractmethod
    def to_codes(self, features: tf.Tensor, key: NoiseKey) -> tf.Tensor:
        """Returns the codes that `infer` scores."""

    @abc.abstractmethod
    def from_codes(self, codes: tf.Tensor, key: NoiseKey) -> tf.Tensor:
        """Returns the latents that codes stand for."""

    @abc.abstractmethod
    def draw(self, key: NoiseKey) -> tf.Tensor:
        """Returns latents drawn from the prior."""

    def observe(self, features: tf.Tensor) -> None:
        """Updates any metrics of the bottleneck's own, in `fit` and `evaluate`."""
        del features

    @property
    def code_shape(self) -> tuple[int, ...]:
        """The shape of one example's code."""
        return self.latent_shape

    # The networks around it.

    def build(self, input_shape: Shape) -> None:
        if self.built:
            return
        if len(input_shape) < 2 or not all(input_shape[1:]):
            raise checks.invalid("x.shape", "a batch of examples of one known shape", input_shape)
        self.data_shape = tuple(int(size or 0) for size in input_shape[1:])
        self.data_size = math.prod(self.data_shape)
        if self.architecture is not None:
            size = self.latent_dim or 0
            sizes = (size * self.features_per_latent, size, self.likelihood.parameters)
            self.encoder, self.decoder = networks.create(
                self.architecture, self.width, self.depth, self.data_shape, sizes, self.dtype_policy
            )
        self._encoder_shape = wiring.input_shape(self.encoder, self.data_shape)
        self._read_latent_shape(self.encoder(keras.KerasTensor((None, *self._encoder_shape))))
        outputs = self.decoder(keras.KerasTensor((None, *self.latent_shape)))
        self._parameters = wiring.count_parameters(
            outputs, self.data_size, self.likelihood.parameters
        )
        if not self.likelihood.built:
            self.likelihood.build((None, self.data_size))
        self.build_bottleneck(self.latent_shape)
        super().build(input_shape)

    def _read_latent_shape(self, outputs: Any) -> None:
        self.latent_shape = wiring.latent_shape(outputs, self.features_per_latent, self.latent_dim)
        self.latent_dim = self.latent_shape[-1]
        self.check_latent_dim(self.latent_dim)

    def adapt(self, x: Any) -> None:
        """Centres the encoder's inputs on the means of `x`, and starts the decoder at them.

        Optional, before training: it makes training converge sooner.
        """
        x = self._admit(np.asarray(x))
        self.likelihood.adapt(x.reshape(len(x), -1).mean(0, np.float64))

    def check(self, x: Any) -> tf.Tensor:
        x = checks.as_tensor("x", x)
        if not wiring.same_example_shape(tuple(x.shape[1:]), self.data_shape):
            expected = f"a batch of examples of shape {self.data_shape}, or flattened"
            raise checks.invalid("x.shape", expected, tuple(x.shape))
        return self.likelihood.check(tf.reshape(x, [-1, self.data_size]))

    def _features(self, flat: tf.Tensor, training: bool = False) -> tf.Tensor:
        inputs = tf.reshape(self.likelihood.normalize(flat), [-1, *self._encoder_shape])
        return tf.cast(wiring.apply(self.encoder, inputs, training), flat.dtype)

    def _outputs(self, latents: tf.Tensor, training: bool = False) -> tf.Tensor:
        outputs = tf.cast(
            wiring.apply(self.decoder, latents, training), self.likelihood.compute_dtype
        )
        parts = tf.split(outputs, self._parameters, -1)
        return tf.stack([tf.reshape(part, [-1, self.data_size]) for part in parts], 1)

    def _means(self, latents: tf.Tensor, training: bool = False) -> tf.Tensor:
        means = self.likelihood.mean(self._outputs(latents, training))
        return tf.reshape(means, [-1, *self.data_shape])

    def _score(
        self, flat: tf.Tensor, features: tf.Tensor, key: NoiseKey, training: bool = False
    ) -> Costs:
        latents, rate, penalty = (
            self.relax(features, key) if training else Relaxation(*self.infer(features, key))
        )
        reconstruction = self.likelihood.cost(flat, self._outputs(latents, training))
        return Costs(_per_example(rate), reconstruction, _per_example(penalty))

    def costs(
        self, x: tf.Tensor, key: NoiseKey, training: bool = False, observe: bool = False
    ) -> Costs:
        flat = self.check(x)
        features = self._features(flat, training)
        if observe:
            self.observe(features)
        return self._score(flat, features, key, training)

    def reconstruct(self, x: tf.Tensor, key: NoiseKey, training: bool = False) -> tf.Tensor:
        features = self._features(self.check(x), training)
        if training:
            latents = self.relax(features, key).latents
        else:
            latents = self.from_codes(self.to_codes(features, key), key)
        return tf.reshape(self._means(latents, training), [-1, *x.shape[1:]])

    def compute_output_spec(self, x: Any, training: bool | None = False) -> keras.KerasTensor:
        return keras.KerasTensor(x.shape, self.likelihood.compute_dtype)

    def _encode(self, x: tf.Tensor, key: NoiseKey) -> tf.Tensor:
        return self.to_codes(self._features(self.check(x)), key)

    def _decode(self, codes: tf.Tensor, key: NoiseKey) -> tf.Tensor:
        return self._means(self.from_codes(codes, key))

    # What users call.

    def encode(self, x: Any, seed: int = 0, first_index: int = 0) -> np.ndarray:
        """Returns the codes of `x`, `(n, *code_shape)`.

        Args:
            x: A batch of examples.
            seed: Names the dither. Keep it with the codes: `decode` needs it.
            first_index: The place of the first example in its data set. Each place has its
                own dither, so a slice from `k` on is encoded and decoded with `first_index=k`.
        """
        return self._in_batches(self._encode, self._checked_array(x), seed, first_index)

    def decode(self, codes: Any, seed: int = 0, first_index: int = 0) -> np.ndarray:
        """Returns the likelihood's means, given the codes, seed and first index of `encode`."""
        return self._in_batches(self._decode, self._check_codes(codes), seed, first_index)

    def _check_codes(self, codes: Any) -> np.ndarray:
        self._require_built("decode")
        codes = checks.as_tensor("codes", codes).numpy()
        if codes.shape[1:] != self.code_shape:
            raise checks.invalid("codes.shape", f"a batch of {self.code_shape}", codes.shape)
        return np.asarray(codes)

    def sample(self, n: int, seed: int = 0) -> np.ndarray:
        """Returns the likelihood's means for `n` codes drawn from the prior."""
        self._require_built("sample")
        rows = np.empty((checks.integer("n", n, 0), 0))
        return self._in_batches(lambda _, key: self._means(self.draw(key)), rows, seed)

    def negative_log_likelihood(self, x: Any, samples: int = 1, seed: int = 0) -> np.ndarray:
        """Returns a bound on `-log p(x)` in nats, for each example.

        With one sample it is the rate of `encode(x, seed)` plus the cost of `x` given that
        code. With more it is importance-weighted, and tighter. Memory does not grow with them.
        """
        samples = checks.integer("samples", samples)
        x = self._checked_array(x)
        passes = math.ceil(samples / self._batch_size)

        def log_weights(flat: tf.Tensor, features: tf.Tensor, key: NoiseKey) -> tf.Tensor:
            count = key.stream.shape[0]
            pairs = NoiseKey(
                key.seed, _repeat(key.index, count), tf.tile(key.stream, tf.shape(key.index))
            )
            costs = self._score(_repeat(flat, count), _repeat(features, count), pairs)
            return tf.reduce_logsumexp(
                tf.reshape(-costs.rate - costs.reconstruction, [-1, count]), 1
            )

        if len(x) * samples > 8 * self._batch_size:
            log_weights = tf.function(
                log_weights, autograph=False, jit_compile=self.jit_compile is True
            )

        def bound(batch: tf.Tensor, key: NoiseKey) -> tf.Tensor:
            flat = self.check(batch)
            features = self._features(flat)
            parts = [
                log_weights(flat, features, key._replace(stream=tf.constant(streams)))
                for streams in np.array_split(np.arange(samples), passes)
            ]
            return math.log(samples) - tf.reduce_logsumexp(parts, 0)

        return self._in_batches(bound, x, seed, repeats=samples)

    @property
    def _batch_size(self) -> int:
        return min(max(_VALUES_PER_BATCH // self.data_size, 1), 2500)

    def _in_batches(
        self,
        function: Callable[[tf.Tensor, NoiseKey], tf.Tensor],
        rows: np.ndarray,
        seed: int,
        first_index: int = 0,
        repeats: int = 1,
    ) -> np.ndarray:
        size = max(self._batch_size // repeats, 1)
        first_index = checks.integer("first_index", first_index, 0)
        results = []
        for start in range(0, max(len(rows), 1), size):
            batch = rows[start : start + size]
            key = NoiseKey.for_batch(seed, len(batch), first_index + start)
            results.append(function(tf.constant(batch), key).numpy())
        return np.concatenate(results)

    def _require_built(self, action: str) -> None:
        if not self.built:
            raise ValueError(
                f"`{action}` needs a model that has seen data. Call `fit` or `build` first."
            )

    # Saving.

    def export(
        self,
        filepath: files.PathLike,
        format: str = "tf_saved_model",
        verbose: bool | None = None,
        **kwargs: Any,
    ) -> None:
        """Writes a SavedModel with `encode`, `decode`, `reconstruct` and `code_length`.

        Each signature takes a batch and an int64 `seed`. Other formats are left to Keras.
        """
        self._require_built("export")
        if format != "tf_saved_model" or kwargs:
            super().export(filepath, format, verbose, **kwargs)
            return

        def key(batch: tf.Tensor, seed: tf.Tensor) -> NoiseKey:
            return NoiseKey.for_batch(seed, tf.shape(batch)[0])

        def code_length(x: tf.Tensor, seed: tf.Tensor) -> dict[str, tf.Tensor]:
            rate, reconstruction, _ = self.costs(x, key(x, seed))
            return {"rate": rate, "reconstruction": reconstruction, "total": rate + reconstruction}

        data = tf.TensorSpec([None, *self.data_shape], tf.float32, "x")
        endpoints: dict[str, serving.Endpoint] = {
            "reconstruct": (lambda x, seed: {"means": self.reconstruct(x, key(x, seed))}, data),
            "encode": (lambda x, seed: {"codes": self._encode(x, key(x, seed))}, data),
            "decode": (
                lambda codes, seed: {"means": self._decode(codes, key(codes, seed))},
                tf.TensorSpec([None, *self.code_shape], self.code_dtype, "codes"),
            ),
            "code_length": (code_length, data),
        }
        serving.write_saved_model(self, endpoints, filepath, bool(verbose))

    def save(self, filepath: files.PathLike, overwrite: bool = True, **kwargs: Any) -> None:
        """Saves as Keras does, but never leaves half a file."""
        if not overwrite:
            super().save(filepath, overwrite, **kwargs)
            return
        with files.local_atomic(filepath) as scratch:
            super().save(scratch, **kwargs)

    def get_config(self) -> dict[str, Any]:
        serialize = keras.saving.serialize_keras_object
        config = {"latent_dim": self.latent_dim, "likelihood": serialize(self.likelihood)}
        config["likelihood"].pop("build_config", None)  # The model builds it, for its own data.
        if self.architecture is None:
            config |= {"encoder": serialize(self.encoder), "decoder": serialize(self.decoder)}
        else:
            config |= {"architecture": self.architecture, "width": self.width, "depth": self.depth}
        return {**super().get_config(), **config}

    @classmethod
    def from_config(cls, config: dict[str, Any], custom_objects: Any = None) -> "Autoencoder":
        parts = {
            name: keras.saving.deserialize_keras_object(config[name], custom_objects)
            for name in ("likelihood", "encoder", "decoder")
            if isinstance(config.get(name), dict)
        }
        return cls(**{**config, **parts})


def _per_example(values: Any) -> tf.Tensor:
    values = tf.convert_to_tensor(values)
    return tf.reduce_sum(values, list(range(1, values.shape.rank)))


def _repeat(rows: tf.Tensor, count: int) -> tf.Tensor:
    return tf.gather(rows, tf.range(tf.shape(rows)[0] * count) // count)
