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
_SEED_BYTES = 8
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
        named = {_flat(path): v for path, v in _by_path(layer).items() if v._value is not None}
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
    return {name.removesuffix("_"): x for name, x in (vars(layer) | layer._modules).items()}


def seed(layer: Any) -> dict[str, keras.Variable]:
    """Returns the variable that holds the layer's seed, if it has one. Keras does not list it."""
    return {"seed": layer._seed_cell.variable} if hasattr(layer, "_seed_cell") else {}


def seed_bytes(value: int) -> list[int]:
    """Splits a seed into numbers so small that averaging checkpoints in floats keeps them."""
    return list(value.to_bytes(_SEED_BYTES, "little"))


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
    for path, variable in _by_path(layer).items():
        key = inner + _flat(path)
        if prefix + path in state:  # Version 1 had the paths as keys, and the seed as one number.
            old = state.pop(prefix + path)
            state[key] = old.new_tensor(seed_bytes(int(old))) if path == "seed" else old
        if key in state and state[key].is_floating_point() and "int" in variable.dtype:
            # A sum of bytes wraps around at 256, so their mean never reaches 128, as codes do.
            if variable.dtype == "uint8" and 0 < state[key].max() < 128:
                raise ValueError(
                    f"`{key}` must be copied from one checkpoint, since a sum of bytes overflows. "
                    "Received: the mean of such a sum"
                )
            state[key] = state[key].round()


def _by_path(layer: Any) -> dict[str, keras.Variable]:
    """Names the variables and the seed, in the order that optimisers' checkpoints rely on."""
    named = _own_paths(layer) | seed(layer)
    return dict(sorted(named.items(), key=lambda item: ("." not in item[0], item[0])))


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


def _flat(path: str) -> str:
    return path.replace(".", "_")


def _shape_tensor(shape: Any) -> torch.Tensor:
    is_flat = all(size is None or isinstance(size, int) for size in shape)
    sizes = [_UNKNOWN_SIZE if size is None else size for size in shape] if is_flat else []
    return torch.tensor(sizes + [_NO_AXIS] * (_AXES - len(sizes)), device="cpu")
