"""An array that lies in a file as plain bytes."""

import math
import os
import weakref
from pathlib import Path

import numpy as np

from keras_lattice_runtime import _threads as threads


class OpenFile:
    """Reads parts of a file for any thread. A map would kill the process if the file were cut."""

    def __init__(self, path: Path) -> None:
        self._path, self._file, self._lock = path, path.open("rb"), threads.Lock()
        weakref.finalize(self, self._file.close)
        self._stamp = self._read_stamp()
        self.size = self._stamp[0]

    def read(self, start: int, dtype: np.dtype, count: int) -> np.ndarray:
        data = np.empty(count * dtype.itemsize, np.uint8)
        with self._lock:
            self._file.seek(start)
            is_whole = self._file.readinto(data.data) == len(data)
        if not is_whole or self._read_stamp() != self._stamp:
            raise ValueError(f"{self._path} was changed while it was being read.")
        return data.view(dtype)

    def _read_stamp(self) -> tuple[int, int]:
        status = os.fstat(self._file.fileno())
        return status.st_size, status.st_mtime_ns


class StoredArray:
    """Gives a slice of its first axis when it is indexed, as a dataset of h5py's does."""

    def __init__(
        self,
        file: OpenFile,
        start: int,
        dtype: np.dtype,
        shape: tuple[int, ...],
        is_fortran: bool = False,
    ) -> None:
        self._file, self._start, self._is_fortran = file, start, is_fortran
        self.dtype, self.shape = dtype, shape
        self.end = start + math.prod(shape) * dtype.itemsize

    def __getitem__(self, rows: slice) -> np.ndarray:
        first, stop, _ = rows.indices(self.shape[0])
        count, width = max(stop - first, 0), math.prod(self.shape[1:])
        if not self._is_fortran:
            return self._read(first * width, count * width).reshape(count, *self.shape[1:])
        columns = [self._read(axis * self.shape[0] + first, count) for axis in range(width)]
        return np.array(columns).T.reshape(count, *self.shape[1:], order="F")

    def _read(self, first: int, count: int) -> np.ndarray:
        return self._file.read(self._start + first * self.dtype.itemsize, self.dtype, count)
