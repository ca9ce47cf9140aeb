"""Refreshes the tables of benchmarks/results.md, and its plot, from benchmarks/runs/."""

import json
import re
import statistics
from collections import defaultdict
from pathlib import Path

from keras_lattice.experiments import report, results
from keras_lattice.experiments.protocol import ARCHITECTURES, METHODS, Cell, select
from keras_lattice.experiments.published import published_nll
from keras_lattice_runtime import _files as files

DOCS = Path(__file__).parent
PAGE = DOCS / "benchmarks" / "results.md"
RUNS = DOCS / "benchmarks" / "runs"
DATA_SETS = ("binarized_mnist", "omniglot")
SWEEPS = ("reproduction", "converged")


def sweep(name: str) -> report.Runs:
    return report.group(results.read(RUNS / f"{name}.jsonl"))


def every_cell() -> report.Runs:
    return {cell: runs for name in SWEEPS for cell, runs in sweep(name).items()}


def paper_table(data: str, samples: int) -> str:
    """Returns one data set's test NLLs beside the paper's, with the 80-epoch columns in bold."""
    runs, converged = every_cell(), sweep("converged")
    sizes = sorted({cell.latent_dim for cell in runs})
    columns = [(architecture, size) for architecture in ARCHITECTURES for size in sizes]

    def heading(architecture: str, size: int) -> str:
        bold = "**" * (Cell(data, architecture, size, "E8") in converged)
        return f"{bold}{architecture} {size}{bold}"

    def entry(cell: Cell) -> str:
        best = select([run for run in runs[cell] if samples == 1 or "test_gain" in run])
        if not best:
            return "diverged"
        nll = best["test_nll"] - (best["test_gain"] if samples > 1 else 0)
        return f"{nll:.2f} ({published_nll(cell, samples):.2f})"

    rows = [[m, *(entry(Cell(data, *column, m)) for column in columns)] for m in METHODS]
    return report.markdown([data, *(heading(*column) for column in columns)], rows) + "\n"


def flags(record: results.Record) -> str:
    """Returns the arguments of `keras-lattice train` that made a run."""
    schedule = {
        name: record["schedule"][name] for name in ("epochs", "learning_rate", "weight_decay")
    }
    model = {} if record["model"] == "lattice" else {"model": record["model"]}
    options = {**model, **record["options"], **schedule}
    del options["likelihood"]
    return " ".join(f"--{name.replace('_', '-')} {value}" for name, value in options.items())


def row(data: str, command: str, records: list[results.Record]) -> list[str]:
    def mean(name: str) -> float:
        return statistics.fmean(record[name] for record in records)

    each = ", ".join(f"{record['test_nll']:.2f}" for record in records)
    test = f"**{mean('test_nll'):.2f}**" + (f" ({each})" if len(records) > 1 else "")
    return [
        data,
        f"`{command}`",
        f"{mean('validation_nll'):.2f}",
        test,
        f"{mean('train_seconds') / 60:.1f}",
    ]


def recipes() -> str:
    groups = defaultdict(list)
    for record in results.read(RUNS / "recipes.jsonl"):
        groups[record["data"], flags(record)].append(record)
    for path in sorted(RUNS.glob("mnist_*.json"), key=lambda path: path.stem):
        record = json.loads(path.read_text("utf-8"))
        script, *switches = path.stem.split("-")
        groups[record["data"], " --".join([f"examples/{script}.py", *switches])].append(record)
    rows = [row(*key, records) for key, records in groups.items()]
    return (
        report.markdown(["data", "run", "validation", "test (each seed)", "minutes"], rows) + "\n"
    )


def render() -> str:
    tables = {"recipes": recipes()}
    for name, samples in (("paper", 1), ("bounds", 10_000)):
        tables[name] = "\n".join(paper_table(data, samples) for data in DATA_SETS)
    return re.sub(
        r"(<!-- generated: (\w+) -->\n).*?(<!-- end -->)",
        lambda match: f"{match[1]}\n{tables[match[2]]}\n{match[3]}",
        PAGE.read_text("utf-8"),
        flags=re.S,
    )


if __name__ == "__main__":
    files.write_text(PAGE, render())
    report.plot(every_cell(), DOCS / "images" / "nll_against_nsm.png")
