"""Arguments that the vector commands share."""

import argparse


def add_fitting(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    metrics = ("cosine", "dot", "l2")
    add("--metric", type=str.lower, choices=metrics, default="cosine", help="for searches (cosine)")
    add("--seed", type=int, default=0, help="seeds the fit (0)")


def add_overwrite(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--overwrite", action="store_true", help="replace files already there")


def add_quiet(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--quiet", action="store_true", help="show no progress bar")
