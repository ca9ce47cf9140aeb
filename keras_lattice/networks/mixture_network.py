"""The weights of the sequential priors."""

from typing import Any

import numpy as np

from keras_lattice import _backend
from keras_lattice._backend import Tensor, ops
from keras_lattice._base.layer import BaseLayer, Shape
from keras_lattice.distributions import LogisticMixture, SequentialLaw
from keras_lattice.lattices.base import reshape_last

MAX_DEFAULT_UNITS = 512


class MixtureNetwork(BaseLayer):
    """Gives each coordinate a mixture of logistics, and optionally a flag's logit.

    If autoregressive, they come from the earlier coordinates, through two masked hidden
    layers and a masked linear shortcut. Otherwise they are constants.

    Args:
        autoregressive: Whether the outputs depend on the inputs.
        components: Logistics in each mixture.
        hidden_units: The width of the hidden layers. By default 10 a coordinate, up to 512.
        flags: Whether to give flag logits.
    """

    _keeps_precision = True

    def __init__(
        self,
        autoregressive: bool,
        components: int = 4,
        hidden_units: int | None = None,
        flags: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.autoregressive = autoregressive
        self.components = components
        self.hidden_units = hidden_units
        self.flags = flags

    def build(self, input_shape: Shape) -> None:
        size = self.size = int(input_shape[-1] or 0)
        spread = np.linspace(-0.5, 0.5, self.components + 2)[1:-1]
        initial = [*(0 * spread), *spread, *(0 * spread - 1), *([-4.0] if self.flags else [])]
        self.bias = self.add_filled("bias", np.outer(initial, np.ones(size)))
        if not self.autoregressive:
            return
        units = self.hidden_units or min(10 * size, MAX_DEFAULT_UNITS)
        # A hidden unit of degree d sees the coordinates up to d, and serves those after it.
        self.degrees = np.arange(units) * (size - 1) // units
        outputs = len(initial) * size
        self.first_kernel = self.add_weight(name="first_kernel", shape=(size, units))
        self.first_bias = self.add_filled("first_bias", np.zeros(units))
        self.second_kernel = self.add_weight(name="second_kernel", shape=(units, units))
        self.second_bias = self.add_filled("second_bias", np.zeros(units))
        self.output_kernel = self.add_filled("output_kernel", np.zeros((size + units, outputs)))

    def masked_kernels(self) -> tuple[Tensor, Tensor, Tensor]:
        """Returns the kernels without the connections that would look ahead.

        The last maps the inputs, followed by the second hidden layer, to the outputs.
        """
        inputs = np.arange(self.size)
        outputs = np.tile(inputs, self.bias.shape[0])
        wiring = (
            (self.first_kernel, inputs, self.degrees),
            (self.second_kernel, self.degrees, self.degrees),
            (self.output_kernel, np.concatenate([inputs, self.degrees]) + 1, outputs),
        )
        first, second, last = (
            ops.where(_integers(sources)[:, None] <= _integers(targets), kernel.value, 0.0)
            for kernel, sources, targets in wiring
        )
        return first, second, last

    def conditionals(self, inputs: Tensor) -> tuple[LogisticMixture, Tensor | None]:
        """The `conditioner` of a `SequentialLaw`."""
        rank, count = len(inputs.shape), self.components
        outputs = ops.reshape(self.bias.value, [-1, *[1] * (rank - 1), self.size])
        if self.autoregressive:
            first, second, last = self.masked_kernels()
            rows = ops.cast(ops.reshape(inputs, [-1, self.size]), self.compute_dtype)
            hidden = ops.relu(rows @ first + self.first_bias.value)
            hidden = ops.relu(hidden @ second + self.second_bias.value)
            flat = ops.concatenate([rows, hidden], -1) @ last
            by_output = ops.transpose(reshape_last(flat, 1, list(self.bias.shape)), [1, 0, 2])
            outputs = outputs + ops.reshape(by_output, (self.bias.shape[0], *ops.shape(inputs)))
        outputs = ops.cast(outputs, inputs.dtype)
        *mixture, flags = ops.split(outputs, [count, 2 * count, 3 * count])
        return LogisticMixture(*mixture), flags[0] if self.flags else None

    def law(self) -> SequentialLaw:
        """Returns the law that these weights describe."""
        return SequentialLaw(self.conditionals)


def _integers(values: np.ndarray) -> Tensor:
    return _backend.constant(values, "int32")
