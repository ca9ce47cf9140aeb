"""The JAX back end. `interface.py` says what each name means."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.experimental
import jax.numpy as jnp
import jax.scipy.special
import keras
import numpy as np

from keras_lattice._backend import jax_meshes
from keras_lattice._backend.interface import OP_NAMES
from keras_lattice._backend.jax_gradients import with_gradient as with_gradient
from keras_lattice._backend.jax_meshes import recorded as recorded

# JAX 0.8 moved this context manager.
_enable_x64 = vars(jax if hasattr(jax, "enable_x64") else jax.experimental)["enable_x64"]

OPS: dict[str, Callable[..., Any]] = {
    **{name: getattr(jnp, name) for name in OP_NAMES if hasattr(jnp, name)},
    "arange": functools.partial(jnp.arange, dtype="int32"),
    "cast": lambda x, dtype: jnp.asarray(convert(x), dtype),
    "erfc": jax.scipy.special.erfc,
    "floor_divide": jax.lax.div,
    "log_sigmoid": jax.nn.log_sigmoid,
    "logsumexp": lambda x, axis=None, keepdims=False: jax.nn.logsumexp(x, axis, keepdims=keepdims),
    "max": lambda x, axis=None, keepdims=False: jnp.max(x, axis, keepdims=keepdims),
    "min": lambda x, axis=None, keepdims=False: jnp.min(x, axis, keepdims=keepdims),
    "ndtri": jax.scipy.special.ndtri,
    "relu": jax.nn.relu,
    "softplus": jax.nn.softplus,
    "sum": lambda x, axis=None, keepdims=False: jnp.sum(x, axis, x.dtype, keepdims=keepdims),
    "take": lambda x, indices, axis=0: jnp.take(x, indices, axis, mode="clip"),
    "top_k": jax.lax.top_k,
    "unstack": lambda x, axis=0: list(jnp.unstack(x, axis=axis)),
}


@functools.partial(jax.tree_util.register_dataclass, data_fields=["high", "low"], meta_fields=[])
@dataclasses.dataclass(frozen=True)
class Words:
    """Unsigned 64-bit integers as two uint32 halves, since JAX has no 64-bit types by default."""

    high: jax.Array
    low: jax.Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.low.shape

    def __getitem__(self, index: Any) -> "Words":
        return Words(self.high[index], self.low[index])

    @jax.jit
    def __add__(self, other: "Words") -> "Words":
        low = self.low + other.low
        return Words(self.high + other.high + (low < self.low), low)

    @jax.jit
    def __mul__(self, other: "Words") -> "Words":
        # The carry out of the low halves' product is put together from 16-bit quarters.
        (a, b), (c, d) = ((words.low >> 16, words.low & 0xFFFF) for words in (self, other))
        middle = a * d + (b * d >> 16)
        carry = a * c + (middle >> 16) + (b * c + (middle & 0xFFFF) >> 16)
        return Words(self.high * other.low + self.low * other.high + carry, self.low * other.low)


class Cell:
    """Keeps the number's bits as the state of a seed generator.

    That is the only state which Keras passes into a compiled step and does not count as a weight.
    """

    def __init__(self, value: Any, dtype: str) -> None:
        self._is_integer = "int" in dtype
        self.value, self._dtype = value, dtype
        self.holder = keras.random.SeedGenerator(0)
        # An initialiser works even while Keras is tracing a parent's `build`. `assign` would not.
        self.holder.state = keras.Variable(
            lambda *_, **__: self._halves(value), (2,), "uint32", trainable=False, name="setting"
        )

    def assign(self, value: Any) -> None:
        self.value = value
        self.holder.state.assign(self._halves(value))

    def read(self) -> Any:
        high, low = self.holder.state.value
        if self._dtype == "int64":
            return Words(high, low)
        return jax.lax.bitcast_convert_type(low, jnp.int32 if self._is_integer else jnp.float32)

    def _halves(self, value: Any) -> np.ndarray:
        bits = int(value) if self._is_integer else int(np.float32(value).view(np.uint32))
        return np.array(divmod(bits, 2**32), np.uint32)


class LayerMixin:
    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        # `stateless_call` goes straight to `call`, so nothing else is on every way in.
        if "call" in vars(cls):
            cls.call = recorded(vars(cls)["call"])  # type: ignore[attr-defined]


fused = jax.jit
eagerly = jax.ensure_compile_time_eval
map_rows = jax.lax.map
while_loop = jax.lax.while_loop


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    return jax_meshes.with_auto_axes(jax.jit(function))


def is_tensor(x: Any) -> bool:
    return isinstance(x, jax.Array | Words)


def is_concrete(x: jax.Array) -> bool:
    return not isinstance(x, jax.core.Tracer)


def convert(x: Any) -> jax.Array:
    if isinstance(x, np.ndarray):
        return constant(x, x.dtype)
    return jnp.asarray(x.value if isinstance(x, keras.Variable) else x)


def constant(values: Any, dtype: Any) -> jax.Array:
    # A copy, since JAX remembers each array by the type that it was first converted to.
    return jnp.asarray(np.array(values, np.dtype(dtype)))


def constant_like(x: jax.Array, values: Any) -> jax.Array:
    return constant(values, x.dtype)


def as_numpy(x: Any) -> np.ndarray:
    # Under `jax.grad` alone a value is known, but it is wrapped until its gradient is dropped.
    return np.asarray(jax.lax.stop_gradient(x) if isinstance(x, jax.core.Tracer) else x)


def widest_float() -> str:
    return str(jax.dtypes.canonicalize_dtype(np.float64))


def widest_int() -> str:
    return str(jax.dtypes.canonicalize_dtype(np.int64))


def wide(function: Callable[..., Any]) -> Callable[..., Any]:
    def narrow(x: Any) -> Any:
        is_wide = isinstance(x, jax.Array) and x.dtype.itemsize == 8
        return x.astype(x.dtype.name.replace("64", "32")) if is_wide else x

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        if widest_float() == "float64":
            return function(*args, **kwargs)
        with _enable_x64(True):
            return jax.tree.map(narrow, function(*args, **kwargs))

    return call


def in_xla() -> bool:
    return True


needs_fixed_shapes = in_xla


def float_bits(x: jax.Array) -> jax.Array:
    return jax.lax.bitcast_convert_type(x, jnp.int32)


def scan(
    step: Callable[..., Any],
    state: jax.Array,
    inputs: tuple[jax.Array, ...],
    dtype: Any,
    reverse: bool = False,
) -> tuple[jax.Array, jax.Array]:
    return jax.lax.scan(step, state, inputs, reverse=reverse)


def precise_matmul(rows: jax.Array, matrix: np.ndarray) -> Any:
    return _precise_matmul(rows, constant(matrix, rows.dtype))


@jax.jit
def _precise_matmul(rows: jax.Array, matrix: jax.Array) -> jax.Array:
    if rows.dtype == np.float64:
        # `jax.vmap` of a compiled function would redo a matrix product outside `wide`, in float32.
        return jnp.sum(rows[:, :, None] * matrix, 1)
    return jnp.matmul(rows, matrix, precision=jax.lax.Precision.HIGHEST)


@jax.custom_jvp
def substitute(smooth: jax.Array, exact: jax.Array) -> jax.Array:
    return exact


substitute.defjvp(lambda values, tangents: (substitute(*values), tangents[0]))


def put_rows(x: jax.Array, rows: jax.Array, values: jax.Array) -> jax.Array:
    return x.at[rows].set(values)


def replica_id(like: jax.Array) -> Any:
    # A mesh alone shards one whole batch, whose examples already have different indices.
    return jax_meshes.shard_number(like)


def as_words(values: Any) -> Words:
    if isinstance(values, Words):
        return values
    if not isinstance(values, jax.Array):
        values = np.asarray(values % 2**64 if isinstance(values, int) else values).astype(np.uint64)
    high = values >> 32 if values.dtype.itemsize == 8 else -1 * (values < 0)
    return Words(jnp.asarray(high.astype(np.uint32)), jnp.asarray(values.astype(np.uint32)))


def xor_shift(words: Words, bits: int) -> Words:
    shifted_low = words.low >> bits | words.high << (32 - bits)
    return Words(words.high ^ words.high >> bits, words.low ^ shifted_low)


@functools.partial(jax.jit, static_argnums=(1, 2))
def top_bits(words: Words, bits: int, dtype: str) -> jax.Array:
    if bits <= 32:
        return (words.high >> (32 - bits)).astype(dtype)
    return words.high.astype(dtype) * 2.0 ** (bits - 32) + (words.low >> (64 - bits)).astype(dtype)
