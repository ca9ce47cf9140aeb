"""The weights of the theta prior."""

from typing import Any

import numpy as np

from keras_lattice._backend import constant_like, ops
from keras_lattice._base.layer import BaseLayer, Shape
from keras_lattice.distributions import ThetaLaw
from keras_lattice.lattices import Lattice

# Adam moves a weight by about its learning rate a step, and logits have far to go.
_GAIN = 5.0


class ThetaWeights(BaseLayer):
    """Learns a `ThetaLaw` for each block.

    The shell logits are free, but are stored relative to a discrete Gaussian of learned
    width, so that shells which the data seldom reach still get sensible ones.
    """

    _keeps_precision = True

    def __init__(self, lattice: Lattice, threshold: int, max_norm: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.lattice, self.threshold, self.max_norm = lattice, threshold, max_norm

    def build(self, input_shape: Shape) -> None:
        dim = self.lattice.dim
        blocks = (input_shape[-1] or 0) // dim
        self.log_precision = self.add_filled("log_precision", np.zeros(blocks))
        self.shell_logits = self.add_filled("shell_logits", np.zeros((blocks, self.max_norm)))
        self.dither_weights = self.add_filled("dither_weights", np.zeros((blocks, dim, dim)))
        self.flag_weights = self.add_filled("flag_weights", np.zeros((blocks, 2)))
        self.tail_logits = self.add_filled("tail_logits", np.full(blocks, -1.0))
        self.tail_log_scales = self.add_filled("tail_log_scales", np.zeros(blocks))

    def law(self) -> ThetaLaw:
        """Returns the law that these weights describe."""
        precision = ops.exp(self.log_precision.value) / (8 * self.lattice.second_moment)
        norms = ops.arange(self.max_norm, dtype=precision.dtype)
        identity = constant_like(precision, np.eye(self.lattice.dim))
        return ThetaLaw(
            self.threshold,
            point_logits=self.shell_logits.value - precision[:, None] * norms / 2,
            dither_weights=self.dither_weights.value + precision[:, None, None] * identity,
            flag_weights=_GAIN * self.flag_weights.value,
            tail_logits=_GAIN * self.tail_logits.value,
            tail_log_scales=self.tail_log_scales.value,
        )
