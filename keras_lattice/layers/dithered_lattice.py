"""Subtractively dithered lattice quantisation."""

from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_lattice import checks, streams
from keras_lattice.lattices import Code, Lattice, NoiseKey, ProductLattice
from keras_lattice.layers.base import (
    LatticeLayer,
    Scale,
    Shape,
    clear_masked,
    fresh_key,
    resolve_seed,
    serializable,
)
from keras_lattice.networks.setting import Setting


@serializable
class DitheredLattice(LatticeLayer):
    """Gives `x - U` in training and `K(x + U) - U` at inference.

    `U` is uniform on the Voronoi cell, so the two have the same distribution (the
    Crypto-Lemma): training is differentiable, and nothing is lost when it ends. `encode` and
    `decode` give the integer codes between `x` and the output.

    Args:
        lattice: A lattice's name, such as `"E8"`.
        scale: The step Δ: a number, or one for each block.
        learn_scale: Whether Δ is trained. A `LatticePrior` must then be given it.
        return_scale: Whether to return `(outputs, scale)`, with Δ as `(..., blocks)`. That is
            how a Functional model hands a learned Δ to its prior.
        seed: Seeds the training noise, and is the default seed of the dither. If `None`, one
            is drawn. It is saved with the weights, but is not among `get_weights`.

    Call arguments:
        inputs: `(batch, ..., blocks * dim)`.
        training: Whether to add fresh noise, different on every replica, or to quantise.
            Quantising gives `decode(encode(inputs))`.
        mask: Optional, `(batch, ...)`. Masked positions give zeros and get no gradient.

    Example:
        >>> layer = kl.DitheredLattice("E8", scale=0.5)
        >>> x = np.ones((3, 16))
        >>> codes = layer.encode(x)
        >>> bool(np.array_equal(layer.decode(codes), layer(x)))
        True
    """

    seed = Setting(checks.seed_setting, "int64")

    def __init__(
        self,
        lattice: str | Lattice,
        scale: Scale = 1.0,
        learn_scale: bool = False,
        return_scale: bool = False,
        seed: int | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(lattice, scale, **kwargs)
        self.learn_scale = learn_scale
        self.return_scale = return_scale
        self.seed = resolve_seed(seed)
        self.seed_generator = keras.random.SeedGenerator(self.seed % 2**31)

    def build(self, input_shape: Shape) -> None:
        super().build(input_shape)
        if self.learn_scale:
            initial = np.broadcast_to(np.log(self._initial_scale), self.blocks)
            self.log_scale = self.add_filled("log_scale", initial)

    @property
    def scale(self) -> tf.Tensor:
        """The step Δ of each block, `(blocks,)`."""
        return tf.exp(self.log_scale) if self.learn_scale else super().scale

    @property
    def grid(self) -> ProductLattice:
        """The scaled lattice that the layer quantises to."""
        return ProductLattice(self.lattice, self.scale)

    def call(self, inputs: tf.Tensor, training: bool | None = False, mask: Any = None) -> Any:
        inputs = self._prepare(inputs, mask)
        if training:
            outputs = inputs - self.dither(inputs, fresh_key(self, inputs), inputs.dtype)
        else:
            quantized = self.decode(self.encode(inputs))
            outputs = tf.stop_gradient(quantized) + (inputs - tf.stop_gradient(inputs))
        outputs = clear_masked(outputs, mask)
        if self.return_scale:
            return outputs, self.scale + tf.zeros_like(outputs[..., :1])
        return outputs

    def encode(
        self, inputs: Any, seed: int | NoiseKey | None = None, first_index: int = 0
    ) -> tf.Tensor:
        """Returns the int32 coordinates of `K(inputs + U)`, shaped like `inputs`.

        Args:
            inputs: `(batch, ..., blocks * dim)`.
            seed: The dither's seed, the layer's own by default; or a whole `NoiseKey`.
            first_index: The place of the batch's first example in its data set.
        """
        inputs = self._prepare(streams.gather(inputs))
        return self.grid.encode(inputs, self.dither(inputs, self._key(inputs, seed, first_index)))

    def decode(
        self, codes: Any, seed: int | NoiseKey | None = None, first_index: int = 0
    ) -> tf.Tensor:
        """Returns `K(inputs + U) - U` from the codes, seed and first index of `encode`.

        `codes` may also be a `Code`, which knows its own dither.
        """
        if isinstance(codes, Code):
            self._prepare(codes.coordinates)
            return tf.cast(codes.latents(self.grid), self.compute_dtype)
        codes = checks.as_tensor("codes", streams.gather(codes))
        self._prepare(codes)
        points = self.grid.points(codes)
        dither = self.dither(codes, self._key(codes, seed, first_index))
        return tf.cast(points - dither, self.compute_dtype)

    def dither(self, like: tf.Tensor, key: NoiseKey, dtype: Any = tf.float64) -> tf.Tensor:
        """Returns the `U` that `key` names, shaped like `like`."""
        dither = self.grid.dither(key, tf.shape(like)[1:-1], dtype)
        return tf.ensure_shape(tf.reshape(dither, tf.shape(like)), like.shape)

    def _key(self, like: tf.Tensor, seed: Any, first_index: int = 0) -> NoiseKey:
        if isinstance(seed, NoiseKey):
            return seed
        examples = tf.shape(like)[0] if like.shape.rank > 1 else 1
        seed = DitheredLattice.seed.read(self) if seed is None else seed
        return NoiseKey.for_batch(seed, examples, first_index)

    def save_own_variables(self, store: Any) -> None:
        super().save_own_variables(store)
        store["seed"] = np.int64(self.seed)

    def load_own_variables(self, store: Any) -> None:
        stored = {name: store[name] for name in list(store.keys())}
        if "seed" in stored:
            self.seed = int(np.asarray(stored.pop("seed")))
        super().load_own_variables(stored)

    def compute_output_shape(self, input_shape: Shape) -> Any:
        if self.return_scale:
            blocks = self.lattice.count_blocks("inputs.shape[-1]", input_shape[-1])
            return input_shape, (*input_shape[:-1], blocks)
        return input_shape

    def get_config(self) -> dict[str, Any]:
        config = {
            "learn_scale": self.learn_scale,
            "return_scale": self.return_scale,
            "seed": self.seed,
        }
        return {**super().get_config(), **config}
