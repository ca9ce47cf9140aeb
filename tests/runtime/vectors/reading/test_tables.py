import base64
import contextlib
import gzip
import io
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

WIDE, NAMED = pd.DataFrame(X), pd.DataFrame(X, columns=NAMES)
HEADER = ",".join(NAMES) + "\n"
WHOLE = np.rint(100 * X).astype(int)


def frame(index=False, sep=",", header=True, **columns):
    return pd.DataFrame(columns).to_csv(index=index, sep=sep, header=header)


def gap(row):
    return pd.DataFrame(np.where(np.arange(12)[:, None] == row, np.nan, X))


def saved(x, **options):
    np.savetxt(text := io.StringIO(), x, **options)
    return text.getvalue()


def copied(texts=TEXTS, vectors=LISTS):
    """PostgreSQL's COPY, which quotes nothing."""
    cells = ["\\N" if v is None else json.dumps(v, separators=(",", ":")) for v in vectors]
    return "".join(f"{i}\t{t}\t{c}\n" for i, (t, c) in enumerate(zip(texts, cells, strict=True)))


def words(word, row=5):
    return table("word{i} {v}", " ").replace(f"word{row} ", f"{word} ")


def added(row, label="", head=HEADER):
    return table("a{i},{v}" if label else "{v}", head=head) + label + ",".join(map(str, row))


CLEAN = {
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
    "blank lines": table("{v}\n"),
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
    "word2vec": table("#{i} {v}", " ", head="12 10\n"),
    "glove": table('" {v}', " "),
    "list cells": table('{i},"text","[{v}]"', ", ", head="id,text,embedding\n"),
    "numpy cells": table('{i},"[{v}\n ]"', " ", head=",embedding\n"),
    "numpy scalars": table('"[np.float32({v})]"', "), np.float32("),
    "word and list": table("word\t{v}"),
    "postgres": table("{{{v}}}"),
    "unquoted lists": table("{i},[{v}],note"),
    "list after a word": table("word [{v}]", ", "),
    "word, comma, spaces": table("word,{v}", " "),
    "word, space, commas": table("word {v}"),
    "id, semicolon, commas": table("a{i};{v}"),
    "id, comma, spaces": table("{i},{v}", " "),
    "ids with underscores": table("1_{i},{v}"),
    "r's lists": table('"{i}","c({v})"', ", ", head='"","embedding"\n'),
    "r's fwrite": table("{i},{v}", "|", head="id,embedding\n"),
    "r's write.table": table('"{i}" {v}', " ", head=" ".join(f'"{n}"' for n in NAMES) + "\n"),
    "tensors": table("\"tensor([[{v}]], device='cuda:0', grad_fn=<Mean>)\"", ", "),
    "array reprs": table('"array([{v}],\n dtype=float32)"', ", ", head="e\n"),
    "psql": table(" {i} | [{v}]", head=" id | embedding\n----+-----\n") + "(12 rows)\n",
    "markdown": table(
        "| a{i} | {v} |", " | ", "| id | " + " | ".join(NAMES) + " |\n" + "|---" * 11 + "|\n"
    ),
    "copy": copied() + "\\.\n",
    "copy with a quote": copied(without(3, '"Hello," she said', TEXTS)),
    "copy with a long quotation": copied([*TEXTS[:3], '"We go on.', "On.", 'No end."', *TEXTS[6:]]),
    "copy with an open quote": copied(without(0, '"Hello', TEXTS)),
    "copy with json first": table('{{"a": {i}}}\t[{v}]'),
    "quotes as labels": table("w{i}\t{v}", "\t").replace("w3", '"').replace("w7", '"'),
    "quotes as labels, with commas": table("w{i},{v}").replace("w3", '"').replace("w7", '"'),
    "tsv with lines in a cell": frame(sep="\t", text=['a "b"\nc, d'] * 12, embedding=LISTS),
    "csv with lines in a cell": frame(text=["a, b\n\n# c"] * 12, embedding=LISTS),
    "a long document": frame(text=without(5, "many words " * 15_000, TEXTS), embedding=LISTS),
    "a text of numbers": frame(text=without(0, "1 2 3 4 5 6 7 8 9", TEXTS), e=LISTS),
    "markdown text": frame(text=[f"# {text}" for text in TEXTS], embedding=LISTS),
    "tokens beside": frame(input_ids=TOKENS, ada=LISTS),
    "a series": pd.Series(LISTS).to_csv(),
    "a series without index": pd.Series(LISTS).to_csv(index=False),
    "two series": pd.DataFrame(zip(TEXTS, LISTS, strict=True)).to_csv(index=False),
    "base64": frame(id=range(12), e=[base64.b64encode(x).decode() for x in X]),
    "bytea": table("{i}\t\\\\x{v}", x=[[x.tobytes().hex()] for x in X]),
    "a word with a space": words("new town"),
    "first word with spaces": words(". . .", 0),
    "a no-break space": words("\N{NO-BREAK SPACE}"),
    "a line separator": words("a\N{LINE SEPARATOR}b\x85"),
    "a word that is a number": words("1990", 0),
    "a word in brackets": words("[CLS]", 0),
    "a word that is nan": words("nan", 0),
    "the last word is total": words("total", 11),
    "text, then numbered columns": pd.concat([pd.Series(TEXTS), WIDE], axis=1).to_csv(index=False),
    "ids, then numbered columns": pd.concat([pd.Series(7 * np.arange(12)), WIDE], axis=1).to_csv(),
    "columns numbered from 5": table(head=",".join(map(str, range(5, 15))) + "\n"),
    "saved twice by pandas": WIDE.reset_index(names="Unnamed: 0").to_csv(),
    "ids by savetxt": saved(np.c_[np.arange(12), X], delimiter=","),
    "ids in the first named column": pd.DataFrame(np.c_[np.arange(12), X]).to_csv(index=False),
    "excel's title": table(head="Report,,,,,,,,,\n,,,,,,,,,\n" + HEADER),
    "excel's empty end": table("a{i},{v}", head="id," + HEADER) + ",,,,,,,,,,\n" * 2,
    "a title with a comma": frame(text=TEXTS, embedding=LISTS).replace("text", "Notes, May\ntext"),
    "a title and no header": table("a{i},{v}", head="My embeddings\n"),
    "columns out of order": NAMED[NAMES[::-1]].to_csv(),
    "many numeric fields": NAMED.assign(t="a", **dict.fromkeys("bcdefghi", 0.5)).to_csv(),
    "two levels of names": pd.concat({"e": WIDE}, axis=1).to_csv(index=False),
    "spark's escapes": table('{i},"say \\"hi\\", ok","[{v}]"', head="id,text,e\n"),
    "a fence": f"```csv\n{table(head=HEADER)}```\n",
    "a stray nul": table("a\0{i},{v}").replace("\0", "", 11),
    "joined files": NAMED[:5].to_csv(index=False) + "\ufeff" + NAMED[5:].to_csv(index=False),
    "twice the carriage return": frame(embedding=LISTS).replace("\n", "\r\r\n"),
}


