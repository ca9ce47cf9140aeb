"""What the lattice layers share: blocks, masks and seeds."""

import random
from collections.abc import Sequence
from typing import Any

import keras
import numpy as np

from keras_lattice import _backend, checks
from keras_lattice._backend import Tensor, as_words, ops
from keras_lattice._base.layer import BaseLayer, Shape
from keras_lattice.lattices import Lattice, NoiseKey, get_lattice
from keras_lattice.layers._channels import Channels
from keras_lattice_runtime.entropy._arguments import leading_mask_shape

Scale = float | Sequence[float]


class LatticeLayer(BaseLayer):
    """A layer whose channels are a whole number of blocks. A block is one lattice vector.

    Each block has a step Δ, by which the lattice is scaled. Subclasses compute with the channels
    last, whatever the `data_format`.
    """

    _keeps_precision = True

    def __init__(
        self,
        lattice: str | Lattice,
        scale: Scale = 1.0,
        *,
        data_format: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.lattice = get_lattice(lattice)
        steps = checks.real_array("scale", scale) if _backend.is_tensor(scale) else scale
        self._initial_scale = np.array(
            [checks.positive("scale", step) for step in np.ravel(steps).tolist()]
        )
        self._channels = Channels(data_format)
        self.data_format = self._channels.name
        self.supports_masking = True

    def build(self, input_shape: Shape) -> None:
        self._channels.warn_if_keras_differs(self, len(input_shape))
        axis = self._channels.axis(len(input_shape))
        size = input_shape[axis] if input_shape else None
        self.blocks = self.lattice.count_blocks(f"inputs.shape[{axis}]", size)
        if len(self._initial_scale) not in (1, self.blocks):
            expected = f"a number, or one for each of the {self.blocks} blocks"
            raise checks.invalid("scale", expected, self._initial_scale.tolist())
        self.input_spec = keras.InputSpec(min_ndim=1, axes={axis: size})

    @property
    def scale(self) -> Tensor:
        """The step Δ of each block, `(blocks,)`."""
        steps = np.broadcast_to(self._initial_scale, self.blocks)
        return _backend.constant(steps, self.compute_dtype)

    def _prepare(self, inputs: Any, mask: Any = None) -> Tensor:
        """Casts the inputs, puts the channels last, and clears masked positions, NaNs included."""
        inputs = ops.cast(checks.as_tensor("inputs", inputs), self.compute_dtype)
        if not self.built:
            self.build(tuple(inputs.shape))
        return clear_masked(self._channels.to_last(inputs), mask)

    def get_config(self) -> dict[str, Any]:
        scale = self._initial_scale.tolist()
        config = {"lattice": self.lattice.name, "scale": scale if len(scale) > 1 else scale[0]}
        if self._channels.was_given:
            config["data_format"] = self.data_format
        return {**super().get_config(), **config}


def clear_masked(values: Tensor, mask: Any) -> Tensor:
    """Sets masked positions to zero. The mask covers the leading axes of `values`."""
    if mask is None:
        return values
    return ops.where(broadcast_mask(mask, values), values, ops.zeros_like(values))


def broadcast_mask(mask: Any, values: Tensor, align: Any = leading_mask_shape) -> Tensor:
    """Gives a mask the shape of `values`. `align` checks its shape, and adds or drops last axes."""
    mask = ops.cast(checks.as_tensor("mask", mask), "bool")
    added = len(align(tuple(mask.shape), tuple(values.shape))) - len(mask.shape)
    if added < 0:
        mask = ops.reshape(mask, ops.shape(mask)[:added])
    return ops.broadcast_to(mask[(..., *[None] * added)], ops.shape(values))


def fresh_key(layer: keras.layers.Layer, like: Tensor) -> NoiseKey:
    """Returns new training noise for a batch, from the layer's `seed` and `seed_generator`."""
    # A seed generator gives every replica the same numbers.
    replica = as_words(_backend.replica_id(like)) * as_words(2**32)
    stream = as_words(_backend.next_stream(layer.seed_generator)) + replica
    examples = ops.shape(like)[0] if len(like.shape) > 1 else 1
    return NoiseKey.for_batch(type(layer).seed.read(layer), examples, stream=stream).fork()


def resolve_seed(seed: int | None) -> int:
    """Returns `seed`, or else a new one that `keras.utils.set_random_seed` governs."""
    return random.randrange(2**31) if seed is None else int(checks.seed(seed))
