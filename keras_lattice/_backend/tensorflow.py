"""The TensorFlow back end. `interface.py` says what each name means."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from keras_lattice._backend.interface import State


def _split(x: tf.Tensor, places: Any, axis: int = 0) -> list[tf.Tensor]:
    sizes = places if isinstance(places, int) else [*np.diff([0, *places]).tolist(), -1]
    return list(tf.split(x, sizes, axis))


def _floor_divide(x: tf.Tensor, y: tf.Tensor) -> tf.Tensor:
    # XLA divides twice to round down. Outside it, truncating has no GPU kernel for int32.
    return tf.truncatediv(x, y) if in_xla() else x // y


OPS: dict[str, Callable[..., Any]] = {
    # Keras's own would do here, but they add ops to every graph and time to every trace.
    "abs": tf.abs,
    "arange": lambda *bounds, dtype="int32": tf.cast(tf.range(*bounds), dtype),
    "broadcast_to": tf.broadcast_to,
    "cast": lambda x, dtype: tf.cast(tf.convert_to_tensor(x, dtype_hint=dtype), dtype),
    "clip": tf.clip_by_value,
    "concatenate": lambda xs, axis=0: tf.concat(xs, axis),
    "cumsum": tf.cumsum,
    "erfc": tf.math.erfc,
    "exp": tf.exp,
    "expand_dims": tf.expand_dims,
    "expm1": tf.math.expm1,
    "floor": tf.floor,
    "floor_divide": _floor_divide,
    "isfinite": tf.math.is_finite,
    "log": tf.math.log,
    "log1p": tf.math.log1p,
    "log_sigmoid": tf.math.log_sigmoid,
    "logsumexp": tf.reduce_logsumexp,
    "max": tf.reduce_max,
    "maximum": tf.maximum,
    "min": tf.reduce_min,
    "minimum": tf.minimum,
    "ndtri": tf.math.ndtri,
    "ones_like": tf.ones_like,
    "pad": tf.pad,
    "relu": tf.nn.relu,
    "reshape": tf.reshape,
    "round": tf.round,
    "sign": tf.sign,
    "softplus": tf.nn.softplus,
    "sort": tf.sort,
    "split": _split,
    "sqrt": tf.sqrt,
    "square": tf.square,
    "stack": tf.stack,
    "sum": tf.reduce_sum,
    "take": lambda x, indices, axis=0: tf.gather(x, indices, axis=axis),
    "tanh": tf.tanh,
    "top_k": tf.math.top_k,
    "transpose": lambda x, axes=None: tf.transpose(x, axes),
    "unstack": tf.unstack,
    "where": tf.where,
    "zeros_like": tf.zeros_like,
}


class Cell:
    def __init__(self, value: Any, dtype: str) -> None:
        self.value = value
        with tf.init_scope():
            self.holder = tf.Variable(value, trainable=False, dtype=dtype)

    def assign(self, value: Any) -> None:
        self.value = value
        with tf.init_scope():
            self.holder.assign(value)

    def read(self) -> tf.Tensor:
        return tf.convert_to_tensor(self.holder)


is_tensor = tf.is_tensor
convert = tf.convert_to_tensor
eagerly = tf.init_scope
as_numpy = np.asarray


def is_concrete(x: tf.Tensor) -> bool:
    return bool(tf.executing_eagerly()) and not in_xla()


def constant(values: Any, dtype: Any) -> tf.Tensor:
    return tf.constant(np.asarray(values, tf.as_dtype(dtype).as_numpy_dtype))


def constant_like(x: tf.Tensor, values: Any) -> tf.Tensor:
    return constant(values, x.dtype)


def in_xla() -> bool:
    # TensorFlow has no public way to ask this.
    return tf.__internal__.get_enclosing_xla_context() is not None


needs_fixed_shapes = in_xla


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    @functools.cache
    def traced(signature: tuple[tf.TensorSpec, ...], for_xla: bool) -> Any:
        return tf.function(function, signature, autograph=False)

    def call(*tensors: tf.Tensor) -> Any:
        shapes = ([None, *x.shape[1:]] if x.shape.rank else [] for x in tensors)
        signature = tuple(map(tf.TensorSpec, shapes, (x.dtype for x in tensors)))
        return traced(signature, in_xla())(*tensors)

    return call


def while_loop(
    condition: Callable[[State], tf.Tensor], body: Callable[[State], State], state: State
) -> State:
    def step(old: State) -> tuple[State]:
        return (tf.nest.map_structure(lambda a, b: tf.ensure_shape(a, b.shape), body(old), old),)

    start = tf.nest.map_structure(tf.convert_to_tensor, state)
    last: State = tf.while_loop(condition, step, (start,))[0]
    return last


def float_bits(x: tf.Tensor) -> tf.Tensor:
    return tf.bitcast(x, tf.int32)


def scan(
    step: Callable[..., Any],
    state: tf.Tensor,
    inputs: tuple[tf.Tensor, ...],
    dtype: Any,
    reverse: bool = False,
) -> tuple[tf.Tensor, tf.Tensor]:
    length = inputs[0].shape[0] or tf.shape(inputs[0])[0]

    def body(done: tf.Tensor, old: tf.Tensor, outputs: tf.TensorArray) -> tuple[Any, ...]:
        place = length - 1 - done if reverse else done
        new, output = step(old, tuple(tf.gather(x, place) for x in inputs))
        return done + 1, tf.ensure_shape(new, old.shape), outputs.write(place, output)

    start = (0, state, tf.TensorArray(dtype, length))
    _, state, outputs = tf.while_loop(lambda done, *_: done < length, body, start)
    return state, outputs.stack()


def map_rows(function: Callable[[tf.Tensor], tf.Tensor], rows: tf.Tensor) -> tf.Tensor:
    # Eager mode has no parallel iterations, and would log a warning about them.
    return tf.map_fn(function, rows, parallel_iterations=1 if tf.executing_eagerly() else 2)


def reshape_after(x: tf.Tensor, like: tf.Tensor, end: int | None, shape: list[int]) -> tf.Tensor:
    result = tf.reshape(x, tf.concat([tf.shape(like)[:end], tf.constant(shape, tf.int32)], 0))
    result.set_shape(like.shape[:end].concatenate(shape))
    return result


def precise_matmul(rows: tf.Tensor, matrix: np.ndarray) -> tf.Tensor:
    return tf.cast(tf.cast(rows, tf.float64) @ constant(matrix, tf.float64), rows.dtype)


@tf.custom_gradient
def substitute(smooth: tf.Tensor, exact: tf.Tensor) -> tuple[tf.Tensor, Callable[..., Any]]:
    return tf.identity(exact), lambda upstream: (upstream, None)


def assert_in_graph(valid: tf.Tensor, values: tf.Tensor, message: str) -> None:
    # XLA cannot raise, and a replica would wait for the host at every step.
    in_replica = tf.distribute.has_strategy() and not tf.distribute.in_cross_replica_context()
    if not (in_xla() or in_replica):
        tf.debugging.Assert(tf.reduce_all(valid), [message, values[~valid][:1]])


def put_rows(x: tf.Tensor, rows: tf.Tensor, values: tf.Tensor) -> tf.Tensor:
    return tf.tensor_scatter_nd_update(x, rows[:, None], values)


def with_gradient(x: tf.Tensor, rule: Callable[..., tf.Tensor], *context: tf.Tensor) -> tf.Tensor:
    @tf.custom_gradient
    def identity(*tensors: tf.Tensor) -> tuple[tf.Tensor, Callable[..., Any]]:
        def gradient(upstream: tf.Tensor) -> list[tf.Tensor | None]:
            return [rule(upstream, *tensors), *[None] * len(context)]

        return tf.identity(tensors[0]), gradient

    return identity(x, *context)


def replica_id(like: tf.Tensor) -> Any:
    context = tf.distribute.get_replica_context()
    return context.replica_id_in_sync_group if context else 0


def as_words(values: Any) -> tf.Tensor:
    if isinstance(values, int):
        return tf.constant(values % 2**64, tf.uint64)
    values = tf.convert_to_tensor(values, dtype_hint=tf.int64)
    if values.dtype == tf.uint64:
        return values
    return tf.bitcast(tf.cast(values, tf.int64), tf.uint64)


def words_as_seed(words: tf.Tensor) -> tf.Tensor:
    return tf.bitcast(words, tf.int64)


def xor_shift(words: tf.Tensor, bits: int) -> tf.Tensor:
    return tf.bitwise.bitwise_xor(words, tf.bitwise.right_shift(words, as_words(bits)))


def top_bits(words: tf.Tensor, bits: int, dtype: str) -> tf.Tensor:
    top = tf.bitwise.right_shift(words, as_words(64 - bits))
    return tf.cast(tf.cast(top, tf.int64), dtype)