@pytest.mark.parametrize("name", CLEAN)
def test_a_table_is_read_as_people_save_it(name, path):
    assert_read(path, CLEAN[name])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_any_encoding_gives_the_same_vectors(encoding, pack, path):
    for text in (table("café,{v}"), table("[{v}]")):
        path.write_bytes(pack(text.encode(encoding)))
        assert_read(path)


def test_one_row_is_a_table(path):
    for row in ("{v}", "word\t{v}", '"[{v}]"'):
        assert_read(path, table(row, x=X[:1]), X[:1])


def test_two_blocks_of_numbered_columns_are_one_vector(path):
    assert_read(path, pd.concat([WIDE, WIDE], axis=1).to_csv(index=False), np.hstack([X, X]))


def test_whole_numbers_and_constant_columns_are_part_of_the_vector(path):
    for x in (WHOLE, np.hstack([np.zeros((12, 1)), X]), np.vstack([np.zeros(10), X])):
        assert_read(path, saved(x, fmt="%.9g", delimiter=","), x)


def test_the_reader_says_what_it_took_and_left_out(path):
    text = "Report\n# made in May\nid,price," + HEADER + table("a{i},{i}.5,{v}")
    contents = assert_read(path, text)
    assert contents.notes == [
        "The delimiter is a comma.",
        "The vectors are in columns 3 to 12. The other columns are 'id', 'price'.",
        "Left out line 1 as a title.",
        "Left out line 2 as a comment.",
        "Left out line 3 as the header.",
    ]
    assert "Columns 3 to 12 are taken as the vector, without 'price'" in contents.warnings[0]
    assert read(path, CLEAN["ids"], columns=slice(0, 11)).vectors[1, 0] == 1017


def test_the_other_cells_are_kept_as_they_were_written(path):
    texts = ['"Hi," she said', '"All quoted"', "2 \N{MINUS SIGN} 1, ", *TEXTS[3:]]
    fields = read(path, copied(texts), keeps_fields=True).fields
    assert fields[2] == ("line 3", {"column_1": "2", "column_2": texts[2]})
    assert [row["column_2"] for _, row in fields] == texts
    fields = read(path, frame(id=["007"] * 12, text=texts, e=LISTS), keeps_fields=True).fields
    assert [row for _, row in fields] == [{"id": "007", "text": text} for text in texts]


