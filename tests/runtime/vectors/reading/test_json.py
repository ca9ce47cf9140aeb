import base64
import contextlib
import json

import numpy as np
import pandas as pd
import pytest

from tests.runtime.vectors.reading.files import (
    LISTS,
    NAMES,
    TEXTS,
    TOKENS,
    X,
    assert_read,
    read,
    table,
    without,
)

FRAME = pd.DataFrame({"text": TEXTS, "embedding": LISTS})
ORIENTS = ("columns", "index", "records", "split", "table", "values")


def lines(**fields):
    rows = zip(*fields.values(), strict=True)
    return "\n".join(json.dumps(dict(zip(fields, row, strict=True))) for row in rows)


def encoded(x):
    return [base64.b64encode(row.tobytes()).decode() for row in x]


def exported(frame, orient="columns"):
    return frame.to_json(orient=orient, double_precision=15)


def response(vectors):
    data = [{"object": "embedding", "index": i, "embedding": v} for i, v in enumerate(vectors)]
    return {"object": "list", "data": data, "model": "m", "usage": {"total_tokens": 9}}


# Each writes a list of vectors, of which some may be missing.
WRITERS = {
    "lists": lambda v: "\n".join(map(json.dumps, v)),
    "objects": lambda v: lines(id=range(12), text=["[a]"] * 12, e=v),
    "tokens beside": lambda v: lines(input_ids=TOKENS, embedding=v),
    "tokens beside another name": lambda v: lines(input_ids=TOKENS, ada=v),
    "matrix": json.dumps,
    "indented": lambda v: json.dumps({"vectors": v}, indent=2),
    "records": lambda v: json.dumps([{"vector": x} for x in v], indent=1),
    "jq": lambda v: "\n".join(json.dumps({"e": x}, indent=1) for x in v),
    "openai": lambda v: json.dumps(response(v)),
    "openai's batches": lambda v: lines(
        custom_id=TEXTS, response=[{"body": response([x])} for x in v], error=[None] * 12
    ),
    "several responses": lambda v: "\n".join(json.dumps(response(x)) for x in (v[:6], v[6:])),
    "qdrant": lambda v: json.dumps({"result": {"points": [{"id": 1, "vector": x} for x in v]}}),
    "pinecone": lambda v: lines(
        values=v, sparse_values=[{"indices": TOKENS[0], "values": LISTS[0]}] * 12
    ),
    "chroma": lambda v: json.dumps({"ids": TEXTS, "embeddings": v, "documents": TEXTS}),
    "spark": lambda v: lines(features=[x and {"type": 1, "values": x} for x in v]),
    "by id": lambda v: json.dumps({f"doc{i}": x for i, x in enumerate(v)}),
    "records by id": lambda v: json.dumps({f"d{i}": {"t": "a", "e": x} for i, x in enumerate(v)}),
    "pinecone's answer": lambda v: json.dumps(
        {"vectors": {f"v{i}": {"values": x} for i, x in enumerate(v)}, "namespace": ""}
    ),
    "a dict of lists": lambda v: json.dumps({"id": list(range(12)), "text": TEXTS, "e": v}),
    "a series": lambda v: exported(pd.Series(v), "index"),
    "a lone column": lambda v: exported(pd.DataFrame({"e": v})),
    **{
        f"pandas, {orient}": lambda v, orient=orient: exported(FRAME.assign(embedding=v), orient)
        for orient in ORIENTS
    },
}
CLEAN = {
    **{name: write(LISTS) for name, write in WRITERS.items()},
    "nested": table('{{"data": [{{"embedding": [{v}]}}], "ids": [1,2,3,4,5,6,7,8]}}'),
    "strings": table('{{"embedding": "[{v}]"}}'),
    "numbers as strings": table('{{"embedding": ["{v}"]}}', '","'),
    "wrapped": table('{{"embedding": [[{v}]]}}'),
    "comments and blank lines": table("[{v}]\n", head="# made in May\n"),
    "base64": lines(input_ids=TOKENS, embedding=encoded(X)),
    "base64 beside a hash": lines(
        sha=[f"{7**99 * (i + 1):x}"[:64] for i in range(12)], e=encoded(X)
    ),
    "base64 of float64": lines(embedding=encoded(np.float64(X))),
    "records by name": json.dumps(
        {n: {"embedding": x} for n, x in zip("abcdefghijkl", LISTS, strict=True)}
    ),
    "a list of base64": json.dumps({"embeddings": {"base64": encoded(X)}, "texts": TEXTS}),
    "openai in base64": json.dumps(response(encoded(X))),
    "sparse spark": lines(
        f=[
            {"type": 0, "size": 10, "indices": list(range(9, -1, -1)), "values": x[::-1]}
            for x in LISTS
        ]
    ),
    "pandas with named rows": exported(FRAME.set_index(pd.Index(list("abcdefghijkl")))),
    **{
        f"wide pandas, {orient}": exported(pd.DataFrame(X, columns=NAMES).assign(t=TEXTS), orient)
        for orient in ORIENTS[:-1]
    },
}


@pytest.mark.parametrize("name", CLEAN)
def test_json_is_read_as_people_save_it(name, path):
    assert_read(path, CLEAN[name])


@pytest.mark.parametrize("name", WRITERS)
def test_a_record_without_its_vector_is_refused_wherever_it_is(name, path):
    for row in (0, 4, 11):
        for gap in (None, [], "error", [0.5]):
            with pytest.raises(ValueError, match=r"(line|item) \d+ "):
                read(path, WRITERS[name](without(row, gap)))


