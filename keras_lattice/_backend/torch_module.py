"""Makes a Keras layer behave as PyTorch's own modules do, inside a plain `torch.nn.Module`."""

import contextlib
import re
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import keras
import torch

_SHAPE_KEY = "input_shape"
_UNKNOWN_SIZE = -1
_MODE = ("training", "_follows_mode")


class _SavedName(str):
    """The name of a sublayer that clashes with a method of PyTorch's, as `parameters` does.

    The sublayer is kept under that name plus an underscore. But a `.keras` file must have it under
    the same name on every back end, and Keras saves the attributes in `dir(layer)` that a plain
    layer lacks. This string is spelt like the method's name, and is not equal to it.
    """

    def __eq__(self, other: object) -> bool:
        return self is other

    __hash__ = object.__hash__


class LayerMixin:
    """Adds `.train()` and `.eval()`, a `state_dict` with stable names, and care for autocast."""

    # Whether `self.training` decides the mode of a call that names none. `None` stands for a layer
    # with no parent yet, which infers, as on the other back ends, until `train` is called.
    _follows_mode: bool | None = None
    _was_listed_unbuilt = False
    _keeps_precision = False

    def __init__(self: Any, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.register_load_state_dict_pre_hook(_load_stable_names)

    def __call__(self: Any, *args: Any, **kwargs: Any) -> Any:
        if self._follows_mode and kwargs.get("training") is None:
            takes_mode = "training" in self.call_signature_parameters[len(args) :]
            kwargs |= {"training": self.training} if takes_mode else {}
        with contextlib.ExitStack() as stack:
            if args and isinstance(args[0], torch.Tensor) and not args[0].is_meta:
                device = args[0].device
                # Keras would move everything to its default device.
                stack.enter_context(keras.device(str(device)))
                if self._keeps_precision and torch.is_autocast_enabled(device.type):
                    stack.enter_context(torch.autocast(device.type, enabled=False))
            outputs = super().__call__(*args, **kwargs)  # type: ignore[misc]
        if self._was_listed_unbuilt:
            self._warn_of_missed_weights()
        return outputs

    def __setattr__(self, name: str, value: Any) -> None:
        clashes = isinstance(value, keras.layers.Layer) and hasattr(torch.nn.Module, name)
        super().__setattr__(f"{name}_" if clashes else name, value)

    def __getattr__(self, name: str) -> Any:
        is_alias = isinstance(name, _SavedName)
        return super().__getattr__(f"{name}_" if is_alias else name)  # type: ignore[misc]

    def __dir__(self) -> list[str]:
        clashing = (name for name in sublayers(self) if hasattr(torch.nn.Module, name))
        return [*super().__dir__(), *map(_SavedName, clashing)]

    def _apply(self, convert: Callable[..., torch.Tensor], recurse: bool = True) -> Any:
        # `half()` and `to(dtype)` come through here, and Keras would not know of the new type.
        def move(tensor: torch.Tensor) -> torch.Tensor:
            moved = convert(tensor)
            return moved if moved.dtype == tensor.dtype else tensor.to(moved.device)

        return super()._apply(move, recurse)  # type: ignore[misc]

    def train(self: Any, mode: bool = True) -> Any:
        if self._follows_mode is None:
            self._follows_mode = True
        return super().train(mode)  # type: ignore[misc]

    def named_modules(self: Any, *args: Any, **kwargs: Any) -> Iterator[tuple[str, Any]]:
        # A parent's `parameters()` comes through here.
        if self._follows_mode:
            self._was_listed_unbuilt = not self.built
        yield from super().named_modules(*args, **kwargs)  # type: ignore[misc]

    def state_dict(
        self: Any, *, destination: Any = None, prefix: str = "", keep_vars: bool = False
    ) -> dict[str, Any]:
        """Returns the state under names that are the same in every instance.

        Keras's own names hold a counter, such as `dense_3`. The input's shape is included, so that
        a layer which is not yet built can load the rest.
        """
        state: dict[str, Any] = {} if destination is None else destination
        shape = (self.get_build_config() or {}).get("input_shape") if self.built else None
        if shape is not None:
            sizes = [_UNKNOWN_SIZE if size is None else size for size in shape]
            state[prefix + _SHAPE_KEY] = torch.tensor(sizes)
        if isinstance(getattr(self, "seed", None), int):
            state[prefix + "seed"] = torch.tensor(self.seed)
        for name, value in _stable_names(self).items():
            state[prefix + name] = value if keep_vars else value.detach()
        return state

    def __reduce__(self: Any) -> tuple[Any, ...]:
        # Keras copies and pickles a layer by saving it, which would forget its mode.
        return *super().__reduce__(), {name: getattr(self, name) for name in _MODE}

    def _expect_weights(self, names: list[str]) -> None:
        """Lets a layer see what a `state_dict` holds, just before it is built to load that."""

    def _warn_of_missed_weights(self: Any) -> None:
        self._was_listed_unbuilt = False
        if self.trainable_weights:
            warnings.warn(
                f"The layer {self.name!r} made its weights after its module's parameters were "
                "listed, so an optimiser that was given that list will not train them. Call the "
                "module on one batch, or call the layer's `build(input_shape)`, before you create "
                "the optimiser.",
                stacklevel=3,
            )


def sublayers(layer: Any) -> dict[str, Any]:
    """Returns the Keras layers among a layer's attributes."""
    children = layer.named_children()
    return {name.removesuffix("_"): c for name, c in children if isinstance(c, keras.layers.Layer)}


def _stable_names(layer: Any) -> dict[str, torch.Tensor]:
    """Names each variable by the attributes that lead to it."""
    paths: dict[int, str] = {}
    for name, child in sublayers(layer).items():
        paths |= {id(value): f"{name}.{path}" for path, value in _stable_names(child).items()}
    named: dict[str, torch.Tensor] = {}
    for variable in layer.variables:
        name = paths.get(id(variable.value), re.sub(r"^variable_\d+$", "variable", variable.name))
        named[f"{name}_{len(named)}" if name in named else name] = variable.value
    return named


def _load_stable_names(
    layer: Any,
    state: dict[str, Any],
    prefix: str,
    metadata: Any,
    strict: bool,
    missing: list[str],
    *_: Any,
) -> None:
    """Builds the layer if need be, and renames its entries to what PyTorch will look for."""
    shape = state.pop(prefix + _SHAPE_KEY, None)
    if shape is not None and not layer.built:
        layer._expect_weights([key[len(prefix) :] for key in state if key.startswith(prefix)])
        layer.build(tuple(None if size == _UNKNOWN_SIZE else size for size in shape.tolist()))
    if prefix + "seed" in state:
        layer.seed = int(state.pop(prefix + "seed"))
    given = {}
    for name, value in _stable_names(layer).items():
        if prefix + name in state:
            given[id(value)] = state.pop(prefix + name)
        elif not any(key.startswith(f"{prefix}_") for key in state):
            missing.append(prefix + name)
    # Keras registers a weight with its own layer, and again with each layer around that one.
    for name, value in torch.nn.Module.named_parameters(layer, remove_duplicate=False):
        state.setdefault(prefix + name, given.get(id(value), value))


def _note_parent(parent: torch.nn.Module, name: str, child: Any) -> None:
    # A Keras parent passes `training` on by itself, and leaves PyTorch's flag on after `fit`.
    if isinstance(child, LayerMixin) and not child._follows_mode:
        child._follows_mode = not isinstance(parent, keras.layers.Layer)


torch.nn.modules.module.register_module_module_registration_hook(_note_parent)
