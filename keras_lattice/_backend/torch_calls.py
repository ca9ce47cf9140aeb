"""Runs a layer under `torch.compile` and `torch.func.functional_call`.

`torch.compile` first reads Python code with Dynamo, which cannot follow the NumPy that prepares a
lattice's constants. So Dynamo is given a whole call as one function of tensors. The compiler's
next stage runs that function, and records and fuses its ops like any others.
"""

import threading
import uuid
import weakref
from collections.abc import Callable
from typing import Any

import keras
import torch

_Arguments = tuple[Any, ...]
_Keywords = dict[str, Any]

# A graph can hold a string but no Python object, so it refers to its layer by a key.
_LAYERS: weakref.WeakValueDictionary[str, Any] = weakref.WeakValueDictionary()


class _Recording(threading.local):
    is_on = False


_RECORDING = _Recording()


def is_recording() -> bool:
    """Tells whether this thread is in a compiled call, where tensors may have no values."""
    return torch.compiler.is_compiling() or _RECORDING.is_on


@torch.compiler.disable
def forget_graphs(layer: Any) -> None:
    """Gives a layer a new key, so that its next compiled call sees its attributes as they are."""
    _LAYERS.pop(vars(layer).get("_graph_key", ""), None)
    key = vars(layer)["_graph_key"] = uuid.uuid4().hex
    _LAYERS[key] = layer


@torch.compiler.disable
def outside_graph(function: Callable[..., Any], args: _Arguments, kwargs: _Keywords) -> Any:
    """Calls a function eagerly, between the compiled parts of a module."""
    return function(*args, **kwargs)


def in_graph(layer: Any, args: _Arguments, kwargs: _Keywords) -> Any:
    """Calls a layer as a part of the graph that is being compiled."""
    values = _values(layer, _replacements(layer))
    return _commit(layer, *_recorded_call(layer._graph_key, values, args, kwargs))


def eagerly(layer: Any, args: _Arguments, kwargs: _Keywords) -> Any:
    """Calls a layer with the parameters that PyTorch holds for it."""
    if replacements := _replacements(layer):
        return _commit(layer, *_pure_call(layer, _values(layer, replacements), args, kwargs))
    return keras.layers.Layer.forward(layer, *args, **kwargs)


def _replacements(layer: Any) -> dict[str, torch.Tensor]:
    """Finds the tensors that `functional_call` has swapped in, of which Keras knows nothing."""
    own = getattr(layer, "_own_parameters", None)
    if not own:
        return {}
    held = layer.torch_params
    return {path: held[path] for path in own if path in held and held[path] is not own[path]}


def _variables(layer: Any) -> list[keras.Variable]:
    return [*layer.variables, *layer.metrics_variables]


def _values(layer: Any, replacements: dict[str, torch.Tensor]) -> list[torch.Tensor]:
    return [replacements.get(variable.path, variable.value) for variable in _variables(layer)]


@torch.compiler.allow_in_graph
def _recorded_call(key: str, values: list[torch.Tensor], args: Any, kwargs: Any) -> Any:
    previous, _RECORDING.is_on = _RECORDING.is_on, True
    try:
        return _pure_call(_LAYERS[key], values, args, kwargs)
    finally:
        _RECORDING.is_on = previous


def _pure_call(layer: Any, values: list[torch.Tensor], args: _Arguments, kwargs: _Keywords) -> Any:
    """Returns the outputs, each variable's new value or `None`, and the losses that were added."""
    variables = _variables(layer)
    with keras.StatelessScope(list(zip(variables, values, strict=True)), True) as scope:
        before = [scope.get_current_value(variable) for variable in variables]
        outputs = keras.layers.Layer.forward(layer, *args, **kwargs)
    after = [scope.get_current_value(variable) for variable in variables]
    updates = [None if new is old else new for old, new in zip(before, after, strict=True)]
    return outputs, updates, scope.losses


def _commit(layer: Any, outputs: Any, updates: list[Any], losses: list[torch.Tensor]) -> Any:
    for variable, update in zip(_variables(layer), updates, strict=True):
        if update is not None:
            variable.assign(update)
    for loss in losses:
        layer.add_loss(loss)
    return outputs
