"""An encoder, a bottleneck, a decoder and a likelihood, wired together."""

import abc
import math
from typing import Any, NamedTuple, Self

import keras
import numpy as np
import tensorflow as tf

from keras_lattice import checks, streams
from keras_lattice.lattices import NoiseKey
from keras_lattice.lattices.base import reshape_last
from keras_lattice.models import _moments, architectures, likelihoods, wiring
from keras_lattice.models.trainer import Costs, Trainer
from keras_lattice.networks.base import Shape


class Relaxation(NamedTuple):
    """A bottleneck in training: the decoder's input, the rate, and any further loss."""

    latents: tf.Tensor
    rate: tf.Tensor
    penalty: Any = 0.0


class Assembly(Trainer):
    """The part of `Autoencoder` that works on tensors. Its arguments are documented there."""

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
        allow_sigmoid: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(beta, warmup_steps, seed, **kwargs)
        self.likelihood = likelihoods.get(likelihood)
        self.allow_sigmoid = allow_sigmoid
        self.architecture, self.width, self.depth = architectures.resolve(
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

    def _noiseless(self, features: tf.Tensor) -> tf.Tensor:
        """Returns the latents before any noise or quantisation."""
        return features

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
            self.encoder, self.decoder = architectures.create(
                self.architecture, self.width, self.depth, self.data_shape, sizes, self.dtype_policy
            )
        self._encoder_shape = wiring.input_shape(self.encoder, self.data_shape)
        self._read_latent_shape(self.encoder(keras.KerasTensor((None, *self._encoder_shape))))
        outputs = self.decoder(keras.KerasTensor((None, *self.latent_shape)))
        self._parameters = wiring.count_parameters(
            outputs, self.data_size, self.likelihood.parameters
        )
        self._free_axes = wiring.count_free_axes(self.encoder, self.decoder, self.data_shape)
        if self._free_axes and self._has_columns():
            expected = "one with a single standard deviation, for networks that take any size"
            raise checks.invalid("likelihood", expected, "one for each column")
        takes_logits = isinstance(self.likelihood, likelihoods.Bernoulli) and not self.allow_sigmoid
        if takes_logits and self._is_squashed():
            raise ValueError(
                "A Bernoulli `decoder` must give logits: remove its last sigmoid, or pass "
                "allow_sigmoid=True. Received: a decoder whose outputs all lie in [0, 1]"
            )
        if not self.likelihood.built:
            self.likelihood.build((None, self.data_size))
        self.build_bottleneck(self.latent_shape)
        super().build(input_shape)

    def _is_squashed(self) -> bool:
        is_users = self.architecture is None
        return is_users and wiring.gives_probabilities(self.decoder, self.latent_shape)

    def _read_latent_shape(self, outputs: Any) -> None:
        self.latent_shape = wiring.latent_shape(outputs, self.features_per_latent, self.latent_dim)
        self.latent_dim = self.latent_shape[-1]
        self.check_latent_dim(self.latent_dim)

    def adapt(self, x: Any) -> None:
        """Centres the encoder's inputs on the means of `x`, and starts the decoder at them.

        Call it before training. It is optional, but training then converges sooner. With a
        standard deviation for each column, it also brings the columns to a common scale.
        """
        moments = _moments.Moments()
        for batch in map(self._conform, streams.arrays(x)):
            # Where positions are free, each channel has one mean for all of them.
            moments.add(batch.reshape(-1, math.prod(self.data_shape[self._free_axes :])))
        checks.integer("len(x)", moments.count)
        self.likelihood.adapt(np.resize(moments.means, self.data_size))
        if self._is_squashed():
            # An offset or a scale would move the range that the decoder can reach.
            self.likelihood.offset.assign(np.zeros(self.data_size))
        elif self._has_columns():
            self.likelihood._adapt_spread(moments.stddevs)

    def _has_columns(self) -> bool:
        return isinstance(self.likelihood, likelihoods.Gaussian) and self.likelihood.per_column

    @property
    def takes_any_size(self) -> bool:
        return self._free_axes > 0

    def conform(self, x: Any) -> Any:
        if not isinstance(x, np.ndarray):
            return self._shaped(x)
        x = self._reshaped(checks.real_array("x", x))
        self.likelihood.check_array(x)
        return x

    def check(self, x: Any) -> tf.Tensor:
        return wiring.flatten(self._shaped(x))

    def _shaped(self, x: Any) -> tf.Tensor:
        return self.likelihood.check(self._reshaped(checks.as_tensor("x", x)))

    def _reshaped(self, x: Any) -> Any:
        shape, free = tuple(x.shape[1:]), self._free_axes
        if not wiring.has_channels(shape, free, self.data_shape[free:]):
            if not wiring.same_example_shape(shape, self.data_shape):
                expected = f"a batch of examples of shape {self.data_shape}, or flattened"
                raise checks.invalid("x.shape", expected, tuple(x.shape))
            free = 0
        elif None not in shape:
            self._latent_positions(shape)
        return wiring.reshape_examples(x, free, self.data_shape[free:])

    def _latent_positions(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """Returns all but the last axis of the latents of such an example, or raises."""
        free = self._free_axes
        is_resized = wiring.has_channels(shape, free, self.data_shape[free:])
        if not is_resized or shape[:free] == self.data_shape[:free]:
            return self.latent_shape[:-1]
        with tf.init_scope():
            centres = self.likelihood.centre.numpy().reshape(math.prod(self.data_shape[:free]), -1)
        if (centres != centres[0]).any():
            expected = f"{self.data_shape}, until `adapt` has replaced its means of each position"
            raise checks.invalid("x.shape[1:]", expected, shape)
        inputs = keras.KerasTensor((None, *shape[:free], *self._encoder_shape[free:]))
        positions = tuple(self.encoder.compute_output_spec(inputs).shape[1:-1])
        latents = keras.KerasTensor((None, *positions, self.latent_dim))
        restored = tuple(self.decoder.compute_output_spec(latents).shape[1:-1])
        if restored != shape[:free]:
            expected = f"a size that the networks restore, such as {restored}"
            raise checks.invalid("x.shape[1:]", expected, shape)
        return positions

    def _features(self, x: tf.Tensor, training: bool = False) -> tf.Tensor:
        normalized = tf.reshape(self.likelihood.normalize(wiring.flatten(x)), tf.shape(x))
        free = self._free_axes
        inputs = wiring.reshape_examples(
            tf.ensure_shape(normalized, x.shape), free, self._encoder_shape[free:]
        )
        return tf.cast(wiring.apply(self.encoder, inputs, training), x.dtype)

    def _outputs(self, latents: tf.Tensor, training: bool = False) -> tf.Tensor:
        outputs = wiring.apply(self.decoder, latents, training)
        return tf.cast(outputs, self.likelihood.compute_dtype)

    def _by_parameter(self, outputs: tf.Tensor) -> tf.Tensor:
        parts = tf.split(outputs, self._parameters, -1)
        return tf.stack([wiring.flatten(part) for part in parts], 1)

    def _means(self, latents: tf.Tensor, training: bool = False) -> tf.Tensor:
        outputs, free = self._outputs(latents, training), self._free_axes
        means = self.likelihood.mean(self._by_parameter(outputs))
        return reshape_last(
            means, outputs.shape.rank - free - 1, [*self.data_shape[free:]], outputs
        )

    def _score(
        self, x: tf.Tensor, features: tf.Tensor, key: NoiseKey, training: bool = False
    ) -> Costs:
        latents, rate, penalty = (
            self.relax(features, key) if training else Relaxation(*self.infer(features, key))
        )
        outputs = self._by_parameter(self._outputs(latents, training))
        reconstruction = self.likelihood.cost(wiring.flatten(x), outputs)
        return Costs(_per_example(rate), reconstruction, _per_example(penalty))

    def costs(
        self, x: tf.Tensor, key: NoiseKey, training: bool = False, observe: bool = False
    ) -> Costs:
        x = self._shaped(x)
        features = self._features(x, training)
        if observe:
            self.observe(features)
        return self._score(x, features, key, training)

    def reconstruct(self, x: tf.Tensor, key: NoiseKey, training: bool = False) -> tf.Tensor:
        features = self._features(self._shaped(x), training)
        if training:
            latents = self.relax(features, key).latents
        else:
            latents = self.from_codes(self.to_codes(features, key), key)
        return tf.ensure_shape(tf.reshape(self._means(latents, training), tf.shape(x)), x.shape)

    def compute_output_spec(self, x: Any, training: bool | None = False) -> keras.KerasTensor:
        return keras.KerasTensor(x.shape, self.likelihood.compute_dtype)

    def _encode(self, x: tf.Tensor, key: NoiseKey) -> tf.Tensor:
        return self.to_codes(self._features(self._shaped(x)), key)

    def _decode(self, codes: tf.Tensor, key: NoiseKey) -> tf.Tensor:
        return self._means(self.from_codes(codes, key))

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
    def from_config(cls, config: dict[str, Any], custom_objects: Any = None) -> Self:
        parts = {
            name: keras.saving.deserialize_keras_object(config[name], custom_objects)
            for name in ("likelihood", "encoder", "decoder")
            if isinstance(config.get(name), dict)
        }
        if "decoder" in parts:
            parts["allow_sigmoid"] = True  # A stored model opens as it was trained.
        return cls(**{**config, **parts})


def _per_example(values: Any) -> tf.Tensor:
    values = tf.convert_to_tensor(values)
    return tf.reduce_sum(values, list(range(1, values.shape.rank)))
