"""Runs a benchmark at a tiny size. Its figures then mean nothing, but all of its code has run."""

import importlib
import re
import sys
import timeit

from tests.common import ROOT


def load(name, monkeypatch):
    """Returns a benchmark's module, in which each timing is taken only once."""
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    monkeypatch.setattr(timeit, "repeat", lambda call, **_: [timeit.Timer(call).timeit(1)])
    module = importlib.import_module(name)
    if median := getattr(module, "median_seconds", None):
        monkeypatch.setattr(module, "median_seconds", lambda calls, rounds: median(calls, 1))
    return module


def run(module, monkeypatch, capsys, *arguments, **constants):
    """Returns what its `main` prints."""
    for name, value in constants.items():
        monkeypatch.setattr(module, name, value)
    monkeypatch.setattr(sys, "argv", [module.__name__, *map(str, arguments)])
    module.main()
    return capsys.readouterr().out


def figures(printed):
    """Returns the first number of each cell of the tables, by the first cell of its row."""
    rows = re.findall(r"^\| (.*?) \|(.*)\|$", printed, re.M)
    numbers = {name: re.findall(r"\| ([-+]?\d[\d,.]*)", f"|{cells}") for name, cells in rows}
    return {name: [float(n.replace(",", "")) for n in row] for name, row in numbers.items() if row}
