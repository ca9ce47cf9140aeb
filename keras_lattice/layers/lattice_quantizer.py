"""Rounding to a lattice."""

from typing import Any

import numpy as np

from keras_lattice import _backend
from keras_lattice._backend import Tensor, exporting, ops
from keras_lattice._base.layer import Shape, serializable
from keras_lattice.lattices import Lattice, ProductLattice
from keras_lattice.lattices.base import is_resolved
from keras_lattice.layers.base import LatticeLayer, Scale, clear_masked


@serializable
class LatticeQuantizer(LatticeLayer):
    """Replaces each block of channels by the nearest point of a lattice.

    A value that is not finite, or is 2^22 steps or more from zero, has no nearest point that
    float32 can tell. At inference it raises an error. In training and in compiled code it gives
    NaN, so that a loss scaler can skip the batch.

    Args:
        lattice: A lattice's name, such as `"E8"`.
        scale: The step Δ by which the lattice is scaled: a number, or one for each block.
        straight_through: Whether gradients pass as if the layer were the identity. Otherwise they
            are zero.
        data_format: `"channels_last"`, the default, or `"channels_first"`. A keyword argument.

    Call arguments:
        inputs: `(..., blocks * dim)`, or `(batch, blocks * dim, ...)` with the channels first.
        mask: Optional, shaped like the inputs without their channels. Masked positions give zeros
            and get no gradient.
        training: Whether a value with no nearest point gives NaN, and not an error.

    Example:
        >>> kl.LatticeQuantizer("D4")(np.array([[0.9, 0.2, 2.1, 3.4]])).numpy()
        array([[1., 0., 2., 3.]], dtype=float32)
    """

    def __init__(
        self,
        lattice: str | Lattice,
        scale: Scale = 1.0,
        straight_through: bool = True,
        **kwargs: Any,
    ) -> None:
        super().__init__(lattice, scale, **kwargs)
        self.straight_through = straight_through

    def call(self, inputs: Tensor, mask: Any = None, training: bool | None = False) -> Tensor:
        exporting.refuse_integer_activations("LatticeQuantizer")
        inputs = self._prepare(inputs, mask)
        grid = ProductLattice(self.lattice, self.scale)
        blocks = grid.to_unit(ops.stop_gradient(inputs))
        if training:
            blocks = ops.where(is_resolved(blocks), self.lattice.nearest(blocks), np.nan)
        else:
            blocks = self.lattice.quantize(blocks)
        smooth = inputs if self.straight_through else 0 * inputs
        outputs = _backend.substitute(smooth, grid.from_unit(blocks))
        return self._channels.from_last(clear_masked(outputs, mask))

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        return input_shape

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "straight_through": self.straight_through}
