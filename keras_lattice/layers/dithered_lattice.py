"""Subtractively dithered lattice quantisation."""

from typing import Any

import keras
import numpy as np

from keras_lattice import _backend, checks, streams
from keras_lattice._backend import Tensor, ops
from keras_lattice._base.layer import Shape, serializable
from keras_lattice._base.setting import Setting
from keras_lattice.lattices import Code, Lattice, NoiseKey, ProductLattice
from keras_lattice.lattices.noise import row_seeds
from keras_lattice.layers.base import LatticeLayer, Scale, clear_masked, fresh_key, resolve_seed


@serializable
class DitheredLattice(LatticeLayer):
    """Quantises to a lattice with a dither, and trains on noise that has the same distribution.

    The dither `U` is uniform on the Voronoi cell, which is the region that rounds to the origin.
    With `K` for the nearest lattice point, the layer gives `K(x + U) - U` at inference and `x - U`
    in training. The two have the same distribution (the Crypto-Lemma). So training is
    differentiable, and nothing is lost when it ends. `encode` and `decode` give the integer codes
    between `x` and the output.

    Args:
        lattice: A lattice's name, such as `"E8"`.
        scale: The step Δ by which the lattice is scaled: a number, or one for each block.
        learn_scale: Whether Δ is trained. A `LatticePrior` must then be given it.
        return_scale: Whether to return `(outputs, scale)`, with Δ as `(batch, ..., blocks)`. That
            is how a Functional model hands a learned Δ to its prior.
        seed: Seeds the training noise, and is the default seed of the dither. If `None`, one is
            drawn. It is saved with the weights, but is not among `get_weights`.
        data_format: `"channels_last"`, the default, or `"channels_first"`. A keyword argument.
            Codes and scales always have their channels last.

    Call arguments:
        inputs: `(batch, ..., blocks * dim)`, or `(batch, blocks * dim, ...)`.
        training: Whether to add fresh noise, which differs on every replica, or to quantise.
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
    def scale(self) -> Tensor:
        """The step Δ of each block, `(blocks,)`."""
        return ops.exp(self.log_scale.value) if self.learn_scale else super().scale

    @property
    def grid(self) -> ProductLattice:
        """The scaled lattice that the layer quantises to."""
        return ProductLattice(self.lattice, self.scale)

    def call(self, inputs: Tensor, training: bool | None = False, mask: Any = None) -> Any:
        inputs = self._prepare(inputs, mask)
        if training:
            outputs = inputs - self.dither(inputs, fresh_key(self, inputs), inputs.dtype)
        else:
            frozen = ops.stop_gradient(inputs)
            outputs = ops.stop_gradient(self._quantize(frozen)) + (inputs - frozen)
        outputs = clear_masked(outputs, mask)
        if self.return_scale:
            return self._channels.from_last(outputs), self.scale + ops.zeros_like(outputs[..., :1])
        return self._channels.from_last(outputs)

    @_backend.recorded
    @_backend.wide
    def encode(self, inputs: Any, seed: Any = None, first_index: int = 0) -> Tensor:
        """Returns the int32 coordinates of `K(inputs + U)`, `(batch, ..., blocks * dim)`.

        Args:
            inputs: As for a call, or a stream of such batches.
            seed: The dither's seed, which is the layer's own by default, or a whole `NoiseKey`.
                With a seed for each row, a row gets the dither that it would get alone.
            first_index: The place of the batch's first example in its data set.
        """
        inputs = self._prepare(streams.gather(inputs))
        return self.grid.encode(inputs, self.dither(inputs, self._key(inputs, seed, first_index)))

    @_backend.recorded
    @_backend.wide
    def decode(self, codes: Any, seed: Any = None, first_index: int = 0) -> Tensor:
        """Returns `K(inputs + U) - U` from the codes, seed and first index of `encode`.

        `codes` may also be a `Code`, which knows its own dither.
        """
        given = codes.coordinates if isinstance(codes, Code) else streams.gather(codes)
        integers = checks.as_tensor("codes", given)
        if _backend.dtype_name(integers) in ("float16", "bfloat16"):
            expected = "an integer type, since half precision rounds codes"
            raise checks.invalid("codes.dtype", expected, _backend.dtype_name(integers))
        self._prepare(self._channels.from_last(integers))
        if isinstance(codes, Code):
            latents = codes.latents(self.grid)
        else:
            points = self.grid.points(integers)
            latents = points - self.dither(integers, self._key(integers, seed, first_index))
        return self._channels.from_last(ops.cast(latents, self.compute_dtype))

    def dither(self, like: Tensor, key: NoiseKey, dtype: Any = np.float64) -> Tensor:
        """Returns the `U` that `key` names, shaped like `like`, whose channels come last."""
        shape = ops.shape(like)
        return ops.reshape(self.grid.dither(key, shape[1:-1], dtype), shape)

    @_backend.wide
    def _quantize(self, inputs: Tensor) -> Tensor:
        grid, dither = self.grid, self.dither(inputs, self._key(inputs, None))
        return ops.cast(grid.points(grid.encode(inputs, dither)) - dither, self.compute_dtype)

    def _key(self, like: Tensor, seed: Any, first_index: int = 0) -> NoiseKey:
        if isinstance(seed, NoiseKey):
            return seed
        examples = ops.shape(like)[0] if len(like.shape) > 1 else 1
        seed = DitheredLattice.seed.read(self) if seed is None else seed
        if not len(seed.shape if _backend.is_tensor(seed) else np.shape(seed)):
            return NoiseKey.for_batch(seed, examples, first_index)
        if _backend.is_tensor(seed) and not _backend.is_concrete(seed):
            return NoiseKey.for_batch(seed, 1, first_index)  # The one index broadcasts.
        rows = examples if isinstance(examples, int) else len(seed)
        return NoiseKey(*row_seeds(seed, rows, first_index))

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
            axis = self._channels.axis(len(input_shape))
            blocks = self.lattice.count_blocks(f"inputs.shape[{axis}]", input_shape[axis])
            return input_shape, (*self._channels.positions(input_shape), blocks)
        return input_shape

    def get_config(self) -> dict[str, Any]:
        config = {
            "learn_scale": self.learn_scale,
            "return_scale": self.return_scale,
            "seed": self.seed,
        }
        return {**super().get_config(), **config}
