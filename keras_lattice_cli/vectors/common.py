"""Arguments that the vector commands share."""

import argparse
import re

INPUT_HELP = "a vector in each row: .npy, .npz, .fvecs, CSV, TSV, JSON lines or Parquet"


def add_reading(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--key", help="the array, field or column that holds the vectors, if several could")
    add("--columns", type=_columns, metavar="FIRST-LAST", help="the columns that hold a vector")


def add_fitting(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    metrics = ("cosine", "dot", "l2")
    add("--metric", type=str.lower, choices=metrics, default="cosine", help="for searches (cosine)")
    add("--seed", type=int, default=0, help="seeds the fit (0)")


def add_overwrite(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--overwrite", action="store_true", help="replace files already there")


def add_quiet(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--quiet", action="store_true", help="show no progress bar")


def _columns(text: str) -> slice:
    found = re.fullmatch(r"(\d+)-(\d+)", text)
    if not found or not 1 <= int(found[1]) <= int(found[2]):
        raise argparse.ArgumentTypeError("must be a range, counted from 1, such as 2-385")
    return slice(int(found[1]) - 1, int(found[2]))
