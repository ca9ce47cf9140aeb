"""Vectors kept as raw little-endian bytes: a binary column, base64, or PostgreSQL's hex."""

import base64
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from keras_lattice_runtime.vectors._inputs import MIN_DIM
from keras_lattice_runtime.vectors._reading._contents import RecordError

_FLOATS = {"float32": "<f4", "float64": "<f8", "float16": "<f2", "bfloat16": "<u2"}
DTYPES = _FLOATS | {"int8": "i1", "uint8": "u1"}
_BASE64 = re.compile(r"[A-Za-z0-9+/_-]+={0,2}")
_HEX = re.compile(r"\\{1,2}x((?:[0-9a-f]{2})+)")
# Four fifths of a Gaussian's values lie within 4 octaves. Misread bytes span 15 or more.
_MAX_OCTAVES = 10
_LARGEST = 1e6


def as_bytes(cell: Any) -> bytes | None:
    """Returns the bytes that a cell holds or spells, if they are enough for a vector."""
    if isinstance(cell, str):
        text = cell.strip()
        if found := _HEX.fullmatch(text):
            cell = bytes.fromhex(found[1])
        elif len(text) % 4 == 0 and _BASE64.fullmatch(text):
            cell = base64.urlsafe_b64decode(text)
    return cell if isinstance(cell, bytes) and len(cell) >= 2 * MIN_DIM else None


def is_encoded(text: str) -> bool:
    """Tells whether a text looks like encoded bytes. A long name passes for base64 too."""
    is_name = text.islower() and not text.startswith("\\")
    return len(text) >= 5 * MIN_DIM and not is_name and as_bytes(text) is not None


def fitting_types(cells: Sequence[Any]) -> list[str]:
    """Names the types of float under which these cells' bytes look like vectors."""
    pieces = [data for cell in cells if (data := as_bytes(cell))]
    if not pieces:
        return []
    size = len(pieces[0])
    data = b"".join(piece for piece in pieces if len(piece) == size)
    fits = [
        name
        for name, code in _FLOATS.items()
        if size % (width := np.dtype(code).itemsize) == 0
        and size >= MIN_DIM * width
        and _is_plausible(_decode(data, name))
    ]
    # A pair of bfloat16 always passes for one float32.
    return ["float32"] if "float32" in fits and "bfloat16" not in fits else fits


def as_numbers(cell: Any, dtype: str, place: str) -> np.ndarray:
    data = as_bytes(cell)
    if data is None or len(data) % np.dtype(DTYPES[dtype]).itemsize:
        raise RecordError(place, f"has no vector of {dtype} bytes")
    return _decode(data, dtype)


def from_bfloat16(bits: np.ndarray) -> np.ndarray:
    """NumPy lacks this type, which is the upper half of a float32."""
    return (bits.astype(np.uint32) << 16).view(np.float32)


def _decode(data: bytes, dtype: str) -> np.ndarray:
    values = np.frombuffer(data, DTYPES[dtype])
    return from_bfloat16(values) if dtype == "bfloat16" else values


def _is_plausible(values: np.ndarray) -> bool:
    # Round numbers of a wider type have zeros for their lower halves.
    if not values[::2].any():
        return False
    sizes = np.abs(values[np.isfinite(values)].astype(np.float64))
    if 2 * len(sizes) < len(values) or not sizes.any() or sizes.max() > _LARGEST:
        return False
    low, high = np.quantile(np.log2(sizes[sizes > 0]), [0.1, 0.9])
    return bool(high - low < _MAX_OCTAVES and high > -np.log2(_LARGEST))
