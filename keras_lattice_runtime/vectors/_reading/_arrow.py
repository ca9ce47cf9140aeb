"""Vectors in Parquet, or in the Arrow files that Hugging Face's `datasets` keeps."""

import itertools
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from keras_lattice_runtime import _installing as installing
from keras_lattice_runtime.vectors._reading import _cells as cells
from keras_lattice_runtime.vectors._reading import _columns as columns
from keras_lattice_runtime.vectors._reading._contents import HEAD, Contents, Options

_PARQUET, _ARROW_FILE, _ARROW_STREAM = MAGICS = b"PAR1", b"ARROW1", b"\xff\xff\xff\xff"
_ROWS_PER_BATCH = 4096


def list_parts(folder: Path) -> list[Path]:
    """Returns the files of a table that Spark or `datasets` wrote in parts, or none."""
    beside = ("dataset_info.json", "state.json")
    parts = [p for p in folder.iterdir() if p.name[0] not in "._" and p.name not in beside]
    if not all(part.is_file() and part.suffix in (".parquet", ".arrow") for part in parts):
        return []
    return sorted(parts, key=lambda part: re.sub(r"\d+", lambda n: n[0].zfill(20), part.name))


def read_arrow(parts: Sequence[Path], options: Options, keeps_fields: bool) -> Contents:
    try:
        import pyarrow as pa
    except ImportError as error:
        advice = installing.advice("parquet")
        raise ImportError(f"Reading {parts[0]} needs PyArrow. {advice}") from error

    contents = Contents(keeps_fields)
    if len(parts) > 1:
        contents.notes.append(f"Its {len(parts):,} files are read in the order of their names.")
    try:
        contents.collect(_records(parts, options, contents))
    except pa.ArrowException as error:
        raise ValueError(str(error)) from error
    return contents


def _records(
    parts: Sequence[Path], options: Options, contents: Contents
) -> Iterator[tuple[str, np.ndarray, dict[str, Any]]]:
    batches = (batch for part in parts for batch in _batches(part, HEAD) if len(batch))
    if (first := next(batches, None)) is None:
        return
    table, leaves = _whole(first), _flat(first[:HEAD])
    head = list(zip(*(column.to_pylist() for column in leaves.values()), strict=True))
    layout = columns.find_layout(list(leaves), head, options, contents)
    axes = list(leaves)[layout.span]
    parents = {name.partition(".")[0] for name in axes}
    # A struct stays one field, as it does in JSON, unless the vector is part of it.
    others = [name for name in table if name.partition(".")[0] not in parents]
    others += [name for name in layout.others.values() if name.partition(".")[0] in parents]
    others = others if contents.keeps_fields else []
    # Parquet can leave the other columns, such as pictures, unread.
    wanted = None if others else [n for n in first.schema.names if n.partition(".")[0] in parents]
    for part in parts:
        of_part, number = f" of {part.name}" if len(parts) > 1 else "", 0
        for batch in _batches(part, _ROWS_PER_BATCH, wanted):
            table = _whole(batch) | _flat(batch)
            if lacking := [name for name in axes + others if name not in table]:
                raise ValueError(f"{part.name} lacks the column {lacking[0]!r}")
            own = np.column_stack([table[name].to_numpy(zero_copy_only=False) for name in axes])
            fields = {name: table[name].to_pylist() for name in others}
            for index, row in enumerate(own):
                place = f"row {number + index}{of_part}"
                yield place, layout.vector(row, place), {n: c[index] for n, c in fields.items()}
            number += len(batch)


def _batches(path: Path, rows: int, names: list[str] | None = None) -> Iterator[Any]:
    from pyarrow import ipc, parquet

    with path.open("rb") as file:
        magic = file.read(len(_ARROW_FILE))
        file.seek(0)
        if magic.startswith(_PARQUET):
            source = parquet.ParquetFile(file)
            has_all = bool(names) and set(names or ()) <= set(source.schema_arrow.names)
            yield from source.iter_batches(rows, columns=names if has_all else None)
        elif magic == _ARROW_FILE:
            reader = ipc.open_file(file)
            yield from map(reader.get_batch, range(reader.num_record_batches))
        else:
            yield from ipc.open_stream(file)


def _whole(batch: Any) -> dict[str, Any]:
    return dict(zip(columns.distinct(batch.schema.names), batch.columns, strict=True))


def _flat(batch: Any) -> dict[str, Any]:
    """Gives each field of a struct a column of its own, unless it is a vector of Spark's."""
    import pyarrow as pa

    def unfold(name: str, column: Any) -> Iterator[tuple[str, Any]]:
        if isinstance(column, pa.ExtensionArray) and column.storage.type.num_fields:
            column = column.storage
        fields = [field.name for field in column.type] if pa.types.is_struct(column.type) else []
        if not fields or cells.is_spark_vector(dict.fromkeys(fields)):
            yield name, column
            return
        for field, inner in zip(fields, column.flatten(), strict=True):
            yield from unfold(f"{name}.{field}", inner)

    return dict(itertools.chain(*itertools.starmap(unfold, _whole(batch).items())))
