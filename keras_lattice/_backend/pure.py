"""Runs a layer as a function of its variables' values, for a framework to transform."""

from collections.abc import Callable, Sequence
from typing import Any

import keras

from keras_lattice._backend.interface import Tensor


def call(function: Callable[[], Any], variables: Sequence[Any], values: list[Tensor]) -> Any:
    """Returns the outputs, each variable's new value or `None`, and the losses that were added."""
    with keras.StatelessScope(list(zip(variables, values, strict=True)), True) as scope:
        before = [scope.get_current_value(variable) for variable in variables]
        outputs = function()
    after = [scope.get_current_value(variable) for variable in variables]
    updates = [None if new is old else new for old, new in zip(before, after, strict=True)]
    return outputs, updates, scope.losses


def commit(layer: Any, variables: Sequence[Any], outputs: Any, updates: Any, losses: Any) -> Any:
    """Applies what `call` returned, and returns the outputs."""
    for variable, update in zip(variables, updates, strict=True):
        if update is not None:
            variable.assign(update)
    for loss in losses:
        layer.add_loss(loss)
    return outputs
