import dataclasses
import html
import json
from concurrent import futures

import numpy as np
import pytest
from markdown_it import MarkdownIt

import keras_lattice as kl
import keras_lattice_cli as cli
from keras_lattice import data
from keras_lattice.experiments import report, results, sweep, training
from keras_lattice.experiments.protocol import METHODS, PAPER_RATES, Cell, Protocol, Run
from tests.common import ROOT, run_python
from tests.helpers import stripes

CELL = Cell("stripes", "linear", 8, "gaussian")


@pytest.fixture
def source(tmp_path):
    np.save(tmp_path / "stripes.npy", stripes(100, side=4))
    return str(tmp_path / "stripes.npy")


def record(cell, seed, nll, rate=1e-3):
    scores = {"validation_nll": nll, "test_nll": nll + 1, "test_gain": 5, "test_gain_error": 0.1}
    return {
        **cell._asdict(),
        **({"status": "ok", **scores} if nll == nll else {"status": "diverged"}),
        "seed": seed,
        "epoch_seconds": 2.5,
        "machine": "a test",
        "schedule": {"learning_rate": rate},
        "protocol": {"samples": 10_000},
    }


@pytest.fixture
def in_this_process(monkeypatch):
    """A worker takes seconds to start, and XLA to compile."""
    monkeypatch.setattr(sweep, "_workers", lambda count: futures.ThreadPoolExecutor(1))
    monkeypatch.setattr(training, "_gains_from_xla", lambda model: False)


@pytest.mark.slow
@pytest.mark.usefixtures("eagerly")
def test_the_paper_protocol_end_to_end(source, tmp_path, monkeypatch, in_this_process):
    assert Protocol("paper").runs_per_cell == 2 * len(PAPER_RATES) + 16 == 30
    monkeypatch.setattr("keras_lattice.experiments.protocol.PAPER_RATES", (1e-4, 0.1))
    path = tmp_path / "runs.jsonl"
    protocol = Protocol("paper", epochs=2, patience=(1, 2), samples=1)
    sweep.run_sweep([source], [CELL[1:]], protocol, path, progress=False, runs=6)
    records = results.read(path)
    rates = [r["schedule"]["learning_rate"] for r in records]
    best = min(records[:4], key=lambda r: r["validation_nll"])["schedule"]["learning_rate"]
    assert [r["seed"] for r in records] == list(range(6))
    assert rates == [1e-4, 0.1, 1e-4, 0.1, best, best]
    assert len({r["test_nll"] for r in records}) == 6
    with pytest.raises(ValueError, match="another protocol"):
        sweep.run_sweep([source], [CELL[1:]], Protocol(epochs=2), path)
    np.save(source, stripes(100, side=4, seed=1))
    with pytest.raises(ValueError, match=r"Line 1 of .* on other data"):
        sweep.run_sweep([source], [CELL[1:]], protocol, path)


def test_the_paper_protocol_waits_for_its_scan_and_skips_diverged_rates():
    protocol = Protocol("paper")
    first = protocol.pending(CELL, [])
    assert first[0].schedule.patience == (50, 200)
    assert first[0].schedule.epochs is None
    scan = [
        record(
            CELL,
            run.seed,
            np.nan if run.seed % 7 == 6 else 100 - run.seed,
            run.schedule.learning_rate,
        )
        for run in first
    ]
    assert [run.seed for run in protocol.pending(CELL, scan[1:])] == [0]
    assert [run.schedule.learning_rate for run in protocol.pending(CELL, scan)] == [3e-3] * 16


def test_the_converged_protocol_gives_every_row_one_budget_and_three_seeds():
    protocol = Protocol("converged")
    runs = [run for name in METHODS for run in protocol.pending(CELL._replace(method=name), [])]
    assert [run.seed for run in runs] == [0, 1, 2] * 7
    assert {run.schedule.epochs for run in runs} == {80}
    assert [run.seed for run in protocol.pending(CELL, [record(CELL, 1, 99.0)])] == [0, 2]
    assert protocol.subset == 500
    assert [protocol.samples_for(run) for run in runs[:3]] == [10_000, 1, 1]


