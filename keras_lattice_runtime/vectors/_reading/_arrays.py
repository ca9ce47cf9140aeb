"""Vectors in files of arrays. Where the format allows it, they are read only as they are used."""

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from keras_lattice_runtime import _readers as readers
from keras_lattice_runtime.vectors._containers import lazy_rows
from keras_lattice_runtime.vectors._inputs import MIN_DIM
from keras_lattice_runtime.vectors._reading import _binary as binary
from keras_lattice_runtime.vectors._reading import _choosing as choosing
from keras_lattice_runtime.vectors._reading._contents import Contents, Options, listed
from keras_lattice_runtime.vectors._reading._stored import OpenFile, StoredArray

NPY, HDF5 = b"\x93NUMPY", b"\x89HDF\r\n\x1a\n"
# The files of the TEXMEX benchmarks: each row is its length, as an int32, and then its values.
VECS_TYPES = {".fvecs": "<f4", ".ivecs": "<i4", ".bvecs": "u1"}
# Those of DiskANN and Big ANN: the numbers of rows and of axes, as uint32, and then all values.
BIN_TYPES = {".fbin": "<f4", ".f16bin": "<f2", ".ibin": "<i4", ".u8bin": "u1", ".i8bin": "i1"}
_SAFETENSORS_TYPES = {
    **{f"{kind}{8 * size}": f"<{kind.lower()}{size}" for kind in "IU" for size in (1, 2, 4, 8)},
    **{"F16": "<f2", "F32": "<f4", "F64": "<f8", "BF16": "<u2", "BOOL": "?"},
}


def read_npy(path: Path, options: Options) -> Contents:
    """Reads an `.npy`, to which `np.save` may have written several times."""
    contents, arrays, source = Contents(), [], OpenFile(path)
    size = source.size
    with path.open("rb") as file:
        while (start := file.tell()) < size:
            if file.read(len(NPY)) != NPY:
                raise ValueError(f"it has {size - start:,} bytes more than its header counts")
            file.seek(start)
            shape, is_fortran, dtype = readers.read_npy_header(file, size)
            if dtype.hasobject:
                raise ValueError("it holds pickled objects. Save `np.stack(vectors)` instead")
            arrays.append(StoredArray(source, file.tell(), dtype, shape, is_fortran))
            file.seek(arrays[-1].end)
    if len(arrays) == 1:
        return _finish(arrays[0], options, contents)
    parts = [_as_rows(array, slice(None)) for array in arrays]
    if len({part.shape[1] for part in parts}) > 1:
        shapes = listed(str(array.shape) for array in arrays)
        raise ValueError(f"it holds arrays of several widths, one after the other: {shapes}")
    contents.warnings.append(f"It holds {len(parts):,} arrays, whose rows are taken in turn.")
    return _finish(np.concatenate([part[:] for part in parts]), options, contents)


def read_npz(path: Path, options: Options) -> Contents:
    contents, names = Contents(), readers.list_entries(path)
    if any(name.endswith((".pkl", ".xml")) for name in names):
        raise ValueError("it is a pickle or a workbook. Save it as .npy, safetensors or CSV")
    name = _choose({name: readers.array_shape(path, name) for name in names}, options, contents)
    return _finish(readers.read_array(path, name), options, contents)


