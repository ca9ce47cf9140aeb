"""The PyTorch back end. `interface.py` says what each name means."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import keras
import numpy as np
import torch
from torch.utils.module_tracker import ModuleTracker

from keras_lattice._backend.interface import OP_NAMES, State
from keras_lattice._backend.torch_calls import is_recording as is_recording
from keras_lattice._backend.torch_calls import recorded as recorded
from keras_lattice._backend.torch_module import LayerMixin as LayerMixin
from keras_lattice._backend.torch_state import attributes as attributes


def _reduction(reduce: Callable[..., torch.Tensor]) -> Callable[..., torch.Tensor]:
    def call(x: torch.Tensor, axis: Any = None, keepdims: bool = False) -> torch.Tensor:
        return reduce(x, tuple(range(x.ndim)) if axis is None else axis, keepdims)

    return call


def _extreme(pairwise: Callable[..., torch.Tensor], bound: str) -> Callable[..., torch.Tensor]:
    def call(x: Any, y: Any) -> torch.Tensor:
        if is_tensor(x) and is_tensor(y):
            return pairwise(x, y)
        tensor, number = (x, y) if is_tensor(x) else (y, x)
        return torch.clamp(tensor, **{bound: number})

    return call


def _cast(x: Any, dtype: Any) -> torch.Tensor:
    return convert(x).to(_as_dtype(dtype))


def _take(x: torch.Tensor, indices: Any, axis: int = 0) -> torch.Tensor:
    indices, axis = convert(indices), axis % x.ndim
    taken = torch.index_select(x, axis, indices.reshape(-1))
    return taken.reshape((*x.shape[:axis], *indices.shape, *x.shape[axis + 1 :]))


def _segment_sum(values: torch.Tensor, segments: torch.Tensor, count: int) -> torch.Tensor:
    # Keras's has a shape that depends on values, which an export cannot follow.
    places = torch.where(segments < 0, count, segments)
    return values.new_zeros(count + 1, *values.shape[1:]).index_add(0, places, values)[:-1]


def _transpose(x: torch.Tensor, axes: Any = None) -> torch.Tensor:
    return x.permute(*(reversed(range(x.ndim)) if axes is None else axes))


OPS: dict[str, Callable[..., Any]] = {
    **{name: getattr(torch, name) for name in OP_NAMES if hasattr(torch, name)},
    "arange": lambda *bounds, dtype="int32": torch.arange(
        *bounds, dtype=_as_dtype(dtype), device=_device()
    ),
    "cast": _cast,
    "cumsum": lambda x, axis=0: torch.cumsum(x, axis, dtype=x.dtype),
    "einsum": torch.einsum,
    "expand_dims": lambda x, axis: x.unsqueeze(axis),
    "log_sigmoid": torch.nn.functional.logsigmoid,
    "logsumexp": _reduction(torch.logsumexp),
    "max": _reduction(torch.amax),
    "maximum": _extreme(torch.maximum, "min"),
    "min": _reduction(torch.amin),
    "minimum": _extreme(torch.minimum, "max"),
    "ndtri": torch.special.ndtri,
    "pad": lambda x, widths: torch.nn.functional.pad(x, [n for ends in widths[::-1] for n in ends]),
    "repeat": lambda x, count, axis=None: torch.repeat_interleave(x, count, axis),
    "segment_sum": _segment_sum,
    "softplus": torch.nn.functional.softplus,
    "sort": lambda x, axis=-1: torch.sort(x, axis).values,
    "split": lambda x, places, axis=0: list(torch.tensor_split(x, places, axis)),
    "sum": _reduction(lambda x, axis, keepdims: torch.sum(x, axis, keepdims, dtype=x.dtype)),
    "take": _take,
    "top_k": torch.topk,
    "transpose": _transpose,
    "unstack": lambda x, axis=0: list(x.unbind(axis)),
}


OVERWRITING_OPS: dict[str, Callable[..., Any]] = {
    "abs": torch.Tensor.abs_,
    "floor": torch.Tensor.floor_,
    "maximum": torch.Tensor.clamp_min_,
    "minimum": torch.Tensor.clamp_max_,
    "sign": torch.Tensor.sign_,
}


class Cell:
    """A plain number will do, since a layer whose attribute is set is compiled again.

    An int64, such as a seed, is kept in a variable, where PyTorch's checkpoints can reach it.
    Its bytes are floats, since PyTorch's moving averages round integers down.
    """

    holder = None

    def __init__(self, value: Any, dtype: str) -> None:
        self._number, self._dtype, self.variable = value, dtype, None
        if dtype == "int64":
            start = _as_bytes(value)
            self.variable = keras.Variable(
                lambda *_, **__: constant(start, "float32"),
                shape=[len(start)],
                dtype="float32",
                trainable=False,
                autocast=False,
                name="seed",
            )

    @property
    def value(self) -> Any:
        if self.variable is not None and is_concrete(stored := self.variable.value):
            return int.from_bytes(stored.round().int().tolist(), "little")
        return self._number

    def assign(self, value: Any) -> None:
        self._number = value
        if self.variable is not None:
            self.variable.assign(_as_bytes(value))

    def read(self) -> torch.Tensor:
        if self.variable is None:
            return constant(self._number, self._dtype)
        stored = self.variable.value.round().to(_device(), torch.int64)
        return torch.sum(stored << torch.arange(0, 64, 8, device=stored.device))


def _as_bytes(value: Any) -> list[int]:
    return list(int(value).to_bytes(8, "little"))


def is_tensor(x: Any) -> bool:
    return isinstance(x, torch.Tensor)


def is_concrete(x: torch.Tensor) -> bool:
    if is_recording() or x.is_meta or torch.jit.is_tracing():
        return False
    # `torch.func.grad` and `vmap` wrap a tensor in one whose values cannot be read.
    return torch.func.debug_unwrap(x) is x


def convert(x: Any) -> torch.Tensor:
    if isinstance(x, keras.Variable):
        x = x.value
    if isinstance(x, torch.Tensor):
        return x
    x = np.asarray(x)
    # PyTorch has no arithmetic on the wider unsigned types.
    names = {"float64": widest_float(), "uint16": "int32", "uint32": "int64", "uint64": "int64"}
    return constant(x, names.get(x.dtype.name, x.dtype.name))


def constant(values: Any, dtype: Any) -> torch.Tensor:
    name = keras.backend.standardize_dtype(dtype)
    tensor: torch.Tensor = keras.ops.convert_to_tensor(np.asarray(values, name), name)
    return tensor


def constant_like(x: torch.Tensor, values: Any) -> torch.Tensor:
    # `constant` would do, but Keras's conversion takes ten times as long.
    if x.dtype == torch.float32:  # NumPy converts a few numbers sooner than PyTorch does.
        return torch.from_numpy(np.array(values, np.float32)).to(x.device)
    return torch.tensor(np.array(values), dtype=x.dtype, device=x.device)


def as_numpy(x: Any) -> np.ndarray:
    if not isinstance(x, torch.Tensor):
        return np.asarray(x)
    return np.asarray((x.float() if x.dtype == torch.bfloat16 else x).numpy(force=True))


def widest_float() -> str:
    return "float32" if _device().type == "mps" else "float64"


def placed(function: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        first = next((x for x in (*args, *kwargs.values()) if is_tensor(x)), None)
        with contextlib.nullcontext() if first is None else keras.device(str(first.device)):
            return function(*args, **kwargs)

    return call


compiled = wide = placed


def in_xla() -> bool:
    return False


def while_loop(
    condition: Callable[[State], torch.Tensor], body: Callable[[State], State], state: State
) -> State:
    if torch.jit.is_tracing():
        raise RuntimeError("`torch.jit.trace` cannot record a loop whose length depends on data.")
    if is_recording():
        return _recorded_loop(condition, body, state)
    # Keras finds shapes by running a layer on "meta" tensors, which have no values to test.
    while not (flag := convert(condition(state))).is_meta and flag:
        state = body(state)
    return state


def _recorded_loop(
    condition: Callable[[State], torch.Tensor], body: Callable[[State], State], state: State
) -> State:
    def nested(tensors: Any) -> Any:
        return keras.tree.pack_sequence_as(state, list(tensors))

    def flat(nest: State) -> tuple[torch.Tensor, ...]:
        # The loop's tensors must keep one layout, and share no memory.
        layout = torch.contiguous_format
        return tuple(tensor.clone(memory_format=layout) for tensor in keras.tree.flatten(nest))

    # `torch.while_loop` is this op behind Dynamo, which cannot follow the body's NumPy.
    last: State = nested(
        torch.ops.higher_order.while_loop(
            lambda *tensors: condition(nested(tensors)),
            lambda *tensors: flat(body(nested(tensors))),
            flat(state),
            (),
        )
    )
    return last


def needs_fixed_shapes() -> bool:
    # A shape that depends on values makes a GPU wait for the host, and "meta" tensors have none.
    return True


uncompiled = torch.compiler.disable


def float_bits(x: torch.Tensor) -> torch.Tensor:
    return x.view(torch.int32)


def scan(
    step: Callable[..., Any],
    state: torch.Tensor,
    inputs: tuple[torch.Tensor, ...],
    dtype: Any,
    reverse: bool = False,
) -> tuple[torch.Tensor, torch.Tensor]:
    order, outputs = -1 if reverse else 1, []
    for rows in list(zip(*inputs, strict=True))[::order]:
        state, output = step(state, rows)
        outputs.append(output)
    return state, torch.stack(outputs[::order])


def map_rows(function: Callable[[torch.Tensor], torch.Tensor], rows: torch.Tensor) -> torch.Tensor:
    return torch.stack([function(row) for row in rows])


@placed
def precise_matmul(rows: torch.Tensor, matrix: np.ndarray) -> torch.Tensor:
    with full_precision(rows):
        dtype = widest_float()
        return (_cast(rows, dtype) @ constant(matrix, dtype)).to(rows.dtype)


def full_precision(like: torch.Tensor) -> contextlib.AbstractContextManager[Any]:
    device = like.device.type
    if like.is_meta or not torch.is_autocast_enabled(device):
        return contextlib.nullcontext()
    return torch.autocast(device, enabled=False)


class _Substitute(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(smooth: torch.Tensor, exact: torch.Tensor) -> torch.Tensor:
        # A copy, since PyTorch forbids changing in place an output that is also an input.
        copy = torch.empty_like(exact, memory_format=torch.contiguous_format)
        # The extra axis avoids PyTorch's special copy of a transposed matrix, which is slower.
        copy[None].copy_(exact[None])
        return copy

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, upstream: torch.Tensor) -> tuple[torch.Tensor, None]:
        return upstream, None

    @staticmethod
    def jvp(ctx: Any, tangent: torch.Tensor, _: Any) -> torch.Tensor:
        return tangent.clone()


def _may_have_derivative(x: torch.Tensor) -> bool:
    if x.requires_grad or is_recording():
        return x.requires_grad
    # Neither a forward derivative nor a gradient from outside `vmap` shows in `requires_grad`.
    is_wrapped = torch.func.debug_unwrap(x) is not x
    return is_wrapped or torch.autograd.forward_ad.unpack_dual(x).tangent is not None


def substitute(smooth: torch.Tensor, exact: torch.Tensor) -> Any:
    exact = exact.detach()
    return _Substitute.apply(smooth, exact) if _may_have_derivative(smooth) else exact


def put_rows(x: torch.Tensor, rows: torch.Tensor, values: torch.Tensor) -> torch.Tensor:
    return x.index_put((rows,), values)


def eagerly() -> Any:
    return keras.device("cpu") if _device().type == "meta" else contextlib.nullcontext()


class _WithGradient(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(rule: Any, x: torch.Tensor, *context: torch.Tensor) -> torch.Tensor:
        return x.view_as(x)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.rule = inputs[0]
        ctx.save_for_backward(*inputs[1:])
        ctx.save_for_forward(*inputs[1:])

    @staticmethod
    def backward(ctx: Any, upstream: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        x, *context = ctx.saved_tensors
        return None, ctx.rule(upstream, x, *context), *[None] * len(context)

    @staticmethod
    def jvp(ctx: Any, _: Any, tangent: torch.Tensor, *context: Any) -> torch.Tensor:
        return tangent.view_as(tangent)


def with_gradient(x: torch.Tensor, rule: Callable[..., Any], *context: torch.Tensor) -> Any:
    return _WithGradient.apply(rule, x, *context) if _may_have_derivative(x) else x


def _is_captured(variable: keras.Variable) -> bool:
    """Tells whether `torch.func.grad` or `jvp` would refuse a write, not having been given it."""
    return not is_recording() and torch.func.debug_unwrap(variable._value) is variable._value


def add_to(variable: keras.Variable, x: torch.Tensor) -> None:
    if not _is_captured(variable):
        variable.assign_add(x)
        return
    with torch._C._DisableFuncTorch():
        variable.assign_add(torch.func.debug_unwrap(x))


def next_stream(generator: keras.random.SeedGenerator) -> torch.Tensor:
    if not is_recording() and ModuleTracker().is_bw:
        raise RuntimeError(
            "A layer of keras_lattice that draws noise cannot run under `torch.utils.checkpoint`. "
            "The backward pass would draw other noise than the forward pass, and the gradients "
            "would be wrong. Call the layer outside the checkpointed function."
        )
    with (
        torch._C._DisableFuncTorch() if _is_captured(generator.state) else contextlib.nullcontext()
    ):
        return keras.ops.convert_to_tensor(generator.next()[1])


def replica_id(like: torch.Tensor) -> int:
    is_distributed = torch.distributed.is_available() and torch.distributed.is_initialized()
    return torch.distributed.get_rank() if is_distributed else 0


def as_words(values: Any) -> torch.Tensor:
    # PyTorch has no arithmetic on uint64, but int64 wraps around to the same bits.
    if isinstance(values, int):
        values = (values + 2**63) % 2**64 - 2**63
    return _cast(values, "int64")


def xor_shift(words: torch.Tensor, bits: int) -> torch.Tensor:
    return words ^ _shift_right(words, bits)


def top_bits(words: torch.Tensor, bits: int, dtype: str) -> torch.Tensor:
    return _cast(_shift_right(words, 64 - bits), dtype)


def _shift_right(words: torch.Tensor, bits: int) -> torch.Tensor:
    """Shifts zeros in, where `>>` would copy the sign."""
    return (words >> bits) & (2 ** (64 - bits) - 1)


def _as_dtype(dtype: Any) -> torch.dtype:
    return (
        dtype
        if isinstance(dtype, torch.dtype)
        else getattr(torch, keras.backend.standardize_dtype(dtype))
    )


def _device() -> torch.device:
    """Returns the device on which Keras makes tensors."""
    device: torch.device = keras.ops.convert_to_tensor(False).device
    return device
