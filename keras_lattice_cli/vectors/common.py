"""Arguments and checks that the vector commands share."""

import argparse
from collections.abc import Sequence
from pathlib import Path

INDEX_HELP = "a .klv file, or a store"


def add_fitting(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    metrics = ("cosine", "dot", "l2")
    add("--metric", type=str.lower, choices=metrics, default="cosine", help="for searches (cosine)")
    add("--seed", type=int, default=0, help="seeds the fit (0)")


def add_overwrite(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--overwrite", action="store_true", help="replace files already there")


def add_quiet(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--quiet", action="store_true", help="show no progress bar")


def refuse_flags(args: argparse.Namespace, names: Sequence[str], meant_for: str) -> None:
    """Raises if one of these flags was given, since it would have no effect."""
    for name in names:
        if getattr(args, name) is not None:
            raise ValueError(f"--{name} applies only to {meant_for}.")


def refuse_other_width(shape: tuple[int, ...], path: Path, dim: int | None, index: Path) -> None:
    if dim not in (None, shape[1]):
        raise ValueError(
            f"{path} must have the shape (rows, {dim}), as {index} has. Received: shape {shape}"
        )
