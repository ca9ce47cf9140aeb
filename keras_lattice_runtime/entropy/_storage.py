"""A coder's own file. docs/formats/entropy.md specifies it."""

import json
import math
import zlib
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from keras_lattice_runtime import _checks as checks
from keras_lattice_runtime import _files as files
from keras_lattice_runtime._errors import FormatError
from keras_lattice_runtime.entropy._tables import SHAPES, Tables

Coder = TypeVar("Coder")

VERSION = 1
SETTINGS = ("quantizer", "states", "distribution", "run_length", "dtype")
_MAGIC = b"\x89KLE"
# No more than this is ever read or inflated. It leaves a prior millions of numbers.
_LARGEST_BODY = 2**26


def write(
    path: files.PathLike,
    settings: dict[str, Any],
    tables: Tables,
    prior: tuple[np.ndarray, np.ndarray] | None,
) -> None:
    """Writes a coder's file, atomically."""
    shapes = [part.shape for part in prior or ()]
    line = json.dumps({**settings, "prior_shapes": shapes}).encode() + b"\n"
    arrays = (part.astype(part.dtype.newbyteorder("<")) for part in (*tables, *(prior or ())))
    body = line + b"".join(array.tobytes() for array in arrays)
    if len(body) > _LARGEST_BODY // 2:
        raise checks.invalid("prior", "of less than 32 MB, to be saved", shapes)
    content = _MAGIC + bytes([VERSION]) + zlib.compress(body)
    files.save(path, content + _check(content), ".kle")


def read(path: files.PathLike, create: Callable[..., Coder]) -> Coder:
    """Returns `create` of the settings, the `tables` and the `prior` in a coder's file."""
    with open(path, "rb") as file:
        if file.read(len(_MAGIC)) != _MAGIC:
            raise FormatError(f"{path} is no file that `EntropyCoder.save` wrote.")
        rest = file.read(_LARGEST_BODY)
    if rest and rest[0] > VERSION:
        raise FormatError(
            f"{path} is damaged, or has format version {rest[0]} where this release reads up to "
            f"{VERSION}. Upgrade keras_lattice."
        )
    if _check(_MAGIC + rest[:-4]) != rest[-4:]:
        raise FormatError(f"{path} is damaged or cut short: it fails its checksum.")
    try:
        return create(**_parse(zlib.decompressobj().decompress(rest[1:-4], _LARGEST_BODY)))
    except (LookupError, OverflowError, RecursionError, TypeError, ValueError, zlib.error) as error:
        raise FormatError(f"{path} holds no valid coder: {error}") from None


def _parse(body: bytes) -> dict[str, Any]:
    line, _, numbers = body.partition(b"\n")
    stored = json.loads(line)
    floats = {"float32": "<f4", "float64": "<f8"}[stored["dtype"]]
    layout = [(shape, "<i4") for shape in SHAPES] + [(s, floats) for s in stored["prior_shapes"]]
    arrays, end = [], 0
    for shape, dtype in layout:
        count = math.prod(checks.integer("prior_shapes", size, 0) for size in shape)
        arrays.append(np.frombuffer(numbers, dtype, count, end).reshape(shape))
        end += arrays[-1].nbytes
    if end != len(numbers):
        raise ValueError("it is longer than its arrays")
    tables, prior = arrays[: len(SHAPES)], arrays[len(SHAPES) :]
    return {**{name: stored[name] for name in SETTINGS}, "tables": tables, "prior": prior or None}


def _check(content: bytes) -> bytes:
    return zlib.crc32(content).to_bytes(4, "little")
