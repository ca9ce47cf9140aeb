"""Finds or builds the twin of each part of a network."""

import functools
import numbers
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import keras
import numpy as np

from keras_lattice import checks
from keras_lattice.compression._exact import activations, operations
from keras_lattice.compression._exact.functions import Function, NotReproducibleError, as_array
from keras_lattice.compression._exact.graph import Call, Graph, is_symbolic, placeholder
from keras_lattice.compression._exact.layers import WITH_WEIGHTS, WITHOUT_WEIGHTS, describe
from keras_lattice.compression._exact.recording import Recording
from keras_lattice.compression._exact.stand_ins import StandIns, as_constant, is_concrete
from keras_lattice.networks import GatedDense, ResidualBlock
from keras_lattice_runtime._klt import arithmetic

# A subclass that defines only these computes what its parent does.
_HARMLESS_METHODS = {"__init__", "build", "compute_output_shape", "from_config", "get_config"}
_ACTIVATIONS = {
    getattr(keras.activations, name): twin
    for name, twin in (activations.ELEMENTWISE | activations.ALONG_AN_AXIS).items()
    if hasattr(keras.activations, name)
}


class Copier:
    """Copies the layers of one network, each once.

    Attributes:
        may_mix_examples: Whether some part could move values between the examples of a batch.
    """

    def __init__(self) -> None:
        self.may_mix_examples = False
        self._twins: dict[int, tuple[keras.Layer, Function | NotReproducibleError]] = {}
        self._stand_ins = StandIns(self._recorder)

    def copy(self, layer: keras.Layer) -> Function:
        """Returns the twin of a layer, which takes the arguments of its `call`."""
        twin = self._try_to_copy(layer)
        if isinstance(twin, NotReproducibleError):
            raise twin
        return twin

    def copy_as_built(self, layer: keras.Layer) -> Function:
        """`copy`, which also tries a user's `call` on the shape that the layer was built for."""
        twin = self.copy(layer)
        if isinstance(twin, Recording):
            config = layer.get_build_config() or {}
            shapes = config.get("shapes_dict", config).values()
            symbolic = functools.partial(keras.tree.map_shape_structure, keras.KerasTensor)
            twin.rehearse([symbolic(shape) for shape in shapes if shape], {})
        return twin

    def _try_to_copy(self, layer: keras.Layer) -> Function | NotReproducibleError:
        if id(layer) not in self._twins:
            try:
                self._twins[id(layer)] = layer, self._convert(layer)
            except NotReproducibleError as error:
                self._twins[id(layer)] = layer, error
        return self._twins[id(layer)][1]

    def _convert(self, layer: keras.Layer) -> Function:
        kind = _known_class(layer)
        _check_plain(layer, needs_building=kind not in WITHOUT_WEIGHTS and not _is_graph(layer))
        if kind is None and not _is_graph(layer):
            self.may_mix_examples = True
            call = self._stand_ins.of(layer).call
            return Recording(describe(layer), call, self._graph)
        if isinstance(layer, keras.Sequential):
            return _of_first_argument(_chain([self.copy_as_built(step) for step in layer.layers]))
        if kind is None:
            return _of_first_argument(self._functional(layer))
        if kind is GatedDense:
            return _of_first_argument(_gated(self.copy(layer.dense)))
        if kind is ResidualBlock:
            return _of_first_argument(_residual(self.copy(layer.first), self.copy(layer.second)))
        if kind is keras.layers.Softmax or getattr(layer, "axis", None) == 0:
            self.may_mix_examples = True
        steps = [(WITH_WEIGHTS | WITHOUT_WEIGHTS)[kind](layer), self._activation(layer)]
        return _of_first_argument(_chain(steps))

    def _activation(self, layer: keras.Layer) -> Function:
        activation = getattr(layer, "activation", None) or keras.activations.linear
        if isinstance(activation, keras.Layer):
            return self.copy_as_built(activation)
        if activation in _ACTIVATIONS:
            return _ACTIVATIONS[activation]
        self.may_mix_examples = True
        name = f"activation {getattr(activation, '__name__', activation)!r} of {describe(layer)}"
        twin = Recording(name, activation, self._graph)
        twin.rehearse([keras.KerasTensor((None, None))], {})
        return twin

    def _functional(self, model: keras.Model) -> Function:
        graph = Graph(model.inputs, model.outputs, self._resolve, _constant)
        structure = model.output
        if isinstance(structure, list | tuple) and len(structure) == 1:
            structure = structure[0]  # Keras unpacks a single output too.
        return lambda x: keras.tree.pack_sequence_as(structure, graph.run(flat_inputs(model, x)))

    def _graph(self, inputs: Sequence[Any], outputs: Sequence[Any]) -> Graph:
        """Returns the graph of what a user's code recorded."""
        return Graph(inputs, outputs, self._resolve, _recorded_constant, self._stand_ins.known)

    def _resolve(self, op: keras.Operation, args: Any, kwargs: dict[str, Any]) -> Call:
        """Returns what stands for one call to a layer or an op."""
        if not isinstance(op, keras.Layer):
            twin, is_elementwise = operations.find(op)
            self.may_mix_examples |= not is_elementwise
            return Call(twin, op.compute_output_spec(*args, **kwargs))
        twin = self.copy(op)
        if kwargs.get("training"):
            warnings.warn(
                f"{describe(op)} is called with training=True. Its reproducible copy computes "
                "what it does at inference.",
                stacklevel=2,
            )
        if not isinstance(twin, Recording):
            if any(is_symbolic(x) for x in keras.tree.flatten([args[1:], kwargs.get("mask")])):
                raise NotReproducibleError(f"{describe(op)} (it is given a mask)")
        elif (outputs := twin.rehearse(args, kwargs)) is not None:
            return Call(twin, outputs)
        return Call(twin, op.compute_output_spec(*args, **kwargs))

    def _recorder(self, layer: keras.Layer) -> Callable[..., Any]:
        # The weights are read now. A layer with no twin matters only if it is called.
        if _known_class(layer) or _is_graph(layer):
            self._try_to_copy(layer)
        return lambda *args, **kwargs: self._resolve(layer, args, kwargs).symbolic_call(
            *args, **kwargs
        )


