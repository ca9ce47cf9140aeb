"""An encoder, a bottleneck, a decoder and a likelihood, wired together."""

import abc
import itertools
import math
from typing import Any, NamedTuple, Self

import keras
import numpy as np

from keras_lattice import _backend, checks, streams
from keras_lattice._backend import Tensor, ops
from keras_lattice._backend import training as engine
from keras_lattice._base.layer import Shape
from keras_lattice.lattices import NoiseKey
from keras_lattice.lattices.base import reshape_last
from keras_lattice.models import _conditions, architectures, likelihoods, wiring
from keras_lattice.models.trainer import Costs, Trainer


class Relaxation(NamedTuple):
    """A bottleneck in training: the decoder's input, the rate, and any further loss."""

    latents: Tensor
    rate: Tensor
    penalty: Any = 0.0


class Assembly(Trainer):
    """The part of `Autoencoder` that works on tensors. Its arguments are documented there."""

    features_per_latent = 1
    _has_means_by_position = False
    code_dtype = engine.as_dtype("int32")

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
        condition_dim: int | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(beta, warmup_steps, seed, **kwargs)
        self.likelihood = likelihoods.get(likelihood)
        self.allow_sigmoid = allow_sigmoid
        if condition_dim is not None:
            self.condition_dim = checks.integer("condition_dim", condition_dim)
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
    def relax(self, features: Tensor, key: NoiseKey) -> Relaxation:
        """Returns the differentiable stand-in that training uses."""

    @abc.abstractmethod
    def infer(self, features: Tensor, key: NoiseKey) -> tuple[Tensor, Tensor]:
        """Returns the latents of the real codes, and `log q - log p` of those codes."""

    @abc.abstractmethod
    def to_codes(self, features: Tensor, key: NoiseKey) -> Tensor:
        """Returns the codes that `infer` scores."""

    @abc.abstractmethod
    def from_codes(self, codes: Tensor, key: NoiseKey) -> Tensor:
        """Returns the latents that codes stand for."""

    @abc.abstractmethod
    def draw(self, key: NoiseKey) -> Tensor:
        """Returns latents drawn from the prior."""

    def _noiseless(self, features: Tensor) -> Tensor:
        """Returns the latents before any noise or quantisation."""
        return features

    def observe(self, features: Tensor) -> None:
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
        classes = self.likelihood._classes
        if self.architecture is not None:
            size = self.latent_dim or 0
            sizes = (size * self.features_per_latent, size, self.likelihood.parameters)
            self.encoder, self.decoder = architectures.create(
                *(self.architecture, self.width, self.depth, self.data_shape, sizes),
                *(self.dtype_policy, classes, self.condition_dim),
            )
        self._encoder_shape = wiring.input_shape(
            self.encoder, self.data_shape, classes, self.condition_dim
        )
        self._read_latent_shape(self.encoder(self._symbolic("encoder", self._encoder_shape)))
        outputs = self.decoder(self._symbolic("decoder", self.latent_shape))
        if classes and math.prod(n or 0 for n in outputs.shape[1:]) != classes * self.data_size:
            expected = f"{(*self.data_shape, classes)}, a logit for each class of each value"
            raise checks.invalid("decoder.output_shape", expected, tuple(outputs.shape[1:]))
        self._parameter_count = wiring.count_parameters(
            outputs, self.data_size, self.likelihood.parameters
        )
        self._free_axes = wiring.count_free_axes(self.encoder, self.decoder, self.data_shape)
        if self._free_axes and self._has_columns():
            expected = "one with a single standard deviation, for networks that take any size"
            raise checks.invalid("likelihood", expected, "one for each column")
        takes_logits = classes or isinstance(self.likelihood, likelihoods.Bernoulli)
        if takes_logits and not self.allow_sigmoid and self._is_squashed():
            kind, last = ("categorical", "softmax") if classes else ("Bernoulli", "sigmoid")
            raise ValueError(
                f"A {kind} `decoder` must give logits: remove its last {last}, or pass "
                "allow_sigmoid=True. Received: a decoder whose outputs all lie in [0, 1]"
            )
        if not self.likelihood.built:
            self.likelihood.build((None, self.data_size))
        self.build_bottleneck(self.latent_shape)
        super().build(input_shape)

    def _symbolic(self, name: str, shape: tuple[int, ...]) -> Any:
        return _conditions.symbolic(name, getattr(self, name), shape, self.condition_dim)

    def _is_squashed(self) -> bool:
        is_users = self.architecture is None
        return is_users and wiring.gives_probabilities(
            self.decoder, self.latent_shape, self.condition_dim
        )

    def _read_latent_shape(self, outputs: Any) -> None:
        self.latent_shape = wiring.latent_shape(outputs, self.features_per_latent, self.latent_dim)
        self.latent_dim = self.latent_shape[-1]
        self.check_latent_dim(self.latent_dim)

    def adapt(self, x: Any) -> None:
        """Centres the encoder's inputs on the means of `x`, and starts the decoder at them.

        Call it before training. It is optional, but training then converges sooner. With a
        standard deviation for each column, it also brings the columns to a common scale.
        """
        batches = map(self._conform, streams.arrays(x))
        first = next(batches)  # This builds the model.
        # Where positions are free, each channel has one mean for all of them.
        columns = math.prod(self.data_shape[self._free_axes :])
        rows = (batch.reshape(-1, columns) for batch in itertools.chain([first], batches))
        self.likelihood._adapt_to(rows, self.data_size, self._is_squashed())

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
        # JAX would wrap a wider integer around.
        is_too_wide = x.dtype.kind in "iu" and not np.can_cast(x.dtype, _backend.widest_int())
        return x.astype(np.float32) if is_too_wide else x

    def check(self, x: Any) -> Tensor:
        return wiring.flatten(self._shaped(x))

    def _shaped(self, x: Any) -> Tensor:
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
        if free and (centre := engine.peek(self.likelihood.centre)) is not None:
            # A compiled step may hold the weights by the time that another size arrives.
            centres = centre.reshape(math.prod(self.data_shape[:free]), -1)
            self._has_means_by_position = bool((centres != centres[0]).any())
        if not is_resized or shape[:free] == self.data_shape[:free]:
            return self.latent_shape[:-1]
        if self._has_means_by_position:
            expected = f"{self.data_shape}, until `adapt` has replaced its means of each position"
            raise checks.invalid("x.shape[1:]", expected, shape)
        inputs = self._symbolic("encoder", (*shape[:free], *self._encoder_shape[free:]))
        positions = tuple(self.encoder.compute_output_spec(inputs).shape[1:-1])
        latents = self._symbolic("decoder", (*positions, self.latent_shape[-1]))
        restored = tuple(self.decoder.compute_output_spec(latents).shape[1:-1])
        if restored != shape[:free]:
            expected = f"a size that the networks restore, such as {restored}"
            raise checks.invalid("x.shape[1:]", expected, shape)
        return positions

    def _encoder_inputs(self, x: Tensor) -> Tensor:
        inputs = _shaped_like(x, self.likelihood.normalize(wiring.flatten(x)))
        free = self._free_axes
        if classes := self.likelihood._classes:
            inputs = ops.cast(inputs, "int32")  # Half precision would round a class number.
            if math.prod(self._encoder_shape) != self.data_size:
                inputs = ops.cast(inputs[..., None] == ops.arange(classes), x.dtype)
        return wiring.reshape_examples(inputs, free, self._encoder_shape[free:])

    def _features(self, x: Tensor, condition: Any = None, training: bool = False) -> Tensor:
        inputs = self._encoder_inputs(x)
        return ops.cast(wiring.apply(self.encoder, inputs, training, condition), x.dtype)

    def _outputs(self, latents: Tensor, condition: Any = None, training: bool = False) -> Tensor:
        outputs = wiring.apply(self.decoder, latents, training, condition)
        return ops.cast(outputs, self.likelihood.compute_dtype)

    def _means(self, latents: Tensor, condition: Any = None, training: bool = False) -> Tensor:
        outputs, free = self._outputs(latents, condition, training), self._free_axes
        means = self.likelihood.mean(wiring.by_parameter(outputs, self._parameter_count))
        return reshape_last(
            means, len(outputs.shape) - free - 1, [*self.data_shape[free:]], outputs
        )

    def _reconstruction_cost(
        self, x: Tensor, latents: Tensor, condition: Any, training: bool = False
    ) -> Tensor:
        outputs = self._outputs(latents, condition, training)
        parameters = wiring.by_parameter(outputs, self._parameter_count)
        return self.likelihood.cost(wiring.flatten(x), parameters)

    def _score(
        self,
        x: Tensor,
        features: Tensor,
        key: NoiseKey,
        condition: Any = None,
        training: bool = False,
    ) -> Costs:
        latents, rate, penalty = (
            self.relax(features, key) if training else Relaxation(*self.infer(features, key))
        )
        reconstruction = self._reconstruction_cost(x, latents, condition, training)
        return Costs(_per_example(rate), reconstruction, _per_example(penalty))

    def _encode(self, x: Tensor, key: NoiseKey, condition: Any = None) -> Tensor:
        return self.to_codes(self._features(self._shaped(x), self._vectors(condition)), key)

    def _decode(self, codes: Tensor, key: NoiseKey, condition: Any = None) -> Tensor:
        return self._means(self.from_codes(codes, key), self._vectors(condition))

    def _vectors(self, condition: Any) -> Tensor | None:
        return _conditions.as_tensor(condition, self.condition_dim)

    def costs(
        self,
        x: Tensor,
        key: NoiseKey,
        training: bool = False,
        observe: bool = False,
        condition: Any = None,
    ) -> Costs:
        x, condition = self._shaped(x), self._vectors(condition)
        features = self._features(x, condition, training)
        if observe:
            self.observe(features)
        return self._score(x, features, key, condition, training)

    def reconstruct(
        self, x: Tensor, key: NoiseKey, training: bool = False, condition: Any = None
    ) -> Tensor:
        x, condition = checks.as_tensor("x", x), self._vectors(condition)
        features = self._features(self._shaped(x), condition, training)
        if training:
            latents = self.relax(features, key).latents
        else:
            latents = self.from_codes(self.to_codes(features, key), key)
        return _shaped_like(x, self._means(latents, condition, training))

    def compute_output_spec(
        self, x: Any, training: bool | None = False, condition: Any = None
    ) -> keras.KerasTensor:
        return keras.KerasTensor(x.shape, self.likelihood.compute_dtype)

    def get_config(self) -> dict[str, Any]:
        serialize = keras.saving.serialize_keras_object
        config = {"latent_dim": self.latent_dim, "likelihood": serialize(self.likelihood)}
        config["likelihood"].pop("build_config", None)  # The model builds it, for its own data.
        config["condition_dim"] = self.condition_dim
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


def _per_example(values: Any) -> Tensor:
    axes = list(range(1, len(getattr(values, "shape", ()))))
    return ops.sum(values, axes) if axes else values


def _shaped_like(x: Tensor, values: Tensor) -> Tensor:
    return _backend.reshape_after(values, x, None, [])
