"""A layer's entries in a PyTorch `state_dict`, under names that are the same in every instance.

Keras's own names hold a counter, as in `dense_3`, so they would not load into a second instance.
"""

import re
from typing import Any

import keras
import torch

_SHAPE = "input_shape"
_SEED = "seed"
_UNKNOWN_SIZE = -1
# Tells a sublayer that the layer around it has loaded its weights.
_LOADED = "_loaded"


def sublayers(layer: Any) -> dict[str, Any]:
    """Returns the Keras layers among a layer's attributes."""
    children = layer.named_children()
    return {name.removesuffix("_"): c for name, c in children if isinstance(c, keras.layers.Layer)}


def entries(layer: Any) -> dict[str, torch.Tensor]:
    """Returns the variables and the seed, and the input's shape for building a new instance."""
    found = {}
    shape = (layer.get_build_config() or {}).get("input_shape") if layer.built else None
    if shape is not None:
        found[_SHAPE] = torch.tensor([_UNKNOWN_SIZE if size is None else size for size in shape])
    if isinstance(getattr(layer, "seed", None), int):
        found[_SEED] = torch.tensor(layer.seed)
    return found | _variables(layer)


def load(
    layer: Any,
    state: dict[str, Any],
    prefix: str,
    metadata: Any,
    strict: bool,
    missing: list[str],
    unexpected: list[str],
    errors: list[str],
) -> None:
    """A hook of `load_state_dict`, which builds the layer if need be and takes its entries out."""
    if state.pop(prefix + _LOADED, False):
        return
    shape = state.pop(prefix + _SHAPE, None)
    if shape is not None and not layer.built:
        layer._expect_weights([key[len(prefix) :] for key in state if key.startswith(prefix)])
        layer.build(tuple(None if size == _UNKNOWN_SIZE else size for size in shape.tolist()))
    if prefix + _SEED in state:
        layer.seed = int(state.pop(prefix + _SEED))
    for name, own in _variables(layer).items():
        given = state.pop(prefix + name, None)
        if given is None:
            missing.append(prefix + name)
        elif given.shape != own.shape:
            errors.append(
                f"size mismatch for {prefix}{name}: the checkpoint has {tuple(given.shape)}, and "
                f"the layer has {tuple(own.shape)}."
            )
        else:
            own.data.copy_(given.detach())
    # PyTorch goes on to look for Keras's names. It is given the parameters that it already has, so
    # that `assign=True` cannot part them from Keras's variables.
    for name, own in torch.nn.Module.named_parameters(layer, remove_duplicate=False):
        state[prefix + name] = own
    for name, module in layer.named_modules(remove_duplicate=False):
        if name and hasattr(module, "_expect_weights"):
            state[f"{prefix}{name}.{_LOADED}"] = True


def _variables(layer: Any) -> dict[str, torch.Tensor]:
    """Names each variable by the attributes that lead to it."""
    paths: dict[int, str] = {}
    for name, child in sublayers(layer).items():
        paths |= {id(value): f"{name}.{path}" for path, value in _variables(child).items()}
    named: dict[str, torch.Tensor] = {}
    for variable in layer.variables:
        name = paths.get(id(variable.value), re.sub(r"^variable_\d+$", "variable", variable.name))
        named[f"{name}_{len(named)}" if name in named else name] = variable.value
    return named
