"""What earlier releases offered in the modules of `entropy`, and the library no longer uses."""

from collections.abc import Callable
from typing import Any

import constriction
import numpy as np

from keras_lattice import _backend, checks
from keras_lattice._backend import ops
from keras_lattice.entropy.entropy_model import as_rows as _tensor_rows
from keras_lattice.entropy.quantizer import Plan, Quantizer, Symbols
from keras_lattice_runtime.entropy import _fitting, _plan, _quantizer, _stream
from keras_lattice_runtime.entropy._stacks import Stack
from keras_lattice_runtime.entropy._tables import EVEN_STATE, Tables

Array = Any
CATEGORICAL = constriction.stream.model.Categorical(perfect=False)


def as_table(frequencies: np.ndarray) -> np.ndarray:
    """Returns what makes `CATEGORICAL` use exactly these frequencies, as it adds 1 to each."""
    return frequencies - 1.0


def on_host(name: str, values: Any) -> np.ndarray:
    """Converts whatever the layer takes to a NumPy array."""
    return checks.real_array(name, values)


def kinds_of(cosets: Any) -> Any:
    """Returns the kind of quantiser that each coded value's coset belongs to."""
    return EVEN_STATE + cosets // 2


class Stream(_stream.Stream):
    """The runtime's stream, for the layer's quantiser, plan and symbols."""

    def __init__(self, quantizer: Quantizer, plan: Plan, context: bytes) -> None:
        super().__init__(*_for_runtime(quantizer, plan), context)
        self._shape = tuple(plan.bins.shape)

    def quantize(self, residuals: np.ndarray) -> Any:
        return self._as_rows(super().quantize(_backend.to_numpy(residuals)))

    def reconstruct(self, symbols: Any) -> np.ndarray:
        return super().reconstruct(self._flat(symbols)).reshape(self._shape)

    def seal(self, symbols: Any) -> int:
        return super().seal(self._flat(symbols))

    def push(self, stack: Stack, symbols: Any) -> None:
        super().push(stack, self._flat(symbols))

    def pop(self, stack: Stack) -> Any:
        return self._as_rows(super().pop(stack))

    def _as_rows(self, symbols: _quantizer.Symbols) -> Symbols:
        kinds = (self._plan.coded + symbols.cosets // 2).astype(np.int32)
        return Symbols(symbols.values.reshape(self._shape), kinds.reshape(self._shape))

    def _flat(self, symbols: Symbols) -> _quantizer.Symbols:
        values, kinds = (
            np.array(_backend.to_numpy(x), np.int32).reshape(self.size) for x in symbols
        )
        cosets = self._plan.coded * (2 * (kinds == 2) + values % 2)
        return _quantizer.Symbols(values, cosets.astype(np.uint8))


def fit(start: Quantizer, residuals: Array, plan: Plan, rounds: int) -> Tables:
    """The runtime's `fit`, for the layer's quantiser and plan."""
    quantizer, flat = _for_runtime(start, plan)
    return Tables(
        *map(np.copy, _fitting.fit(quantizer, _backend.to_numpy(residuals), flat, rounds))
    )


def measure(quantizer: Quantizer, residuals: Array, plan: Plan) -> tuple[np.ndarray, ...]:
    """The runtime's `measure`, for the layer's quantiser and plan."""
    converted, flat = _for_runtime(quantizer, plan)
    return _fitting.measure(converted, _backend.to_numpy(residuals), flat)


def _for_runtime(quantizer: Quantizer, plan: Plan) -> tuple[_quantizer.Quantizer, _plan.Plan]:
    bins, shifts, active, coded = (_backend.to_numpy(part).astype(np.uint8) for part in plan)
    runs = _plan.Runs.of(np.flatnonzero(coded), coded.sum(1, np.int64), quantizer.code.run_length)
    flat = _plan.Plan(bins.ravel(), shifts.ravel(), active.ravel(), coded.ravel(), runs)
    return _quantizer.Quantizer(quantizer.code, Tables(*quantizer.tables).numpy()), flat


def _on_either(operation: Callable[..., Any]) -> Callable[..., Array]:
    """Makes a tensor op take arrays too. It gives an array unless an argument is a tensor."""

    def call(*arguments: Any) -> Array:
        result = operation(
            *(_backend.convert(x) if isinstance(x, np.ndarray) else x for x in arguments)
        )
        return result if any(map(_backend.is_tensor, arguments)) else _backend.to_numpy(result)

    return call


# These have the names of Keras's ops, and those below do not.
_OPS = (
    *("bitwise_and", "cast", "clip", "cumsum", "left_shift", "log", "maximum", "minimum"),
    *("ones_like", "reshape", "right_shift", "sign", "where"),
)
globals().update({name: _on_either(getattr(ops, name)) for name in _OPS})
absolute, is_finite, rint = map(_on_either, (ops.abs, ops.isfinite, ops.round))
reduce_max, reduce_sum = map(_on_either, (ops.max, ops.sum))
as_rows = _on_either(_tensor_rows)
bitcast = _on_either(lambda x, dtype: ops.view(x, dtype))
concatenate = _on_either(lambda *parts: ops.concatenate(parts))
shape = _on_either(lambda x: _backend.convert(ops.shape(x)))
take = _on_either(lambda table, places: ops.take(ops.reshape(table, [-1]), places))
