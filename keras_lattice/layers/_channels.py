"""Where a layer's inputs have their channels."""

import warnings
from typing import Any

import keras

from keras_lattice import checks
from keras_lattice._backend import Tensor, ops
from keras_lattice._base.layer import Shape


class DefaultName(str):
    """A default argument that can be told from the same string given by the caller."""


CHANNELS_LAST = DefaultName("channels_last")


class Channels:
    """A checked `data_format`. By default the channels come last, whatever Keras's setting is."""

    def __init__(self, data_format: Any) -> None:
        self.was_given = data_format is not None and data_format is not CHANNELS_LAST
        name = CHANNELS_LAST if data_format is None else data_format
        self.name = str(checks.one_of("data_format", name, ("channels_last", "channels_first")))

    def axis(self, rank: int) -> int:
        """Returns the channels' axis in a tensor with so many axes."""
        return 1 if self.name == "channels_first" and rank > 1 else -1

    def count(self, layer: keras.layers.Layer, shape: Shape, name: str = "inputs") -> int:
        """Returns the number of channels in the batch that `layer` is built for, or raises."""
        channels = shape[self.axis(len(shape))] if len(shape) > 1 else None
        if not channels:
            raise checks.invalid(f"{name}.shape", "a batch with known channels", shape)
        self.warn_if_keras_differs(layer, len(shape))
        return channels

    def positions(self, shape: Shape) -> Shape:
        """Returns a shape without its channels."""
        return (shape[0], *shape[2:]) if self.axis(len(shape)) == 1 else tuple(shape[:-1])

    def warn_if_keras_differs(self, layer: keras.layers.Layer, rank: int) -> None:
        """Warns a user who has set Keras to put the channels first, and may count on that."""
        if not self.was_given and rank > 2 and keras.config.image_data_format() != self.name:
            warnings.warn(
                f"{layer.name!r} takes the last axis for the channels, although Keras's "
                "`image_data_format` is 'channels_first'. Pass `data_format` to choose.",
                stacklevel=3,
            )

    def to_last(self, x: Tensor) -> Tensor:
        """Moves the channels to the last axis."""
        rank = len(x.shape)
        return ops.transpose(x, [0, *range(2, rank), 1]) if self.axis(rank) == 1 else x

    def from_last(self, x: Tensor) -> Tensor:
        """The inverse of `to_last`."""
        rank = len(x.shape)
        return ops.transpose(x, [0, rank - 1, *range(1, rank - 1)]) if self.axis(rank) == 1 else x
