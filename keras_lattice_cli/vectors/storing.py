"""What the commands that write to a store share: how a file's records become its rows."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from keras_lattice_cli import messages
from keras_lattice_cli.vectors import reading

if TYPE_CHECKING:
    import numpy as np

SUFFIXES = (".db", ".sqlite", ".sqlite3")
FLAGS = ("id", "fields", "numbers")


class Rows(NamedTuple):
    """The arguments of `upsert`. Rows that have no ids in their file have None."""

    ids: list[str | int] | None
    vectors: "np.ndarray"
    metadata: list[dict[str, Any]] | None


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("for a store").add_argument
    add("--id", metavar="FIELD", help="the field of ids (one named id, or else the rows' numbers)")
    add("--fields", type=_names, metavar="A,B", help="the other fields to keep (all)")
    add("--numbers", type=_names, metavar="A,B", help="the fields whose text stands for numbers")


def read(args: argparse.Namespace, path: Path) -> Rows:
    """Reads a file's records, and says which fields became what."""
    from keras_lattice_runtime import _readers as readers
    from keras_lattice_runtime.vectors._reading import labels_of

    (contents,) = reading.read(args, path, keeps_fields=True)
    with readers.reporting_damage(path):
        id_field, ids, metadata = labels_of(contents, args.id, args.numbers or (), args.fields)
    if id_field is not None:
        messages.say("note", f"{path}: The ids are in {id_field!r}.")
    elif any(metadata):
        messages.say("note", f"{path}: The rows are numbered. To take their ids, pass --id.")
    return Rows(ids, contents.vectors, metadata or None)


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]
