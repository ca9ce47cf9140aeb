"""The weights of the Laplace prior."""

import numpy as np

from keras_lattice._backend import ops
from keras_lattice._base.layer import BaseLayer, Shape
from keras_lattice.distributions import LaplaceLaw


class LaplaceWeights(BaseLayer):
    """Learns a decay rate for each coordinate."""

    _keeps_precision = True

    def build(self, input_shape: Shape) -> None:
        self.log_rate = self.add_filled("log_rate", np.zeros(input_shape[-1] or 0))

    def law(self) -> LaplaceLaw:
        """Returns the law that these weights describe."""
        return LaplaceLaw(ops.exp(self.log_rate.value))
