import dataclasses
import html
import json
import subprocess
import sys
import time
from concurrent import futures

import numpy as np
import pytest
from markdown_it import MarkdownIt

import keras_lattice as kl
from keras_lattice import cli, data
from keras_lattice.experiments import report, results, sweep, training
from keras_lattice.experiments.protocol import METHODS, PAPER_RATES, Cell, Protocol, Run
from tests.helpers import environment, run_python, stripes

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


def test_the_paper_protocol_end_to_end(source, tmp_path, monkeypatch):
    # In this process, and without XLA, thirty tiny runs take seconds.
    monkeypatch.setattr(sweep, "_workers", lambda count: futures.ThreadPoolExecutor(1))
    monkeypatch.setattr(training, "_gains_from_xla", lambda model: False)
    path, protocol = (
        tmp_path / "runs.jsonl",
        Protocol("paper", epochs=2, patience=(1, 2), samples=1),
    )
    sweep.run_sweep([source], [CELL[1:]], protocol, path, progress=False)
    records = results.read(path)
    rates = [r["schedule"]["learning_rate"] for r in records]
    best = min(records[:14], key=lambda r: r["validation_nll"])["schedule"]["learning_rate"]
    assert [r["seed"] for r in records] == list(range(30))
    assert rates == [*PAPER_RATES, *PAPER_RATES, *[best] * 16]
    assert len({r["test_nll"] for r in records}) == 30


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


def test_patience_halves_stops_and_restores(source, monkeypatch):
    losses, kernels = iter([5, 4, 6, 6, 6, 6, 6, 0]), []
    model = kl.GaussianVAE(2, "linear")

    def evaluate(**kwargs):
        kernels.append(model.encoder.get_weights()[0])
        return {"loss": next(losses)}

    monkeypatch.setattr(model, "evaluate", evaluate)
    schedule = training.Schedule(None, 0.008, rate_warmup=0, patience=(2, 5))
    history = training.train(model, data.load(source), schedule)
    np.testing.assert_allclose(history["learning_rate"], [0.008] * 4 + [0.004] * 2 + [0.002])
    np.testing.assert_array_equal(model.encoder.get_weights()[0], kernels[1])


def test_a_diverged_run_is_recorded(source, tmp_path):
    cell = CELL._replace(method="Z+laplace")
    run = Run(cell, 0, training.Schedule(epochs=50, learning_rate=1e30))
    assert sweep._execute(source, run, Protocol(), tmp_path / "runs.jsonl").endswith("diverged")
    (stored,) = results.read(tmp_path / "runs.jsonl")
    assert stored["epochs_run"] < 50
    assert Protocol().pending(cell, [stored]) == []


def test_divergence_ends_a_run_that_validates_without_xla(source, monkeypatch):
    monkeypatch.setattr(training, "_gains_from_xla", lambda model: False)
    model, splits = kl.LatticeVAE("Z", 4, "linear", prior="laplace"), data.load(source)
    history = training.train(model, splits, training.Schedule(epochs=50, learning_rate=1e30))
    assert results.summarize(model, splits, history)["status"] == "diverged"


def test_bad_test_data_is_refused_before_training(source):
    splits = dataclasses.replace(data.load(source), test=np.full((2, 4, 4), np.nan))
    with pytest.raises(ValueError, match="between 0 and 1"):
        training.train(kl.GaussianVAE(2, "linear"), splits, training.Schedule())


def test_a_killed_sweep_resumes_and_shards_add_up(source, tmp_path):
    path = tmp_path / "runs.jsonl"
    arguments = [
        "sweep",
        "--data",
        source,
        "--results",
        str(path),
        "--epochs",
        "1",
        "--samples",
        "2",
    ]
    arguments += [
        "--architectures",
        "linear",
        "--latent-dims",
        "4",
        "8",
        "--methods",
        "gaussian",
        "concrete",
    ]
    process = subprocess.Popen(
        [sys.executable, "-m", "keras_lattice.cli", *arguments, "--shard", "1/2"], env=environment()
    )
    try:
        while not path.exists() and process.poll() is None:
            time.sleep(0.05)
    finally:
        process.kill()
        process.wait()
    first = results.read(path)
    assert [(r["latent_dim"], r["method"]) for r in first] == [(4, "gaussian")]

    assert cli.main([*arguments, "--jobs", "2", "--report", str(tmp_path / "report.md")]) == 0
    records = results.read(path)
    assert records[0] == first[0]
    assert len(records) == len({(r["latent_dim"], r["method"]) for r in records}) == 4
    assert f"{first[0]['test_nll']:.2f}" in (tmp_path / "report.md").read_text()
    with pytest.raises(ValueError, match="another protocol"):
        sweep.run_sweep([source], [CELL[1:]], Protocol(epochs=2), path)


def test_an_impossible_cell_is_refused_before_any_run(source, tmp_path):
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


def test_the_parent_leaves_the_devices_to_its_workers(source, tmp_path):
    script = """
import sys
import tensorflow as tf
from keras_lattice import cli
options = "--methods gaussian --architectures linear --latent-dims 2 --epochs 1 --samples 1"
assert cli.main(["sweep", "--data", sys.argv[1], "--results", "runs.jsonl", *options.split()]) == 0
tf.config.set_visible_devices([], "CPU")  # Refused once the devices are initialised.
"""
    run_python("-c", script, source, cwd=tmp_path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32"])
@pytest.mark.parametrize("name", ["a\nb", "from_$5_to_$9", "<b>*x*</b> | [y](z) _w_ `v` &amp; #"])
def test_names_stay_text_in_a_report_of_any_encoding(name, encoding, tmp_path):
    line = json.dumps(record(CELL._replace(data=name, method="E8"), 0, 99.0))
    (tmp_path / "runs.jsonl").write_text(f"{line}\r\n", encoding)
    report.write([tmp_path / "runs.jsonl"], tmp_path / "my report (1).md")
    page = MarkdownIt().render((tmp_path / "my report (1).md").read_text("utf-8"))
    assert f"<h2>{html.escape(' '.join(name.split()))}</h2>" in page
    assert '<img src="my%20report%20%281%29.png"' in page


@pytest.mark.parametrize("content", [b'{"data": "caf\xe9"}', b'{"status": "ok", "protocol": {}}'])
def test_an_unreadable_results_file_is_refused(content, tmp_path):
    (tmp_path / "runs.jsonl").write_bytes(content)
    with pytest.raises(ValueError, match=r"runs\.jsonl|`results`"):
        report.write([tmp_path / "runs.jsonl"], tmp_path / "report.md")
