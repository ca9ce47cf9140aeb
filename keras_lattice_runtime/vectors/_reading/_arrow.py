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
    tables = ((part, _flat(batch)) for part in parts for batch in _batches(part) if len(batch))
    if (first := next(tables, None)) is None:
        return
    names = first[1].column_names
    head = list(zip(*(column.to_pylist() for column in first[1][:HEAD].columns), strict=True))
    layout = columns.find_layout(names, head, options, contents)
    kept = layout.others if contents.keeps_fields else {}
    for part, group in itertools.groupby(itertools.chain([first], tables), lambda pair: pair[0]):
        of_part, number = f" of {part.name}" if len(parts) > 1 else "", 0
        for _, table in group:
            if table.column_names != names:
                raise ValueError(f"{part.name} has other columns than {first[0].name}")
            arrays = [
                column.to_numpy(zero_copy_only=False) for column in table.columns[layout.span]
            ]
            values = arrays[0] if layout.convert else np.column_stack(arrays)
            others = {name: table.column(index).to_pylist() for index, name in kept.items()}
            convert = layout.convert or cells.as_numbers
            for index, value in enumerate(values):
                place = f"row {number + index}{of_part}"
                yield place, convert(value, place), {n: c[index] for n, c in others.items()}
            number += len(values)


def _batches(path: Path) -> Iterator[Any]:
    from pyarrow import ipc, parquet

    with path.open("rb") as file:
        magic = file.read(len(_ARROW_FILE))
        file.seek(0)
        if magic.startswith(_PARQUET):
            yield from parquet.ParquetFile(file).iter_batches(_ROWS_PER_BATCH)
        elif magic == _ARROW_FILE:
            reader = ipc.open_file(file)
            yield from map(reader.get_batch, range(reader.num_record_batches))
        else:
            yield from ipc.open_stream(file)


def _flat(batch: Any) -> Any:
    """Gives each field of a struct a column of its own, unless it is a vector of Spark's."""
    import pyarrow as pa

    def unfold(name: str, column: Any) -> Iterator[tuple[str, Any]]:
        column = (
            column.storage
            if isinstance(column, pa.ExtensionArray) and _is_nested(column)
            else column
        )
        fields = [field.name for field in column.type] if pa.types.is_struct(column.type) else []
        if not fields or cells.is_spark_vector(dict.fromkeys(fields)):
            yield name, column
            return
        for field, inner in zip(fields, column.flatten(), strict=True):
            yield from unfold(f"{name}.{field}", inner)

    pairs = list(itertools.chain(*map(unfold, batch.schema.names, batch.columns)))
    return pa.RecordBatch.from_arrays([pair[1] for pair in pairs], [pair[0] for pair in pairs])


def _is_nested(column: Any) -> bool:
    return bool(column.storage.type.num_fields)
