"""The order in which a picture is coded, in TensorFlow, for training and export."""

from collections.abc import Callable, Iterator
from typing import Any

from keras_lattice._backend.tensorflow_only import tf
from keras_lattice.photo.network import conditions
from keras_lattice_runtime.photo._layout import BASE_SPREAD, CELL, PASSES
from keras_lattice_runtime.photo._layout import LEVELS as LEVELS
from keras_lattice_runtime.photo._layout import Size as Size
from keras_lattice_runtime.photo._layout import sizes as sizes

Code = Callable[[tf.Tensor, tf.Tensor], tf.Tensor]
"""Maps the `loc` and the `scale` of the next latents to their quantised values, on the grid."""


def size_of(picture: tf.Tensor) -> Size:
    """Returns the height and the width, as numbers where they are known."""
    height, width = (picture.shape[axis] or tf.shape(picture)[axis] for axis in (1, 2))
    return height, width


def whole_cells(picture: tf.Tensor) -> tf.Tensor:
    """Repeats the last row and the last column until they fill a cell."""
    for axis, side in enumerate(size_of(picture), 1):
        if tf.is_tensor(side) or side % CELL:
            places = tf.minimum(tf.range(side + -side % CELL), side - 1)
            picture = tf.gather(picture, places, axis=axis)
    return picture


def ascend(
    analyse: Callable[[tf.Tensor], list[tf.Tensor]], picture: tf.Tensor, levels: int = LEVELS
) -> tuple[list[tf.Tensor], list[tf.Tensor]]:
    """Returns the latents in the order of coding, and the picture at each level above the base."""
    latents: list[tf.Tensor] = []
    pictures: list[tf.Tensor] = []
    for _ in range(levels):
        pictures.insert(0, picture)
        picture, *latents[:0] = analyse(whole_cells(picture))
    return [picture, *latents], pictures


def descend(
    level: Any,
    code: Code,
    size: Size,
    step: tf.Tensor,
    levels: int = LEVELS,
    finish_last: Callable[..., Any] | None = None,
) -> Iterator[tf.Tensor]:
    """Codes the base and then each level's passes, and yields each level's picture.

    Args:
        level: A `network.Level`.
        code: Is called for each of the latents in turn.
        size: The height and the width of the whole picture.
        step: The quantiser's step in pixel values, `(batch, 1, 1, 1)`.
        levels: How many times the picture was halved.
        finish_last: Replaces `level.finish` at the finest level.
    """
    *level_sizes, base_size = sizes(size, levels)
    loc = tf.zeros([step.shape[0] or tf.shape(step)[0], *base_size, 3])
    spread = BASE_SPREAD * 2**levels
    picture = code(loc, loc + tf.cast(spread / tf.cast(step, tf.float64), tf.float32))
    for number, (height, width) in reversed(list(enumerate(level_sizes))):
        state, passes = level.start(picture, conditions(number, step)), []
        for index in range(len(PASSES)):
            state, loc, scale = level.predict(index, state)
            passes.append(code(loc, scale))
            state = level.absorb(index, state, passes[-1])
        finish = finish_last if finish_last and number == 0 else level.finish
        picture = finish(state, picture, *passes)[:, :height, :width]
        yield picture
