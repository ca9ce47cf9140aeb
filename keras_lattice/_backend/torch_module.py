"""Makes a Keras layer behave as PyTorch's own modules do, inside a plain `torch.nn.Module`."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import keras
import torch

from keras_lattice._backend import torch_calls, torch_state


class _SavedName(str):
    """The name of a sublayer that clashes with a method of PyTorch's, as `parameters` does.

    A `.keras` file must have the sublayer under the same name on every back end. This string is
    spelt like the method's name, but no look-up takes one for the other, so a layer can have both.
    """

    __hash__ = object.__hash__


class LayerMixin:
    """Adds `.train()` and `.eval()`, a portable `state_dict`, and care for autocast and devices."""

    # Whether `self.training` decides the mode of a call that names none. `None` stands for a layer
    # with no parent yet, which infers, as on the other back ends, until `train` is called.
    _follows_mode: bool | None = None
    _was_listed_unbuilt = False
    _all_variables: tuple[keras.Variable, ...] = ()

    def __init__(self: Any, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._modules[torch_state.CHILD] = torch_state.Tensors()
        self.register_state_dict_pre_hook(lambda layer, *_: layer._track_variables())
        self.register_load_state_dict_pre_hook(torch_state.prepare_load)
        # The first batch may come in inference mode, whose tensors can never be trained.
        self.build = torch.inference_mode(False)(self.build)

    @property
    def torch_params(self: Any) -> Any:
        """The module that holds the tensors of the layer and its sublayers."""
        return self._modules[torch_state.CHILD]

    def __call__(self: Any, *args: Any, **kwargs: Any) -> Any:
        if self._follows_mode and kwargs.get("training") is None:
            takes_mode = "training" in self.call_signature_parameters[len(args) :]
            kwargs = kwargs | ({"training": self.training} if takes_mode else {})
        if torch.compiler.is_dynamo_compiling():
            if not (self.built and self._fits_in_graph(kwargs.get("training"))):
                return torch_calls.outside_graph(LayerMixin.__call__, self, *args, **kwargs)
            if not torch_calls.needs_keras(self, args, kwargs):
                return torch.nn.Module.__call__(self, *args, **kwargs)
        with torch_calls.surroundings(self, args):
            return super().__call__(*args, **kwargs)  # type: ignore[misc]

    @torch_calls.recorded
    def forward(self: Any, *args: Any, **kwargs: Any) -> Any:
        if args and torch_calls.is_recording():
            # Keras's `__call__` would have done these two things.
            self._assert_input_compatibility(args[0])
            if torch.is_tensor(args[0]) and self.autocast and args[0].is_floating_point():
                args = args[0].to(getattr(torch, self.input_dtype)), *args[1:]
        return super().forward(*args, **kwargs)  # type: ignore[misc]

    def __setattr__(self: Any, name: str, value: Any) -> None:
        is_layer = isinstance(value, keras.layers.Layer)
        if is_layer and hasattr(torch.nn.Module, name):
            name = next((own for own in vars(self) if own == name), _SavedName(name))
        super().__setattr__(name, value)
        if is_layer:  # As a child module, it would give its weights a second name.
            vars(self)[name] = self._modules.pop(name)
        if not name.startswith("_") and name != "training":
            torch_calls.forget_graphs(self)
        if name == "built" and value:
            self._track_variables()

    def __reduce__(self: Any) -> tuple[Any, ...]:
        # Keras copies and pickles a layer by saving it, which forgets what only PyTorch knows.
        tensors = [variable.value for variable in self.variables]
        return *super().__reduce__(), (self.training, self._follows_mode, tensors)

    def __setstate__(self: Any, state: tuple[bool, bool | None, list[torch.Tensor]]) -> None:
        self.training, self._follows_mode, tensors = state
        # An optimiser that was copied along with the layer holds these very tensors.
        for variable, tensor in zip(self.variables, tensors, strict=True):
            variable._value = tensor
        for layer in self._flatten_layers():
            layer._track_variables()

    def train(self: Any, mode: bool = True) -> Any:
        if self._follows_mode is None:
            self._follows_mode = True
        return super().train(mode)  # type: ignore[misc]

    def named_modules(self: Any, *args: Any, **kwargs: Any) -> Iterator[tuple[str, Any]]:
        # A parent's `parameters()` comes through here.
        self._track_variables()
        if not self.built and self._follows_mode is not False:
            self._was_listed_unbuilt = True
        yield from super().named_modules(*args, **kwargs)  # type: ignore[misc]

    def _apply(self: Any, convert: Callable[..., torch.Tensor], recurse: bool = True) -> Any:
        # `half()` and `to(dtype)` come through here, and Keras would not know of the new type.
        def move(tensor: torch.Tensor) -> torch.Tensor:
            moved = convert(tensor)
            moved = moved if moved.dtype == tensor.dtype else tensor.to(moved.device)
            return tensor if moved.is_meta else moved

        self._track_variables()
        for variable in self._all_variables:
            variable.value.data = move(variable.value.data)
        return super()._apply(move, recurse)  # type: ignore[misc]

    def _track_variables(self: Any) -> None:
        """Takes the place of Keras's way to register weights with PyTorch, as after a build."""
        if torch_calls.is_recording():
            return
        self.torch_params.update(self)
        held = (variable for *_, variable in torch_state.listed(self))
        vars(self)["_all_variables"] = *held, *self.metrics_variables
        if self._was_listed_unbuilt and self.built and self.trainable_weights:
            self._was_listed_unbuilt = False
            warnings.warn(
                f"The layer {self.name!r} made its weights after its parameters were listed, so an "
                "optimiser that was given that list will not train them. Call the layer's "
                "`build(input_shape)` where you create it, or call the module on one batch before "
                "you create the optimiser.",
                stacklevel=2,
            )

    def _expect_weights(self, names: list[str]) -> None:
        """Lets a layer see what a `state_dict` holds, just before it is built to load that."""

    def _fits_in_graph(self, training: bool | None) -> bool:
        """Tells whether `torch.compile` can take a call into its graph."""
        return not isinstance(self, keras.Model)


def _note_parent(parent: torch.nn.Module, name: str, child: Any) -> None:
    # A Keras parent passes `training` on by itself, and leaves PyTorch's flag on after `fit`.
    if isinstance(child, LayerMixin) and not child._follows_mode:
        child._follows_mode = not isinstance(parent, keras.layers.Layer)


torch.nn.modules.module.register_module_module_registration_hook(_note_parent)
