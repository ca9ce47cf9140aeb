"""The flags that say how to read a file of vectors, and the report of how it was read."""

import argparse
import codecs
import dataclasses
import re
from pathlib import Path
from typing import TYPE_CHECKING

from keras_lattice_cli import messages

if TYPE_CHECKING:
    from keras_lattice_runtime.vectors._reading import Contents

HELP = "a vector in each row: NumPy, .fvecs, .fbin, HDF5, safetensors, CSV, TSV, JSON or Parquet"
_DELIMITERS = {"tab": "\t", "\\t": "\t", "semicolon": ";", "comma": ",", "pipe": "|", "space": " "}
_DTYPES = ("float32", "float64", "float16", "bfloat16", "int8", "uint8")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading", "An error names the flag that a file needs.")
    add, either = group.add_argument, argparse.BooleanOptionalAction
    add("--key", help="the array, field or column that holds the vectors")
    add("--columns", type=_columns, metavar="FIRST-LAST", help="the columns that hold a vector")
    add("--delimiter", type=_delimiter, help="tab, comma, semicolon, pipe, space or a character")
    add("--header", action=either, help="whether the first row names the columns")
    add("--quotes", action=either, help="whether quotation marks enclose cells, or are text")
    add("--skip", type=_count, metavar="N", help="leave out the first N lines")
    add("--footer", type=_count, metavar="N", help="leave out the last N rows, such as totals")
    add("--skip-empty", action="store_const", const=True, help="leave out rows of empty cells")
    add("--orient", choices=("columns", "index"), help="what the outer keys of a JSON table are")
    add("--dtype", choices=_DTYPES, help="the numbers in base64 or in a binary column")
    add("--encoding", type=_encoding, help="of text that is not Unicode, such as cp1252")


def read(args: argparse.Namespace, *paths: Path, keeps_fields: bool = False) -> list["Contents"]:
    """Reads the files, and says on standard error what was taken and what was left out."""
    from keras_lattice_runtime.vectors._reading import Options, read_files

    options = Options(
        **{field.name: getattr(args, field.name) for field in dataclasses.fields(Options)}
    )
    found = read_files(paths, options, keeps_fields)
    for path, contents in zip(paths, found, strict=True):
        if contents.notes:
            messages.say("note", f"{path}: {' '.join(contents.notes)}")
        for warning in contents.warnings:
            messages.say("warning", f"{path}: {warning}")
    return found


def _columns(text: str) -> slice:
    found = re.fullmatch(r"(\d+)(?:-(\d+))?", text)
    if not found or not 1 <= int(found[1]) <= int(found[2] or found[1]):
        raise argparse.ArgumentTypeError("must be a range, counted from 1, such as 2-385")
    return slice(int(found[1]) - 1, int(found[2] or found[1]))


def _delimiter(text: str) -> str:
    mark = _DELIMITERS.get(text.lower(), text)
    if len(mark) != 1 or mark.isalnum() or mark in '"\r\n':
        raise argparse.ArgumentTypeError(
            "must be one mark, or tab, comma, semicolon, pipe or space"
        )
    return mark


def _count(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError("must be a whole number, of 0 or more")
    return int(text)


def _encoding(text: str) -> str:
    try:
        return codecs.lookup(text).name
    except LookupError:
        raise argparse.ArgumentTypeError("must name an encoding, such as cp1252") from None