def test_the_published_runs_have_the_converged_protocols_schedules():
    records = results.read(ROOT / "docs/benchmarks/runs/converged.jsonl")
    assert records
    for cell, runs in report.group(records).items():
        schedule = dataclasses.asdict(Protocol("converged").pending(cell, [])[0].schedule)
        assert [run["schedule"] for run in runs] == [schedule] * len(runs), cell


@pytest.mark.slow
def test_a_diverged_run_is_recorded(source, tmp_path):
    cell = CELL._replace(method="Z+laplace")
    run = Run(cell, 0, training.Schedule(epochs=50, learning_rate=1e30))
    assert sweep._execute(source, run, Protocol(), tmp_path / "runs.jsonl").endswith("diverged")
    (stored,) = results.read(tmp_path / "runs.jsonl")
    assert stored["epochs_run"] < 50
    assert Protocol().pending(cell, [stored]) == []


@pytest.mark.slow
def test_divergence_ends_a_run_that_validates_without_xla(source, monkeypatch):
    monkeypatch.setattr(training, "_gains_from_xla", lambda model: False)
    model, splits = kl.LatticeVAE("Z", 4, "linear", prior="laplace"), data.load(source)
    history = training.train(model, splits, training.Schedule(epochs=50, learning_rate=1e30))
    assert results.summarize(model, splits, history)["status"] == "diverged"


def test_bad_test_data_is_refused_before_training(source):
    splits = dataclasses.replace(data.load(source), test=np.full((2, 4, 4), np.nan))
    with pytest.raises(ValueError, match="between 0 and 1"):
        training.train(kl.GaussianVAE(2, "linear"), splits, training.Schedule())


KILLED_AFTER_ONE_RUN = """
import os, sys, threading, time
import tensorflow as tf
from keras_lattice import cli

sweep = threading.Thread(target=cli.main, args=[sys.argv[1:]])
sweep.start()
while sweep.is_alive() and not os.path.exists("runs.jsonl"):
    time.sleep(0.02)
tf.config.set_visible_devices([], "CPU")  # Refused once the devices are initialised.
os._exit(0)
"""


@pytest.mark.slow
@pytest.mark.usefixtures("eagerly")
def test_a_sweep_leaves_the_devices_to_its_workers_and_resumes_once_killed(
    source, tmp_path, monkeypatch, in_this_process
):
    monkeypatch.chdir(tmp_path)
    options = "--architectures linear --latent-dims 2 4 --methods gaussian --epochs 1 --samples 1"
    arguments = ["sweep", "--data", source, "--results", "runs.jsonl", *options.split()]
    run_python("-c", KILLED_AFTER_ONE_RUN, *arguments, "--shard", "1/2", "--jobs", "2")
    (first,) = results.read("runs.jsonl")
    assert first["latent_dim"] == 2

    assert cli.main([*arguments, "--report", "report.md"]) == 0
    records = results.read("runs.jsonl")
    assert records[0] == first
    assert sorted(r["latent_dim"] for r in records) == [2, 4]
    assert f"{first['test_nll']:.2f}" in (tmp_path / "report.md").read_text()


def test_shards_add_up(source):
    grid = [("linear", size, "gaussian") for size in (2, 4, 6)]
    shards = [sweep._plan([source], grid, (k, 2))[1] for k in (1, 2)]
    assert [[cell.latent_dim for cell in cells] for cells in shards] == [[2, 6], [4]]


def test_an_impossible_cell_is_refused_before_any_run(source, tmp_path, in_this_process):
    with pytest.raises(ValueError, match="multiple of 8"):
        sweep.run_sweep(
            [source], [CELL[1:], ("linear", 12, "E8")], Protocol(), tmp_path / "runs.jsonl"
        )
    assert not (tmp_path / "runs.jsonl").exists()


