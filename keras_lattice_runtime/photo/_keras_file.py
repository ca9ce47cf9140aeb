"""Reads the `.keras` file of a `kl.PhotoCodec`, without Keras.

Such a file is a zip archive of the model's settings, in JSON, and its weights, in HDF5. Only
numbers are taken from it, so a stranger's file cannot run code.
"""

import contextlib
import io
import json
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from keras_lattice_runtime import _checks as checks
from keras_lattice_runtime import _files as files
from keras_lattice_runtime._errors import FormatError
from keras_lattice_runtime.entropy._tables import SHAPES
from keras_lattice_runtime.photo import _weights

_REGISTERED_NAME = "keras_lattice>PhotoCodec"
# The largest network has 95 MB of weights, and an optimiser keeps up to three more copies.
_MOST_BYTES = 2**29


class Stored(NamedTuple):
    """The arguments of a `PhotoCodec`."""

    weights: list[np.ndarray]
    quantizer: str
    states: int
    tables: list[np.ndarray]


def read(path: files.PathLike) -> Stored:
    """Reads a `.keras` file, or the folder that `save(zipped=False)` writes."""
    import h5py

    path = Path(path)
    with contextlib.nullcontext() if path.is_dir() else path.open("rb") as file:
        try:
            root: Any = path if file is None else zipfile.Path(file)
            model = json.loads(_content(root / "config.json"))
            if model.get("registered_name") != _REGISTERED_NAME:
                raise ValueError(f"it holds a {model['class_name']}")
            with h5py.File(io.BytesIO(_content(root / "model.weights.h5"))) as store:
                return _stored(model["config"], store)
        # The zip, JSON and HDF5 readers each have their own errors for a damaged file.
        except Exception as error:
            raise FormatError(f"{path} is no .keras file of a PhotoCodec: {error}") from error


def _content(member: Any) -> bytes:
    with member.open("rb") as file:
        content: bytes = file.read(_MOST_BYTES + 1)
    if len(content) > _MOST_BYTES:
        raise ValueError(f"its {member.name} is too large")
    return content


def _stored(config: dict[str, Any], store: Any) -> Stored:
    width = checks.integer("width", config["width"], 1, _weights.MAX_WIDTH)
    depth = checks.integer("depth", config["depth"], 0, _weights.MAX_DEPTH)
    # Keras files the network under whichever of the model's attributes it comes to first.
    network = store["network" if "network" in store else "layers/level_weights"]
    weights = [
        _array(network[f"{path}/vars/{number}"], dimensions)
        for path, shape in _weights.shapes(width, depth).items()
        for number, dimensions in enumerate(shape.arrays)
    ]
    tables = [_array(store[f"entropy_model/vars/{n}"], shape) for n, shape in enumerate(SHAPES)]
    return Stored(weights, config["quantizer"], config["states"], tables)


def _array(dataset: Any, shape: tuple[int, ...]) -> np.ndarray:
    # HDF5 lets an array claim any size, and take its values from other files.
    is_elsewhere = dataset.external or dataset.is_virtual
    if dataset.shape != shape or dataset.dtype.itemsize > 8 or is_elsewhere:
        raise ValueError(f"its array {dataset.name} does not hold {shape} numbers of its own")
    array: np.ndarray = dataset[...]
    if dataset.attrs.get("dtype") == "bfloat16":
        # NumPy lacks this type, which is the upper half of a float32.
        return (array.view(np.uint16).astype(np.uint32) << 16).view(np.float32)
    return array