def read_vecs(path: Path, options: Options) -> Contents:
    dtype, size = np.dtype(VECS_TYPES[path.suffix.lower()]), path.stat().st_size
    with path.open("rb") as file:
        dim = int.from_bytes(file.read(4), "little", signed=True)
    if dim < 1 or size % (4 + dim * dtype.itemsize):
        raise ValueError(f"its {size} bytes are no whole number of rows of {dim} values")
    record = np.dtype([("dim", "<i4"), ("values", dtype, (dim,))])
    stored = StoredArray(OpenFile(path), 0, record, (size // record.itemsize,))
    contents = Contents()
    span = _span(dim, options, contents)

    def read(rows: slice) -> np.ndarray:
        block = stored[rows]
        if (is_odd := block["dim"] != dim).any():
            row = rows.start + is_odd.argmax()
            raise ValueError(f"Cannot read {path}: row {row} is not as long as the first")
        return np.asarray(block["values"][:, span])

    contents.vectors = lazy_rows((*stored.shape, span.stop - span.start), read)
    return contents


def read_bin(path: Path, options: Options) -> Contents:
    dtype, size = np.dtype(BIN_TYPES[path.suffix.lower()]), path.stat().st_size
    with path.open("rb") as file:
        count, dim = (int.from_bytes(file.read(4), "little") for _ in range(2))
    if size != 8 + count * dim * dtype.itemsize:
        raise ValueError(f"its header counts {count:,} rows of {dim:,}, but it has {size:,} bytes")
    return _finish(StoredArray(OpenFile(path), 8, dtype, (count, dim)), options, Contents())


def is_safetensors(start: bytes) -> bool:
    """Such a file starts with the length of a header, as a uint64, and that header in JSON."""
    return start[4:10] == b'\0\0\0\0{"'


def read_safetensors(path: Path, options: Options) -> Contents:
    """The format's own library would load a tensor whole, and gives NumPy no bfloat16."""
    contents, size = Contents(), path.stat().st_size
    with path.open("rb") as file:
        start = 8 + int.from_bytes(file.read(8), "little")
        tensors = json.loads(file.read(min(start, size) - 8))
    tensors.pop("__metadata__", None)
    try:
        name = _choose({name: tuple(t["shape"]) for name, t in tensors.items()}, options, contents)
        kind, shape, (first, end) = (tensors[name][k] for k in ("dtype", "shape", "data_offsets"))
    except KeyError as error:
        raise ValueError(f"its header lacks the field {error}") from error
    if kind not in _SAFETENSORS_TYPES:
        raise ValueError(
            f"{name!r} has the type {kind}, and not one of {listed(_SAFETENSORS_TYPES, 20)}"
        )
    dtype = np.dtype(_SAFETENSORS_TYPES[kind])
    if not 0 <= first <= end <= size - start or end - first != math.prod(shape) * dtype.itemsize:
        raise ValueError(f"it is cut short or damaged: {name!r} does not have its {shape} values")
    stored = StoredArray(OpenFile(path), start + first, dtype, tuple(shape))
    bits = _finish(stored, options, contents).vectors
    if kind == "BF16":
        contents.vectors = lazy_rows(bits.shape, lambda rows: binary.from_bfloat16(bits[rows]))
    return contents


def read_hdf5(path: Path, options: Options) -> Contents:
    import h5py

    # The file stays open for as long as the vectors refer to it.
    contents, file = Contents(), h5py.File(path, "r")
    names: list[str] = []
    file.visit(names.append)
    shapes = {
        name: file[name].shape or () for name in names if isinstance(file[name], h5py.Dataset)
    }
    return _finish(file[_choose(shapes, options, contents)], options, contents)


def _choose(shapes: Mapping[str, tuple[int, ...]], options: Options, contents: Contents) -> str:
    contents.used.add("key")
    if options.key is None:
        # Ids or labels are often saved beside the vectors.
        names = [name for name, shape in shapes.items() if shape[1:] and shape[-1] >= MIN_DIM]
        names = names or list(shapes)
    elif not (names := choosing.match_key(options.key, list(shapes))):
        raise choosing.unknown_key(options.key, list(shapes))
    if not names:
        raise ValueError("it holds no arrays")
    name = choosing.choose_name(names)
    if others := [repr(other) for other in shapes if other != name]:
        contents.notes.append(f"The vectors are in {name!r}. Left out {listed(others)}.")
    return name


def _as_rows(array: Any, span: slice) -> np.ndarray:
    """Returns some columns of whatever has a shape, and gives slices of its first axis."""
    if array.dtype.kind not in "biuf":
        raise ValueError(f"it must hold numbers. Received: {array.dtype}")
    # A model that is called on one text at a time leaves an axis of length 1.
    if not array.shape or any(length != 1 for length in array.shape[1:-1]):
        raise ValueError(f"it must hold a vector in each row. Received: shape {array.shape}")
    count, width = array.shape[0], array.shape[-1]
    if len(array.shape) == 1:
        return np.asarray(array[:])[None, span]
    if not count * width:
        return np.empty((0, width))
    shape = count, len(range(width)[span])
    return lazy_rows(shape, lambda rows: array[rows].reshape(-1, width)[:, span])


def _span(width: int, options: Options, contents: Contents) -> slice:
    contents.used.add("columns")
    if options.columns and options.columns.stop > width:
        raise ValueError(f"it has {width} columns, but --columns asks for {options.columns.stop}")
    return options.columns or slice(0, width)


def _finish(array: Any, options: Options, contents: Contents) -> Contents:
    width = array.shape[-1] if array.shape else 0
    contents.vectors = _as_rows(array, _span(width, options, contents))
    return contents
