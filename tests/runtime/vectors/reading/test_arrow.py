import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import feather, ipc, parquet

from tests.runtime.vectors.reading.files import (
    LISTS,
    NAMES,
    TEXTS,
    TOKENS,
    X,
    assert_read,
    read,
    without,
)

DENSE = [{"type": 1, "size": None, "indices": None, "values": x} for x in LISTS]
SPARSE = {"type": 0, "size": 10, "indices": list(range(10)), "values": LISTS[2]}
CELLS = {
    "lists": LISTS,
    "texts": list(map(str, LISTS)),
    "spark": without(2, SPARSE, DENSE),
    "bytes": [x.tobytes() for x in X],
    "nested": [{"model": "m", "vector": x} for x in LISTS],
}
TABLES = {
    **{name: {"id": range(12), "features": cells} for name, cells in CELLS.items()},
    "fixed lists": {"e": pa.FixedSizeListArray.from_arrays(X.ravel(), 10)},
    "tensors": {"e": pa.FixedShapeTensorArray.from_numpy_ndarray(X)},
    "tokens beside": {"input_ids": TOKENS, "text": TEXTS, "e": LISTS},
    "columns": {"id": range(12), **dict(zip(NAMES, X.T, strict=True)), "text": TEXTS},
}


def write(path, columns):
    parquet.write_table(pa.table(columns), path, row_group_size=5)
    return path


@pytest.mark.parametrize("name", TABLES)
def test_parquet_is_read_as_people_save_it(name, path):
    assert_read(write(path, TABLES[name]))
    with pytest.raises(ValueError, match="named 'other'"):
        read(path, key="other")


@pytest.mark.parametrize("name", CELLS)
def test_a_row_without_its_vector_is_refused_wherever_it_is(name, path):
    for row in (0, 11):
        with pytest.raises(ValueError, match=f"row {row} has no vector"):
            read(write(path, {"input_ids": TOKENS, "e": without(row, None, CELLS[name])}))


def test_the_column_that_a_key_names_is_read_or_refused(path):
    assert_read(write(path, {"embedding": (X + 1).tolist(), "b": CELLS["bytes"]}), key="b")
    with pytest.raises(ValueError, match=r"row 0 has .* where a number should be"):
        read(write(path, {"embedding": LISTS, "text": TEXTS}), key="text")


def test_the_index_that_pandas_adds_is_no_axis(path):
    pd.DataFrame(X, index=[*range(11), 40], columns=list("0123456789")).to_parquet(path)
    assert read(path, keeps_fields=True).fields[11] == ("row 11", {"__index_level_0__": 40})
    assert_read(path)


def test_a_struct_stays_one_field_unless_it_holds_the_vector(path):
    write(path, {"about": [{"year": 2024}] * 12, "e": CELLS["nested"]})
    assert read(path, keeps_fields=True).fields[0][1] == {"about": {"year": 2024}, "e.model": "m"}


def test_both_kinds_of_arrow_file_are_read(path):
    table = pa.table(TABLES["lists"])
    feather.write_feather(table, path)
    assert_read(path)
    with ipc.new_stream(path, table.schema) as stream:
        stream.write_table(table, max_chunksize=5)
    assert_read(path)


def test_a_folder_of_parts_is_read_in_the_order_of_their_numbers(tmp_path):
    for index in range(12):
        write(tmp_path / f"part-{index}.parquet", {"e": LISTS[index : index + 1]})
    (tmp_path / "_SUCCESS").touch()
    assert_read(tmp_path)
    write(tmp_path / "part-12.parquet", {"other": LISTS})
    with pytest.raises(ValueError, match=r"part-12\.parquet lacks the column 'e'"):
        read(tmp_path)
    (tmp_path / "year=2024").mkdir()
    with pytest.raises(ValueError, match="must be a file"):
        read(tmp_path)


def test_a_file_that_is_cut_short_is_refused(path):
    path.write_bytes(write(path, TABLES["lists"]).read_bytes()[:-9])
    with pytest.raises(ValueError, match="Cannot read"):
        read(path)
