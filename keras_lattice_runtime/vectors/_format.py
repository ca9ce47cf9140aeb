"""A codec as bytes. `docs/formats/klv.md` is the specification."""

import math
import struct
import zlib
from typing import IO, Any

import numpy as np

from keras_lattice_runtime._errors import FormatError
from keras_lattice_runtime.vectors._inputs import MAX_DIM, METRICS, MIN_BYTES, MIN_DIM
from keras_lattice_runtime.vectors._model import CENTROIDS, KNOTS, Model
from keras_lattice_runtime.vectors._trellis import MAX_BITS, MAX_MEMORY, table_sizes

CODEC_MAGIC, INDEX_MAGIC = b"\x89KVC", b"\x89KLV"
VERSION = 1
_KINDS = {
    CODEC_MAGIC: "a vector codec, which `VectorCodec.load` reads",
    INDEX_MAGIC: "a vector index, which `VectorIndex.open` reads",
}
# After the magic and the version: the metric, the scale's bytes, two switches, the numbers of
# axes, coded axes and centroids, the memories, the unit and the coded share.
_FIELDS = struct.Struct("<BBBBHHH8sdd")
_CHECKSUM = struct.Struct("<I")


def read_signature(file: IO[bytes], magic: bytes, name: str) -> bytes:
    """Reads a file's magic and version, and raises unless they are the ones expected."""
    signature = file.read(len(magic) + 1)
    found = signature[: len(magic)]
    if found != magic:
        instead = f" It is {_KINDS[found]}." if found in _KINDS else ""
        raise FormatError(f"{name} is not {_KINDS[magic].partition(',')[0]}.{instead}")
    if signature == magic:
        raise damaged(name, "it is cut short")
    if signature[-1] != VERSION:
        raise FormatError(
            f"{name} has version {signature[-1]} of its format, and this release reads version "
            f"{VERSION}. The file is damaged, or needs a later release of keras-lattice."
        )
    return signature


def damaged(name: str, reason: str) -> FormatError:
    return FormatError(f"{name} is damaged: {reason}.")


def write(model: Model) -> bytes:
    counts = model.dim, len(model.bits), len(model.centroid_units)
    switches = METRICS.index(model.metric), model.scale_bytes, model.is_normalised, model.has_length
    fields = _FIELDS.pack(*switches, *counts, bytes(model.memories), model.unit, model.coded_share)
    arrays = [
        getattr(model, field).astype(dtype).tobytes()
        for field, (dtype, _) in _arrays(*counts, model.memories).items()
    ]
    data = b"".join([CODEC_MAGIC, bytes([VERSION]), fields, *arrays])
    return data + _CHECKSUM.pack(zlib.crc32(data))


def read(file: IO[bytes], name: str) -> Model:
    """Reads one codec, and leaves the file just after it."""
    checksum = zlib.crc32(read_signature(file, CODEC_MAGIC, name))

    def take(size: int) -> bytes:
        nonlocal checksum
        data = file.read(size)
        if len(data) < size:
            raise damaged(name, "it is cut short")
        checksum = zlib.crc32(data, checksum)
        return data

    fields = _FIELDS.unpack(take(_FIELDS.size))
    metric, scale_bytes, is_normalised, has_length, dim, axes, centroids = fields[:7]
    memories, unit, coded_share = np.frombuffer(fields[7], np.uint8), *fields[8:]
    if not (
        metric < len(METRICS)
        and scale_bytes in (1, 2)
        and is_normalised <= 1
        and has_length <= (METRICS[metric] == "dot")
        and MIN_DIM <= dim <= MAX_DIM
        and 1 <= axes <= dim
        and 1 <= centroids <= CENTROIDS
        and 1 <= memories.min() <= memories.max() <= MAX_MEMORY
        and 1 << int(memories.max()) < table_sizes(memories).min()
    ):
        raise damaged(name, "its header is impossible")
    arrays: dict[str, Any] = {}
    for field, (dtype, shape) in _arrays(dim, axes, centroids, memories).items():
        data = take(math.prod(shape) * np.dtype(dtype).itemsize)
        arrays[field] = np.frombuffer(data, dtype).reshape(shape).copy()
    if _CHECKSUM.pack(checksum) != take(_CHECKSUM.size):
        raise damaged(name, "the checksum of its codec is wrong")
    switches = METRICS[metric], scale_bytes, bool(is_normalised), bool(has_length)
    model = Model(*switches, unit, coded_share, memories=memories, **arrays)
    if not _is_possible(model):
        raise damaged(name, "its codec holds impossible numbers")
    return model


def _arrays(
    dim: int, axes: int, centroids: int, memories: np.ndarray
) -> dict[str, tuple[str, tuple[int, ...]]]:
    """Returns the type and shape of each of a model's arrays, in the order of the file."""
    return {
        "origin": ("<f8", (dim,)),
        "centroid_units": ("<f4", (centroids,)),
        "scale_knots": ("<f4", (KNOTS,)),
        "length_knots": ("<f4", (KNOTS,)),
        "gains": ("<f4", (axes,)),
        "spreads": ("<f4", (axes,)),
        "weights": ("<f4", (axes,)),
        "centroid_steps": ("<i2", (centroids, dim)),
        "basis_steps": ("<i2", (dim, axes)),
        "tables": ("<i2", (int(table_sizes(memories).sum()),)),
        "bits": ("u1", (axes,)),
    }


def _is_possible(model: Model) -> bool:
    """Checks what compiled code relies on, since it checks no bounds itself."""
    positive: list[Any] = [
        model.unit,
        model.centroid_units,
        model.gains,
        model.spreads,
        model.weights,
    ]
    knots = np.array([model.scale_knots, model.length_knots])
    return bool(
        all(np.isfinite(part).all() for part in (*positive, knots, model.origin, model.coded_share))
        and all(np.min(part) > 0 for part in positive)
        and not knots[:, 0].any()
        and (knots[:, 1:] > knots[:, :-1]).all()
        and 1 <= model.bits.min() <= model.bits.max() <= MAX_BITS
        and model.bits.sum() % 8 == 0
        and model.size >= MIN_BYTES
    )
