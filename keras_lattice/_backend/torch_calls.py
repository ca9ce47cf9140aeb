"""Runs a layer under `torch.compile`.

`torch.compile` first reads Python code with Dynamo, which cannot follow the NumPy that prepares a
lattice's constants. So Dynamo is given a whole call as one function of tensors. The compiler's
next stage runs that function, and records and fuses its ops like any others.
"""

import contextlib
import contextvars
import functools
import uuid
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import keras
import torch
from keras.src.backend.common import global_state

from keras_lattice._backend import pure

# A graph can hold a string but no Python object, so it refers to layers and methods by keys.
_LAYERS: weakref.WeakValueDictionary[str, Any] = weakref.WeakValueDictionary()
_METHODS: dict[str, Callable[..., Any]] = {}
_IS_RECORDING = contextvars.ContextVar("is_recording", default=False)


def is_recording() -> bool:
    """Tells whether this thread is in a compiled call, where tensors may have no values."""
    return torch.compiler.is_compiling() or _IS_RECORDING.get()


@torch.compiler.disable
def forget_graphs(layer: Any) -> None:
    """Gives a layer a new key, so that its next compiled call sees its attributes as they are."""
    _LAYERS.pop(vars(layer).get("_graph_key", ""), None)
    key = vars(layer)["_graph_key"] = uuid.uuid4().hex
    _LAYERS[key] = layer


@torch.compiler.disable
def outside_graph(function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """Calls a function eagerly, between the compiled parts of a module."""
    return function(*args, **kwargs)


@contextlib.contextmanager
def surroundings(layer: Any, args: tuple[Any, ...]) -> Iterator[None]:
    """Keeps a call on its input's device, and turns autocast off if the layer needs that."""
    with contextlib.ExitStack() as stack:
        if args and isinstance(args[0], torch.Tensor) and not args[0].is_meta:
            device = args[0].device
            stack.enter_context(keras.device(str(device)))
            is_autocast = torch.is_autocast_enabled(device.type)
            if layer._keeps_precision and is_autocast and not torch.compiler.is_dynamo_compiling():
                stack.enter_context(torch.autocast(device.type, enabled=False))
        yield


def needs_keras(layer: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> bool:
    """Tells whether Dynamo must read Keras's `__call__`, whose checks slow a small batch down."""
    has_mask = len(args) != 1 or kwargs.get("mask") is not None or hasattr(args[0], "_keras_mask")
    has_keras_parent = global_state.get_global_attribute("current_call_ctx") is not None
    return has_mask or has_keras_parent or layer.activity_regularizer is not None


def recorded(method: Callable[..., Any]) -> Callable[..., Any]:
    """Has Dynamo take a method of a built layer as one function of tensors."""
    name = method.__qualname__
    _METHODS[name] = method

    @functools.wraps(method)
    def call(layer: Any, *args: Any, **kwargs: Any) -> Any:
        has_tensor = any(torch.is_tensor(x) for x in (*args, *kwargs.values()))
        if not (torch.compiler.is_dynamo_compiling() and layer.built and has_tensor):
            return method(layer, *args, **kwargs)
        variables = layer._all_variables
        values = [variable.value for variable in variables]
        results = _pure_call(layer._graph_key, name, values, args, kwargs)
        outputs = pure.commit(layer, variables, *results)
        # Dynamo lets Keras attach a mask only to the result of a plain op.
        return tuple(y.clone() for y in outputs) if isinstance(outputs, tuple) else outputs.clone()

    return call


@torch.compiler.allow_in_graph
def _pure_call(key: str, name: str, values: list[torch.Tensor], args: Any, kwargs: Any) -> Any:
    layer, previous = _LAYERS[key], _IS_RECORDING.set(True)
    try:
        with surroundings(layer, args):
            method = functools.partial(_METHODS[name], layer, *args, **kwargs)
            return pure.call(method, layer._all_variables, values)
    finally:
        _IS_RECORDING.reset(previous)
