"""A codec as bytes. `docs/formats/klv.md` is the specification."""

import math
import struct
import zlib
from typing import IO, Any

import numpy as np

from keras_lattice_runtime._errors import FormatError
from keras_lattice_runtime.vectors._additive_trellis import CHOICES, DEPTH, AdditiveTrellis
from keras_lattice_runtime.vectors._header import (
    KNOTS,
    LENGTH_BITS,
    MAX_CLUSTERS,
    MAX_SCALE_BITS,
    MIN_SCALE_BITS,
    HeaderFormat,
)
from keras_lattice_runtime.vectors._inputs import MAX_DIM, METRICS, MIN_BYTES, MIN_DIM
from keras_lattice_runtime.vectors._model import Model
from keras_lattice_runtime.vectors._window_trellis import (
    MAX_BITS,
    MAX_MEMORY,
    WindowTrellis,
    table_sizes,
)

CODEC_MAGIC, INDEX_MAGIC = b"\x89KVC", b"\x89KLV"
# The latest version of each. An index holds a codec of either version.
VERSIONS = {CODEC_MAGIC: 2, INDEX_MAGIC: 1}
_KINDS = {
    CODEC_MAGIC: "a vector codec, which `VectorCodec.load` reads",
    INDEX_MAGIC: "a vector index, which `VectorIndex.open` reads",
}
# After the magic and the version come the metric, three bytes on a code's header, and the numbers
# of axes, coded axes and clusters. Then come the memories in version 1, or the size of a code in
# version 2, and last the unit and the coded share.
_FIELDS = {1: struct.Struct("<BBBBHHH8sdd"), 2: struct.Struct("<BBBBHHHHdd")}
_CHECKSUM = struct.Struct("<I")
_Shapes = dict[str, tuple[str, tuple[int, ...]]]


def read_signature(file: IO[bytes], magic: bytes, name: str) -> bytes:
    """Reads a file's magic and version, and raises unless they are the ones expected."""
    signature = file.read(len(magic) + 1)
    found = signature[: len(magic)]
    if found != magic:
        instead = f" It is {_KINDS[found]}." if found in _KINDS else ""
        raise FormatError(f"{name} is not {_KINDS[magic].partition(',')[0]}.{instead}")
    if signature == magic:
        raise damaged(name, "it is cut short")
    if not 1 <= signature[-1] <= VERSIONS[magic]:
        raise FormatError(
            f"{name} has version {signature[-1]} of its format, and this release reads up to "
            f"{VERSIONS[magic]}. The file is damaged, or needs a later release of keras-lattice."
        )
    return signature


def damaged(name: str, reason: str) -> FormatError:
    return FormatError(f"{name} is damaged: {reason}.")


def write(model: Model) -> bytes:
    header, trellis = model.header, model.trellis
    counts = model.dim, len(model.gains), model.clusters
    if isinstance(trellis, WindowTrellis):
        version, shapes = 1, _window_shapes(len(model.gains), trellis.memories)
        switches = header.scale_bits // 8, int(model.is_normalised), int(header.has_length)
        particular: bytes | int = bytes(trellis.memories)
    else:
        version, shapes, particular = 2, _additive_shapes(len(model.gains)), model.size
        switches = header.cluster_bits, header.scale_bits, header.length_bits
    fields = METRICS.index(model.metric), *switches, *counts, particular, model.unit
    parts = [CODEC_MAGIC, bytes([version]), _FIELDS[version].pack(*fields, model.coded_share)]
    held = vars(model) | vars(header) | vars(trellis)
    for name, (dtype, _) in (_shared_shapes(*counts) | shapes).items():
        parts.append(held[name].astype(dtype).tobytes())
    data = b"".join(parts)
    return data + _CHECKSUM.pack(zlib.crc32(data))


