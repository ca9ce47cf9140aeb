"""Checks and broadcasts what the coder is given."""

from typing import Any, NamedTuple

import numpy as np

from keras_lattice_runtime import _checks as checks
from keras_lattice_runtime._compiling import compiled
from keras_lattice_runtime.entropy._arrays import flat, on_host
from keras_lattice_runtime.entropy._tables import MAX_RESIDUAL, UNIT

Array = np.ndarray
Shape = tuple[Any, ...]
"""Sizes, of which a traced tensor may leave some as `None`."""

SMALLEST_STEP, LARGEST_STEP = 1e-30, 1e30
EXPECTED = {
    "y": f"finite, and within {MAX_RESIDUAL:,} steps of `loc`",
    "loc": "finite",
    "scale": "finite and non-negative",
    "step": "from 1e-30 to 1e30",
}
"""What each argument must be, in the words of its error."""


class Conditions(NamedTuple):
    """All but the values themselves. The arrays broadcast to `shape`, but are not expanded.

    Attributes:
        shape: Of the values.
        loc: It is 0 where values are masked.
        scale: Likewise. It is float32, and measured in steps.
        step: In float32.
        active: False where values are masked, or `None` without a mask.
    """

    shape: tuple[int, ...]
    loc: Array
    scale: Array
    step: Array
    active: Array | None

    @classmethod
    @np.errstate(all="ignore")
    def of(
        cls, shape: tuple[int, ...], dtype: str, loc: Any, scale: Any, mask: Any, step: Any
    ) -> "Conditions":
        """Fits the arguments to values of that shape and type, or raises."""
        loc, scale = _fitting("loc", loc, shape, dtype), _fitting("scale", scale, shape, dtype)
        step = _fitting("step", 1.0 if step is None else step, shape, "float32")
        if mask is not None:
            mask = on_host("mask", mask, "bool")
            mask = mask.reshape(aligned_mask_shape(mask.shape, shape))
            loc, scale = np.where(mask, loc, 0), np.where(mask, scale, 0)
        largest = np.finfo(dtype).max
        _require("loc", loc, -largest, largest)
        _require("scale", scale, 0, largest)
        _require("step", step, SMALLEST_STEP, LARGEST_STEP)
        return cls(shape, loc, np.asarray(_in_steps(scale, step), np.float32), step, mask)

    def expanded(self) -> tuple[Array, Array | None]:
        """Returns `scale` and `active` in the shape of the values."""
        return self._expand(self.scale), None if self.active is None else self._expand(self.active)

    @np.errstate(all="ignore")
    def residuals(self, y: Array) -> Array:
        """Returns `(y - loc) / step`, and 0 where values are masked."""
        y = y if self.active is None else np.where(self.active, y, 0)
        residuals = np.asarray(_in_steps(y - self.loc, self.step))
        farthest = np.nextafter(MAX_RESIDUAL, 0, dtype=residuals.dtype)
        _require("y", residuals, -farthest, farthest, quoted=y)
        return residuals

    def values(self, units: Array) -> Array:
        """Returns `loc` plus that many `UNIT`s of a step."""
        values = np.empty(self.shape, self.loc.dtype)
        # The frameworks flush a float32 that is too small to be normal, and the layer must agree.
        smallest = float(np.finfo(np.float32).tiny) if values.dtype == np.float32 else 0.0
        _move(self._flat(self.loc), self._flat(self.step), units, smallest, values.reshape(-1))
        return values

    def context(self) -> bytes:
        """Returns what, beside the plan, the decoder must have right: the shape and the steps."""
        is_uniform = self.step.size and self.step.min() == self.step.max()
        steps = self.step.flat[0] if is_uniform else self._expand(self.step)
        return np.array(self.shape, "<u4").tobytes() + np.asarray(steps, "<f4").tobytes()

    def _flat(self, array: Array) -> Array:
        """Returns a single number for all values, or else one for each."""
        return flat(array if array.size == 1 else self._expand(array))

    def _expand(self, array: Array) -> Array:
        return array if array.shape == self.shape else np.broadcast_to(array, self.shape)


def common_shape(loc: Any, scale: Any) -> tuple[int, ...]:
    """Returns the shape that `loc` and `scale` broadcast to, or raises."""
    shapes = on_host("loc", loc).shape, on_host("scale", scale).shape
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError:
        expected = f"able to broadcast with {shapes[0]}"
        raise checks.invalid("scale.shape", expected, shapes[1]) from None


def check_broadcasts(name: str, shape: Shape, target: Shape) -> None:
    """Raises unless an argument of that shape broadcasts to the values' without enlarging it."""
    if not _fits(shape[::-1], target[::-1]):
        raise checks.invalid(f"{name}.shape", f"able to broadcast to {target}", shape)


def aligned_mask_shape(shape: Shape, target: Shape) -> Shape:
    """Returns a mask's shape with axes of 1 added or dropped, so that it broadcasts to `target`.

    A mask of fewer axes covers the last axes, as in NumPy, or else the first, as in Keras.
    """
    if len(shape) < len(target) and shape[:1] != (None,) and _fits(shape[::-1], target[::-1]):
        if _fits(shape, target) and target[0] is not None and set(shape) - {1}:
            expected = f"of {len(target)} axes: it fits both the first and the last of {target}"
            raise checks.invalid("mask.shape", expected, shape)
        return shape
    return leading_mask_shape(shape, target)


def leading_mask_shape(shape: Shape, target: Shape) -> Shape:
    """`aligned_mask_shape` for a mask that covers the first axes."""
    if not _fits(shape, (*target, *[1] * len(shape))):
        expected = f"the leading axes of {target}, or 1 in their place"
        raise checks.invalid("mask.shape", expected, shape)
    return (*shape, *[1] * len(target))[: len(target)]


def _fits(shape: Shape, target: Shape) -> bool:
    pairs = zip(shape, target, strict=False)
    return len(shape) <= len(target) and all(a in (1, None, b) or b is None for a, b in pairs)


def _fitting(name: str, values: Any, shape: Shape, dtype: str) -> Array:
    values = on_host(name, values, dtype)
    check_broadcasts(name, values.shape, shape)
    return values


def _in_steps(values: Array, step: Array) -> Array:
    if step.size == 1 and step.item() == 1:
        return values
    return np.asarray(values * (1 / step.astype(np.float64)).astype(values.dtype))


def _require(name: str, values: Array, low: Any, high: Any, quoted: Array | None = None) -> None:
    """Raises unless all values lie within the bounds, which a NaN never does."""
    if values.size and not (values.min() >= low and values.max() <= high):
        first = np.argmin((values >= low) & (values <= high))
        received = (values if quoted is None else quoted).flat[first]
        raise ValueError(f"`{name}` must be {EXPECTED[name]}. Received: {received}")


@compiled
def _move(loc: Array, step: Array, units: Array, smallest: float, values: Array) -> None:
    has_locs, has_steps = len(loc) > 1, len(step) > 1
    for i in range(len(values)):
        # The product is exact in float64, so a fused multiply-add cannot change the last bit.
        move = units[i] * (np.float64(step[i] if has_steps else step[0]) * (1 / UNIT))
        value = np.float64(loc[i] if has_locs else loc[0]) + move
        values[i] = value * 0.0 if abs(value) < smallest else value
