"""The paper's tables, in Markdown, from a sweep's records."""

import itertools
import os
import statistics
import urllib.parse
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from keras_lattice import checks
from keras_lattice.experiments import _records, plots, results
from keras_lattice.experiments.protocol import ARCHITECTURES, METHODS, Cell, select
from keras_lattice.experiments.published import published_nll
from keras_lattice.experiments.results import Record
from keras_lattice.lattices import get_lattice
from keras_lattice_runtime import _files as files
from keras_lattice_runtime._markdown import as_text as as_text
from keras_lattice_runtime._markdown import markdown as markdown

Runs = dict[Cell, list[Record]]
_LATTICE_ROWS = ("Z2", "A2", "E8")
_NOT_MARKDOWN = (".png", ".json", ".jsonl")


def write(paths: Sequence[Path], out: Path) -> None:
    """Writes the report of some results files to `out`, and its plot beside it."""
    check_output(out, paths)
    lines = [line for path in paths for line in results.read_lines(path)]
    if not lines:
        raise checks.invalid("results", "files with at least one run", list(map(str, paths)))
    runs = _group_by_cell(lines)
    text, picture = f"# Sweep\n\n{tables(runs)}", _plot_path(out)
    try:
        if picture and plot(runs, picture):
            text += f"\n{_link(picture)}\n"
    finally:
        # The tables are worth having even where Matplotlib is missing.
        files.write_text(out, text)


def check_output(out: Path, inputs: Sequence[Path]) -> None:
    """Raises if a report at `out` would take the place of results, or of its own plot."""
    files.refuse_input_as_output(out, inputs)
    is_an_input = any(out.absolute() == path.absolute() for path in inputs)
    if is_an_input or out.suffix.lower() in _NOT_MARKDOWN or out.is_dir():
        raise checks.invalid("out", "a Markdown file", str(out))


def group(records: Iterable[Record]) -> Runs:
    """Sorts the records of one sweep by cell. A run that is given twice counts once."""
    return _group_by_cell(
        [(f"Record {n} of `results`", record) for n, record in enumerate(records, 1)]
    )


def _group_by_cell(lines: list[tuple[str, Record]]) -> Runs:
    if not lines:
        raise checks.invalid("results", "at least one run", [])
    by_seed: dict[Cell, dict[int, Record]] = defaultdict(dict)
    for where, stored in lines:
        record = _records.checked(stored, where)
        if record["protocol"] != lines[0][1]["protocol"]:
            raise ValueError(
                f"{where} has the `protocol` {record['protocol']}, but a report is of exactly one "
                f"protocol. {lines[0][0]} has {lines[0][1]['protocol']}."
            )
        by_seed[Cell(*(record[field] for field in Cell._fields))][record["seed"]] = record
    return {cell: list(seeds.values()) for cell, seeds in by_seed.items()}


def _plot_path(out: Path) -> Path | None:
    """Names the plot after the report. Only a picture that the old report shows is replaced."""
    if files.is_stream(out):
        return None
    old = out.read_text("utf-8", "replace") if out.exists() else ""
    numbered = (out.with_name(f"{out.stem}-{n}.png") for n in itertools.count(2))
    names = itertools.chain([out.with_suffix(".png")], numbered)
    return next(path for path in names if not os.path.lexists(path) or _link(path) in old)


def _link(picture: Path) -> str:
    return f"![NLL against NSM]({urllib.parse.quote(os.fsencode(picture.name))})"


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


def plot(runs: Runs, path: Path) -> bool:
    """Plots the test NLL against the lattices' normalised second moments (NSM).

    Returns whether there were lattices to plot.
    """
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
    samples = int(next(iter(runs.values()))[0]["protocol"]["samples"])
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
