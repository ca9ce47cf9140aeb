"""The paper's tables, in Markdown, from a sweep's records."""

import itertools
import re
import statistics
import urllib.parse
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from keras_lattice import checks
from keras_lattice.experiments import plots, results
from keras_lattice.experiments.protocol import ARCHITECTURES, METHODS, Cell, select
from keras_lattice.experiments.published import published_nll
from keras_lattice.experiments.results import Record
from keras_lattice.lattices import get_lattice
from keras_lattice_runtime import _files as files

Runs = dict[Cell, list[Record]]
_LATTICE_ROWS = ("Z2", "A2", "E8")
_FIELDS = ("protocol", *Cell._fields, "seed", "machine")
_SCORES = ("validation_nll", "test_nll", "epoch_seconds")


def write(paths: Sequence[Path], out: Path) -> None:
    """Writes the report of some results files to `out`, and its plot beside it."""
    if out.suffix.lower() == ".png" or any(out.resolve() == path.resolve() for path in paths):
        raise checks.invalid("out", "a Markdown file", str(out))
    runs = group(record for path in paths for record in results.read(path))
    files.write_text(out, f"# Sweep\n\n{tables(runs)}")
    picture = out.with_suffix(".png")
    if plot(runs, picture):
        files.write_text(
            out,
            f"# Sweep\n\n{tables(runs)}\n![NLL against NSM]({urllib.parse.quote(picture.name)})\n",
        )


def group(records: Iterable[Record]) -> Runs:
    """Sorts the records of one sweep by cell. A run that is given twice counts once."""
    by_seed: dict[Cell, dict[int, Record]] = defaultdict(dict)
    protocols = set()
    for record in records:
        needed = (*_FIELDS, *(_SCORES if record["status"] == "ok" else ()))
        if missing := [field for field in needed if field not in record]:
            raise checks.invalid("results", f"from `keras-lattice sweep`, with {missing}", record)
        protocols.add(str(record["protocol"]))
        by_seed[Cell(*(record[field] for field in Cell._fields))][record["seed"]] = record
    if len(protocols) != 1:
        raise checks.invalid("results", "the runs of exactly one protocol", sorted(protocols))
    return {cell: list(seeds.values()) for cell, seeds in by_seed.items()}


def tables(runs: Runs, level: int = 2) -> str:
    """Returns every table, under headings of that level."""
    sections = []
    for data in sorted({cell.data for cell in runs}):
        own = {cell: records for cell, records in runs.items() if cell.data == data}
        sections += [f"{'#' * level} {as_text(data)}", *_data_set_tables(own)]
    everything = [record for records in runs.values() for record in records]
    diverged = sum(record["status"] != "ok" for record in everything)
    machines = "; ".join(sorted({record["machine"] for record in everything}))
    sections.append(
        f"{len(everything)} runs, of which {diverged} diverged, on: {as_text(machines)}."
    )
    return "\n\n".join(sections) + "\n"


def probability_better(first: list[Record], second: list[Record]) -> float:
    """Returns how often a random run of `first` has a lower test NLL than one of `second`."""
    left, right = (
        [r.get("test_nll", float("inf")) for r in records] for records in (first, second)
    )
    return statistics.fmean(a < b for a, b in itertools.product(left, right))


def as_text(name: str) -> str:
    """Escapes a name, so that Markdown shows it as it is, on one line."""
    markup = r"[\\`*\[\]<>&|#~$]|(?<![^\W_])_|_(?![^\W_])"
    return re.sub(markup, r"\\\g<0>", " ".join(name.split()))


def markdown(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Returns a Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def plot(runs: Runs, path: Path) -> bool:
    """Plots NLL against NSM, and returns whether there were lattices to plot."""
    panels: dict[str, dict[str, list[tuple[str, float, float]]]] = defaultdict(
        lambda: defaultdict(list)
    )
    for cell in sorted(runs):
        if cell.method in _LATTICE_ROWS and (best := select(runs[cell])):
            point = (cell.method, get_lattice(cell.method).nsm, best["test_nll"])
            panels[f"{cell.data}, {cell.architecture}"][f"{cell.latent_dim} dimensions"].append(
                point
            )
    if panels:
        plots.nll_against_nsm(panels, path)
    return bool(panels)


def _data_set_tables(runs: Runs) -> list[str]:
    samples = next(iter(runs.values()))[0]["protocol"]["samples"]
    parts = [
        "Test NLL at 1 sample, of the run with the best validation loss (the paper's in brackets):"
    ]
    parts.append(_grid(runs, lambda cell, best: _beside(best["test_nll"], published_nll(cell))))
    if samples > 1:
        parts.append(f"At {samples:,} samples, ± the standard error of the gain over 1 sample:")
        bounded = {cell: _with_bound(records) for cell, records in runs.items()}
        parts.append(
            _grid(
                {cell: records for cell, records in bounded.items() if records},
                lambda cell, best: _beside(
                    best["test_nll"] - best["test_gain"],
                    published_nll(cell, samples),
                    best["test_gain_error"],
                ),
            )
        )
    columns = {cell[1:3] for cell, records in runs.items() if len(records) > 1}
    if repeated := {cell: records for cell, records in runs.items() if cell[1:3] in columns}:
        parts.append("Mean ± standard deviation of the single-sample test NLL over the runs:")
        parts.append(_grid(repeated, lambda cell, _: _spread(runs[cell])))
        parts += _contests(repeated)
    parts.append("Seconds for a training epoch:")
    parts.append(_grid(runs, lambda _, best: f"{best['epoch_seconds']:.2f}"))
    return parts


def _with_bound(records: list[Record]) -> list[Record]:
    return [record for record in records if "test_gain" in record or record["status"] != "ok"]


def _columns(runs: Runs) -> list[tuple[str, int]]:
    columns = {(cell.architecture, cell.latent_dim) for cell in runs}
    return sorted(columns, key=lambda column: (ARCHITECTURES.index(column[0]), column[1]))


def _grid(runs: Runs, entry: Callable[[Cell, Record], str]) -> str:
    texts = {
        cell[1:]: entry(cell, best) if (best := select(records)) else "diverged"
        for cell, records in runs.items()
    }
    columns = _columns(runs)
    methods = [method for method in METHODS if any(cell.method == method for cell in runs)]
    rows = [[m, *(texts.get((*column, m), "") for column in columns)] for m in methods]
    return markdown(["", *(f"{architecture} {size}" for architecture, size in columns)], rows)


def _beside(ours: float, published: float | None, error: float | None = None) -> str:
    text = f"{ours:.2f}" if error is None else f"{ours:.2f} ± {error:.2f}"
    return text if published is None else f"{text} ({published:.2f})"


def _spread(records: list[Record]) -> str:
    values = [record["test_nll"] for record in records if record["status"] == "ok"]
    return _beside(
        statistics.fmean(values), None, statistics.stdev(values) if len(values) > 1 else None
    )


def _contests(runs: Runs) -> list[str]:
    parts = []
    for architecture, size in _columns(runs):
        cells = [c for m in METHODS for c in runs if c[1:] == (architecture, size, m)]
        rows = [
            [a.method, *(f"{probability_better(runs[a], runs[b]):.2f}" for b in cells)]
            for a in cells
        ]
        parts.append(f"Probability that the row's run beats the column's, {architecture} {size}:")
        parts.append(markdown(["", *(cell.method for cell in cells)], rows))
    return parts
