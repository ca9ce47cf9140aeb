"""Data on disk, read a few rows at a time so that its size does not matter."""

import contextlib
import math
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from keras_lattice import checks
from keras_lattice.data import splits
from keras_lattice_runtime import _readers as readers
from keras_lattice_runtime.photo import _images as images

_VALUES_PER_READ = 2**20


class Source:
    """The shape and type of an array, and a function that reads its rows."""

    def __init__(
        self, shape: tuple[int, ...], dtype: Any, read: Callable[[range], np.ndarray]
    ) -> None:
        if len(shape) < 2:
            raise checks.invalid("x.shape", "a batch of examples", shape)
        self.shape, self.dtype, self._read = shape, np.dtype(dtype), read

    def __getitem__(self, rows: slice) -> np.ndarray:
        return self._read(range(self.shape[0])[rows])

    def is_eight_bit(self) -> bool:
        """Tells whether the first values above 1, if there are any, are 8-bit ones."""
        step = max(_VALUES_PER_READ // max(math.prod(self.shape[1:]), 1), 1)
        parts = (self[start : start + step] for start in range(0, self.shape[0], step))
        return next((splits.is_eight_bit(part) for part in parts if (part > 1).any()), False)


@contextlib.contextmanager
def open_rows(
    path: Path, key: str | None, example_shape: tuple[int, ...]
) -> Iterator[tuple[Source, dict[str, Any]]]:
    """Opens what `readers.read_array` reads. Yields it, and the names to restore it under.

    Grey images are given three channels if `example_shape` has them.
    """
    readers.check_key(path, key)
    if path.is_dir() or (images.is_image(path) and not readers.is_array_file(path)):
        paths, root = images.list_images(path), path if path.is_dir() else path.parent
        names = [image.relative_to(root).as_posix() for image in paths]
        yield _images(paths, example_shape), {"names": names}
        return
    with contextlib.ExitStack() as stack:
        with readers.reporting_damage(path):
            key = readers.choose_key(path, key) if zipfile.is_zipfile(path) else None
            source = _streamed(*stack.enter_context(readers.open_npy(path, key)), path)
        if source is None:
            array = readers.read_array(path, key)
            source = Source(
                array.shape, array.dtype, lambda rows: np.array(array[rows.start : rows.stop])
            )
        yield source, {} if key is None else {"key": key}


def _images(paths: list[Path], example_shape: tuple[int, ...]) -> Source:
    size = images.read_image(paths[0]).shape[:2]
    shape = (*size, 3) if math.prod(example_shape) == 3 * math.prod(size) else size

    def read_one(path: Path) -> np.ndarray:
        image = images.read_image(path)
        image = np.dstack([image] * 3) if image.ndim < len(shape) else image
        if image.shape != shape:
            raise ValueError(f"{path} must have the shape {shape}. Received: {image.shape}")
        return image

    return Source(
        (len(paths), *shape), np.uint8, lambda rows: np.stack([read_one(paths[i]) for i in rows])
    )


def _streamed(file: IO[bytes], size: int, path: Path) -> Source | None:
    """Returns `None` for all but a plain `.npy` of numbers in row-major order."""
    if not file.read(8).startswith(np.lib.format.MAGIC_PREFIX):
        return None
    file.seek(0)
    shape, fortran_order, dtype = readers.read_npy_header(file, size)
    if fortran_order or dtype.kind not in "biuf":
        return None
    start, row_bytes = file.tell(), math.prod(shape[1:]) * dtype.itemsize

    def read(rows: range) -> np.ndarray:
        with readers.reporting_damage(path):
            file.seek(start + rows.start * row_bytes)
            content = file.read(len(rows) * row_bytes)
            if len(content) < len(rows) * row_bytes:
                raise EOFError("it is cut short")
        return np.frombuffer(content, dtype).reshape(len(rows), *shape[1:])

    return Source(shape, dtype, read)
