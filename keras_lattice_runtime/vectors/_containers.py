"""Makes arrays of the other things that hold vectors: tensors, pandas's and Arrow's columns."""

import math
import numbers
from collections.abc import Callable
from typing import Any, cast

import numpy as np

# More values than this are converted a block at a time.
_VALUES_PER_BLOCK = 1 << 20
# Reading so many unwanted values costs about as much as starting another read.
_VALUES_TO_READ_PAST = 1 << 15
# The packages whose arrays may lie on a GPU or a disk, and are cheap to slice.
_SLICEABLE = ("torch", "tensorflow", "jax", "jaxlib", "h5py", "zarr")


class _LazyRows:
    """Stands in for a matrix whose rows are read only when they are indexed."""

    ndim = 2

    def __init__(self, shape: tuple[int, ...], read: Callable[[slice], np.ndarray]) -> None:
        self.shape, self.size, self._read = shape, math.prod(shape), read
        self.dtype = read(slice(0, 1)).dtype

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: slice | np.ndarray) -> np.ndarray:
        if isinstance(rows, slice) and rows.step is None:
            return self._read(slice(*rows.indices(len(self))[:2]))
        wanted = np.arange(len(self))[rows] if isinstance(rows, slice) else np.asarray(rows)
        width = self.shape[1]
        found, order = np.empty((len(wanted), width), self.dtype), np.argsort(wanted, kind="stable")
        # Rows that lie near each other in one block are read together.
        starts = width * wanted[order].astype(np.int64)
        gaps, blocks = np.diff(starts), starts // _VALUES_PER_BLOCK
        is_apart = (gaps > _VALUES_TO_READ_PAST) | (np.diff(blocks) > 0)
        for places in np.split(order, np.flatnonzero(is_apart) + 1) if len(order) else ():
            first, last = int(wanted[places[0]]), int(wanted[places[-1]])
            found[places] = self._read(slice(first, last + 1))[wanted[places] - first]
        return found

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self[:], dtype)


def lazy_rows(shape: tuple[int, ...], read: Callable[[slice], np.ndarray]) -> np.ndarray:
    """Returns what has a matrix's shape and type, and gives rows by a slice or by their numbers."""
    return cast(np.ndarray, _LazyRows(shape, read))


def as_array(name: str, values: Any) -> np.ndarray:
    """Converts `values`, without copying a large matrix whole."""
    if isinstance(values, _LazyRows):
        return cast(np.ndarray, values)
    _refuse_masked(name, values)
    if hasattr(values, "detach") or type(values).__module__.partition(".")[0] in _SLICEABLE:
        shape = tuple(getattr(values, "shape", ()))
        if len(shape) == 2 and math.prod(shape) > _VALUES_PER_BLOCK:
            return lazy_rows(shape, lambda rows: _from_tensor(values[rows]))
        return _from_tensor(values)
    if isinstance(values, list | tuple) and values and hasattr(values[0], "detach"):
        values = [_from_tensor(row) for row in values]
    if hasattr(values, "iloc") and values.ndim == 2 and _has_nullable_numbers(values):
        return np.asarray(values.to_numpy(np.float64, na_value=np.nan))
    try:
        array = np.asarray(values)
    except ValueError as error:
        if isinstance(values, list | tuple):
            return _from_objects(name, np.fromiter(values, object))
        raise ValueError(f"`{name}` must be vectors of one length. {error}") from error
    return _from_objects(name, array) if array.dtype == object and array.ndim else array


def _has_nullable_numbers(frame: Any) -> bool:
    """pandas would make an object of each number of such a table."""
    is_numeric = all(dtype.kind in "biuf" for dtype in frame.dtypes)
    return is_numeric and not all(isinstance(dtype, np.dtype) for dtype in frame.dtypes)


def _refuse_masked(name: str, values: Any) -> None:
    """NumPy would hand over whatever number lies under a mask."""
    if isinstance(values, list | tuple):
        masked = (i for i, row in enumerate(values) if isinstance(row, np.ma.MaskedArray))
        row = next((index for index in masked if np.ma.is_masked(values[index])), None)
    elif isinstance(values, np.ma.MaskedArray) and np.ma.is_masked(values):
        row = int(np.argwhere(np.atleast_2d(values.mask))[0, 0])
    else:
        return
    if row is not None:
        raise ValueError(f"`{name}` must have no masked values. Received: row {row} has some")


def _from_tensor(tensor: Any) -> np.ndarray:
    if not hasattr(tensor, "detach"):
        return np.asarray(tensor)
    # PyTorch's may have gradients, be on a GPU, or be of a type that NumPy lacks.
    tensor = tensor.detach().cpu()
    is_narrow = tensor.is_floating_point() and tensor.element_size() < 4
    return np.asarray(tensor.float() if is_narrow else tensor)


def _from_objects(name: str, objects: np.ndarray) -> np.ndarray:
    """Converts a column that has a vector in each cell, or a table of Python's numbers."""
    if objects.shape[1:] == (1,):
        objects = objects[:, 0]
    if not objects.size:
        return np.empty(objects.shape)
    if objects.ndim == 1 and all(isinstance(item, numbers.Number) for item in objects):
        return _as_row(name, objects, 0)
    dim = len(_as_row(name, objects[0], 0))

    def read(rows: slice) -> np.ndarray:
        block = np.empty((len(objects[rows]), dim))
        for index, item in enumerate(objects[rows], rows.start):
            if len(row := _as_row(name, item, index)) != dim:
                raise ValueError(
                    f"`{name}` must be vectors of one length. Received: row {index} has "
                    f"{len(row)} numbers, and row 0 has {dim}"
                )
            block[index - rows.start] = row
        return block

    is_large = len(objects) * dim > _VALUES_PER_BLOCK
    return lazy_rows((len(objects), dim), read) if is_large else read(slice(0, len(objects)))


def _as_row(name: str, item: Any, index: int) -> np.ndarray:
    row = _from_tensor(item)
    if row.dtype == object and all(isinstance(value, numbers.Real) for value in row.flat):
        row = row.astype(np.float64)
    is_one_vector = row.ndim and row.shape[:-1] in ((), (1,))
    if not is_one_vector or row.dtype.kind in "OSUcmM" or np.ma.is_masked(item):
        raise ValueError(
            f"`{name}` must hold real numbers, with a vector in each row. "
            f"Received: row {index} is {' '.join(repr(item).split())[:60]}"
        )
    return row.reshape(-1)