def read(file: IO[bytes], name: str) -> Model:
    """Reads one codec, and leaves the file just after it."""
    signature = read_signature(file, CODEC_MAGIC, name)
    version, checksum = signature[-1], zlib.crc32(signature)

    def take(size: int) -> bytes:
        nonlocal checksum
        data = file.read(size)
        if len(data) < size:
            raise damaged(name, "it is cut short")
        checksum = zlib.crc32(data, checksum)
        return data

    def take_arrays(shapes: _Shapes) -> dict[str, Any]:
        return {
            field: np.frombuffer(take(math.prod(shape) * np.dtype(dtype).itemsize), dtype)
            .reshape(shape)
            .copy()
            for field, (dtype, shape) in shapes.items()
        }

    fields = _FIELDS[version].unpack(take(_FIELDS[version].size))
    metric, *switches, dim, axes, clusters, particular, unit, coded_share = fields
    cluster_bits, scale_bits, length_bits, is_normalised = *switches, 1
    if version == 1:
        cluster_bits, scale_bits, length_bits = 8, 8 * switches[0], LENGTH_BITS * switches[2]
        is_normalised, memories = switches[1], np.frombuffer(particular, np.uint8)
    header_bits = cluster_bits + scale_bits + length_bits
    if not (
        metric < len(METRICS)
        and MIN_SCALE_BITS <= scale_bits <= MAX_SCALE_BITS
        and length_bits in (0, LENGTH_BITS * (METRICS[metric] == "dot"))
        and header_bits % 4 == 0
        and is_normalised <= 1
        and MIN_DIM <= dim <= MAX_DIM
        and 1 <= axes <= dim
        and 1 <= clusters <= 1 << cluster_bits <= MAX_CLUSTERS
        and (_are_memories(memories) if version == 1 else MIN_BYTES <= particular <= dim)
    ):
        raise damaged(name, "its header is impossible")
    arrays = take_arrays(_shared_shapes(dim, axes, clusters))
    own = take_arrays(_window_shapes(axes, memories) if version == 1 else _additive_shapes(axes))
    if _CHECKSUM.pack(checksum) != take(_CHECKSUM.size):
        raise damaged(name, "the checksum of its codec is wrong")
    knots = arrays.pop("scale_knots"), arrays.pop("length_knots")
    header = HeaderFormat(clusters, cluster_bits, scale_bits, length_bits, *knots)
    trellis = (
        WindowTrellis(header_bits // 8, memories=memories, **own)
        if version == 1
        else AdditiveTrellis(header_bits // 4, 2 * particular - header_bits // 4, **own)
    )
    model = Model(
        METRICS[metric], header, trellis, bool(is_normalised), unit, coded_share, **arrays
    )
    if not (_is_possible(model) and _is_possible_trellis(trellis)):
        raise damaged(name, "its codec holds impossible numbers")
    return model


def _shared_shapes(dim: int, axes: int, clusters: int) -> _Shapes:
    """Returns the type and shape of each array that both versions have, in the file's order."""
    return {
        "origin": ("<f8", (dim,)),
        "centroid_units": ("<f4", (clusters,)),
        "scale_knots": ("<f4", (KNOTS,)),
        "length_knots": ("<f4", (KNOTS,)),
        "gains": ("<f4", (axes,)),
        "spreads": ("<f4", (axes,)),
        "weights": ("<f4", (axes,)),
        "centroid_steps": ("<i2", (clusters, dim)),
        "basis_steps": ("<i2", (dim, axes)),
    }


def _window_shapes(axes: int, memories: np.ndarray) -> _Shapes:
    return {"tables": ("<i2", (int(table_sizes(memories).sum()),)), "bits": ("u1", (axes,))}


def _additive_shapes(axes: int) -> _Shapes:
    tables = "<i2", (axes, DEPTH, CHOICES)
    return {"stages": ("<u2", (axes,)), "tables": tables, "errors": ("<f4", (axes,))}


def _are_memories(memories: np.ndarray) -> bool:
    is_in_range = 1 <= memories.min() <= memories.max() <= MAX_MEMORY
    return bool(is_in_range and 1 << int(memories.max()) < table_sizes(memories).min())


def _is_possible(model: Model) -> bool:
    positive: list[Any] = [
        model.unit,
        model.centroid_units,
        model.gains,
        model.spreads,
        model.weights,
    ]
    knots = np.array([model.header.scale_knots, model.header.length_knots])
    return bool(
        all(np.isfinite(part).all() for part in (*positive, knots, model.origin, model.coded_share))
        and all(np.min(part) > 0 for part in positive)
        and not knots[:, 0].any()
        and (knots[:, 1:] > knots[:, :-1]).all()
    )


def _is_possible_trellis(trellis: AdditiveTrellis | WindowTrellis) -> bool:
    """Checks what compiled code relies on, since it checks no bounds itself."""
    if isinstance(trellis, WindowTrellis):
        is_whole = trellis.bits.sum() % 8 == 0 and trellis.size >= MIN_BYTES
        return bool(is_whole and 1 <= trellis.bits.min() <= trellis.bits.max() <= MAX_BITS)
    return bool(
        trellis.length >= DEPTH
        and (trellis.stages[1:] >= trellis.stages[:-1]).all()
        and trellis.stages[-1] < trellis.length
        and np.abs(trellis.tables.astype(int)).max(axis=2).sum(axis=1).max() < 2**15
        and ((trellis.errors > 0) & (trellis.errors < 1)).all()
    )
