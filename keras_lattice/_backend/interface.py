"""What a back end offers. Type checkers read this file in place of the back ends' own.

A back end's file defines all that raises here, and replaces whatever else does not suit it.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar

Tensor = Any
"""A tensor of the back end in use."""

Words = Any
"""Unsigned 64-bit integers, whose `+` and `*` wrap around and broadcast."""

State = TypeVar("State")
Function = TypeVar("Function", bound=Callable[..., Any])

OPS: dict[str, Callable[..., Any]] = {}
"""The ops that replace Keras's, under the names in `OP_NAMES`.

On JAX and PyTorch, `keras.ops` turns 64-bit types into 32-bit ones. These do not. They take tensors
of one type, and Python numbers where that is natural. `take` needs indices that are in range, and
`floor_divide` two integer tensors of one shape that are not negative.
"""

OVERWRITING_OPS: dict[str, Callable[..., Any]] = {}
"""Ops that put their result in the memory of their first argument, where tensors can change."""

OP_NAMES = (
    *("abs", "arange", "broadcast_to", "cast", "clip", "concatenate", "cumsum", "erfc", "exp"),
    *("expand_dims", "expm1", "floor", "floor_divide", "isfinite", "log", "log1p", "log_sigmoid"),
    *("logsumexp", "max", "maximum", "min", "minimum", "ndtri", "ones_like", "pad", "relu"),
    *("reshape", "round", "sign", "softplus", "sort", "split", "sqrt", "square", "stack", "sum"),
    *("take", "tanh", "top_k", "transpose", "unstack", "where", "zeros_like"),
)


class Cell:
    """Holds a number outside a layer's weights, so that a compiled step sees it change."""

    holder: Any
    """What the layer must keep as an attribute for Keras to track the number."""

    value: Any
    """The number, as Python's."""

    def __init__(self, value: Any, dtype: str) -> None:
        raise NotImplementedError

    def assign(self, value: Any) -> None:
        """Changes the number."""

    def read(self) -> Tensor:
        """Returns the number as a tensor. On JAX an int64 comes as `Words`."""


class LayerMixin:
    """The base class that fits this library's layers into the back end's own modules."""


def attributes(layer: Any) -> dict[str, Any]:
    """Returns a layer's instance attributes, with its sublayers among them."""
    return vars(layer)


def is_tensor(x: Any) -> bool:
    """Tells whether `x` is one of the back end's tensors."""
    raise NotImplementedError


def is_concrete(x: Tensor) -> bool:
    """Tells whether Python can read the values of `x`, which it cannot while `x` is traced."""
    raise NotImplementedError


def convert(x: Any) -> Tensor:
    """Converts an array, a variable or a tensor, and keeps its type if the back end has it."""
    raise NotImplementedError


def constant(values: Any, dtype: Any) -> Tensor:
    """Returns numbers or an array as a tensor, without rounding them to float32 on the way."""
    raise NotImplementedError


def constant_like(x: Tensor, values: Any) -> Tensor:
    """Returns a `constant` of the type of `x`, and on its device."""
    raise NotImplementedError


def as_numpy(x: Tensor) -> Any:
    """Returns the values of a concrete tensor."""
    raise NotImplementedError


def widest_float() -> str:
    """Returns `"float64"`, or `"float32"` on Apple's GPUs and on JAX outside `wide`."""
    return "float64"


def widest_int() -> str:
    """Returns `"int64"`, or `"int32"` on JAX outside `wide`."""
    return "int64"


def placed(function: Function) -> Function:
    """Has `function` make its constants on the device of its first tensor argument.

    Only PyTorch needs this. Keras has a default device there, such as the first GPU, but a user's
    tensors may be on any other.
    """
    return function


def wide(function: Function) -> Function:
    """Makes 64-bit types available while `function` runs, and does what `placed` does.

    Only JAX lacks those types. There the change affects the calling thread alone, and the results
    are narrowed to 32 bits on the way out, unless the caller has 64 bits too.
    """
    return function


def in_xla() -> bool:
    """Tells whether ops go to XLA, which fuses them, needs fixed shapes and cannot raise."""
    raise NotImplementedError


def is_recording() -> bool:
    """Tells whether `torch.compile` or `torch.export` records the ops, and unrolls Python loops."""
    return False


def compiled(function: Function) -> Function:
    """Returns `function` traced once and not at every use. On PyTorch it is `placed`.

    Its arguments are tensors, whose first axis may differ from call to call. It must not read
    variables. On JAX it is also compiled.
    """
    raise NotImplementedError


