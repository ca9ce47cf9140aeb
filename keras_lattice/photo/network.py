"""The learned part: one small network that serves every level of the wavelet pyramid.

A level doubles the size of the picture decoded so far. The network has a *state* for each cell of
4x4 pixels of the result, and a cell has 36 details: 3 colours in 3 bands at 4 places. They are
coded in passes. Before each, the state predicts their means and scales, and after it, it takes in
their values. At the end it corrects the merged picture.

This version, in TensorFlow, serves training and export. The runtime has its own for files.
"""

from collections.abc import Sequence
from typing import Any

import keras
import numpy as np

from keras_lattice._backend.tensorflow_only import tf
from keras_lattice._base.layer import Shape
from keras_lattice.photo import fixed_point, wavelet
from keras_lattice.photo.fixed_point import Convolution, compand, magnitude, on_grid
from keras_lattice_runtime.photo import _layout as layout
from keras_lattice_runtime.photo._layout import CELL as CELL
from keras_lattice_runtime.photo._layout import LEVEL_KINDS as LEVEL_KINDS
from keras_lattice_runtime.photo._layout import PASSES as PASSES
from keras_lattice_runtime.photo._layout import SMALLEST_SCALE as SMALLEST_SCALE


class Block(keras.layers.Layer):
    """The two convolutions of a residual block."""

    def __init__(self, width: int, size: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.first = Convolution(width if size > 1 else 2 * width, size)
        self.second = Convolution(width, gain=0.3)

    def build(self, input_shape: Shape) -> None:
        self.first.build(input_shape)
        self.second.build((self.first.filters,))


class LevelWeights(keras.layers.Layer):
    """Holds the convolutions. `Level` wires them up."""

    def __init__(self, width: int, depth: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)

        def built(layer: Any, channels: int = width) -> Any:
            layer.build((channels,))
            return layer

        self.width, sizes = width, [len(channels) for channels in PASSES]
        self.coarse_input = built(Convolution(width, 3), layout.COARSE_FEATURES)
        self.condition_input = built(Convolution(width, gain=0.1), LEVEL_KINDS + 1)
        self.coarse_block = built(Block(width, 3))
        self.pass_blocks = [built(Block(width, 1)) for _ in sizes]
        self.pass_outputs = [built(Convolution(2 * size, gain=0.1)) for size in sizes]
        self.pass_inputs = [built(Convolution(width, 3, 0.5), 2 * size) for size in sizes]
        self.picture_input = built(Convolution(width), 3 * CELL**2)
        self.picture_blocks = [built(Block(width, 3)) for _ in range(depth)]
        self.picture_output = built(Convolution(3 * CELL**2, gain=0.01))
        self.built = True


class Level:
    """The steps of one level, on pictures and details that are measured in the quantiser's steps.

    Args:
        weights: The convolutions.
        exact: Whether to run them in fixed point, or else differentiably.
    """

    def __init__(self, weights: LevelWeights, exact: bool) -> None:
        self._weights, self._exact = weights, exact

    def start(self, coarse: tf.Tensor, conditions: tf.Tensor) -> tf.Tensor:
        """Returns the state that the half-size picture gives."""
        weights = self._weights
        state = self._apply(weights.coarse_input, _coarse_features(tf.stop_gradient(coarse)))
        state = self._add(state, self._apply(weights.condition_input, conditions))
        return self._block(weights.coarse_block, state)

    def predict(self, number: int, state: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        """Returns the new state, and the `loc` and the `scale` of that pass's details."""
        state = self._block(self._weights.pass_blocks[number], state)
        means, logs = tf.split(self._output(self._weights.pass_outputs[number], state), 2, -1)
        logs = tf.clip_by_value(layout.LOG_GAIN * logs - 1, *layout.LOG_RANGE)
        scale = (fixed_point.exp2 if self._exact else fixed_point.smooth_exp2)(logs)
        loc = means * (tf.stop_gradient(scale) + layout.MEAN_FLOOR)
        return state, on_grid(loc) if self._exact else loc, scale + SMALLEST_SCALE

    def absorb(self, number: int, state: tf.Tensor, values: tf.Tensor) -> tf.Tensor:
        """Returns the state after that pass."""
        features = _features(values)
        return self._add(state, self._apply(self._weights.pass_inputs[number], features))

    def finish(self, state: tf.Tensor, coarse: tf.Tensor, *passes: tf.Tensor) -> tf.Tensor:
        """Returns the picture at twice the size of `coarse`."""
        weights = self._weights
        picture, texture = _merged(tf.stop_gradient(coarse), passes)
        state = self._add(state, self._apply(weights.picture_input, texture))
        for block in weights.picture_blocks:
            state = self._block(block, state)
        outputs = self._output(weights.picture_output, state)
        correction = tf.nn.depth_to_space(outputs * layout.CORRECTION_GAIN, CELL)
        return picture + (on_grid(correction) if self._exact else correction)

    def _apply(self, convolution: Convolution, x: tf.Tensor) -> tf.Tensor:
        return convolution.exactly(x) if self._exact else convolution(x)

    def _output(self, convolution: Convolution, state: tf.Tensor) -> tf.Tensor:
        outputs = tf.cast(self._apply(convolution, state), tf.float32)
        return fixed_point.limited(outputs) if self._exact else outputs

    def _add(self, state: tf.Tensor, change: tf.Tensor) -> tf.Tensor:
        return fixed_point.limited(state + change)

    def _block(self, block: Block, state: tf.Tensor) -> tf.Tensor:
        hidden = tf.nn.relu6(self._apply(block.first, state))
        return self._add(state, self._apply(block.second, hidden))


def conditions(level: int, step: tf.Tensor) -> tf.Tensor:
    """Tells the network the level, 0 being the finest, and each picture's `(n, 1, 1, 1)` step."""
    kind = min(level, LEVEL_KINDS - 1)
    flags = tf.ones_like(step) * np.eye(LEVEL_KINDS, dtype=np.float32)[kind]
    return tf.concat([flags, fixed_point.log2(step) - layout.TYPICAL_LOG_STEP], -1)


def analyse(picture: tf.Tensor) -> list[tf.Tensor]:
    """Returns a picture of whole cells at half its size, and then the details of each pass."""
    coarse, details = wavelet.split(picture)
    cells = tf.nn.space_to_depth(details, 2)
    return [coarse, *(tf.gather(cells, channels, axis=-1) for channels in PASSES)]


def _features(values: tf.Tensor) -> tf.Tensor:
    sizes = magnitude(values)
    return tf.concat([tf.sign(values) * sizes, sizes], -1)


def _coarse_features(coarse: tf.Tensor) -> tf.Tensor:
    slopes = tf.concat([wavelet.following(coarse, axis) - coarse for axis in (1, 2)], -1)
    slopes = compand(tf.nn.space_to_depth(slopes, 2) * layout.SLOPE_GAIN)
    return tf.concat([slopes, _features(wavelet.split(coarse)[1])], -1)


def _merged(coarse: tf.Tensor, passes: Sequence[tf.Tensor]) -> tuple[tf.Tensor, tf.Tensor]:
    cells = tf.gather(tf.concat(passes, -1), np.argsort(np.concatenate(PASSES)), axis=-1)
    picture = blurred = wavelet.merge(coarse, tf.nn.depth_to_space(cells, 2))
    for axis in (1, 2):
        neighbours = wavelet.following(blurred, axis) + wavelet.preceding(blurred, axis)
        blurred = on_grid(neighbours * 0.25 + blurred * 0.5)
    return picture, compand(tf.nn.space_to_depth((picture - blurred) * layout.TEXTURE_GAIN, CELL))