def test_the_report_has_the_papers_tables(tmp_path):
    e8, z2 = (Cell("binarized_mnist", "gated", 32, method) for method in ("E8", "Z2"))
    nlls = {e8: [99, 101, np.nan], z2: [100, 102], e8._replace(method="vq"): [np.nan]}
    for cell, values in nlls.items():
        for seed, nll in enumerate(values):
            results.append(tmp_path / f"shard{seed}.jsonl", record(cell, seed, nll))
    report.write(sorted(tmp_path.glob("shard*")), tmp_path / "report.md")
    text = (tmp_path / "report.md").read_text("utf-8")
    for expected in [
        "| E8 | 100.00 (99.66) |",
        "| E8 | 95.00 ± 0.10 (93.55) |",
        "| E8 | 101.00 ± 1.41 |",
        "| E8 | 0.50 | 0.33 | 0.67 |",
        "| vq | diverged |",
        "| Z2 | 2.50 |",
        "6 runs, of which 2 diverged",
    ]:
        assert expected in text
    assert (tmp_path / "report.png").read_bytes().startswith(b"\x89PNG")


def test_the_report_shows_only_the_bounds_and_spreads_that_were_measured():
    unbounded = {k: v for k, v in record(CELL, 1, 90).items() if "gain" not in k}
    alone = record(CELL._replace(latent_dim=16), 0, 80)
    text = report.tables(report.group([record(CELL, 0, 92), unbounded, alone]))
    assert "| gaussian | 91.00 | 81.00 |" in text
    assert "| gaussian | 88.00 ± 0.10 | 76.00 ± 0.10 |" in text
    assert "| gaussian | 92.00 ± 1.41 |\n" in text
    assert text.count("Probability") == 1
    assert "88.00" not in report.tables(report.group([unbounded]))


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        ("a\nb", "utf-8-sig"),
        ("from_$5_to_$9", "utf-16"),
        ("<b>*x*</b> | [y](z) _w_ `v` &amp; #", "utf-32"),
    ],
)
def test_names_stay_text_in_a_report_of_any_encoding(name, encoding, tmp_path):
    line = json.dumps(record(CELL._replace(data=name, method="E8"), 0, 99.0))
    (tmp_path / "runs.jsonl").write_text(f"{line}\r\n", encoding)
    report.write([tmp_path / "runs.jsonl"], tmp_path / "my report (1).md")
    page = MarkdownIt().render((tmp_path / "my report (1).md").read_text("utf-8"))
    assert f"<h2>{html.escape(' '.join(name.split()))}</h2>" in page
    assert '<img src="my%20report%20%281%29.png"' in page


def line(**changes):
    return json.dumps(record(CELL, 1, 99.0) | changes).encode()


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b'{"data": "caf\xe9"}', "not UTF-8"),
        (line()[:-9], "one whole JSON object"),
        (b"[1]", "`status`"),
        (b'{"status": "ok", "protocol": {}}', "lacks `data`"),
        (line(test_nll="98,5"), "`test_nll` must be a finite number"),
        (line(validation_nll=np.nan), "`validation_nll` must be a finite number"),
        (line(test_gain_error=None), "lacks `test_gain_error`"),
        (line(architecture="convolutional"), "`architecture` must be one of"),
        (line(method="Leech"), "`method` must be one of"),
        (line(seed=[1]), "`seed` must be a whole number"),
        (line(protocol="quick"), "`protocol` must be"),
        (line(protocol={"samples": 1}), "exactly one protocol. Line 1"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_line_is_named_with_its_cause(content, cause, tmp_path):
    (tmp_path / "runs.jsonl").write_bytes(line() + b"\n\n" + content)
    with pytest.raises(ValueError, match=rf"Line 3 of \S*runs\.jsonl.*{cause}"):
        report.write([tmp_path / "runs.jsonl"], tmp_path / "report.md")
    assert not (tmp_path / "report.md").exists()


def test_a_report_replaces_its_own_plot_and_no_other_file(tmp_path):
    (runs := tmp_path / "runs").write_bytes(line(method="E8", latent_dim=8.0))
    (tmp_path / "report.png").write_text("mine")
    for _ in range(2):
        report.write([runs], tmp_path / "report.md")
    assert sorted(path.name for path in tmp_path.glob("*.png")) == ["report-2.png", "report.png"]
    assert (tmp_path / "report.png").read_text() == "mine"
    for out in (runs, tmp_path / "shard2.jsonl"):
        with pytest.raises(ValueError, match="`out"):
            report.write([runs], out)
