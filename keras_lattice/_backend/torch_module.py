"""Makes a Keras layer behave as PyTorch's own modules do, inside a plain `torch.nn.Module`."""

import contextlib
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import keras
import torch

from keras_lattice._backend import torch_calls, torch_state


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
    """Adds `.train()` and `.eval()`, a portable `state_dict`, and care for autocast and devices."""

    # Whether `self.training` decides the mode of a call that names none. `None` stands for a layer
    # with no parent yet, which infers, as on the other back ends, until `train` is called.
    _follows_mode: bool | None = None
    _was_listed_unbuilt = False
    _keeps_precision = False

    def __init__(self: Any, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.register_load_state_dict_pre_hook(torch_state.load)

    def __call__(self: Any, *args: Any, **kwargs: Any) -> Any:
        if self._follows_mode and kwargs.get("training") is None:
            takes_mode = "training" in self.call_signature_parameters[len(args) :]
            kwargs |= {"training": self.training} if takes_mode else {}
        if not self.built and torch.compiler.is_dynamo_compiling():
            return torch_calls.outside_graph(self._call_on_device, args, kwargs)
        return self._call_on_device(*args, **kwargs)

    def forward(self: Any, *args: Any, **kwargs: Any) -> Any:
        if torch.compiler.is_dynamo_compiling():
            if self._fits_in_graph(kwargs.get("training")):
                return torch_calls.in_graph(self, args, kwargs)
            return torch_calls.outside_graph(torch_calls.eagerly, (self, args, kwargs), {})
        return torch_calls.eagerly(self, args, kwargs)

    def __setattr__(self: Any, name: str, value: Any) -> None:
        if isinstance(value, torch.nn.ParameterDict):
            self._note_parameters(value)
        clashes = isinstance(value, keras.layers.Layer) and hasattr(torch.nn.Module, name)
        super().__setattr__(f"{name}_" if clashes else name, value)
        if not name.startswith("_") and name != "training":
            torch_calls.forget_graphs(self)

    def __getattr__(self, name: str) -> Any:
        is_alias = isinstance(name, _SavedName)
        return super().__getattr__(f"{name}_" if is_alias else name)  # type: ignore[misc]

    def __dir__(self) -> list[str]:
        clashing = (name for name in torch_state.sublayers(self) if hasattr(torch.nn.Module, name))
        return [*super().__dir__(), *map(_SavedName, clashing)]

    def __reduce__(self: Any) -> tuple[Any, ...]:
        # Keras copies and pickles a layer by saving it, which forgets what only PyTorch knows.
        tensors = [variable.value for variable in self.variables]
        return *super().__reduce__(), (self.training, self._follows_mode, tensors)

    def __setstate__(self: Any, state: tuple[bool, bool | None, list[torch.Tensor]]) -> None:
        self.training, self._follows_mode, tensors = state
        for variable, tensor in zip(self.variables, tensors, strict=True):
            variable.value.requires_grad_(tensor.requires_grad).data = tensor.data

    def train(self: Any, mode: bool = True) -> Any:
        if self._follows_mode is None:
            self._follows_mode = True
        return super().train(mode)  # type: ignore[misc]

    def named_modules(self: Any, *args: Any, **kwargs: Any) -> Iterator[tuple[str, Any]]:
        # A parent's `parameters()` comes through here. Reading `torch_params` registers the weights
        # of a layer that was built during one of Keras's symbolic calls.
        if self.built:
            _ = self.torch_params
        elif self._follows_mode is not False:
            self._was_listed_unbuilt = True
        yield from super().named_modules(*args, **kwargs)  # type: ignore[misc]

    def state_dict(
        self, *, destination: Any = None, prefix: str = "", keep_vars: bool = False
    ) -> dict[str, Any]:
        state: dict[str, Any] = {} if destination is None else destination
        for name, value in torch_state.entries(self).items():
            state[prefix + name] = value if keep_vars else value.detach()
        return state

    def _apply(self: Any, convert: Callable[..., torch.Tensor], recurse: bool = True) -> Any:
        # `half()` and `to(dtype)` come through here, and Keras would not know of the new type.
        def move(tensor: torch.Tensor) -> torch.Tensor:
            moved = convert(tensor)
            return moved if moved.dtype == tensor.dtype else tensor.to(moved.device)

        for variable in (*self.variables, *self.metrics_variables):
            if not (moved := move(variable.value.data)).is_meta:
                variable.value.data = moved
        return super()._apply(move, recurse)  # type: ignore[misc]

    def _call_on_device(self, *args: Any, **kwargs: Any) -> Any:
        with contextlib.ExitStack() as stack:
            if args and isinstance(args[0], torch.Tensor) and not args[0].is_meta:
                device = args[0].device
                # Keras would move everything to its default device.
                stack.enter_context(keras.device(str(device)))
                if self._keeps_precision and torch.is_autocast_enabled(device.type):
                    stack.enter_context(torch.autocast(device.type, enabled=False))
            return super().__call__(*args, **kwargs)  # type: ignore[misc]

    def _expect_weights(self, names: list[str]) -> None:
        """Lets a layer see what a `state_dict` holds, just before it is built to load that."""

    def _fits_in_graph(self, training: bool | None) -> bool:
        """Tells whether a call has no loop, so that `torch.compile` can take it into its graph."""
        return False

    def _note_parameters(self: Any, parameters: torch.nn.ParameterDict) -> None:
        """Sees Keras register the layer's variables with PyTorch, as it does after a build."""
        # PyTorch's `requires_grad_()` and weight averages fail on parameters that are integers.
        for path in [path for path, value in parameters.items() if not value.is_floating_point()]:
            del parameters[path]
        vars(self)["_own_parameters"] = dict(parameters)
        if self._was_listed_unbuilt and self.built and self.trainable_weights:
            self._was_listed_unbuilt = False
            warnings.warn(
                f"The layer {self.name!r} made its weights after its parameters were listed, so an "
                "optimiser that was given that list will not train them. Call the layer's "
                "`build(input_shape)` where you create it, or call the module on one batch before "
                "you create the optimiser.",
                stacklevel=2,
            )


def _note_parent(parent: torch.nn.Module, name: str, child: Any) -> None:
    # A Keras parent passes `training` on by itself, and leaves PyTorch's flag on after `fit`.
    if isinstance(child, LayerMixin) and not child._follows_mode:
        child._follows_mode = not isinstance(parent, keras.layers.Layer)


torch.nn.modules.module.register_module_module_registration_hook(_note_parent)