MISSING = {
    "ids and lists": lambda row, cell: frame(id=range(12), text=TEXTS, e=without(row, cell)),
    "texts and lists": lambda row, cell: frame(text=["a note"] * 12, embedding=without(row, cell)),
    "markdown": lambda row, cell: frame(text=[f"# {t}" for t in TEXTS], e=without(row, cell)),
    "lists alone": lambda row, cell: frame(embedding=without(row, cell)),
    "tokens beside": lambda row, cell: frame(input_ids=TOKENS, embedding=without(row, cell)),
    "no header": lambda row, cell: "\n" + frame(header=False, t=TEXTS, e=without(row, cell)),
    "no header, words": lambda row, cell: (
        "\n" + frame(header=False, t=list("abcdefghijkl"), e=without(row, cell))
    ),
    "no header, tabs": lambda row, cell: "\n" + frame(True, "\t", False, e=without(row, cell)),
    "no header, lists alone": lambda row, cell: "\n" + frame(header=False, e=without(row, cell)),
}


@pytest.mark.parametrize("name", MISSING)
def test_a_row_without_its_list_is_refused_wherever_it_is(name, path):
    for row in (0, 4, 11):
        for cell in (
            None,
            "[]",
            "NULL",
            "\\N",
            "#N/A",
            "Error: rate limit",
            "could not embed",
            [0.5, 0.25],
        ):
            with pytest.raises(ValueError, match=f"line {row + 2} "):
                read(path, MISSING[name](row, cell))


@pytest.mark.parametrize("options", [{"index": False}, {}, {"index": False, "header": False}])
def test_a_row_without_its_numbers_is_refused_wherever_it_is(options, path):
    for row in (0, 4, 11):
        for mark in ("", "NA", "nan", "#N/A"):
            with pytest.raises(ValueError, match=f"line {row + 1 + options.get('header', True)} "):
                read(path, gap(row).to_csv(na_rep=mark, **options))


FAULTY = {
    "": "none of its first lines holds a vector",
    "1,5,3\n4,5,6\n": "needs 8 numbers",
    "1,5,3\n" + table(): "line 1 has 3 cells",
    table() + "1,2\n": "line 13 has 2 cells",
    table() + "0.5," * 10 + "0.5\n": "line 13 has 11 cells",
    table().replace(str(X[2, 9]), ""): "line 3 has ''",
    table().replace(str(X[0, 0]), "oops"): "line 1 has 'oops'",
    table().replace(str(X[1, 3]), "nan"): "line 2 has a missing value, NaN",
    table().replace(str(X[1, 3]), "1e39"): "line 2 has .* beyond float32",
    table().replace(str(X[1, 3]), '"1,234"'): "line 2 has '1,234'",
    copied()[:-18]: "line 12 has .* one whole list",
    frame(text=TEXTS, e=LISTS)[:-18]: "line 13 has a stray quotation mark",
    copied(['"We go on.', 'No end."', *TEXTS[2:]], without(0)): "line 1 has no vector",
    frame(embedding=LISTS).replace(f'"{LISTS[4]}"', ""): "line 6 is empty",
    frame(input_ids=TOKENS, embedding=[None] * 12): "line 2 has no vector",
    frame(text=TEXTS, input_ids=TOKENS): "look like ids",
    frame(text=TEXTS, e=[np.ones(1001) / 2] * 12): "printed with '...'",
    "the\n" + words("a"): "line 1 has 1 cells",
    words("new 0.5"): "line 6 has 12 cells",
    table() + WIDE.to_csv(index=False): "line 13 looks like a header",
    pd.concat([WIDE.sum().to_frame("Total").T, WIDE]).to_csv(): "line 2 looks like a row of totals",
    added(X.sum(axis=0), "subtotal,", "") + table("\nb,{v}"): "line 13 .* totals. Remove it",
    table("#w{i}\t{v}", "\t").replace("#w3", "#w\n#w3"): "line 4 has 1 cells",
    "13 10\n" + words("a"): "counts 13 rows, but it has 12",
    table("a{i},{v}", head="a99,,,,,,,,,,\n"): "line 1 has no vector",
    saved(X, fmt="%.3f", delimiter=",").replace(".", ","): "both between numbers and within them",
    table("{v}\n ]", " ").replace(str(X[0, 0]), f"[{X[0, 0]}"): "Cannot read",
    "\x80\x04\0\0\0binary": "it is not .npy",
}


