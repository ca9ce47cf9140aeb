"""The code length that training minimises, under a distribution with a faint heavy tail."""

import math
from collections.abc import Callable

from keras_lattice._backend import Tensor, ops
from keras_lattice.layers._bounds import bounded
from keras_lattice_runtime.entropy._fitting import TAIL_SHARE as TAIL_SHARE

# Past this scale, two values of the distribution function are too close to subtract in float32.
_WIDE_SCALE = 64.0
# The usual bound in learned codecs. Rounding gives 0 at all smaller scales alike.
_SMALLEST_SCALE = 0.11

Survival = Callable[[Tensor], Tensor]
"""Maps `z >= 0` to `P(Z > z)` at a scale of 1."""
SURVIVALS: dict[str, Survival] = {
    "normal": lambda z: ops.erfc(z * math.sqrt(0.5)) / 2,
    "laplace": lambda z: ops.exp(-z) / 2,
}


def tail_survival(z: Tensor) -> Tensor:
    """The `Survival` of the heavy tail. It is a Lomax distribution, which falls as the square."""
    return 0.5 / ops.square(1 + z / 2)


def interval_mass(survival: Survival, low: Tensor, high: Tensor) -> Tensor:
    """Returns `P(low < Z < high)`, for a positive `high`."""
    beyond = survival(ops.where(low < 0, -low, low))
    return ops.where(low < 0, 1 - beyond, beyond) - survival(high)


def noisy_nats(distribution: str, residuals: Tensor, scales: Tensor) -> Tensor:
    """Returns `-log P(|R - residual| < 1/2)`, which is rounding's code length made smooth."""
    scales = bounded(scales, _SMALLEST_SCALE)
    centres, radii = ops.abs(residuals) / scales, 0.5 / ops.minimum(scales, _WIDE_SCALE)
    body = interval_mass(SURVIVALS[distribution], centres - radii, centres + radii)
    # Far out, the tail's density times the width is as good as its mass, and never rounds to 0.
    falloff = 1 / (1 + centres / 2)
    far = radii * falloff * ops.square(falloff)
    near = interval_mass(tail_survival, centres - radii, centres + radii)
    mass = (1 - TAIL_SHARE) * body + TAIL_SHARE * ops.where(centres > 8 * radii, far, near)
    return ops.log(ops.maximum(scales / _WIDE_SCALE, 1.0)) - ops.log(mass)
