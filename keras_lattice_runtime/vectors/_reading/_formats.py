"""Tells a file's format, mostly from its first bytes, and hands it to that format's reader."""

import codecs
import dataclasses
import gzip
import io
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from keras_lattice_runtime import _checks as checks
from keras_lattice_runtime import _readers as readers
from keras_lattice_runtime.vectors._reading import _arrays as arrays
from keras_lattice_runtime.vectors._reading import _arrow as arrow
from keras_lattice_runtime.vectors._reading import _json, _tables
from keras_lattice_runtime.vectors._reading._contents import HEAD, Contents, Options

_FORMATS = ".npy, .npz, .fvecs, .fbin, HDF5, safetensors, CSV, TSV, JSON, Parquet or Arrow"
_BYTES_TO_SNIFF = 4096
# So many bytes show whether all of their values are about as frequent.
_BYTES_TO_JUDGE = 256


def read_files(
    paths: Sequence[Path], options: Options, keeps_fields: bool = False
) -> list[Contents]:
    """Reads each file. An option that has a say in none of them is an error."""
    found = []
    for path in paths:
        contents = _read(path, options, keeps_fields)
        if not contents.vectors.size:
            raise ValueError(f"{path} holds no vectors.")
        head = np.asarray(contents.vectors[:HEAD], np.float64)
        counts_rows = (np.diff(head, axis=0) == 1).all(axis=0)
        if len(head) > 3 and counts_rows.sum() == 1 and options.columns is None:
            contents.warnings.append(
                f"Axis {counts_rows.argmax() + 1} counts the rows, as ids do. "
                "To leave it out, pass --columns."
            )
        if _are_packed_bits(head):
            contents.warnings.append(
                "Its values are spread evenly over a byte, as packed bits are, and distances "
                "between such bytes mean little. If they are bits, unpack them with np.unpackbits."
            )
        found.append(contents)
    used = set().union(*(contents.used for contents in found))
    for name, value in dataclasses.asdict(options).items():
        if value is not None and name not in used:
            flag, files = name.replace("_", "-"), " or ".join(map(str, paths))
            why = f", which has nothing named {value!r}" if name == "key" else ""
            raise ValueError(f"--{flag} does not apply to {files}{why}.")
    return found


def _read(path: Path, options: Options, keeps_fields: bool) -> Contents:
    if path.exists() and not path.is_file():
        if not (parts := path.is_dir() and arrow.list_parts(path)):
            raise checks.invalid("input", f"a file: {_FORMATS}", str(path))
        with readers.reporting_damage(path):
            return arrow.read_arrow(parts, options, keeps_fields)
    with path.open("rb") as file:
        start = file.read(16)
    with readers.reporting_damage(path):
        if start.startswith(arrays.NPY):
            return arrays.read_npy(path, options)
        if start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            return arrays.read_npz(path, options)
        if path.suffix.lower() in arrays.VECS_TYPES:
            return arrays.read_vecs(path, options)
        if path.suffix.lower() in arrays.BIN_TYPES:
            return arrays.read_bin(path, options)
        if start.startswith(arrays.HDF5):
            return arrays.read_hdf5(path, options)
        if arrays.is_safetensors(start):
            return arrays.read_safetensors(path, options)
        if start.startswith(arrow.MAGICS):
            return arrow.read_arrow([path], options, keeps_fields)
        return _read_text(path, start.startswith(b"\x1f\x8b"), options, keeps_fields)


def _read_text(path: Path, is_gzipped: bool, options: Options, keeps_fields: bool) -> Contents:
    with gzip.open(path) if is_gzipped else path.open("rb") as file:
        encoding = options.encoding or _encoding(file.read(_BYTES_TO_SNIFF))
        # Bytes of another encoding do no harm in a label that is dropped. If it is kept, they are
        # found again by their escapes.
        text = io.TextIOWrapper(file, encoding, errors="surrogateescape", newline="")
        if _json.is_json(text, options):
            contents = _json.read_json(text, options, keeps_fields)
        else:
            is_named_csv = ".csv" in map(str.lower, path.suffixes)
            contents = _tables.read_table(text, options, keeps_fields, is_named_csv)
    contents.used.add("encoding")
    return contents


def _encoding(start: bytes) -> str:
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    # Some Windows programs write no byte-order mark.
    if start[1::2].count(0) > 0.4 * len(start) and 0 not in start[::2]:
        return "utf-16-le"
    # Scraped text may have a stray control character, but a binary file has many.
    if 0 in start and sum(byte < ord("\t") for byte in start) > 0.01 * len(start):
        raise ValueError(f"it is not {_FORMATS}")
    return "utf-8-sig"


def _are_packed_bits(rows: np.ndarray) -> bool:
    """Packed bits fill a byte's range evenly. Numbers rounded to a byte crowd together."""
    values = rows.ravel()
    if values.size < _BYTES_TO_JUDGE or not np.array_equal(values, np.rint(values)):
        return False
    low = -128 if values.min() < 0 else 0
    shares = np.histogram(values, 8, (low, low + 256))[0] / values.size
    return bool(shares.sum() > 0.999 and shares.min() > 1 / 16)