@pytest.mark.parametrize(("text", "message"), FAULTY.items(), ids=FAULTY.values())
def test_a_faulty_table_is_refused_by_its_line(text, message, path):
    with pytest.raises(ValueError, match=message):
        read(path, text)


DOUBTFUL = {
    "sums": (added(X.sum(axis=0)), "line 14 .* --footer 1", {"footer": 1}),
    "means": (added(X.mean(axis=0).round(3), "all,", ""), "line 13 .* --footer 1", {"footer": 1}),
    "a row called total": (added(X[0], "Total,", ""), "line 13 .* --footer 1", {"footer": 1}),
    "statistics": (pd.concat([WIDE, WIDE.describe()]).to_csv(), "--footer 8", {"footer": 8}),
    "a footnote": (table() + "Source: us\nMay 2024\n", "line 13 .* --footer 2", {"footer": 2}),
    "empty rows": (table("{v}\n,,,,,,,,,"), "line 2 .* --skip-empty", {"skip_empty": True}),
    "a word above words": ("Words\n" + words("a"), "line 1 .* --skip 1", {"skip": 1}),
    "uneven names": (table(head="0,2,5,7,8,11,15,20,22,30\n"), "--header or", {"header": True}),
    "two headers": (table(head=HEADER + "0,1,2,3,4,5,6,7,8,9\n"), "--skip 1", {"skip": 1}),
    "units": (table(head=HEADER + "-," * 9 + "-\n"), "line 2 .* --skip 2", {"skip": 2}),
    "ids named as an axis": (
        pd.DataFrame(np.c_[[row[0] for row in TOKENS], X]).to_csv(index=False),
        "--columns 2-11",
        {"columns": slice(1, 11)},
    ),
    "a header like a row": (
        frame(a7=[f"a{i}" for i in range(12)], e=LISTS),
        "--header",
        {"header": True},
    ),
    "a joined number": (table("word:{v}"), "--delimiter", None),
    "another delimiter": (table("a{i}~{v}", "~"), "holds a vector", {"delimiter": "~"}),
    "labels by savetxt": (
        saved(np.c_[X, np.arange(12) % 3]),
        "--columns 1-10",
        {"columns": slice(0, 10)},
    ),
    "ids with a point": (table("704.{i:04},{v}"), "--columns 2-11", {"columns": slice(1, 11)}),
    "two runs": (table("{v},a,{v}"), "1-10 or 12-21", {"columns": slice(0, 10)}),
    "two families": (NAMED.join(WIDE.add_prefix("y") + 1).to_csv(), "--columns", {"key": "x"}),
    "two lists": (frame(title=(X + 1).tolist(), body=LISTS), "'title', 'body'", {"key": "body"}),
    "a list and a run": (NAMED.assign(seen=TOKENS).to_csv(), "--key or --columns", {"key": "x"}),
}


@pytest.mark.parametrize("name", DOUBTFUL)
def test_where_two_readings_fit_the_error_names_the_flag_that_settles_it(name, path):
    text, message, options = DOUBTFUL[name]
    with pytest.raises(ValueError, match=message):
        read(path, text)
    if options:
        assert_read(path, **options)


def test_a_flag_can_also_say_that_a_doubtful_line_is_a_vector(path):
    assert_read(path, added(X.sum(axis=0)), np.vstack([X, X.sum(axis=0)]), footer=0)
    assert_read(path, CLEAN["pandas without index"], np.vstack([np.arange(10), X]), header=False)


def test_a_delimiter_that_changes_the_width_is_never_guessed(path):
    with pytest.raises(ValueError, match=r"11 numbers if .* space, and 10 if .* comma"):
        read(path, table("Chapter {i},{v}", x=WHOLE))
    assert_read(path, expected=WHOLE, delimiter=",")
    assert_read(path.rename(path.with_suffix(".csv")), expected=WHOLE)


@pytest.mark.parametrize("name", ["plain", "header", "list cells", "word and list"])
def test_a_key_is_never_ignored(name, path):
    with pytest.raises(ValueError, match="named 'other'"):
        read(path, CLEAN[name], key="other")


def test_mangled_tables_raise_nothing_but_value_errors(path, rng):
    texts = [text.encode() for text in CLEAN.values() if len(text) < 10_000]
    for original in texts + [gzip.compress(table().encode())] * 4:
        for _ in range(2):
            data = bytearray(original[: rng.integers(len(original) // 2, 2 * len(original))])
            for at in rng.integers(len(data), size=3):
                data[at] = rng.choice(list(b'\0\n",;[]{}#1e\xff'))
            path.write_bytes(data)
            with contextlib.suppress(ValueError):
                assert read(path).vectors.ndim == 2
