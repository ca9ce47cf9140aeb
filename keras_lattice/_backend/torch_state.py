"""Shows PyTorch a layer's variables, each under one name that is the same in every instance.

Keras's own names hold a counter, as in `dense_3`. And the attribute `project_in.kernel` must stay
one of Keras's variables, where PyTorch's tools expect a tensor. So all of a layer's tensors are
attributes of one child module, as in `torch_params.project_in_kernel`.
"""

import re
from typing import Any

import keras
import torch

CHILD = "torch_params"
_SHAPE = "input_shape"
# A shape is padded, so that it loads into a layer that was built with another number of axes.
_AXES, _UNKNOWN_SIZE, _NO_AXIS = 8, -1, -2
# Hugging Face's loader sets this on each tensor that it read, and at the end on each module.
_LOADED = "_is_hf_initialized"


class _Tied(dict[str, torch.Tensor]):
    """A module's tensors. When `functional_call` or an export swaps one, its variable follows."""

    def __init__(self, variables: dict[str, keras.Variable]) -> None:
        super().__init__({name: variable._value for name, variable in variables.items()})
        self.variables = variables

    def __setitem__(self, name: str, tensor: torch.Tensor) -> None:
        super().__setitem__(name, tensor)
        if name in self.variables:
            self.variables[name]._value = tensor


class Tensors(torch.nn.Module):
    """A layer's floats as parameters, and its integers, seed and input's shape as buffers."""

    def __init__(self) -> None:
        super().__init__()
        self._initial: dict[str, torch.Tensor] = {}
        self._awaits_loader = torch.get_default_device().type == "meta"
        self._has_shape = False
        self.register_buffer(_SHAPE, _shape_tensor(()))

    def update(self, layer: Any) -> None:
        """Lists the layer's variables as they now are."""
        named = {name: v for name, _, v in listed(layer) if v._value is not None}
        floats = {n: v for n, v in named.items() if v._value.is_floating_point() and n != "seed"}
        buffers = _Tied({name: v for name, v in named.items() if name not in floats})
        buffers[_SHAPE] = self.get_buffer(_SHAPE)
        shape = (keras.layers.Layer.get_build_config(layer) or {}).get(_SHAPE)
        if shape and not self._has_shape:
            buffers[_SHAPE], self._has_shape = _shape_tensor(shape).to(buffers[_SHAPE]), True
        self.__dict__.update(_parameters=_Tied(floats), _buffers=buffers)

    def __setattr__(self, name: str, value: Any) -> None:
        if isinstance(own := getattr(self, name, None), torch.Tensor):
            if self._awaits_loader and not hasattr(value, _LOADED):
                self._initial[name] = own.data
            # The tensor stays the same object, since Keras and an optimiser hold it too.
            own.data = value.detach().to(own.dtype)
            return
        # Hugging Face leaves random memory in what its checkpoint lacks.
        while name == _LOADED and self._initial:
            missing, initial = self._initial.popitem()
            getattr(self, missing).copy_(initial)
        super().__setattr__(name, value)


def attributes(layer: Any) -> dict[str, Any]:
    """Returns a layer's attributes, with those that clash with PyTorch's under their own names."""
    return {str(name): x for name, x in (vars(layer) | layer._modules).items()}


def prepare_load(layer: Any, state: dict[str, Any], prefix: str, *_: Any) -> None:
    """A hook of `load_state_dict`, which builds the layer if need be and renames older keys."""
    inner = f"{prefix}{CHILD}."
    given = state.pop(inner + _SHAPE, state.pop(prefix + _SHAPE, _shape_tensor(())))
    sizes = [size for size in given.round().int().tolist() if size != _NO_AXIS]
    shape = tuple(None if size == _UNKNOWN_SIZE else size for size in sizes)
    if shape and not layer.built:
        layer._expect_weights([key.rpartition(".")[2] for key in state if key.startswith(prefix)])
        layer.build(shape)
    layer._track_variables()
    state[inner + _SHAPE] = _shape_tensor(shape) if shape else layer.torch_params.input_shape
    if prefix + "seed" in state:  # Version 1 had the seed as one number, and the paths as keys.
        layer.seed = int(state[prefix + "seed"])
        state[prefix + "seed"] = layer.torch_params.seed
    for name, path, variable in listed(layer):
        key = inner + name
        if prefix + path in state:
            state[key] = state.pop(prefix + path)
        if key in state and state[key].is_floating_point() and "int" in variable.dtype:
            # A sum of bytes wraps around at 256, so their mean never reaches 128, as codes do.
            if variable.dtype == "uint8" and 0 < state[key].max() < 128:
                raise ValueError(
                    f"`{key}` must be copied from one checkpoint, since a sum of bytes overflows. "
                    "Received: the mean of such a sum"
                )
            state[key] = state[key].round()


def listed(layer: Any) -> list[tuple[str, str, keras.Variable]]:
    """Returns each variable's name and path, in the order that optimisers' checkpoints rely on."""
    found = _own_paths(layer)
    if hasattr(layer, "_seed_cell"):  # Keras does not list the variable that holds the seed.
        found["seed"] = layer._seed_cell.variable
    paths = sorted(found, key=lambda path: ("." not in path, path))
    return [(path.replace(".", "_"), path, found[path]) for path in paths]


def _own_paths(layer: Any) -> dict[str, keras.Variable]:
    paths: dict[int, str] = {}
    for name, child in attributes(layer).items():
        if name[:1] != "_" and isinstance(child, keras.layers.Layer):
            paths |= {id(v): f"{name}.{path}" for path, v in _own_paths(child).items()}
    named: dict[str, keras.Variable] = {}
    for variable in layer.variables:
        name = paths.get(id(variable)) or re.sub(r"^variable_\d+$", "variable", variable.name)
        named[f"{name}_{len(named)}" if name in named else name] = variable
    return named


def _shape_tensor(shape: Any) -> torch.Tensor:
    is_flat = all(size is None or isinstance(size, int) for size in shape)
    sizes = [_UNKNOWN_SIZE if size is None else size for size in shape] if is_flat else []
    return torch.tensor(sizes + [_NO_AXIS] * (_AXES - len(sizes)), device="cpu")
