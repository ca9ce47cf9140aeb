"""Twins joined together as the calls of a Functional model are."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import keras
import numpy as np

from keras_lattice.compression._exact.functions import Function

is_symbolic = keras.backend.is_keras_tensor


class Call(keras.Operation):
    """Stands in a graph for a call to `twin`, whose outputs are shaped like `outputs`.

    Calling the user's own layer would add a node to it.
    """

    def __init__(self, twin: Function, outputs: Any) -> None:
        super().__init__()
        self.twin, self.outputs = twin, outputs

    def compute_output_spec(self, *args: Any, **kwargs: Any) -> Any:
        return keras.tree.map_structure(lambda x: keras.KerasTensor(x.shape, x.dtype), self.outputs)


class _Slot:
    """Stands among a step's arguments for a value that is known only when the graph runs."""


class _Step(NamedTuple):
    twin: Function
    arguments: tuple[Any, Any]
    outputs: list[_Slot]


def placeholder(shape: Sequence[int | None], dtype: Any) -> keras.KerasTensor:
    """Returns a new input for a graph."""
    return keras.Input(batch_shape=tuple(shape), dtype=dtype)


class Graph:
    """Computes the values of some symbolic tensors from those of others.

    Args:
        inputs: The tensors whose values `run` is given.
        outputs: The tensors whose values it returns.
        resolve: Maps a layer or an op, and the arguments of a call to it, to a `Call`.
        constant: Converts an argument that is not symbolic.
        known: Further inputs, with their values. What follows from these alone is computed once.
    """

    def __init__(
        self,
        inputs: Sequence[keras.KerasTensor],
        outputs: Sequence[keras.KerasTensor],
        resolve: Callable[..., Call],
        constant: Callable[[Any], Any],
        known: Sequence[tuple[keras.KerasTensor, np.ndarray]] = (),
    ) -> None:
        self._inputs = [_Slot() for _ in inputs]
        self._steps: list[_Step] = []
        weights = [tensor for tensor, _ in known]
        sources = [*inputs, *weights]
        fresh = [*(placeholder(x.shape, x.dtype) for x in inputs), *weights]
        meanings = dict(zip(map(id, fresh), [*self._inputs, *(v for _, v in known)], strict=True))

        def translate(argument: Any) -> Any:
            return meanings[id(argument)] if is_symbolic(argument) else constant(argument)

        def visit(op: keras.Operation, *args: Any, **kwargs: Any) -> Any:
            call = op if isinstance(op, Call) else resolve(op, args, kwargs)
            tensors = [x for x in keras.tree.flatten((args, kwargs)) if is_symbolic(x)]
            results = Call(call.twin, call.outputs).symbolic_call(tensors)
            if op is end:
                self._outputs = [translate(x) for x in args[0]]
                return results
            flat, arguments = (
                keras.tree.flatten(results),
                keras.tree.map_structure(translate, (args, kwargs)),
            )
            if any(isinstance(translate(x), _Slot) for x in tensors):
                values: list[Any] = [_Slot() for _ in flat]
                self._steps.append(_Step(call.twin, arguments, values))
            else:
                values = _apply(call.twin, *arguments)
            meanings.update(zip(map(id, flat), values, strict=True))
            return results

        # One last call takes every input as well, since Keras may refuse an input that is unused.
        end = Call(list, keras.KerasTensor(()))
        model = keras.Model(sources, end.symbolic_call(list(outputs), sources))
        # Cloning is the public way to visit a model's calls in order.
        keras.models.clone_model(model, fresh, lambda layer: layer, visit)
        self._spent = self._last_uses()

    def run(self, inputs: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Returns the values of the outputs."""
        values = dict(zip(self._inputs, inputs, strict=True))

        def fill(argument: Any) -> Any:
            return values[argument] if isinstance(argument, _Slot) else argument

        for index, step in enumerate(self._steps):
            results = _apply(step.twin, *keras.tree.map_structure(fill, step.arguments))
            values.update(zip(step.outputs, results, strict=True))
            for slot in self._spent.get(index, ()):
                del values[slot]
        return [fill(output) for output in self._outputs]

    def _last_uses(self) -> Mapping[int, list[_Slot]]:
        """Lists the values that each step is the last to need, so that they can be freed."""
        needs = [*(step.arguments for step in self._steps), self._outputs]
        last = {
            argument: index
            for index, arguments in enumerate(needs)
            for argument in keras.tree.flatten(arguments)
            if isinstance(argument, _Slot)
        }
        spent: dict[int, list[_Slot]] = {}
        for slot, index in last.items():
            spent.setdefault(index, []).append(slot)
        return spent


@np.errstate(all="ignore")
def _apply(twin: Function, args: Any, kwargs: Any) -> list[np.ndarray]:
    return [np.asarray(result) for result in keras.tree.flatten(twin(*args, **kwargs))]
