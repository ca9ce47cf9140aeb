import contextlib
import gzip
import json

import numpy as np
import pytest

from keras_lattice_runtime.vectors._sources import read_vectors
from tests.runtime.vectors.samples import embeddings

pytestmark = pytest.mark.filterwarnings("ignore:Columns")
X = embeddings(6, 10)
NAMES = [f"x{i}" for i in range(10)]


def table(row="{v}", mark=",", head=""):
    """Writes each vector into the template `row`, with its numbers `v` and its place `i`."""
    return head + "".join(row.format(i=i, v=mark.join(map(str, x))) + "\n" for i, x in enumerate(X))


TEXTS = {
    "plain": table(),
    "tabs": table(mark="\t"),
    "spaces": table("  {v}", "   "),
    "padded commas": table(mark=", "),
    "quoted": table('"{v}"', '","'),
    "decimal commas": table(mark=";").replace(".", ","),
    "quoted decimal commas": table('"{v}"', '","').replace(".", ","),
    "trailing commas": table("{v},"),
    "windows": table().replace("\n", "\r\n"),
    "old mac": table().replace("\n", "\r"),
    "no last newline": table().rstrip(),
    "empty rows": table("{v}\n\n,,,,,,,,,"),
    "minus signs": table().replace("-", "\N{MINUS SIGN}"),
    "header": table(head=",".join(NAMES) + "\n"),
    "title": table(head="Embeddings, May 2024\n\n" + ",".join(NAMES) + "\n"),
    "excel's hint": table(mark=";", head="sep=;\n"),
    "savetxt": table(mark=" ", head="# " + " ".join(NAMES) + "\n") + "# end\n",
    "pandas": table("{i},{v}", head=",0,1,2,3,4,5,6,7,8,9\n"),
    "pandas without index": table(head="0,1,2,3,4,5,6,7,8,9\n"),
    "r": table('"{i}",{v}', head=",".join(f'"V{i + 1}"' for i in range(10)) + "\n"),
    "ids": table("10{i}7,{v}"),
    "named extras": table("{i}.5,{v},{i}", head="price," + ",".join(NAMES) + ",label\n"),
    "text": table('"a, ""b""\nc {i}",{v},note'),
    "text that ends in a number": table("Chapter {i},{v}"),
    "text full of numbers": table("In 2019 some 40 of {i} were,{v}"),
    "text that ends in a fraction": table("v 2.{i},{v}", head="text," + ",".join(NAMES) + "\n"),
    "text between tabs": table("v 2.{i}\t{v}\t{i} things", "\t"),
    "text before spaced numbers": table("v 2.{i}\t{v}", " "),
    "text after a list": table("[{v}]\tsome text", ", "),
    "word2vec": table("#{i} {v}", " ", head="6 10\n"),
    "glove": table('" {v}', " "),
    "list cells": table('{i},"text","[{v}]"', ", ", head="id,text,embedding\n"),
    "numpy cells": table('{i},"[{v}\n ]"', " ", head=",embedding\n"),
    "numpy scalars": table('"[np.float32({v})]"', "), np.float32("),
    "word and list": table("word\t{v}"),
    "postgres": table("{{{v}}}"),
    "json lists": table("[{v}]"),
    "json objects": table('{{"id": {i}, "text": "[a]", "e": [{v}]}}\n'),
    "json nested": table('{{"data": [{{"embedding": [{v}]}}], "ids": [1,2,3,4,5,6,7,8]}}'),
    "json strings": table('{{"embedding": "[{v}]"}}'),
    "json matrix": json.dumps(X.tolist()),
    "json indented": json.dumps({"vectors": X.tolist()}, indent=2),
    "json records": json.dumps([{"vector": x} for x in X.tolist()], indent=1),
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "vectors"


@pytest.mark.parametrize("name", TEXTS)
def test_text_is_read_as_people_save_it(name, path):
    path.write_bytes(TEXTS[name].encode())
    np.testing.assert_array_equal(read_vectors(path), X)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_any_encoding_gives_the_same_vectors(encoding, pack, path):
    for text in (table("café,{v}"), table("[{v}]")):
        path.write_bytes(pack(text.encode(encoding)))
        np.testing.assert_array_equal(read_vectors(path), X)


def test_arrays_are_read_as_people_save_them(tmp_path):
    np.save(tmp_path / "a.npy", np.asfortranarray(X.astype(">f8")))
    np.save(tmp_path / "b.npy", X[:, None])
    np.savez_compressed(tmp_path / "c.npz", ids=np.arange(6), names=np.array(["a"]), x=X)
    np.savez(tmp_path / "d.npz", embeddings=X, other=X + 1)
    np.hstack([np.full((6, 1), 10, "<i4").view("<f4"), X]).tofile(tmp_path / "e.FVECS")
    for path in tmp_path.iterdir():
        np.testing.assert_array_equal(read_vectors(path), X)
    np.testing.assert_array_equal(read_vectors(tmp_path / "d.npz", "other"), X + 1)
    np.save(tmp_path / "one.npy", X[0])
    np.testing.assert_array_equal(read_vectors(tmp_path / "one.npy"), X[:1])


def test_parquet_is_read_from_lists_or_from_columns(path):
    pa, parquet = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
    for columns in (
        {"text": list("abcdef"), "e": X.tolist()},
        {"e": pa.FixedSizeListArray.from_arrays(X.ravel(), 10)},
        {"id": range(6), **dict(zip(NAMES, X.T, strict=True))},
    ):
        parquet.write_table(pa.table(columns), path, row_group_size=4)
        np.testing.assert_array_equal(read_vectors(path), X)
    parquet.write_table(pa.table({"e": [*X.tolist(), None]}), path)
    with pytest.raises(ValueError, match="row 6 has no vector"):
        read_vectors(path)
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(ValueError, match="Cannot read"):
        read_vectors(path)


def test_a_numeric_column_is_left_out_only_with_a_warning(path):
    path.write_text(TEXTS["ids"])
    with pytest.warns(UserWarning, match="Columns 2 to 11 .* without column 1"):
        read_vectors(path)
    assert read_vectors(path, columns=slice(0, 11))[1, 0] == 1017


def test_whole_numbers_and_constant_columns_are_part_of_the_vector(path):
    for x in (np.rint(100 * X), np.hstack([np.zeros((6, 1)), X])):
        np.savetxt(path, x, "%.9g", ",")
        np.testing.assert_array_equal(read_vectors(path), x)


def test_a_key_settles_what_is_ambiguous(path):
    path.write_text(table('{{"title": [{v},1], "body": [{v}]}}'))
    with pytest.raises(ValueError, match=r"'title', 'body'\. Choose one with --key"):
        read_vectors(path)
    np.testing.assert_array_equal(read_vectors(path, "body"), X)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no line of it holds a vector"),
        ("1,5,3\n4,5,6\n", "line 1 has 3 numbers"),
        (table() + "1,2\n", "line 7 has 2 cells"),
        (table() + "0.5," * 10 + "0.5\n", "line 7 has 11 cells"),
        (table().replace(str(X[2, 9]), ""), "line 3 has ''"),
        (table().replace(str(X[0, 0]), "oops"), "line 1 has 'oops'"),
        (table().replace(str(X[1, 3]), "nan"), "line 2 has a missing value, NaN"),
        (table().replace(str(X[1, 3]), '"1,234"'), "line 2 has '1,234'"),
        (table("[{v}]") + "[1, 2\n", "line 7 is not JSON"),
        (table("[{v}]") + "[1,2,3,4,5,6,7,8]", "line 7 has 8 numbers"),
        (table('{{"e": [{v}]}}') + '{"e": null}', "line 7 has no list named 'e'"),
        (table("[{v}]").replace(str(X[1, 3]), "null"), "line 2 has a missing value"),
        (json.dumps({"e": [*X.tolist(), None]}), "has no vector"),
        ("[" * 100_000, "not JSON"),
        ("\x80\x04\0\0\0binary", "it is not .npy"),
    ],
    ids=range(15),
)
def test_a_faulty_file_is_refused_by_its_line(text, message, path):
    path.write_text(text, "utf-8")
    with pytest.raises(ValueError, match=f"vectors: .*{message}"):
        read_vectors(path)