def flat_inputs(model: keras.Model, given: Any) -> list[Any]:
    """Lists what is given to a Functional model in the order of its `inputs`, as Keras does."""
    names = [tensor.name for tensor in model.inputs]
    if isinstance(given, dict) and not isinstance(model.input, dict):
        given = [given.get(name) for name in names]
    elif isinstance(given, dict):
        given = {key: given.get(key) for key in model.input}
    flat: list[Any] = keras.tree.flatten(given)
    if len(flat) != len(names) or any(x is None for x in flat):
        expected = keras.tree.map_structure(lambda x: x.name, model.input)
        received = keras.tree.map_structure(lambda x: getattr(x, "shape", x), given)
        raise checks.invalid("inputs", f"one array for each of {expected}", received)
    return flat


def is_functional(layer: keras.Layer) -> bool:
    """Tells whether `layer` is a Functional model, whose class Keras exports under no name."""
    return isinstance(layer, keras.Function) and _is_graph(layer)


def _definer(layer: keras.Layer, method: str) -> type:
    return next(kind for kind in type(layer).__mro__ if method in vars(kind))


def _is_graph(layer: keras.Layer) -> bool:
    """Tells whether `layer` is a Sequential or Functional model that keeps Keras's `call`."""
    is_model = isinstance(layer, keras.Sequential | keras.Function)
    return is_model and _definer(layer, "call").__module__.startswith("keras.")


def _known_class(layer: keras.Layer) -> type | None:
    """Returns the class with a twin that `layer` is, or that it extends and computes like."""
    for kind in type(layer).__mro__:
        if kind in WITH_WEIGHTS or kind in WITHOUT_WEIGHTS or kind in (GatedDense, ResidualBlock):
            return kind
        code = {name for name, value in vars(kind).items() if hasattr(value, "__get__")}
        if code - _HARMLESS_METHODS - {"__dict__", "__weakref__"}:
            break
    return None


def _check_plain(layer: keras.Layer, needs_building: bool) -> None:
    """Raises if something other than its class's `call` decides what a layer computes."""
    is_library = _definer(layer, "__call__").__module__.startswith(("keras.", "keras_lattice."))
    for is_unusual, reason in (
        (needs_building and not layer.built, "it has not been built"),
        (layer.quantization_mode, "it is quantised"),
        (not is_library or "call" in vars(layer), "it replaces `__call__` or `call`"),
        (needs_building and _may_make_a_mask(layer), "it may make a mask"),
    ):
        if is_unusual:
            raise NotReproducibleError(f"{describe(layer)} ({reason})")
    if getattr(layer, "lora_enabled", False):
        warnings.warn(
            f"The back end adds the LoRA weights of {describe(layer)} to its kernel, in arithmetic "
            "that may differ between machines. Merge them first, by saving and loading the model.",
            stacklevel=2,
        )


def _may_make_a_mask(layer: keras.Layer) -> bool:
    """A mask changes what later layers compute, and travels beside the graph."""
    if _known_class(layer) or _definer(layer, "compute_mask") is keras.Layer:
        return False
    try:
        mask = layer.compute_mask(placeholder((1, 1, 1), "float32"), None)
    except Exception:
        return True
    return any(part is not None for part in keras.tree.flatten(mask))


def _of_first_argument(function: Function) -> Function:
    """Lets a function of one input take a layer's arguments, and ignore `training` and `mask`."""

    def call(*args: Any, training: Any = None, mask: Any = None, **kwargs: Any) -> Any:
        return function(args[0] if args else next(iter(kwargs.values())))

    return call


def _chain(steps: Sequence[Function]) -> Function:
    return lambda x: functools.reduce(lambda value, step: step(value), steps, x)


def _gated(dense: Function) -> Function:
    def run(x: np.ndarray) -> Any:
        gates, values = np.split(dense(x), 2, -1)
        return arithmetic.tabulated_sigmoid(gates) * np.maximum(values, 0)

    return run


def _residual(first: Function, second: Function) -> Function:
    return lambda x: x + second(first(np.maximum(x, 0)))


def _constant(value: Any) -> Any:
    """Converts a call's argument that is not symbolic."""
    if isinstance(value, keras.Variable):
        return as_constant(value)
    # The network itself rounds to float32, which also hides the last bits of `np.exp` and its kin.
    if is_concrete(value) or isinstance(value, np.ndarray):
        values = as_constant(value)
        return as_array(values.astype(np.float32)) if "float" in str(value.dtype) else values
    is_float = isinstance(value, numbers.Real) and not isinstance(value, numbers.Integral)
    return float(np.float32(value)) if is_float else value


def _recorded_constant(value: Any) -> Any:
    """`_constant`, which refuses what the back end computed while a user's code was recorded.

    Whole numbers and short fractions pass, since a result whose last bits vary is neither.
    """
    values = _constant(value)
    if is_concrete(value) and not isinstance(value, keras.Variable):
        for number in np.unique(values[np.isfinite(values) & (values * 256 % 1 != 0)]):
            if np.float32(f"{number:.4g}") != number:
                raise NotReproducibleError(
                    "tensor that the back end computes from constants or at random (keep it as a "
                    "weight, a NumPy array or a Python number)"
                )
    return values
