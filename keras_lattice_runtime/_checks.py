"""Argument checks whose errors name the argument, the expectation and the value."""

import math
import numbers
from collections.abc import Collection
from typing import Any

import numpy as np


def invalid(name: str, expected: str, received: object) -> ValueError:
    """Returns the error to raise for a bad argument."""
    return ValueError(f"`{name}` must be {expected}. Received: {name}={received!r}")


def integer(name: str, value: Any, minimum: int = 1, maximum: int | None = None) -> int:
    """Returns `value` if it is an integer within the bounds."""
    # Asking the abstract class is slow, and a search checks its arguments for every query.
    is_integer = type(value) is int or (
        isinstance(value, numbers.Integral) and not isinstance(value, bool)
    )
    if is_integer and value >= minimum and (maximum is None or value <= maximum):
        return int(value)
    bounds = f"of at least {minimum}" if maximum is None else f"from {minimum} to {maximum}"
    raise invalid(name, f"an integer {bounds}", value)


def positive(name: str, value: Any, or_zero: bool = False) -> float:
    """Returns `value` if it is a finite number above zero, or zero where allowed."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if is_number and math.isfinite(value) and (value > 0 or (or_zero and value == 0)):
        return float(value)
    raise invalid(name, f"a finite, {'non-negative' if or_zero else 'positive'} number", value)


def fraction(name: str, value: Any) -> float:
    """Returns `value` if it is a number from 0 to 1."""
    if positive(name, value, or_zero=True) > 1:
        raise invalid(name, "from 0 to 1", value)
    return float(value)


def one_of(name: str, value: Any, options: Collection[str]) -> str:
    """Returns `value` if it is among `options`."""
    if isinstance(value, str) and value in options:
        return value
    raise invalid(name, f"one of {', '.join(map(repr, options))}", value)


def seed_setting(name: str, value: Any) -> int:
    """Returns `value` if it is an integer that can seed a dither."""
    return integer(name, value, 0, 2**63 - 1)


def as_bytes(name: str, value: Any) -> bytes:
    """Returns `value` as bytes, if it is those or a buffer of them."""
    if not isinstance(value, bytes | bytearray | memoryview):
        raise invalid(name, "bytes", type(value).__name__)
    return bytes(value)


def real_array(name: str, values: Any) -> np.ndarray:
    """Converts to an array of real numbers, in this machine's byte order."""
    array = np.asarray(values)
    if array.dtype.kind in "OSUcmM":
        raise ValueError(f"`{name}` must hold real numbers. Received: dtype {array.dtype}")
    return array.astype(array.dtype.newbyteorder("="), copy=False)
