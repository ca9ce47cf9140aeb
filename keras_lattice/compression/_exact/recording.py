"""The twin of a user's own code, found by running that code on symbolic tensors."""

import inspect
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import keras
import numpy as np

from keras_lattice.compression._exact.functions import Function, NotReproducibleError
from keras_lattice.compression._exact.graph import Graph, is_symbolic, placeholder

_GUESSED_SIZE = 64  # For an axis of unknown size. Most strides and windows divide it.
_SHAPES_KEPT = 32
# Each back end's complaint about a symbolic tensor names its class. Other errors only print one.
_LEFT_KERAS = re.compile(r"(?<!<)KerasTensor")


class _Record(NamedTuple):
    graph: Graph
    outputs: Any


class _FailedCallError(NotReproducibleError):
    """The code raised an error, which may be the fault of the shapes that it was given."""


class Recording:
    """Computes what `call` does. It records `call` anew for each shape, on which code may branch.

    Args:
        name: Names the code in errors.
        call: A function of tensors that uses only Keras's layers and ops.
        compile_graph: Maps the symbolic inputs and outputs of `call` to a `Graph`.
    """

    def __init__(self, name: str, call: Function, compile_graph: Callable[..., Graph]) -> None:
        self._name, self._call, self._compile_graph = name, call, compile_graph
        self._records: dict[str, _Record] = {}

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        record = self._record(args, kwargs)
        arrays = [x for x in keras.tree.flatten((args, kwargs)) if isinstance(x, np.ndarray)]
        try:
            return keras.tree.pack_sequence_as(record.outputs, record.graph.run(arrays))
        except NotReproducibleError as error:
            raise NotReproducibleError(f"{error} in {self._name}") from None

    def rehearse(self, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        """Raises now what a call would raise later, as far as symbolic arguments can tell.

        Returns the symbolic outputs, or `None` if they are unknown.
        """
        try:
            outputs = self._record(tuple(args), kwargs).outputs
        except _FailedCallError:
            return None
        shapes = [x.shape for x in keras.tree.flatten((args, kwargs)) if is_symbolic(x)]
        return None if any(None in shape for shape in shapes) else outputs

    def _record(self, args: Any, kwargs: dict[str, Any]) -> _Record:
        key = repr(keras.tree.map_structure(_signature, (args, kwargs)))
        if key not in self._records:
            if len(self._records) >= _SHAPES_KEPT:
                self._records.clear()
            try:
                self._records[key] = self._trace(*keras.tree.map_structure(_input, (args, kwargs)))
            except NotReproducibleError as error:
                raise type(error)(f"{error} in {self._name}") from None
        return self._records[key]

    def _trace(self, args: Any, kwargs: dict[str, Any]) -> _Record:
        inputs = [x for x in keras.tree.flatten((args, kwargs)) if is_symbolic(x)]
        if "training" in list(inspect.signature(self._call).parameters)[len(args) :]:
            kwargs = {**kwargs, "training": False}
        else:
            kwargs = {name: value for name, value in kwargs.items() if name != "training"}
        try:
            outputs = self._call(*args, **kwargs)
        except NotReproducibleError:
            raise
        except Exception as error:
            if _LEFT_KERAS.search(str(error)):
                raise NotReproducibleError("code that uses more than `keras.ops`") from None
            raise _FailedCallError(f"code that raises {error!r}") from None
        flat = keras.tree.flatten(outputs)
        if not all(is_symbolic(x) for x in flat):
            raise NotReproducibleError("output that comes from no input or weight")
        return _Record(self._compile_graph(inputs, flat), outputs)


def _signature(value: Any) -> Any:
    if not (is_symbolic(value) or isinstance(value, np.ndarray)):
        return repr(value)
    return f"{_shape(value)} {_dtype(value)}"


def _input(value: Any) -> Any:
    is_array = is_symbolic(value) or isinstance(value, np.ndarray)
    return placeholder(_shape(value), _dtype(value)) if is_array else value


def _shape(x: Any) -> tuple[int, ...]:
    return tuple(
        (_GUESSED_SIZE if axis else 1) if size is None else size
        for axis, size in enumerate(x.shape)
    )


def _dtype(x: Any) -> str:
    return "bool" if str(x.dtype) == "bool" else "float32"
