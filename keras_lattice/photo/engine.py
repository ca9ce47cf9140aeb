"""One picture to quantised latents and back: in fixed point, at any size, in bounded memory."""

import collections
import functools
import threading
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from keras_lattice.photo import network, pyramid, wavelet
from keras_lattice.photo.fixed_point import on_grid
from keras_lattice.photo.network import CELL, PASSES
from keras_lattice.photo.tiles import tiled

VALUES_PER_PIECE = 2**19
"""A pass with more values goes to the entropy model in pieces of this size."""

_ENGINES_KEPT = 3
_RECENT: dict[bytes, "Engine"] = {}
_LOCK = threading.Lock()


class Engine:
    """A snapshot of the network, with the steps of a `Level`. Each is traced once for all sizes.

    States pass between the steps as float16, which holds them exactly in half the memory.
    """

    def __init__(self, weights: network.LevelWeights) -> None:
        level = network.Level(weights, exact=True)
        self._reach = level.reach
        state = _spec(weights.width, tf.float16)
        passes = [_spec(len(channels)) for channels in PASSES]

        def on_state(step: Callable[..., Any], state: tf.Tensor, *others: tf.Tensor) -> Any:
            return step(tf.cast(state, tf.float32), *others)

        def predict(number: int, state: tf.Tensor) -> tuple[tf.Tensor, ...]:
            state, *moments = on_state(functools.partial(level.predict, number), state)
            return _half(state), *moments

        def absorb(number: int, state: tf.Tensor, values: tf.Tensor) -> tf.Tensor:
            return _half(on_state(functools.partial(level.absorb, number), state, values))

        conditions = _spec(network.LEVEL_KINDS + 1)
        self._start = _traced(lambda *x: _half(level.start(*x)), _spec(3), conditions)
        self._predict = [_traced(functools.partial(predict, n), state) for n in range(len(PASSES))]
        self._absorb = [
            _traced(functools.partial(absorb, n), state, p) for n, p in enumerate(passes)
        ]
        self._finish = _traced(functools.partial(on_state, level.finish), state, _spec(3), *passes)

    @classmethod
    def of(cls, weights: network.LevelWeights, digest: bytes) -> "Engine":
        """Returns the engine of weights with that hash. The last few are kept."""
        with _LOCK:
            _RECENT[digest] = engine = _RECENT.pop(digest, None) or cls(weights)
            for stale in list(_RECENT)[:-_ENGINES_KEPT]:
                del _RECENT[stale]
        return engine

    def start(self, coarse: Any, conditions: tf.Tensor) -> Any:
        cells = coarse.shape[1] // 2, coarse.shape[2] // 2
        return tiled(lambda part: self._start(part, conditions), [coarse], cells, self._reach)

    def predict(self, number: int, state: Any) -> Any:
        return tiled(self._predict[number], [state], state.shape[1:3], 0, in_place=True)

    def absorb(self, number: int, state: Any, values: Any) -> Any:
        return tiled(self._absorb[number], [state, values], state.shape[1:3], 1, in_place=True)

    def finish(self, state: Any, coarse: Any, *passes: Any) -> Any:
        return tiled(self._finish, [state, coarse, *passes], state.shape[1:3], self._reach)

    def analyse(self, pixels: np.ndarray, step: float) -> list[Any]:
        """Returns the latents of `(height, width, 1 or 3)` pixels."""

        def split(picture: Any) -> Any:
            cells = picture.shape[1] // CELL, picture.shape[2] // CELL
            if picture.dtype != np.uint8:
                return tiled(_analyse, [picture], cells, self._reach)
            convert = functools.partial(wavelet.from_pixels, step=step)
            return tiled(lambda part: _analyse(convert(part)), [picture], cells, self._reach)

        with tf.device("CPU"):
            return pyramid.ascend(split, pixels[None])[0]

    def replay(self, code: pyramid.Code, size: pyramid.Size, step: float) -> None:
        """Calls `code` on flat pieces of all the latents in turn, and makes no picture."""
        self._descend(code, size, step, lambda *_: np.empty((1, 0, 0, 3)))

    def synthesise(
        self, code: pyramid.Code, size: pyramid.Size, step: float, grey: bool
    ) -> np.ndarray:
        """Calls `code` as `replay` does, and returns `(height, width, 1 or 3)` uint8 pixels."""
        # Grey is the brightness alone, whatever small errors the colours have.
        weights = [1.0, 0.0, 0.0] if grey else [1.0, 1.0, 1.0]

        def finish(*inputs: Any) -> Any:
            def to_bytes(*parts: Any) -> tf.Tensor:
                return _to_bytes(self._finish(*parts), step, weights)

            return tiled(to_bytes, inputs, inputs[0].shape[1:3], self._reach)

        return np.asarray(self._descend(code, size, step, finish))[0, ..., : 1 if grey else 3]

    def _descend(
        self, code: pyramid.Code, size: pyramid.Size, step: float, finish: Callable[..., Any]
    ) -> Any:
        def in_pieces(loc: Any, scale: Any) -> np.ndarray:
            # The values take the place of `loc`, which saves memory.
            values = np.require(loc, requirements=["C", "W"])
            for piece, scales in zip(pieces(values), pieces(scale), strict=True):
                piece[:] = on_grid(np.asarray(code(piece, scales)))
            return values

        with tf.device("CPU"):
            steps = tf.fill([1, 1, 1, 1], step)
            pictures = pyramid.descend(self, in_pieces, size, steps, finish_last=finish)
            return collections.deque(pictures, maxlen=1).pop()


def pieces(values: Any) -> list[np.ndarray]:
    """Cuts a pass into the flat views that go to the entropy model."""
    flat = np.ravel(values)
    return np.split(flat, range(VALUES_PER_PIECE, flat.size, VALUES_PER_PIECE))


def _half(state: tf.Tensor) -> tf.Tensor:
    return tf.cast(state, tf.float16)


def _spec(channels: int, dtype: tf.DType = tf.float32) -> tf.TensorSpec:
    return tf.TensorSpec((1, None, None, channels), dtype)


def _traced(function: Callable[..., Any], *specs: tf.TensorSpec) -> Callable[..., Any]:
    """Traces now, while the weights are those of the snapshot."""
    with tf.device("CPU"):
        graph = tf.function(lambda *x: function(*x), autograph=False).get_concrete_function(*specs)
    return lambda *arguments: graph(*map(tf.convert_to_tensor, arguments))


_analyse = tf.function(network.analyse, [_spec(3)], autograph=False)


@tf.function(input_signature=[_spec(3), tf.TensorSpec([]), tf.TensorSpec([3])], autograph=False)
def _to_bytes(picture: tf.Tensor, step: tf.Tensor, weights: tf.Tensor) -> tf.Tensor:
    return tf.cast(tf.math.rint(wavelet.to_pixels(picture * weights, step)), tf.uint8)