def test_an_id_inside_the_list_draws_a_warning(path):
    assert "Axis 1 counts the rows" in read(path, table("[{i}, {v}]")).warnings[0]
    assert not assert_read(path, columns=slice(1, 11)).warnings


def test_one_record_is_one_vector(path):
    for value in (LISTS[0], {"text": "a", "embedding": LISTS[0]}, response(LISTS[:1])):
        assert_read(path, json.dumps(value), X[:1])
    assert_read(path, exported(FRAME[:1]), X[:1])


FAULTY = {
    table("[{v}]") + "[1, 2\n": "line 13 is not JSON",
    '{"e": [0.5, oops]}\n' + CLEAN["objects"]: "line 1 is not JSON",
    CLEAN["indented"][:-30]: r"line 14\d is not JSON",
    table("[{v}]") + "[1,2,3,4,5,6,7,8]": "line 13 has 8 numbers",
    CLEAN["objects"] + '\n{"id": 12}': "line 13 has no vector in 'e'",
    table("[{v}]").replace(str(X[1, 3]), "null"): "line 2 has a missing value",
    json.dumps(response(without(4))): "item 5 has no vector",
    lines(input_ids=TOKENS * 10, embedding=[None] * 110 + LISTS[:10]): "line 1 has no vector",
    lines(embedding=without(3, "", encoded(X))): "line 4 has no vector",
    json.dumps({"ids": TEXTS, "embeddings": LISTS[1:]}): "12 in 'ids', but 11 vectors",
    CLEAN["by id"].replace("doc3", "doc2"): "'doc2' is repeated",
    lines(text=TEXTS): "no list of 8 numbers",
    "[" * 100_000: "not JSON",
}


@pytest.mark.parametrize(("text", "message"), FAULTY.items(), ids=FAULTY.values())
def test_faulty_json_is_refused_by_its_place(text, message, path):
    with pytest.raises(ValueError, match=message):
        read(path, text)


BFLOAT16 = (X.view("<u4") >> 16).astype("<u2")
BYTES = np.int8(100 * np.hstack([X, X]))
DOUBTFUL = [
    (lines(title=(X + 1).tolist(), body=LISTS), "'title', 'body'.* --key", {"key": "body"}, X),
    (lines(a=[{"e": x} for x in LISTS], b=[{"e": LISTS[0]}] * 12), "--key", {"key": "a.e"}, X),
    (
        json.dumps(dict(zip(NAMES, X.T.tolist(), strict=True))),
        "rows or axes",
        {"orient": "columns"},
        X,
    ),
    (lines(input_ids=TOKENS), "look like ids", {"key": "input_ids"}, TOKENS),
    (lines(embedding=[LISTS[:6], LISTS[6:]]), r"--key 'embedding\[\]'", {"key": "embedding[]"}, X),
    (exported(pd.DataFrame(X)), "--orient columns", {"orient": "columns"}, X),
    (exported(pd.DataFrame(X), "index"), "--orient index", {"orient": "index"}, X),
    (json.dumps(dict(zip("abcdefghijkl", LISTS, strict=True))), "--orient", {"orient": "index"}, X),
    (lines(embedding=encoded(BYTES)), "--dtype", {"dtype": "int8"}, BYTES),
    (
        lines(embedding=encoded(np.hstack([BFLOAT16] * 2))),
        "--dtype",
        {"dtype": "bfloat16"},
        np.hstack([(X.view("<u4") & 0xFFFF0000).view("<f4")] * 2),
    ),
]


@pytest.mark.parametrize(
    ("text", "message", "options", "expected"), DOUBTFUL, ids=range(len(DOUBTFUL))
)
def test_where_two_readings_fit_the_error_names_the_flag(text, message, options, expected, path):
    with pytest.raises(ValueError, match=message):
        read(path, text)
    assert_read(path, expected=expected, **options)


def test_half_precision_in_base64_is_not_taken_for_half_as_many_floats(path):
    x = np.float16(np.hstack([X, X]))
    assert "read as float16" in assert_read(path, lines(embedding=encoded(x)), x).notes[0]


@pytest.mark.parametrize("name", ["lists", "objects", "openai", "wide pandas, records"])
def test_a_key_is_never_ignored(name, path):
    with pytest.raises(ValueError, match="named 'other'"):
        read(path, CLEAN[name], key="other")


@pytest.mark.parametrize(
    ("name", "fields"),
    [
        ("objects", {"id": 3, "text": "[a]"}),
        ("chroma", {"id": TEXTS[3], "document": TEXTS[3]}),
        ("pandas, columns", {"index": "3", "text": TEXTS[3]}),
        ("pandas, split", {"index": 3, "text": TEXTS[3]}),
        ("wide pandas, records", {"t": TEXTS[3]}),
        ("by id", {"index": "doc3"}),
        ("openai", {"object": "embedding", "index": 3}),
        ("qdrant", {"id": 1}),
    ],
)
def test_each_record_keeps_its_other_fields(name, fields, path):
    assert read(path, CLEAN[name], keeps_fields=True).fields[3][1] == fields


def test_mangled_json_raises_nothing_but_value_errors(path, rng):
    def mangled(value):
        if rng.random() < 0.02:
            return [None, [], {}, "a", 1, [[]], [None], {"a": {}}][rng.integers(8)]
        if isinstance(value, dict):
            return {name: mangled(item) for name, item in value.items()}
        is_nested = isinstance(value, list) and not isinstance(value[0], float)
        return list(map(mangled, value)) if is_nested else value

    for text in CLEAN.values():
        with contextlib.suppress(json.JSONDecodeError):
            document = json.loads(text)
            for _ in range(6):
                with contextlib.suppress(ValueError):
                    assert read(path, json.dumps(mangled(document)), True).vectors.ndim == 2