def fused(function: Function) -> Function:
    """Compiles a function of tensors on JAX, whose eager mode would compile each op by itself."""
    return function


def while_loop(
    condition: Callable[[State], Tensor], body: Callable[[State], State], state: State
) -> State:
    """Repeats `body` on a nest of tensors, whose shapes stay the same, while `condition` holds."""
    raise NotImplementedError


def needs_fixed_shapes() -> bool:
    """Tells whether the shapes of tensors must not depend on their values, or are best not to."""
    raise NotImplementedError


def recorded(method: Function) -> Function:
    """Lets a layer's method run where its call does: in `torch.compile`, and on JAX's meshes."""
    return method


def uncompiled(function: Function) -> Function:
    """Keeps `torch.compile` out of `function`, which it would unroll at great length."""
    return function


def float_bits(x: Tensor) -> Tensor:
    """Returns the bits of float32 numbers as int32."""
    raise NotImplementedError


def scan(
    step: Callable[[Tensor, tuple[Tensor, ...]], tuple[Tensor, Tensor]],
    state: Tensor,
    inputs: tuple[Tensor, ...],
    dtype: Any,
    reverse: bool = False,
) -> tuple[Tensor, Tensor]:
    """Runs `state, output = step(state, rows)` along the first axis of the inputs.

    It returns the last state, and the outputs of type `dtype` stacked in the inputs' order.
    """
    raise NotImplementedError


def map_rows(function: Callable[[Tensor], Tensor], rows: Tensor) -> Tensor:
    """Stacks `function(row)` for each row along the first axis. Results have the rows' type."""
    raise NotImplementedError


def reshape_after(x: Tensor, like: Tensor, end: int | None, shape: list[int]) -> Tensor:
    """Reshapes `x` to `(*like.shape[:end], *shape)`, even if those sizes are not yet known."""
    return x.reshape((*like.shape[:end], *shape))


def precise_matmul(rows: Tensor, matrix: Any) -> Tensor:
    """Multiplies rows by a NumPy matrix, at no less than the precision of the rows.

    A GPU multiplies float32 matrices in TF32, which has ten bits, and autocast uses even fewer.
    """
    raise NotImplementedError


def full_precision(like: Tensor) -> AbstractContextManager[Any]:
    """Returns a context in which PyTorch's autocast is off, on the device of `like`."""
    return nullcontext()


def substitute(smooth: Tensor, exact: Tensor) -> Tensor:
    """Returns `exact`, to the last bit, with the gradient of `smooth`."""
    raise NotImplementedError


def assert_in_graph(valid: Tensor, values: Tensor, message: str) -> None:
    """Makes a traced graph raise unless `valid` holds everywhere, if such a graph can raise."""


def put_rows(x: Tensor, rows: Tensor, values: Tensor) -> Tensor:
    """Returns a copy of `x` in which `x[rows] = values`."""
    raise NotImplementedError


def eagerly() -> AbstractContextManager[Any]:
    """Returns a context in which ops on constants run at once, even inside a trace."""
    raise NotImplementedError


def with_gradient(x: Tensor, rule: Callable[..., Tensor], *context: Tensor) -> Tensor:
    """Returns `x` with the gradient `rule(upstream, x, *context)`. The context gets none."""
    raise NotImplementedError


def add_to(variable: Any, x: Tensor) -> None:
    """Adds to a variable that has no gradient, even while a derivative is being taken."""
    variable.assign_add(x)


def next_stream(generator: Any) -> Tensor:
    """Advances a `keras.random.SeedGenerator`, and returns the count of its earlier draws."""
    return generator.next()[1]


def replica_id(like: Tensor) -> Any:
    """Returns the number of the replica that has this batch, in data-parallel training."""
    raise NotImplementedError


def as_words(values: Any) -> Words:
    """Converts integers, as Python numbers, arrays or tensors. `Words` pass as they are."""
    raise NotImplementedError


def words_as_seed(words: Words) -> Any:
    """Returns words in the form that a `NoiseKey` holds: int64 tensors, or on JAX `Words`."""
    return words


def xor_shift(words: Words, bits: int) -> Words:
    """Returns `words ^ (words >> bits)`, for fewer than 32 bits."""
    raise NotImplementedError


def top_bits(words: Words, bits: int, dtype: str) -> Tensor:
    """Returns `words >> (64 - bits)` as floats of a type that holds so many bits."""
    raise NotImplementedError


NAMES = {name for name, x in list(vars().items()) if getattr(x, "__module__", None) == __name__}
NAMES |= {"OPS", "OVERWRITING_OPS"}
"""All that a back end may replace."""
