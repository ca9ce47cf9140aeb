"""The order in which a picture is coded: the base, and then the levels from coarse to fine.

The encoder has to predict from the same values as the decoder, so both take the same walk.
"""

import functools
import math
from collections.abc import Callable, Iterator

import numpy as np

from keras_lattice_runtime import _threads as threads
from keras_lattice_runtime.photo import _features as features
from keras_lattice_runtime.photo import _layout as layout
from keras_lattice_runtime.photo import _tiles as tiles
from keras_lattice_runtime.photo import _wavelet as wavelet
from keras_lattice_runtime.photo._layout import CELL, GRID, LEVELS, PASSES, Size
from keras_lattice_runtime.photo._network import START_REACH, WAVELET_REACH, Network
from keras_lattice_runtime.photo._tiles import Tile

Write = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
"""Maps the next latents, their `loc` and their `scale` to quantised values. All are in steps."""
Read = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""Maps the `loc` and the `scale` of the next latents to their quantised values."""

_INT16 = np.iinfo(np.int16)
_LARGEST_TEMPORARY_BYTES = 2**24
CELLS_PER_FIXED_TILE = 2**15
"""The size of the only tiles that are part of the format. See `_first_tiles`."""


def analyse(pixels: np.ndarray, step: float) -> list[np.ndarray]:
    """Returns the latents of `(height, width, 1 or 3)` pixels: the base, and then every pass.

    Each is `(rows, columns, channels)`, and counts in multiples of `1 / GRID` of the step.
    """
    latents: list[np.ndarray] = []
    picture = pixels.transpose(2, 0, 1)
    for level, size in enumerate(layout.sizes(pixels.shape[:2], LEVELS)[1:]):
        coarse, passes = np.empty((3, *size), np.float32), _empty_passes(level, size)
        split = functools.partial(_split, picture, step, coarse, passes)
        threads.each(split, tiles.balanced(_cells(size)))
        picture, latents = coarse, passes + latents
    return [picture.transpose(1, 2, 0).copy(), *latents]


def encode(network: Network, write: Write, pixels: np.ndarray, step: float) -> None:
    """Hands `write` the latents of `(height, width, 1 or 3)` pixels, piece by piece."""

    def code(latents: np.ndarray, loc: np.ndarray, scale: np.ndarray) -> np.ndarray:
        return write(np.divide(latents, GRID, dtype=np.float32), loc, scale)

    latents = analyse(pixels, step)
    # Popping lets go of each level's latents once they are coded.
    walk = _Walk(network, step, (latents.pop(0) for _ in range(len(latents))), code)
    walk.code_passes(walk.first_state(0, walk.half_size_picture(pixels.shape[:2])))


def decode(network: Network, read: Read, size: Size, step: float, channels: int) -> np.ndarray:
    """Returns `(height, width, channels)` pixels. An alpha channel is left for the caller to fill.

    A level's arrays are made only once the levels before it have been read. A file that claims a
    size that it does not hold therefore fails before much memory is taken.
    """

    def arrays() -> Iterator[np.ndarray]:
        half_sizes = layout.sizes(size, LEVELS)[1:]
        yield np.empty((*half_sizes[-1], 3), np.float32)
        for level in reversed(range(LEVELS)):
            yield from _empty_passes(level, half_sizes[level])

    walk = _Walk(network, step, arrays(), lambda _, loc, scale: read(loc, scale))
    coarse = walk.half_size_picture(size)
    state = walk.first_state(0, coarse)
    passes = walk.code_passes(state)
    pixels = np.empty((*size, channels), np.uint8)

    def show(tile: Tile, picture: np.ndarray) -> None:
        colours = pixels[*tile.window(CELL), : 1 if channels < 3 else 3]
        wavelet.to_pixels(picture[:, : len(colours), : colours.shape[1]], step, colours)

    walk.finish_level(state, coarse, passes, show)
    return pixels


class _Walk:
    """One walk down the pyramid.

    Args:
        network: Makes the predictions.
        step: The quantiser's, in pixel values.
        arrays: One for the base and for each pass, as from `analyse`. They receive the values.
        code: Maps a piece of such an array, its `loc` and its `scale` to the values, in steps.
    """

    def __init__(
        self, network: Network, step: float, arrays: Iterator[np.ndarray], code: Write
    ) -> None:
        self._network, self._step, self._arrays, self._code = network, step, arrays, code
        _keep_freed_memory()

    def half_size_picture(self, size: Size) -> np.ndarray:
        """Codes everything but the finest level, and returns the picture that it builds on."""
        picture = self._code_next(self._predict_base).transpose(2, 0, 1)
        for level in reversed(range(1, LEVELS)):
            height, width = layout.sizes(size, LEVELS)[level]
            picture = self._double(level, picture)[:, :height, :width]
        # Its values are whole numbers. Those of any ordinary picture fit in half the memory.
        fits = _INT16.min <= picture.min() and picture.max() <= _INT16.max
        return picture.astype(np.int16) if fits else picture

    def first_state(self, level: int, coarse: np.ndarray) -> np.ndarray:
        """Returns the state from which a level's first pass is predicted."""
        network, cells = self._network, _cells(coarse.shape[1:])
        state = np.empty((*cells, network.channels), np.int16)
        conditions = network.conditions(level, self._step)
        first_tiles, reach = _first_tiles(cells, network.depth)

        def start(tile: Tile) -> None:
            part = network.start(tile, coarse, conditions, reach)
            state[tile.window()] = network.prepare(0, part)

        threads.each(start, first_tiles)
        return state

    def code_passes(self, state: np.ndarray) -> list[np.ndarray]:
        """Codes a level's passes and returns their values. `state` takes in all but the last."""
        network, passes = self._network, list[np.ndarray]()
        small_tiles = tiles.balanced(state.shape[:2], tiles.SMALL)

        def advance(tile: Tile) -> None:
            part = network.absorb(len(passes) - 1, tile, state, passes[-1])
            state[tile.window()] = network.prepare(len(passes), part)

        for number in range(len(PASSES)):
            if passes:
                threads.each(advance, small_tiles)
            passes.append(self._code_next(functools.partial(self._predict, number, state)))
        return passes

    def finish_level(
        self,
        state: np.ndarray,
        coarse: np.ndarray,
        passes: list[np.ndarray],
        take: Callable[[Tile, np.ndarray], None],
    ) -> None:
        """Hands `take` each tile's part of the picture, once `code_passes` is done."""
        threads.each(
            lambda tile: take(tile, self._network.finish(tile, state, coarse, passes)),
            tiles.balanced(_cells(coarse.shape[1:])),
        )

    def _double(self, level: int, coarse: np.ndarray) -> np.ndarray:
        """Codes a level, and returns its picture."""
        state = self.first_state(level, coarse)
        passes = self.code_passes(state)
        picture = np.empty((3, 2 * coarse.shape[1], 2 * coarse.shape[2]), np.float32)
        self.finish_level(state, coarse, passes, functools.partial(_paste, picture))
        return picture

    def _code_next(self, predict: Callable[[range], np.ndarray]) -> np.ndarray:
        """Codes the next array. `predict` gives the flat `loc` and `scale` of a range of cells."""
        array = next(self._arrays)
        flat, count = array.reshape(-1), array.shape[-1]
        for start in range(0, len(flat), layout.VALUES_PER_PIECE):
            piece = flat[start : start + layout.VALUES_PER_PIECE]
            # A piece may begin and end in the middle of a cell.
            moments = predict(range(start // count, math.ceil((start + len(piece)) / count)))
            loc, scale = moments[:, start % count :][:, : len(piece)]
            values = np.rint(self._code(piece, loc, scale) * GRID)
            piece[:] = values.clip(_INT16.min, _INT16.max) if piece.dtype == np.int16 else values
        return array

    def _predict_base(self, cells: range) -> np.ndarray:
        scale = np.tile(layout.BASE_SPREAD * 2**LEVELS / self._step, len(cells))
        return np.stack([np.zeros_like(scale), scale], dtype=np.float32)

    def _predict(self, number: int, state: np.ndarray, cells: range) -> np.ndarray:
        row = state.reshape(1, -1, state.shape[-1])[:, cells.start : cells.stop]
        moments = np.empty((2, len(cells), len(PASSES[number])), np.float32)
        threads.each(
            lambda span: self._network.predict(number, row[:, span], moments[:, span]),
            threads.spans(len(cells), tiles.SMALL),
        )
        return moments.reshape(2, -1)


def _keep_freed_memory() -> None:
    """Lets one tile's temporary arrays reuse the memory of the last one's.

    Linux's allocator hands freed memory back to the system beyond twice the largest block that it
    has freed so far (see M_MMAP_THRESHOLD in mallopt(3)). Fetching it again for every tile would
    take a fifth of the time. This block is never touched, so it costs nothing.
    """
    np.empty(_LARGEST_TEMPORARY_BYTES, np.uint8)


def _cells(half_size: Size) -> tuple[int, int]:
    return 2 * half_size[0] // CELL, 2 * half_size[1] // CELL


def _empty_passes(level: int, half_size: Size) -> list[np.ndarray]:
    # Most of the memory is the finest level's. The details of 8-bit pixels stay below 800 there,
    # which at the smallest step of 2 is 25,600 multiples of `1 / GRID`, and so fits 16 bits.
    cells, dtype = _cells(half_size), np.float32 if level else np.int16
    ends = math.prod(cells) * np.cumsum([len(channels) for channels in PASSES])
    # The system takes one large block back as soon as it is freed, but may not take five smaller.
    return [part.reshape(*cells, -1) for part in np.split(np.empty(ends[-1], dtype), ends[:-1])]


def _split(
    picture: np.ndarray, step: float, coarse: np.ndarray, passes: list[np.ndarray], tile: Tile
) -> None:
    """Fills in a tile of `coarse` and of each pass, from a picture or from planes of pixels."""
    far = tile.grown(WAVELET_REACH)
    part = picture[:, *far.window(CELL)]
    if any(side % CELL for side in part.shape[1:]):
        part = np.pad(part, [(0, 0), *((0, -side % CELL) for side in part.shape[1:])], "edge")
    bands = wavelet.split(wavelet.from_pixels(part, step) if part.dtype == np.uint8 else part)
    coarse[:, *tile.window(2)] = bands[:3, *tile.window(2, within=far)]
    for channels, details in zip(PASSES, passes, strict=True):
        details[tile.window()] = features.to_cells(bands[3:], 2, channels)[tile.window(within=far)]


def _paste(picture: np.ndarray, tile: Tile, part: np.ndarray) -> None:
    picture[:, *tile.window(CELL)] = part


def _first_tiles(cells: tuple[int, int], depth: int) -> tuple[list[Tile], int]:
    """Returns the tiles in which a level's first state is computed, and how far each one looks."""
    if depth:
        return tiles.balanced(cells), START_REACH
    # With a network of depth 0, the first release's tiles looked one cell less far than they
    # should. Its files must still decode, so those very tiles are now part of the format.
    area = CELLS_PER_FIXED_TILE
    height = min(cells[0], max(math.isqrt(area), area // cells[1]))
    return tiles.of_size(cells, height, area // height), START_REACH - 1
