"""Arrays from the files that people keep them in. Nothing is ever unpickled."""

import contextlib
import gzip
import io
import math
import struct
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import numpy as np

from keras_lattice_runtime import _checks as checks
from keras_lattice_runtime.photo import _images as images

_NPY, _GZIP = b"\x93NUMPY", b"\x1f\x8b"
_IDX_DTYPES = {8: "u1", 9: "i1", 11: ">i2", 12: ">i4", 13: ">f4", 14: ">f8"}
# What gzip, zipfile and NumPy's parser of headers raise for a damaged file.
_DAMAGE = (
    *(EOFError, gzip.BadGzipFile, zipfile.BadZipFile, zlib.error, struct.error, RuntimeError),
    *(SyntaxError, tokenize.TokenError, TypeError, ValueError, OverflowError, MemoryError),
)
# The most by which each of zip's usual methods can shrink a member.
_ZIP_RATIOS = {zipfile.ZIP_STORED: 1, zipfile.ZIP_DEFLATED: 1032}
# NumPy itself refuses a header of more than 10,000 bytes, but only after it has read all of it.
_MAX_HEADER_BYTES = 2**14
_BYTES_PER_READ = 2**22


@contextlib.contextmanager
def reporting_damage(path: Path) -> Iterator[None]:
    """Turns whatever a damaged file raises into a `ValueError` that names it."""
    try:
        yield
    except (*_DAMAGE, OSError) as error:
        # A missing or forbidden file is not damaged. A seek to a false offset names no file.
        if getattr(error, "filename", None) and isinstance(error, OSError):
            raise
        raise ValueError(f"Cannot read {path}: {error}") from error


def list_entries(path: Path) -> list[str]:
    """Names the arrays of an `.npz` or the entries of a folder. Other files have none."""
    if path.is_dir():
        return sorted(entry.name for entry in path.iterdir())
    if not zipfile.is_zipfile(path):
        return []
    with reporting_damage(path), zipfile.ZipFile(path) as archive:
        return [name.removesuffix(".npy") for name in archive.namelist()]


def read_array(path: Path, key: str | None = None) -> np.ndarray:
    """Reads an `.npy`, one array of an `.npz`, an IDX file (gzipped or not), or images.

    Array files are told apart by their content. An `.npy` is mapped, not loaded.
    """
    check_key(path, key)
    if path.is_dir() or (images.is_image(path) and not is_array_file(path)):
        return images.read_images(images.list_images(path))
    with path.open("rb") as file:
        magic = file.read(6)
    if magic.startswith(b"PK"):
        with reporting_damage(path):
            key = choose_key(path, key)
        array_shape(path, key)  # Refuses a false header before NumPy allocates what it claims.
        with reporting_damage(path), np.load(path) as archive:
            array = archive[key]
    elif magic == _NPY:
        array_shape(path, None)
        with reporting_damage(path):
            array = np.load(path, mmap_mode="r")
    else:
        with reporting_damage(path):
            array = _read_idx(path, compressed=magic.startswith(_GZIP))
    if array.dtype.kind not in "biuf":
        raise ValueError(f"{path} must hold numbers. Received: {array.dtype}")
    return np.asarray(array)


def check_key(path: Path, key: str | None) -> None:
    """Raises if a key is given for anything but an `.npz`."""
    if key is not None and not zipfile.is_zipfile(path):
        path.stat()  # If the file is missing, that is the thing to say.
        raise checks.invalid("key", "left out unless the input is an .npz", key)


def choose_key(path: Path, key: str | None) -> str:
    """Returns the name of the array to read from an `.npz`: `key`, or its only one."""
    keys = list_entries(path)
    return keys[0] if key is None and len(keys) == 1 else checks.one_of("key", key, keys)


def is_array_file(path: Path) -> bool:
    """Tells whether a file starts as an `.npy`, an `.npz` or an IDX file does."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        magic = file.read(6)
    if magic.startswith(_GZIP):
        with reporting_damage(path), gzip.open(path) as file:
            magic = file.read(6)
    return magic.startswith((b"PK", _NPY, *(bytes([0, 0, kind]) for kind in _IDX_DTYPES)))


def read_npy_header(file: IO[bytes], size: int) -> tuple[tuple[int, ...], bool, np.dtype]:
    """Returns the shape, Fortran order and type of an `.npy` of `size` bytes, if it holds them."""
    start = file.tell()
    header = io.BytesIO(file.read(_MAX_HEADER_BYTES))
    is_first_version = np.lib.format.read_magic(header) == (1, 0)
    read = (
        np.lib.format.read_array_header_1_0
        if is_first_version
        else np.lib.format.read_array_header_2_0
    )
    shape, fortran_order, dtype = read(header)
    held = size - file.seek(start + header.tell())
    needed = 0 if dtype.hasobject else math.prod(shape) * dtype.itemsize
    # Empty rows take no bytes, but going through countless ones would still take time.
    has_countless_rows = 0 in shape[1:] and shape[0] > _BYTES_PER_READ
    if min(shape, default=0) < 0 or needed > held or has_countless_rows:
        raise ValueError(f"it is cut short: its header claims {shape}, but it holds {held} bytes")
    return shape, fortran_order, dtype


@contextlib.contextmanager
def open_npy(path: Path, key: str | None) -> Iterator[tuple[IO[bytes], int]]:
    """Yields a file, or the member of an `.npz` with that key, and its size."""
    if key is None:
        with path.open("rb") as file:
            yield file, path.stat().st_size
        return
    with zipfile.ZipFile(path) as archive:
        member = archive.getinfo(key if key in archive.namelist() else f"{key}.npy")
        ratio = _ZIP_RATIOS.get(member.compress_type, math.inf)
        if member.file_size > ratio * path.stat().st_size:
            raise ValueError(f"it is damaged: its header claims {member.file_size} bytes for {key}")
        with archive.open(member) as file:
            yield file, member.file_size


def array_shape(path: Path, key: str | None) -> tuple[int, ...]:
    """Returns the shape of an `.npy`, or of one array of an `.npz`, from its header."""
    with reporting_damage(path), open_npy(path, key) as opened:
        return read_npy_header(*opened)[0]


def _read_idx(path: Path, compressed: bool) -> np.ndarray:
    """Reads the format of MNIST's own files."""
    with gzip.open(path) if compressed else path.open("rb") as file:
        zero, kind, rank = struct.unpack(">HBB", file.read(4).ljust(4, b"\xff"))
        if zero or kind not in _IDX_DTYPES:
            raise ValueError("it is not an .npy, .npz, IDX or image file")
        shape = struct.unpack(f">{rank}I", file.read(4 * rank))
        dtype, count = np.dtype(_IDX_DTYPES[kind]), math.prod(shape)
        # Reading in pieces takes no more memory than both the header and the content call for.
        content = bytearray()
        while len(content) <= count * dtype.itemsize and (piece := file.read(_BYTES_PER_READ)):
            content += piece
    if len(content) != count * dtype.itemsize:
        held = len(content) // dtype.itemsize
        amount = held if held < count else f"more than {count}"
        raise ValueError(f"its header gives the shape {shape}, but it holds {amount} values")
    return np.frombuffer(content, dtype).reshape(shape)
