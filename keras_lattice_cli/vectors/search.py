"""Print the nearest rows of a .klv index or a store, as one line of JSON for each query."""

import argparse
import json
import re
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from keras_lattice_cli import messages
from keras_lattice_cli.vectors import common, filters, reading

if TYPE_CHECKING:
    import numpy as np

    from keras_lattice_runtime.vectors import VectorStore

# A store's hits carry their metadata, so only so many are held before they are printed.
_QUERIES_PER_CALL = 256


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("index", type=Path, help=common.INDEX_HELP)
    add("queries", type=Path, help=reading.HELP)
    add("-k", type=int, default=10, help="rows for each query, or all if there are fewer (10)")
    where = "what a store's rows must all meet: user=ann, 'year>=2024', or a filter in JSON"
    add("--where", type=filters.parse, action="append", metavar="CONDITION", help=where)
    either = parser.add_mutually_exclusive_group().add_argument
    either("--probes", type=int, metavar="N", help="scan only the N nearest clusters (all)")
    either("--exhaustive", action="store_true", help="scan every row, as is the default")
    common.add_quiet(parser)
    reading.add_arguments(parser)


def run(args: argparse.Namespace) -> None:
    from keras_lattice_runtime.vectors._store import is_store

    if is_store(args.index):
        _search_store(args)
    else:
        _search_index(args)


def _search_index(args: argparse.Namespace) -> None:
    from keras_lattice_runtime.vectors import VectorIndex

    index = VectorIndex.open(args.index)
    common.refuse_flags(args, ["where"], "a store, which keeps each row's fields")
    queries, k = _read_queries(args, index.codec.dim), min(args.k, max(len(index), 1))
    results = index.search(queries, k, probes=args.probes, progress=not args.quiet)
    for scores, rows in zip(*results, strict=True):
        print(json.dumps({"rows": rows[rows >= 0].tolist(), "scores": _short(scores[rows >= 0])}))


def _search_store(args: argparse.Namespace) -> None:
    from keras_lattice_runtime.vectors import _blocks as blocks
    from keras_lattice_runtime.vectors._store import open_existing

    where = {"$and": args.where} if args.where else None
    with open_existing(args.index) as store:
        queries, k = _read_queries(args, store.dim), min(args.k, max(len(store), 1))
        for rows in blocks.split(len(queries), _QUERIES_PER_CALL):
            for hits in store.search(queries[rows], k, where, args.probes):
                line = {
                    "ids": [hit.id for hit in hits],
                    "scores": _short([hit.score for hit in hits]),
                    "metadata": [hit.metadata for hit in hits],
                }
                print(_readable(line))
        if where:
            _warn_of_text(store, queries[:1], where)


def _read_queries(args: argparse.Namespace, dim: int | None) -> "np.ndarray":
    queries = reading.read(args, args.queries)[0].vectors
    common.refuse_other_width(queries.shape, args.queries, dim, args.index)
    return queries


def _warn_of_text(store: "VectorStore", query: "np.ndarray", where: dict[str, Any]) -> None:
    """Every field of a CSV is text, unless the user said otherwise."""
    for field in filters.compared_with_numbers(where):
        if store.search(query, 1, {field: {"$gte": ""}})[0]:
            messages.say(
                "warning",
                f"Some rows have text in {field!r}, which no number matches. "
                f"To store such text as numbers, add the rows with --numbers {field}.",
            )


def _readable(line: dict[str, Any]) -> str:
    """Keeps users' text as it is, if standard output is in UTF-8 as JSON should be."""
    is_utf8 = (getattr(sys.stdout, "encoding", None) or "").lower().replace("-", "") == "utf8"
    text = json.dumps(line, ensure_ascii=not is_utf8)
    # Some readers take these for the end of a line.
    return re.sub("[\x85\u2028\u2029]", lambda found: f"\\u{ord(found[0]):04x}", text)


def _short(scores: Any) -> list[float]:
    """JSON has no infinity. Going through text gives a float32 its shortest digits."""
    import numpy as np

    with np.errstate(over="ignore"):
        return [float(str(score)) for score in np.nan_to_num(np.asarray(scores, np.float32))]
