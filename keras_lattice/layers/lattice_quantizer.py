"""Rounding to a lattice."""

from typing import Any

from keras_lattice import _backend
from keras_lattice._backend import Tensor
from keras_lattice.lattices import Lattice, ProductLattice
from keras_lattice.layers.base import LatticeLayer, Scale, Shape, serializable


@serializable
class LatticeQuantizer(LatticeLayer):
    """Replaces each block of the last axis by the nearest lattice point.

    Args:
        lattice: A lattice's name, such as `"E8"`.
        scale: The step Δ: a number, or one for each block.
        straight_through: Whether gradients pass as if this were the identity. Otherwise
            they are zero.

    Call arguments:
        inputs: `(..., blocks * dim)`.
        mask: Optional, `(...)`. Masked positions give zeros and get no gradient.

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

    def call(self, inputs: Tensor, mask: Any = None) -> Tensor:
        inputs = self._prepare(inputs, mask)
        points = ProductLattice(self.lattice, self.scale).quantize(inputs)
        return substitute(inputs if self.straight_through else 0 * inputs, points)

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        return input_shape

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "straight_through": self.straight_through}


def substitute(smooth: Tensor, exact: Tensor) -> Tensor:
    """Returns `exact`, to the last bit, with the gradient of `smooth`."""
    return _backend.substitute(smooth, exact)
