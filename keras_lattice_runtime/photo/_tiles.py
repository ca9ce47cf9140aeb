"""Cuts a level into rectangles, so that threads can share it and temporary arrays stay small.

A step is run on a tile together with the neighbouring cells that can change its result. So neither
the size of the tiles nor the number of threads changes a bit.
"""

import math
from typing import NamedTuple

from keras_lattice_runtime import _threads as threads

LARGE, SMALL = 2**14, 2**12
"""The most cells in a tile. Large ones repeat less work along their edges, which suits steps that
look far. Small ones stay in the processor's cache."""
# A thread is not worth starting for fewer cells.
_FEWEST_CELLS = 2**11
# All the threads' tiles together, which bounds the memory on a machine with many cores.
_CELLS_AT_ONCE = 2**16

Window = tuple[slice, slice]


class Tile(NamedTuple):
    """Some rows and columns of cells, in a level that has `cells` of them."""

    rows: range
    columns: range
    cells: tuple[int, int]

    def grown(self, reach: int) -> "Tile":
        """Returns the tile with that many more cells on each side, as far as the level goes."""
        rows, columns = (
            range(max(span.start - reach, 0), min(span.stop + reach, count))
            for span, count in zip(self[:2], self.cells, strict=True)
        )
        return Tile(rows, columns, self.cells)

    def window(self, side: int = 1, within: "Tile | None" = None) -> Window:
        """Returns its place in an array of the level, or of the tile `within`.

        The array has `side` by `side` samples for each cell.
        """
        top, left = (within.rows.start, within.columns.start) if within else (0, 0)
        return (
            slice(side * (self.rows.start - top), side * (self.rows.stop - top)),
            slice(side * (self.columns.start - left), side * (self.columns.stop - left)),
        )


def balanced(cells: tuple[int, int], most: int = LARGE) -> list[Tile]:
    """Returns tiles of about one size, as square as may be, and enough for every thread."""
    workers, area = threads.count(), math.prod(cells)
    most = min(max(_CELLS_AT_ONCE // workers, _FEWEST_CELLS), most)
    count = min(workers * math.ceil(area / (most * workers)), math.ceil(area / _FEWEST_CELLS))
    # A few tiles must come out even, or a thread would sit idle through the last round.
    ideal = math.sqrt(count * cells[0] / cells[1])
    choices = [n for n in range(1, count + 1) if count % n == 0 or count > 8 * workers]
    down = min(choices, key=lambda n: max(n / ideal, ideal / n))
    return of_size(cells, math.ceil(cells[0] / down), math.ceil(cells[1] / math.ceil(count / down)))


def of_size(cells: tuple[int, int], height: int, width: int) -> list[Tile]:
    """Returns tiles of that many rows and columns. Those at the far edges may have fewer."""
    rows, columns = map(range, cells)
    return [
        Tile(rows[top : top + height], columns[left : left + width], cells)
        for top in rows[::height]
        for left in columns[::width]
    ]
