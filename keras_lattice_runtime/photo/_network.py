"""The learned part of the codec, in integers: one small network that serves every level.

The network has a *state* for each cell. It starts from the half-size picture. Before each pass it
predicts that pass's details, and afterwards it takes their values in. At the end it corrects the
merged picture. `keras_lattice.photo.network` has the same steps in floating point, for training.
"""

from collections.abc import Sequence

import numpy as np

from keras_lattice_runtime.photo import _features as features
from keras_lattice_runtime.photo import _wavelet as wavelet
from keras_lattice_runtime.photo import _weights
from keras_lattice_runtime.photo._convolution import Convolution, padded
from keras_lattice_runtime.photo._layout import CELL, COARSE_DETAILS, CORRECTION_GAIN, PASSES
from keras_lattice_runtime.photo._tiles import Tile, Window
from keras_lattice_runtime.photo._weights import numbered

_RELU6 = (0, 6)
WAVELET_REACH = 2
"""How many cells away a sample can change the wavelet's bands, or the texture of their merger."""
START_REACH = WAVELET_REACH + 2
"""The same for the first state, which is two 3x3 convolutions further on."""


class Network:
    """The steps of a level. Each computes one tile, and any number of threads may call them.

    Args:
        weights: The kernel and the bias of each convolution, in the order of `_weights.shapes`.

    Attributes:
        channels: How many a state has.
        depth: How many blocks correct the picture.
    """

    def __init__(self, weights: Sequence[np.ndarray]) -> None:
        width, self.depth = _weights.width_and_depth(weights)
        self.channels = padded(width)
        self._layers: dict[str, Convolution] = {}
        shapes = _weights.shapes(width, self.depth)
        for (path, shape), *arrays in zip(shapes.items(), weights[::2], weights[1::2], strict=True):
            integers = _weights.as_integers(*arrays)
            if path == "condition_input":
                self._conditions = integers
            else:
                # The other convolutions read a convolution's output, which is padded.
                channels = shape.channels if "input" in path else padded(shape.channels)
                integers = _in_our_order(path, integers, shape)
                self._layers[path] = Convolution(integers, shape, channels)

    def conditions(self, level: int, step: float) -> np.ndarray:
        """Returns what the level's number and the step add to every cell's first state."""
        taps, offsets, units = self._conditions
        sums = features.of_conditions(level, step).astype(np.int64) @ taps + offsets
        return np.asarray(np.rint(sums * units), np.float32)

    def start(
        self, tile: Tile, coarse: np.ndarray, conditions: np.ndarray, reach: int = START_REACH
    ) -> np.ndarray:
        """Returns the tile's first state, given the whole half-size picture."""
        near, far = tile.grown(1), tile.grown(reach)
        inputs = features.of_coarse(coarse[:, *far.window(2)].astype(np.float32))
        first = self._layers["coarse_input"]
        state = first(inputs, window=near.window(within=far), shifts=conditions)
        return self._block("coarse_block", state, tile.window(within=near))

    def prepare(self, number: int, state: np.ndarray) -> np.ndarray:
        """Returns the state from which that pass is predicted. It may overwrite `state`."""
        return self._block(numbered("pass_blocks/block", number), state)

    def predict(self, number: int, state: np.ndarray, moments: np.ndarray) -> None:
        """Writes that pass's `loc` and `scale` to `moments`, which is `(2, cells, details)`."""
        outputs = self._layers[numbered("pass_outputs/convolution", number)](state)
        features.fill_moments(outputs, moments)

    def absorb(self, number: int, tile: Tile, state: np.ndarray, details: np.ndarray) -> np.ndarray:
        """Returns the tile's state after a pass, given the level's state and the pass's details."""
        near = tile.grown(1)
        layer = self._layers[numbered("pass_inputs/convolution", number)]
        inputs = features.of_details(details[near.window()])
        return layer(inputs, state[tile.window()].copy(), tile.window(within=near))

    def finish(
        self, tile: Tile, state: np.ndarray, coarse: np.ndarray, passes: Sequence[np.ndarray]
    ) -> np.ndarray:
        """Returns the tile's picture, given the level's half-size picture and details.

        `state` is the level's, from before the last pass.
        """
        near, far = tile.grown(self.depth), tile.grown(self.depth + WAVELET_REACH)
        merged = _merged(far, coarse, passes)
        texture = features.of_texture(merged)
        state = self.absorb(len(PASSES) - 1, near, state, passes[-1])
        state = self._layers["picture_input"](texture, state, near.window(within=far))
        for number in range(self.depth):
            # Each block uses up one ring of the cells around the tile.
            outer, near = near, tile.grown(self.depth - 1 - number)
            path = numbered("picture_blocks/block", number)
            state = self._block(path, state, near.window(within=outer))

        merged = merged[:, *tile.window(CELL, within=far)]
        picture = np.empty(merged.shape, np.float32)
        features.from_cells(self._layers["picture_output"](state), picture)
        picture *= CORRECTION_GAIN
        return np.add(np.rint(picture, out=picture), merged, out=picture)

    def _block(self, path: str, state: np.ndarray, window: Window = np.s_[:, :]) -> np.ndarray:
        hidden = self._layers[f"{path}/first"](state, window=window, bounds=_RELU6)
        return self._layers[f"{path}/second"](hidden, np.ascontiguousarray(state[window]))


def _in_our_order(
    path: str, integers: _weights.Integers, shape: _weights.Shape
) -> _weights.Integers:
    """Reorders the taps of a convolution that reads `features.of_details`."""
    if path == "coarse_input":
        details = COARSE_DETAILS
    elif path.startswith("pass_inputs"):
        details = shape.channels // 2
    else:
        return integers
    taps = integers.taps.reshape(-1, shape.channels, shape.filters)
    return integers._replace(taps=taps[:, features.input_order(shape.channels, details)])


def _merged(tile: Tile, coarse: np.ndarray, passes: Sequence[np.ndarray]) -> np.ndarray:
    """Returns the tile's picture as the wavelet alone gives it."""
    bands = np.empty((12, 2 * len(tile.rows), 2 * len(tile.columns)), np.float32)
    bands[:3] = coarse[:, *tile.window(2)]
    for channels, details in zip(PASSES, passes, strict=True):
        features.from_cells(details[tile.window()], bands[3:], channels)
    return wavelet.merge(bands)