def test_pickles_are_never_loaded_and_other_shapes_are_refused(tmp_path):
    for array in (np.array([{"a": 1}] * 9), np.ones((2, 3, 9)), np.float32(1), np.ones((0, 9))):
        np.save(tmp_path / "x.npy", array)
        with pytest.raises(ValueError, match=r"x\.npy"):
            read_vectors(tmp_path / "x.npy")
    (tmp_path / "x.fvecs").write_bytes(b"\x0a\0\0\0" + bytes(39))
    with pytest.raises(ValueError, match="no whole number of rows"):
        read_vectors(tmp_path / "x.fvecs")


def test_mangled_files_raise_nothing_but_value_errors(path, rng):
    np.savez(path.with_suffix(".npz"), x=X, ids=np.arange(6))
    originals = [path.with_suffix(".npz").read_bytes(), gzip.compress(table().encode())] * 4
    for original in originals + [text.encode() for text in TEXTS.values()]:
        for _ in range(4):
            data = bytearray(original[: rng.integers(len(original) // 2, 2 * len(original))])
            for at in rng.integers(len(data), size=3):
                data[at] = rng.choice(list(b'\0\n",;[]{}#1e\xff'))
            path.write_bytes(data)
            with contextlib.suppress(ValueError):
                assert read_vectors(path).ndim == 2
