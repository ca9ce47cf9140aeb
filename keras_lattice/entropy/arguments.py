"""Checks and broadcasts the layer's arguments, as tensors."""

from typing import Any, NamedTuple

from keras_lattice import _backend, checks
from keras_lattice._backend import Tensor, ops
from keras_lattice.layers.base import broadcast_mask
from keras_lattice_runtime.entropy import _arguments as rules
from keras_lattice_runtime.entropy._tables import MAX_RESIDUAL, UNIT


class Conditions(NamedTuple):
    """All but the values themselves. Invalid and masked entries are replaced by harmless ones.

    Attributes:
        loc: Shaped like the values.
        scale: Shaped like the values, and measured in steps.
        step: Broadcasts against the values.
        active: Shaped like the values, false where they are masked.
        valid: Shaped like the values, false where an argument is bad and no error was raised.
    """

    loc: Tensor
    scale: Tensor
    step: Tensor
    active: Tensor
    valid: Tensor

    @classmethod
    def of(
        cls, like: Tensor, loc: Any, scale: Any, mask: Any, step: Any, training: bool = False
    ) -> "Conditions":
        """Fits the arguments to the shape and the type of `like`, or raises."""
        like = checks.as_tensor("y", like)
        active = expand_mask(True if mask is None else mask, like)
        loc = ops.where(active, _fitting("loc", loc, like, like.dtype), 0.0)
        scale = ops.where(active, _fitting("scale", scale, like, like.dtype), 0.0)
        step = _fitting("step", 1.0 if step is None else step, like, "float32")
        valid = (
            _require("loc", loc, ops.isfinite(loc), training)
            & _require("scale", scale, ops.isfinite(scale) & (scale >= 0), training)
            & _require(
                "step", step, (step >= rules.SMALLEST_STEP) & (step <= rules.LARGEST_STEP), training
            )
        )
        scale = ops.where(valid, scale * _reciprocal(step, like.dtype), 0.0)
        return cls(loc, scale, step, active, valid)

    def residuals(self, y: Tensor, training: bool = False) -> tuple[Tensor, Tensor]:
        """Returns `(y - loc) / step`, and where it is valid."""
        differences = ops.where(self.active, y, 0.0) - self.loc
        residuals = differences * _reciprocal(self.step, differences.dtype)
        within = ops.abs(residuals) < MAX_RESIDUAL
        _require("y", y, within | ~self.valid, training)
        return ops.where(within & self.valid, residuals, 0.0), within & self.valid

    @_backend.wide
    def values(self, units: Tensor) -> Tensor:
        """Returns `loc` plus that many `UNIT`s of a step, with no gradient."""
        loc, step, units = (
            ops.cast(part, _backend.widest_float())
            for part in (*map(ops.stop_gradient, (self.loc, self.step)), units)
        )
        # The product is exact in float64, so a fused multiply-add cannot change the last bit.
        moves = ops.reshape(units, ops.shape(loc)) * (step * (1 / UNIT))
        return ops.cast(loc + moves, self.loc.dtype)


def expand_mask(mask: Any, like: Tensor) -> Tensor:
    """Returns a mask in the shape of `like`, of which it covers the last axes or else the first."""
    return broadcast_mask(mask, like, rules.aligned_mask_shape)


def _fitting(name: str, values: Any, like: Tensor, dtype: Any) -> Tensor:
    values = checks.as_tensor(name, values)
    rules.check_broadcasts(name, tuple(values.shape), tuple(like.shape))
    return ops.cast(values, dtype)


def _require(name: str, values: Tensor, valid: Tensor, training: bool) -> Tensor:
    """Raises where `valid` is false, if this code can raise, and returns it."""
    # An overflow in half precision is no mistake. The loss scaler skips a step whose loss is NaN.
    allowed = valid | ~ops.isfinite(values) if training else valid
    checks.require(
        ops.reshape(allowed, [-1]), ops.reshape(values, [-1]), name, rules.EXPECTED[name]
    )
    return valid


def _reciprocal(step: Tensor, dtype: Any) -> Tensor:
    return _backend.substitute(1 / ops.cast(step, dtype), _exact_reciprocal(step, dtype))


@_backend.wide
def _exact_reciprocal(step: Tensor, dtype: Any) -> Tensor:
    # A GPU's float32 division is not correctly rounded.
    return ops.cast(1 / ops.cast(ops.stop_gradient(step), _backend.widest_float()), dtype)
